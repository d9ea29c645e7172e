"""Steps from one discontinuity to the next, for a field with varying lags, derivatives or events.

The stepper returns at each time that is scheduled, and after each switch that it crosses. What
happens there is decided here, so every stepper has the same events and the same breaks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.integrate.discontinuities import SAME_TIME
from delaycc.engine.integrate.failures import Breakdown, sliding
from delaycc.engine.integrate.stepper import Status
from delaycc.engine.integrate.varying import AFTER, BEFORE
from delaycc.engine.integrate.watch.breaks import Arrival, Breaks, fresh, raised
from delaycc.engine.integrate.watch.echoes import Echoes, stored_ramp, straight
from delaycc.engine.integrate.watch.firing import Firing, Waiting
from delaycc.engine.integrate.watch.probe import Probe
from delaycc.engine.integrate.watch.timing import JumpTimes, back_to_change
from delaycc.engine.integrate.watch.zero_lag import ZeroLag
from delaycc.engine.reads.moving import MovingWindow

# What is done at one discontinuity takes as long as about so many reads of the past.
_WORK = 10_000
# A longer span stands for a run without an end, and says nothing about the time scale.
_ENDLESS = 1e50
# A condition that is still about to change after so many tiny steps is left to the stepper.
_MOST_LINES = 16
# When a stepper finds no end of crossings, the cause lies within this share of the time so far.
_INSTANT = 1e-5


class Watch:
    """The discontinuities and the events of the solution that a `probe` reads."""

    def __init__(self, probe: Probe, breaks: Breaks, names: Sequence[str], rtol: float) -> None:
        field = probe.field
        self._probe = probe
        self._store = probe.store
        self._rtol = rtol
        self._events = field.events
        self.breaks = breaks
        self.jumps = JumpTimes()
        self._started = False
        self._attended = self._store.start
        self._zero_lag = ZeroLag(probe, rtol)
        self._echoes = Echoes(field, probe.head_reads) if field.neutral else None
        self._reader = probe.reads.reader
        self.firing = None
        function = field.function
        if field.events is not None:
            function = field.events.function
            self._reader = probe.reader_of(function)
            self.firing = Firing(field.events, names, self._store.state, self._now)
        self._switches = slice(function.outputs, function.outputs + function.switches)
        # These are the signs of the switches, and the break behind each head, when last looked at.
        self._sides: Array | None = None
        self._behind: list[float | None] = [None] * len(probe.head_reads)
        self._longest_lag = float(field.breakpoints().max(initial=0.0))
        # These are the outputs and the lags just after the present, as the next step will see them.
        self._ahead = np.empty(0)
        # This is when a head last passed a break, and which head did.
        self._last_passed = (-math.inf, 0)

    def resume(self, waiting: Sequence[Waiting]) -> None:
        """Carry on from an earlier run, whose events at the start have fired.

        The times of those that are `waiting` are counted from the start.
        """
        if self.firing is not None:
            start = self._store.start
            self.firing.holds[:] = True
            self.firing.waiting = [
                one._replace(triggered=start + one.triggered, due=start + one.due)
                for one in waiting
            ]

    def advance(
        self, end: float, take_steps: Callable[[float], Status], spent: Callable[[], bool]
    ) -> Status:
        """Go on towards `end` until the effort is `spent`. take_steps(stop) runs the stepper."""
        store = self._store
        if end - store.start < _ENDLESS:
            self._probe.horizon = end - store.start
        if not self._started:
            self._start()
        # A head must not pass unnoticed into what has been dropped since the last call.
        np.maximum(self._probe.heads[BEFORE], self._probe.floor(), out=self._probe.heads[BEFORE])
        lines = 0
        while True:
            if end - store.time <= SAME_TIME * abs(store.time):
                if end > store.time:
                    store.end_at(end)
                    self._attend()
                return Status.ARRIVED
            if spent():
                return Status.PAUSED
            if lines < _MOST_LINES and (
                self._reach_hidden_change(end)
                or self._zero_lag.leave(self._ahead, self._bias(), end)
            ):
                lines += 1
                self._attend(strict=self._locate_event(crossed=True))
                continue
            lines = 0
            stop = min(self.breaks.next_time(), self._zero_lag.next_time(self._ahead))
            if self.firing is not None:
                stop = min(stop, self.firing.next_time())
            if end - stop <= SAME_TIME * abs(end):
                stop = end
            status = take_steps(stop)
            self._probe.survey()
            if status == Status.CHATTERING:
                raise self._chatter()
            if status == Status.STUCK:
                return status
            if status == Status.ARRIVED:
                store.end_at(max(stop, store.time))
            self._attend(strict=self._locate_event(status == Status.CROSSED))

    def kicked(self, jump: Array) -> None:
        """Take note of a jump that was just given to the state."""
        if self._started:
            self._attend(fresh(0), straight(jump) if self._echoes and jump.any() else None)

    def _start(self) -> None:
        self._started = True
        store = self._store
        store.open()
        self._probe.covered(np.array([store.time]), reader=self._reader)
        self._attend(fresh(0), self._stored_jump(store.count))

    def _bias(self) -> float:
        """A shift in time that is as large as a stepper's, and so shows what its next step sees."""
        time = self._store.time
        return 2 * SAME_TIME * (abs(time) + self._longest_lag)

    def _now(self, bias: float = 0.0) -> Array:
        """The outputs of the events' function or else of the field's, and then the lags."""
        self._store.open()
        row: Array = self._probe.covered(np.array([self._store.time]), bias, self._reader)[0]
        return row

    def _attend(
        self, weights: Array | None = None, ramp: Array | None = None, strict: bool = False
    ) -> None:
        """Do all that is due now, and enter the break that results.

        `weights` and `ramp` are those of a break that is known to be here. With `strict`, an event
        belongs just after this time, as one on t > 1 does.
        """
        store, breaks = self._store, self.breaks
        time, bias = store.time, self._bias()
        store.clock["work"] += _WORK
        self._attended = time
        forced, arrivals = breaks.due(time)
        weights = forced if weights is None else weights + forced
        self._ahead = self._now(bias)
        if passed := self._follow_heads():
            arrivals += passed
            self._ahead = self._now(bias)
        before = store.state.copy()
        for arrival in arrivals:
            weights = weights + self._passed_on(arrival)
        if self._echoes is not None and any(one.source.ramp is not None for one in arrivals):
            echo = self._echoes.ramp(arrivals, time, self._reader.inputs)
            if echo is not None and (np.abs(echo[-1]) > np.spacing(store.peaks)).any():
                store.state += echo[-1]
                ramp = echo if ramp is None else ramp + echo
                weights[0] = max(weights[0], 1.0)
                self.jumps.add(time)
        echoed = store.state.copy()
        if self.firing is not None and self.firing.fire(time, self._now()):
            self.jumps.add(time, strict)
            if (store.state != echoed).any():
                weights = fresh(0)
                if self._echoes is not None:
                    ramp = straight(store.state - echoed) + (0.0 if ramp is None else ramp)
        if (store.state != before).any():
            np.maximum(store.peaks, np.abs(store.state), out=store.peaks)
            self._ahead = self._now(bias)
        sides = np.sign(self._ahead[self._switches])
        if self._sides is not None and (sides != self._sides).any():
            weights = weights + fresh(1)
        self._sides = sides
        store.clock["level"] = breaks.level(weights)
        breaks.add(time, weights, ramp, time)
        self._follow_heads()

    def _passed_on(self, arrival: Arrival) -> Array:
        """The weights that an arrival gives to the present."""
        weights = arrival.source.weights
        store = self._store
        gain = 0.0
        if self._echoes is not None:
            gain = self._echoes.gain(arrival, store.time, self._reader.inputs, store.peaks)
        head = arrival.head
        moving = head is not None and isinstance(self._probe.head_reads[head], MovingWindow)
        passed: Array = raised(weights, 2 if moving else 1) + gain * weights
        # Only an echo moves the state itself.
        passed[0] = 0.0
        return passed

    def _follow_heads(self) -> list[Arrival]:
        """Enter any new breaks of the history, and hold each head between two. Returns arrivals."""
        store, probe = self._store, self._probe
        if store.rough:
            edges = store.past.times
            for time in store.rough:
                k = int(np.argmin(np.abs(edges - time)))
                self.breaks.add(float(edges[k]), fresh(0), self._stored_jump(k), store.time)
            store.rough.clear()
        arrivals: list[Arrival] = []
        count = len(self._behind)
        now = store.time + self._bias()
        for head, lag in enumerate(self._ahead[self._ahead.size - count :].tolist()):
            if math.isnan(lag):
                continue
            before, after, passed = self.breaks.follow(head, self._behind[head], now, lag)
            # Breaks that are found later, further back in the history, have not been passed.
            self._behind[head] = max(before, float(store.arrays.times[0]))
            probe.heads[BEFORE, head] = max(before, probe.floor())
            probe.heads[AFTER, head] = after
            arrivals += passed
            if passed:
                self._last_passed = store.time, head
        return arrivals

    def _stored_jump(self, k: int) -> Array | None:
        """The ramp of a jump at the start of piece k, if there is one and it will come back."""
        return stored_ramp(self._store, k, self._rtol) if self._echoes else None

    def _reach_hidden_change(self, end: float) -> bool:
        """Step to a condition that changes within the bias, where no stepper would see it."""
        if self._events is None or self.firing is None:
            return False
        if ((self._ahead[self._events.truths] > 0) == self.firing.holds).all():
            return False
        store = self._store
        store.open()
        slopes = self._probe.at(np.array([store.time]))[0, : store.state.size]
        if not np.isfinite(slopes).all():
            return False
        store.add_line(slopes, min(store.time + self._bias(), end))
        return True

    def _locate_event(self, crossed: bool) -> bool:
        """Go back to the first time at which a condition has changed, if one has.

        It lies on the line that has `crossed` a switch, or within the bias before. Returns whether
        the change is strict.
        """
        if self._events is None:
            return False
        store = self._store
        low = float(store.arrays.times[store.count - 1]) if crossed else store.time
        low = max(low - self._bias(), self._attended)
        return back_to_change(self._probe, self._events, self._reader, low)

    def _chatter(self) -> Breakdown:
        """Why the stepper crosses switches without end."""
        time = self._store.time
        instant = _INSTANT * (time - self._store.start)
        endless = self.firing.endless(time, instant) if self.firing else None
        if endless is not None:
            return endless
        when, head = self._last_passed
        if time - when <= instant:
            return Breakdown(
                f"At t = {time:.6g} the time that {self._probe.head_reads[head].text} reads is "
                "caught on a discontinuity, and turns back from both sides. The equation has no "
                "ordinary solution from there on. Give a smooth history, or weaken that term."
            )
        return sliding(time)
