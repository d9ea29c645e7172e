"""Locked states at one ratio, their branches over ratios, and the tongue over strengths."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from delaycc.analysis.entrainment.levels import POLE, RANGE, SUPPRESSED, Level
from delaycc.analysis.entrainment.states import LockedState, LockedStates
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.branches.continuation import (
    FOLD,
    SAME_POINT,
    STALLED,
    TOO_LONG,
    Branch,
    Point,
    cut,
)
from delaycc.engine.branches.pieces import clip, with_bifurcations
from delaycc.engine.branches.stability import HOPF, TORUS
from delaycc.errors import warn
from delaycc.printing.tables import text_table
from delaycc.reduction.result import frame_of
from delaycc.results import Result

if TYPE_CHECKING:
    from delaycc.analysis.entrainment.result import Entrainment

_SAME_RATIO = 1e-9  # relative: a symmetry of the model or of the force repeats a fold this exactly
_ROUGH = 1e-6  # of an orbit's swing: a larger error is reported
# Of the oscillation's size. A further branch that stays this far from the cycle is not its own.
_DETACHED = 0.1
_UNDECIDED = 1e-9  # of the frequency: the sign of a smaller exponent of an orbit may be an error


class LockedBranch(Result):
    """A curve of locked `states`, in order. `ends` says why it stops before and after them."""

    states: tuple[LockedState, ...]
    ends: tuple[str, str]

    def __init__(self, level: Level, branch: Branch[Any]) -> None:
        self._set(states=tuple(LockedState(level, p) for p in branch.points), ends=branch.ends)

    def _column(self, name: str) -> Array:
        return frozen([getattr(state, name) for state in self.states])

    ratio = property(lambda self: self._column("ratio"))
    phase = property(lambda self: self._column("phase"))
    amplitude = property(lambda self: self._column("amplitude"))
    maximum = property(lambda self: self._column("maximum"))
    minimum = property(lambda self: self._column("minimum"))
    stable = property(lambda self: self._column("stable"))

    def stretches(self) -> list[tuple[bool, slice]]:
        """Runs of states that are stable or not. Neighbouring runs share a state."""
        runs: list[tuple[bool, slice]] = []
        for k, (a, b) in enumerate(pairwise(self.states)):
            stable = all(state.stable for state in (a, b) if not state.kind)
            start = runs.pop()[1].start if runs and runs[-1][0] == stable and not a.kind else k
            runs.append((stable, slice(start, k + 2)))
        return runs

    def __repr__(self) -> str:
        return "<LockedBranch: {} states, ends: {} and {}>".format(len(self.states), *self.ends)


class Branches(Result, Sequence[LockedBranch]):
    """The branches within some `ratios`. `notes` says where one ends early, and why."""

    entrainment: Entrainment
    level: str
    strength: float
    ratios: tuple[float, float]
    notes: tuple[str, ...]
    _branches: tuple[LockedBranch, ...]

    def __init__(self, level: Level, ratios: tuple[float, float]) -> None:
        curves = level.curves(sum(ratios) / 2)
        clipped = [list(clip(level, curve, *ratios)) for curve in curves]
        pieces = [piece for own in clipped for piece in own]
        _warn_if_incomplete(level, curves)
        _warn_if_detached(level, curves, list(map(bool, clipped)))
        exits = _exits(level, curves, upward=True)
        if exits and min(exits) <= ratios[1] and ratios[0] <= max(exits):
            _warn_of_range(level, f"for ratios from about {min(exits):.6g} to {max(exits):.6g}")
        self._set(
            entrainment=level.entrainment,
            level=level.name, strength=level.strength, ratios=ratios, notes=_notes(level, pieces),
            _branches=tuple(LockedBranch(level, with_bifurcations(level, p)) for p in pieces),
        )  # fmt: skip

    @cached
    def special(self) -> LockedStates:
        """The states at folds and other bifurcations, by rising ratio."""
        states = [state for branch in self for state in branch.states if state.kind]
        return LockedStates(sorted(states, key=lambda state: state.ratio))

    @property
    def folds(self) -> list[float]:
        """The sorted ratios at which two locked states meet."""
        return self._ratios_of(FOLD)

    @property
    def hopf_points(self) -> list[float]:
        """The sorted ratios of Hopf points, which for orbits are torus bifurcations."""
        return self._ratios_of(HOPF, TORUS)

    def _ratios_of(self, *kinds: str) -> list[float]:
        return _distinct([state.ratio for state in self.special if state.kind in kinds])

    def stable_ratios(self, count: int = 1) -> list[tuple[float, float]]:
        """The intervals of the ratio with at least `count` stable locked states."""
        spans = [
            sorted((branch.states[run.start].ratio, branch.states[run.stop - 1].ratio))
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
        head = "Branches ({}, strength {:g}, ratios {:g} to {:g}): {}"
        rows = [(f"  {state.kind}", f"{state.ratio:.8g}") for state in self.special]
        lines = [head.format(self.level, self.strength, *self.ratios, len(self)), text_table(rows)]
        return "\n".join(filter(None, [*lines, *self.notes]))


class Tongue(Result):
    """An Arnold tongue. For each of the `strengths`, `locked` lists the intervals of the ratio
    with a stable locked state, `bistable` those with two or more, and `folds` the folds.
    """

    level: str
    strengths: Array
    ratios: tuple[float, float]
    locked: tuple[tuple[tuple[float, float], ...], ...]
    bistable: tuple[tuple[tuple[float, float], ...], ...]
    folds: tuple[tuple[float, ...], ...]
    notes: tuple[str, ...]

    def __init__(
        self, level: str, strengths: Array, ratios: tuple[float, float], natural: float,
        slices: Sequence[Branches | None],
    ) -> None:  # fmt: skip
        """A slice is None at the strength 0, where the tongue is the one point `natural`."""
        tip = ((natural, natural),) * (ratios[0] <= natural <= ratios[1])
        cut_short = [own.strength for own in slices if own and _stable_end(own)]
        notes = [
            f"From the strength {min(cut_short, key=abs):g}, stable states reach the end of the "
            'range in which the equations hold, so the tongue may be wider. Use level="dde".'
        ] if cut_short else []  # fmt: skip
        self._set(
            level=level, strengths=frozen(strengths), ratios=ratios, notes=tuple(notes),
            locked=tuple(tip if own is None else tuple(own.stable_ratios(1)) for own in slices),
            bistable=tuple(tuple(own.stable_ratios(2)) if own else () for own in slices),
            folds=tuple(tuple(own.folds) if own else () for own in slices),
        )  # fmt: skip
        for note in notes:
            warn(note)

    def __repr__(self) -> str:
        return (
            f"<Tongue ({self.level}): {self.strengths.size} strengths up to "
            f"{self.strengths.max():g}, {sum(map(bool, self.bistable))} with a bistable window>"
        )


def states_at(level: Level, ratio: float) -> LockedStates:
    """The branches cut at one ratio, by the rising maximum of the first state."""
    curves, points = level.curves(ratio), list[Point[Any]]()
    cuts = [list(filter(level.inside, cut(level, curve, ratio))) for curve in curves]
    for point in (point for own in cuts for point in own):
        if all(level.gap(p, point).distance > SAME_POINT for p in points):
            points.append(point)
    states = [LockedState(level, point, ratio) for point in points]
    states.sort(key=lambda state: float(f"{state.maximum[0]:.8g}"))
    _warn_if_incomplete(level, curves)
    _warn_if_detached(level, curves, list(map(bool, cuts)))
    # Below the range lies the shaken equilibrium, which matters only if nothing else is stable.
    exits = _exits(level, curves, upward=any(state.stable for state in states))
    if exits and min(exits) <= ratio <= max(exits):
        _warn_of_range(level, f"at the ratio {ratio:g}")
    least = _UNDECIDED / level.reduction.period
    if level.name != "averaged" and any(
        abs(state.exponents.real.max(initial=-np.inf)) < least for state in states
    ):
        warn(
            "A locked state is neutral to within the accuracy of its exponents, so its stability "
            "is not known. Use a stronger force, or move the ratio away from the bifurcation."
        )
    return LockedStates(states, _notes(level, curves))


def _distinct(ratios: list[float]) -> list[float]:
    ratios = sorted(ratios)
    same = _SAME_RATIO * (ratios[-1] - ratios[0]) + 1e-13 if ratios else 0
    return ratios[:1] + [b for a, b in pairwise(ratios) if b - a > same]


def _stable_end(branches: Branches) -> bool:
    return any(
        branch.ends[k] == RANGE and branch.states[k].stable for branch in branches for k in (0, -1)
    )


def _ends(curves: Sequence[Branch[Any]]) -> Iterator[tuple[Point[Any], str]]:
    return ((curve.points[k], curve.ends[k]) for curve in curves for k in (0, -1))


def _exits(level: Level, curves: Sequence[Branch[Any]], upward: bool) -> list[float]:
    """The ratios at which branches leave the range of amplitudes; if `upward`, not below it."""
    ends = [point for point, why in _ends(curves) if why == RANGE]
    if upward and level.reduction.modes == 1:
        ends = [point for point in ends if LockedState(level, point).amplitude > 0]
    return [point.parameter for point in ends]


def _warn_of_range(level: Level, where: str) -> None:
    fix = "Raise the order" if level.reduction.frame == "isostable" else "Weaken the force"
    warn(
        f"Locked states may be missing {where}: a branch leaves the amplitudes for which these "
        f'equations hold. {fix}, or use level="dde".'
    )


def _warn_if_detached(level: Level, curves: Sequence[Branch[Any]], used: Sequence[bool]) -> None:
    """The Floquet frame's equations can have free cycles of their own, and those lock too."""
    reduction = level.reduction
    if level.name == "dde" or frame_of(reduction).shear is None or len(curves) < 2:
        return
    nearest = np.array([
        min(np.linalg.norm(LockedState(level, point).amplitude) for point in curve.points)
        for curve in curves
    ])  # fmt: skip
    detached = nearest > nearest.min() + _DETACHED * frame_of(reduction).amplitude_unit
    if (detached & used).any():
        warn(
            "Some of these locked states are on a separate branch that never comes near the cycle: "
            f"its amplitude stays above {nearest[detached & used].min():.2g} in size. It may be an "
            'artefact of the Floquet frame. Check with level="dde" or frame="isostable".'
        )


def _notes(level: Level, curves: Sequence[Branch[Any]]) -> tuple[str, ...]:
    reduction = level.reduction
    reasons = {
        POLE: "1 + a0*R reaches 0, the pole of the equations"
        if level.name == "averaged"
        else "the denominator of the phase equation nears 0 at some phase, which is its pole",
        RANGE: f"the amplitude leaves the range {frame_of(reduction).range_text} of the series"
        if reduction.frame == "isostable"
        else "the amplitude is several times the size of the cycle",
        SUPPRESSED: "it is unstable and less than half the size of the cycle",
        STALLED: "it could not be followed further",
        TOO_LONG: "it has too many points",
    }
    return tuple(
        f"A branch ends at the ratio {point.parameter:.7g}, where {reasons[why]}."
        for point, why in _ends(curves)
        if why in reasons
    )


def _warn_if_incomplete(level: Level, curves: Sequence[Branch[Any]]) -> None:
    if level.name == "averaged" and not level.entrainment._averaged.locks:
        warn(
            "This force averages to nothing at {}:{} locking, so the averaged equations have no "
            'locked state. A narrow tongue of higher order may exist: use level="reduced" or '
            '"dde".'.format(*level.entrainment.locking)
        )
    elif not curves:
        warn(
            f"No locked state was found at any ratio at the strength {level.strength:g}. The force "
            "may be too strong for these equations: weaken it, or try another level."
        )
    error = max((level.error(point) for curve in curves for point in curve.points), default=0)
    if error > _ROUGH:
        warn(
            f"These orbits have errors of about {error:.1g} of their size. The usual cause is a "
            "jump of the force, read through a distributed delay. Smooth the jump for more digits."
        )
    for point, why in _ends(curves):
        if why in (STALLED, TOO_LONG):
            warn(
                f"A branch could not be followed past the ratio {point.parameter:.7g}, so locked "
                "states may be missing. Try a weaker force, or another level."
            )
