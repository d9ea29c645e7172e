"""Why a simulation leads to no cycle: rest, drift, chaos or a torus.

The state of a delay equation is its whole memory, so nothing is concluded from a shorter stretch.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.integrator import Integrator
from delaycc.engine.integrate.past import Past, states_at
from delaycc.engine.search.cycles import NotIsolated, looks_not_isolated
from delaycc.engine.search.equilibria import Equilibrium, find_equilibrium
from delaycc.engine.search.guess import Guess
from delaycc.engine.search.recurrence import MOST_LOOPS, SETTLED, Recurrences, Return, steps_between
from delaycc.engine.search.scales import TINY, memory, uneven_push
from delaycc.engine.search.structure import Structure, constant
from delaycc.errors import ConvergenceError, NoCycleError

# With fewer loops than this, the solution has not begun to repeat.
_FEWEST_LOOPS = 3
# A rate of decay is measured over at least this many loops. It matches the leading root to the
# share below only once the solution is so near the equilibrium that no cycle can catch it.
_DECAY_LOOPS = 8
_SAME_RATE = 0.03
# A solution that does not approach an equilibrium steadily must come this much nearer to it.
_NEARER = 0.5
# The history still drives the first memory, so only a run of this many shows what the model does.
_LEAST_MEMORIES = 2
# A state drifts if its mean moves by this share of its range, and it is still near its peak.
_DRIFT = 0.5
_NEAR_PEAK = 0.99
# A state that has grown by this factor, and is at its peak, has no bound.
_UNBOUNDED = 1e20
# A message lists this many states.
_SHOWN_STATES = 6
# Twin solutions start this share of the swing apart, and are integrated far more closely.
_TWIN_PUSH = 1e-7
_TWIN_RTOL = 1e-10
_ANGLE_RTOL = 1e-14
# On a torus the twins part only linearly, and in this many loops by much less than this factor.
_TWIN_LOOPS = 500
_CHAOTIC_GROWTH = 1e4
# Each twin may take this share of the search's effort.
_TWIN_EFFORT = 1 / 8
# The twins are compared at this many times, from this share of their run to its end.
_TWIN_SAMPLES = 1000
_TWIN_COMPARED_FROM = 0.9


def decays_at(seen: Recurrences, rate: float, reach: float, roughly: bool) -> bool:
    """Whether an oscillation shrinks at this negative rate, or `roughly`, at any."""
    half = seen.times.size // 2
    early = np.ptp(seen.values[:half, seen.lead])
    if seen.times[-1] - seen.times[half] < reach or seen.count < _DECAY_LOOPS:
        return False
    if not (rate < 0 and early > seen.swing[seen.lead]):
        return False
    measured = np.log(seen.swing[seen.lead] / early) / (seen.times[half] - seen.times[0])
    return bool(roughly or abs(measured / rate - 1) < _SAME_RATE)


class Decays(NoCycleError, internal=True):
    """The solution decays to an equilibrium, which is `state` if it is known to be stable."""

    state: Array | None = None


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The errors that describe what an integrator's solution is doing."""

    _field: Field
    _names: Sequence[str]
    _integrator: Integrator
    _rtol: float
    _effort: int
    _structure: Structure
    # These are the states' peaks at the end of the first round.
    _first_peaks: Array

    def equilibrium(self, seen: Recurrences) -> Equilibrium | None:
        """The equilibrium that Newton's method reaches from the solution's recent mean."""
        scale = np.maximum(seen.size, self._integrator.peaks)
        scale = np.where(scale > 0, scale, scale.max() or 1.0)
        start = seen.values[seen.times.size // 2 :].mean(axis=0)
        conserved = self._structure.look().conserved(seen.values)
        symmetries = len(self._structure.translations(constant(start, memory(self._field) or 1.0)))
        return find_equilibrium(self._field, start, scale, conserved, symmetries)

    def check_decay(self, seen: Recurrences, spent: bool) -> None:
        """Report an oscillation that shrinks onto a stable equilibrium at its linear rate."""
        reach = memory(self._field)
        found = self.equilibrium(seen) if decays_at(seen, -1.0, reach, roughly=True) else None
        if found is not None and decays_at(seen, found.root.real, reach, spent):
            raise self.decays(found)

    def decays(self, found: Equilibrium) -> NoCycleError:
        """The error for a solution that comes to rest at this equilibrium."""
        shown = [
            f"{name} = {value:.6g}" for name, value in zip(self._names, found.state, strict=True)
        ]
        if len(shown) > _SHOWN_STATES:
            shown[_SHOWN_STATES:] = ["..."]
        place = ", ".join(shown)
        root = f"{found.root.real:.4g}"
        if found.root.imag:
            root += f" ± {found.root.imag:.4g}i"
        if found.unstable:
            return NoCycleError(
                f"There is no cycle from this history: the solution comes to rest at the "
                f"equilibrium {place}, although that is unstable, with the leading characteristic "
                f"root {root}. It may follow a heteroclinic loop, or oscillate too little to be "
                "seen: write the model for its deviation from the equilibrium."
            )
        if not np.isnan(found.root):
            place += f", whose leading characteristic root is {root}"
        change = "A longer delay or a" if self._field.reach() or self._field.varying else "A"
        error = Decays(
            f"There is no cycle from this history: the solution decays to the equilibrium {place}"
            f". {change} stronger feedback may start an oscillation; if a cycle "
            "coexists with the equilibrium, try a history further from it."
        )
        error.state = found.state if found.root.real < 0 else None
        return error

    def drifts(self, seen: Recurrences) -> NoCycleError:
        """The error that names the moving state whose net change is most of its range."""
        net = np.abs(seen.values[-1] - seen.values[0]) / (np.ptp(seen.values, axis=0) + TINY)
        i = int(np.argmax(np.where(seen.moving, net, 0.0)))
        return NoCycleError(
            f"There is no cycle from this history: {self._names[i]} drifts without returning, to "
            f"{seen.values[-1, i]:.4g} at t = {seen.times[-1]:.4g}. It is no angle, since the "
            "equations do not depend on it periodically. If it only accumulates, leave it out; if "
            "only differences matter, write the model for those."
        )

    def too_short(self) -> NoCycleError:
        """The error for a search that ends before the delayed terms have had their effect."""
        return NoCycleError(
            f"The search stopped at t = {self._integrator.time:.4g}, too soon to tell what a model "
            f"does that reads its past {memory(self._field):.4g} back. The delay is very long "
            "beside the model's fastest motion: check its value and its unit, or simulate for "
            "several delays and pass the trajectory as guess."
        )

    def effort_spent(
        self,
        states: Recurrences,
        seen: Recurrences,
        returns: list[Return],
        failure: Exception | None,
        guess: Callable[[Return], Guess | None],
    ) -> Exception:
        """Why the effort ran out. `seen` is the view of the `states` that the returns are from."""
        if self._integrator.time < _LEAST_MEMORIES * memory(self._field):
            return self.too_short()
        grown = (states.size / _UNBOUNDED > self._first_peaks) & (self._first_peaks > 0)
        growing = grown & (states.size >= _NEAR_PEAK * self._integrator.peaks)
        if growing.any() and seen.count < _FEWEST_LOOPS:
            i = int(np.argmax(growing))
            return NoCycleError(
                f"There is no cycle from this history: {self._names[i]} grows without bound, to "
                f"{states.size[i]:.3g} by t = {self._integrator.time:.4g}. Check the signs in the "
                "model, and that the coefficient of any delayed derivative is below 1."
            )
        seen_whole = seen.times[-1] - seen.times[0] >= memory(self._field)
        approached = self._approached(states) if seen_whole and seen.count < _FEWEST_LOOPS else None
        if approached is not None:
            return self.decays(approached)
        if (
            seen_whole
            and (seen is states or seen.count < _FEWEST_LOOPS)
            and self._is_drifting(states)
        ):
            return self.drifts(states)
        until = f"t = {self._integrator.time:.4g}"
        best = min(returns, key=lambda stretch: stretch.miss, default=None)
        if seen.count < _FEWEST_LOOPS or (best is None and not seen_whole):
            return NoCycleError(
                f"The solution had not begun to repeat by {until}, where the search stopped. The "
                "model may be very stiff or very slow: simulate it for longer, and pass the "
                "trajectory as guess."
            )
        repeating = guess(best) if best is not None and best.miss < SETTLED else None
        if best is not None and best.miss < SETTLED and repeating is None:
            return self.drifts(states)
        if best is not None and repeating is not None and failure is not None:
            if looks_not_isolated(repeating):
                return NotIsolated(best.end - best.start)
            return ConvergenceError(
                f"The solution repeats with a period of about {best.end - best.start:.6g}, but "
                f"solving for that cycle failed. {failure}"
            )
        hint = "Change the parameters, or pass a trajectory as guess to get an unstable cycle."
        if self._separation(seen, states) > _CHAOTIC_GROWTH:
            return NoCycleError(
                f"There is no stable cycle from this history: the solution is chaotic up to {until}"
                f" (nearby solutions separate exponentially). {hint}"
            )
        return NoCycleError(
            f"There is no stable cycle from this history: up to {until} the solution neither "
            "repeats nor is chaotic. It is quasi-periodic, on a torus, or else has a period of "
            f"more than {MOST_LOOPS} loops or a very long transient. {hint}"
        )

    def _approached(self, seen: Recurrences) -> Equilibrium | None:
        """The stable equilibrium to which the solution has come nearer, if there is one."""
        found = self.equilibrium(seen)
        if found is None or not found.root.real < 0:
            return None

        def distances(values: Array) -> Array:
            result: Array = np.abs((values - found.state) / seen.scale).max(axis=1)
            return result

        def over_memory(end: float) -> float:
            times = steps_between(seen.past, end - memory(self._field), end)
            return float(distances(states_at(seen.past, times)).max())

        first = over_memory(seen.times[0])
        last = over_memory(seen.times[-1])
        # Pulses of one height come nearer by chance, but they also rise again.
        steady = (
            distances(seen.values[seen.times.size // 2 :]).max() < distances(seen.values[:1])[0]
        )
        return found if last < (first if steady else _NEARER * first) else None

    def _is_drifting(self, seen: Recurrences) -> bool:
        quarters = np.array_split(seen.values, 4)
        shift = np.abs(quarters[-1].mean(axis=0) - quarters[0].mean(axis=0))
        shifted = seen.moving & (shift > _DRIFT * np.ptp(seen.values, axis=0))
        return bool((shifted & (seen.size >= _NEAR_PEAK * self._integrator.peaks)).any())

    def _separation(self, seen: Recurrences, states: Recurrences) -> float:
        """How many times a small push grows in some hundreds of loops."""
        past = self._integrator.past
        now = past.times[-1]
        past = Past(past.times - now, past.rates, past.pieces)
        end = min(now, _TWIN_LOOPS * (seen.times[-1] - seen.times[0]) / seen.count)
        scale = seen.scale
        rtol = min(_TWIN_RTOL, self._rtol)
        if seen is not states:
            # An angle is measured by what it gains in a loop. It is large, and needs more digits.
            last_loop = states.at(
                np.linspace(seen.crossings[-2], seen.crossings[-1], _TWIN_SAMPLES)
            )
            scale = np.where(states.moving, np.ptp(last_loop, axis=0) + TINY, states.scale)
            rtol = _ANGLE_RTOL
        push = _TWIN_PUSH * scale * uneven_push(scale.size)
        twins = []
        for state in (self._integrator.state, self._integrator.state + push):
            twin = Integrator(self._field, self._names, past, state, rtol=rtol)
            # Events that fire at the start have fired long ago.
            twin.resume([])
            while not twin.advance(end) and twin.count("work") < self._effort * _TWIN_EFFORT:
                pass
            end = twin.time
            twins.append(twin.past)
        times = np.linspace(_TWIN_COMPARED_FROM * end, end, _TWIN_SAMPLES)
        first, second = (states_at(twin, times) for twin in twins)
        return float(np.abs((first - second) / scale).max() / _TWIN_PUSH)
