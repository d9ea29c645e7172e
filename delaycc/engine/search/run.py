"""The simulation that a search watches, in rounds of doubling length."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.integrator import Breakdown, Integrator
from delaycc.engine.integrate.past import Past
from delaycc.engine.search.diagnosis import Diagnosis
from delaycc.engine.search.recurrence import MOST_LOOPS, STILL, Recurrences
from delaycc.engine.search.scales import memory, uneven_push
from delaycc.engine.search.structure import Structure
from delaycc.errors import NoCycleError

# The simulation only has to give a guess. The finer tolerance is for an oscillation so small,
# beside its mean, that it looks like rest.
RTOL = 1e-8
FINE_RTOL = 1e-12
# A search may read the past this many times, which takes a few seconds.
EFFORT = 400_000_000
# Later steps are not expected to be longer than those so far by more than this factor.
_SPEEDUP = 10.0
# The first round has this many steps, and even a costly model gets the second number in all.
_FIRST_STEPS = 200
_LEAST_STEPS = 3000
# To bound the memory, old steps are dropped this often. The steps that are kept hold at most this
# many values of states, though a large model still keeps enough steps for a few loops.
_STEPS_AT_ONCE = 50_000
_MOST_KEPT_VALUES = 2**19
_LEAST_KEPT_STEPS = 2000
# Only steps that grow without bound, at rest or in a steady drift, reach this time.
_FOREVER = 1e100
# A kick of this share of each state leaves an unstable solution, but not its neighbourhood.
_KICK = 1e-3
_MOST_KICKS = 3
# At a constant speed, a step turns an angle by at most this much, so that it keeps its digits.
_STEP_ANGLE = 20.0
# This share of the effort is spent on coming near a cycle, before it is taken from afar.
_WAIT = 0.05


class Run:
    """A solution from one history, which can be carried on, kicked or begun again.

    `field` knows how far back its varying delays have read, and `reach` is its memory. `endless`
    says that the last round ran out of time, since its steps grew without bound.
    """

    def __init__(
        self, field: Field, names: Sequence[str], past: Past, state: Array, effort: int
    ) -> None:
        self.field = field
        self.structure = Structure(field, names, lambda: (past, state))
        self.reach = memory(field)
        self.integrator = Integrator(field, names, past, state, rtol=RTOL)
        self.rtol = RTOL
        self.kicks = 0
        self.endless = False
        self._names = names
        self._start = (past, state)
        self._effort = effort
        self._max_step = math.inf
        self._first_peaks = np.empty(0)
        # A round takes so many steps, and then shows so many.
        self._length = self._kept = _FIRST_STEPS

    @property
    def diagnosis(self) -> Diagnosis:
        return Diagnosis(
            self.field,
            self._names,
            self.integrator,
            self.rtol,
            self._effort,
            self.structure,
            self._first_peaks,
        )

    @property
    def is_long(self) -> bool:
        return self.endless or self.integrator.count("steps") >= _LEAST_STEPS

    @property
    def has_waited(self) -> bool:
        """Whether the solution has had time enough to come near its attractor."""
        return self.integrator.count("work") > self._effort * _WAIT

    @property
    def spent(self) -> bool:
        count = self.integrator.count
        return count("work") > self._effort and count("steps") > _LEAST_STEPS

    @property
    def memory_is_out_of_reach(self) -> bool:
        """Whether the simulation has no prospect of lasting as long as the memory."""
        integrator = self.integrator
        if self.endless:
            return integrator.time < self.reach
        used = min(integrator.count("work") / self._effort, 1.0)
        return self.has_waited and self.is_long and _SPEEDUP * integrator.time / used < self.reach

    @property
    def follows_angles(self) -> bool:
        return self._max_step < math.inf

    def next_round(self) -> Recurrences:
        """Take a round of steps, and give what the last of them show."""
        integrator = self.integrator
        total = integrator.count("steps") + self._length
        since = 0.0
        self.endless = False
        while integrator.count("steps") < total and not self.endless:
            explicit = not integrator.count("implicit_steps")
            self._advance(min(total, integrator.count("steps") + _STEPS_AT_ONCE))
            times = integrator.past.times
            since = max(0.0, times[max(0, times.size - 1 - self._kept)])
            integrator.forget(since - self.reach)
            if explicit and integrator.count("implicit_steps"):
                # The equations have proved stiff. Steps are far longer now, so rounds start anew.
                self._length = self._kept = _FIRST_STEPS
                total = integrator.count("steps") + self._length
        if not self._first_peaks.size:
            self._first_peaks = integrator.peaks.copy()
        still = STILL * self.rtol / RTOL
        return Recurrences(integrator.past, since, self.reach, integrator.peaks, still)

    def _advance(self, steps: int) -> None:
        try:
            self.endless = self.integrator.advance(_FOREVER, steps)
        except Breakdown as error:
            raise NoCycleError(f"There is no cycle from this history. {error}") from None
        if self.field.varying:
            self.field = self.field.with_longest(self.integrator.longest)
            self.reach = memory(self.field)

    def lengthen(self, seen: Recurrences) -> None:
        """Double the next round, as far as the effort allows."""
        work = self.integrator.count("work")
        affordable = max(self._effort - work, 0) / (work / self.integrator.count("steps"))
        self._length = int(min(2 * self._length, max(affordable + 1, self._kept)))
        # Keep enough steps to see the longest cycle three times.
        if seen.count < 3 * MOST_LOOPS:
            self._kept = self._twice_as_many()

    def keep_more(self) -> None:
        """Make the next round show twice as many steps, all of them new."""
        self._length = self._kept = self._twice_as_many()

    def _twice_as_many(self) -> int:
        return min(2 * self._kept, max(_LEAST_KEPT_STEPS, _MOST_KEPT_VALUES // self.field.size))

    def kick(self, scale: Array) -> bool:
        """Push the state, unless the kicks are used up. Returns whether it was pushed.

        The push keeps the conserved quantities, to first order.
        """
        if self.kicks == _MOST_KICKS:
            return False
        self.kicks += 1
        state = self.integrator.state
        push = uneven_push(scale.size, seed=self.kicks)
        conserved = self.structure.look().conserved(state[None])
        if conserved is not None:
            gradients = conserved.gradients_at(state) * scale
            push -= np.linalg.lstsq(gradients, gradients @ push, rcond=None)[0]
        self.integrator.kick(state + _KICK * push * scale)
        return True

    def restart(self, past: Past, state: Array) -> None:
        self.integrator = Integrator(
            self.field, self._names, past, state, rtol=self.rtol, max_step=self._max_step
        )

    def refine(self) -> None:
        """Begin again from the history, with the finer tolerance."""
        self.rtol = FINE_RTOL
        self.kicks = 0
        self.restart(*self._start)

    def follow_angles(self, speed: float) -> None:
        """The same for angles of this speed, since a relative tolerance loosens as they grow."""
        self._max_step = max(_STEP_ANGLE / speed, self.reach / 4)
        self.refine()
