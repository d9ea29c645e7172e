"""The adaptive integrator as Python sees it: set-up, memory, and what went wrong."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.discontinuities import SAME_TIME, first_schedule
from delaycc.engine.integrate.failures import ROUNDING_FLOOR, sliding, too_deep, why_stuck
from delaycc.engine.integrate.failures import Breakdown as Breakdown
from delaycc.engine.integrate.past import Past, evaluate_at_end
from delaycc.engine.integrate.stepper import Accuracy, Problem, Status, Stepper
from delaycc.engine.integrate.stiffness import Automatic
from delaycc.engine.integrate.store import Store
from delaycc.engine.integrate.watch.breaks import Breaks
from delaycc.engine.integrate.watch.firing import NO_EVENTS, EventLog, Waiting
from delaycc.engine.integrate.watch.probe import Probe, longest_by_read
from delaycc.engine.integrate.watch.watch import Watch

# Native code returns after this many reads of the past, about 0.05 s, so that Ctrl-C is heard.
WORK_PER_CALL = 5_000_000
# Without an atol, a state is followed to rtol down to this share of its peak. The absolute error
# that this allows is never below the rounding error of the peak.
_RELATIVE_RANGE = 1e-6
# The errors of many steps add up to about this many absolute tolerances.
_NOISE_TOLERANCES = 1e3


class Integrator:
    """A solution of x' = field, from t = `start`, that can be carried further and further.

    `past` covers the field's reach and `rough` lists its discontinuities, both in σ = t − start.
    `stops` has rows (time, level) for those of the forcing. With `atol` None, each state's absolute
    tolerance is a small part of the largest size that it has had, which suits any units.
    `observed` is another function of the states and their past, which `observe` evaluates, and
    `measured` is one more, for `measure`. A lag that varies may read further back than the `past`,
    if that is constant or an `OpenPast`.

    `steps_per_call` limits the steps of one `advance`, for a field whose work is not measured by
    its reads. With more than `most_tracked` distinct lags, discontinuities are not passed on.
    `stepper` is the class of the method that takes the steps.
    """

    def __init__(
        self,
        field: Field,
        names: Sequence[str],
        past: Past,
        state: Array,
        *,
        rtol: float,
        start: float = 0.0,
        observed: Field | None = None,
        measured: Field | None = None,
        atol: Array | None = None,
        max_step: float = math.inf,
        rough: Array | None = None,
        stops: Array | None = None,
        steps_per_call: int | None = None,
        most_tracked: int | None = None,
        stepper: Callable[[Problem], Stepper] = Automatic,
    ) -> None:
        self._names = names
        self._steps_per_call = steps_per_call
        self.start = start
        self._store = store = Store(past, state, start)
        self._probe = Probe(field, store, rtol)
        self._observed = None if observed is None else Probe(observed, store, rtol)
        self._measured = None if measured is None else Probe(measured, store, rtol)
        reads = self._probe.reads
        store.cursors.append(reads.reader.cursors)
        lags = field.breakpoints()
        lags = lags[lags <= reads.reach]
        schedule = first_schedule(lags, rough, stops, most_tracked, start)
        self._watch = None
        if field.varying or field.neutral or field.events is not None:
            # The watch keeps the schedule, and gives the stepper one stop at a time.
            forced = first_schedule(lags, None, stops, most_tracked, start).stops
            breaks = Breaks(field, lags, forced, rtol, most_tracked)
            self._watch = Watch(self._probe, breaks, names, rtol)
            store.rough += [] if rough is None else (start + rough).tolist()
            schedule = schedule._replace(depth=0.0, stops=np.empty((0, 2)))
        self._problem = Problem(
            field=field,
            reader=reads.reader,
            shortest_delay=reads.shortest_delay,
            accuracy=_accuracy(field, rtol, atol, max_step),
            schedule=schedule,
            state=store.state,
            peaks=store.peaks,
            clocks=store.clocks,
            watched=self._watch is not None,
        )
        self._stepper = stepper(self._problem)

    @property
    def time(self) -> float:
        return self._store.time

    @property
    def state(self) -> Array:
        return self._store.state

    @property
    def peaks(self) -> Array:
        """The largest size that each state has had, the history included."""
        return self._store.peaks

    @property
    def noise(self) -> Array:
        """For each state, the size below which it is no more than its absolute tolerance."""
        return _NOISE_TOLERANCES * self._problem.accuracy.atol

    @property
    def lost_trough(self) -> str:
        """What to say if a state has grown again from a trough that was too deep, or else ""."""
        number = int(self._store.clock["regrown"])
        return too_deep(self._names[number - 1]) if number else ""

    def count(self, what: Literal["steps", "implicit_steps", "work", "pieces"]) -> int:
        """The number so far of steps, of units of work, or of stored pieces."""
        return int(self._store.clock[what])

    @property
    def past(self) -> Past:
        """What is stored, as a view that lasts until the next `advance` or `forget`."""
        return self._store.past

    @property
    def max_step(self) -> float:
        return self._problem.accuracy.max_step

    @property
    def longest(self) -> Array:
        """The longest lag so far of each of the field's `varying_reads`."""
        return longest_by_read(self._probe)

    @property
    def reach(self) -> float:
        """How far back the field has read so far."""
        return max(self._probe.reads.reach, float(self._probe.longest.max(initial=0.0)))

    @property
    def events(self) -> EventLog:
        """The events that were executed."""
        return self._watch.firing.log if self._watch and self._watch.firing else NO_EVENTS

    @property
    def waits(self) -> list[tuple[Waiting, float]]:
        """Each event that had to wait, with the time at which it ceased to, or else infinity."""
        return self._watch.firing.waits if self._watch and self._watch.firing else []

    @property
    def breaks(self) -> Array:
        """Rows (time, level) of the stored discontinuities, if the solution is watched."""
        return self._watch.breaks.rows() if self._watch else np.empty((0, 2))

    @property
    def jumps_by_itself(self) -> bool:
        """Whether the state may jump within `advance`, through an event or a neutral term."""
        return self._problem.field.events is not None or self._problem.field.neutral

    def resume(self, waiting: Sequence[Waiting]) -> None:
        """Before the first step: no event fires at the start, and these wait, at times from it."""
        if self._watch is not None:
            self._watch.resume(waiting)

    def beside_jumps(self, times: Array) -> Array:
        """The rising times, with any that only rounding sets apart from a jump on its due side."""
        return self._watch.jumps.beside(times) if self._watch else times

    def observe(self, time: float) -> Array:
        """The `observed` function now, which is `time` but for rounding, before any jump.

        The result is overwritten by the next call.
        """
        probe = self._observed
        assert probe is not None
        # A delayed state may jump at the very time that is read, and is read just before that too.
        margin = 2 * SAME_TIME
        if probe.reads.linked is not None:
            self._store.open()
            bias = -margin * (abs(time) + probe.reach)
            outputs: Array = probe.covered(np.array([self.time]), bias)[0]
            return outputs
        reader = probe.reads.reader
        np.add(probe.field.fixed.lags * (1 + margin), margin * abs(time), out=reader.delays)
        evaluate_at_end(reader, self._store.arrays, self.count("pieces"), time, self.state)
        return reader.outputs

    def measure(self, times: Array) -> Array:
        """The `measured` function at times up to now, after any jump: (times, outputs)."""
        probe = self._measured
        assert probe is not None
        self._store.open()
        if probe.field.neutral:
            # A derivative may be read at a lag of zero.
            self._store.open(self._probe.at(np.array([self.time]))[0, : self.state.size])
        return probe.covered(np.array(times, dtype=float))[:, : probe.field.function.outputs]

    def reserve(self, steps: int) -> None:
        """Make room for so many more steps at once, or refuse them before any memory is taken."""
        self._store.reserve(steps)

    def kick(self, state: Array) -> None:
        """Let the state jump, now."""
        jump = state - self.state
        self.state[:] = state
        np.maximum(self.peaks, np.abs(state), out=self.peaks)
        self._store.clock["level"] = 0.0
        if self._watch is not None:
            self._watch.kicked(jump)

    def forget(self, before: float, read_from: float | None = None) -> None:
        """Free the pieces before a time, but for those that can still be read.

        Reads are made from the time `read_from` on, which is now by default. A varying lag that
        outgrows what was kept for it raises `Forgotten`.
        """
        reach = max(probe.reach for probe in (self._probe, self._observed, self._measured) if probe)
        self._store.forget(min(before, (self.time if read_from is None else read_from) - reach))
        if self._watch is not None:
            self._watch.breaks.forget(float(self._store.arrays.times[0]))

    def advance(self, end: float, steps: int = limits.STEPS) -> bool:
        """Take some steps, up to a total of `steps`. Returns whether `end` was reached."""
        if self._steps_per_call is not None:
            steps = min(steps, self.count("steps") + self._steps_per_call)
        most_work = self.count("work") + WORK_PER_CALL
        self._problem.clocks["goal"] = end

        def take_steps(stop: float) -> Status:
            self._store.reserve(1)
            return self._stepper.advance(self._store.arrays, stop, steps, most_work)

        def spent() -> bool:
            return self.count("steps") >= steps or self.count("work") >= most_work

        if self._watch is None:
            status = take_steps(float(end))
        else:
            status = self._watch.advance(float(end), take_steps, spent)
        if status == Status.CHATTERING:
            raise sliding(self.time)
        if status == Status.STUCK and self.lost_trough:
            raise Breakdown(self.lost_trough)
        if status == Status.STUCK:
            failure = self._stepper.failure()
            name = self._names[failure.state]
            raise Breakdown(why_stuck(failure, name, self.past, self.state, self.peaks, self.start))
        return status == Status.ARRIVED


def _accuracy(field: Field, rtol: float, atol: Array | None, max_step: float) -> Accuracy:
    turns = np.full(field.size, math.inf) if field.turns is None else field.turns
    if atol is None:
        floor = max(_RELATIVE_RANGE * rtol, ROUNDING_FLOOR)
        return Accuracy(float(rtol), np.zeros(field.size), floor, float(max_step), turns)
    return Accuracy(float(rtol), np.array(atol, dtype=float), 0.0, float(max_step), turns)
