"""The branches of locked states over an interval of the ratio."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, overload

import numpy as np

import delaycc
from delaycc.analysis.bifurcations.branch import Branch, values_at
from delaycc.analysis.entrainment import caveats
from delaycc.analysis.entrainment.levels.level import Level
from delaycc.analysis.entrainment.states import (
    MARKS,
    LockedState,
    LockedStates,
    Origin,
    locked_state,
    marked_state,
)
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.branches import continuation
from delaycc.engine.branches.continuation import FOLD
from delaycc.engine.branches.pieces import clip, with_bifurcations
from delaycc.engine.branches.stability import HOPF, TORUS
from delaycc.printing.tables import text_table
from delaycc.results import Result

# A symmetry of the model or of the force repeats a fold to within this part of the tongue's width,
# or else to within rounding.
_SAME_RATIO, _ROUNDING = 1e-9, 1e-13


class LockedBranch(Branch):
    """A curve of locked states along the ratio. It has the attributes of a `Branch` too.

    Attributes
    ----------
    states : tuple of LockedState
        The states, in order along the curve.
    """

    states: tuple[LockedState, ...]

    @property
    def special(self) -> LockedStates:
        """The states at its bifurcations, in order along the curve."""
        return LockedStates([state for state in self.states if state.kind])

    @property
    def ratio(self) -> Array:
        """The ratio of each state, which is also in `values`."""
        return self.values

    @property
    def phase(self) -> Array:
        """The mean ψ of each state."""
        return frozen([state.phase for state in self.states])

    @property
    def amplitude(self) -> Array:
        """The mean R of each state."""
        return frozen([state.amplitude for state in self.states])

    @property
    def maximum(self) -> Array:
        """The largest values of the model's states, with a row for each locked state."""
        return frozen([state.maximum for state in self.states])

    @property
    def minimum(self) -> Array:
        """The least values of the model's states, with a row for each locked state."""
        return frozen([state.minimum for state in self.states])


class Branches(Result, Sequence[LockedBranch]):
    """A sequence of the branches of locked states at one strength.

    Attributes
    ----------
    entrainment : Entrainment
        The oscillator and the force.
    level : str
        The equations that the states solve.
    strength : float
        The strength of the force.
    ratios : tuple of float
        The interval of the ratio that the branches are cut to.
    notes : tuple of str
        Where a branch ends early, and why.
    confirmed : bool or None
        Whether the full equation has stable states over the same ratios, with each edge within a
        tenth of the tongue's width. None if not checked.
    """

    entrainment: delaycc.Entrainment
    level: str
    strength: float
    ratios: tuple[float, float]
    notes: tuple[str, ...]
    confirmed: bool | None
    _branches: tuple[LockedBranch, ...]

    @cached
    def special(self) -> LockedStates:
        """The states at folds and other bifurcations, by rising ratio."""
        states = [state for branch in self for state in branch.states if state.kind]
        return LockedStates(sorted(states, key=lambda state: state.ratio))

    @property
    def folds(self) -> list[float]:
        """The sorted ratios at which two locked states meet."""
        return _distinct(values_at(self, FOLD).tolist())

    @property
    def hopf_points(self) -> list[float]:
        """The sorted ratios of Hopf points, which for orbits are torus bifurcations."""
        return _distinct(values_at(self, HOPF, TORUS).tolist())

    def stable_ratios(self, count: int = 1) -> list[tuple[float, float]]:
        """The intervals of the ratio in which there are stable locked states.

        Parameters
        ----------
        count : int
            How many stable states there must be, at least.

        Returns
        -------
        list of tuple
            Pairs (low, high), in rising order.
        """
        spans = [
            sorted(branch.values[[run.start, run.stop - 1]].tolist())
            for branch in self
            for stable, run in branch.stretches()
            if stable
        ]
        intervals: list[tuple[float, float]] = []
        for low, high in pairwise(_distinct([end for span in spans for end in span])):
            if sum(a < (low + high) / 2 < b for a, b in spans) >= count:
                joined = intervals and intervals[-1][1] == low
                intervals.append((intervals.pop()[0] if joined else low, high))
        return intervals

    @overload
    def __getitem__(self, index: int) -> LockedBranch: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[LockedBranch]: ...
    def __getitem__(self, index: int | slice) -> LockedBranch | Sequence[LockedBranch]:
        return self._branches[index]

    def __len__(self) -> int:
        return len(self._branches)

    def __repr__(self) -> str:
        head = "Branches ({}, strength {:g}, ratios {:g} to {:g}): {}, {}"
        head = head.format(
            self.level, self.strength, *self.ratios, len(self), MARKS[self.confirmed]
        )
        rows = [
            (f"  {s.kind}", f"{s.ratio:.8g}", MARKS[False] if s.confirmed is False else "")
            for s in self.special
        ]
        return "\n".join(filter(None, [head, text_table(rows), *self.notes]))


def branches_within(
    origin: Origin,
    level: Level,
    curves: caveats.Curves,
    ratios: tuple[float, float],
    notes: tuple[str, ...],
) -> Branches:
    """The level's curves, cut to an interval of the ratio, with their bifurcations."""
    pieces = [piece for curve in curves for piece in clip(level, curve, *ratios)]
    found = tuple(_branch(origin, level, with_bifurcations(level, piece)) for piece in pieces)
    notes = caveats.notes(level, pieces) + notes
    return Branches(origin.entrainment, level.name, level.strength, ratios, notes, None, found)


def marked_branches(
    branches: Branches, confirmed: bool | None, judge: Callable[[LockedState], bool] | None = None
) -> Branches:
    """The same branches with the outcome of their check. `judge` marks each bifurcation."""

    def marked(state: LockedState) -> LockedState:
        return marked_state(state, judge(state)) if judge and state.kind else state

    found = tuple(replace(one, states=tuple(map(marked, one.states))) for one in branches)
    return replace(branches, confirmed=confirmed, _branches=found)


def _branch(origin: Origin, level: Level, curve: continuation.Curve[Any]) -> LockedBranch:
    return branch_of([locked_state(origin, level, point) for point in curve.points], curve.ends)


def branch_of(states: Sequence[LockedState], ends: tuple[str, str]) -> LockedBranch:
    """The branch through some states, with the reasons for its ends."""
    return LockedBranch(
        parameter="ratio",
        values=np.array([state.ratio for state in states]),
        stable=np.array([state.stable for state in states]),
        kinds=tuple(state.kind for state in states),
        ends=ends,
        states=tuple(states),
    )


def _distinct(ratios: list[float]) -> list[float]:
    ratios = sorted(ratios)
    same = _SAME_RATIO * (ratios[-1] - ratios[0]) + _ROUNDING if ratios else 0
    return ratios[:1] + [b for a, b in pairwise(ratios) if b - a > same]
