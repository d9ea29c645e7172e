"""The branches over an interval of the ratio: the question, and its check."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, pairwise
from typing import Any

from numpy.typing import ArrayLike

from delaycc.analysis.entrainment import caveats, checking, comparison, spot_checks
from delaycc.analysis.entrainment.arguments import checked_ratios
from delaycc.analysis.entrainment.branches import Branches, branches_within, marked_branches
from delaycc.analysis.entrainment.caveats import Caveats
from delaycc.analysis.entrainment.levels.full import FullLevel
from delaycc.analysis.entrainment.levels.level import Level, has_stable
from delaycc.analysis.entrainment.problem import LEVELS
from delaycc.analysis.entrainment.questions import (
    Answer,
    Verdict,
    candidates,
    orbits_at,
    orbits_near,
    points_at,
)
from delaycc.analysis.entrainment.states import (
    LockedState,
    Origin,
)
from delaycc.engine.branches.continuation import Point
from delaycc.stages.arguments import choice, real


def find_branches(
    origin: Origin, strength: float, ratios: ArrayLike, level: str, check: bool
) -> Branches:
    """`Entrainment.branches`, from its arguments as they were given."""
    choice(level, "level", LEVELS)
    question = BranchesOver(real(strength, "strength"), checked_ratios(ratios))
    (branches,), said = checking.answers(origin, [question], level, check)
    checking.say(said, check)
    return branches


@dataclass(frozen=True)
class BranchesOver:
    """Which branches of locked states are there over an interval of the ratio?"""

    strength: float
    ratios: tuple[float, float]

    def answer(
        self, origin: Origin, level: Level, hints: Sequence[Point[Any]] = ()
    ) -> Answer[Branches]:
        curves = level.curves(self.ratios, hints)
        notes, (gaps, doubts) = origin.problem.series_remarks(level.name, self.strength)
        gaps += caveats.of_continuation(level, curves)
        gaps += caveats.of_range(level, curves, self.ratios, upward=True)
        doubts += caveats.of_accuracy(level, curves)
        result = branches_within(origin, level, curves, self.ratios, notes)
        return Answer(result, Caveats(gaps, doubts), level, curves)

    def hints(self, result: Branches, full: FullLevel) -> list[Point[Any]]:
        return orbits_near(full, list(_stable_middles(result)))

    def glance(self, answer: Answer[Branches], full: FullLevel) -> Verdict[Branches] | None:
        if not spot_checks.branches_hold(answer.level, answer.curves, full, self.ratios):
            return None
        return Verdict(marked_branches(answer.result, True, lambda _: True), [], None)

    def judge(
        self, result: Branches, truth: Answer[Branches], hints: Sequence[Point[Any]]
    ) -> Verdict[Branches]:
        width, faults = _tongue_width(truth), []
        for least in count(1):
            ours, theirs = result.stable_ratios(least), truth.result.stable_ratios(least)
            faults = comparison.interval_faults(ours, theirs, least, width, self.ratios)
            if faults or not (ours or theirs):
                break
        error = 0.0 if faults else _central_error(result, truth)
        if error > comparison.FAR:
            faults = [f"the stable state in the middle is off by {error:.0%} of its half range"]

        def has_counterpart(state: LockedState) -> bool:
            torus = "torus" if state.kind == "Hopf" else state.kind
            ratios = [other.ratio for other in truth.result.special if other.kind == torus]
            return any(abs(ratio - state.ratio) <= comparison.EDGE * width for ratio in ratios)

        return Verdict(marked_branches(result, not faults, has_counterpart), faults, truth, error)

    def marked(self, result: Branches, confirmed: bool | None) -> Branches:
        return marked_branches(result, confirmed)


def _stable_middles(branches: Branches) -> Iterator[LockedState]:
    """The state in the middle of each stable stretch."""
    for branch in branches:
        for stable, run in branch.stretches():
            states = [state for state in branch.states[run] if state.stable]
            if stable and states:
                middle = (branch.values[run.start] + branch.values[run.stop - 1]) / 2
                yield min(states, key=lambda state: abs(state.ratio - middle))


def _tongue_width(truth: Answer[Branches]) -> float:
    """The length of the ratios at which the full equation locks, those not asked for included.

    A strong force can hold the state at every ratio, and then only the ratios asked for count.
    """
    locked, (low, high) = truth.result.stable_ratios(), truth.result.ratios
    within = sum(end - start for start, end in locked)
    if locked and low < locked[0][0] and locked[-1][1] < high:
        return within
    open_ends = [
        curve.points[k].stability.stable
        for curve in truth.curves
        for k in (0, -1)
        if curve.ends[k] in ("low", "high")
    ]
    if any(open_ends) or not has_stable(truth.curves):
        return within or high - low
    ratios = [
        point.parameter
        for curve in truth.curves
        for pair in pairwise(curve.points)
        if any(end.stability.stable and not end.kind for end in pair)
        for point in pair
    ]
    return max(ratios) - min(ratios)


def _central_error(result: Branches, truth: Answer[Branches]) -> float:
    """The least error in the middle of a stable stretch, since edges can be right by chance."""
    locked, errors = truth.result.stable_ratios(), []
    for state in _stable_middles(result):
        if any(low < state.ratio < high for low, high in locked):
            points = points_at(truth.level, truth.curves, state.ratio)
            stable = [point for point in points if point.stability.stable]
            orbits = orbits_at(truth.level, stable, state.ratio)
            errors.append(comparison.matches(candidates([state]), orbits)[0].error)
    return min(errors, default=0.0)
