"""Branches of periodic orbits, free or forced, with their Floquet multipliers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from delaycc.engine.algebraic_branches import wrapped
from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.continuation import Gap, Point
from delaycc.engine.linear import LinearDDE
from delaycc.engine.monodromy import multipliers
from delaycc.engine.orbits import (
    Family,
    Newton,
    Orbit,
    Plane,
    layout_of,
    solve_orbit,
    variational_equation,
)
from delaycc.engine.periodic import DEGREE, DIFFERENCE, Mesh, Periodic, approximate
from delaycc.engine.stability import Stability

_LEADING = 4  # multipliers to find at first; more follow while the last is unstable
_REGROWTH = 1.5  # a mesh that has grown by this factor is made anew, since layers move
# Of the period. An edge lies this far before a jump, so that the node on it sees the left side.
_BEFORE_JUMP = 1e-12
_APART = 1e-9  # of the period: closer breaks are one


@dataclass(frozen=True, eq=False)
class Directed:
    """An orbit and the unit tangent of its branch, in `shape` (of period 1) and in `numbers`.

    `fitted` is the number of intervals that the mesh had when it was last made anew.
    """

    orbit: Orbit
    shape: Periodic
    numbers: Array
    fitted: int


@dataclass(frozen=True, eq=False)
class Orbits:
    """The continuation problem of a `Family`, whose last number is the parameter.

    Arclength is ds² = mean(Σi (dxi / scale[i])²) + Σj (dcj / family.units[j])². `drift` is that of
    `solve_orbit`, and `periods` holds the period of each state that is an angle, and 0 for the
    rest. `breaks(numbers)` gives the fractions of the period at which the field jumps in time or
    the orbit has a kink. `stability(orbit)` replaces `multipliers_of`.
    """

    family: Family
    scale: Array
    tolerance: float = 1e-8
    drift: Array | None = None
    periods: Array | None = None
    breaks: Callable[[Array], Array] | None = None
    stability: Callable[[Orbit], Stability] | None = None

    def start(
        self, guess: Periodic, numbers: Array, direction: tuple[Periodic, Array] | None = None
    ) -> Point[Directed]:
        """The orbit near the guess at the guess's parameter, heading to larger parameters.

        With `direction`, a change of the shape and of the numbers, the orbit is on the plane
        through the guess that is normal to it instead, and heads that way.
        """
        numbers = np.array(numbers, dtype=float)
        if direction is not None:
            return self._correct(guess, numbers, _unit(direction[0]), direction[1], 0)
        still = _unit(guess).map(np.zeros_like)
        point = self._correct(guess, numbers, still, np.eye(numbers.size)[-1], 0)
        return replace(point, parameter=float(numbers[-1]))

    def advance(self, point: Point[Directed], step: float) -> Point[Directed]:
        own = point.solution
        guess = Periodic(own.shape.mesh, own.orbit.shape.series + step * own.shape.series)
        numbers = own.orbit.numbers + step * own.numbers
        return self._correct(guess, numbers, own.shape, own.numbers, own.fitted)

    def reverse(self, point: Point[Directed]) -> Point[Directed]:
        own = point.solution
        own = replace(own, shape=own.shape.map(np.negative), numbers=-own.numbers)
        return Point(own, point.parameter, -point.slope, lambda: point.stability, point.kind)

    def gap(self, start: Point[Directed], end: Point[Directed]) -> Gap:
        a, b, mesh = start.solution, end.solution, start.solution.shape.mesh
        shapes = [own.orbit.shape(mesh.nodes * own.orbit.shape.period) for own in (a, b)]
        change = shapes[1] - shapes[0]
        mean = mesh.weights @ change
        change += wrapped(mean, self.periods) - mean
        chord = self._vector(mesh, change, b.orbit.numbers - a.orbit.numbers)
        first, second = (self._vector(mesh, own.shape(mesh.nodes), own.numbers) for own in (a, b))
        return Gap(float(chord @ first), math.sqrt(chord @ chord), float(first @ second))

    def multipliers_of(self, orbit: Orbit) -> Stability:
        """The leading multipliers and all unstable ones, without a free orbit's trivial one."""
        if self.breaks is None:
            equation = variational_equation(orbit, max(self.tolerance, orbit.error), self.drift)
        else:
            equation = self._jumping_equation(orbit)
        count = _LEADING
        found = multipliers(equation, count)
        while found.values.size >= count and abs(found.values[-1]) > 0.99:
            count *= 2
            found = multipliers(equation, count)
        values = found.values
        if self.family.free:
            values = np.delete(values, np.argmin(np.abs(values - 1)))
            if np.count_nonzero(values.imag) % 2:  # at a fold, rounding can pair the two at 1
                lone = np.argmin(np.abs(values - 1))
                values[lone] = values[lone].real
        return Stability.of_multipliers(values)

    def _jumping_equation(self, orbit: Orbit) -> LinearDDE:
        """The variational equation, with each interval's left end read from its own side."""
        grid, mesh = orbit.linear_grid, orbit.shape.mesh.split(2)
        times = mesh.points.copy()
        times[:, 0] += 2 * _BEFORE_JUMP * mesh.period
        entries = _entries(orbit, times.ravel(), self.drift).T
        layout = layout_of(grid, np.maximum(orbit.scale, 1e-3 * self.scale))
        coefficients, shifts = Periodic.from_points(mesh, entries), np.zeros(layout.rows.size)
        return LinearDDE(layout, coefficients, shifts, grid.field.lowest_rate, grid.widest_panel)

    def _vector(self, mesh: Mesh, values: Array, numbers: Array) -> Array:
        """A change in shape and numbers as a vector whose length is the arclength."""
        weighted = values / self.scale * np.sqrt(mesh.weights)[:, None]
        return np.append(weighted, numbers / self.family.units)

    def _correct(
        self, guess: Periodic, numbers: Array, normal: Periodic, heading: Array, fitted: int
    ) -> Point[Directed]:
        plane = Plane(normal.map(lambda s: s / self.scale**2), heading / self.family.units**2)
        if self.breaks is not None or (fitted and guess.mesh.widths.size > _REGROWTH * fitted + 2):
            guess, fitted = self._refitted(_unit(guess), numbers), 0
        orbit = solve_orbit(self.family, guess, numbers, self.tolerance, plane, self.drift)
        if self.breaks is not None and not np.array_equal(
            self._edges(orbit.numbers), self._edges(numbers)
        ):
            guess = self._refitted(_unit(orbit.shape), orbit.numbers)  # the kinks moved
            orbit = solve_orbit(
                self.family, guess, orbit.numbers, self.tolerance, plane, self.drift
            )
        shape, change = Newton(self.family, orbit.shape, orbit.numbers, plane, self.drift).tangent()
        shape = _unit(shape)
        length = float(np.linalg.norm(self._vector(shape.mesh, shape(shape.mesh.nodes), change)))
        own = Directed(
            orbit,
            shape.map(lambda s: s / length),
            change / length,
            fitted or shape.mesh.widths.size,
        )
        analyse = partial(self.stability or self.multipliers_of, orbit)
        return Point(own, float(orbit.numbers[-1]), float(own.numbers[-1]), analyse)

    def _edges(self, numbers: Array) -> Array:
        """The edges that a mesh of period 1 must have, if there are breaks."""
        breaks = np.empty(0) if self.breaks is None else np.sort(self.breaks(numbers) % 1)
        breaks = breaks[np.diff(breaks, append=breaks[:1] + 1) > _APART]
        return np.append(breaks, breaks[:1] + 1) - _BEFORE_JUMP

    def _refitted(self, shape: Periodic, numbers: Array) -> Periodic:
        """The shape on a new mesh, somewhat coarser than `solve_orbit` will leave it."""
        edges = self._edges(numbers)
        if edges.size:
            mesh = Mesh(edges).no_wider(2 * float(shape.mesh.widths.max()) * 0.99)
            return Periodic.from_points(mesh, shape(mesh.points))
        mesh = Mesh(shape.mesh.edges[0] + np.linspace(0, 1, 3))
        tolerance = max(100 * self.tolerance, 1e-6)
        return approximate(shape, mesh, tolerance, lambda fitted: fitted.errors(self.scale))[0]


def propagator(orbit: Orbit, units: Array, part: float = 1.0, drift: Array | None = None) -> Array:
    """The matrix that carries a deviation through a part of the period, if there is no delay.

    It solves Y' = A(t) Y by collocation, on each half of each interval of the orbit's mesh.
    Deviations are in `units`, without which states of unlike size would spoil the pivoting.
    """
    edges, n = orbit.shape.mesh.edges, orbit.shape.size
    end = edges[0] + part * orbit.shape.period
    mesh = Mesh(np.append(edges[edges < end - _APART * orbit.shape.period], end)).split(2)
    layout, nodes = layout_of(orbit.linear_grid, orbit.scale), np.arange(DEGREE)
    slopes = sum_into(layout.rows * n + layout.columns, _entries(orbit, mesh.nodes, drift), n * n)
    slopes = slopes.T.reshape(-1, DEGREE, n, n) * mesh.widths[:, None, None, None] / 2
    slopes *= units / units[:, None]
    matrices = np.tile(np.kron(DIFFERENCE[:, 1:], np.eye(n)), (mesh.widths.size, 1, 1))
    matrices.reshape(-1, DEGREE, n, DEGREE, n)[:, nodes, :, nodes] -= slopes.swapaxes(0, 1)
    steps = np.linalg.solve(matrices, -np.kron(DIFFERENCE[:, :1], np.eye(n))[None])[:, -n:]
    result: Array = reduce(np.matmul, steps[::-1])
    return result


def _entries(orbit: Orbit, times: Array, drift: Array | None) -> Array:
    grid = orbit.linear_grid
    return grid.derivatives(times, grid.taps(orbit.shape, times, drift))[1]


def _unit(shape: Periodic) -> Periodic:
    return shape.retimed(shape.mesh.edges[0] / shape.period, 1.0)
