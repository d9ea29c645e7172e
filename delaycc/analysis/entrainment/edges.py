"""The edges of a plain tongue of the full equation, as two curves of folds along the strength.

A tongue is plain at a strength if one stretch of stable orbits runs from a fold to another, and
there are no more folds. Wherever the curves or the simulations beside them show anything else,
`Edges.at` gives up, and the caller follows the whole branches instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from delaycc.analysis.entrainment.levels.full import FullLevel
from delaycc.analysis.entrainment.problem import LockingProblem
from delaycc.analysis.entrainment.rotation_number import LOCKED, first_verdict
from delaycc.analysis.entrainment.rotation_runs import FullRuns
from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import CLOSED, FOLD, Curve, Point
from delaycc.engine.branches.kinked import KinkedOrbits
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import ConvergenceError, LimitError, ModelError

# A fold is predicted from this many earlier ones.
_REMEMBERED = 4
# The ratio of a fold is an extremum along its branch. The parabola through the last two orbits is
# trusted for the rest of the way, once that is less than this.
_REST = 2e-8
# A fold that takes more steps than this, or is further in arclength, may be another fold.
_MOST_STEPS, _FARTHEST = 5, 0.4
# The multipliers of a fold, but for the one at 1, must be below this.
_CLEARLY_STABLE = 0.999
# Simulations must lock at these parts of the way across the tongue, and not at those.
_INSIDE, _OUTSIDE = (0.25, 0.7), (-0.3, 1.3)
# Their phases must repeat to this part of the tongue's width, and their steps have that tolerance.
_REPEATS, _RTOL = 0.01, 1e-6
# Steps end on the force's jumps for this many periods. Later ones have to find them.
_PERIODS = 2048


class _Fold(NamedTuple):
    """An orbit at a fold, in fractions of its period. `curvature` is d² ratio / ds² there."""

    strength: float
    profile: Periodic
    numbers: Array
    tangent: Periodic
    curvature: float


class Edges:
    """The two folds of a plain tongue, which are followed to ever weaker forces."""

    def __init__(self, problem: LockingProblem, curves: list[list[_Fold]]) -> None:
        self._problem, self._curves = problem, curves
        self._runs = FullRuns(problem.forced, _RTOL)

    @classmethod
    def of(
        cls, problem: LockingProblem, level: FullLevel, branches: Sequence[Curve[Any]]
    ) -> Edges | None:
        """The edges that start from the whole branches at one strength, if those are plain."""
        # Orbits with kicks, jumps or layers are not predicted well by a polynomial in the strength.
        if type(level.problem) not in (Orbits, KinkedOrbits) or not _is_plain(branches):
            return None
        curves = []
        for branch in branches:
            for k, point in enumerate(branch.points):
                if point.kind == FOLD:
                    beside = branch.points[k - 1], branch.points[k + 1]
                    gaps = [level.problem.gap(point, other).along for other in beside]
                    curvature = (beside[1].slope - beside[0].slope) / (gaps[1] - gaps[0])
                    curves.append([_fold(level.strength, point, 0.0, curvature)])
        try:
            return cls(problem, sorted(curves, key=lambda curve: curve[0].numbers[-1]))
        except ModelError:
            return None

    def at(self, level: FullLevel) -> tuple[float, float] | None:
        """The ratios of the folds at the next strength, or None if it may not be plain there."""
        try:
            with np.errstate(all="ignore"):
                for curve in self._curves:
                    curve.append(_solved(level, curve[-_REMEMBERED:]))
                low, high = (float(curve[-1].numbers[-1]) for curve in self._curves)
                agreed = low < high and self._simulations_agree(level.strength, low, high)
        except (ConvergenceError, LimitError):
            return None
        return (low, high) if agreed else None

    def _simulations_agree(self, strength: float, low: float, high: float) -> bool:
        cycles, beats = self._problem.forced.locking

        def locks(share: float) -> bool:
            ratio = max(low + share * (high - low), low / 2)
            run = self._runs.start(strength, ratio, 0.0, _PERIODS)
            count = first_verdict(run, _REPEATS * (high - low) * cycles / beats / high)
            return (count.status, count.beats, count.value) == (LOCKED, beats, cycles / beats)

        return all(map(locks, _INSIDE)) and not any(map(locks, _OUTSIDE))


def _is_plain(branches: Sequence[Curve[Any]]) -> bool:
    folded = [branch for branch in branches if branch.special(FOLD)]
    if len(folded) != 1 or len(folded[0].special(FOLD)) != 2:
        return False
    (branch,) = folded
    others = [point for other in branches if other is not branch for point in other.points]
    first, second = (k for k, point in enumerate(branch.points) if point.kind == FOLD)
    if first == 0 or second == len(branch.points) - 1:
        return False
    inner = branch.points[first + 1 : second]
    outer = branch.points[:first] + branch.points[second + 1 :]
    if branch.ends[0] == CLOSED and outer[0].stability.stable:
        inner, outer = outer, inner
    return (
        bool(inner)
        and all(point.stability.stable for point in inner)
        and not any(point.stability.stable for point in (*outer, *others))
    )


def _fold(strength: float, near: Point[OrbitWithTangent], rest: float, curvature: float) -> _Fold:
    """The fold that lies the arclength `rest` ahead of a point."""
    here = near.solution
    profile = Periodic(here.profile.mesh, here.orbit.profile.series + rest * here.profile.series)
    numbers = here.orbit.numbers + rest * here.numbers
    numbers[-1] -= rest * near.slope / 2
    return _Fold(strength, profile, numbers, here.profile, curvature)


def _solved(level: FullLevel, known: Sequence[_Fold]) -> _Fold:
    """The next fold of a curve: the zero of d ratio / ds, by the secant method along its branch.

    The profile is predicted by the polynomial in the strength through the `known` folds. So are the
    distance from the tip of the tongue and the curvature, over the strength.
    """
    strength, last = level.strength, known[-1]
    nodes = np.array([fold.strength for fold in known])
    weights = np.array(
        [np.prod((strength - nodes[nodes != s]) / (s - nodes[nodes != s])) for s in nodes]
    )
    mesh, tip = last.profile.mesh, level.numbers(level.forced.natural)
    values = np.tensordot(weights, [fold.profile(mesh.points) for fold in known], 1)
    weights *= strength / nodes
    numbers = tip + weights @ [fold.numbers - tip for fold in known]
    curvature = last.curvature * strength / last.strength

    direction = last.tangent, np.zeros_like(numbers)
    point = level.problem.start(Periodic.from_points(mesh, values), numbers, direction)
    travelled = 0.0
    for steps in range(_MOST_STEPS):
        rest = -point.slope / curvature
        travelled += abs(rest)
        if not (curvature * last.curvature > 0 and travelled < _FARTHEST):
            break
        # Until it is measured, the curvature may be off by a tenth.
        if abs(rest * point.slope) < (_REST if steps else _REST / 10):
            multipliers = point.stability.values
            others = np.delete(multipliers, np.argmin(np.abs(multipliers - 1)))
            if np.abs(others).max(initial=0) >= _CLEARLY_STABLE:
                break
            return _fold(strength, point, rest, curvature)
        ahead = level.problem.advance(point, rest)
        curvature = (ahead.slope - point.slope) / rest
        point = ahead
    raise ConvergenceError("The fold is lost, or no longer bounds stable orbits.")
