"""A branch of limit cycles, with the ways in which it can end.

`continuation.trace` follows it. This module adds what is special to free cycles: their size can
change by orders of magnitude, and they can shrink into an equilibrium or a cycle half as long.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches import continuation
from delaycc.engine.branches.continuation import CLOSED, FOLD, TOO_LONG, Gap, Limits, Point, Steps
from delaycc.engine.branches.hopf import Hopf, locate_hopf
from delaycc.engine.branches.orbits import Directed, Orbits
from delaycc.engine.branches.stability import BRANCH_POINT, HOPF, PERIOD_DOUBLING
from delaycc.engine.field import Field
from delaycc.engine.floquet.monodromy import multipliers
from delaycc.engine.periodic.orbits import Family, Orbit, solve_orbit, state_units
from delaycc.engine.periodic.piecewise import Mesh, Periodic, approximate
from delaycc.engine.search.cycles import MARGIN, Solved, solve_cycle
from delaycc.errors import ConvergenceError, DelayccError

LOW, HIGH = "low", "high"
LONG_PERIOD, UNRESOLVED, VANISHED = "infinite period", "unresolved multipliers", "vanished"
_OUTGROWN = "outgrown"
_GROWTH = 4.0  # of a state, the period or the parameter, after which the units are chosen anew
_LARGEST_STEP = 0.08
_SMALL = 1e-3  # of the cycle's units: the end is then a millionth of the parameter's unit away
_NEAR = 1e-2  # in units: an end that is located further from the last cycle is another point
_LONGEST = 50.0  # first periods and delays: a cycle this long is about to meet an equilibrium
_TRIVIAL_ERROR = 1e-4  # beyond this, no multiplier can be trusted
_INSIDE = 1e-5  # of the parameter's unit: room for Newton's differences at the model's own edge
_CRITICAL = 1e-3  # at a located branch point, a multiplier is much closer to 1 than this
_NEUTRAL = 1e-8  # a multiplier this close to 1 may be on either side of it


@dataclass(frozen=True, eq=False)
class Station:
    """A point of the branch: a cycle with its nontrivial multipliers, or else a Hopf point."""

    parameter: float
    period: float
    kind: str
    solution: Solved | Array
    multipliers: Array


class CycleTracer:
    """The branch through `shape` at `value`, for parameters from `low` to `high`.

    `field_at` raises `ConvergenceError` where the model has no meaning, as at a negative delay.
    `tick` is called for each step. It is itself the `continuation.Problem`.
    """

    def __init__(
        self, field_at: Callable[[float], Field], shape: Periodic, value: float, low: float,
        high: float, tolerance: float, tick: Callable[[], object],
    ) -> None:  # fmt: skip
        self._field_at, self._tolerance, self._tick = field_at, tolerance, tick
        self._shape, self._edges = shape, {LOW: low, HIGH: high}
        self._span = high - low
        self._unit = min(self._span, max(10 * abs(value), 1e-6 * self._span) if value else math.inf)
        room = {LOW: -_INSIDE * self._unit, HIGH: _INSIDE * self._unit}
        self._walls = [n for n, edge in self._edges.items() if not self._exists(edge + room[n])]
        for name in self._walls:
            if abs(value - self._edges[name]) < abs(room[name]):
                value = self._edges[name] - room[name]
        self._value = value
        self._solved: dict[Orbit, Solved] = {}
        self._orbits = self._problem(state_units(shape), shape.period, self._unit)

    def run(self) -> tuple[list[Station], tuple[str, str]]:
        """The stations in order, and why the branch ends before and after them."""
        first = self._orbits
        start = first.start(self._shape, np.array([self._shape.period, self._value]))
        ahead, last = self._half(start)
        if last == CLOSED:
            return self._stations(ahead), (CLOSED, CLOSED)
        after, last = self._end(ahead, last)
        self._orbits = first
        behind, reason = self._half(self.reverse(start))
        if reason == CLOSED:
            return self._stations(behind), (CLOSED, CLOSED)
        before, reason = self._end(behind, reason)
        return before + self._stations(behind[:0:-1] + ahead) + after, (reason, last)

    def advance(self, point: Point[Directed], step: float) -> Point[Directed]:
        own, scale = point.solution, self._orbits.scale
        odd = _odd_part(own.orbit.profile, own.profile.mesh, scale)
        # Past a Hopf point the same cycles come again, half a period later.
        if (odd + step * _odd_part(own.profile, own.profile.mesh, scale)) @ odd < odd @ odd / 4:
            raise ConvergenceError("The step is too long.")
        self._tick()
        for name in self._walls:
            edge, sign = self._edges[name], 1 if name == HIGH else -1
            if sign * (point.parameter + step * point.slope - edge) > -_INSIDE * self._unit / 2:
                return self._at(point, edge)
        return self._orbits.advance(point, step)

    def reverse(self, point: Point[Directed]) -> Point[Directed]:
        return self._orbits.reverse(point)

    def gap(self, start: Point[Directed], end: Point[Directed]) -> Gap:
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

    def _at(self, near: Point[Directed], value: float) -> Point[Directed]:
        """The cycle at exactly this value. It borrows the tangent, since the branch ends there."""
        shape = near.solution.orbit.profile
        family = Family.cycles(self._field_at(value), shape.period)
        orbit = solve_orbit(family, shape, family.units, self._tolerance * MARGIN)
        orbit = replace(orbit, numbers=np.append(orbit.numbers, value))
        own, orbits = replace(near.solution, orbit=orbit), self._orbits
        return Point(own, value, near.slope, lambda: orbits.multipliers_of(orbit))

    def _half(self, start: Point[Directed]) -> tuple[list[Point[Directed]], str]:
        """One way along the branch. Units only grow, so a loop closes once they have stopped."""
        points = [start]
        while True:
            steps = Steps(largest=_LARGEST_STEP, most=Steps.most - len(points))
            leg = continuation.trace(self, start, self._limits(start), steps, both=False)
            if (reason := leg.ends[1]) == CLOSED:
                return list(leg.points), CLOSED
            points += leg.points[1:]
            if reason != _OUTGROWN:
                return points, reason
            if len(points) >= Steps.most:
                return points, TOO_LONG
            own, (period, unit) = points[-1].solution, self._orbits.family.units
            self._orbits = self._problem(
                np.maximum(self._orbits.scale, state_units(own.orbit.profile)),
                max(period, own.orbit.profile.period),
                min(self._span, max(unit, 2 * abs(points[-1].parameter))),
            )
            start = self._orbits.start(
                own.orbit.profile, own.orbit.numbers, (own.profile, own.numbers)
            )

    def _limits(self, start: Point[Directed]) -> Limits[Directed]:
        scale, (period, unit) = self._orbits.scale, self._orbits.family.units
        least = min(_SMALL, self._oddness(start) / 2)

        def growth(point: Point[Directed]) -> float:
            shape = point.solution.orbit.profile
            travel = abs(point.parameter - start.parameter) / unit
            return float(max((state_units(shape) / scale).max(), shape.period / period, travel))

        def length(point: Point[Directed]) -> float:
            orbit = point.solution.orbit
            return orbit.profile.period / (self._shape.period + orbit.grid.field.reach(1e-3))

        # A limit that is never exactly 0 ends the branch at a point on it, too.
        return {
            LOW: lambda p: p.parameter - self._edges[LOW] or -1e-300,
            HIGH: lambda p: self._edges[HIGH] - p.parameter or -1e-300,
            VANISHED: lambda p: _roughly(self._oddness(p) - least),
            LONG_PERIOD: lambda p: _roughly(_LONGEST - length(p)),
            UNRESOLVED: lambda p: _roughly(_TRIVIAL_ERROR - trivial_error(self._solution(p))),
            _OUTGROWN: lambda p: _roughly(_GROWTH - growth(p)),
        }

    def _oddness(self, point: Point[Directed]) -> float:
        own = point.solution
        return float(
            np.linalg.norm(_odd_part(own.orbit.profile, own.profile.mesh, self._orbits.scale))
        )

    def _solution(self, point: Point[Directed]) -> Solved:
        orbit = point.solution.orbit
        if orbit not in self._solved:
            solved = Solved.of(replace(orbit, numbers=orbit.numbers[:1]), self._tolerance)
            if (count := point.stability.unstable + 2) > solved.multipliers.values.size:
                solved = replace(solved, multipliers=multipliers(solved.equation, count))
            self._solved[orbit] = solved
        return self._solved[orbit]

    def _end(self, points: list[Point[Directed]], reason: str) -> tuple[list[Station], str]:
        """The station after the last point, if any. One on an edge is put exactly there."""
        try:
            if reason in self._edges and points[-1].parameter != self._edges[reason]:
                points[-1] = self._at(points[-1], self._edges[reason])
            if reason == VANISHED:
                station = self._origin(*points[-2:])
                return [station], station.kind
        except DelayccError:
            pass
        return [], reason

    def _origin(self, before: Point[Directed], last: Point[Directed]) -> Station:
        """Where the cycle was born. Parameter and period are linear in the odd part's square."""
        a, b = self._oddness(before) ** 2, self._oddness(last) ** 2
        orbit, units, scale = last.solution.orbit, self._orbits.family.units, self._orbits.scale
        guess = (a * orbit.numbers - b * before.solution.orbit.numbers) / (a - b)
        period, value = map(float, guess)
        values = orbit.profile(orbit.profile.mesh.nodes)
        if (values.std(axis=0) / scale).max() < 10 * math.sqrt(b):
            near = Hopf(value, period, orbit.profile.mean())
            hopf = locate_hopf(self._field_at, near, scale, float(units[1]))
            station = Station(hopf.parameter, hopf.period, HOPF, hopf.state, np.empty(0))
        else:
            mesh = Mesh(np.linspace(0, period / 2, 5))
            half = approximate(orbit.profile, mesh, 1e-6, lambda fitted: fitted.errors(scale))[0]
            solved = solve_cycle(self._field_at(value), half, self._tolerance)
            period = 2 * solved.orbit.profile.period
            station = Station(value, period, PERIOD_DOUBLING, solved, solved.others**2)
        if (np.abs([station.period, station.parameter] - orbit.numbers) > _NEAR * units).any():
            raise ConvergenceError("The end is not next to the last cycle.")
        return station

    def _stations(self, points: list[Point[Directed]]) -> list[Station]:
        stations = []
        for k, point in enumerate(points):
            kind = point.kind
            if kind in (FOLD, BRANCH_POINT):
                sides = [
                    next((p for p in side if not p.kind), point).stability.tests[BRANCH_POINT]
                    for side in (reversed(points[:k]), points[k + 1 :])
                ]
                if max(map(abs, sides)) < _NEUTRAL:
                    kind = ""
                elif sides[0] * sides[1] > 0:
                    # It turns with no change of stability: a pitchfork, or else rounding where
                    # the parameter stands still, as beside a homoclinic orbit.
                    kind = BRANCH_POINT * (abs(point.stability.tests[BRANCH_POINT]) < _CRITICAL)
            solved = self._solution(point)
            period = solved.orbit.profile.period
            stations.append(Station(point.parameter, period, kind, solved, point.stability.values))
        return stations


def trivial_error(solved: Solved) -> float:
    """The trivial multiplier's distance from 1. At a fold, only the mean of two is well defined."""
    nearest = sorted(solved.multipliers.values - 1, key=abs)[:2]
    return float(min(abs(nearest[0]), abs(np.mean(nearest)))) if nearest else math.inf


def _roughly(margin: float) -> float:
    """A limit that need not be located: the first point beyond it counts as on it."""
    return 1.0 if margin > 0 else -1e-300


def _odd_part(shape: Periodic, mesh: Mesh, scale: Array) -> Array:
    """(x(t) − x(t + T/2)) / 2 on a mesh of period 1, as a vector whose length is its size.

    It vanishes where the cycle is born, from an equilibrium or from a cycle half as long.
    """
    change = shape(mesh.nodes * shape.period) - shape((mesh.nodes + 0.5) * shape.period)
    return np.ravel(change / (2 * scale) * np.sqrt(mesh.weights)[:, None])
