"""Parts of a branch that was traced whole, so that only they need their stability."""

from __future__ import annotations

from dataclasses import replace
from itertools import groupby, pairwise

from delaycc.engine.branches.continuation import (
    CLOSED,
    Curve,
    Point,
    Problem,
    S,
    bifurcations,
    locate,
)


def clip(problem: Problem[S], branch: Curve[S], low: float, high: float) -> list[Curve[S]]:
    """The pieces with the parameter from `low` to `high`. Cut ends are "low" and "high"."""
    points = _with_crossings(problem, branch, low, high)

    def bound_at(k: int) -> str:
        return "low" if 2 * points[k].parameter < low + high else "high"

    pieces = []
    for inside, group in groupby(range(len(points)), lambda k: low <= points[k].parameter <= high):
        run = list(group)
        if inside and len(run) > 1:
            before = branch.ends[0] if run[0] == 0 else bound_at(run[0])
            after = branch.ends[1] if run[-1] == len(points) - 1 else bound_at(run[-1])
            pieces.append(Curve(tuple(points[k] for k in run), (before, after)))
    # The first and last pieces of a loop meet where it was started.
    if len(pieces) > 1 and pieces[0].ends[0] == pieces[-1].ends[1] == CLOSED:
        first = pieces[0]
        last = pieces.pop()
        pieces[0] = Curve(last.points + first.points[1:], (last.ends[0], first.ends[1]))
    return pieces


def _with_crossings(
    problem: Problem[S], branch: Curve[S], low: float, high: float
) -> list[Point[S]]:
    """The branch's points, and one more wherever it crosses either bound."""

    def crossing(a: Point[S], b: Point[S], bound: float) -> Point[S]:
        point = locate(problem, a, b, lambda near: near.parameter - bound)
        return replace(point, parameter=bound, kind="")

    points = list(branch.points[:1])
    for a, b in pairwise(branch.points):
        for bound in sorted((low, high), reverse=a.parameter > b.parameter):
            if (a.parameter - bound) * (b.parameter - bound) < 0:
                points.append(crossing(a, b, bound))
        points.append(b)
    return points


def with_bifurcations(problem: Problem[S], branch: Curve[S]) -> Curve[S]:
    """The branch with its changes of stability, and a plain point between any two special ones."""
    points: list[Point[S]] = list(branch.points[:1])
    plain = [k for k, point in enumerate(branch.points) if not point.kind]
    for i, j in pairwise(plain):
        start, end = branch.points[i], branch.points[j]
        inner = [*branch.points[i + 1 : j], *bifurcations(problem, start, end)]
        placed = sorted(((problem.gap(start, p).along, p) for p in inner), key=lambda pair: pair[0])
        points += [point for _, point in placed[:1]]
        for (before, _), (after, point) in pairwise(placed):
            points += [problem.advance(start, (before + after) / 2), point]
        points.append(end)
    return Curve(tuple(points), branch.ends)
