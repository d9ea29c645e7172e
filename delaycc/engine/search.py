"""From a history to the limit cycle that attracts it, or to the reason why there is none.

The simulation runs in rounds of doubling length. After each, Newton's method is tried on any
stretch that nearly repeats. Effort is counted in work, not seconds, so the outcome is the same
on every machine.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.cycles import Discontinuous, Neutral, Solved, jumps, looks_neutral, solve_cycle
from delaycc.engine.equilibria import Equilibrium, find_equilibrium
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.history import constant_past
from delaycc.engine.integrator import Breakdown, Integrator, states_at
from delaycc.engine.orbits import Collapsed
from delaycc.engine.past import Past
from delaycc.engine.periodic import Periodic
from delaycc.engine.recurrence import MOST_LOOPS, Recurrences, Return
from delaycc.errors import ConvergenceError, LimitError, NoCycleError, warn

RTOL = 1e-8
EFFORT = 400_000_000  # reads of the past, a few seconds
_FIRST_STEPS = 200
_LEAST_STEPS = 3000  # a model that is costly for each step still gets this many
_FOREVER = 1e100
_SETTLED = 1e-4  # a return that misses by less is on its attractor
_NEAR = 0.3  # of the swing: a cycle further from its guess may not be this history's attractor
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
        self._integrator = Integrator(field, names, past, state, rtol=RTOL)
        self._reach = field.reach(1e-3)
        self._kicks, self._failed_points = 0, 0
        self._unstable: Solved | None = None
        self._failure: Exception | None = None
        self._left_unstable = False

    def run(self) -> Solved:
        length = kept = _FIRST_STEPS
        most_kept = max(2000, 2**22 // self._field.size // 8)
        while True:
            integrator = self._integrator
            since, endless = self._simulate(integrator.count("steps") + length, kept)
            seen = Recurrences(integrator.past, since, self._reach, integrator.peaks)
            spent = (
                integrator.count("work") > self._effort and integrator.count("steps") > _LEAST_STEPS
            )
            if endless and (seen.moving & (seen.size >= 0.5 * integrator.peaks)).any():
                raise self._drifts(seen)
            if endless or not (seen.moving.any() or spent):
                self._at_rest(seen, endless or spent)
                length = kept = min(2 * kept, most_kept)
                continue
            returns = seen.last_returns()
            for stretch in returns:
                if (solved := self._attempt(seen, stretch)) is not None:
                    return solved
            if returns and isinstance(self._failure, Collapsed):
                self._check_decay(seen, spent)
            if spent:
                raise self._diagnosis(seen, returns)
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
        settled = stretch.miss < _SETTLED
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
            if settled and isinstance(error, Neutral | Discontinuous | LimitError):
                raise
            self._failure = error
            return None
        self._failure = None
        if not solved.stable:
            self._failed_points += 3 * solved.multipliers.mesh.nodes.size
            self._unstable = solved
            if _distance(solved.orbit.shape, guess, seen.scale) < 1e-5 and self._kick(seen.scale):
                self._left_unstable = True  # a symmetry held the solution on it
            return None
        # Attraction too slow to wait for leaves the guess far off, but with a tiny miss.
        if _distance(solved.orbit.shape, guess, seen.scale) > _NEAR and stretch.miss > 0.01:
            return None
        if self._left_unstable and self._unstable is not None:
            warn(
                "The history leads to an unstable cycle of period "
                f"{self._unstable.orbit.shape.period:.6g}, on which only a symmetry can stay. "
                "This is the stable cycle that a small push leads to. To get the unstable one, "
                "pass a simulation of it as guess."
            )
        return solved

    def _kick(self, scale: Array) -> bool:
        if self._kicks == 3:
            return False
        self._kicks += 1
        push = np.random.default_rng(self._kicks).uniform(0.3, 1, scale.size)
        self._integrator.kick(self._integrator.state + _KICK * push * scale)
        return True

    def _equilibrium(self, seen: Recurrences) -> Equilibrium | None:
        scale = np.maximum(seen.size, self._integrator.peaks)
        scale = np.where(scale > 0, scale, scale.max() or 1.0)
        start = seen.values[seen.times.size // 2 :].mean(axis=0)
        return find_equilibrium(self._field, start, scale)

    def _at_rest(self, seen: Recurrences, final: bool) -> None:
        """Nothing moves: report a stable equilibrium, or push off an unstable one."""
        found = self._equilibrium(seen)
        if found is None:
            if final:
                raise self._decays(Equilibrium(self._integrator.state, complex(np.nan)))
            return
        near = (
            np.abs(found.state - self._integrator.state) <= 1e-3 * self._integrator.peaks + 1e-300
        )
        if not near.all() and not final:  # short steps, and not rest, kept the solution still
            return
        if not found.unstable:
            raise self._decays(found)
        scale = np.where(found.state != 0, np.abs(found.state), self._integrator.peaks.max() or 1.0)
        if final or self._integrator.time * abs(found.root) > 1e9:
            if self._kicks:
                raise self._decays(found)
            # Steps grew without bound on the equilibrium, so start again beside it.
            self._integrator = Integrator(
                self._field, self._names, *_beside(self._field, found.state), rtol=RTOL
            )
            self._kicks = 1
        elif not self._kick(scale * 10.0**self._kicks):
            raise self._decays(found)

    def _check_decay(self, seen: Recurrences, spent: bool) -> None:
        """Report an oscillation that shrinks onto a stable equilibrium at its linear rate."""
        half = seen.times.size // 2
        early = np.ptp(seen.values[:half, seen.lead])
        found = self._equilibrium(seen) if early > seen.swing[seen.lead] else None
        if found is None or not found.root.real < 0 or seen.count < 8:
            return
        rate = np.log(seen.swing[seen.lead] / early) / (seen.times[half] - seen.times[0])
        if spent or abs(rate / found.root.real - 1) < 0.03:
            raise self._decays(found)

    def _decays(self, found: Equilibrium) -> NoCycleError:
        shown = [
            f"{name} = {value:.6g}" for name, value in zip(self._names, found.state, strict=True)
        ]
        place = ", ".join(shown[:6]) + (", ..." if len(shown) > 6 else "")
        root = f"{found.root.real:.4g}" + (f" ± {found.root.imag:.4g}i" if found.root.imag else "")
        why = "" if np.isnan(found.root) else f", whose leading characteristic root is {root}"
        return NoCycleError(
            f"There is no cycle from this history: the solution decays to the equilibrium {place}"
            f"{why}. A longer delay or a stronger feedback may start an oscillation; if a cycle "
            "coexists with the equilibrium, try a history further from it."
        )

    def _drifts(self, seen: Recurrences) -> NoCycleError:
        i = int(
            np.argmax(
                np.abs(seen.values[-1] - seen.values[0])
                / (np.ptp(seen.values, axis=0) + 1e-300)
                * seen.moving
            )
        )
        return NoCycleError(
            f"There is no cycle from this history: {self._names[i]} drifts without returning, to "
            f"{seen.values[-1, i]:.4g} at t = {seen.times[-1]:.4g}. If it is an angle, write the "
            "model for its sine and cosine; if it only accumulates, leave it out."
        )

    def _diagnosis(self, seen: Recurrences, returns: list[Return]) -> Exception:
        """Why the effort ran out."""
        quarters = np.array([part.mean(axis=0) for part in np.array_split(seen.values, 4)])
        steady = np.abs(quarters[-1] - quarters[0]) > 0.5 * np.ptp(seen.values, axis=0)
        if seen.count < 3 and (found := self._equilibrium(seen)) and found.root.real < 0:
            first, last = np.abs((seen.values[[0, -1]] - found.state) / seen.scale).max(axis=1)
            if last < first:
                return self._decays(found)
        if (steady & (seen.size >= 0.99 * self._integrator.peaks)).any():
            return self._drifts(seen)
        until = f"t = {self._integrator.time:.4g}"
        if seen.count < 3:
            return NoCycleError(
                f"The solution had not begun to repeat by {until}, where the search stopped. The "
                "model may be very stiff or very slow: simulate it for longer, and pass the "
                "trajectory as guess."
            )
        best = min(returns, key=lambda stretch: stretch.miss, default=None)
        if best is not None and best.miss < _SETTLED and self._failure is not None:
            if looks_neutral(self._field, seen.guess(best)):
                return Neutral(best.end - best.start)
            return ConvergenceError(
                f"The solution repeats with a period of about {best.end - best.start:.6g}, but "
                f"solving for that cycle failed. {self._failure}"
            )
        hint = "Change the parameters, or pass a trajectory as guess to get an unstable cycle."
        if self._separation(seen) > 1e4:
            return NoCycleError(
                f"There is no stable cycle from this history: the solution is chaotic up to {until}"
                f" (nearby solutions separate exponentially). {hint}"
            )
        return NoCycleError(
            f"There is no stable cycle from this history: up to {until} the solution neither "
            "repeats nor is chaotic. It is quasi-periodic, on a torus, or else has a period of "
            f"more than {MOST_LOOPS} loops or a very long transient. {hint}"
        )

    def _separation(self, seen: Recurrences) -> float:
        """How many times a small push grows in some hundreds of loops."""
        past, size = self._integrator.past, 1e-7
        now = past.times[-1]
        past = Past(past.times - now, past.rates, past.pieces)
        end = min(now, 500 * (seen.times[-1] - seen.times[0]) / seen.count)
        push = size * seen.scale * np.random.default_rng(0).uniform(0.3, 1, seen.scale.size)
        twins = []
        for state in (self._integrator.state, self._integrator.state + push):
            twin = Integrator(self._field, self._names, past, state, rtol=RTOL / 100)
            while not twin.advance(end) and twin.count("work") < self._effort / 8:
                pass
            end = twin.time
            twins.append(twin.past)
        first, second = (states_at(twin, np.linspace(0.9 * end, end, 1000)) for twin in twins)
        return float(np.abs((first - second) / seen.scale).max() / size)


def _distance(cycle: Periodic, guess: Periodic, scale: Array) -> float:
    """How far the extrema of two shapes are apart, in units of `scale`."""
    one, other = (shape(np.linspace(0, shape.period, 4000)) for shape in (cycle, guess))
    gaps = [one.max(axis=0) - other.max(axis=0), one.min(axis=0) - other.min(axis=0)]
    return float((np.abs(gaps) / scale).max())


def _beside(field: Field, state: Array) -> tuple[Past, Array]:
    """A constant history a little off an equilibrium, and off it differently in each state."""
    scale = np.where(state != 0, np.abs(state), np.abs(state).max() or 1.0)
    state = state + 0.05 * scale * np.random.default_rng(0).uniform(0.3, 1, state.size)
    return constant_past(state, field.reach() or 1.0), state


def starts(field: Field, sizes: Sequence[float]) -> Iterator[tuple[Past, Array]]:
    """Histories to try when there is none: beside unstable equilibria, then plain constants.

    `sizes` are magnitudes that the states might have, such as the values of the parameters.
    """
    levels = list(dict.fromkeys([1.0, 0.1, 10.0, 0.0, -1.0, *sizes]))[:16]
    found: list[Equilibrium] = []
    for level in levels:
        ones = np.ones(field.size)
        one = find_equilibrium(field, level * ones, ones * (abs(level) or 1.0))
        if one is not None and not any(np.allclose(one.state, e.state, 1e-6, 0) for e in found):
            found.append(one)
    unstable = sorted(
        (e for e in found if e.unstable), key=lambda e: (not e.root.imag, (e.state < 0).any())
    )
    for equilibrium in unstable[:3]:
        yield _beside(field, equilibrium.state)
    largest = max((float(np.abs(e.state).max()) for e in found), default=0.0) or 1.0
    for level in (0.5, 3.0, 20.0):
        state = level * largest * np.linspace(1, 0.6, field.size)
        yield constant_past(state, field.reach() or 1.0), state
