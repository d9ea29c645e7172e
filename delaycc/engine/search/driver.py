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
from delaycc.engine.integrate.integrator import Breakdown, Integrator, states_at
from delaycc.engine.integrate.past import Past
from delaycc.engine.periodic.orbits import Collapsed
from delaycc.engine.search.cycles import Discontinuous, NotIsolated, Solved, jumps, solve_cycle
from delaycc.engine.search.diagnosis import Diagnosis
from delaycc.engine.search.equilibria import Equilibrium
from delaycc.engine.search.recurrence import MOST_LOOPS, SETTLED, STILL, Recurrences, Return
from delaycc.engine.search.starts import beside
from delaycc.errors import ConvergenceError, LimitError, NoCycleError, warn

RTOL = 1e-8
_FINE_RTOL = 1e-12  # for an oscillation so small, beside its mean, that it looks like rest
EFFORT = 400_000_000  # reads of the past, a few seconds
_FIRST_STEPS = 200
_LEAST_STEPS = 3000  # a model that is costly for each step still gets this many
_FOREVER = 1e100
_NEAR = 0.3  # of the swing: a cycle further from its guess may not be this history's attractor
_ARRIVED = 1e-3  # of the swing: sampling misses the tip of a spike by about this much
_FEW_LOOPS = 3  # a cycle that is this many misses away is no leap for Newton's method
_WAIT = 0.05  # of the effort, to spend on coming near a cycle before taking it from afar
_SAMPLES = 4000  # of a period, for its extrema
_KICK = 1e-3  # of each state's size, to leave an unstable solution
_FAILED_GRID_POINTS = 20_000  # in all, after which only settled returns get a Newton iteration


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
        self._field, self._names, self._tolerance, self._effort = field, names, tolerance, effort
        self._start, self._rtol = (past, state), RTOL
        self._integrator = Integrator(field, names, past, state, rtol=RTOL)
        self._reach = field.reach(1e-3)
        self._kicks, self._failed_points = 0, 0
        self._unstable: Solved | None = None
        self._failure: Exception | None = None
        self._left_unstable = False

    @property
    def _why(self) -> Diagnosis:
        return Diagnosis(self._field, self._names, self._integrator, self._rtol, self._effort)

    def run(self) -> Solved:
        length = kept = _FIRST_STEPS
        most_kept = max(2000, 2**22 // self._field.size // 8)
        while True:
            integrator = self._integrator
            since, endless = self._simulate(integrator.count("steps") + length, kept)
            still = STILL * self._rtol / RTOL
            seen = Recurrences(integrator.past, since, self._reach, integrator.peaks, still)
            spent = (
                integrator.count("work") > self._effort and integrator.count("steps") > _LEAST_STEPS
            )
            if endless and (seen.moving & (seen.size >= 0.5 * integrator.peaks)).any():
                raise self._why.drifts(seen)
            if endless or not (seen.moving.any() or spent):
                self._at_rest(seen, endless or spent)
                length = kept = min(2 * kept, most_kept)
                continue
            returns = seen.last_returns()
            for stretch in returns:
                if (solved := self._attempt(seen, stretch)) is not None:
                    return solved
            if returns and isinstance(self._failure, Collapsed):
                self._why.check_decay(seen, spent)
            if spent:
                raise self._why.effort_spent(seen, returns, self._failure)
            rate = integrator.count("work") / integrator.count("steps")
            room = max(self._effort - integrator.count("work"), 0) / rate
            length = int(min(2 * length, max(room + 1, kept)))
            if seen.count < 3 * MOST_LOOPS:
                kept = min(2 * kept, most_kept)

    def _simulate(self, steps: int, kept: int) -> tuple[float, bool]:
        """Run up to a total of `steps`. Returns when the last `kept` began, and if time ran out."""
        integrator, endless, since = self._integrator, False, 0.0
        try:
            while integrator.count("steps") < steps and not endless:
                endless = integrator.advance(
                    _FOREVER, min(steps, integrator.count("steps") + 50_000)
                )
                times = integrator.past.times
                since = max(0.0, times[max(0, times.size - 1 - kept)])
                integrator.forget(since - self._reach)
        except Breakdown as error:
            raise NoCycleError(f"There is no cycle from this history. {error}") from None
        return since, endless

    def _attempt(self, seen: Recurrences, stretch: Return) -> Solved | None:
        settled = stretch.miss < SETTLED
        if self._failed_points > _FAILED_GRID_POINTS * (3 if settled else 1):
            return None
        peaks = self._integrator.peaks
        guess = seen.guess(stretch, np.maximum(1e-9 * peaks * ~seen.moving, self._integrator.noise))
        self._failed_points += guess.mesh.nodes.size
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
        extrema = _extrema(
            solved.orbit.profile(np.linspace(0, solved.orbit.profile.period, _SAMPLES))
        )
        distance = _distance(extrema, seen, stretch.start, stretch.end)
        if not solved.stable:
            self._failed_points += 3 * solved.multipliers.mesh.nodes.size
            self._unstable = solved
            if distance < 1e-5 and self._kick(seen.scale):
                self._left_unstable = True  # a symmetry held the solution on it
            return None
        if not self._leads_to(extrema, distance, seen, stretch):
            return None
        if self._left_unstable and self._unstable is not None:
            warn(
                "The history leads to an unstable cycle of period "
                f"{self._unstable.orbit.profile.period:.6g}, on which only a symmetry can stay. "
                "This is the stable cycle that a small push leads to. To get the unstable one, "
                "pass a simulation of it as guess."
            )
        return solved

    def _leads_to(self, extrema: Array, distance: float, seen: Recurrences, last: Return) -> bool:
        """Whether the solution is on its way to a cycle. From a slow drift, Newton's method can
        leap over the unstable cycle that bounds the basin, to a cycle that is never reached.
        """
        if distance < _ARRIVED:
            return True
        # Attraction too slow to wait for leaves the guess far off, but with a tiny miss.
        waited = self._integrator.count("work") > self._effort * _WAIT
        if distance > _NEAR and not (waited and last.miss < 0.01):
            return False
        if distance < _FEW_LOOPS * last.miss:
            return True
        period = last.end - last.start
        start = min(seen.times[seen.times.size // 2], last.start - period)
        return start >= seen.times[0] and _distance(extrema, seen, start, start + period) > distance

    def _kick(self, scale: Array) -> bool:
        if self._kicks == 3:
            return False
        self._kicks += 1
        push = np.random.default_rng(self._kicks).uniform(0.3, 1, scale.size)
        self._integrator.kick(self._integrator.state + _KICK * push * scale)
        return True

    def _at_rest(self, seen: Recurrences, final: bool) -> None:
        """Nothing moves: report a stable equilibrium, or push off an unstable one."""
        found = self._why.equilibrium(seen)
        if found is None:
            if final:
                raise self._why.decays(Equilibrium(self._integrator.state, complex(np.nan)))
            return
        near = (
            np.abs(found.state - self._integrator.state) <= 1e-3 * self._integrator.peaks + 1e-300
        )
        if not near.all() and not final:  # short steps, and not rest, kept the solution still
            return
        if not found.unstable:
            raise self._why.decays(found)
        stirs = found.root.imag and (seen.swing > _FINE_RTOL * seen.size).any()
        if stirs and self._rtol == RTOL and not self._kicks:
            self._rtol = _FINE_RTOL
            self._integrator = Integrator(self._field, self._names, *self._start, rtol=self._rtol)
            return
        scale = np.where(found.state != 0, np.abs(found.state), self._integrator.peaks.max() or 1.0)
        if final or self._integrator.time * abs(found.root) > 1e9:
            if self._kicks:
                raise self._why.decays(found)
            # Steps grew without bound on the equilibrium, so start again beside it.
            self._integrator = Integrator(
                self._field, self._names, *beside(self._field, found.state), rtol=self._rtol
            )
            self._kicks = 1
        elif not self._kick(scale * 10.0**self._kicks):
            raise self._why.decays(found)


def _extrema(values: Array) -> Array:
    return np.array([values.min(axis=0), values.max(axis=0)])


def _distance(extrema: Array, seen: Recurrences, start: float, end: float) -> float:
    """How far a stretch of the solution is from having these extrema, as a part of its swing."""
    own = _extrema(states_at(seen.past, np.linspace(start, end, _SAMPLES)))
    return float((np.abs(own - extrema) / seen.scale).max())
