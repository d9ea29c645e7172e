"""The stability of the state in which all units are in phase.

If every row of the matrix has the sum g, that state is a periodic orbit of one unit that is
coupled to itself with the strength Kg. A deviation along an eigenvector with the eigenvalue μ obeys

    y' = (DF + Kg D1G) y + Kμ D2G y,

where D1G and D2G are the derivatives by the unit's history and by its neighbour's. A pair has g = 1
and μ = −1. A diffusive coupling has D1G = −D2G, so that only g − μ counts: an eigenvalue of the
Laplacian, whatever the row sums are.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.orbits import STRENGTH, TOLERANCE, Motif
from delaycc.analysis.coupling.stability import all_decay, leading_exponents, linearized
from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array, cached
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import stack
from delaycc.errors import ConvergenceError
from delaycc.results import Result

# Eigenvalues that agree to this many digits of the largest differ by rounding.
_EQUAL_DIGITS = 12


class InPhase(ABC):
    """The in-phase state of units that each get the `total` strength Kg."""

    total: float

    @property
    @abstractmethod
    def period(self) -> float: ...

    @abstractmethod
    def exponents(self, weight: complex, count: int, trivial: bool = False) -> Array:
        """The leading exponents for Kμ = weight. If μ is complex, for its conjugate too.

        If `trivial`, the deviations include a shift in time, whose exponent 0 is left out.
        """


@dataclass(frozen=True, eq=False)
class InPhaseOrbit(InPhase):
    """That state as the orbit of a `single` unit that listens to itself."""

    single: Motif
    total: float

    @cached
    def _orbit(self) -> Orbit:
        if self.total and not self.single.terms.diffusive:
            return self.single.follow([0.0], self.total)
        return self.single.free_orbit()

    @property
    def period(self) -> float:
        return self._orbit.profile.period / self.single.turns

    def _with_sender(self, strength: float) -> LinearDDE:
        """The unit's linearization, in its own deviations and then in those of a copy."""
        single, orbit = self.single, self._orbit
        code = lowered(single.unit.copy(0) + single.unit.copy(1), self._sides)
        grid = GridField(code.bind({**single.terms.values, STRENGTH: strength}), orbit.grid.spacing)
        twice = orbit.profile.map(lambda series: np.tile(series, 2))
        error = max(orbit.error, TOLERANCE)
        winding = None if orbit.winding is None else np.tile(orbit.winding, 2)
        return linearized(
            Orbit(grid, twice, np.tile(orbit.scale, 2), error, orbit.numbers, winding)
        )

    @cached
    def _sides(self) -> tuple[sp.Expr, ...]:
        return tuple(self.single.sides(0, 1))

    @cached
    def _parts(self) -> tuple[LinearDDE, Array]:
        """The entries of DF + Kg D1G and of D2G together, and which are the second."""
        whole = self._with_sender(self.total)
        # The equations are affine in the strength, so any strength but 0 gives D2G.
        coupled = whole if self.total else self._with_sender(1.0)
        n = self._orbit.profile.size
        of_sender = whole.layout.columns >= n

        def merged(series: Array) -> Array:
            first, second = np.split(series, 2, axis=-1)
            return np.where(of_sender, second / (self.total or 1.0), first)

        coefficients = stack([whole.coefficients, coupled.coefficients]).map(merged)
        layout = whole.layout
        layout = replace(layout, columns=layout.columns % n, scale=layout.scale[:n])
        return replace(whole, layout=layout, coefficients=coefficients), of_sender

    def exponents(self, weight: complex, count: int, trivial: bool = False) -> Array:
        equation, of_sender = self._parts
        rows, columns, scale = equation.layout.rows, equation.layout.columns, equation.layout.scale
        entries = np.arange(of_sender.size)
        factors = np.where(of_sender, weight.real, 1.0)
        # With a complex weight, the real and the imaginary part of y are 2n real states.
        if weight.imag:
            n = scale.size
            k = np.flatnonzero(of_sender)
            cross = np.full(k.size, weight.imag)
            entries = np.concatenate([entries, entries, k, k])
            factors = np.concatenate([factors, factors, -cross, cross])
            rows = np.concatenate([rows, rows + n, rows[k], rows[k] + n])
            columns = np.concatenate([columns, columns + n, columns[k] + n, columns[k]])
            scale = np.tile(scale, 2)
        transverse = replace(
            equation,
            layout=equation.layout.rearranged(entries, rows, columns, scale),
            coefficients=equation.coefficients.map(lambda series: series[..., entries] * factors),
            shifts=np.zeros(entries.size),
        )
        found = leading_exponents(self.single, transverse, count, trivial)
        if not (found.size or trivial):
            raise ConvergenceError(
                "Every transverse multiplier is too close to round-off to be resolved: deviations "
                "all but vanish within one period, so synchrony is stable. Weaken the coupling to "
                "see its exponents."
            )
        return found


class Synchrony(Result):
    """The stability of a network's in-phase state. Made by `Network.synchrony`.

    Attributes
    ----------
    level : str
        The equations that were used.
    period : float
        The period of the in-phase state.
    laplacian : bool
        Whether `eigenvalues` are those of the graph's Laplacian, and not of its matrix.
    eigenvalues : ndarray
        All but the one that moves all units alike, least stable first.
    exponents : ndarray of complex
        The leading exponent of the deviations that belong to each eigenvalue.
    stable : bool
        Whether all those decay, and so do the deviations that all units share.
    """

    level: str
    period: float
    laplacian: bool
    eigenvalues: Array
    exponents: Array
    stable: bool

    def _summary(self) -> str:
        return (
            f"{'stable' if self.stable else 'not stable'}, period {self.period:.8g}, "
            f"leading transverse rate {self.exponents[0].real:.4g}, level {self.level}"
        )


def synchrony_of(
    state: InPhase, level: str, laplacian: bool, eigenvalues: Array, strength: float
) -> Synchrony:
    weights = strength * (-eigenvalues if laplacian else eigenvalues)
    # Equal eigenvalues, and the two of a pair, are solved for once.
    upper = weights.real + 1j * np.abs(weights.imag)
    rounded = np.round(upper / (np.abs(upper).max() or 1.0), _EQUAL_DIGITS)
    _, first, which = np.unique(rounded, return_index=True, return_inverse=True)
    leading = np.array([state.exponents(complex(upper[k]), 1)[0] for k in first])[which]
    leading = leading.real + 1j * np.abs(leading.imag)
    order = np.argsort(-leading.real, kind="stable")
    common = state.exponents(complex(state.total), 1, trivial=True)
    stable = all_decay(np.append(leading, common), state.period)
    return Synchrony(level, state.period, laplacian, eigenvalues[order], leading[order], stable)
