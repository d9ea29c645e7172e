"""The times at which the solution is not smooth, so that a stepper can end its steps on them.

A discontinuity has a level, the order of the derivative that jumps. One at time t with level ℓ
comes back at t + τ with level ℓ + 1, for each lag τ of the field.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import EPSILON, Array
from delaycc.engine.integrate.past import TERMS
from delaycc.engine.native import helper

# Sums of delays whose relative difference is below this are one time, set apart by rounding.
SAME_TIME = 16 * EPSILON
# This level stands for no discontinuity at all.
SMOOTH = 99.0
# Discontinuities that do not fit in the queue are left to the error control.
QUEUE_LENGTH = 8192
# So are those of the history, beyond this many.
_MOST_ARRIVALS = 100_000
# One discontinuity is followed only as deep as gives at most this many sums of delays to step to.
_MOST_SUMS = 3000
# With this many discontinuities queued, only those below the following level are passed on.
CROWDED = 300
CROWDED_DEPTH = 3.0
# These are the places in `Schedule.counts`.
_QUEUED, _PASSED = range(2)


class Schedule(NamedTuple):
    """The discontinuities ahead, as rows (time, level).

    `stops` has those known from the start, the earliest first. `queue` has those that the rising
    `lags` have passed on, the earliest last. Only levels below `depth` are passed on. `counts` has
    the number of rows in the queue, and the number of stops that lie behind. `extent` is the
    largest |t| of the start and of the history's discontinuities, which sets their rounding error.
    """

    lags: Array
    depth: float
    stops: Array
    queue: Array
    counts: Array
    extent: float


def tracked_depth(lags: int, most_tracked: int | None) -> int:
    """The level from which on a discontinuity is not passed on through so many lags."""
    if most_tracked is not None and lags > most_tracked:
        return 0
    # A piece of the past has TERMS coefficients, so a jump in a higher derivative does no harm.
    return max(d for d in range(TERMS) if math.comb(lags + d, d) <= _MOST_SUMS)


def first_schedule(
    lags: Array,
    rough: Array | None,
    stops: Array | None,
    most_tracked: int | None,
    start: float = 0.0,
) -> Schedule:
    """The schedule at `start`, from the history's `rough` σ and the forcing's `stops`."""
    depth = tracked_depth(lags.size, most_tracked)
    rows = np.empty((0, 2)) if stops is None else stops
    rows = rows[rows[:, 0] >= start]
    extent = abs(start)
    if rough is not None and rough.size:
        extent -= rough.min()
        arriving = (start + rough[:, None]) + lags
        arriving = arriving[arriving > start][:_MOST_ARRIVALS]
        rows = np.vstack([rows, np.column_stack([arriving, np.ones(arriving.size)])])
    rows = np.array(rows[np.argsort(rows[:, 0])], dtype=float)
    queue = np.empty((QUEUE_LENGTH, 2))
    return Schedule(lags, float(depth), rows, queue, np.zeros(2, np.int64), float(extent))


@helper
def arrive(schedule: Schedule, time: float, level: float) -> float:
    """Take the discontinuities at `time` off the schedule, and queue those that they cause.

    `level` is that of a discontinuity already known there. Returns the lowest level of them all.
    """
    queue, stops, counts = schedule.queue, schedule.stops, schedule.counts
    latest = time + SAME_TIME * abs(time)
    while counts[_QUEUED] > 0 and queue[counts[_QUEUED] - 1, 0] <= latest:
        counts[_QUEUED] -= 1
        level = min(level, queue[counts[_QUEUED], 1])
    while counts[_PASSED] < stops.shape[0] and stops[counts[_PASSED], 0] <= latest:
        level = min(level, stops[counts[_PASSED], 1])
        counts[_PASSED] += 1
    depth = schedule.depth if counts[_QUEUED] < CROWDED else min(schedule.depth, CROWDED_DEPTH)
    if level < depth:
        counts[_QUEUED] = _propagate(queue, counts[_QUEUED], time, level, schedule.lags)
    return level


@helper
def next_stop(schedule: Schedule, end: float) -> float:
    """The time of the next discontinuity, or `end` if that comes first or is the same time."""
    queued, passed = schedule.counts[_QUEUED], schedule.counts[_PASSED]
    stop = end
    if queued > 0:
        stop = min(stop, schedule.queue[queued - 1, 0])
    if passed < schedule.stops.shape[0]:
        stop = min(stop, schedule.stops[passed, 0])
    return end if end - stop <= SAME_TIME * abs(end) else stop


@helper
def _propagate(queue: Array, size: int, time: float, level: float, lags: Array) -> int:
    """Queue what a discontinuity at `time` gives rise to. Returns the new size of the queue."""
    for j in range(lags.size - 1, -1, -1):
        when = time + lags[j]
        margin = SAME_TIME * (abs(time) + lags[j])
        at = size
        while at > 0 and queue[at - 1, 0] < when - margin:
            at -= 1
        if at > 0 and queue[at - 1, 0] <= when + margin:
            queue[at - 1, 1] = min(queue[at - 1, 1], level + 1)
        elif size < queue.shape[0] and lags[j] > margin:
            for k in range(size, at, -1):
                queue[k, 0] = queue[k - 1, 0]
                queue[k, 1] = queue[k - 1, 1]
            queue[at, 0] = when
            queue[at, 1] = level + 1
            size += 1
    return size
