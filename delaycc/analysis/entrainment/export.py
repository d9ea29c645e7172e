"""The averaged equations in SymPy, laid out as the paper has them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from delaycc.analysis.entrainment.averaged import Averaged
from delaycc.engine.arrays import Array
from delaycc.reduction.equations.export import frequency_number
from delaycc.reduction.equations.fourier_series import FourierSeries, digits_for, rounded

# A weighted term below this is what rounding leaves of one that vanishes by symmetry.
_VANISHING = 1e-12


def right_hand_sides(
    equations: Averaged, variables: Sequence[sp.Expr], strength: sp.Expr, speed: sp.Expr,
    tolerance: float,
) -> tuple[list[sp.Expr], float]:  # fmt: skip
    """ψ' and R', with ψ = φ − speed · t, and the relative size of the terms of g left out."""
    basis, digits, (psi, *amplitudes) = equations.basis, digits_for(tolerance), variables
    frequency, errors = 2 * np.pi / equations.period, [0.0]

    def polynomial(terms: Array, row: int) -> sp.Expr:
        sizes = np.abs(terms) * equations.weights[: len(terms), row]
        return sp.Add(*(
            rounded(terms[k], digits) * sp.Mul(*map(sp.Pow, amplitudes, basis.powers[k]))
            for k in np.flatnonzero(sizes > _VANISHING)
        ))  # fmt: skip

    def function(terms: Array, row: int) -> sp.Expr:
        parts = np.stack([terms.real, terms.imag])
        sizes = (np.abs(parts) * equations.weights[:, row]).ravel()
        order = np.argsort(sizes)
        dropped = order[np.cumsum(sizes[order]) <= tolerance * sizes.max()]
        errors.append(float(sizes[dropped].sum() / (sizes.max() + 1e-300)))
        parts.flat[dropped] = 0
        series = FourierSeries(basis, frequency, parts[0] + 1j * parts[1], digits, errors[-1])
        return series.write(frequency_number(frequency) * psi, amplitudes)

    def force(row: int) -> sp.Expr:
        return sp.Add(
            *(
                sp.Mul(strength**a, (speed - 1) ** b, function(terms[:, :, row], row))
                for a, b, terms in equations.powers()
            )
        )

    rows = range(len(variables))
    pushes = [polynomial(equations.free[:, row], row) + force(row) for row in rows]
    inertia = [polynomial(equations.inertia[:, row], row) for row in rows]
    slip = pushes[0] / inertia[0]
    return [1 - speed + slip, *(pushes[row] - inertia[row] * slip for row in rows[1:])], max(errors)
