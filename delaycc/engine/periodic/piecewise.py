"""Periodic functions as polynomials on an adapted mesh.

Each interval carries a polynomial of degree 16, known by its values at the interval's left end
and at its 16 Radau points, of which the last is the right end. The mesh is fine only where a
function needs it, so spikes, square waves and stiff layers cost little more than a sine.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from delaycc import limits
from delaycc.engine.arrays import EPSILON, Array, cached, merge_edges, subdivide
from delaycc.engine.native import kernel

DEGREE = 16


def _radau() -> Array:
    series = np.zeros(DEGREE + 1)
    series[-2:] = -1, 1
    roots = np.sort(legendre.legroots(series).real)
    roots -= legendre.legval(roots, series) / legendre.legval(roots, legendre.legder(series))
    return np.concatenate([[-1.0], roots[:-1], [1.0]])


POINTS = _radau()
TO_LEGENDRE = np.linalg.inv(legendre.legvander(POINTS, DEGREE))
_QUADRATURE = np.linalg.inv(legendre.legvander(POINTS[1:], DEGREE - 1))[0]
_SLOPE = np.vstack([legendre.legder(np.eye(DEGREE + 1)), np.zeros(DEGREE + 1)])
_GAPS = POINTS[:, None] - POINTS + np.eye(DEGREE + 1)
_BARYCENTRIC = 1 / _GAPS.prod(axis=1)
_SLOPES = _BARYCENTRIC / _BARYCENTRIC[:, None] / _GAPS * (1 - np.eye(DEGREE + 1))
# The slope at the Radau points, from the values at all the points, on [−1, 1].
DIFFERENCE = (_SLOPES - np.diag(_SLOPES.sum(axis=1)))[1:]
_RECURRENCE = np.array([[(2 * k - 1) / k, (k - 1) / k] if k else [0, 0] for k in range(DEGREE + 1)])
NOISE = 40 * EPSILON  # of a function's size: the last coefficients cannot fall below this
_FINEST = 1e-13  # of the period: narrower intervals are not split
_GRID_ADVICE = "Loosen tol, or smooth the model's steepest switch."


@kernel("the interpolation")
def _interpolate(
    edges: Array,
    series: Array,
    twist: float,
    times: Array,
    components: Array,
    shifts: Array,
    basis: Array,
    out: Array,
) -> None:
    """out[j, e] is component components[e] at times[j] + shifts[e]."""
    pieces, start = series.shape[0], edges[0]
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


@lru_cache(maxsize=64)
def _unshifted(size: int) -> tuple[Array, Array]:
    return np.arange(size, dtype=np.int64), np.zeros(size)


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

    @cached
    def points(self) -> Array:
        """Shape (intervals, DEGREE + 1), with both ends of each interval."""
        points: Array = self.edges[:-1, None] + self.widths[:, None] * (POINTS + 1) / 2
        return points

    @cached
    def nodes(self) -> Array:
        return self.points[:, 1:].ravel()

    @cached
    def weights(self) -> Array:
        """Quadrature weights at the nodes, for the mean over a period."""
        return np.outer(self.widths / self.period, _QUADRATURE).ravel()

    def split(self, pieces: Array | int) -> Mesh:
        pieces = np.broadcast_to(pieces, self.widths.shape)
        limits.require(pieces.sum() * DEGREE, limits.GRID_POINTS, "grid points", _GRID_ADVICE)
        return self if pieces.max() == 1 else Mesh(subdivide(self.edges, pieces))

    def no_wider(self, width: float) -> Mesh:
        return self.split(np.clip(np.ceil(self.widths / width), 1, 1e9).astype(np.int64))

    def stencil(self, times: Array) -> tuple[Array, Array]:
        """Nodes and weights that interpolate at `times`, each of shape (*times.shape, DEGREE + 1).

        The numbering of the nodes runs on into the periods before and after this one.
        """
        turns = np.ceil((times - self.edges[-1]) / self.period - 4 * EPSILON)
        local = times - turns * self.period
        interval = np.searchsorted(self.edges[1:-1], local)
        x = 2 * (local - self.edges[interval]) / self.widths[interval] - 1
        gaps = x[..., None] - POINTS
        gaps[gaps == 0] = 1e-100
        weights = _BARYCENTRIC / gaps
        weights /= weights.sum(axis=-1, keepdims=True)
        first = (turns.astype(np.int64) * self.widths.size + interval) * DEGREE - 1
        return first[..., None] + np.arange(DEGREE + 1), weights


@dataclass(frozen=True, eq=False)
class Periodic:
    """A vector function with f(t + period) = twist · f(t), where twist is 1 or −1.

    `series` holds Legendre coefficients, with the shape (intervals, DEGREE + 1, components).
    """

    mesh: Mesh
    series: Array
    twist: int = 1

    @classmethod
    def from_points(cls, mesh: Mesh, values: Array, twist: int = 1) -> Periodic:
        values = values.reshape(mesh.widths.size, DEGREE + 1, -1)
        series = TO_LEGENDRE @ (values - values[:, :1])
        series[:, 0] += values[:, 0]
        return cls(mesh, series, twist)

    @classmethod
    def from_nodes(cls, mesh: Mesh, values: Array, twist: complex = 1) -> Periodic:
        """From values of shape (nodes, components)."""
        inner = values.reshape(mesh.widths.size, DEGREE, -1)
        left = np.concatenate([inner[-1:, -1:] / twist, inner[:-1, -1:]])
        return cls.from_points(
            mesh, np.concatenate([left, inner], axis=1), -1 if twist == -1 else 1
        )

    @property
    def period(self) -> float:
        return self.mesh.period

    @property
    def size(self) -> int:
        return int(self.series.shape[2])

    def __call__(self, times: Array | float) -> Array:
        """Values of shape (*times.shape, components)."""
        times, series = np.asarray(times), np.ascontiguousarray(self.series).view(float)
        values = self._at(series, times.ravel(), *_unshifted(series.shape[2]))
        return values.reshape(*times.shape, self.size)

    def read(self, times: Array, components: Array, shifts: Array) -> Array:
        """Component components[e] at times + shifts[e], with the shape (len(components), times)."""
        series = np.ascontiguousarray(self.series)
        components, shifts = np.array(components, dtype=np.int64), np.array(shifts, dtype=float)
        if series.dtype.kind == "c":
            components, shifts = (2 * components[:, None] + [0, 1]).ravel(), shifts.repeat(2)
        return self._at(series.view(float), times, components, shifts).T

    def _at(self, series: Array, times: Array, components: Array, shifts: Array) -> Array:
        """`series` is real: a complex component is two in it. The shape is (times, components)."""
        out, times = np.empty((times.size, components.size)), np.array(times, dtype=float)
        edges, basis = self.mesh.edges, np.empty(DEGREE + 1)
        _interpolate(edges, series, float(self.twist), times, components, shifts, basis, out)
        return out.view(self.series.dtype)

    def map(self, change: Callable[[Array], Array]) -> Periodic:
        """Apply a linear map to the components, which are the last axis."""
        return Periodic(self.mesh, change(self.series), self.twist)

    def derivative(self) -> Periodic:
        slopes = _SLOPE @ self.series * (2 / self.mesh.widths)[:, None, None]
        return Periodic(self.mesh, slopes, self.twist)

    def mean(self) -> Array:
        result: Array = self.mesh.widths @ self.series[:, 0] / self.period
        return result

    def retimed(self, start: float, period: float) -> Periodic:
        """The same shape, with its mesh stretched over [start, start + period]."""
        edges = start + (self.mesh.edges - self.mesh.edges[0]) * (period / self.period)
        return Periodic(Mesh(edges), self.series, self.twist)

    def reversed(self) -> Periodic:
        """t → f(−t)."""
        signs = (-1.0) ** np.arange(DEGREE + 1)[:, None]
        return Periodic(Mesh(-self.mesh.edges[::-1]), self.series[::-1] * signs, self.twist)

    def doubled(self) -> Periodic:
        """The function over two periods, over which it is periodic whatever its twist."""
        edges = np.concatenate([self.mesh.edges, self.mesh.edges[1:] + self.period])
        return Periodic(Mesh(edges), np.concatenate([self.series, self.twist * self.series]))

    def tails(self) -> tuple[Array, Array]:
        """For each interval and component: the last coefficients' size, and the function's.

        The first, less what rounding explains, is the estimate of the error.
        """
        sizes = np.abs(self.series)
        height = sizes.sum(axis=1)
        return np.maximum(sizes[:, -2:].max(axis=1) - NOISE * height, 0), height

    def errors(self, scale: Array) -> Array:
        """Each interval's estimated error, relative to each component's own size there.

        A component counts as no smaller than a hundredth of its largest value, nor than a
        thousandth of the largest component, when they are measured in units of `scale`.
        """
        tail, height = self.tails()
        largest = height.max(axis=0)
        floor = 1e-2 * np.maximum(largest, 0.1 * (largest / scale).max() * scale)
        result: Array = (tail / np.maximum(height, floor + 1e-300)).max(axis=1)
        return result


def stack(functions: Sequence[Periodic]) -> Periodic:
    """The components of functions of one period side by side, on a mesh that holds them all.

    If any has a twist, the result spans two periods.
    """
    mesh = functions[0].mesh
    if any(function.mesh is not mesh for function in functions):
        mesh = Mesh(merge_edges(*(function.mesh.edges for function in functions)))
        functions = [
            f if f.mesh.edges.size == mesh.edges.size
            else Periodic.from_points(mesh, f(mesh.points), f.twist)
            for f in functions
        ]  # fmt: skip
    if any(function.twist < 0 for function in functions):
        functions = [function.doubled() for function in functions]
    return Periodic(functions[0].mesh, np.concatenate([f.series for f in functions], axis=2))


def combine(functions: Sequence[Periodic], matrix: Array) -> list[Periodic]:
    """Σi matrix[i, j] functions[i], for each j. The functions share a mesh."""
    series = np.tensordot(matrix.T, [function.series for function in functions], axes=1)
    return [Periodic(functions[0].mesh, own, functions[0].twist) for own in series]


def adapt(
    mesh: Mesh, attempt: Callable[[Mesh], tuple[Periodic, Array]], tolerance: float
) -> tuple[Periodic, float]:
    """Refine a mesh until `attempt`'s errors, one for each interval, are within the tolerance.

    Returns the last function and its error. That is larger than the tolerance where rounding or
    a singularity keeps it from falling.
    """
    history: list[tuple[float, int]] = []
    while True:
        function, errors = attempt(mesh)
        mesh, worst = function.mesh, float(errors.max())
        rough = (errors > tolerance) & (mesh.widths > _FINEST * mesh.period)
        # Near a kink the same few intervals stay rough. Noise makes their number multiply.
        stalled = any(
            worst > 0.25 * before and rough.sum() > 2.5 * count and worst < 1e-6
            for before, count in history[-3:-1]
        )
        if stalled or not rough.any() or not math.isfinite(worst):
            return function, worst
        history.append((worst, int(rough.sum())))
        # Errors of a smooth function fall about as the twelfth power of the width, at these widths.
        pieces = np.clip(np.ceil((errors / tolerance) ** (1 / 12)), 2, 4).astype(np.int64)
        mesh = mesh.split(np.where(rough, pieces, 1))


def approximate(
    function: Callable[[Array], Array],
    mesh: Mesh,
    tolerance: float,
    errors: Callable[[Periodic], Array],
    twist: int = 1,
) -> tuple[Periodic, float]:
    """A `Periodic` close to `function`, which maps times to the shape (times, components)."""

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        fitted = Periodic.from_points(mesh, function(mesh.points.ravel()), twist)
        return fitted, errors(fitted)

    return adapt(mesh, attempt, tolerance)
