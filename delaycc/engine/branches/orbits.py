"""Branches of periodic orbits, free or forced, with their Floquet multipliers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import Gap, Point
from delaycc.engine.branches.stability import Stability
from delaycc.engine.branches.zeros import wrapped
from delaycc.engine.floquet.monodromy import multipliers
from delaycc.engine.periodic.breaks import edges_at
from delaycc.engine.periodic.orbits import Family, Newton, Orbit, Plane, solve_orbit
from delaycc.engine.periodic.piecewise import Mesh, Periodic, approximate
from delaycc.engine.periodic.variational import equation_with_jumps, variational_equation

_LEADING = 4  # multipliers to find at first; more follow while the last is unstable
_REGROWTH = 1.5  # a mesh that has grown by this factor is made anew, since layers move


@dataclass(frozen=True, eq=False)
class Directed:
    """An orbit and the unit tangent of its branch, in `profile` (of period 1) and in `numbers`.

    `fitted` is the number of intervals that the mesh had when it was last made anew.
    """

    orbit: Orbit
    profile: Periodic
    numbers: Array
    fitted: int


@dataclass(frozen=True, eq=False)
class Orbits:
    """The continuation problem of a `Family`, whose last number is the parameter.

    Arclength is ds² = mean(Σi (dxi / scale[i])²) + Σj (dcj / family.units[j])². `periods` holds
    the period of each state that is an angle, and 0 for the rest.
    `stability(orbit)` replaces `multipliers_of`.
    """

    family: Family
    scale: Array
    tolerance: float = 1e-8
    periods: Array | None = None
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
        guess = Periodic(own.profile.mesh, own.orbit.profile.series + step * own.profile.series)
        numbers = own.orbit.numbers + step * own.numbers
        return self._correct(guess, numbers, own.profile, own.numbers, own.fitted)

    def reverse(self, point: Point[Directed]) -> Point[Directed]:
        own = point.solution
        own = replace(own, profile=own.profile.map(np.negative), numbers=-own.numbers)
        return Point(own, point.parameter, -point.slope, lambda: point.stability, point.kind)

    def gap(self, start: Point[Directed], end: Point[Directed]) -> Gap:
        a, b, mesh = start.solution, end.solution, start.solution.profile.mesh
        shapes = [own.orbit.profile(mesh.nodes * own.orbit.profile.period) for own in (a, b)]
        change = shapes[1] - shapes[0]
        mean = mesh.weights @ change
        change += wrapped(mean, self.periods) - mean
        chord = self._vector(mesh, change, b.orbit.numbers - a.orbit.numbers)
        first, second = (self._vector(mesh, own.profile(mesh.nodes), own.numbers) for own in (a, b))
        return Gap(float(chord @ first), math.sqrt(chord @ chord), float(first @ second))

    def multipliers_of(self, orbit: Orbit) -> Stability:
        """The leading multipliers and all unstable ones, without a free orbit's trivial one."""
        if orbit.breaks is None:
            equation = variational_equation(orbit, max(self.tolerance, orbit.error))
        else:
            equation = equation_with_jumps(orbit, np.maximum(orbit.scale, 1e-3 * self.scale))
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

    def _vector(self, mesh: Mesh, values: Array, numbers: Array) -> Array:
        """A change in shape and numbers as a vector whose length is the arclength."""
        weighted = values / self.scale * np.sqrt(mesh.weights)[:, None]
        return np.append(weighted, numbers / self.family.units)

    def _correct(
        self, guess: Periodic, numbers: Array, normal: Periodic, heading: Array, fitted: int
    ) -> Point[Directed]:
        plane = Plane(normal.map(lambda s: s / self.scale**2), heading / self.family.units**2)
        if self.family.breaks is not None or (
            fitted and guess.mesh.widths.size > _REGROWTH * fitted + 2
        ):
            guess, fitted = self._refitted(_unit(guess), numbers), 0
        orbit = solve_orbit(self.family, guess, numbers, self.tolerance, plane)
        if self.family.breaks is not None and not np.array_equal(
            self._edges(orbit.numbers), self._edges(numbers)
        ):
            guess = self._refitted(_unit(orbit.profile), orbit.numbers)  # the kinks moved
            orbit = solve_orbit(self.family, guess, orbit.numbers, self.tolerance, plane)
        shape, change = Newton(self.family, orbit.profile, orbit.numbers, plane).tangent()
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
        return np.empty(0) if self.family.breaks is None else edges_at(self.family.breaks(numbers))

    def _refitted(self, shape: Periodic, numbers: Array) -> Periodic:
        """The shape on a new mesh, somewhat coarser than `solve_orbit` will leave it."""
        edges = self._edges(numbers)
        if edges.size:
            mesh = Mesh(edges).no_wider(2 * float(shape.mesh.widths.max()) * 0.99)
            return Periodic.from_points(mesh, shape(mesh.points))
        mesh = Mesh(shape.mesh.edges[0] + np.linspace(0, 1, 3))
        tolerance = max(100 * self.tolerance, 1e-6)
        return approximate(shape, mesh, tolerance, lambda fitted: fitted.errors(self.scale))[0]


def _unit(shape: Periodic) -> Periodic:
    return shape.retimed(shape.mesh.edges[0] / shape.period, 1.0)
