"""The rotation number at one strength and ratio: a run that stops once its answer is known."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from delaycc.analysis.entrainment.rotation_runs import Run, Runs
from delaycc.engine.arrays import Array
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
# Near a fraction, a run must slip through every phase of its tongue to feel all of it. After the
# part s of the way, two averages over it differ by at least this times s² of what it has missed.
_FELT = 0.3
# Beats that keep this part of their size over half of a long run do not die out.
_LASTING = 0.95
# A free oscillator that repeats to within this many tolerances would pass for a locked one.
_NEARLY_FREE = 1e3
# The second run that tells them apart starts this part of the way to the orbit's next copy.
OFFSET = 0.1
# If nothing attracts it, its lead changes by less than this factor, and in the second half of the
# run by less than that part of itself.
_KEPT_LEAD, _STEADY_LEAD = 2.0, 0.05


class Count(NamedTuple):
    """A rotation number, its status and its error. A locked orbit repeats after `beats` periods."""

    value: float
    status: str
    error: float = math.nan
    beats: int = 0


class Look(NamedTuple):
    """A run is judged after so many `periods`. It may be `long` by then, or at its `last` look."""

    periods: int
    long: bool
    last: bool


def looks(ratio: float) -> list[Look]:
    count = math.ceil(math.log(_MOST / _FIRST, _GROWTH))
    lengths = [min(_FIRST * _GROWTH**k, _MOST) for k in range(count + 1)]
    return [Look(math.ceil(n * max(1.0, ratio)), n >= _LONG, n == _MOST) for n in lengths]


def rotation_number(runs: Runs, strength: float, ratio: float, tolerance: float) -> Count:
    """The cycles in each period of the force, for the run that starts on the cycle at phase 0."""
    if strength == 0:
        return Count(1 / ratio, UNLOCKED, 0.0)
    try:
        run = runs.start(strength, ratio, 0.0, looks(ratio)[-1].periods)
        count = first_verdict(run, tolerance)
        if may_be_free(count, ratio, tolerance):
            other = runs.start(strength, ratio, OFFSET / count.beats, run.periods)
            other.extend(run.periods)
            count = confirmed(count, run.phases, other.phases, tolerance)
    except OutOfRangeError:
        return Count(math.nan, OUT_OF_RANGE)
    except (ConvergenceError, LimitError, ModelError):
        return Count(math.nan, FAILED)
    return count


def first_verdict(run: Run, tolerance: float) -> Count:
    """Carry a run on until it can be judged."""
    for look in looks(run.ratio):
        run.extend(look.periods)
        count = judged(run.phases, run.sizes, look, tolerance)
        if count is not None:
            return count
    raise AssertionError("The last look always gives a verdict.")


def may_be_free(count: Count, ratio: float, tolerance: float) -> bool:
    """Whether a run that seems locked would repeat about as closely with no force."""
    free_drift = count.beats * abs(count.value - 1 / ratio)
    return count.status == LOCKED and free_drift < _NEARLY_FREE * tolerance


def judged(phases: Array, sizes: Array, look: Look, tolerance: float) -> Count | None:
    """What the readings of a run's counter show, or None if it must go on."""
    periods, long, last = look
    count = phases.size
    if count < 0.75 * periods:
        # Its spikes have ceased.
        return Count(math.nan, QUENCHED) if long else None
    recent = phases[count - count // 4 :]
    beats = least_period(recent, _MOST_BEATS, tolerance)
    if sizes[count - count // 4 if beats else count // 4 :].min() < _LEAST_SIZE:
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
    if slip * beats > tolerance:
        missed = error / (_FELT * (slip * beats * count) ** 2)
        # A tongue that is any wider would have moved the phase within this run.
        widest = 1 / (2 * math.pi * beats**2 * count)
        error = max(error, min(missed, widest))
        if error < tolerance:
            return _unlocked(value, error)
        error = min(error, slip)
    elif long:
        # The mean is a fraction. The run still nears an orbit, or circles it for ever.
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


def confirmed(count: Count, phases: Array, others: Array, tolerance: float) -> Count:
    """A count that `may_be_free` stays locked unless a run that starts ahead keeps its lead."""

    def lead(end: int) -> float:
        gaps = phases[end - count.beats : end] - others[end - 1]
        return float(np.abs(gaps - np.round(gaps)).min()) * count.beats / OFFSET

    size = min(phases.size, others.size)
    earlier, last = lead(size // 2), lead(size)
    if 1 / _KEPT_LEAD < last < _KEPT_LEAD and abs(last - earlier) < _STEADY_LEAD * last:
        return _unlocked(mean_advance(phases[phases.size // 4 :]), tolerance)
    return count
