"""Which events are triggered and executed at one instant, by the rules of SBML Level 3."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.events import Events
from delaycc.engine.integrate.discontinuities import SAME_TIME
from delaycc.engine.integrate.failures import Breakdown

# More executions than this at one instant, for each event, are a cascade without an end.
_MOST_AT_ONCE = 10_000
# An event piles up if its intervals shrank this often in a row, to this share of the longest one
# or to a size that the clock can hardly resolve. An interval shrinks if it loses the last share.
_SHRINKING_INTERVALS = 4
_PILED_UP = 1e-9
_BARELY_RESOLVED = 1e4 * SAME_TIME
_SHRINKING = 1e-4
# While the intervals shrink, the step after an event is at most this share of the last one.
_STEP_SHARE = 1 / 16


class EventLog(NamedTuple):
    """Event `which[k]` was executed at `times[k]`, having been triggered at `triggered[k]`."""

    times: Array
    which: Array
    triggered: Array


NO_EVENTS = EventLog(np.empty(0), np.empty(0, dtype=np.int64), np.empty(0))


class Waiting(NamedTuple):
    """An event that was `triggered`, and is `due` later. `values` are the new values then."""

    event: int
    triggered: float
    due: float
    values: Array


class Firing:
    """The state of a solution's events: which conditions hold, and which events are `waiting`.

    `outputs` gives those of the events' function now. It reads the `state`, which is changed in
    place.
    """

    def __init__(
        self, events: Events, names: Sequence[str], state: Array, outputs: Callable[[], Array]
    ) -> None:
        self._events = events
        self._names = names
        self._state = state
        self._outputs = outputs
        self._assigned = [np.flatnonzero(events.owners == k) for k in range(events.count)]
        self.holds = ~events.at_start.astype(bool)
        self.waiting: list[Waiting] = []
        self._waited: list[tuple[Waiting, float]] = []
        self._log: list[tuple[float, int, float]] = []
        # Ties between priorities are broken at random, with one seed so that runs repeat.
        self._random = np.random.default_rng(0)
        self._last = [-math.inf] * events.count
        self._interval = [math.inf] * events.count
        self._longest = [0.0] * events.count
        self._shrunk = [0] * events.count
        self._look_again = math.inf

    @property
    def log(self) -> EventLog:
        times, which, triggered = np.reshape(self._log, (-1, 3)).T
        return EventLog(times, which.astype(np.int64), triggered)

    @property
    def waits(self) -> list[tuple[Waiting, float]]:
        """Each event that had to wait, with the time at which it ceased to, or else infinity."""
        return [*self._waited, *((one, math.inf) for one in self.waiting)]

    def next_time(self) -> float:
        """When a waiting event is due, or a step should end so as not to miss the next one."""
        return min([self._look_again, *(one.due for one in self.waiting)])

    def fire(self, time: float, outputs: Array) -> bool:
        """Trigger and execute all that is due, given the present `outputs`. Returns if any was."""
        latest = time + SAME_TIME * abs(time)
        if self._look_again <= latest:
            self._look_again = math.inf
        for executed in range(_MOST_AT_ONCE * self._events.count):
            self._trigger(time, outputs)
            ready = [k for k, one in enumerate(self.waiting) if one.due <= latest]
            if not ready:
                return executed > 0
            self._execute(self._release(self._first(ready, outputs), time), time, outputs)
            outputs = self._outputs()
        raise Breakdown(
            f"At t = {time:.6g} the events trigger each other without end, among them "
            f"{self._events.texts[self._log[-1][1]]}. Let their values make the conditions false, "
            "or give one of them a delay."
        )

    def endless(self, time: float, instant: float) -> Breakdown | None:
        """The error for events that pile up, if the latest two were within an `instant` of now."""
        if len(self._log) < 2 or time - self._log[-2][0] > instant:
            return None
        return self._piled_up(self._log[-1][1], time)

    def _trigger(self, time: float, outputs: Array) -> None:
        events = self._events
        holds = outputs[events.truths] > 0
        for event in np.flatnonzero(holds != self.holds).tolist():
            if holds[event]:
                delay = float(outputs[events.delays][event])
                if not delay >= 0:
                    raise Breakdown(
                        f"{events.texts[event]} has the delay {delay:g} at t = "
                        f"{time:.6g}. Give it one that is not negative."
                    )
                values = outputs[events.values][self._assigned[event]]
                self.waiting.append(Waiting(event, time, time + delay, values))
            elif not events.persistent[event]:
                for k in reversed(range(len(self.waiting))):
                    if self.waiting[k].event == event:
                        self._release(k, time)
        self.holds = holds

    def _release(self, k: int, time: float) -> Waiting:
        one = self.waiting.pop(k)
        if one.triggered < time:
            self._waited.append((one, time))
        return one

    def _first(self, ready: list[int], outputs: Array) -> int:
        """Which of the waiting events goes first. Those with no priority go last, in turn."""
        events = self._events
        ranked = [k for k in ready if events.ranked[self.waiting[k].event]]
        if not ranked:
            return ready[0]
        priorities = outputs[events.priorities][[self.waiting[k].event for k in ranked]]
        tied = np.flatnonzero(~(priorities < np.fmax.reduce(priorities)))
        return ranked[int(self._random.choice(tied) if tied.size > 1 else tied[0])]

    def _execute(self, one: Waiting, time: float, outputs: Array) -> None:
        events = self._events
        assigned = self._assigned[one.event]
        values = outputs[events.values][assigned] if events.late_values[one.event] else one.values
        targets = events.targets[assigned]
        if not np.isfinite(values).all():
            raise Breakdown(
                f"At t = {time:.6g}, {events.texts[one.event]} makes "
                f"{self._names[targets[np.argmin(np.isfinite(values))]]} NaN or infinite. Look in "
                "its value for a division by zero, or a root or logarithm of a negative number."
            )
        self._state[targets] = values
        self._log.append((time, one.event, one.triggered))
        self._pace(one.event, time)

    def _pace(self, event: int, time: float) -> None:
        """Refuse an event whose times converge, as the bounces of a ball do."""
        interval = time - self._last[event]
        self._last[event] = time
        if not 0 < interval < math.inf:
            return
        shrinks = interval < (1 - _SHRINKING) * self._interval[event]
        self._shrunk[event] = self._shrunk[event] + 1 if shrinks else 0
        self._interval[event] = interval
        self._longest[event] = max(self._longest[event], interval)
        least = max(_PILED_UP * self._longest[event], _BARELY_RESOLVED * abs(time))
        if self._shrunk[event] >= _SHRINKING_INTERVALS and interval < least:
            raise self._piled_up(event, time)
        if shrinks:
            self._look_again = min(self._look_again, time + _STEP_SHARE * interval)

    def _piled_up(self, event: int, time: float) -> Breakdown:
        return Breakdown(
            f"{self._events.texts[event]} fires without end as t nears {time:.6g}, "
            "so the solution does not go on from there. Stop before that time, or change the "
            "event so that it leaves a gap, such as a refractory time or a least speed."
        )
