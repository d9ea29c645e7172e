"""The type of resetting: how often the new phase goes round while the old one does so once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from delaycc.engine.arrays import Array

# Neighbouring phases are at most the first part of the period apart, and their shifts the second.
# A curve that passes close by a phaseless point turns by about half a period, which this shows.
_WIDEST, _STEEPEST = 1 / 24, 1 / 12
# A step that is left between phases this close, as a part of the period, is a jump of the curve.
_NARROWEST = 1e-7
# A smaller jump, as at a reset, is taken the short way round. For a larger one that is a guess.
_SMALL_JUMP = 1 / 4
# A curve that needs more phases than this is too wild to follow, as near a fractal basin's edge.
_MOST_ADDED = 400


def wrapped(shift: Array, period: float) -> Array:
    """The shifts in [−T/2, T/2). Those that are there already keep all their digits."""
    return np.asarray(shift - period * np.floor(shift / period + 0.5))


def resetting_type(
    phases: Array, shifts: Array, period: float, shifts_at: Callable[[Array], Array]
) -> tuple[int | None, str]:
    """The degree of the phase transition curve, or None and the reason that it is undecided.

    The curve is known at some `phases`, and is refined with `shifts_at` until it can be followed.
    """
    phases, first = np.unique(phases % period, return_index=True)
    shifts = shifts[first]
    most = phases.size + _MOST_ADDED
    while not np.isnan(shifts).any():
        gaps = np.diff(phases, append=phases[0] + period) / period
        steps = wrapped(np.diff(shifts, append=shifts[0]), period) / period
        coarse = (gaps > _WIDEST) | ((np.abs(steps) > _STEEPEST) & (gaps > _NARROWEST))
        worst = phases[np.argmax(np.abs(steps))]
        if not coarse.any():
            if np.abs(steps).max() > _SMALL_JUMP:
                return None, f"the new phase jumps at the phase {worst:.6g}"
            return 1 + round(steps.sum()), ""
        if phases.size + coarse.sum() > most:
            return None, f"the new phase changes too fast to follow near the phase {worst:.6g}"
        added = (phases + gaps * period / 2)[coarse] % period
        phases, shifts = np.append(phases, added), np.append(shifts, shifts_at(added))
        order = np.argsort(phases)
        phases, shifts = phases[order], shifts[order]
    return None, f"there is no new phase at the phase {phases[np.isnan(shifts)][0]:.6g}"
