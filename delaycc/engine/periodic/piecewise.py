"""Periodic functions as polynomials on an adapted mesh.

The mesh is fine only where a function needs it, so spikes, square waves and stiff layers cost
little more than a sine.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import EPSILON, Array, cached, merge_edges
from delaycc.engine.periodic.mesh import (
    DEGREE,
    NODES_TO_LEGENDRE,
    POINTS,
    SERIES_SLOPE,
    TO_LEGENDRE,
    Mesh,
    interpolate,
)

# This matrix takes slopes at the Radau points to the Legendre coefficients of their integral.
_FROM_SLOPES = legendre.legint(NODES_TO_LEGENDRE, lbnd=-1)
# The last coefficients of a series cannot fall below this part of the function's size.
_NOISE = 40 * EPSILON
# A tail above this part of a function's change over its interval is never put down to rounding.
_MOST_BLUR = 1e-4
# A smaller gap at an edge, as a part of a component's size, is only the error of a fit.
_LEAST_JUMP = 1e-6
# An interval below this part of the period holds a jump, and no layer of a stiff solution.
_RAMP = 1e-9
# A component's error is relative to its size in each interval, but where it passes through zero
# that would ask too much. So it counts as no smaller than this part of its largest value.
_LEAST_OF_ITSELF = 1e-2
# That largest value counts as no smaller than this part of the largest component's.
_LEAST_OF_OTHERS = 0.1
# An interval narrower than this part of the period is not split, since its times would be rounded.
_FINEST = 1e-13
# Errors of a smooth function fall about as this power of the width, at the widths that we use.
_CONVERGENCE_ORDER = 12
# Refinement has met rounding noise if the error is below the first of these, has kept more than the
# second part of its size, and the rough intervals have multiplied by the third. Near a kink, by
# contrast, the same few intervals stay rough.
_LARGEST_NOISE = 1e-6
_STALLED_ERROR = 0.25
_STALLED_SPREAD = 2.5
# A round that leaves more than this part of the error has met a singularity or a thin layer.
_SLOW_GAIN = 0.01


@lru_cache(maxsize=64)
def _unshifted(size: int) -> tuple[Array, Array]:
    return np.arange(size, dtype=np.int64), np.zeros(size)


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
        """From the values at `mesh.points`, with the components last."""
        values = values.reshape(mesh.widths.size, DEGREE + 1, -1)
        series = TO_LEGENDRE @ (values - values[:, :1])
        series[:, 0] += values[:, 0]
        return cls(mesh, series, twist)

    @classmethod
    def from_nodes(cls, mesh: Mesh, values: Array, twist: complex = 1) -> Periodic:
        """From values of shape (nodes, components). `twist` is any factor over a period."""
        inner = values.reshape(mesh.widths.size, DEGREE, -1)
        left = np.concatenate([inner[-1:, -1:] / twist, inner[:-1, -1:]])
        return cls.from_points(
            mesh, np.concatenate([left, inner], axis=1), -1 if twist == -1 else 1
        )

    @classmethod
    def from_nodes_alone(cls, mesh: Mesh, values: Array, twist: int = 1) -> Periodic:
        """From values of shape (nodes, components), as polynomials that may jump at the edges."""
        series = NODES_TO_LEGENDRE @ values.reshape(mesh.widths.size, DEGREE, -1)
        return cls(mesh, np.pad(series, ((0, 0), (0, 1), (0, 0))), twist)

    @property
    def period(self) -> float:
        return self.mesh.period

    @property
    def size(self) -> int:
        return int(self.series.shape[2])

    @cached
    def jumps(self) -> bool:
        """Whether some component jumps at an edge."""
        ends = self.series.sum(axis=1)
        starts = (-1.0) ** np.arange(DEGREE + 1) @ self.series
        ends[-1] *= self.twist
        gaps = np.abs(np.roll(starts, -1, axis=0) - ends)
        return bool((gaps > _LEAST_JUMP * np.abs(self.series).max(axis=(0, 1))).any())

    def __call__(self, times: Array | float) -> Array:
        """Values of shape (*times.shape, components)."""
        times = np.asarray(times)
        series = np.ascontiguousarray(self.series).view(float)
        values = self._at(series, times.ravel(), *_unshifted(series.shape[2]))
        return values.reshape(*times.shape, self.size)

    def read(self, times: Array, components: Array, shifts: Array) -> Array:
        """Component components[e] at times + shifts[e], with the shape (len(components), times)."""
        series = np.ascontiguousarray(self.series)
        components = np.array(components, dtype=np.int64)
        shifts = np.array(shifts, dtype=float)
        if series.dtype.kind == "c":
            components = (2 * components[:, None] + [0, 1]).ravel()
            shifts = shifts.repeat(2)
        return self._at(series.view(float), times, components, shifts).T

    def each(self, components: Array, times: Array) -> Array:
        """One component at each time, for components and times that broadcast together."""
        components, times = np.broadcast_arrays(components, times)
        return self.read(np.zeros(1), components.ravel(), times.ravel()).reshape(times.shape)

    def _at(self, series: Array, times: Array, components: Array, shifts: Array) -> Array:
        """`series` is real: a complex component is two in it. The shape is (times, components)."""
        out = np.empty((times.size, components.size))
        times = np.array(times, dtype=float)
        edges = self.mesh.edges
        basis = np.empty(DEGREE + 1)
        interpolate(edges, series, float(self.twist), times, components, shifts, basis, out)
        return out.view(self.series.dtype)

    def map(self, change: Callable[[Array], Array]) -> Periodic:
        """Apply a linear map to the components, which are the last axis."""
        return Periodic(self.mesh, change(self.series), self.twist)

    def derivative(self) -> Periodic:
        slopes = SERIES_SLOPE @ self.series * (2 / self.mesh.widths)[:, None, None]
        return Periodic(self.mesh, slopes, self.twist)

    def mean(self) -> Array:
        result: Array = self.mesh.widths @ self.series[:, 0] / self.period
        return result

    def retimed(self, start: float, period: float) -> Periodic:
        """The same profile, with its mesh stretched over [start, start + period]."""
        edges = start + (self.mesh.edges - self.mesh.edges[0]) * (period / self.period)
        return Periodic(Mesh(edges), self.series, self.twist)

    def shifted(self, origin: float) -> Periodic:
        """t → f(origin + t)."""
        moved = Periodic(Mesh(self.mesh.edges - origin), self.series, self.twist)
        return moved.realigned(self.mesh.widths)

    def from_widest(self) -> Periodic:
        """The same periodic function, on a mesh that ends with its widest interval."""
        edges, first = self.mesh.edges, int(self.mesh.widths.argmax()) + 1
        mesh = Mesh(np.concatenate([edges[first:-1] - self.period, edges[: first + 1]]))
        return Periodic(mesh, np.roll(self.series, -first, axis=0))

    def realigned(self, widths: Array) -> Periodic:
        """The function whose series were meant for these widths, before its edges were rounded."""
        mesh = self.mesh
        if not mesh.has_layers:
            return self
        excess = mesh.widths - widths
        excess -= mesh.widths * (excess.sum() / mesh.period)
        late = (np.cumsum(excess) - excess)[:, None] + excess[:, None] * (POINTS + 1) / 2
        # A ramp that stands for a jump keeps its ends.
        late[mesh.widths < _RAMP * mesh.period] = 0
        slopes = legendre.legvander(POINTS, DEGREE) @ self.derivative().series
        return Periodic(mesh, self.series + TO_LEGENDRE @ (late[..., None] * slopes), self.twist)

    def reversed(self) -> Periodic:
        """t → f(−t)."""
        signs = (-1.0) ** np.arange(DEGREE + 1)[:, None]
        return Periodic(Mesh(-self.mesh.edges[::-1]), self.series[::-1] * signs, self.twist)

    def doubled(self) -> Periodic:
        """The function over two periods, over which it is periodic whatever its twist."""
        edges = np.concatenate([self.mesh.edges, self.mesh.edges[1:] + self.period])
        return Periodic(Mesh(edges), np.concatenate([self.series, self.twist * self.series]))

    def with_slopes(self, mesh: Mesh, slopes: Array) -> Periodic:
        """What starts each interval of a mesh as this does, and has `slopes` at the nodes.

        That is the step of collocation, with no regard for its effect on the slopes.
        """
        rises = _FROM_SLOPES @ slopes.reshape(-1, DEGREE, self.size)
        series = rises * (mesh.widths / 2)[:, None, None]
        series[:, 0] += self(mesh.edges[:-1])
        return Periodic(mesh, series, self.twist)

    def tails(self) -> tuple[Array, Array]:
        """For each interval and component: the last coefficients' size, and the function's.

        The first, less what rounding explains, is the estimate of the error.
        """
        sizes = np.abs(self.series)
        height = sizes.sum(axis=1)
        tail = np.maximum(sizes[:, -2:].max(axis=1) - _NOISE * height, 0)
        if self.mesh.blur is not None:
            # A tail that the rounding of times explains would only grow if its interval were split.
            explained = np.minimum(self.mesh.blur, _MOST_BLUR)[:, None] * sizes[:, 1:].sum(axis=1)
            tail = np.where(tail > explained, tail, 0.0)
        return tail, height

    def errors(self, scale: Array) -> Array:
        """Each interval's estimated error, relative to each component's size there.

        A component counts as no smaller than a hundredth of its largest value, nor than a
        thousandth of the largest component, when they are measured in units of `scale`.
        """
        tail, height = self.tails()
        largest = height.max(axis=0)
        floor = _LEAST_OF_ITSELF * np.maximum(
            largest, _LEAST_OF_OTHERS * (largest / scale).max() * scale
        )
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
            f
            if f.mesh.edges.size == mesh.edges.size
            else Periodic.from_points(mesh, f(mesh.points), f.twist)
            for f in functions
        ]
    if any(function.twist < 0 for function in functions):
        functions = [function.doubled() for function in functions]
    return Periodic(functions[0].mesh, np.concatenate([f.series for f in functions], axis=2))


def combine(functions: Sequence[Periodic], matrix: Array) -> list[Periodic]:
    """Σi matrix[i, j] functions[i], for each j. The functions share a mesh."""
    combined = np.tensordot(matrix.T, [function.series for function in functions], axes=1)
    return [Periodic(functions[0].mesh, series, functions[0].twist) for series in combined]


def adapt(
    mesh: Mesh,
    attempt: Callable[[Mesh], tuple[Periodic, Array]],
    tolerance: float,
    finest: float = 0.0,
    forecast: Callable[[Mesh], Array] | None = None,
) -> tuple[Periodic, float]:
    """Refine a mesh until `attempt`'s errors, one for each interval, are within the tolerance.

    Returns the last function and its error. That is larger than the tolerance where rounding or
    a singularity keeps it from falling, or where intervals are already as narrow as `finest`.

    Closing in on a singularity takes many rounds. If attempts are costly, `forecast` may give the
    errors that one would find on a finer mesh, and several rounds then pass between two attempts.
    """
    history: list[tuple[float, int]] = []
    while True:
        function, errors = attempt(mesh)
        mesh = function.mesh
        worst = float(errors.max())
        rough = _rough(mesh, errors, tolerance, finest)
        stalled = any(
            worst > _STALLED_ERROR * before
            and rough.sum() > _STALLED_SPREAD * count
            and worst < _LARGEST_NOISE
            for before, count in history[-3:-1]
        )
        if stalled or not rough.any() or not math.isfinite(worst):
            return function, worst
        history.append((worst, int(rough.sum())))
        mesh = _refined(mesh, errors, tolerance, finest)
        if forecast is not None and _converges_slowly([error for error, _ in history]):
            # Each attempt places the singularity better, so the forecast reaches further.
            for _ in range(len(history) ** 2):
                coarser, mesh = mesh, _refined(mesh, forecast(mesh), tolerance, finest)
                if mesh is coarser:
                    break


def _rough(mesh: Mesh, errors: Array, tolerance: float, finest: float) -> Array:
    """Which intervals are to be split."""
    rough: Array = (errors > tolerance) & (mesh.widths > max(finest, _FINEST * mesh.period))
    return rough


def _refined(mesh: Mesh, errors: Array, tolerance: float, finest: float) -> Mesh:
    rough = _rough(mesh, errors, tolerance, finest)
    needed = np.ceil((np.where(rough, errors, 0) / tolerance) ** (1 / _CONVERGENCE_ORDER))
    return mesh.split(np.where(rough, np.clip(needed, 2, 4).astype(np.int64), 1))


def _converges_slowly(errors: list[float]) -> bool:
    return len(errors) > 1 and errors[-1] > _SLOW_GAIN * errors[-2]


def approximate(
    function: Callable[[Array], Array],
    mesh: Mesh,
    tolerance: float,
    errors: Callable[[Periodic], Array],
    twist: int = 1,
) -> tuple[Periodic, float]:
    """A `Periodic` close to `function`, which maps times to the shape (times, components)."""

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        fitted = Periodic.from_points(mesh, mesh.unrounded(function(mesh.points.ravel())), twist)
        return fitted, errors(fitted)

    return adapt(mesh, attempt, tolerance)
