"""A few orbits of the full equation, which pass an accurate answer without its whole branches.

Their margins are well inside those of the whole check, which decides whenever they are not met.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from delaycc.analysis.entrainment.caveats import Curves
from delaycc.analysis.entrainment.comparison import EDGE, distance
from delaycc.analysis.entrainment.levels.full import FullLevel
from delaycc.analysis.entrainment.levels.level import Level
from delaycc.analysis.entrainment.states import LockedStates, solution_of
from delaycc.engine.branches.continuation import CLOSED, FOLD, SAME_POINT, Curve, Point

# An orbit must be within this part of its half range of the state, and its leading exponent within
# this part of the state's.
_NEAR, _SAME_RATE = 0.2, 0.3
# Along a branch, its ratio must be within this part of the width.
_SAME_RATIO = EDGE / 4
# A loop is probed at its two folds, and at these parts of the way from each fold to the other.
_BETWEEN = (0.15, 0.38, 0.62, 0.85)
# At the edge, the full equation's branch may rise this steeply, in widths for a unit of arclength.
# On a sine, the true fold is then another hundredth of the width away.
_FLAT = 0.1


def states_hold(
    curves: Curves, states: LockedStates, full: FullLevel, orbits: Sequence[Point[Any]]
) -> bool:
    """Whether accurate states, away from any fold, are all that the simulations reach."""
    loop = _simple_loop(curves)
    if loop is None or not any(state.stable for state in states):
        return False
    ratio, (low, high) = states[0].ratio, _extent(loop)
    if min(ratio - low, high - ratio) < EDGE * (high - low):
        return False
    for state in states:
        errors = [distance(solution_of(state), full.solution(p, ratio)) for p in orbits]
        rates = full.exponents(orbits[int(np.argmin(errors))])
        if min(errors) > _NEAR or not _same_rate(state.exponents[0], rates[0]):
            return False
    return all(
        any(full.gap(orbit, found).distance < SAME_POINT for orbit in orbits)
        for found in full.attractors((ratio, ratio))
    )


def branches_hold(
    level: Level, curves: Curves, full: FullLevel, ratios: tuple[float, float]
) -> bool:
    """Whether the full equation follows a plain tongue all the way round, and has nothing else."""
    loop = _simple_loop(curves)
    if loop is None:
        return False
    low, high = _extent(loop)
    width = high - low
    # With an edge near the end of the ratios, a small error decides whether anything is locked.
    if min(high, ratios[1]) - max(low, ratios[0]) < EDGE * width:
        return False
    points = loop.points[:-1]
    for k in _probes(points):
        point, state = points[k], level.solution(points[k], points[k].parameter)
        behind, ahead = (points[(k + side) % len(points)] for side in (-1, 1))
        orbit = full.orbit_across(state, *(level.solution(p, p.parameter) for p in (behind, ahead)))
        if orbit is None or abs(orbit.parameter - point.parameter) > _SAME_RATIO * width:
            return False
        if distance(state, full.solution(orbit, orbit.parameter)) > _NEAR:
            return False
        if point.kind:
            if abs(orbit.slope) > _FLAT * width:
                return False
        elif not _same_rate(level.exponents(point)[0], full.exponents(orbit)[0]):
            return False
    return _all_on(level, loop, full, ratios)


def _all_on(level: Level, loop: Curve[Any], full: FullLevel, ratios: tuple[float, float]) -> bool:
    """Whether every stable orbit that simulations reach is near a stable state of the loop."""
    stable = [point for point in loop.points if point.kind or point.stability.stable]
    for found in full.attractors(ratios):
        nearest = min(stable, key=lambda point: abs(point.parameter - found.parameter))
        states = level.solution(nearest, nearest.parameter), full.solution(found, found.parameter)
        if distance(*states) > 2 * _NEAR and found.stability.stable:
            return False
    return True


def _simple_loop(curves: Curves) -> Curve[Any] | None:
    """The only branch, if it is a loop with two folds that is stable from one to the other."""
    if len(curves) != 1 or curves[0].ends[0] != CLOSED or len(curves[0].special(FOLD)) != 2:
        return None
    stable = [point.stability.stable for point in curves[0].points if not point.kind]
    return curves[0] if sum(a != b for a, b in pairwise(stable)) == 2 else None


def _extent(loop: Curve[Any]) -> tuple[float, float]:
    low, high = sorted(point.parameter for point in loop.special(FOLD))
    return low, high


def _probes(points: Sequence[Point[Any]]) -> list[int]:
    """The places of a loop's points to probe, the folds first."""
    first, second = (k for k, point in enumerate(points) if point.kind)
    arcs = (first, second), (second, first + len(points))
    between = {round(a + share * (b - a)) % len(points) for a, b in arcs for share in _BETWEEN}
    return [first, second, *sorted(between - {first, second})]


def _same_rate(ours: complex, theirs: complex) -> bool:
    return bool(abs(ours - theirs) <= _SAME_RATE * abs(ours.real))
