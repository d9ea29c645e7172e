"""Steep layers, as on a relaxation cycle: how sharp they are, and how a change moves them."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.mesh import DEGREE, Mesh
from delaycc.engine.periodic.piecewise import Periodic

# Stretching time costs this much against a misfit. A layer's own weight is far larger.
_STIFFNESS = 1.0
# Any shift costs this much, which settles it for a profile that has no slope at all.
_RIDGE = 1e-6
# An interval keeps at least this part of its width in one step.
_LEAST_WIDTH = 0.2
# In an interval below this part of the period, a slope is rounding noise or stands for a jump.
_NARROW = 1e-9
# A knot is the edge that lies within this part of the period of it.
_ON_KNOT = 1e-13


def sharpness(profile: Periodic, scale: Array) -> float:
    """The root mean square of the slope, over that of a sine with the same variance and period."""
    mesh = profile.mesh
    slopes, deviations = (
        profile.derivative()(mesh.inner_nodes),
        profile(mesh.nodes) - profile.mean(),
    )
    steep, wide = (mesh.weights @ ((one / scale) ** 2).sum(axis=1) for one in (slopes, deviations))
    return float(np.sqrt(steep / (wide + 1e-300)) * profile.period / (2 * np.pi))


def speeds_of(profile: Periodic) -> Array:
    """The slope at the nodes, as (nodes, states). It is 0 in the ramp of a kick."""
    mesh = profile.mesh
    narrow = mesh.widths.repeat(DEGREE)[:, None] < _NARROW * mesh.period
    return np.where(narrow, 0.0, profile.derivative()(mesh.inner_nodes))


def with_period(profile: Periodic, period: float, scale: Array) -> Periodic:
    """The profile with another period, which its slow parts make up.

    A layer that is stretched by even a thousandth spoils Newton's first step.
    """
    mesh = profile.mesh
    steepness = ((speeds_of(profile) * mesh.period / scale) ** 2).sum(axis=1)
    shares = mesh.widths / (1 + steepness.reshape(-1, DEGREE).mean(axis=1))
    change = (period - mesh.period) * shares / shares.sum()
    if (mesh.widths + change < _LEAST_WIDTH * mesh.widths).any():
        change = mesh.widths * (period / mesh.period - 1)
    edges = mesh.edges + np.append(0, np.cumsum(change))
    return Periodic(Mesh(edges), profile.series)


class LayerMotion:
    """The shift s of each edge that best explains a change δx, on a mesh of period 1.

    It minimizes the integral of |δx + x' s|² / scale² + s'², and is 0 at the `knots`. The slopes
    x' are the `speeds`, of the shape (nodes, states).
    """

    def __init__(self, mesh: Mesh, speeds: Array, scale: Array, knots: Array) -> None:
        count = mesh.widths.size
        self._pull = -speeds / scale**2 * mesh.weights[:, None]
        weights = -(self._pull * speeds).reshape(count, -1).sum(axis=1)
        springs = _STIFFNESS / mesh.widths
        left, right = np.arange(count), (np.arange(count) + 1) % count
        matrix = _RIDGE * np.eye(count)
        for rows, columns in (left, left), (right, right), (left, right), (right, left):
            np.add.at(
                matrix, (rows, columns), weights / 4 + np.where(rows == columns, 1, -1) * springs
            )
        apart = np.abs(mesh.edges[:-1, None] - knots).min(axis=1, initial=1.0)
        self._free = np.flatnonzero(apart > _ON_KNOT)
        self._factors = lu_factor(matrix[np.ix_(self._free, self._free)], check_finite=False)

    def moved(self, edges: Array, change: Array) -> Array:
        """The edges after a change of the shape (nodes, states). They stay in order."""
        pulls = (self._pull * change).reshape(-1, DEGREE * change.shape[1]).sum(axis=1)
        if not (self._free.size and pulls.any() and np.isfinite(pulls).all()):
            return edges
        shifts = np.zeros(pulls.size)
        loads = (pulls + np.roll(pulls, 1)) / 2
        shifts[self._free] = lu_solve(self._factors, loads[self._free], check_finite=False)
        shifts = np.append(shifts, shifts[0])
        shrinking = float((-np.diff(shifts) / np.diff(edges)).max())
        result: Array = edges + shifts / max(1.0, shrinking / (1 - _LEAST_WIDTH))
        return result
