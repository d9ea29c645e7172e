"""What can be asked of a pair, each with the way to hold its answer against the full equation."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Generic, TypeAlias, TypeVar

from delaycc.analysis.coupling.branches import DETUNING, PairBranch, PairTracer, Sweep
from delaycc.analysis.coupling.comparison import (
    absent_states,
    compare_branches,
    compare_exponents,
    compare_states,
)
from delaycc.analysis.coupling.full_search import full_orbits, further_guesses
from delaycc.analysis.coupling.levels import AVERAGED, FULL, PairLevels
from delaycc.analysis.coupling.motifs import FullMotif
from delaycc.analysis.coupling.pairs import Candidate, orbit_candidate
from delaycc.engine.arrays import Array
from delaycc.engine.periodic.orbits import Orbit
from delaycc.errors import ConvergenceError, warn

A = TypeVar("A")
Branches: TypeAlias = tuple[PairBranch, ...]
# The full pair is searched at these parts of a span, for states off the known branches.
_SEARCHED = (0.03, 0.35, 0.65, 0.97)
# A level's own warnings are needless if its leading exponent is right to this part.
_ACCURATE = 0.05
# A state that attracts or repels by less than this in a period is lost in the error of its orbit.
LEAST_GROWTH = 1e-7
# So many other reductions take about as long as the check itself.
_TRIALS = 3


class Question(ABC, Generic[A]):
    """A question at `strength`, or over strengths up to that, whose answer is an A."""

    # About how many orbits of the full pair a check solves for.
    solves: ClassVar[int]

    strength: float

    @property
    def trials(self) -> int:
        """How many other equations may be tried, for one to recommend. A series comes first."""
        return _TRIALS

    @property
    def where(self) -> str:
        """The start of a sentence about the answer."""
        return f"At the strength {self.strength:g}"

    @abstractmethod
    def ask(self, levels: PairLevels, name: str) -> A:
        """The answer at one level."""

    @abstractmethod
    def thorough(self, levels: PairLevels, guide: A | None) -> A:
        """The full equation's answer, from a search that also looks where the `guide` points."""

    @abstractmethod
    def compare(self, levels: PairLevels, answer: A, full: A) -> tuple[A, list[str]]:
        """The answer, marked, and its faults. `full` is from `thorough`."""

    def as_full(self, answer: A) -> A:
        """An answer of the full equation, marked as that."""
        return answer

    def standing(
        self, levels: PairLevels, answer: A, full: A, doubts: list[str], accuracy: list[str]
    ) -> list[str]:
        """The warnings that still hold for an answer that has passed.

        `doubts` are those that came with it, and `accuracy` those of `check_accuracy`.
        """
        return accuracy

    def check_accuracy(self, levels: PairLevels, name: str) -> None:
        """Warn if the answer is from a series in the strength that does not serve."""
        if name == AVERAGED:
            levels.of_pair(name, self.strength).check_accuracy()


@dataclass
class ExponentsQuestion(Question[Array]):
    strength: float
    count: int

    solves = 2

    def ask(self, levels: PairLevels, name: str) -> Array:
        level = levels.of_pair(name, self.strength)
        return levels.synchrony_exponents(level, self.strength, self.count)

    def thorough(self, levels: PairLevels, guide: Array | None) -> Array:
        return self.ask(levels, FULL)

    def compare(self, levels: PairLevels, answer: Array, full: Array) -> tuple[Array, list[str]]:
        if max(abs(answer[0].real), abs(full[0].real)) * levels.pairing.period < LEAST_GROWTH:
            return answer, []
        return answer, compare_exponents(answer, full, abs(self.strength) * levels.pairing.rate)

    def standing(
        self, levels: PairLevels, answer: Array, full: Array, doubts: list[str], accuracy: list[str]
    ) -> list[str]:
        """Here the error is known, so estimates of it count only if it is indeed large."""
        wanted = levels.wanted
        limit = wanted.tolerance if wanted and not wanted.order else _ACCURATE
        accurate = abs(answer[0] - full[0]) <= limit * abs(full[0].real)
        return [] if accurate else doubts + accuracy


@dataclass
class StatesQuestion(Question[list[Candidate]]):
    strength: float
    _orbits: list[Orbit] = field(default_factory=list)

    solves = 20

    def ask(self, levels: PairLevels, name: str) -> list[Candidate]:
        level = levels.of_pair(name, self.strength)
        level.check_strength(self.strength)
        return level.candidates(self.strength)

    def thorough(self, levels: PairLevels, guide: list[Candidate] | None) -> list[Candidate]:
        self._orbits, absent = full_orbits(levels.full.pair, self.strength, guide or [])
        # A search this thorough misses nothing by that, so it is said only as an explanation.
        if guide is None or not self._orbits:
            for why in absent:
                warn(why)
        found = [orbit_candidate(levels.full.pair, orbit, self.strength) for orbit in self._orbits]
        growths = [abs(one.state.exponents[0].real) * one.state.period for one in found]
        if guide is not None and growths and max(growths) < LEAST_GROWTH:
            raise ConvergenceError("its states are all too nearly neutral to be resolved")
        return found

    def compare(
        self, levels: PairLevels, answer: list[Candidate], full: list[Candidate]
    ) -> tuple[list[Candidate], list[str]]:
        known = [(one.state, orbit) for one, orbit in zip(full, self._orbits, strict=True)]
        marked, faults = compare_states(answer, known, levels.pairing.symmetric)
        return [
            one._replace(state=state) for one, state in zip(answer, marked, strict=True)
        ], faults

    def standing(
        self,
        levels: PairLevels,
        answer: list[Candidate],
        full: list[Candidate],
        doubts: list[str],
        accuracy: list[str],
    ) -> list[str]:
        """A user asks after the states in phase and in antiphase even where they are unstable."""
        return absent_states(answer, full, levels.pairing.symmetric) + accuracy

    def as_full(self, answer: list[Candidate]) -> list[Candidate]:
        return [one._replace(state=replace(one.state, confirmed=True, error=0.0)) for one in answer]


class BranchesQuestion(Question[Branches]):
    solves = 200

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.strength = sweep.strongest

    @property
    def where(self) -> str:
        return "For {} from {:g} to {:g}".format(self.sweep.name, *self.sweep.span)

    @property
    def trials(self) -> int:
        """Only the series, where it applies. A richer reduction's branches take minutes."""
        return 1 if self.sweep.strength is None else 0

    def ask(self, levels: PairLevels, name: str) -> Branches:
        return levels.branches(name, self.sweep)

    def thorough(self, levels: PairLevels, guide: Branches | None) -> Branches:
        tracer = PairTracer(FullMotif, levels.pairing, self.sweep)
        tracer.search()
        for branch in guide or ():
            middle = len(branch) // 2
            tracer.seed(float(branch.values[middle]), float(branch.phase_difference[middle]))
        low, high = self.sweep.span
        for share in _SEARCHED:
            value = low + share * (high - low)
            pair, strength = tracer.pair_at(value)
            known = tracer.orbits_near(value)
            for guess in further_guesses(pair, strength, known):
                with contextlib.suppress(ConvergenceError):
                    tracer.add(pair.settle(guess, strength), value)
        return tracer.results()

    def compare(
        self, levels: PairLevels, answer: Branches, full: Branches
    ) -> tuple[Branches, list[str]]:
        symmetric = levels.pairing.symmetric and self.sweep.name != DETUNING
        span, period = self.sweep.span, levels.pairing.period
        return answer, compare_branches(answer, full, span, period, symmetric)
