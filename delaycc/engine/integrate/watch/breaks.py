"""The discontinuities of a solution, as they are passed on by fixed, moving and neutral reads.

A break has a weight for each level, which is about the size of the jump in that derivative beside
a fresh one. A delayed state passes each weight on one level up, and an end of a window two. A
delayed derivative passes it on at the same level, times its gain, so it fades but never smooths.
"""

from __future__ import annotations

import bisect
import heapq
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.discontinuities import (
    CROWDED,
    CROWDED_DEPTH,
    QUEUE_LENGTH,
    SAME_TIME,
    SMOOTH,
    tracked_depth,
)
from delaycc.engine.integrate.past import TERMS
from delaycc.engine.integrate.varying import MARGIN

# A weight is lost in the error of a step below these many times rtol, one for each level: a step
# is about half the solution's time scale, and level ℓ enters it as h^ℓ/ℓ!. A weight of the second
# size always counts.
_FADED = np.array([0.1 * math.factorial(level) * 2.0**level for level in range(TERMS)])
_ALWAYS_FELT = 0.1
# Passing a break costs a head several steps, and breaks can multiply. So each time that this many
# more lie ahead of the heads, one level less is entered, down to those below `CROWDED_DEPTH`.
_BREAKS_PER_LEVEL = 12


@dataclass(eq=False)
class Break:
    """A discontinuity with its `weights` (TERMS,), and an `echoes` `ramp` if the state jumps."""

    time: float
    weights: Array
    ramp: Array | None = None


class Arrival(NamedTuple):
    """A break that is being read, at a fixed `lag`, or else by a `head` that moves `forward`."""

    source: Break
    lag: float = math.nan
    head: int | None = None
    forward: bool = True


def fresh(level: float) -> Array:
    """The weights of a new discontinuity."""
    return (np.arange(TERMS) >= level).astype(float)


def raised(weights: Array, levels: int) -> Array:
    """The weights after a read that smooths them by some levels."""
    return np.concatenate([np.zeros(levels), weights[:-levels]])


class Breaks:
    """The breaks behind the clock, and the times at which fixed lags will read them.

    `stops` has the rows (time, level) of the forcing's discontinuities, the earliest first.
    """

    def __init__(
        self, field: Field, lags: Array, stops: Array, rtol: float, most_tracked: int | None
    ) -> None:
        self._lags: list[float] = lags.tolist()
        self._neutral_lags = set() if field.slopes is None else set(field.slopes.lags.tolist())
        self._depth = tracked_depth(lags.size + len(field.varying_reads), most_tracked)
        self._faded = np.minimum(_FADED * rtol, _ALWAYS_FELT)
        self._reads: dict[int, float] = {}
        self._stops: list[list[float]] = stops[::-1].tolist()
        self._behind: list[Break] = []
        self._times: list[float] = []
        self._ahead: list[tuple[float, int, Arrival]] = []
        self._order = itertools.count()
        self._neutral = field.neutral

    def level(self, weights: Array) -> float:
        """The lowest derivative that jumps."""
        felt = (weights > self._faded).tolist()
        return float(felt.index(True)) if True in felt else SMOOTH

    def rows(self) -> Array:
        """The rows (time, level) of the breaks that are kept."""
        return np.reshape([(one.time, self.level(one.weights)) for one in self._behind], (-1, 2))

    def next_time(self) -> float:
        stop = self._stops[-1][0] if self._stops else math.inf
        return min(stop, self._ahead[0][0]) if self._ahead else stop

    def due(self, time: float) -> tuple[Array, list[Arrival]]:
        """Take what falls at `time` off the schedule: the forcing's weights, and the arrivals."""
        latest = time + SAME_TIME * abs(time)
        level = SMOOTH
        while self._stops and self._stops[-1][0] <= latest:
            level = min(level, self._stops.pop()[1])
        arrivals = []
        # A stepper's bias picks the side of a break that arrives within the rounding of its lag.
        while self._ahead and self._ahead[0][0] <= latest + SAME_TIME * self._ahead[0][2].lag:
            arrivals.append(heapq.heappop(self._ahead)[2])
        return fresh(level), arrivals

    def add(self, time: float, weights: Array, ramp: Array | None, now: float) -> None:
        """Enter a break, or add to the one at that time, and schedule it from `now` on."""
        level = self.level(weights)
        if level >= self._entered_depth():
            return
        at = bisect.bisect_left(self._times, time - SAME_TIME * abs(time))
        if at < len(self._times) and self._times[at] <= time + SAME_TIME * abs(time):
            source = self._behind[at]
            source.weights = np.maximum(source.weights, weights)
            if ramp is not None:
                source.ramp = ramp if source.ramp is None else source.ramp + ramp
            scheduled = {arrival.lag for _, _, arrival in self._ahead if arrival.source is source}
        else:
            source = Break(time, np.minimum(weights, 1.0), ramp)
            self._times.insert(at, time)
            self._behind.insert(at, source)
            scheduled = set()
        depth = self._depth if len(self._ahead) < CROWDED else min(self._depth, CROWDED_DEPTH)
        room = len(self._ahead) < QUEUE_LENGTH
        for lag in self._lags:
            felt = level < depth or lag in self._neutral_lags
            # A jump that comes back changes the state, so it cannot be left to the error control.
            needed = (felt and room) or (ramp is not None and lag in self._neutral_lags)
            when = source.time + lag
            if needed and lag not in scheduled and when > now + SAME_TIME * (abs(now) + lag):
                heapq.heappush(self._ahead, (when, next(self._order), Arrival(source, lag)))

    def _entered_depth(self) -> float:
        """The level from which on a new break is left to the error control."""
        # A delayed derivative does not smooth even the highest level away.
        depth = TERMS if self._neutral else self._depth
        earliest = min(self._reads.values(), default=math.inf)
        ahead = len(self._times) - bisect.bisect_right(self._times, earliest)
        return min(depth, max(TERMS - ahead // _BREAKS_PER_LEVEL, CROWDED_DEPTH))

    def follow(
        self, head: int, before: float | None, now: float, lag: float
    ) -> tuple[float, float, list[Arrival]]:
        """The times of the breaks on both sides of the time that a head reads, and those it passed.

        `before` is the break that it was behind when last asked, or None the first time.
        """
        times = self._times
        read = self._reads[head] = now - lag
        # Native code allows twice this, so whatever it has seen as passed is passed here too.
        margin = MARGIN * (abs(now) + abs(lag)) / 2
        if before is None:
            old = new = bisect.bisect_right(times, read + margin)
        else:
            old = bisect.bisect_right(times, before)
            least = bisect.bisect_left(times, read - margin)
            new = min(max(old, least), bisect.bisect_right(times, read + margin))
        passed = self._behind[min(old, new) : max(old, new)]
        arrivals = [Arrival(source, head=head, forward=new > old) for source in passed]
        # A lag that has vanished passes a break as it is made, and adds nothing to it.
        if lag <= 2 * margin:
            new = len(times)
        low = times[new - 1] if new else -math.inf
        return low, times[new] if new < len(times) else math.inf, arrivals

    def forget(self, before: float) -> None:
        """Drop the breaks before a time, which nothing can read any more."""
        count = bisect.bisect_left(self._times, before)
        del self._times[:count], self._behind[:count]
