"""How little a residual moves the states of a stiff orbit."""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.periodic.orbits import Orbit

# A direction is fast if it relaxes at more than this rate over the period, ten times the cycle's
# frequency. A cycle is stiff if at every phase some state relaxes so many times faster still.
_FAST, _STIFF = 20 * np.pi, 100.0
# A stiff cycle whose Jacobians have more numbers than this in all keeps the plain residual.
_MOST_NUMBERS = 1_000_000


def fast_damping(orbit: Orbit, phi: Array) -> Array | None:
    """(1 − J/κ)⁻¹ of shape (phases, n, n) for a stiff cycle, with J the undelayed Jacobian.

    A residual r in a direction that relaxes at the rate k moves the states by only r/k. This
    matrix takes that into account where k is far above κ, and leaves slow directions alone. It
    is None if the orbit is not stiff, or if some direction grows about as fast as κ.
    """
    grid, n = orbit.linear_grid, orbit.profile.size
    rows, taps = grid.pattern
    present = (grid.delays[taps] == 0) & (grid.orders[taps] == 0)
    rows, columns = rows[present], grid.states[taps[present]]
    if phi.size * n**2 > _MOST_NUMBERS:
        return None
    entries = orbit.jacobian(phi)[present] * orbit.profile.period / _FAST
    if entries[rows == columns].min(axis=0, initial=0).max() > -_STIFF:
        return None
    jacobian = sum_into(rows * n + columns, entries, n * n).T.reshape(-1, n, n)
    if np.linalg.eigvals(jacobian).real.max() > 0.5:
        return None
    return np.linalg.inv(np.eye(n) - jacobian)
