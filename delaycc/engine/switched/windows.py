"""Distributed delays over a profile that jumps, which a rule with fixed nodes cannot integrate."""

from __future__ import annotations

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.reads.algebra import Algebra
from delaycc.engine.reads.kernels import GAUSS_NODES, GAUSS_WEIGHTS
from delaycc.engine.reads.window import Window, integrand_at

# An integrand is evaluated at no more than this many points at once.
_AT_ONCE = 200_000


def slopes_across_jumps(orbit: Orbit) -> Array:
    """The field at the nodes, as (states, nodes), for one with fixed delays and fixed windows.

    At each time, a window's panels end at the edges of the orbit's mesh.
    """
    field, times = orbit.grid.field, orbit.profile.mesh.nodes
    inputs = orbit.taps(times)[: field.fixed.sources.size].copy()
    with np.errstate(all="ignore"):
        for window in field.windows:
            inputs[window.place] = _integral(window, orbit, inputs[window.fixed])
        return field.function.values(times, inputs)[: field.size]


def _integral(window: Window, orbit: Orbit, fixed: Array) -> Array:
    """The window's value at each node, where the inputs that it needs are `fixed`."""
    mesh, (near, far) = orbit.profile.mesh, window.edges[[0, -1]]
    times, edges = mesh.nodes, mesh.repeated(mesh.edges[0] - far, mesh.edges[-1] - near)
    first = np.searchsorted(edges, times - far)
    count = int((np.searchsorted(edges, times - near) - first).max())
    inside = edges[np.minimum(first + np.arange(count)[:, None], edges.size - 1)]
    # An edge that is not in the window at some time gives a panel of no width.
    ends = np.vstack([np.clip(times - inside, near, far), np.tile(window.edges, (times.size, 1)).T])
    ends.sort(axis=0)
    size = (len(ends) - 1) * GAUSS_NODES.size * times.size
    limits.require(size, limits.MATRIX_ENTRIES, "nodes for a distributed delay", "Shorten it.")
    values = np.empty(times.size)
    for some in np.array_split(np.arange(times.size), min(1 + size // _AT_ONCE, times.size)):
        half = np.diff(ends[:, some], axis=0)[:, None] / 2
        lags = (ends[:-1, None, some] + half * (GAUSS_NODES[:, None] + 1)).reshape(-1, some.size)
        past = np.moveaxis(orbit.unwound(times[some] - lags)[..., window.sliding], -1, 0)
        arguments = lags[:, None], fixed[:, None, some], past.reshape(-1, 1, some.size)
        integrand = integrand_at(Algebra(), window.integrand, times[some], *arguments)[0, :, 0]
        values[some] = (integrand * (half * GAUSS_WEIGHTS[:, None]).reshape(lags.shape)).sum(axis=0)
    return values
