"""Why a simulation leads to no cycle: rest, drift, chaos or a torus."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from delaycc.engine.field import Field
from delaycc.engine.integrate.integrator import Integrator, states_at
from delaycc.engine.integrate.past import Past
from delaycc.engine.search.cycles import NotIsolated, looks_not_isolated
from delaycc.engine.search.equilibria import Equilibrium, find_equilibrium
from delaycc.engine.search.recurrence import MOST_LOOPS, SETTLED, Recurrences, Return
from delaycc.errors import ConvergenceError, NoCycleError

_TWIN_RTOL = 1e-10  # far below the push by which two twin solutions differ


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The errors that describe what an integrator's solution is doing."""

    _field: Field
    _names: Sequence[str]
    _integrator: Integrator
    _rtol: float
    _effort: int

    def equilibrium(self, seen: Recurrences) -> Equilibrium | None:
        scale = np.maximum(seen.size, self._integrator.peaks)
        scale = np.where(scale > 0, scale, scale.max() or 1.0)
        start = seen.values[seen.times.size // 2 :].mean(axis=0)
        return find_equilibrium(self._field, start, scale)

    def check_decay(self, seen: Recurrences, spent: bool) -> None:
        """Report an oscillation that shrinks onto a stable equilibrium at its linear rate."""
        half = seen.times.size // 2
        early = np.ptp(seen.values[:half, seen.lead])
        found = self.equilibrium(seen) if early > seen.swing[seen.lead] else None
        if found is None or not found.root.real < 0 or seen.count < 8:
            return
        rate = np.log(seen.swing[seen.lead] / early) / (seen.times[half] - seen.times[0])
        if spent or abs(rate / found.root.real - 1) < 0.03:
            raise self.decays(found)

    def decays(self, found: Equilibrium) -> NoCycleError:
        shown = [
            f"{name} = {value:.6g}" for name, value in zip(self._names, found.state, strict=True)
        ]
        place = ", ".join(shown[:6]) + (", ..." if len(shown) > 6 else "")
        root = f"{found.root.real:.4g}" + (f" ± {found.root.imag:.4g}i" if found.root.imag else "")
        if found.unstable:
            return NoCycleError(
                f"There is no cycle from this history: the solution comes to rest at the "
                f"equilibrium {place}, although that is unstable, with the leading characteristic "
                f"root {root}. It may follow a heteroclinic loop, or oscillate too little to be "
                "seen: write the model for its deviation from the equilibrium."
            )
        why = "" if np.isnan(found.root) else f", whose leading characteristic root is {root}"
        return NoCycleError(
            f"There is no cycle from this history: the solution decays to the equilibrium {place}"
            f"{why}. A longer delay or a stronger feedback may start an oscillation; if a cycle "
            "coexists with the equilibrium, try a history further from it."
        )

    def drifts(self, seen: Recurrences) -> NoCycleError:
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

    def effort_spent(
        self, seen: Recurrences, returns: list[Return], failure: Exception | None
    ) -> Exception:
        """Why the effort ran out."""
        quarters = np.array([part.mean(axis=0) for part in np.array_split(seen.values, 4)])
        steady = np.abs(quarters[-1] - quarters[0]) > 0.5 * np.ptp(seen.values, axis=0)
        if seen.count < 3 and (found := self.equilibrium(seen)) and found.root.real < 0:
            first, last = np.abs((seen.values[[0, -1]] - found.state) / seen.scale).max(axis=1)
            if last < first:
                return self.decays(found)
        if (steady & (seen.size >= 0.99 * self._integrator.peaks)).any():
            return self.drifts(seen)
        until = f"t = {self._integrator.time:.4g}"
        if seen.count < 3:
            return NoCycleError(
                f"The solution had not begun to repeat by {until}, where the search stopped. The "
                "model may be very stiff or very slow: simulate it for longer, and pass the "
                "trajectory as guess."
            )
        best = min(returns, key=lambda stretch: stretch.miss, default=None)
        if best is not None and best.miss < SETTLED and failure is not None:
            if looks_not_isolated(self._field, seen.guess(best)):
                return NotIsolated(best.end - best.start)
            return ConvergenceError(
                f"The solution repeats with a period of about {best.end - best.start:.6g}, but "
                f"solving for that cycle failed. {failure}"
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
        twins, rtol = [], min(_TWIN_RTOL, self._rtol)
        for state in (self._integrator.state, self._integrator.state + push):
            twin = Integrator(self._field, self._names, past, state, rtol=rtol)
            while not twin.advance(end) and twin.count("work") < self._effort / 8:
                pass
            end = twin.time
            twins.append(twin.past)
        first, second = (states_at(twin, np.linspace(0.9 * end, end, 1000)) for twin in twins)
        return float(np.abs((first - second) / seen.scale).max() / size)
