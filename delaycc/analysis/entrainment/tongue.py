"""An Arnold tongue: the branches of locked states at each of several strengths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

from delaycc.analysis.entrainment.branches import Branches
from delaycc.analysis.entrainment.levels.level import RANGE
from delaycc.analysis.entrainment.states import MARKS
from delaycc.engine.arrays import Array, frozen
from delaycc.results import Result

Intervals: TypeAlias = tuple[tuple[float, float], ...]


class Tongue(Result):
    """An Arnold tongue, cut at several strengths.

    Attributes
    ----------
    level : str
        The equations that were solved.
    strengths : ndarray
        The strengths of the force.
    ratios : tuple of float
        The interval of the ratio that was searched.
    locked : tuple
        For each strength, the intervals (low, high) of the ratio with a stable locked state.
    bistable : tuple
        The same, for two or more stable states.
    folds : tuple
        For each strength, the ratios at which two locked states meet.
    notes : tuple of str
        Where the tongue may be incomplete, and the estimated errors of a series in the strength.
    confirmed : bool or None
        Whether it passed its check against the full equation at every strength. It is False if it
        failed at one, and otherwise None if one was not checked.
    checks : tuple
        The same for each strength.
    """

    level: str
    strengths: Array
    ratios: tuple[float, float]
    locked: tuple[Intervals, ...]
    bistable: tuple[Intervals, ...]
    folds: tuple[tuple[float, ...], ...]
    notes: tuple[str, ...]
    confirmed: bool | None
    checks: tuple[bool | None, ...]

    def __repr__(self) -> str:
        return (
            f"<Tongue ({self.level}): {self.strengths.size} strengths up to "
            f"{self.strengths.max():g}, {sum(map(bool, self.bistable))} with a bistable window, "
            f"{MARKS[self.confirmed]}>"
        )


def tongue_of(
    level: str,
    strengths: Array,
    ratios: tuple[float, float],
    natural: float,
    slices: Sequence[Branches | None],
    notes: Sequence[str],
) -> Tongue:
    """A slice is None at the strength 0, where the tongue is the one point `natural`."""
    tip = ((natural, natural),) if ratios[0] <= natural <= ratios[1] else ()
    marks = [cut.confirmed for cut in slices if cut is not None]
    confirmed = None if None in marks else True
    if False in marks:
        confirmed = False
    return Tongue(
        level=level,
        strengths=frozen(strengths),
        ratios=ratios,
        locked=tuple(tip if cut is None else tuple(cut.stable_ratios(1)) for cut in slices),
        bistable=tuple(tuple(cut.stable_ratios(2)) if cut else () for cut in slices),
        folds=tuple(tuple(cut.folds) if cut else () for cut in slices),
        notes=tuple(notes),
        confirmed=confirmed,
        checks=tuple(True if cut is None else cut.confirmed for cut in slices),
    )


def of_range(slices: Sequence[Branches]) -> list[str]:
    """A warning if stable states reach the end of their equations, unless that did no harm."""
    cut_short = [cut.strength for cut in slices if not cut.confirmed and _ends_stable(cut)]
    if not cut_short:
        return []
    return [
        f"From the strength {min(cut_short, key=abs):g}, stable states reach the end of the "
        'range in which the equations hold, so the tongue may be wider. Use level="dde".'
    ]


def _ends_stable(branches: Branches) -> bool:
    return any(branch.ends[k] == RANGE and branch.stable[k] for branch in branches for k in (0, -1))
