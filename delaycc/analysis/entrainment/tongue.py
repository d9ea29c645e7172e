"""An Arnold tongue: the ratios with stable locked states, at each of several strengths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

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


class Slice(NamedTuple):
    """A tongue at one strength."""

    locked: Intervals
    bistable: Intervals
    folds: tuple[float, ...]
    confirmed: bool | None

    @classmethod
    def of(cls, branches: Branches) -> Slice:
        locked, bistable = (tuple(branches.stable_ratios(count)) for count in (1, 2))
        return cls(locked, bistable, tuple(branches.folds), branches.confirmed)

    @classmethod
    def between(cls, folds: tuple[float, float], ratios: tuple[float, float]) -> Slice:
        """The full equation's one stable state between two folds, within some ratios."""
        low, high = max(folds[0], ratios[0]), min(folds[1], ratios[1])
        within = tuple(fold for fold in folds if ratios[0] <= fold <= ratios[1])
        return cls(((low, high),) if low < high else (), (), within, True)

    @classmethod
    def at_tip(cls, natural: float, ratios: tuple[float, float]) -> Slice:
        """With no force, the tongue is the one point `natural`."""
        return cls(((natural, natural),) if ratios[0] <= natural <= ratios[1] else (), (), (), True)


def tongue_of(
    level: str,
    strengths: Array,
    ratios: tuple[float, float],
    slices: Sequence[Slice],
    notes: Sequence[str],
) -> Tongue:
    locked, bistable, folds, checks = zip(*slices, strict=True)
    confirmed = None if None in checks else True
    if False in checks:
        confirmed = False
    return Tongue(
        level=level,
        strengths=frozen(strengths),
        ratios=ratios,
        locked=locked,
        bistable=bistable,
        folds=folds,
        notes=tuple(notes),
        confirmed=confirmed,
        checks=checks,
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
