"""Branches of periodic orbits, free or forced, with their Floquet multipliers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import Gap, Point
from delaycc.engine.branches.stability import Stability
from delaycc.engine.branches.zeros import wrapped
from delaycc.engine.floquet.monodromy import Multipliers, multipliers
from delaycc.engine.periodic.breaks import edges_at
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.newton import solve_orbit, tangent_at
from delaycc.engine.periodic.orbits import Family, Orbit, Plane
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.engine.periodic.variational import equation_with_jumps, variational_equation
from delaycc.engine.symmetry.rigid import Roots, cycle_multipliers

# This many multipliers are found at first. More follow until the last is clearly stable.
_LEADING = 4
_CLEARLY_STABLE = 0.99
# Rounding moves a double multiplier at 1 by less than this.
_ROUNDING = 1e-5
# A mesh that has grown by this factor, and by a few intervals, is made anew, since layers move.
_REGROWTH = 1.5
_SPARE_INTERVALS = 2
# A new mesh is fitted this many times more loosely than the orbit, and no closer than the second
# number, so that it is Newton's method that decides where to refine it.
_REFIT_FACTOR = 100
_CLOSEST_REFIT = 1e-6
# Between breaks, intervals may grow to this factor. At 2, rounding could double them.
_WIDENING = 1.98
# A state that hardly moves on one orbit is still measured in this share of the branch's unit.
_LEAST_SCALE = 1e-3


class Change(NamedTuple):
    """A change of an orbit: in its profile, taken with the period 1, and in its numbers."""

    profile: Periodic
    numbers: Array


@dataclass(frozen=True, eq=False)
class OrbitWithTangent:
    """An orbit and the unit tangent of its branch, in `profile` (of period 1) and in `numbers`.

    `fitted` is the number of intervals that the mesh had when it was last made anew.
    """

    orbit: Orbit
    profile: Periodic
    numbers: Array
    fitted: int

    @property
    def tangent(self) -> Change:
        return Change(self.profile, self.numbers)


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
    ) -> Point[OrbitWithTangent]:
        """The orbit near the guess at the guess's parameter, heading to larger parameters.

        With `direction`, a change of the profile and of the numbers, the orbit is on the plane
        through the guess that is normal to it instead, and heads that way.
        """
        numbers = np.array(numbers, dtype=float)
        if direction is not None:
            return self._correct(guess, numbers, _of_period_one(direction[0]), direction[1], 0)
        still = _of_period_one(guess).map(np.zeros_like)
        point = self._correct(guess, numbers, still, np.eye(numbers.size)[-1], 0)
        return replace(point, parameter=float(numbers[-1]))

    def advance(self, point: Point[OrbitWithTangent], step: float) -> Point[OrbitWithTangent]:
        here = point.solution
        guess = Periodic(here.profile.mesh, here.orbit.profile.series + step * here.profile.series)
        numbers = here.orbit.numbers + step * here.numbers
        return self._correct(guess, numbers, here.profile, here.numbers, here.fitted)

    def reverse(self, point: Point[OrbitWithTangent]) -> Point[OrbitWithTangent]:
        ahead = point.solution
        back = replace(ahead, profile=ahead.profile.map(np.negative), numbers=-ahead.numbers)
        return Point(back, point.parameter, -point.slope, lambda: point.stability, point.kind)

    def gap(self, start: Point[OrbitWithTangent], end: Point[OrbitWithTangent]) -> Gap:
        a, b = start.solution, end.solution
        mesh = a.profile.mesh
        chord = self.chord(mesh, a.orbit, b.orbit)
        first, second = (self.vector(mesh, one.tangent) for one in (a, b))
        return Gap(float(chord @ first), math.sqrt(chord @ chord), float(first @ second))

    def leading_multipliers(self, orbit: Orbit) -> Multipliers:
        """The leading multipliers, down to one that is clearly stable."""
        if orbit.breaks is None:
            equation = variational_equation(orbit, max(self.tolerance, orbit.error))
        else:
            equation = equation_with_jumps(
                orbit, np.maximum(orbit.scale, _LEAST_SCALE * self.scale)
            )
        count = _LEADING + max(orbit.unit_multipliers - 1, 0)
        find = partial(cycle_multipliers, orbit) if orbit.trivial else multipliers
        found = find(equation, count)
        # Characteristic roots come in their exact order, and may all have multipliers near 1.
        stable = 1 - _ROUNDING if isinstance(found, Roots) else _CLEARLY_STABLE
        while found.values.size >= count and abs(found.values[-1]) > stable:
            count *= 2
            found = find(equation, count)
        return found

    def multipliers_of(self, orbit: Orbit) -> Stability:
        """The leading multipliers and all unstable ones, without those that must be 1."""
        found = self.leading_multipliers(orbit)
        values = found.values
        if found.essential >= 1:
            # Endlessly many modes grow, and the trivial multiplier is lost among them.
            beyond = Stability.of_multipliers(values)
            return replace(beyond, unstable=beyond.unstable + 1)
        if orbit.unit_multipliers:
            values = np.delete(values, np.argsort(np.abs(values - 1))[: orbit.unit_multipliers])
            # At a fold, rounding can make a complex pair of the two multipliers at 1.
            if np.count_nonzero(values.imag) % 2:
                lone = np.argmin(np.abs(values - 1))
                values[lone] = values[lone].real
        return Stability.of_multipliers(values)

    def vector(self, mesh: Mesh, change: Change) -> Array:
        """A change, on a mesh of period 1, as a vector whose length is the arclength."""
        return self._vector(mesh, change.profile(mesh.nodes), change.numbers)

    def chord(self, mesh: Mesh, start: Orbit, end: Orbit) -> Array:
        """The same for the change from one orbit to another, with angles modulo their periods."""
        old, new = (one.profile(mesh.nodes * one.profile.period) for one in (start, end))
        change = new - old
        mean = mesh.weights @ change
        change += wrapped(mean, self.periods) - mean
        return self._vector(mesh, change, end.numbers - start.numbers)

    def normalized(self, change: Change) -> Change:
        """The change of arclength 1 in the same direction."""
        profile = _of_period_one(change.profile)
        length = np.linalg.norm(self.vector(profile.mesh, Change(profile, change.numbers)))
        return Change(profile.map(lambda s: s / length), change.numbers / length)

    def plane(self, normal: Change) -> Plane:
        """The plane that is normal to a change, as arclength measures angles."""
        profile = normal.profile.map(lambda s: s / self.scale**2)
        return Plane(profile, normal.numbers / self.family.units**2)

    def on_plane(self, guess: Periodic, numbers: Array, normal: Change, refit: bool) -> Orbit:
        """The orbit on the plane through the guess. With `refit`, its mesh is made anew."""
        plane = self.plane(normal)
        has_breaks = self.family.breaks is not None
        if has_breaks or refit:
            guess = self._refitted(_of_period_one(guess), numbers)
        orbit = solve_orbit(self.family, guess, numbers, self.tolerance, plane)
        if has_breaks and not np.array_equal(self._edges(orbit.numbers), self._edges(numbers)):
            # The kinks have moved, and the mesh must follow them.
            guess = self._refitted(_of_period_one(orbit.profile), orbit.numbers)
            orbit = solve_orbit(self.family, guess, orbit.numbers, self.tolerance, plane)
        return orbit

    def _vector(self, mesh: Mesh, values: Array, numbers: Array) -> Array:
        weighted = values / self.scale * np.sqrt(mesh.weights)[:, None]
        return np.append(weighted, numbers / self.family.units)

    def _correct(
        self, guess: Periodic, numbers: Array, normal: Periodic, heading: Array, fitted: int
    ) -> Point[OrbitWithTangent]:
        """The orbit on the plane through the guess that is normal to (`normal`, `heading`)."""
        direction = Change(normal, heading)
        refit = self.family.breaks is not None or is_overgrown(guess.mesh, fitted)
        orbit = self.on_plane(guess, numbers, direction, refit)
        solution = self._with_tangent(orbit, self.plane(direction), 0 if refit else fitted)
        analyse = partial(self.stability or self.multipliers_of, orbit)
        return Point(solution, float(orbit.numbers[-1]), float(solution.numbers[-1]), analyse)

    def _with_tangent(self, orbit: Orbit, plane: Plane, fitted: int) -> OrbitWithTangent:
        """The orbit with the unit tangent that points through the plane."""
        tangent = self.normalized(Change(*tangent_at(self.family, orbit, plane)))
        return OrbitWithTangent(orbit, *tangent, fitted or tangent.profile.mesh.widths.size)

    def _edges(self, numbers: Array) -> Array:
        """The edges that a mesh of period 1 must have, if there are breaks."""
        return np.empty(0) if self.family.breaks is None else edges_at(self.family.breaks(numbers))

    def _refitted(self, profile: Periodic, numbers: Array) -> Periodic:
        """The profile on a new mesh, somewhat coarser than `solve_orbit` will leave it."""
        edges = self._edges(numbers)
        if edges.size:
            mesh = Mesh(edges).no_wider(_WIDENING * float(profile.mesh.widths.max()))
            return Periodic.from_points(mesh, profile(mesh.points))
        mesh = Mesh(profile.mesh.edges[0] + np.linspace(0, 1, 3))
        tolerance = max(_REFIT_FACTOR * self.tolerance, _CLOSEST_REFIT)
        return approximate(profile, mesh, tolerance, lambda fitted: fitted.errors(self.scale))[0]


def is_overgrown(mesh: Mesh, fitted: int) -> bool:
    """Whether a mesh should be made anew, which had `fitted` intervals when it last was."""
    return bool(fitted) and mesh.widths.size > _REGROWTH * fitted + _SPARE_INTERVALS


def unit_mesh(profile: Periodic) -> Mesh:
    """The profile's mesh, shrunk to the period 1."""
    return _of_period_one(profile).mesh


def _of_period_one(profile: Periodic) -> Periodic:
    return profile.retimed(profile.mesh.edges[0] / profile.period, 1.0)
