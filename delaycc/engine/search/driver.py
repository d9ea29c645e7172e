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
from delaycc.engine.integrate.integrator import Integrator
from delaycc.engine.integrate.past import Past
from delaycc.engine.periodic.newton import Collapsed
from delaycc.engine.search.basin import Approach
from delaycc.engine.search.cycles import (
    NotIsolated,
    Rippling,
    SolvedCycle,
)
from delaycc.engine.search.diagnosis import decays_at
from delaycc.engine.search.guess import Guess
from delaycc.engine.search.recurrence import SETTLED, Recurrences, Return
from delaycc.engine.search.rest import has_stopped
from delaycc.engine.search.run import EFFORT, RTOL, Run
from delaycc.engine.search.scales import TINY
from delaycc.engine.search.views import Drifting, View, recurrences_in
from delaycc.engine.switched.itinerary import NoLinearization
from delaycc.errors import ConvergenceError, LimitError, NoCycleError, warn

# A state at rest below this share of its peak has died out, and is zero in a guess.
_EXTINCT = 1e-9
# Only a symmetry can hold a solution within this share of the swing from an unstable cycle.
_ON_CYCLE = 1e-5
# The integrator keeps a linear quantity to within rounding, which stays below this part of it. It
# changes any other by less than its tolerance in each step.
_KEPT = 1e-9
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
        self._run = Run(field, names, past, state, effort)
        self._structure = self._run.structure
        self._tolerance = tolerance
        self._symmetric = symmetric
        self._tried_points = 0
        self._failure: Exception | None = None
        self._unstable: SolvedCycle | None = None
        # This says that the states which drift are known to be angles.
        self._has_wound = False

    def run(self) -> SolvedCycle:
        """The stable cycle that attracts the history. Raises an error that says why if none."""
        run = self._run
        while True:
            states = run.next_round()
            view, seen = self._view(states)
            solved = None if view is None or run.endless else self._try_view(view, seen, states)
            if solved is not None:
                return solved
            if isinstance(view, Drifting) and self._needs_more_digits(view, states):
                continue
            # The states themselves may yet repeat, or rest, unless they are known to turn.
            if view is None or run.endless or not (self._trusts(view) and seen.moving.any()):
                seen = states
                if has_stopped(run, states):
                    run.keep_more()
                    continue
                solved = self._try_returns(None, states, states)
                if solved is not None:
                    return solved
            run.lengthen(seen)

    def _trusts(self, view: View | None) -> bool:
        """Whether the field is known to ignore what a view hides."""
        return self._has_wound or not isinstance(view, Drifting)

    def _needs_more_digits(self, view: Drifting, states: Recurrences) -> bool:
        """Start again more finely, once, if angles have been growing for long."""
        run = self._run
        if not run.is_long or run.follows_angles or not (self._has_wound or view.turns(states)):
            return False
        self._has_wound = True
        advance = np.abs(states.values[-1] - states.values[0])[view.drifts].max()
        run.follow_angles(advance / (states.times[-1] - states.times[0]))
        return True

    def _view(self, states: Recurrences) -> tuple[View | None, Recurrences]:
        """The view that hides a rotation or a drift of the states, and what it shows."""
        integrator = self._run.integrator
        since = float(states.times[0])
        view = None if self._symmetric is None else self._symmetric(integrator, since)
        view = view or Drifting.of(self._structure, states, integrator.peaks)
        if view is None:
            return None, states
        return view, recurrences_in(view, integrator.past, since, self._run.reach, integrator.peaks)

    def _try_view(self, view: View, seen: Recurrences, states: Recurrences) -> SolvedCycle | None:
        """The cycle that a view shows: a steady motion, or a modulated one."""
        if seen.has_rested(self._run.field.reach()):
            if isinstance(view, Drifting) and self._has_wound and view.steady(seen) is None:
                raise self._run.diagnosis.drifts(states)
            return self._steady(view, seen, rested=True)
        if not seen.moving.any():
            return None
        return self._try_returns(view, seen, states)

    def _steady(self, view: View, seen: Recurrences, rested: bool) -> SolvedCycle | None:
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
        if not (rested or decays_at(seen, rate, self._run.reach, self._run.spent)):
            return None
        self._warn_if_pushed_off()
        return solved

    def _try_returns(
        self, view: View | None, seen: Recurrences, states: Recurrences
    ) -> SolvedCycle | None:
        """The cycle that the last returns lead to, or None if the simulation is to go on."""
        spent = self._run.spent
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
            self._run.diagnosis.check_decay(seen, spent)
        if view is not None and self._trusts(view) and (collapsed or spent):
            failure = self._failure
            solved = self._steady(view, seen, rested=False)
            if solved is not None:
                return solved
            self._failure = failure
        if spent and self._trusts(view):
            raise self._run.diagnosis.effort_spent(states, seen, returns, self._failure, guess_from)
        return None

    def _guess(self, view: View | None, seen: Recurrences, stretch: Return) -> Guess | None:
        if view is None:
            extinct = np.where(seen.moving, 0.0, _EXTINCT * self._run.integrator.peaks)
            profile = seen.guess(stretch, np.maximum(extinct, self._run.integrator.noise))
            return self._structure.periodic(profile, seen.solution(stretch))
        guess = view.guess(seen, stretch)
        if guess is None:
            return None
        self._has_wound |= isinstance(view, Drifting)
        return self._structure.completed(guess)

    def _solve(self, guess: Guess, settled: bool) -> SolvedCycle | None:
        """Newton's method from a guess. A failure is kept, or raised if waiting cannot help."""
        self._tried_points += guess.profile.mesh.nodes.size
        try:
            solved = self._structure.solve(guess, self._tolerance, settled)
        except (ConvergenceError, LimitError, NoCycleError) as error:
            if settled and isinstance(error, NotIsolated | NoLinearization | Rippling | LimitError):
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
            return approach.leads_to_cycle(self._run.has_waited)
        self._tried_points += _UNSTABLE_CHARGE * solved.multipliers.mesh.nodes.size
        if approach.distance < _ON_CYCLE:
            self._leave_cycle(solved, seen.scale if view is None else solved.orbit.scale)
        return False

    def _require_conserved(self, solved: SolvedCycle) -> None:
        """Refuse a quantity that is conserved near the cycle, but was not on the way there."""
        conserved = solved.orbit.conserved
        if not isinstance(conserved, Quantities) or conserved.has_memory or self._run.kicks:
            return
        allowed = _KEPT if conserved.linear else _KEPT + RTOL * self._run.integrator.count("steps")
        if conserved.departure(self._run.integrator.state) > allowed:
            raise NotIsolated(solved.orbit.profile.period)

    def _leave_cycle(self, unstable: SolvedCycle, scale: Array) -> None:
        if self._run.kick(scale):
            self._unstable = unstable

    def _warn_if_pushed_off(self) -> None:
        if self._unstable is not None:
            warn(
                "The history leads to an unstable cycle of period "
                f"{self._unstable.orbit.profile.period:.6g}, on which only a symmetry can stay. "
                "This is the stable cycle that a small push leads to. To get the unstable one, "
                "pass a simulation of it as guess."
            )
