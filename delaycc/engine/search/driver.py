"""From a history to the limit cycle that attracts it, or to the reason why there is none.

The simulation runs in rounds of doubling length. After each, Newton's method is tried on any
stretch that nearly repeats. Effort is counted in work, not seconds, so the outcome is the same
on every machine.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.conserved.quantities import Quantities
from delaycc.engine.field import Field
from delaycc.engine.integrate.integrator import Breakdown, Integrator
from delaycc.engine.integrate.past import Past
from delaycc.engine.periodic.newton import Collapsed
from delaycc.engine.search.basin import Approach
from delaycc.engine.search.cycles import (
    Discontinuous,
    NotIsolated,
    Rippling,
    SolvedCycle,
    orbit_jumps,
)
from delaycc.engine.search.diagnosis import Diagnosis, decays_at
from delaycc.engine.search.equilibria import Equilibrium
from delaycc.engine.search.guess import Guess
from delaycc.engine.search.recurrence import MOST_LOOPS, SETTLED, STILL, Recurrences, Return
from delaycc.engine.search.scales import TINY, memory, uneven_push
from delaycc.engine.search.starts import beside
from delaycc.engine.search.structure import Structure
from delaycc.engine.search.views import Drifting, View, recurrences_in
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
# The integrator keeps a linear quantity to within rounding, which stays below this part of it. It
# changes any other by less than its tolerance in each step.
_KEPT = 1e-9
# At a constant speed, a step turns an angle by at most this much, so that it keeps its digits.
_STEP_ANGLE = 20.0
# Newton's method may be tried on this many grid points in all, and on more for settled returns.
_GRID_POINTS = 20_000
_SETTLED_GRID_POINTS = 60_000
# An unstable cycle is charged this many times its grid points, for the cost of its multipliers.
_UNSTABLE_CHARGE = 3


# symmetric(integrator, since) is the view for a rotation that the solution shows from then on.
Symmetric = Callable[[Integrator, float], View | None]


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
        symmetric: Symmetric | None = None,
    ) -> None:
        self._field = field
        self._names = names
        self._start = (past, state)
        self._tolerance = tolerance
        self._effort = effort
        self._symmetric = symmetric
        self._structure = Structure(field, names, lambda: (past, state))
        self._reach = memory(field)
        self._rtol = RTOL
        self._max_step = math.inf
        self._integrator = Integrator(field, names, past, state, rtol=RTOL)
        self._kicks = 0
        self._tried_points = 0
        self._failure: Exception | None = None
        self._unstable: SolvedCycle | None = None
        self._has_wound = False

    @property
    def _diagnosis(self) -> Diagnosis:
        return Diagnosis(
            self._field, self._names, self._integrator, self._rtol, self._effort, self._structure
        )

    def run(self) -> SolvedCycle:
        """The stable cycle that attracts the history. Raises an error that says why if none."""
        length = kept = _FIRST_STEPS
        most_kept = max(_LEAST_KEPT_STEPS, _MOST_KEPT_VALUES // self._field.size)
        while True:
            explicit = not self._integrator.count("implicit_steps")
            states, endless = self._simulate(length, kept)
            if explicit and self._integrator.count("implicit_steps") and not endless:
                # The equations have proved stiff. Steps are far longer now, so rounds start anew.
                length = kept = _FIRST_STEPS
                continue
            spent = self._effort_is_spent()
            view, seen = self._view(states)
            if view is not None and not endless:
                solved = self._try_view(view, seen, states, spent)
                if solved is not None:
                    return solved
            if isinstance(view, Drifting) and self._needs_more_digits(view, states, endless):
                continue
            # The states themselves may yet repeat, or rest, unless they are known to turn.
            turns = self._has_wound or not isinstance(view, Drifting)
            if view is None or endless or not (turns and seen.moving.any()):
                seen = states
                if self._has_stopped(states, endless, spent):
                    length = kept = min(2 * kept, most_kept)
                    continue
                solved = self._try_returns(None, states, states, spent)
                if solved is not None:
                    return solved
            length = int(min(2 * length, max(self._affordable_steps() + 1, kept)))
            # Keep enough steps to see the longest cycle three times.
            if seen.count < 3 * MOST_LOOPS:
                kept = min(2 * kept, most_kept)

    def _view(self, states: Recurrences) -> tuple[View | None, Recurrences]:
        """The view that hides a rotation or a drift of the states, and what it shows."""
        integrator = self._integrator
        since = float(states.times[0])
        view = None if self._symmetric is None else self._symmetric(integrator, since)
        view = view or Drifting.of(self._structure, states, integrator.peaks)
        if view is None:
            return None, states
        return view, recurrences_in(view, integrator.past, since, self._reach, integrator.peaks)

    def _needs_more_digits(self, view: Drifting, states: Recurrences, endless: bool) -> bool:
        """Start again more finely, once, if angles have been growing for long.

        The integrator's tolerance is relative, and so loosens as they grow.
        """
        early = self._integrator.count("steps") < _LEAST_STEPS and not endless
        if early or self._max_step < math.inf or not (self._has_wound or view.turns(states)):
            return False
        duration = states.times[-1] - states.times[0]
        speed = np.abs(states.values[-1] - states.values[0])[view.drifts].max() / duration
        self._has_wound = True
        self._max_step = max(_STEP_ANGLE / speed, self._reach / 4)
        self._rtol = _FINE_RTOL
        self._kicks = 0
        self._restart(*self._start)
        return True

    def _has_stopped(self, states: Recurrences, endless: bool, spent: bool) -> bool:
        """Whether nothing moves. Raises an error if that, or a steady drift, is the end."""
        rested = states.has_rested(self._field.reach())
        if not rested and self._memory_is_out_of_reach(endless):
            raise self._diagnosis.too_short()
        large = states.size >= _STILL_LARGE * self._integrator.peaks
        if endless and (states.moving & large).any():
            raise self._diagnosis.drifts(states)
        if not endless and (states.moving.any() or spent):
            return False
        if rested or endless:
            self._at_rest(states, endless or spent)
        return True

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
        explicit = not integrator.count("implicit_steps")
        try:
            while integrator.count("steps") < total and not endless:
                pause = min(total, integrator.count("steps") + _STEPS_AT_ONCE)
                endless = integrator.advance(_FOREVER, pause)
                if self._field.varying:
                    self._field = self._field.with_longest(integrator.longest)
                    self._reach = memory(self._field)
                times = integrator.past.times
                since = max(0.0, times[max(0, times.size - 1 - kept)])
                integrator.forget(since - self._reach)
                if explicit and integrator.count("implicit_steps"):
                    break
        except Breakdown as error:
            raise NoCycleError(f"There is no cycle from this history. {error}") from None
        still = STILL * self._rtol / RTOL
        return Recurrences(integrator.past, since, self._reach, integrator.peaks, still), endless

    def _try_view(
        self, view: View, seen: Recurrences, states: Recurrences, spent: bool
    ) -> SolvedCycle | None:
        """The cycle that a view shows: a steady motion, or a modulated one."""
        if seen.has_rested(self._field.reach()):
            if isinstance(view, Drifting) and self._has_wound and view.steady(seen) is None:
                raise self._diagnosis.drifts(states)
            return self._steady(view, seen, rested=True, spent=spent)
        if not seen.moving.any():
            return None
        return self._try_returns(view, seen, states, spent)

    def _steady(
        self, view: View, seen: Recurrences, rested: bool, spent: bool
    ) -> SolvedCycle | None:
        """The steady motion on which the view has come to rest, or to which it decays."""
        guess = view.steady(seen)
        solved = None if guess is None else self._solve(guess, settled=rested)
        if solved is None:
            return None
        if not solved.stable:
            if rested:
                self._leave_cycle(solved, solved.orbit.scale)
            return None
        slowest = np.abs(solved.others).max(initial=TINY)
        rate = math.log(slowest) / solved.orbit.profile.period
        if not (rested or decays_at(seen, rate, self._reach, spent)):
            return None
        self._warn_if_pushed_off()
        return solved

    def _try_returns(
        self, view: View | None, seen: Recurrences, states: Recurrences, spent: bool
    ) -> SolvedCycle | None:
        """The cycle that the last returns lead to, or None if the simulation is to go on."""
        returns = seen.whole_returns()
        guess_from = partial(self._guess, view, seen)
        for stretch in returns:
            settled = stretch.miss < SETTLED
            if self._tried_points > (_SETTLED_GRID_POINTS if settled else _GRID_POINTS):
                continue
            guess = guess_from(stretch)
            solved = None if guess is None else self._solve(guess, settled)
            if solved is not None and self._attracts(solved, seen, stretch, view):
                self._warn_if_pushed_off()
                return solved
        collapsed = bool(returns) and isinstance(self._failure, Collapsed)
        if view is None and collapsed:
            self._diagnosis.check_decay(seen, spent)
        if view is not None and (collapsed or spent):
            failure = self._failure
            solved = self._steady(view, seen, rested=False, spent=spent)
            if solved is not None:
                return solved
            self._failure = failure
        if spent and (self._has_wound or not isinstance(view, Drifting)):
            raise self._diagnosis.effort_spent(states, seen, returns, self._failure, guess_from)
        return None

    def _guess(self, view: View | None, seen: Recurrences, stretch: Return) -> Guess | None:
        if view is None:
            extinct = np.where(seen.moving, 0.0, _EXTINCT * self._integrator.peaks)
            profile = seen.guess(stretch, np.maximum(extinct, self._integrator.noise))
            return self._structure.periodic(profile)
        guess = view.guess(seen, stretch)
        if guess is None:
            return None
        self._has_wound |= isinstance(view, Drifting)
        return self._structure.completed(guess)

    def _solve(self, guess: Guess, settled: bool) -> SolvedCycle | None:
        """Newton's method from a guess. A failure is kept, or raised if waiting cannot help."""
        self._tried_points += guess.profile.mesh.nodes.size
        if self._field.function.switches and orbit_jumps(guess.as_orbit(np.inf)):
            self._failure = Discontinuous(guess.profile.period)
            if settled:
                raise self._failure
            return None
        try:
            solved = self._structure.solve(guess, self._tolerance, settled)
        except (ConvergenceError, LimitError, NoCycleError) as error:
            if settled and isinstance(error, NotIsolated | Discontinuous | Rippling | LimitError):
                raise
            self._failure = error
            return None
        self._failure = None
        return solved

    def _attracts(
        self, solved: SolvedCycle, seen: Recurrences, stretch: Return, view: View | None
    ) -> bool:
        """Whether the cycle is this history's attractor. If it is unstable, kick the state."""
        self._require_conserved(solved)
        approach = Approach(solved.orbit, seen, stretch, view)
        if solved.stable:
            return approach.leads_to_cycle(self._integrator.count("work") > self._effort * _WAIT)
        self._tried_points += _UNSTABLE_CHARGE * solved.multipliers.mesh.nodes.size
        if approach.distance < _ON_CYCLE:
            self._leave_cycle(solved, seen.scale if view is None else solved.orbit.scale)
        return False

    def _require_conserved(self, solved: SolvedCycle) -> None:
        """Refuse a quantity that is conserved near the cycle, but was not on the way there."""
        conserved = solved.orbit.conserved
        if not isinstance(conserved, Quantities) or conserved.has_memory or self._kicks:
            return
        allowed = _KEPT if conserved.linear else _KEPT + RTOL * self._integrator.count("steps")
        if conserved.departure(self._integrator.state) > allowed:
            raise NotIsolated(solved.orbit.profile.period)

    def _leave_cycle(self, unstable: SolvedCycle, scale: Array) -> None:
        if self._kick(scale):
            self._unstable = unstable

    def _warn_if_pushed_off(self) -> None:
        if self._unstable is not None:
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
        state = self._integrator.state
        push = uneven_push(scale.size, seed=self._kicks)
        conserved = self._structure.look().conserved(state[None])
        if conserved is not None:
            gradients = conserved.gradients_at(state) * scale
            push -= np.linalg.lstsq(gradients, gradients @ push, rcond=None)[0]
        self._integrator.kick(state + _KICK * push * scale)
        return True

    def _restart(self, past: Past, state: Array) -> None:
        self._integrator = Integrator(
            self._field, self._names, past, state, rtol=self._rtol, max_step=self._max_step
        )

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
            self._restart(
                *beside(self._field, unstable.state, self._structure.conserved(seen.values))
            )
            self._kicks = 1
        else:
            peak = self._integrator.peaks.max() or 1.0
            scale = np.where(unstable.state != 0, np.abs(unstable.state), peak)
            if not self._kick(scale * _KICK_GROWTH**self._kicks):
                raise self._diagnosis.decays(unstable)
