"""A fit to a periodic function whose values jump, with a ramp at each jump as an orbit has."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic, adapt

# Jumps are sought between this many samples to each cycle.
_SAMPLES = 512
# All in parts of the period: a jump is located to the first, and gets a ramp as wide. Its sides are
# read at the second, beyond any ramp that the function has of its own.
_WIDTH, _BESIDE = 2e-11, 4e-10
# A step of less than this part of a state's unit is no jump.
_LEAST_JUMP = 1e-4


def fit_across_jumps(
    function: Callable[[Array], Array], cycles: int, scale: Array, tolerance: float
) -> Periodic:
    """The fit of period 1 to a function from fractions (...) of a period to states (..., n)."""

    def values(fractions: Array) -> Array:
        return function(fractions % 1)

    jumps = _jumps(values, _SAMPLES * cycles, scale)
    start = jumps[0] if jumps.size else 0.0
    edges = np.unique(np.concatenate([[start, start + 1], jumps, jumps + _WIDTH]))

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        ramps = mesh.widths < 2 * _WIDTH
        inside = np.clip(
            mesh.points, mesh.edges[:-1, None] + _BESIDE, mesh.edges[1:, None] - _BESIDE
        )
        samples = values(inside.ravel()).reshape(*inside.shape, -1)
        shares = (mesh.points[-1] - mesh.edges[-2])[:, None] / mesh.widths[-1]
        for k in np.flatnonzero(ramps):
            before, after = samples[k - 1, -1], samples[k + 1, 0]
            samples[k] = before + shares * (after - before)
        fitted = Periodic.from_points(mesh, samples.reshape(inside.size, -1))
        return fitted, np.where(ramps, 0.0, fitted.errors(scale))

    return adapt(Mesh(edges).no_wider(1 / (2 * cycles)), attempt, tolerance)[0]


def _jumps(function: Callable[[Array], Array], count: int, scale: Array) -> Array:
    """The rising times of the jumps. Each interval is halved toward its larger change."""
    low = (np.arange(count) + 0.4142) / count
    width = 1 / count
    left, right = function(low) / scale, function(low + width) / scale
    while width > _WIDTH:
        width /= 2
        middle = function(low + width) / scale
        later = np.abs(right - middle).max(axis=1) > np.abs(middle - left).max(axis=1)
        low = np.where(later, low + width, low)
        left = np.where(later[:, None], middle, left)
        right = np.where(later[:, None], right, middle)
    found = low[np.abs(right - left).max(axis=1) > _LEAST_JUMP]
    result: Array = found[np.diff(found, append=found[:1] + 1) > 4 * _BESIDE]
    return result
