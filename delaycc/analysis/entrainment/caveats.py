"""What a search for locked states has to say beside its answer: notes and warnings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from delaycc.analysis.entrainment.levels.level import (
    DETUNED,
    POLE,
    RANGE,
    SUPPRESSED,
    Level,
    has_stable,
)
from delaycc.engine.branches.continuation import STALLED, TOO_LONG, Curve, Point

Curves = Sequence[Curve[Any]]

# An orbit whose error is a larger part of its swing than this gets a warning.
_ROUGH = 1e-6


class Caveats(NamedTuple):
    """The warnings that go with an answer.

    `gaps` are settled by a check against the full equation: states may be missing, or a series has
    just missed its default tol. `doubts` are about accuracy, and stand whatever the check finds.
    """

    gaps: list[str]
    doubts: list[str]


def _ends(curves: Curves) -> Iterator[tuple[Point[Any], str]]:
    return ((curve.points[k], curve.ends[k]) for curve in curves for k in (0, -1))


def notes(level: Level, curves: Curves) -> tuple[str, ...]:
    """Where branches end early, and why."""
    reasons = {
        POLE: level.pole_end,
        RANGE: level.frame.branch_end,
        SUPPRESSED: "it is unstable and less than half the size of the cycle",
        DETUNED: "it is too far from the tip of the tongue for the series in the strength",
        STALLED: "it could not be followed further",
        TOO_LONG: "it has too many points",
    }
    return tuple(
        f"A branch ends at the ratio {point.parameter:.7g}, where {reasons[why]}."
        for point, why in _ends(curves)
        if why in reasons
    )


def of_range(level: Level, curves: Curves, ratios: tuple[float, float], upward: bool) -> list[str]:
    """A warning if `ratios` reach in between the places where branches leave the amplitudes' range.

    With `upward`, a branch that leaves below the range does not count.
    """
    exits = [point for point, why in _ends(curves) if why == RANGE]
    if upward and level.frame.modes == 1:
        exits = [point for point in exits if level.solution(point, point.parameter).slow[1] > 0]
    first = min((point.parameter for point in exits), default=np.inf)
    last = max((point.parameter for point in exits), default=-np.inf)
    if first > ratios[1] or last < ratios[0]:
        return []
    where = f"for ratios from about {first:.6g} to {last:.6g}"
    if ratios[0] == ratios[1]:
        where = f"at the ratio {ratios[0]:g}"
    return [
        f"Locked states may be missing {where}: a branch leaves the amplitudes for which these "
        f'equations hold. {level.frame.range_remedy}, or use level="dde".'
    ]


def of_continuation(level: Level, curves: Curves) -> list[str]:
    """Warnings if there is no branch, or one that could not be followed."""
    if not curves:
        return [level.why_none()]
    return [
        f"A branch could not be followed past the ratio {point.parameter:.7g}, so locked "
        "states may be missing. Try a weaker force, or another level."
        for point, why in _ends(curves)
        if why in (STALLED, TOO_LONG)
    ]


def of_accuracy(level: Level, curves: Curves) -> list[str]:
    """A warning if the orbits are less accurate than usual."""
    error = max((level.error(point) for curve in curves for point in curve.points), default=0)
    if error <= _ROUGH:
        return level.doubts()
    return [
        f"These orbits have errors of about {error:.1g} of their size. The usual cause is a "
        "jump of the force, read through a distributed delay. Smooth the jump for more digits."
    ]


def of_neutrality(level: Level, points: Sequence[Point[Any]]) -> list[str]:
    """A warning if a state's leading exponent is too small for its sign to be known."""
    leading = [level.exponents(point).real.max(initial=-np.inf) for point in points]
    if all(abs(rate) * level.frame.period >= level.undecided for rate in leading):
        return []
    return [
        "A locked state is neutral to within the accuracy of its exponents, so its stability "
        "is not known. Use a stronger force, or move the ratio away from the bifurcation."
    ]


def stable_part_is_cut(curves: Curves) -> bool:
    """Whether a branch was given up before its stable part had been followed to the end."""
    return any(
        curve.points[k].stability.stable or not has_stable([curve])
        for curve in curves
        for k in (0, -1)
        if curve.ends[k] in (STALLED, TOO_LONG)
    )
