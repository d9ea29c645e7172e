"""Meshes of one period, and the polynomials on their intervals.

Each interval carries a polynomial of degree 16, known by its values at the interval's left end
and at its 16 Radau points, of which the last is the right end.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from delaycc import limits
from delaycc.engine.arrays import EPSILON, Array, cached, merge_edges, subdivide
from delaycc.engine.native import kernel

DEGREE = 16


def _radau() -> Array:
    """−1, and the roots of the difference of the last two Legendre polynomials."""
    series = np.zeros(DEGREE + 1)
    series[-2:] = -1, 1
    roots = np.sort(legendre.legroots(series).real)
    roots -= legendre.legval(roots, series) / legendre.legval(roots, legendre.legder(series))
    return np.concatenate([[-1.0], roots[:-1], [1.0]])


POINTS = _radau()
# This matrix takes the values at the points to Legendre coefficients.
TO_LEGENDRE = np.linalg.inv(legendre.legvander(POINTS, DEGREE))
# This one does so for the polynomial of one degree less that the Radau points alone determine.
NODES_TO_LEGENDRE = np.linalg.inv(legendre.legvander(POINTS[1:], DEGREE - 1))
_QUADRATURE = NODES_TO_LEGENDRE[0]
# This one takes Legendre coefficients to those of the derivative, on [−1, 1].
SERIES_SLOPE = np.vstack([legendre.legder(np.eye(DEGREE + 1)), np.zeros(DEGREE + 1)])
_GAPS = POINTS[:, None] - POINTS + np.eye(DEGREE + 1)
_BARYCENTRIC = 1 / _GAPS.prod(axis=1)
_SLOPES = _BARYCENTRIC / _BARYCENTRIC[:, None] / _GAPS * (1 - np.eye(DEGREE + 1))
# This one takes the values at all the points to the slopes there, on [−1, 1].
POINT_SLOPES = _SLOPES - np.diag(_SLOPES.sum(axis=1))
# These give the slopes at the Radau points, from the values at all points or at those alone.
DIFFERENCE = POINT_SLOPES[1:]
_NODE_SLOPES = legendre.legvander(POINTS[1:], DEGREE) @ SERIES_SLOPE[:, :-1] @ NODES_TO_LEGENDRE
# The rounding of times is ignored while it is below this share of the narrowest interval.
_HARMLESS_ROUNDING = 1e-13
# Row k has a and b in the recurrence P[k] = a x P[k − 1] − b P[k − 2] of Legendre polynomials.
_RECURRENCE = np.array([[(2 * k - 1) / k, (k - 1) / k] if k else [0, 0] for k in range(DEGREE + 1)])
# A slope may jump at an edge, and a node belongs to the interval that ends there. So a slope is
# read this part of the period early, which is just beyond rounding.
LEFT_SIDE = 2e-14
# Only a singularity draws a mesh down to intervals narrower than this part of the period. In them,
# the rounding of a time that is computed from lags, as a part of the period, shows in the values.
_NARROW = 1e-7
_TIME_ROUNDING = 16 * EPSILON
_GRID_ADVICE = "Loosen tol, or smooth the model's steepest switch."


@kernel("the interpolation")
def interpolate(
    edges: Array,
    series: Array,
    twist: float,
    times: Array,
    components: Array,
    shifts: Array,
    basis: Array,
    out: Array,
) -> None:
    """out[j, e] is component components[e] at times[j] + shifts[e].

    `series` has the shape (intervals, DEGREE + 1, components). `basis` is scratch space.
    """
    pieces = series.shape[0]
    start = edges[0]
    period = edges[pieces] - start
    for j in range(times.size):
        low = 0
        for e in range(components.size):
            if e == 0 or shifts[e] != shifts[e - 1]:
                time = times[j] + shifts[e]
                turns = np.floor((time - start) / period)
                time -= turns * period
                low, high = 0, pieces
                while high - low > 1:
                    middle = (low + high) >> 1
                    low, high = (middle, high) if time >= edges[middle] else (low, middle)
                x = 2 * (time - edges[low]) / (edges[low + 1] - edges[low]) - 1
                basis[0] = twist if turns != 2 * np.floor(turns / 2) else 1.0
                basis[1] = x * basis[0]
                for k in range(2, DEGREE + 1):
                    basis[k] = (
                        _RECURRENCE[k, 0] * x * basis[k - 1] - _RECURRENCE[k, 1] * basis[k - 2]
                    )
            total = 0.0
            for k in range(DEGREE, -1, -1):
                total += basis[k] * series[low, k, components[e]]
            out[j, e] = total


@dataclass(frozen=True, eq=False)
class Mesh:
    """Intervals that cover one period. Its nodes are the Radau points of all of them."""

    edges: Array

    @cached
    def period(self) -> float:
        return float(self.edges[-1] - self.edges[0])

    @cached
    def widths(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    @property
    def middles(self) -> Array:
        return self.edges[:-1] + self.widths / 2

    @cached
    def points(self) -> Array:
        """Shape (intervals, DEGREE + 1), with both ends of each interval."""
        points: Array = self.edges[:-1, None] + self.widths[:, None] * (POINTS + 1) / 2
        return points

    @cached
    def nodes(self) -> Array:
        return self.points[:, 1:].ravel()

    @cached
    def inner_nodes(self) -> Array:
        """The nodes, with each right end just inside its interval, for a function that may jump."""
        nodes = self.nodes.copy()
        nodes[DEGREE - 1 :: DEGREE] -= LEFT_SIDE * self.period
        return nodes

    @cached
    def weights(self) -> Array:
        """Quadrature weights at the nodes, for the mean over a period."""
        return np.outer(self.widths / self.period, _QUADRATURE).ravel()

    @cached
    def blur(self) -> Array | None:
        """The part of each interval by which its times are uncertain, if that matters in any."""
        narrow = self.widths < _NARROW * self.period
        if not narrow.any():
            return None
        return np.where(narrow, _TIME_ROUNDING * self.period / self.widths, 0.0)

    @cached
    def has_layers(self) -> bool:
        """Whether some interval is so narrow that the rounding of its times matters."""
        rounding = EPSILON * max(abs(self.edges[0]), abs(self.edges[-1]))
        return bool(rounding > _HARMLESS_ROUNDING * self.widths.min())

    def unrounded(self, samples: Array) -> Array:
        """A function's values at the true nodes or points, from `samples` at their rounded times.

        In a layer of 1e-6 of the period, a time's last digit moves a value by 1e-10, and a stiff
        equation can magnify that a millionfold. The first axis of `samples` runs through the times.
        """
        if not self.has_layers:
            return samples
        values = samples.reshape(self.widths.size, len(samples) // self.widths.size, -1)
        count = values.shape[1]
        slopes = (_NODE_SLOPES if count == DEGREE else POINT_SLOPES) @ values
        late = 2 * (self.points - self.edges[:-1, None]) / self.widths[:, None] - 1 - POINTS
        result: Array = values - late[:, -count:, None] * slopes
        return result.reshape(samples.shape)

    def split(self, pieces: Array | int) -> Mesh:
        """The mesh with interval i cut into pieces[i] equal parts."""
        pieces = np.broadcast_to(pieces, self.widths.shape)
        limits.require(pieces.sum() * DEGREE, limits.GRID_POINTS, "grid points", _GRID_ADVICE)
        return self if pieces.max() == 1 else Mesh(subdivide(self.edges, pieces))

    def no_wider(self, width: float) -> Mesh:
        return self.split(np.clip(np.ceil(self.widths / width), 1, 1e9).astype(np.int64))

    def no_narrower(self, width: float) -> Mesh:
        """The mesh with only the first of its edges in each stretch of this width."""
        firsts = np.unique((self.edges[:-1] - self.edges[0]) // width, return_index=True)[1]
        return Mesh(np.append(self.edges[firsts], self.edges[-1]))

    def with_edges(self, times: Array) -> Mesh:
        """The mesh with further edges, at times that may lie in any period."""
        if not times.size:
            return self
        return Mesh(merge_edges(self.edges, (times - self.edges[0]) % self.period + self.edges[0]))

    def mirrored(self) -> Mesh:
        """The same intervals in reversed time."""
        return Mesh(-self.edges[::-1])

    def repeated(self, low: float, high: float) -> Array:
        """The edges of all periods from `low` to `high`, and a little beyond."""
        first, last = (np.array([low, high]) - self.edges[0]) // self.period
        edges: Array = np.add.outer(np.arange(first, last + 2) * self.period, self.edges[:-1])
        return edges.ravel()

    def intervals(self, times: Array) -> Array:
        """The interval of each time. Their numbering runs on into other periods."""
        turns = np.ceil((times - self.edges[-1]) / self.period)
        within = np.searchsorted(self.edges[1:-1], times - turns * self.period)
        result: Array = turns.astype(np.int64) * self.widths.size + within
        return result

    def point_polynomials(self, intervals: Array, times: Array) -> tuple[Array, Array]:
        """The weights of the points of intervals[k] in the value and in the slope at times[k, j].

        Both have the shape (*times.shape, DEGREE + 1).
        """
        polynomials = legendre.legvander(self._scaled(intervals, times), DEGREE)
        half = self.widths[intervals % self.widths.size, None, None] / 2
        return polynomials @ TO_LEGENDRE, polynomials @ (SERIES_SLOPE @ TO_LEGENDRE) / half

    def node_polynomials(self, intervals: Array, times: Array) -> Array:
        """The Lagrange polynomials of the nodes of intervals[k] at times[k, j], on a last axis."""
        polynomials = legendre.legvander(self._scaled(intervals, times), DEGREE - 1)
        result: Array = polynomials @ NODES_TO_LEGENDRE
        return result

    def _scaled(self, intervals: Array, times: Array) -> Array:
        turns, within = np.divmod(intervals[:, None], self.widths.size)
        x = 2 * (times - turns * self.period - self.edges[within]) / self.widths[within] - 1
        result: Array = np.clip(x, -1, 1)
        return result

    def stencil(self, times: Array) -> tuple[Array, Array]:
        """Nodes and weights that interpolate at `times`, each of shape (*times.shape, DEGREE + 1).

        The numbering of the nodes runs on into the periods before and after this one.
        """
        turns = np.ceil((times - self.edges[-1]) / self.period - 4 * EPSILON)
        local = times - turns * self.period
        interval = np.searchsorted(self.edges[1:-1], local)
        x = 2 * (local - self.edges[interval]) / self.widths[interval] - 1
        gaps = x[..., None] - POINTS
        # A time that falls on a point gets all of its weight, with no division by zero.
        gaps[gaps == 0] = 1e-100
        weights = _BARYCENTRIC / gaps
        weights /= weights.sum(axis=-1, keepdims=True)
        first = (turns.astype(np.int64) * self.widths.size + interval) * DEGREE - 1
        return first[..., None] + np.arange(DEGREE + 1), weights
