"""Rotating waves, as equilibria of the field in a frame whose rate is unknown."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.equilibria.linearization import Linearization
from delaycc.engine.field import Field
from delaycc.engine.newton import Correction, newton
from delaycc.engine.search.scales import TINY, memory
from delaycc.engine.symmetry.rotation import Rotation

# The start is a simulation that has come to rest, so Newton's method needs few steps.
_MOST_ITERATIONS = 12
# After a step this small the error is at round-off, since the convergence is quadratic.
_LAST_STEP = 1e-10
# The derivative by a rate is a difference over this share of its unit.
_RATE_STEP = 1e-6
# A matrix with a larger condition number belongs to a family of waves.
_SINGULAR = 1e11
# A rate below this share of the terms in its equations is rounding.
_NO_RATE = 1e-12


def steady_wave(
    field_at: Callable[[Array], Field],
    rotations: tuple[Rotation, ...],
    state: Array,
    rates: Array,
    scale: Array,
) -> tuple[Array, Array] | None:
    """The state y and the rates ω at which field_at(ω) vanishes, near some estimates of them.

    The state keeps its angles: (Gk ŷ + gk) · (y − ŷ) / scale² = 0. A rate that is only rounding is
    returned as 0. The result is None if Newton's method fails, or the wave is not isolated.
    """
    n = state.size
    conditions = np.array([rotation(state) / scale for rotation in rotations])

    def linearized(point: Array) -> Linearization:
        return Linearization.of(field_at(point[n:]), point[:n], scale)

    first = linearized(np.append(state, rates))
    terms = first.row_sums(first.layout.ratios) + TINY
    quickest = np.array([terms[rotation.turns].max() for rotation in rotations])
    rate_units = np.minimum(quickest, 1 / (memory(first.grid.field) + TINY))
    rate_units = np.where(rate_units > TINY, rate_units, np.abs(rates) + TINY)

    def correction_at(point: Array) -> Correction[None] | None:
        linear = linearized(point)
        columns = []
        for step in np.diag(_RATE_STEP * rate_units):
            ahead = linearized(np.append(point[:n], point[n:] + step))
            columns.append((ahead.velocity - linear.velocity) / (_RATE_STEP * scale))
        upper = np.column_stack([linear.jacobian(), *columns])
        matrix = np.vstack([upper, np.pad(conditions, ((0, 0), (0, len(rotations))))])
        residual = np.append(linear.velocity / scale, conditions @ ((point[:n] - state) / scale))
        heights = np.abs(matrix).max(axis=1) + TINY
        matrix /= heights[:, None]
        if not np.isfinite(matrix).all() or np.linalg.cond(matrix) > _SINGULAR:
            return None
        change = -np.linalg.solve(matrix, residual / heights)
        size = float(np.abs(change).max())
        return Correction(change, size, size < _LAST_STEP, None)

    units = np.append(scale, rate_units)
    found = newton(correction_at, np.append(state, rates), units, _MOST_ITERATIONS)
    if found is None:
        return None
    state, rates = found[0][:n], found[0][n:]
    return state, np.where(np.abs(rates) > _NO_RATE * quickest, rates, 0.0)
