"""From a history to the limit cycle that attracts it, or to the reason why there is none.

The simulation runs in rounds of doubling length. After each, Newton's method is tried on any
stretch that nearly repeats. Effort is counted in work, not seconds, so the outcome is the same
on every machine.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.integrate.integrator import Breakdown, Integrator
from delaycc.engine.integrate.past import Past
from delaycc.engine.periodic.newton import Collapsed
from delaycc.engine.search.basin import Approach
from delaycc.engine.search.cycles import Discontinuous, NotIsolated, SolvedCycle, jumps, solve_cycle
from delaycc.engine.search.diagnosis import Diagnosis
from delaycc.engine.search.equilibria import Equilibrium
from delaycc.engine.search.recurrence import MOST_LOOPS, SETTLED, STILL, Recurrences, Return
from delaycc.engine.search.scales import TINY, memory, uneven_push
from delaycc.engine.search.starts import beside
from delaycc.errors import ConvergenceError, LimitError, NoCycleError, warn

# The simulation only has to give a guess. The finer tolerance is for an oscillation so small,
# beside its mean, that it looks like rest.
RTOL = 1e-8
_FINE_RTOL = 1e-12
# A search may read the past this many times, which takes a few seconds.
EFFORT = 400_000_000
# This share of the effort is spent on coming near a cycle, before it is taken from afar.
_WAIT = 0.05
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
# A state that is then above this share of its peak is drifting, and not decaying.
_STILL_LARGE = 0.5
# After this many time constants, an unstable equilibrium is held only by the length of the steps.
_STUCK = 1e9
# A solution within this share of its peaks from an equilibrium is resting on it.
_AT_EQUILIBRIUM = 1e-3
# A state at rest below this share of its peak has died out, and is zero in a guess.
_EXTINCT = 1e-9
# Only a symmetry can hold a solution within this share of the swing from an unstable cycle.
_ON_CYCLE = 1e-5
# A kick of this share of each state leaves an unstable solution, but not its neighbourhood. Each
# kick off an equilibrium is larger than the last by the factor below.
_KICK = 1e-3
_KICK_GROWTH = 10.0
_MOST_KICKS = 3
# Newton's method may be tried on this many grid points in all, and on more for settled returns.
_GRID_POINTS = 20_000
_SETTLED_GRID_POINTS = 60_000
# An unstable cycle is charged this many times its grid points, for the cost of its multipliers.
_UNSTABLE_CHARGE = 3


class Search:
    """The search from one history."""

    def __init__(
        self,
        field: Field,
        names: Sequence[str],
        past: Past,
        state: Array,
        tolerance: float,
        effort: int = EFFORT,
    ) -> None:
        self._field = field
        self._names = names
        self._start = (past, state)
        self._tolerance = tolerance
        self._effort = effort
        self._reach = memory(field)
        self._rtol = RTOL
        self._integrator = Integrator(field, names, past, state, rtol=RTOL)
        self._kicks = 0
        self._tried_points = 0
        self._failure: Exception | None = None
        self._unstable: SolvedCycle | None = None
        self._left_unstable = False

    @property
    def _diagnosis(self) -> Diagnosis:
        return Diagnosis(self._field, self._names, self._integrator, self._rtol, self._effort)

    def run(self) -> SolvedCycle:
        """The stable cycle that attracts the history. Raises an error that says why if none."""
        length = kept = _FIRST_STEPS
        most_kept = max(_LEAST_KEPT_STEPS, _MOST_KEPT_VALUES // self._field.size)
        while True:
            seen, endless = self._simulate(length, kept)
            spent = self._effort_is_spent()
            rested = seen.has_rested(self._field.reach())
            if not rested and self._memory_is_out_of_reach(endless):
                raise self._diagnosis.too_short()
            large = seen.size >= _STILL_LARGE * self._integrator.peaks
            if endless and (seen.moving & large).any():
                raise self._diagnosis.drifts(seen)
            if endless or not (seen.moving.any() or spent):
                if rested or endless:
                    self._at_rest(seen, endless or spent)
                length = kept = min(2 * kept, most_kept)
                continue
            solved = self._try_returns(seen, spent)
            if solved is not None:
                return solved
            length = int(min(2 * length, max(self._affordable_steps() + 1, kept)))
            # Keep enough steps to see the longest cycle three times.
            if seen.count < 3 * MOST_LOOPS:
                kept = min(2 * kept, most_kept)

    def _effort_is_spent(self) -> bool:
        count = self._integrator.count
        return count("work") > self._effort and count("steps") > _LEAST_STEPS

    def _memory_is_out_of_reach(self, endless: bool) -> bool:
        """Whether the simulation has no prospect of lasting as long as the memory."""
        integrator = self._integrator
        if endless:
            return integrator.time < self._reach
        used = integrator.count("work") / self._effort
        if used < _WAIT or integrator.count("steps") < _LEAST_STEPS:
            return False
        return _SPEEDUP * integrator.time / min(used, 1.0) < self._reach

    def _affordable_steps(self) -> float:
        work = self._integrator.count("work")
        return max(self._effort - work, 0) / (work / self._integrator.count("steps"))

    def _simulate(self, length: int, kept: int) -> tuple[Recurrences, bool]:
        """Take `length` more steps. Returns what the last `kept` show, and whether time ran out."""
        integrator = self._integrator
        total = integrator.count("steps") + length
        endless = False
        since = 0.0
        try:
            while integrator.count("steps") < total and not endless:
                pause = min(total, integrator.count("steps") + _STEPS_AT_ONCE)
                endless = integrator.advance(_FOREVER, pause)
                times = integrator.past.times
                since = max(0.0, times[max(0, times.size - 1 - kept)])
                integrator.forget(since - self._reach)
        except Breakdown as error:
            raise NoCycleError(f"There is no cycle from this history. {error}") from None
        still = STILL * self._rtol / RTOL
        return Recurrences(integrator.past, since, self._reach, integrator.peaks, still), endless

    def _try_returns(self, seen: Recurrences, spent: bool) -> SolvedCycle | None:
        """The cycle that the last returns lead to, or None if the simulation is to go on."""
        returns = seen.whole_returns()
        for stretch in returns:
            solved = self._solve(seen, stretch)
            if solved is not None and self._attracts(solved, seen, stretch):
                self._warn_if_pushed_off()
                return solved
        if returns and isinstance(self._failure, Collapsed):
            self._diagnosis.check_decay(seen, spent)
        if spent:
            raise self._diagnosis.effort_spent(seen, returns, self._failure)
        return None

    def _solve(self, seen: Recurrences, stretch: Return) -> SolvedCycle | None:
        """Newton's method from a return. A failure is kept, or raised if waiting cannot help."""
        settled = stretch.miss < SETTLED
        if self._tried_points > (_SETTLED_GRID_POINTS if settled else _GRID_POINTS):
            return None
        extinct = np.where(seen.moving, 0.0, _EXTINCT * self._integrator.peaks)
        guess = seen.guess(stretch, np.maximum(extinct, self._integrator.noise))
        self._tried_points += guess.mesh.nodes.size
        if jumps(GridField(self._field, guess.period / 4), guess):
            self._failure = Discontinuous(guess.period)
            if settled:
                raise self._failure
            return None
        try:
            solved = solve_cycle(self._field, guess, self._tolerance)
        except (ConvergenceError, LimitError, NoCycleError) as error:
            if settled and isinstance(error, NotIsolated | Discontinuous | LimitError):
                raise
            self._failure = error
            return None
        self._failure = None
        return solved

    def _attracts(self, solved: SolvedCycle, seen: Recurrences, stretch: Return) -> bool:
        """Whether the cycle is this history's attractor. If it is unstable, kick the state."""
        approach = Approach(solved.orbit, seen, stretch)
        if solved.stable:
            return approach.leads_to_cycle(self._integrator.count("work") > self._effort * _WAIT)
        self._tried_points += _UNSTABLE_CHARGE * solved.multipliers.mesh.nodes.size
        self._unstable = solved
        if approach.distance < _ON_CYCLE and self._kick(seen.scale):
            self._left_unstable = True
        return False

    def _warn_if_pushed_off(self) -> None:
        if self._left_unstable and self._unstable is not None:
            warn(
                "The history leads to an unstable cycle of period "
                f"{self._unstable.orbit.profile.period:.6g}, on which only a symmetry can stay. "
                "This is the stable cycle that a small push leads to. To get the unstable one, "
                "pass a simulation of it as guess."
            )

    def _kick(self, scale: Array) -> bool:
        """Push the state, unless the kicks are used up. Returns whether it was pushed."""
        if self._kicks == _MOST_KICKS:
            return False
        self._kicks += 1
        push = uneven_push(scale.size, seed=self._kicks)
        self._integrator.kick(self._integrator.state + _KICK * push * scale)
        return True

    def _restart(self, past: Past, state: Array) -> None:
        self._integrator = Integrator(self._field, self._names, past, state, rtol=self._rtol)

    def _at_rest(self, seen: Recurrences, final: bool) -> None:
        """Nothing moves: report a stable equilibrium, or leave an unstable one."""
        state = self._integrator.state
        found = self._diagnosis.equilibrium(seen)
        if found is None:
            if final:
                raise self._diagnosis.decays(Equilibrium(state, complex(np.nan)))
            return
        near = np.abs(found.state - state) <= _AT_EQUILIBRIUM * self._integrator.peaks + TINY
        if not near.all() and not final:
            # Short steps, and not rest, kept the solution still.
            return
        if not found.unstable:
            raise self._diagnosis.decays(found)
        self._leave(found, seen, final)

    def _leave(self, unstable: Equilibrium, seen: Recurrences, final: bool) -> None:
        """Get the solution off an unstable equilibrium, or report that it stays there."""
        may_oscillate = unstable.root.imag and (seen.swing > _FINE_RTOL * seen.size).any()
        if may_oscillate and self._rtol == RTOL and not self._kicks:
            self._rtol = _FINE_RTOL
            self._restart(*self._start)
        elif final or self._integrator.time * abs(unstable.root) > _STUCK:
            if self._kicks:
                raise self._diagnosis.decays(unstable)
            # Steps grew without bound on the equilibrium, so start again beside it.
            self._restart(*beside(self._field, unstable.state))
            self._kicks = 1
        else:
            peak = self._integrator.peaks.max() or 1.0
            scale = np.where(unstable.state != 0, np.abs(unstable.state), peak)
            if not self._kick(scale * _KICK_GROWTH**self._kicks):
                raise self._diagnosis.decays(unstable)
