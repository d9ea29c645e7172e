"""Pseudo-arclength continuation: the one routine that follows every branch.

A `Problem` knows how to step along its branch. `trace` chooses the steps, ends the branch at its
limits, and locates folds and changes of stability. `cut` finds every point at one value of the
parameter. The problems are in `algebraic_branches` and `orbit_branches`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Generic, NamedTuple, Protocol, TypeVar

from delaycc.engine.arrays import cached
from delaycc.engine.branches.stability import BRANCH_POINT, Stability
from delaycc.errors import ConvergenceError

S = TypeVar("S")
FOLD = "fold"
# Why a branch ends, if not at one of the caller's limits.
CLOSED, STALLED, TOO_LONG = "closed loop", "no convergence", "too many points"
_LOCATED = 1e-10  # in arclength, where a large change is 1
_MOST_SECANTS = 40
_VANISHED = 1e-3  # of a test's size at the ends of a step: more at its sign change is a jump
SAME_POINT = 1e-5  # in arclength: the corrector's error is far less, other branches far further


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
class Branch(Generic[S]):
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
    problem: Problem[S], start: Point[S], limits: Limits[S], steps: Steps | None = None,
    *, both: bool = True, bifurcations: bool = True,
) -> Branch[S]:  # fmt: skip
    """Follow the branch through `start` along its tangent, and against it too if `both`.

    Each limit is a function that is positive inside. The branch ends exactly where one reaches
    zero, and its name is then the reason. Folds are always located, and with `bifurcations` also
    the points where the stability changes. Every tangent of the result points forward.
    """
    steps = steps or Steps()
    ahead, last = _follow(problem, start, limits, steps, bifurcations)
    if last == CLOSED or not both:
        return Branch(tuple(ahead), (CLOSED if last == CLOSED else "start", last))
    behind, first = _follow(problem, problem.reverse(start), limits, steps, bifurcations)
    return Branch((*map(problem.reverse, behind[:0:-1]), *ahead), (first, last))


def cut(problem: Problem[S], branch: Branch[S], parameter: float) -> list[Point[S]]:
    """Every point of the branch at this value of the parameter."""
    points = branch.points[:-1] if branch.ends[1] == CLOSED else branch.points
    found = [point for point in points if point.parameter == parameter]
    for a, b in pairwise(branch.points):
        if (a.parameter - parameter) * (b.parameter - parameter) < 0:
            found.append(locate(problem, a, b, lambda point: point.parameter - parameter))
    return found


def passes(problem: Problem[S], branch: Branch[S], point: Point[S]) -> bool:
    """Whether the point lies on the branch."""
    for a, b in pairwise(branch.points):
        low, high = sorted((a.parameter, b.parameter))
        slack = SAME_POINT * max(abs(a.slope), abs(b.slope)) + 1e-9 * abs(point.parameter)
        if low - slack <= point.parameter <= high + slack and _step_passes(
            problem, a, problem.gap(a, b).along + SAME_POINT, point
        ):
            return True
    return problem.gap(branch.points[-1], point).distance < SAME_POINT


def locate(
    problem: Problem[S], start: Point[S], end: Point[S], test: Callable[[Point[S]], float]
) -> Point[S]:
    """Where `test` changes sign between neighbours, by the Anderson-Björck secant method."""
    a, b, at_a, at_b = 0.0, problem.gap(start, end).along, test(start), test(end)
    best, least = (start, abs(at_a)) if abs(at_a) < abs(at_b) else (end, abs(at_b))
    for _ in range(_MOST_SECANTS):
        step = (a * at_b - b * at_a) / (at_b - at_a)
        if least == 0 or (abs(step - b) <= _LOCATED and abs(at_b) == least):
            break
        try:
            point = problem.advance(start, step)
        except ConvergenceError:  # exactly at a branch point, the corrector is singular
            step += _LOCATED * math.copysign(10, a + b - 2 * step)
            point = problem.advance(start, step)
        value = test(point)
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


def _follow(
    problem: Problem[S], start: Point[S], limits: Limits[S], steps: Steps, watch: bool
) -> tuple[list[Point[S]], str]:
    points, step = [start], min(steps.first, steps.largest)
    while len(points) < steps.most:
        last = points[-1]
        try:
            new = problem.advance(last, step)
            gap = problem.gap(last, new)
            # A chord far off the tangent means that the corrector jumped to another branch.
            turn = max(_angle(gap.cosine), 2 * _angle(gap.along / gap.distance))
            hidden = step > 1e3 * steps.smallest and _hides_folds(last, new, step)
            if not turn <= 2 * steps.turn or hidden:
                raise ConvergenceError("The step is too long.")
            closed = len(points) > 3 and _step_passes(problem, last, step, start)
            new = start if closed else new
            stretch, reason = _events(problem, last, new, limits, watch)
        except ConvergenceError:
            step /= 3
            if step < steps.smallest:
                return points, STALLED
            continue
        points += stretch
        if reason or closed:
            return points, reason or CLOSED
        step = min(steps.largest, step * min(2.0, steps.turn / max(turn, 1e-9)))
    return points, TOO_LONG


def _angle(cosine: float) -> float:
    return math.acos(min(1.0, max(-1.0, cosine))) if math.isfinite(cosine) else math.pi


def _hides_folds(start: Point[S], end: Point[S], step: float) -> bool:
    """Whether the cubic through both ends turns back twice between them, or nearly does."""
    a, b, mean = start.slope, end.slope, (end.parameter - start.parameter) / step
    bow = 3 * (a + b) - 6 * mean  # the slope at u in [0, 1] is a + (b − a) u − bow · u (1 − u)
    if a * b <= 0 or abs(b - a) >= abs(bow) or _flat(start, end):
        return False
    u = (1 - (b - a) / bow) / 2
    return (a + (b - a) * u - bow * u * (1 - u)) / min(a, b, key=abs) < 0.3


def _flat(start: Point[S], end: Point[S]) -> bool:
    """Whether the parameter stands still to rounding, so that the sign of its slope is noise."""
    return max(abs(start.slope), abs(end.slope)) <= 1e-12 * abs(start.parameter)


def _step_passes(problem: Problem[S], start: Point[S], step: float, target: Point[S]) -> bool:
    gap = problem.gap(start, target)
    if not (-SAME_POINT <= gap.along <= step and gap.distance <= 1.2 * gap.along + SAME_POINT):
        return False
    try:
        return problem.gap(problem.advance(start, gap.along), target).distance < SAME_POINT
    except ConvergenceError:
        return False


def _events(
    problem: Problem[S], start: Point[S], end: Point[S], limits: Limits[S], watch: bool
) -> tuple[list[Point[S]], str]:
    """The points after `start` up to `end` or to a limit, and the name of that limit."""
    stretch, reason = [start, end], ""
    if start.slope * end.slope < 0 and not _flat(start, end):
        stretch.insert(1, replace(locate(problem, start, end, lambda p: p.slope), kind=FOLD))
    for name, limit in limits.items():
        k = next((k for k in range(1, len(stretch)) if limit(stretch[k]) < 0), 0)
        if k:
            inside = stretch[k - 1]
            edge = locate(problem, inside, stretch[k], limit) if limit(inside) > 0 else inside
            stretch, reason = stretch[:k] + [edge] * (edge is not inside), name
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
        seen = [start, end]

        def test(point: Point[S], kind: str = kind, seen: list[Point[S]] = seen) -> float:
            seen.append(point)
            return point.stability.tests[kind]

        try:
            point = locate(problem, start, end, test)
        except ConvergenceError:  # it can fail close to a branch point as well
            point = min(seen, key=lambda near: abs(near.stability.tests[kind]))
        if abs(test(point)) <= _VANISHED * max(abs(before), abs(after)):
            found.append(replace(point, kind=kind))
    return found
