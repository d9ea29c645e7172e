"""A whole curve of critical orbits: the ways in which it can end, and its special points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

from delaycc.engine.branches import continuation
from delaycc.engine.branches.births import has_birth, keeps_odd_part, odd_amplitude
from delaycc.engine.branches.continuation import FOLD, Curve, Limits, Point
from delaycc.engine.branches.critical import STEPS, CriticalOrbit, CriticalOrbits
from delaycc.engine.branches.cycles import LONG_PERIOD, UNRESOLVED, VANISHED, unlocated, within
from delaycc.engine.branches.stability import BRANCH_POINT, PERIOD_DOUBLING, TORUS
from delaycc.engine.equilibria.curves import CUSP
from delaycc.engine.equilibria.tracks import UNBOUNDED
from delaycc.engine.search.scales import memory
from delaycc.errors import ConvergenceError

ONE_TO_ONE, ONE_TO_TWO = "1:1 resonance", "1:2 resonance"
OUT_OF_RANGE = "out of range"
# These name the point at which a second multiplier becomes critical, by the kinds of the two.
_MEETINGS = {
    FOLD: {BRANCH_POINT: ONE_TO_ONE, PERIOD_DOUBLING: "fold-flip", TORUS: "fold-torus"},
    PERIOD_DOUBLING: {BRANCH_POINT: "fold-flip", PERIOD_DOUBLING: ONE_TO_TWO, TORUS: "flip-torus"},
    TORUS: {BRANCH_POINT: "fold-torus", PERIOD_DOUBLING: "flip-torus", TORUS: "double torus"},
}
# A curve of torus points passes these strong resonances, at these cosines of its angle.
_RESONANCES = {"1:3 resonance": -0.5, "1:4 resonance": 0.0}
# A curve has run off once its period, or its first parameter, has grown by this factor.
_LONGEST = 20.0
# The defect falls as a power of the amplitude, and below this one it would drown in rounding.
_SMALL = 5e-3
# With the trivial multiplier further than this from 1, the critical one is no better.
_TRIVIAL_ERROR = 1e-6
# A value between two neighbours is reached from one of them in fewer steps than this.
_MOST_TO_REACH = 30
# At a cusp both parameters stand still, to this share of their units for each unit of arclength.
_STILL = 1e-3


class _Shrinking(CriticalOrbits):
    """Free cycles, which come again beyond the point at which they vanish."""

    def advance(self, point: Point[CriticalOrbit], step: float) -> Point[CriticalOrbit]:
        if not keeps_odd_part(point.solution, step, point.solution.space.scale):
            raise ConvergenceError("The step is too long.")
        return super().advance(point, step)


def follow_critical(
    problem: CriticalOrbits,
    start: Point[CriticalOrbit],
    low: float,
    high: float,
    free_bounds: tuple[float, float] | None = None,
) -> Curve[CriticalOrbit]:
    """The curve both ways, while the last parameter is within bounds, and the one before it too.

    That parameter is monotonic between points, but the points at which it turns have no name.
    """
    orbit = start.solution.orbit
    limits: dict[str, Callable[[Point[CriticalOrbit]], float]] = dict(within(low, high))
    limits |= _limits(problem, start.solution)
    if free_bounds is not None:
        middle, half = sum(free_bounds) / 2, (free_bounds[1] - free_bounds[0]) / 2
        limits[OUT_OF_RANGE] = lambda p: half - abs(p.solution.orbit.numbers[-2] - middle)
    if has_birth(orbit):
        problem = _Shrinking(problem.space, problem.kind, problem.tick)
        scale = problem.space.scale
        least = min(_SMALL, odd_amplitude(start.solution, scale) / 2)
        limits[VANISHED] = lambda p: unlocated(odd_amplitude(p.solution, scale) - least)
    curve = continuation.trace(problem, start, limits, STEPS)
    points = [_named(problem.kind, point) for point in curve.points]
    for row, end in zip((0, -1), curve.ends, strict=True):
        if end in (ONE_TO_ONE, ONE_TO_TWO):
            points[row] = replace(points[row], kind=end)
        elif end in ("low", "high"):
            # It has been located there as closely as it is solved.
            points[row] = replace(points[row], parameter=low if end == "low" else high)
    if problem.kind == TORUS and not _is_steady(start.solution):
        points = _with_resonances(problem, points)
    return Curve(tuple(points), curve.ends)


def critical_at(
    problem: CriticalOrbits, start: Point[CriticalOrbit], value: float
) -> Point[CriticalOrbit]:
    """The first point at which the last parameter has a value, going towards it from a point."""
    sign = 1.0 if value > start.parameter else -1.0
    start = start if sign * start.solution.numbers[-1] > 0 else problem.reverse(start)
    limits: Limits[CriticalOrbit] = {"there": lambda p: sign * (value - p.parameter)}
    steps = replace(STEPS, first=STEPS.largest, most=_MOST_TO_REACH)
    leg = continuation.trace(problem, start, limits, steps, both=False, bifurcations=False)
    if leg.ends[1] != "there":
        raise ConvergenceError("The curve could not be solved there.")
    return leg.points[-1]


def _limits(problem: CriticalOrbits, first: CriticalOrbit) -> Limits[CriticalOrbit]:
    longest = _LONGEST * (first.orbit.profile.period + memory(first.orbit.grid.field))
    furthest = _LONGEST * first.space.family.units[-2]
    limits: dict[str, Callable[[Point[CriticalOrbit]], float]] = {}
    limits[UNBOUNDED] = lambda p: unlocated(furthest - abs(p.solution.orbit.numbers[-2]))
    limits[UNRESOLVED] = lambda p: unlocated(_TRIVIAL_ERROR - p.solution.condition.error)
    if _is_steady(first):
        return limits
    limits[LONG_PERIOD] = lambda p: unlocated(longest - p.solution.orbit.profile.period)
    if problem.kind == TORUS:
        limits[ONE_TO_ONE] = lambda p: 1 - p.solution.condition.cosine
        limits[ONE_TO_TWO] = lambda p: 1 + p.solution.condition.cosine
    return limits


def _is_steady(point: CriticalOrbit) -> bool:
    """Whether the orbit is a steady rotation, whose period is only a convention."""
    return not point.orbit.free and bool(point.orbit.generators)


def _named(kind: str, point: Point[CriticalOrbit]) -> Point[CriticalOrbit]:
    """The point with its name on a curve, in place of that which it would have on a branch."""
    if point.kind != FOLD:
        return replace(point, kind=_MEETINGS[kind].get(point.kind, ""))
    here = point.solution
    is_cusp = kind == FOLD and abs(here.numbers[-2]) < _STILL * here.space.family.units[-2]
    return replace(point, kind=CUSP if is_cusp else "")


def _with_resonances(
    problem: CriticalOrbits, points: list[Point[CriticalOrbit]]
) -> list[Point[CriticalOrbit]]:
    def excess(cosine: float, point: Point[CriticalOrbit]) -> float:
        return point.solution.condition.cosine - cosine

    result = points[:1]
    for before, after in pairwise(points):
        found = [
            replace(continuation.locate(problem, before, after, partial(excess, cosine)), kind=name)
            for name, cosine in _RESONANCES.items()
            if excess(cosine, before) * excess(cosine, after) < 0
        ]
        result += [*sorted(found, key=lambda point: abs(point.parameter - before.parameter)), after]
    return result
