"""The time of an event to the last digit, and the side of it on which an output lies."""

from __future__ import annotations

import bisect
import math

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.events import Events
from delaycc.engine.integrate.discontinuities import SAME_TIME
from delaycc.engine.integrate.past import Reader
from delaycc.engine.integrate.watch.probe import Probe

# A time is located by cutting its bracket into so many parts, at most so often.
_PARTS = np.linspace(0, 1, 33)
_MOST_CUTS = 8


def back_to_change(probe: Probe, events: Events, reader: Reader, low: float) -> bool:
    """Take the store back to the first time after `low` at which a condition changes, if any.

    `reader` is that of the events' function. Returns whether the change is strict: just after a
    switch was exactly zero, as that of t > 1 is.
    """
    store, truths, function = probe.store, events.truths, events.function
    switches = slice(function.outputs, function.outputs + function.switches)
    store.open()
    # An equality holds at one time only, so the first search is for any switch.
    for columns in (np.r_[truths, switches], np.r_[truths]):
        high = store.time
        for _ in range(_MOST_CUTS):
            times = low + (high - low) * _PARTS
            times[-1] = high
            rows = np.sign(probe.at(times, reader=reader))
            k = int(np.argmax((rows[:, columns] != rows[0, columns]).any(axis=1)))
            if k == 0:
                return False
            low, high = float(times[k - 1]), float(times[k])
            if high <= math.nextafter(low, math.inf):
                break
        if (rows[k, truths] != rows[k - 1, truths]).any():
            store.cut(high)
            before, after = rows[k - 1 : k + 1, switches]
            return bool(((before == 0) & (after != 0)).any())
        low = high
    return False


class JumpTimes:
    """The times at which a solution has jumped by itself, each with the side that it belongs to."""

    def __init__(self) -> None:
        self._times: list[float] = []
        self._sides: list[float] = []

    def add(self, time: float, strict: bool = False) -> None:
        """Enter the latest jump. If it is `strict`, its time still has the value before it."""
        self._times.append(time)
        self._sides.append(math.nextafter(time, -math.inf) if strict else time)

    def beside(self, times: Array) -> Array:
        """The rising times, with any that only rounding sets apart from a jump on its due side.

        So an event on t >= 0.3 shows at 0.1 + 0.2 and at 0.7 − 0.4, and one on t > 0.3 at neither.
        """
        times = times.copy()
        if times.size:
            slack = SAME_TIME * np.abs(times)
            first = bisect.bisect_left(self._times, times[0] - slack[0])
            jumps = np.array([*self._times[first:], math.inf])
            sides = np.array([*self._sides[first:], math.inf])
            # Of several jumps at one time, the last counts.
            k = jumps.searchsorted(times + slack, side="right") - 1
            near = (k >= 0) & (jumps[k] >= times - slack)
            times[near] = sides[k[near]]
        return times
