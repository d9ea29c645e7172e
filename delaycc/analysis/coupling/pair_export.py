"""A pair's averaged equations in SymPy, as a polynomial in the strength."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.export import written_number
from delaycc.analysis.coupling.pair_equations import PairEquations
from delaycc.analysis.coupling.units import Functions
from delaycc.engine.arrays import Array
from delaycc.engine.periodic.fourier import from_harmonics
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.series.expansion import Expansion
from delaycc.model.symbols import t
from delaycc.reduction.equations.export import Equations, differential_equations, frequency_number
from delaycc.reduction.equations.fourier_series import FULL_ACCURACY, FourierSeries
from delaycc.reduction.equations.native import write_tables
from delaycc.stages.arguments import real

# write(row, ψ, amplitudes) gives what the coupling adds to one equation of a unit.
_Write = Callable[[int, sp.Expr, Sequence[sp.Expr]], sp.Expr]
# By default the series are cut for amplitudes up to this part of a large one.
_DEFAULT_AMPLITUDE = 0.5


def _function(equations: PairEquations, terms: Array) -> Expansion:
    """Terms of the shape (harmonics, monomials) as a function of ψ and the amplitudes."""
    mesh = Mesh(np.linspace(0, equations.series.span, 4 + len(terms)))
    return Expansion(equations.basis, from_harmonics(terms, mesh), ())


def _sides(equations: PairEquations, units: Sequence[Functions], write: _Write) -> list[sp.Expr]:
    """(φ' − 1, R') of one unit, and then of the other."""
    decay = equations.frame.coordinates.linear.tolist() if equations.frame.modes else []
    sides = []
    for unit, partner in units, units[::-1]:
        psi = partner[0](t) - unit[0](t)
        amplitudes = [variable(t) for variable in (*unit[1:], *partner[1:])]
        sides.append(write(0, psi, amplitudes))
        for row, rates in enumerate(decay, 1):
            free = [written_number(rate) * R for rate, R in zip(rates, amplitudes, strict=False)]
            sides.append(sp.Add(*free, write(row, psi, amplitudes)))
    return sides


def native_sides(
    equations: PairEquations, units: Sequence[Functions], strength: float
) -> list[sp.Expr]:
    """(φ' − 1, R') of both units at full accuracy, for native code."""
    terms = np.tensordot(equations.terms, strength ** np.arange(equations.order + 1), (1, 0))

    def write(row: int, psi: sp.Expr, amplitudes: Sequence[sp.Expr]) -> sp.Expr:
        return write_tables("", _function(equations, terms[..., row]), psi, amplitudes)

    return _sides(equations, units, write)


def written_equations(
    equations: PairEquations,
    units: Sequence[Functions],
    strength: sp.Expr,
    tol: float,
    amplitude: float | None,
) -> Equations:
    """The equations of both units, with a Fourier series for each power of the strength."""
    frame = equations.frame
    tolerance = max(real(tol, "tol", 0, 0.5), FULL_ACCURACY)
    reach = _DEFAULT_AMPLITUDE * frame.typical_amplitude
    if amplitude is not None:
        reach = real(amplitude, "amplitude", 1e-300)
    series = {
        (k, row): FourierSeries.of(_function(equations, terms), reach, tolerance)
        for k in range(1, equations.order + 1)
        for row, terms in enumerate(np.moveaxis(equations.terms[:, k], -1, 0))
        if terms.any()
    }
    frequency = frequency_number(2 * np.pi / equations.series.span)

    def write(row: int, psi: sp.Expr, amplitudes: Sequence[sp.Expr]) -> sp.Expr:
        angle = sp.Dummy()
        parts = [
            (strength**k, one.write(frequency * angle, amplitudes).xreplace({angle: psi}))
            for (k, place), one in series.items()
            if place == row
        ]
        return sp.Add(*(sp.Mul(*part, evaluate=not part[0].is_Number) for part in parts))

    sides = _sides(equations, units, write)
    for first in 0, len(units[0]):
        sides[first] += 1
    error = max((one.error for one in series.values()), default=0.0)
    note = (
        f"Averaged to order {equations.order} in the strength. Truncation error: at most "
        f"{error:.1e} of the largest value of each order's function"
    )
    note += f", for amplitudes up to {reach:.3g}." if frame.modes else "."
    variables = [variable(t) for unit in units for variable in unit]
    written = differential_equations(variables, sides)
    return Equations(written, error, reach if frame.modes else 0.0, note)
