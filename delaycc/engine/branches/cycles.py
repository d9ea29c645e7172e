"""A branch of limit cycles, with the ways in which it can end.

`continuation.trace` follows it. This module adds what is special to free cycles: their size can
change by orders of magnitude, and they can shrink into an equilibrium or a cycle half as long.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches import continuation
from delaycc.engine.branches.births import CyclePoint, locate_birth, odd_amplitude, odd_part
from delaycc.engine.branches.continuation import CLOSED, FOLD, TOO_LONG, Gap, Limits, Point, Steps
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.branches.stability import BRANCH_POINT
from delaycc.engine.field import Field
from delaycc.engine.floquet.monodromy import multipliers
from delaycc.engine.periodic.newton import solve_orbit
from delaycc.engine.periodic.orbits import Family, Orbit, state_units
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.cycles import MARGIN, UNDECIDED, SolvedCycle
from delaycc.engine.search.scales import TINY, memory
from delaycc.errors import ConvergenceError, DelayccError

# These are the reasons for which a branch of cycles ends, beside those of any branch.
LOW = "low"
HIGH = "high"
LONG_PERIOD = "infinite period"
UNRESOLVED = "unresolved multipliers"
VANISHED = "vanished"
_OUTGROWN = "outgrown"
# Once a state, the period or the parameter has grown by this factor, the units are chosen anew.
_GROWTH = 4.0
# The parameter's unit is this many times its value, between the whole range and a share of it.
_UNIT_FACTOR = 10
_LEAST_UNIT = 1e-6
# Steps of this arclength give a dozen points for each large change, which draw a smooth diagram.
_LARGEST_STEP = 0.08
# A cycle with this odd amplitude is about a millionth of the parameter's unit from its birth.
_SMALL = 1e-3
# A cycle this many times as long as the first period and the delay is meeting an equilibrium.
_LONGEST = 50.0
# With the trivial multiplier further than this from 1, no multiplier can be trusted.
_TRIVIAL_ERROR = 1e-4
# Newton's differences need this share of the parameter's unit as room before a wall.
_ROOM = 1e-5
# At a located branch point, a multiplier is much closer to 1 than this.
_CRITICAL = 1e-3


class CycleTracer:
    """The branch through `profile` at `value`, for parameters from `low` to `high`.

    `field_at` raises `ConvergenceError` where the model has no meaning, as at a negative delay.
    `tick` is called for each step. It is itself the `continuation.Problem`.
    A wall is a bound beyond which the model has no meaning, so that no step may cross it.
    """

    def __init__(
        self,
        field_at: Callable[[float], Field],
        profile: Periodic,
        value: float,
        low: float,
        high: float,
        tolerance: float,
        tick: Callable[[], object],
    ) -> None:
        self._field_at = field_at
        self._profile = profile
        self._edges = {LOW: low, HIGH: high}
        self._span = high - low
        self._tolerance = tolerance
        self._tick = tick
        self._unit = self._span
        if value:
            self._unit = min(self._span, max(_UNIT_FACTOR * abs(value), _LEAST_UNIT * self._span))
        room = {LOW: -_ROOM * self._unit, HIGH: _ROOM * self._unit}
        self._walls = [
            name for name, edge in self._edges.items() if not self._exists(edge + room[name])
        ]
        for name in self._walls:
            if abs(value - self._edges[name]) < abs(room[name]):
                value = self._edges[name] - room[name]
        self._value = value
        self._solved: dict[Orbit, SolvedCycle] = {}
        self._orbits = self._problem(state_units(profile), profile.period, self._unit)

    def run(self) -> tuple[list[CyclePoint], tuple[str, str]]:
        """The points in order, and why the branch ends before and after them."""
        first = self._orbits
        start = first.start(self._profile, np.array([self._profile.period, self._value]))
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

    def advance(self, point: Point[OrbitWithTangent], step: float) -> Point[OrbitWithTangent]:
        cycle = point.solution
        odd = odd_part(cycle.orbit.profile, cycle.profile.mesh, self._orbits.scale)
        odd_slope = odd_part(cycle.profile, cycle.profile.mesh, self._orbits.scale)
        # Past a Hopf point the same cycles come again, half a period later. So a step must leave
        # at least a quarter of the odd part.
        if (odd + step * odd_slope) @ odd < odd @ odd / 4:
            raise ConvergenceError("The step is too long.")
        self._tick()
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
            self._field_at(value)
        except ConvergenceError:
            return False
        return True

    def _problem(self, scale: Array, period: float, unit: float) -> Orbits:
        def problem(numbers: Array) -> tuple[Field, float]:
            return self._field_at(float(numbers[1])), float(numbers[0])

        family = Family(problem, np.array([period, unit]), free=True)
        return Orbits(family, scale, self._tolerance * MARGIN)

    def _at(self, near: Point[OrbitWithTangent], value: float) -> Point[OrbitWithTangent]:
        """The cycle at exactly this value. It borrows the tangent, since the branch ends there."""
        profile = near.solution.orbit.profile
        family = Family.cycles(self._field_at(value), profile.period)
        orbit = solve_orbit(family, profile, family.units, self._tolerance * MARGIN)
        orbit = replace(orbit, numbers=np.append(orbit.numbers, value))
        analyse = partial(self._orbits.multipliers_of, orbit)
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
        period, unit = self._orbits.family.units
        self._orbits = self._problem(
            np.maximum(self._orbits.scale, state_units(profile)),
            max(period, profile.period),
            min(self._span, max(unit, 2 * abs(point.parameter))),
        )
        return self._orbits.start(profile, cycle.orbit.numbers, (cycle.profile, cycle.numbers))

    def _limits(self, start: Point[OrbitWithTangent]) -> Limits[OrbitWithTangent]:
        scale = self._orbits.scale
        period, unit = self._orbits.family.units
        least = min(_SMALL, odd_amplitude(start.solution, scale) / 2)

        def growth(point: Point[OrbitWithTangent]) -> float:
            profile = point.solution.orbit.profile
            travel = abs(point.parameter - start.parameter) / unit
            return float(max((state_units(profile) / scale).max(), profile.period / period, travel))

        def length(point: Point[OrbitWithTangent]) -> float:
            orbit = point.solution.orbit
            return orbit.profile.period / (self._profile.period + memory(orbit.grid.field))

        # A limit that is never exactly 0 ends the branch at a point on it, too.
        return {
            LOW: lambda p: p.parameter - self._edges[LOW] or -TINY,
            HIGH: lambda p: self._edges[HIGH] - p.parameter or -TINY,
            VANISHED: lambda p: _unlocated(odd_amplitude(p.solution, scale) - least),
            LONG_PERIOD: lambda p: _unlocated(_LONGEST - length(p)),
            UNRESOLVED: lambda p: _unlocated(_TRIVIAL_ERROR - trivial_error(self._solution(p))),
            _OUTGROWN: lambda p: _unlocated(_GROWTH - growth(p)),
        }

    def _solution(self, point: Point[OrbitWithTangent]) -> SolvedCycle:
        orbit = point.solution.orbit
        if orbit not in self._solved:
            solved = SolvedCycle.of(replace(orbit, numbers=orbit.numbers[:1]), self._tolerance)
            # This counts the trivial multiplier and the first stable one too.
            count = point.stability.unstable + 2
            if count > solved.multipliers.values.size:
                solved = replace(solved, multipliers=multipliers(solved.equation, count))
            self._solved[orbit] = solved
        return self._solved[orbit]

    def _end(
        self, points: list[Point[OrbitWithTangent]], reason: str
    ) -> tuple[list[CyclePoint], str]:
        """The birth beyond the last point, if any. A last point on an edge is put exactly there."""
        try:
            if reason in self._edges and points[-1].parameter != self._edges[reason]:
                points[-1] = self._at(points[-1], self._edges[reason])
            if reason == VANISHED:
                before, last = (point.solution for point in points[-2:])
                birth = locate_birth(self._field_at, self._orbits, before, last, self._tolerance)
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


def trivial_error(solved: SolvedCycle) -> float:
    """The trivial multiplier's distance from 1. At a fold, only the mean of two is well defined."""
    nearest = sorted(solved.multipliers.values - 1, key=abs)[:2]
    return float(min(abs(nearest[0]), abs(np.mean(nearest)))) if nearest else math.inf


def _unlocated(margin: float) -> float:
    """A limit that need not be located: the first point beyond it counts as on it."""
    return 1.0 if margin > 0 else -TINY
