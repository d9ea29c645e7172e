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
from delaycc.engine.integrate.dop853 import Dop853
from delaycc.engine.integrate.lowering import lower_reads
from delaycc.engine.integrate.past import TERMS, Past, evaluate_at_end
from delaycc.engine.integrate.stepper import CLOCK, Accuracy, Problem, Status, Stepper
from delaycc.errors import ConvergenceError

# Native code returns after this many reads of the past, about 0.05 s, so that Ctrl-C is heard.
WORK_PER_CALL = 5_000_000
# At first there is room for this many steps. A large system gets fewer, so that they take no more
# than _FIRST_POLYNOMIALS (16 MB), but never fewer than _LEAST_CAPACITY.
_FIRST_CAPACITY = 2048
_FIRST_POLYNOMIALS = 2**18
_LEAST_CAPACITY = 16
# Without an atol, a state is followed to rtol down to this share of its peak. The absolute error
# that this allows is never below the rounding error of the peak.
_RELATIVE_RANGE = 1e-6
_ROUNDING_FLOOR = 1e-15
# The errors of many steps add up to about this many absolute tolerances.
_NOISE_TOLERANCES = 1e3
# A state has blown up if it grew by the second of these in the recent steps, and is either huge or
# rising that many times faster than it has on average.
_HUGE = 1e100
_BLOW_UP_GROWTH = 1e3
_RECENT_STEPS = 2000
# So has one that is about to overflow, however slowly it got there.
_OVERFLOWING = 1e290


class Breakdown(ConvergenceError, internal=True):
    """The solution cannot be carried past some time."""


class Integrator:
    """A solution of x' = field, from t = `start`, that can be carried further and further.

    `past` covers the field's reach and `rough` lists its discontinuities, both in σ = t − start.
    `stops` has rows (time, level) for those of the forcing. With `atol` None, each state's absolute
    tolerance is a small part of the largest size that it has had, which suits any units.
    `observed` is another function of the states and their past, which `observe` evaluates.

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
        atol: Array | None = None,
        max_step: float = math.inf,
        rough: Array | None = None,
        stops: Array | None = None,
        steps_per_call: int | None = None,
        most_tracked: int | None = None,
        stepper: Callable[[Problem], Stepper] = Dop853,
    ) -> None:
        self._names = names
        self._steps_per_call = steps_per_call
        self._reads = lower_reads(field, rtol)
        self._observed = None if observed is None else lower_reads(observed, rtol)
        self._observed_lags = np.empty(0) if observed is None else observed.fixed.lags
        self._reach = max(self._reads.reach, self._observed.reach if self._observed else 0.0)
        self.start = start
        lags = field.breakpoints()
        lags = lags[lags <= self._reads.reach]
        self._problem = Problem(
            field=field,
            reader=self._reads.reader,
            shortest_delay=self._reads.shortest_delay,
            accuracy=_accuracy(field.size, rtol, atol, max_step),
            schedule=first_schedule(lags, rough, stops, most_tracked, start),
            state=np.array(state, dtype=float),
            peaks=np.maximum(np.abs(state), np.abs(past.pieces[:, :, 0]).max(axis=0)),
            clocks=np.zeros(1, dtype=CLOCK),
        )
        self._clock = self._problem.clocks[0]
        self._clock["pieces"] = past.rates.size
        self._clock["time"] = start
        self._past = past._replace(times=past.times + start)
        room = max(_LEAST_CAPACITY, min(_FIRST_CAPACITY, _FIRST_POLYNOMIALS // field.size))
        self._most_pieces = limits.STORED_NUMBERS // (field.size * TERMS)
        self._grow(past.rates.size + 1, past.rates.size + room)
        self._stepper = stepper(self._problem)

    @property
    def time(self) -> float:
        return float(self._clock["time"])

    @property
    def state(self) -> Array:
        return self._problem.state

    @property
    def peaks(self) -> Array:
        """The largest size that each state has had, the history included."""
        return self._problem.peaks

    @property
    def noise(self) -> Array:
        """For each state, the size below which it is no more than its absolute tolerance."""
        return _NOISE_TOLERANCES * self._problem.accuracy.atol

    def count(self, what: Literal["steps", "work", "pieces"]) -> int:
        """The number so far of steps, of units of work, or of stored pieces."""
        return int(self._clock[what])

    @property
    def past(self) -> Past:
        """What is stored, as a view that lasts until the next `advance` or `forget`."""
        count = self.count("pieces")
        times, rates, pieces = self._past
        return Past(times[: count + 1], rates[:count], pieces[:count])

    @property
    def max_step(self) -> float:
        return self._problem.accuracy.max_step

    def observe(self, time: float) -> Array:
        """The `observed` function now, which is `time` but for rounding, before any jump.

        The result is overwritten by the next call.
        """
        assert self._observed is not None
        reader = self._observed.reader
        # A delayed state may jump at the very time that is read, and is read just before that too.
        margin = 2 * SAME_TIME
        np.add(self._observed_lags * (1 + margin), margin * abs(time), out=reader.delays)
        evaluate_at_end(reader, self._past, self.count("pieces"), time, self.state)
        return reader.outputs

    def reserve(self, steps: int) -> None:
        """Make room for so many more steps at once, or refuse them before any memory is taken."""
        needed = self.count("pieces") + steps
        if needed > self._past.rates.size:
            self._grow(needed, needed + needed // 2)

    def kick(self, state: Array) -> None:
        """Let the state jump, now."""
        self.state[:] = state
        np.maximum(self.peaks, np.abs(state), out=self.peaks)
        self._clock["level"] = 0.0

    def forget(self, before: float) -> None:
        """Free the pieces before a time, but for those that the field can still read."""
        before = min(before, self.time - self._reach)
        # The piece that holds that time stays, and so does the one before it, against rounding.
        first = int(np.searchsorted(self.past.times, before)) - 2
        # Moving the rest is worth its cost only when it frees half of the pieces.
        if first > self.count("pieces") // 2:
            self._resize(first, self._past.rates.size)

    def advance(self, end: float, steps: int = limits.STEPS) -> bool:
        """Take some steps, up to a total of `steps`. Returns whether `end` was reached."""
        if self._steps_per_call is not None:
            steps = min(steps, self.count("steps") + self._steps_per_call)
        pieces = self.count("pieces")
        if pieces == self._past.rates.size:
            self._grow(pieces + 1, 2 * pieces)
        most_work = self.count("work") + WORK_PER_CALL
        status = self._stepper.advance(self._past, float(end), steps, most_work)
        if status == Status.CHATTERING:
            raise Breakdown(
                f"At t = {self.time:.6g} the solution slides along a switch (Heaviside, sign or "
                "Piecewise), crossing it without end. Replace the jump with a steep tanh."
            )
        if status == Status.STUCK:
            raise Breakdown(self._diagnosis())
        return status == Status.ARRIVED

    def _diagnosis(self) -> str:
        """Why the stepper is stuck, in the user's terms."""
        i, finite = self._stepper.failure()
        name = self._names[i]
        where = f"at t = {self.time:.6g}, where {name} = {self.state[i]:.6g}"
        size = abs(float(self.state[i]))
        earlier = abs(float(self.past.pieces[max(0, self.count("pieces") - _RECENT_STEPS), i, 0]))
        # A state that has merely risen from zero has grown as much, but has not steepened.
        slope = abs(float(self.past.pieces[-1, i, 1])) * float(self.past.rates[-1])
        steep = slope * (self.time - self.start) > _BLOW_UP_GROWTH * size and size >= self.peaks[i]
        grown = size > _BLOW_UP_GROWTH * earlier
        if size > _OVERFLOWING or (grown and (steep or size > _HUGE)):
            return f"The solution blows up {where}. Check the signs in the model, and the history."
        if not finite:
            return (
                f"The right-hand side for {name} is NaN or infinite {where}. Look for a division "
                "by zero, or a root, logarithm or real power of a negative number."
            )
        vanished = _ROUNDING_FLOOR * self.peaks[i]
        if size < vanished and slope * (self.time - self.start) < self.peaks[i]:
            return (
                f"{name} dies out in a finite time, {where}, and the automatic tolerance cannot "
                "follow it to zero. Give a small atol, such as 1e-12 of its usual size."
            )
        return (
            f"The step size fell to nothing {where}: the solution or its slope blows up there. "
            "Look for a denominator that passes through zero, or loosen rtol and atol."
        )

    def _grow(self, needed: int, wanted: int) -> None:
        """Make room for the `wanted` number of pieces, or as near to that as the limit allows."""
        limits.require(
            needed * self.state.size * TERMS,
            limits.STORED_NUMBERS,
            "or more numbers to store the solution",
            "Pass dense=False, loosen rtol, or simulate a shorter time.",
        )
        self._resize(0, min(wanted, self._most_pieces))

    def _resize(self, first: int, capacity: int) -> None:
        """Keep the pieces from `first` on, in arrays with room for `capacity` pieces."""
        n = self.state.size
        old = self.past
        if capacity != self._past.rates.size:
            self._past = Past(
                np.empty(capacity + 1), np.empty(capacity), np.empty((capacity, n, TERMS))
            )
        kept = old.rates.size - first
        self._past.times[: kept + 1] = old.times[first:]
        self._past.rates[:kept] = old.rates[first:]
        self._past.pieces[:kept] = old.pieces[first:]
        self._clock["pieces"] = kept
        cursors = self._reads.reader.cursors
        np.maximum(cursors - first, 0, out=cursors)


def _accuracy(size: int, rtol: float, atol: Array | None, max_step: float) -> Accuracy:
    if atol is None:
        floor = max(_RELATIVE_RANGE * rtol, _ROUNDING_FLOOR)
        return Accuracy(float(rtol), np.zeros(size), floor, float(max_step))
    return Accuracy(float(rtol), np.array(atol, dtype=float), 0.0, float(max_step))
