"""A branch of limit cycles, with the ways in which it can end.

`continuation.trace` follows it. This module adds what is special to free cycles: their size can
change by orders of magnitude, and they can shrink into an equilibrium or a cycle half as long.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches import continuation
from delaycc.engine.branches.births import (
    CyclePoint,
    has_birth,
    keeps_odd_part,
    locate_birth,
    lost_odd_part,
    odd_amplitude,
)
from delaycc.engine.branches.connections import stays_at_rest
from delaycc.engine.branches.continuation import CLOSED, FOLD, TOO_LONG, Gap, Limits, Point, Steps
from delaycc.engine.branches.families import along_parameters, cycle_stability, trivial_error
from delaycc.engine.branches.orbits import Change, Orbits, OrbitWithTangent
from delaycc.engine.branches.stability import BRANCH_POINT
from delaycc.engine.branches.switched import SwitchedCycles
from delaycc.engine.branches.switching import crossing_direction
from delaycc.engine.periodic.newton import solve_orbit
from delaycc.engine.periodic.orbits import LEAST_UNIT, Orbit, state_units
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.cycles import MARGIN, UNDECIDED, SolvedCycle
from delaycc.engine.search.guess import Guess
from delaycc.engine.search.scales import TINY, memory
from delaycc.engine.symmetry.rigid import cycle_multipliers
from delaycc.errors import ConvergenceError, DelayccError

S = TypeVar("S")
# These are the reasons for which a branch of cycles ends, beside those of any branch.
LOW = "low"
HIGH = "high"
LONG_PERIOD = "infinite period"
UNRESOLVED = "unresolved multipliers"
VANISHED = "vanished"
RIPPLES = "neutral ripples"
_OUTGROWN = "outgrown"
# Once a state, the period or the parameter has grown by this factor, the units are chosen anew.
_GROWTH = 4.0
# The parameter's unit is this many times its value, between the whole range and a share of it.
_UNIT_FACTOR = 10
_LEAST_UNIT = 1e-6
# A value below this share of the range is 0, but for the error with which it was located.
_ZERO = 1e-9
# Steps of this arclength give a dozen points for each large change, which draw a smooth diagram.
_LARGEST_STEP = 0.08
# A cycle with this odd amplitude is about a millionth of the parameter's unit from its birth.
_SMALL = 1e-3
# The first cycle of a new branch is at the first of these arclengths at which it can be found, with
# its parameter within the bounds and within the second number of units from the birth.
_FIRST_STEPS = (2e-2, 5e-3, 1e-3, 2e-4)
_FIRST_CHANGE = 5e-3
# A cycle this many times as long as the first period and the delay is meeting an equilibrium.
_LONGEST = 50.0
# The parameter has stopped if it moves by less than this share of its unit along a unit of arc.
_FROZEN = 1e-6
# With the trivial multiplier further than this from 1, no multiplier can be trusted.
_TRIVIAL_ERROR = 1e-4
# Newton's differences need this share of the parameter's unit as room before a wall.
_ROOM = 1e-5
# At a located branch point, a multiplier is much closer to 1 than this.
_CRITICAL = 1e-3
# The multipliers of a neutral equation gather on a circle. Beyond this radius it hides the others.
_WIDEST_CIRCLE = 0.9
# A state that swings by a smaller part of its value is constant, but for the solver's error.
_STILL = 1e-9
# A state that starts at 0 is measured in at least this share of a large change.
_AT_REST = 1e-4


class CycleTracer:
    """The branch through the cycle `guess_at(value)`, for parameters from `low` to `high`.

    `guess_at` gives that cycle with the field and the conserved values of any parameter.
    It raises `ConvergenceError` where the model has no meaning, as at a negative delay.
    `tick` is called for each step. It is itself the `continuation.Problem`.
    A wall is a bound beyond which the model has no meaning, so that no step may cross it.
    `scale` is a large change in each state, for a branch that starts with no swing.
    """

    def __init__(
        self,
        guess_at: Callable[[float], Guess],
        value: float,
        low: float,
        high: float,
        tolerance: float,
        tick: Callable[[], object],
        scale: Array | None = None,
    ) -> None:
        self._first = first = guess_at(value)
        scale = state_sizes(first.profile, first.floor) if scale is None else scale
        self._floor = _floor_at_rest(first, scale)
        self._guess_at: Callable[[float], Guess] = lambda at: self._floored(guess_at(at))
        self._edges = {LOW: low, HIGH: high}
        self._span = high - low
        self._tolerance = tolerance
        self._tick = tick
        self._unit = parameter_unit(value, self._span)
        room = {LOW: -_ROOM * self._unit, HIGH: _ROOM * self._unit}
        self._walls = [
            name for name, edge in self._edges.items() if not self._exists(edge + room[name])
        ]
        for name in self._walls:
            if abs(value - self._edges[name]) < abs(room[name]):
                value = self._edges[name] - room[name]
        self._value = value
        self._has_birth = True
        # Newton's method has failed at this period, beside a homoclinic orbit.
        self._last_period = np.inf
        self._solved: dict[Orbit, SolvedCycle] = {}
        self._jumps = first.as_orbit(tolerance).itinerary is not None
        units = np.append(np.maximum(first.family().units, np.abs(first.numbers)), self._unit)
        self._orbits = self._problem(scale, units)

    def run(self) -> tuple[list[CyclePoint], tuple[str, str]]:
        """The points in order, and why the branch ends before and after them."""
        first = self._orbits
        start = first.start(self._first.profile, np.append(self._first.numbers, self._value))
        self._has_birth = not self._jumps and has_birth(start.solution.orbit)
        ahead, last = self._half(start)
        if last == CLOSED:
            return self._cycle_points(ahead), (CLOSED, CLOSED)
        after, last = self._end(ahead, last)
        self._orbits = first
        behind, reason = self._half(self.reverse(start))
        if reason == CLOSED:
            return self._cycle_points(behind), (CLOSED, CLOSED)
        before, reason = self._end(behind, reason)
        return before + self._cycle_points(behind[:0:-1] + ahead) + after, (reason, last)

    def crossing(self, neighbours: Sequence[Orbit]) -> Change:
        """The direction of the other branch, if the first cycle is a branch point."""
        orbit = self._first.as_orbit(self._tolerance)
        orbit = replace(orbit, numbers=np.append(orbit.numbers, self._value))
        return crossing_direction(self._orbits, orbit, neighbours)

    def born(self, direction: Change, sign: float = 1.0) -> Point[OrbitWithTangent]:
        """A cycle of the branch that leaves the first guess along ± a direction, heading away.

        It is within the bounds, unless the branch leaves them at once.
        """
        base = Change(self._first.profile, np.append(self._first.numbers, self._value))
        unit = self._orbits.normalized(direction)
        mesh, found = unit.profile.mesh, None
        heading = Change(unit.profile.map(lambda series: sign * series), sign * unit.numbers)
        for step in _FIRST_STEPS:
            values = base.profile(mesh.nodes * base.profile.period) + step * heading.profile(
                mesh.nodes
            )
            numbers = base.numbers + step * heading.numbers
            try:
                found = self._orbits.start(Periodic.from_nodes(mesh, values), numbers, heading)
            except ConvergenceError:
                continue
            change = found.parameter - self._value
            is_near = abs(change) < _FIRST_CHANGE * self._unit and change * found.slope >= 0
            if is_near and self.holds(found):
                break
        if found is None:
            raise ConvergenceError("Newton's method finds no cycle beside the point.")
        return found

    def holds(self, point: Point[OrbitWithTangent]) -> bool:
        """Whether a point is within the bounds."""
        return self._edges[LOW] <= point.parameter <= self._edges[HIGH]

    def run_from(self, start: Point[OrbitWithTangent]) -> tuple[list[CyclePoint], str]:
        """The points from one that `born` gave, and why they end."""
        first = self._orbits
        self._has_birth = has_birth(start.solution.orbit)
        points, reason = self._half(start)
        after, reason = self._end(points, reason)
        self._orbits = first
        return self._cycle_points(points) + after, reason

    def advance(self, point: Point[OrbitWithTangent], step: float) -> Point[OrbitWithTangent]:
        if self._has_birth and not keeps_odd_part(point.solution, step, self._orbits.scale):
            raise ConvergenceError("The step is too long.")
        self._tick()
        try:
            found = self._step(point, step)
        except ConvergenceError:
            if self._is_connection(point):
                self._last_period = min(self._last_period, point.solution.orbit.profile.period)
            raise
        if self._has_birth and lost_odd_part(point.solution, found.solution, self._orbits.scale):
            raise ConvergenceError("The step fell onto the cycle of half the period.")
        return found

    def _is_connection(self, point: Point[OrbitWithTangent]) -> bool:
        """Whether only the period still grows, by a longer stay at a saddle."""
        profile = point.solution.orbit.profile
        if abs(point.slope) > _FROZEN * self._unit or point.solution.numbers[0] <= 0:
            return False
        is_long = profile.period > 2 * self._first.profile.period
        return is_long and stays_at_rest(profile, self._orbits.scale)

    def _step(self, point: Point[OrbitWithTangent], step: float) -> Point[OrbitWithTangent]:
        for name in self._walls:
            edge = self._edges[name]
            sign = 1 if name == HIGH else -1
            if sign * (point.parameter + step * point.slope - edge) > -_ROOM * self._unit / 2:
                return self._at(point, edge)
        return self._orbits.advance(point, step)

    def reverse(self, point: Point[OrbitWithTangent]) -> Point[OrbitWithTangent]:
        return self._orbits.reverse(point)

    def gap(self, start: Point[OrbitWithTangent], end: Point[OrbitWithTangent]) -> Gap:
        return self._orbits.gap(start, end)

    def _exists(self, value: float) -> bool:
        try:
            self._guess_at(value)
        except ConvergenceError:
            return False
        return True

    def _problem(self, scale: Array, units: Array) -> Orbits:
        family = along_parameters(self._guess_at, [self._value], units)
        tolerance = self._tolerance * MARGIN
        stability = partial(cycle_stability, tolerance=tolerance)
        kind = SwitchedCycles if self._jumps else Orbits
        return kind(family, scale, tolerance, stability=stability)

    def _guess_from(self, orbit: Orbit, value: float) -> Guess:
        """An orbit of the branch, as the guess for a cycle at this value."""
        known = self._guess_at(value)
        guess = Guess.of(_without_parameter(orbit), known.field_at)
        return self._floored(replace(guess, conserved=known.conserved, winding=known.winding))

    def _floored(self, guess: Guess) -> Guess:
        if not self._floor.any():
            return guess
        least = LEAST_UNIT * state_units(guess.profile)
        return replace(guess, floor=np.where(self._floor > 0, self._floor, least))

    def _at(self, near: Point[OrbitWithTangent], value: float) -> Point[OrbitWithTangent]:
        """The cycle at exactly this value. It borrows the tangent, since the branch ends there."""
        guess = self._guess_from(near.solution.orbit, value)
        orbit = solve_orbit(guess.family(), guess.profile, guess.numbers, self._orbits.tolerance)
        orbit = replace(orbit, numbers=np.append(orbit.numbers, value))
        analyse = partial(cycle_stability, orbit, self._orbits.tolerance)
        return Point(replace(near.solution, orbit=orbit), value, near.slope, analyse)

    def _half(self, start: Point[OrbitWithTangent]) -> tuple[list[Point[OrbitWithTangent]], str]:
        """One way along the branch. Units only grow, so a loop closes once they have stopped."""
        points = [start]
        while True:
            steps = Steps(largest=_LARGEST_STEP, most=Steps.most - len(points))
            leg = continuation.trace(self, start, self._limits(start), steps, both=False)
            reason = leg.ends[1]
            if reason == CLOSED:
                return list(leg.points), CLOSED
            points += leg.points[1:]
            if reason != _OUTGROWN:
                return points, reason
            if len(points) >= Steps.most:
                return points, TOO_LONG
            start = self._rescaled(points[-1])

    def _rescaled(self, point: Point[OrbitWithTangent]) -> Point[OrbitWithTangent]:
        """Enlarge the units to fit a point, and give that point in them."""
        cycle = point.solution
        profile = cycle.orbit.profile
        units = np.maximum(self._orbits.family.units, np.abs(cycle.orbit.numbers))
        units[-1] = min(self._span, max(units[-1], 2 * abs(point.parameter)))
        self._orbits = self._problem(state_sizes(profile, self._orbits.scale), units)
        return self._orbits.start(profile, cycle.orbit.numbers, (cycle.profile, cycle.numbers))

    def _limits(self, start: Point[OrbitWithTangent]) -> Limits[OrbitWithTangent]:
        scale = self._orbits.scale
        units = self._orbits.family.units
        radius = max(_WIDEST_CIRCLE, (1 + self._solution(start).multipliers.essential) / 2)
        least = min(_SMALL, odd_amplitude(start.solution, scale) / 2)

        def growth(point: Point[OrbitWithTangent]) -> float:
            orbit = point.solution.orbit
            numbers = np.append(orbit.numbers[:-1], point.parameter - start.parameter)
            swing = (state_sizes(orbit.profile, scale) / scale).max()
            return float(max(swing, np.abs(numbers / units).max()))

        def length(point: Point[OrbitWithTangent]) -> float:
            orbit = point.solution.orbit
            if not orbit.free:
                # A steady rotation passes smoothly through the rate 0.
                return 0.0
            if orbit.profile.period > self._last_period and self._is_connection(point):
                return np.inf
            return orbit.profile.period / (self._first.profile.period + memory(orbit.grid.field))

        def size(point: Point[OrbitWithTangent]) -> float:
            return odd_amplitude(point.solution, scale) if self._has_birth else np.inf

        return {
            **within(self._edges[LOW], self._edges[HIGH]),
            VANISHED: lambda p: unlocated(size(p) - least),
            LONG_PERIOD: lambda p: unlocated(_LONGEST - length(p)),
            UNRESOLVED: lambda p: unlocated(_TRIVIAL_ERROR - trivial_error(self._solution(p))),
            RIPPLES: lambda p: unlocated(radius - self._solution(p).multipliers.essential),
            _OUTGROWN: lambda p: unlocated(_GROWTH - growth(p)),
        }

    def _solution(self, point: Point[OrbitWithTangent]) -> SolvedCycle:
        orbit = point.solution.orbit
        if orbit not in self._solved:
            solved = SolvedCycle.of(_without_parameter(orbit), self._tolerance)
            # This counts the multipliers at 1 and the first stable one too.
            count = point.stability.unstable + orbit.unit_multipliers + 1
            if count > solved.multipliers.values.size:
                found = cycle_multipliers(solved.orbit, solved.equation, count)
                solved = replace(solved, multipliers=found)
            self._solved[orbit] = solved
        return self._solved[orbit]

    def _end(
        self, points: list[Point[OrbitWithTangent]], reason: str
    ) -> tuple[list[CyclePoint], str]:
        """The birth beyond the last point, if any. A last point on an edge is put exactly there."""
        if reason == RIPPLES:
            # Past the limit, the circle may already hide the multiplier at 1.
            while len(points) > 1 and trivial_error(self._solution(points[-1])) > _TRIVIAL_ERROR:
                points.pop()
        try:
            if reason in self._edges and points[-1].parameter != self._edges[reason]:
                points[-1] = self._at(points[-1], self._edges[reason])
            if reason == VANISHED:
                before, last = (point.solution for point in points[-2:])
                guess_at = partial(self._guess_from, last.orbit)
                birth = locate_birth(guess_at, self._orbits, before, last, self._tolerance)
                return [birth], birth.kind
        except DelayccError:
            pass
        return [], reason

    def _cycle_points(self, points: list[Point[OrbitWithTangent]]) -> list[CyclePoint]:
        result = []
        for k, point in enumerate(points):
            kind = _checked_kind(points, k)
            solved = self._solution(point)
            period = solved.orbit.profile.period
            result.append(CyclePoint(point.parameter, period, kind, solved, point.stability.values))
        return result


def _checked_kind(points: list[Point[OrbitWithTangent]], k: int) -> str:
    """The kind of point k. A fold or a branch point must have a multiplier that passes 1."""
    point = points[k]
    if point.kind not in (FOLD, BRANCH_POINT):
        return point.kind
    before, after = (
        next((plain for plain in side if not plain.kind), point).stability.tests[BRANCH_POINT]
        for side in (reversed(points[:k]), points[k + 1 :])
    )
    if max(abs(before), abs(after)) < UNDECIDED:
        return ""
    if before * after > 0:
        # It turns with no change of stability: a pitchfork, or else rounding where the parameter
        # stands still, as beside a homoclinic orbit.
        return BRANCH_POINT if abs(point.stability.tests[BRANCH_POINT]) < _CRITICAL else ""
    return point.kind


def state_sizes(profile: Periodic, floor: Array | None) -> Array:
    """A large change in each state. One that stands still, as in a rotating wave, has no swing."""
    values = profile(profile.mesh.nodes)
    heights = np.abs(values).max(axis=0)
    still = np.ptp(values, axis=0) <= _STILL * heights
    return np.maximum(state_units(profile, floor), np.where(still, heights, 0))


def _floor_at_rest(first: Guess, scale: Array) -> Array:
    """A least unit for each state that starts at 0, and 0 for the others.

    Such a state may stay there, as an absent species does, and its rounding is then no unit.
    """
    heights = np.abs(first.profile(first.profile.mesh.nodes)).max(axis=0)
    return np.where((heights <= _STILL * scale) & (first.floor is None), _AT_REST * scale, 0.0)


def _without_parameter(orbit: Orbit) -> Orbit:
    return replace(orbit, numbers=orbit.numbers[:-1])


def within(low: float, high: float) -> Limits[S]:
    """The parameter's bounds. Never being exactly 0, they end a branch at a point on one too."""
    return {
        LOW: lambda p: p.parameter - low or -TINY,
        HIGH: lambda p: high - p.parameter or -TINY,
    }


def parameter_unit(value: float, span: float) -> float:
    """A large change in a parameter whose range has this span."""
    if abs(value) <= _ZERO * span:
        return span
    return min(span, max(_UNIT_FACTOR * abs(value), _LEAST_UNIT * span))


def unlocated(margin: float) -> float:
    """A limit that need not be located: the first point beyond it counts as on it."""
    return 1.0 if margin > 0 else -TINY
