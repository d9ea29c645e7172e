"""Pseudo-arclength continuation: the one routine that follows every branch.

A `Problem` knows how to step along its branch. `trace` chooses the steps, ends the branch at its
limits, and locates folds and changes of stability. `cut` finds every point at one value of the
parameter. The problems are in `zeros`, `orbits` and `cycles`.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from delaycc.engine.arrays import cached
from delaycc.engine.branches.stability import BRANCH_POINT, Stability
from delaycc.errors import ConvergenceError

S = TypeVar("S")
FOLD = "fold"
# These say why a branch ends, if not at one of the caller's limits.
CLOSED = "closed loop"
STALLED = "no convergence"
TOO_LONG = "too many points"
# In arclength, the corrector's error is far less than this, and other branches are far further.
SAME_POINT = 1e-5
# The parameter of a point on a branch may be off by this share, as where it passes a fold.
_PARAMETER_ERROR = 1e-9
# A parameter whose slope is below this share of its value stands still, but for rounding.
_FLAT = 1e-12
# Special points are located to this arclength. The secant method needs far fewer tries than this.
_LOCATED = 1e-10
# A corrector that fails near a special point is tried again at these distances from there.
_DETOURS = (1e-7, 1e-5)
# If the test has fallen to this share of its size there, no nearer point is sought. Rounding would
# carry it off along the other branch.
_NEAR_ENOUGH = 1e-4
_MOST_SECANTS = 40
# A branch point is interpolated from points at these arclengths. Rounding moves them by 1e-12, and
# a cubic through them is almost as good.
_BESIDE = (-1e-3, -5e-4, 5e-4, 1e-3)
# Among them, the slope of a smooth test varies by less than this share.
_EVEN = 0.1
# A test that keeps this share of its size where it changes sign has jumped, and has no zero.
_VANISHED = 1e-3
# A step that fails is divided by the first of these, and one that succeeds may grow by the second.
_STEP_CUT = 3
_STEP_GROWTH = 2.0
# Two folds may hide in a step if the slope dips below this share of its value at the ends. Steps
# are cut to find them only down to this multiple of the smallest, or a cusp would stall the branch.
_DIP = 0.3
_FOLD_SEARCH = 1e3
# A step turns so little that a chord of it is at most this many times its part along the tangent.
_LONGEST_CHORD = 1.2
# A branch needs more points than this to turn full circle.
_SHORTEST_LOOP = 3


@dataclass(frozen=True, eq=False)
class Point(Generic[S]):
    """A solution on a branch, with the branch's direction there.

    `slope` is d parameter / d arclength. `kind` names a special point, and is empty otherwise.
    `analyse` gives the stability, which is computed only when it is asked for.
    """

    solution: S
    parameter: float
    slope: float
    analyse: Callable[[], Stability]
    kind: str = ""

    @cached
    def stability(self) -> Stability:
        return self.analyse()


class Gap(NamedTuple):
    """From one point to another: along the first's tangent, in all, and between the tangents."""

    along: float
    distance: float
    cosine: float


class Problem(Protocol[S]):
    """Equations with one more unknown than conditions, scaled so that a large change is 1."""

    def advance(self, point: Point[S], step: float) -> Point[S]:
        """The solution on the plane normal to the tangent at the distance `step`.

        Its own tangent points the same way. Raises `ConvergenceError` if there is none nearby.
        """

    def reverse(self, point: Point[S]) -> Point[S]:
        """The same point, with the opposite tangent."""

    def gap(self, start: Point[S], end: Point[S]) -> Gap:
        """Angles are compared modulo their periods."""


Limits = Mapping[str, Callable[[Point[S]], float]]


@dataclass(frozen=True)
class Steps:
    """Step sizes in arclength. `turn` is the angle between neighbouring tangents to aim for."""

    first: float = 0.02
    largest: float = 0.1
    smallest: float = 1e-7
    turn: float = 0.2
    most: int = 2000


@dataclass(frozen=True, eq=False)
class Curve(Generic[S]):
    """Points in order, special ones among them, and why the branch ends before and after them.

    The parameter is monotonic between neighbours. A closed loop has its first point at both ends.
    """

    points: tuple[Point[S], ...]
    ends: tuple[str, str]

    def special(self, kind: str) -> list[Point[S]]:
        return [point for point in self.points if point.kind == kind]


def between(low: float, high: float) -> Limits[S]:
    """The limits "low" and "high" of the parameter."""
    return {"low": lambda p: p.parameter - low, "high": lambda p: high - p.parameter}


def trace(
    problem: Problem[S],
    start: Point[S],
    limits: Limits[S],
    steps: Steps | None = None,
    *,
    both: bool = True,
    bifurcations: bool = True,
) -> Curve[S]:
    """Follow the branch through `start` along its tangent, and against it too if `both`.

    Each limit is a function that is positive inside. The branch ends exactly where one reaches
    zero, and its name is then the reason. Folds are always located, and with `bifurcations` also
    the points where the stability changes. Every tangent of the result points forward.
    """
    steps = steps or Steps()
    ahead, last = _follow(problem, start, limits, steps, bifurcations)
    if last == CLOSED or not both:
        return Curve(tuple(ahead), (CLOSED if last == CLOSED else "start", last))
    behind, first = _follow(problem, problem.reverse(start), limits, steps, bifurcations)
    return Curve((*map(problem.reverse, behind[:0:-1]), *ahead), (first, last))


def cut(problem: Problem[S], branch: Curve[S], parameter: float) -> list[Point[S]]:
    """Every point of the branch at this value of the parameter."""
    points = branch.points[:-1] if branch.ends[1] == CLOSED else branch.points
    found = [point for point in points if point.parameter == parameter]
    for a, b in pairwise(branch.points):
        if (a.parameter - parameter) * (b.parameter - parameter) < 0:
            found.append(locate(problem, a, b, lambda point: point.parameter - parameter))
    return found


def passes(problem: Problem[S], branch: Curve[S], point: Point[S]) -> bool:
    """Whether the point lies on the branch."""
    for a, b in pairwise(branch.points):
        low, high = sorted((a.parameter, b.parameter))
        slack = SAME_POINT * max(abs(a.slope), abs(b.slope)) + _PARAMETER_ERROR * abs(
            point.parameter
        )
        if low - slack <= point.parameter <= high + slack and _step_passes(
            problem, a, problem.gap(a, b).along + SAME_POINT, point
        ):
            return True
    return problem.gap(branch.points[-1], point).distance < SAME_POINT


def locate(
    problem: Problem[S], start: Point[S], end: Point[S], test: Callable[[Point[S]], float]
) -> Point[S]:
    """Where `test` changes sign between neighbours, by the Anderson-Björck secant method."""
    a, b = 0.0, problem.gap(start, end).along
    at_a, at_b = test(start), test(end)
    size = max(abs(at_a), abs(at_b))
    best, least = (start, abs(at_a)) if abs(at_a) < abs(at_b) else (end, abs(at_b))
    for _ in range(_MOST_SECANTS):
        step = (a * at_b - b * at_a) / (at_b - at_a)
        if least == 0 or (abs(step - b) <= _LOCATED and abs(at_b) == least):
            break
        wanted = step
        step, point = _advance_near(problem, start, step, math.copysign(1, a + b - 2 * step))
        value = test(point)
        if step != wanted and abs(value) <= _NEAR_ENOUGH * size:
            return point
        if abs(value) <= least:
            best, least = point, abs(value)
        if value * at_b < 0:
            a, at_a = b, at_b
        else:
            shrink = 1 - value / at_b
            at_a *= shrink if shrink > 0 else 0.5
        b, at_b = step, value
        if abs(b - a) <= _LOCATED:
            break
    return best


def _advance_near(
    problem: Problem[S], start: Point[S], step: float, inward: float
) -> tuple[float, Point[S]]:
    """A step and its point. Close to a branch point the corrector is singular, so move inward."""
    for detour in (0, *_DETOURS[:-1]):
        with contextlib.suppress(ConvergenceError):
            return step + inward * detour, problem.advance(start, step + inward * detour)
    step += inward * _DETOURS[-1]
    return step, problem.advance(start, step)


def _follow(
    problem: Problem[S], start: Point[S], limits: Limits[S], steps: Steps, watch: bool
) -> tuple[list[Point[S]], str]:
    """The points along the tangent from `start`, and why they end."""
    points = [start]
    step = min(steps.first, steps.largest)
    while len(points) < steps.most:
        last = points[-1]
        try:
            new, turn = _checked_step(problem, last, step, steps)
            closed = len(points) > _SHORTEST_LOOP and _step_passes(problem, last, step, start)
            stretch, reason = _events(problem, last, start if closed else new, limits, watch)
        except ConvergenceError:
            step /= _STEP_CUT
            if step < steps.smallest:
                return points, STALLED
            continue
        points += stretch
        if reason or closed:
            return points, reason or CLOSED
        growth = min(_STEP_GROWTH, steps.turn / turn) if turn else _STEP_GROWTH
        step = min(steps.largest, step * growth)
    return points, TOO_LONG


def _checked_step(
    problem: Problem[S], last: Point[S], step: float, steps: Steps
) -> tuple[Point[S], float]:
    """The next point and the angle turned. Raises `ConvergenceError` if the step is too long."""
    new = problem.advance(last, step)
    gap = problem.gap(last, new)
    # A chord far off the tangent means that the corrector jumped to another branch.
    turn = max(_angle(gap.cosine), 2 * _angle(gap.along / gap.distance))
    hidden = step > _FOLD_SEARCH * steps.smallest and _hides_folds(last, new, step)
    if not turn <= 2 * steps.turn or hidden:
        raise ConvergenceError("The step is too long.")
    return new, turn


def _angle(cosine: float) -> float:
    return math.acos(min(1.0, max(-1.0, cosine))) if math.isfinite(cosine) else math.pi


def _hides_folds(start: Point[S], end: Point[S], step: float) -> bool:
    """Whether the cubic through both ends turns back twice between them, or nearly does."""
    a, b = start.slope, end.slope
    mean = (end.parameter - start.parameter) / step
    # At u in [0, 1], the cubic's slope is a + (b − a) u − bow · u (1 − u).
    bow = 3 * (a + b) - 6 * mean
    if a * b <= 0 or abs(b - a) >= abs(bow) or _flat(start, end):
        return False
    u = (1 - (b - a) / bow) / 2
    return (a + (b - a) * u - bow * u * (1 - u)) / min(a, b, key=abs) < _DIP


def _flat(start: Point[S], end: Point[S]) -> bool:
    """Whether the parameter stands still to rounding, so that the sign of its slope is noise."""
    return max(abs(start.slope), abs(end.slope)) <= _FLAT * abs(start.parameter)


def _step_passes(problem: Problem[S], start: Point[S], step: float, target: Point[S]) -> bool:
    """Whether the branch goes through `target` within one step from `start`."""
    gap = problem.gap(start, target)
    within = -SAME_POINT <= gap.along <= step
    if not (within and gap.distance <= _LONGEST_CHORD * gap.along + SAME_POINT):
        return False
    try:
        return problem.gap(problem.advance(start, gap.along), target).distance < SAME_POINT
    except ConvergenceError:
        return False


def _events(
    problem: Problem[S], start: Point[S], end: Point[S], limits: Limits[S], watch: bool
) -> tuple[list[Point[S]], str]:
    """The points after `start` up to `end` or to a limit, and the name of that limit."""
    stretch = [start, end]
    reason = ""
    if start.slope * end.slope < 0 and not _flat(start, end):
        stretch.insert(1, replace(locate(problem, start, end, lambda p: p.slope), kind=FOLD))
    for name, limit in limits.items():
        outside = next((k for k in range(1, len(stretch)) if limit(stretch[k]) < 0), None)
        if outside is not None:
            inside = stretch[outside - 1]
            edge = locate(problem, inside, stretch[outside], limit) if limit(inside) > 0 else inside
            del stretch[outside:]
            if edge is not inside:
                stretch.append(edge)
            reason = name
    if watch and len(stretch) > 1:
        inner = stretch[1:-1] + bifurcations(problem, start, stretch[-1])
        inner.sort(key=lambda point: problem.gap(start, point).along)
        stretch = [start, *inner, stretch[-1]]
    return stretch[1:], reason


def bifurcations(problem: Problem[S], start: Point[S], end: Point[S]) -> list[Point[S]]:
    """The points between two neighbours at which the stability changes, other than folds."""
    if start.stability.unstable == end.stability.unstable:
        return []
    found = []
    for kind, before in start.stability.tests.items():
        after = end.stability.tests[kind]
        if before * after >= 0 or (kind == BRANCH_POINT and start.slope * end.slope <= 0):
            continue
        point = _nearest_to_zero(problem, start, end, kind)
        if kind == BRANCH_POINT:
            with contextlib.suppress(ConvergenceError):
                point = _polished_branch_point(problem, start, end, point)
        if abs(point.stability.tests[kind]) <= _VANISHED * max(abs(before), abs(after)):
            found.append(replace(point, kind=kind))
    return found


def _polished_branch_point(
    problem: Problem[S], start: Point[S], end: Point[S], rough: Point[S]
) -> Point[S]:
    """A branch point, from regular points on both sides of a rough one.

    At a distance d from it, rounding moves a solution by ε / d, so none is found closer than √ε.
    Its parameter is therefore interpolated, and is more accurate than its solution.
    """

    def test(point: Point[S]) -> float:
        return point.stability.tests[BRANCH_POINT]

    middle = problem.gap(start, rough).along
    beside = [problem.advance(start, middle + offset) for offset in _BESIDE]
    tests = np.array([test(point) for point in beside])
    rates = np.diff(tests) / np.diff(_BESIDE)
    # The test is not smooth if it passes from one multiplier to another among these points.
    if tests[0] * tests[-1] >= 0 or np.ptp(rates) > _EVEN * np.abs(rates).min():
        return rough
    columns = np.column_stack([_BESIDE, [point.parameter for point in beside]])
    offset, parameter = np.linalg.solve(np.vander(tests / tests[0]), columns)[-1]
    # From close by, the predictor is too good for the corrector to slip to the other branch.
    _, near = _advance_near(problem, beside[1], offset - _BESIDE[1], -1.0)
    best = min(rough, near, key=lambda point: abs(test(point)))
    if abs(parameter - best.parameter) > SAME_POINT * abs(beside[1].slope):
        return best
    low, high = sorted((start.parameter, end.parameter))
    return replace(best, parameter=min(max(float(parameter), low), high))


def _nearest_to_zero(problem: Problem[S], start: Point[S], end: Point[S], kind: str) -> Point[S]:
    """Where the test of one kind of bifurcation changes sign, or as near as can be reached."""
    seen = [start, end]

    def test(point: Point[S]) -> float:
        seen.append(point)
        return point.stability.tests[kind]

    try:
        return locate(problem, start, end, test)
    except ConvergenceError:
        # The corrector can fail close to a branch point, as well as on it.
        return min(seen, key=lambda near: abs(near.stability.tests[kind]))
