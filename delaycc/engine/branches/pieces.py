"""Parts of a branch that was traced whole, so that only they need their stability."""

from __future__ import annotations

from dataclasses import replace
from itertools import groupby, pairwise

from delaycc.engine.branches.continuation import (
    CLOSED,
    Branch,
    Point,
    Problem,
    S,
    bifurcations,
    locate,
)


def clip(problem: Problem[S], branch: Branch[S], low: float, high: float) -> list[Branch[S]]:
    """The pieces with the parameter from `low` to `high`. Cut ends are "low" and "high"."""
    points = list(branch.points[:1])
    for a, b in pairwise(branch.points):
        for bound in sorted((low, high), reverse=a.parameter > b.parameter):
            if (a.parameter - bound) * (b.parameter - bound) < 0:
                edge = locate(problem, a, b, lambda p, bound=bound: p.parameter - bound)  # type: ignore[misc]
                points.append(replace(edge, parameter=bound, kind=""))
        points.append(b)
    pieces = []
    for inside, group in groupby(range(len(points)), lambda k: low <= points[k].parameter <= high):
        if inside and len(run := list(group)) > 1:
            cut = [
                "low" if 2 * points[k].parameter < low + high else "high" for k in (run[0], run[-1])
            ]
            ends = (
                cut[0] if run[0] else branch.ends[0],
                branch.ends[1] if run[-1] == len(points) - 1 else cut[1],
            )
            pieces.append(Branch(tuple(points[k] for k in run), ends))
    if len(pieces) > 1 and pieces[0].ends[0] == pieces[-1].ends[1] == CLOSED:
        last, first = pieces.pop(), pieces[0]
        pieces[0] = Branch(last.points + first.points[1:], (last.ends[0], first.ends[1]))
    return pieces


def with_bifurcations(problem: Problem[S], branch: Branch[S]) -> Branch[S]:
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
    return Branch(tuple(points), branch.ends)
