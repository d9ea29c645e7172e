"""What a search for locked states has to say beside its answer: notes and warnings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from delaycc.analysis.entrainment.levels.level import DETUNED, POLE, RANGE, SUPPRESSED, Level
from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import STALLED, TOO_LONG, Curve, Point
from delaycc.errors import warn

Curves = Sequence[Curve[Any]]

# An orbit whose error is a larger part of its swing than this gets a warning.
_ROUGH = 1e-6
# A further branch that stays this part of the oscillation's size from the cycle is not its own.
_DETACHED = 0.1


def _ends(curves: Curves) -> Iterator[tuple[Point[Any], str]]:
    return ((curve.points[k], curve.ends[k]) for curve in curves for k in (0, -1))


def _amplitudes(level: Level, point: Point[Any]) -> Array:
    return level.solution(point, point.parameter).slow[1:]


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


def warn_of_range(level: Level, curves: Curves, ratios: tuple[float, float], upward: bool) -> None:
    """Warn if `ratios` reach in between the places where branches leave the range of amplitudes.

    With `upward`, a branch that leaves below the range does not count.
    """
    exits = [point for point, why in _ends(curves) if why == RANGE]
    if upward and level.frame.modes == 1:
        exits = [point for point in exits if _amplitudes(level, point)[0] > 0]
    first = min((point.parameter for point in exits), default=np.inf)
    last = max((point.parameter for point in exits), default=-np.inf)
    if first <= ratios[1] and ratios[0] <= last:
        where = f"for ratios from about {first:.6g} to {last:.6g}"
        if ratios[0] == ratios[1]:
            where = f"at the ratio {ratios[0]:g}"
        warn(
            f"Locked states may be missing {where}: a branch leaves the amplitudes for which these "
            f'equations hold. {level.frame.range_remedy}, or use level="dde".'
        )


def warn_if_detached(level: Level, curves: Curves, used: Sequence[bool]) -> None:
    """The Floquet frame's equations can have free cycles of their own, and those lock too."""
    if not (level.in_frame and level.frame.has_pole) or len(curves) < 2:
        return
    nearest = np.array([
        min(np.linalg.norm(_amplitudes(level, point)) for point in curve.points) for curve in curves
    ])  # fmt: skip
    detached = nearest > nearest.min() + _DETACHED * level.frame.amplitude_unit
    if (detached & used).any():
        warn(
            "Some of these locked states are on a separate branch that never comes near the cycle: "
            f"its amplitude stays above {nearest[detached & used].min():.2g} in size. It may be an "
            'artefact of the Floquet frame. Check with level="dde" or frame="isostable".'
        )


def warn_if_incomplete(level: Level, curves: Curves) -> None:
    """Warn if there is no branch, or one that is inaccurate or could not be followed."""
    if not curves:
        warn(level.why_none())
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


def warn_if_neutral(level: Level, points: Sequence[Point[Any]]) -> None:
    """Warn if a state's leading exponent is too small for its sign to be known."""
    leading = [level.exponents(point).real.max(initial=-np.inf) for point in points]
    if any(abs(rate) * level.frame.period < level.undecided for rate in leading):
        warn(
            "A locked state is neutral to within the accuracy of its exponents, so its stability "
            "is not known. Use a stronger force, or move the ratio away from the bifurcation."
        )
