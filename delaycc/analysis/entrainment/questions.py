"""What is asked at one strength: the states at a ratio, or the branches over an interval.

A question can be put to any level, and can hold the answer against the full equation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from delaycc.analysis.entrainment import caveats, comparison, spot_checks
from delaycc.analysis.entrainment.branches import Branches
from delaycc.analysis.entrainment.caveats import Caveats, Curves
from delaycc.analysis.entrainment.comparison import Candidate
from delaycc.analysis.entrainment.levels.full import FullLevel
from delaycc.analysis.entrainment.levels.level import Level
from delaycc.analysis.entrainment.states import (
    LockedState,
    LockedStates,
    Origin,
    marked_state,
    solution_of,
    states_at,
)
from delaycc.engine.branches.continuation import SAME_POINT, Point, cut

A = TypeVar("A", LockedStates, Branches)


class Answer(NamedTuple, Generic[A]):
    """A result, with its warnings and the level and the whole curves that it was cut from."""

    result: A
    caveats: Caveats
    level: Level
    curves: Curves


class Verdict(NamedTuple, Generic[A]):
    """A result with its marks, its `faults` as clauses, and the full equation's own answer.

    That answer is None if the result passed without it. `error` is the largest that was measured
    for a stable state.
    """

    result: A
    faults: list[str]
    truth: Answer[A] | None
    error: float = 0.0


class Question(Protocol[A]):
    @property
    def strength(self) -> float: ...

    @property
    def ratios(self) -> tuple[float, float]: ...

    def answer(self, origin: Origin, level: Level, hints: Sequence[Point[Any]] = ()) -> Answer[A]:
        """The level's answer. `hints` are points of the level that its branches must pass."""

    def hints(self, result: A, full: FullLevel) -> list[Point[Any]]:
        """Orbits of the full equation that Newton's method finds from the result's states."""

    def glance(self, answer: Answer[A], full: FullLevel) -> Verdict[A] | None:
        """A pass, if a few points of the full equation leave no doubt. It never fails an answer."""

    def judge(self, result: A, truth: Answer[A], hints: Sequence[Point[Any]]) -> Verdict[A]:
        """Hold a result against the full equation's answer."""

    def marked(self, result: A, confirmed: bool | None) -> A:
        """The result with another overall mark."""


@dataclass(frozen=True)
class StatesAt:
    """Which locked states are there at one ratio?"""

    strength: float
    ratio: float

    @property
    def ratios(self) -> tuple[float, float]:
        return self.ratio, self.ratio

    def answer(
        self, origin: Origin, level: Level, hints: Sequence[Point[Any]] = ()
    ) -> Answer[LockedStates]:
        curves = level.curves(self.ratios, hints)
        points = points_at(level, curves, self.ratio)
        notes, (gaps, doubts) = origin.problem.series_remarks(level.name, self.strength)
        states = states_at(origin, level, points, self.ratio, caveats.notes(level, curves) + notes)
        # Below the range lies the shaken equilibrium, which matters only if nothing else is stable.
        stable = any(state.stable for state in states)
        gaps += caveats.of_continuation(level, curves)
        gaps += caveats.of_range(level, curves, self.ratios, upward=stable)
        doubts += caveats.of_accuracy(level, curves) + caveats.of_neutrality(level, points)
        return Answer(states, Caveats(gaps, doubts), level, curves)

    def hints(self, result: LockedStates, full: FullLevel) -> list[Point[Any]]:
        return _distinct(full, orbits_near(full, result))

    def glance(self, answer: Answer[LockedStates], full: FullLevel) -> Verdict[LockedStates] | None:
        hints = self.hints(answer.result, full)
        states, faults = held_against(answer.result, orbits_at(full, hints, self.ratio))
        errors = [state.error or 0.0 for state in states]
        if faults or not spot_checks.states_hold(answer.curves, states, full, hints):
            return None
        return Verdict(states, [], None, max(errors))

    def judge(
        self, result: LockedStates, truth: Answer[LockedStates], hints: Sequence[Point[Any]]
    ) -> Verdict[LockedStates]:
        # An orbit beyond the end of the full equation's branches is one of its states all the same.
        beyond = [point for point in hints if not truth.level.inside(point)]
        orbits = candidates(truth.result) + orbits_at(truth.level, beyond, self.ratio)
        states, faults = held_against(result, orbits)
        errors = [state.error or 0.0 for state in states if state.stable]
        return Verdict(states, faults, truth, max(errors, default=0.0))

    def marked(self, result: LockedStates, confirmed: bool | None) -> LockedStates:
        return LockedStates(result, result.notes, confirmed, result.level)


def held_against(states: LockedStates, orbits: list[Candidate]) -> tuple[LockedStates, list[str]]:
    """The states with their marks, and their faults, if the full equation has these orbits."""
    ours = candidates(states)
    found = comparison.matches(ours, orbits)
    faults = comparison.state_faults(ours, orbits, found)
    marked = [
        marked_state(state, match.confirmed, match.error)
        for state, match in zip(states, found, strict=True)
    ]
    return LockedStates(marked, states.notes, not faults, states.level), faults


def orbits_at(level: Level, points: Sequence[Point[Any]], ratio: float) -> list[Candidate]:
    return [Candidate(level.solution(point, ratio), point.stability.stable) for point in points]


def candidates(states: Sequence[LockedState]) -> list[Candidate]:
    return [Candidate(solution_of(state), state.stable) for state in states]


def orbits_near(full: FullLevel, states: Sequence[LockedState]) -> list[Point[Any]]:
    found = (full.orbit_near(solution_of(state)) for state in states)
    return [point for point in found if point is not None]


def _distinct(level: Level, found: Sequence[Point[Any]]) -> list[Point[Any]]:
    points: list[Point[Any]] = []
    for point in found:
        if all(level.gap(known, point).distance > SAME_POINT for known in points):
            points.append(point)
    return points


def points_at(level: Level, curves: Curves, ratio: float) -> list[Point[Any]]:
    found = [point for curve in curves for point in cut(level, curve, ratio)]
    return _distinct(level, list(filter(level.inside, found)))
