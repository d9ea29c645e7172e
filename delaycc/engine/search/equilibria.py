"""Equilibria of a field, and the leading root of their characteristic equation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.field import Field
from delaycc.engine.floquet.monodromy import multipliers
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.orbits import layout_of
from delaycc.engine.periodic.piecewise import Mesh, Periodic
from delaycc.errors import DelayccError

_MOST_ITERATIONS = 80
_NEUTRAL = 1e-11  # of the field's quickest rate: a real part this small is zero
_MOST_STATES = 3000  # for the dense matrices here


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """`root` is the characteristic root with the largest real part, or NaN if none was found."""

    state: Array
    root: complex

    @property
    def unstable(self) -> bool:
        return self.root.real > 0


def find_equilibrium(field: Field, start: Array, scale: Array) -> Equilibrium | None:
    """Damped Newton iteration from `start`, with states measured in `scale`."""
    n, now = field.size, np.zeros(1)
    grid = GridField(field, field.reach() / 8 or np.inf)
    layout, state = layout_of(grid, scale), np.array(start, dtype=float)
    for _ in range(_MOST_ITERATIONS if n <= _MOST_STATES else 0):
        slope, entries = (part[:, 0] for part in grid.derivatives(now, state[grid.states, None]))
        if not (np.isfinite(slope).all() and np.isfinite(entries).all()):
            return None
        matrix = sum_into(layout.rows * n + layout.columns, entries * layout.ratios, n * n)
        rates = sum_into(layout.rows, np.abs(entries * layout.ratios), n) + 1e-300
        # The pseudo-inverse copes with a line of equilibria, as a conserved quantity gives.
        inverse = np.linalg.pinv(matrix.reshape(n, n) / rates[:, None], 1e-13) / (rates * scale)
        step = -inverse @ slope
        if np.abs(step).max() <= 1e-12 * max(1, np.abs(state / scale).max()):
            state = np.where(np.abs(state) < 1e-11 * scale, 0.0, state + step * scale)
            terms = sum_into(layout.rows, np.abs(entries * state[layout.columns]), n)
            rest = grid.values(now, state[grid.states, None])[:, 0]
            if not (np.abs(rest) <= 1e-11 * terms + 1e-14 * rates * scale).all():
                return None
            return Equilibrium(state, _leading_root(grid, entries, scale))
        for damping in 0.5 ** np.arange(30):
            trial = state + damping * step * scale
            with np.errstate(all="ignore"):
                rest = inverse @ grid.values(now, trial[grid.states, None])[:, 0]
            if np.abs(rest).max() < np.abs(step).max():
                break
        else:
            return None
        state = trial
    return None


def _leading_root(grid: GridField, entries: Array, scale: Array) -> complex:
    """From the multipliers over any span of time: a solution exp(λt) v shows λ itself."""
    layout, n = layout_of(grid, scale), grid.size
    sizes = sum_into(layout.rows * n + layout.columns, np.abs(entries), n * n).reshape(n, n)
    rate = float(np.abs(np.linalg.eigvals(sizes)).max())
    if rate == 0:
        return 0j
    span = max(grid.field.reach(1e-3), 1 / rate)
    mesh = Mesh(np.array([0.0, span]))
    constant = Periodic.from_points(mesh, np.tile(entries, (mesh.points.size, 1)))
    try:
        found = multipliers(
            LinearDDE(
                layout, constant, np.zeros(entries.size), grid.field.lowest_rate, grid.widest_panel
            ),
            1,
        )
    except DelayccError:
        return complex(np.nan)
    if not found.values.size:
        return complex(np.nan)
    solution = Periodic.from_nodes(found.mesh, found.solutions[0] / scale, found.values[0])
    values, slopes = solution(found.mesh.nodes[:-1]), solution.derivative()(found.mesh.nodes[:-1])
    turning = abs((np.vdot(values, slopes) / np.vdot(values, values)).imag)
    growing = np.log(abs(found.values[0])) / span
    return complex(growing * (abs(growing) > _NEUTRAL * rate), turning * (turning > 1e-7 * rate))
