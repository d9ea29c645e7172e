"""Branches of forced orbits with jumps, followed in the time of one crossing.

Along such a branch the jumps travel round the period. The profile is then no smooth function of the
parameter, so it gives no arclength. The time at which a switch is crossed does.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import SAME_POINT, Gap, Point
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.grid import GridField, with_reach
from delaycc.engine.periodic.newton import solve_orbit, tangent_at
from delaycc.engine.periodic.orbits import Orbit, Plane
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.switched.itinerary import SwitchedField
from delaycc.errors import ConvergenceError

# The direction of a crossing is that of its switch over this part of the period before it.
_APPROACH = 1e-6
# The parameter counts in a distance only if it changes by this many of its units in a radian.
_STEEPEST = 10.0


class Passage(NamedTuple):
    """A switch that the states move passes zero, at a fraction of the period."""

    switch: int
    rising: bool
    fraction: float


_PASSAGES: WeakKeyDictionary[Orbit, list[Passage]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Heading(OrbitWithTangent):
    """The `sign` is 1 if the crossings come later along the tangent, and otherwise −1."""

    sign: float


@dataclass(frozen=True, eq=False)
class CrossingOrbits(Orbits):
    """Arclength is the time of an orbit's first passage, with so many `radians` in a period.

    A branch stalls where that time turns back.
    """

    radians: float = 2 * math.pi

    def start(
        self, guess: Periodic, numbers: Array, direction: tuple[Periodic, Array] | None = None
    ) -> Point[OrbitWithTangent]:
        """With any `direction`, the parameter is free and the guess's crossing is held."""
        numbers = np.array(numbers, dtype=float)
        if direction is not None:
            return self._held(guess, numbers, _passages(self._trial(guess, numbers))[0], 1.0)
        plane = Plane(guess.map(np.zeros_like), np.eye(numbers.size)[-1])
        orbit = solve_orbit(self.family, guess, numbers, self.tolerance, plane)
        return replace(self._point(orbit, 1.0), parameter=float(numbers[-1]))

    def advance(self, point: Point[OrbitWithTangent], step: float) -> Point[OrbitWithTangent]:
        here, sign = point.solution, _sign(point)
        orbit, later = here.orbit, sign * step / self.radians
        guess = orbit.shifted(-later * orbit.profile.period).profile
        passage = _passages(orbit)[0]
        target = passage._replace(fraction=passage.fraction + later)
        new = self._held(guess, orbit.numbers + step * here.numbers, target, sign)
        if abs(self.gap(point, new).along - step) > SAME_POINT:
            raise ConvergenceError("The step passes another crossing of the same switch.")
        return new

    def reverse(self, point: Point[OrbitWithTangent]) -> Point[OrbitWithTangent]:
        back = super().reverse(point)
        assert isinstance(back.solution, Heading)
        return replace(back, solution=replace(back.solution, sign=-back.solution.sign))

    def gap(self, start: Point[OrbitWithTangent], end: Point[OrbitWithTangent]) -> Gap:
        first = _passages(start.solution.orbit)[0]
        shifts = [
            (other.fraction - first.fraction + 0.5) % 1 - 0.5
            for other in _passages(end.solution.orbit)
            if (other.switch, other.rising) == (first.switch, first.rising)
        ]
        along = _sign(start) * self.radians * min(shifts, key=abs, default=0.5)
        change = (end.solution.orbit.numbers - start.solution.orbit.numbers) / self.family.units
        distance = max(abs(along), float(np.abs(change).max()) / _STEEPEST)
        return Gap(along, distance, _sign(start) * _sign(end))

    def _trial(self, guess: Periodic, numbers: Array) -> Orbit:
        field, period = self.family.problem(numbers)
        profile = guess.retimed(guess.mesh.edges[0] / guess.period * period, period)
        winding = self.family.winding_at(numbers, period)
        grid = GridField(with_reach(field, profile, winding))
        return Orbit(grid, profile, self.scale, np.inf, numbers, winding)

    def _held(
        self, guess: Periodic, numbers: Array, passage: Passage, sign: float
    ) -> Point[OrbitWithTangent]:
        plane = _holding(guess, numbers, passage)
        return self._point(solve_orbit(self.family, guess, numbers, self.tolerance, plane), sign)

    def _point(self, orbit: Orbit, sign: float) -> Point[OrbitWithTangent]:
        plane = _holding(orbit.profile, orbit.numbers, _passages(orbit)[0])
        profile, numbers = tangent_at(self.family, orbit, plane)
        factor = sign / self.radians
        tangent = profile.map(lambda series: factor * series)
        solution = Heading(orbit, tangent, factor * numbers, 0, sign)
        analyse = partial(self.multipliers_of, orbit)
        return Point(solution, float(orbit.numbers[-1]), float(solution.numbers[-1]), analyse)


def _holding(profile: Periodic, numbers: Array, passage: Passage) -> Plane:
    crossing = passage.switch, passage.fraction
    return Plane(profile.map(np.zeros_like), np.zeros_like(numbers), crossing)


def _sign(point: Point[OrbitWithTangent]) -> float:
    assert isinstance(point.solution, Heading)
    return point.solution.sign


def _passages(orbit: Orbit) -> list[Passage]:
    """The crossings that the states cause, as against those that time alone does."""
    if orbit in _PASSAGES:
        return _PASSAGES[orbit]
    found, period = [], orbit.profile.period
    switches = SwitchedField(orbit.grid).switches
    for crossing in () if orbit.itinerary is None else orbit.itinerary.crossings:
        if crossing.switch in switches.pattern[0]:
            times = crossing.time - period * _APPROACH * np.array([2.0, 1.0])
            taps = orbit.grid.taps(orbit.profile, times, orbit.winding)
            before, after = switches.values(times, taps)[crossing.switch]
            found.append(Passage(crossing.switch, bool(after > before), crossing.time / period))
    if not found:
        raise ConvergenceError("The orbit has lost the jumps of the cycle.")
    _PASSAGES[orbit] = found
    return found
