"""The rotation number at one strength and ratio: a run that stops once its answer is known."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from delaycc.analysis.entrainment.rotation_runs import Run, Runs
from delaycc.engine.rotation_numbers import drift, least_period, mean_advance, nearest_denominator
from delaycc.errors import ConvergenceError, LimitError, ModelError, OutOfRangeError

LOCKED, UNLOCKED, UNSETTLED = "locked", "unlocked", "unsettled"
QUENCHED, OUT_OF_RANGE, FAILED = "quenched", "out of range", "failed"

# A run is first judged after this many cycles and periods, and again each time that it has grown
# by the factor. The last number limits it.
_FIRST, _GROWTH, _MOST = 64, 1.5, 16_384
# By now a transient is taken to be over, so an oscillation that is lost stays lost.
_LONG = 1024
# An orbit is recognized if it repeats within this many periods of the force.
_MOST_BEATS = 64
# The angle of an oscillation that falls below this part of the free cycle counts nothing.
_LEAST_SIZE = 0.04
# A slow approach to an orbit looks like a steady slip past it, unless the estimate of the slip
# changes by less than this part of itself.
_STEADY_SLIP = 1e-2
# Beats that keep this part of their size over half of a long run do not die out.
_LASTING = 0.95
# A free oscillator that repeats to within this many tolerances would pass for a locked one.
_NEARLY_FREE = 1e3
# The second run that tells them apart starts this part of the way to the orbit's next copy.
_OFFSET = 0.1


class Count(NamedTuple):
    """A rotation number, its status and its error. A locked orbit repeats after `beats` periods."""

    value: float
    status: str
    error: float = math.nan
    beats: int = 0


def rotation_number(runs: Runs, strength: float, ratio: float, tolerance: float) -> Count:
    """The cycles in each period of the force, for the run that starts on the cycle at phase 0."""
    if strength == 0:
        return Count(1 / ratio, UNLOCKED, 0.0)
    scale = max(1.0, ratio)
    most = math.ceil(_MOST * scale)
    try:
        run = runs.start(strength, ratio, 0.0, most)
        length = float(_FIRST)
        while True:
            run.extend(min(math.ceil(length * scale), most))
            count = _judged(run, tolerance, length >= _LONG, run.periods == most)
            if count is not None:
                break
            length *= _GROWTH
        free_drift = count.beats * abs(count.value - 1 / ratio)
        if count.status == LOCKED and free_drift < _NEARLY_FREE * tolerance:
            offset = _OFFSET / count.beats
            if not _attracts(run, runs.start(strength, ratio, offset, most), offset, count.beats):
                return _unlocked(mean_advance(run.phases[run.phases.size // 4 :]), tolerance)
    except OutOfRangeError:
        return Count(math.nan, OUT_OF_RANGE)
    except (ConvergenceError, LimitError, ModelError):
        return Count(math.nan, FAILED)
    return count


def _judged(run: Run, tolerance: float, long: bool, last: bool) -> Count | None:
    """What the run shows, or None if it must go on."""
    phases = run.phases
    count = phases.size
    if count < 0.75 * run.periods:
        # Its spikes have ceased.
        return Count(math.nan, QUENCHED) if long else None
    recent = phases[count - count // 4 :]
    beats = least_period(recent, _MOST_BEATS, tolerance)
    if run.sizes[count - count // 4 if beats else count // 4 :].min() < _LEAST_SIZE:
        return Count(math.nan, QUENCHED) if long or beats else None
    if beats:
        return Count(round(recent[beats] - recent[0]) / beats, LOCKED, 0.0, beats)

    value = mean_advance(phases[count // 4 :])
    error = abs(value - mean_advance(phases[count // 2 :]))
    if error < tolerance or last:
        # One agreement can be chance.
        error = max(error, abs(value - mean_advance(phases[count // 4 : count - count // 4])))
    if error >= tolerance:
        return _unlocked(value, error)._replace(status=UNSETTLED) if last else None
    beats = nearest_denominator(value, _MOST_BEATS)
    cycles = round(value * beats)
    slip = abs(value - cycles / beats)
    if slip * beats > tolerance and (error < _STEADY_SLIP * slip or slip * beats * count > 2):
        return _unlocked(value, error)
    # The mean is a fraction. The run still nears an orbit, or circles it for ever.
    if long:
        earlier = drift(phases[count // 4 : count // 2], cycles, beats, math.inf)
        if drift(recent, cycles, beats, math.inf) > _LASTING * earlier:
            return _unlocked(value, error)
    return _unlocked(value, error)._replace(status=UNSETTLED) if last else None


def _unlocked(value: float, error: float) -> Count:
    """A mean that happens to be a fraction is moved by one rounding, since it is not locked."""
    beats = nearest_denominator(value, _MOST_BEATS)
    if value == round(value * beats) / beats:
        value = math.nextafter(value, math.inf)
    return Count(value, UNLOCKED, error)


def _attracts(run: Run, other: Run, offset: float, beats: int) -> bool:
    """Whether another run, which starts a little ahead, does not just keep its lead."""
    other.extend(run.periods)
    gaps = run.phases[-beats:] - other.phases[-1]
    distance = float(np.abs(gaps - np.round(gaps)).min())
    return not offset / 4 < distance < 4 * offset
