"""Ways of looking at a solution in which it repeats, although its states do not."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.integrate.past import Past, states_at
from delaycc.engine.search.guess import Guess
from delaycc.engine.search.recurrence import Recurrences, Return, fitted_guess
from delaycc.engine.search.structure import Structure, constant

# A state drifts if its mean moves on by this share of its range, from each quarter of the time to
# the next. At a constant speed it moves by a quarter. Each mean is that of so many samples.
_DRIFT = 0.08
_PER_QUARTER = 61
# An angle's departure from uniform motion is fitted as if it were at least this share of a period's
# advance, or else noise would be fitted.
_LEAST_WOBBLE = 0.01
# The swing of a stretch is measured at this many times.
_SAMPLES = 257

Solution = Callable[[Array], Array]


class View(Protocol):
    """Quantities that do not change under some symmetry of the field."""

    def observed(self, solution: Solution, times: Array) -> Array:
        """Their values (times, k) on a solution, which maps times to the shape (times, n)."""

    def guess(self, seen: Recurrences, stretch: Return) -> Guess | None:
        """The guess from a stretch of `seen.past` after which they return."""

    def steady(self, seen: Recurrences) -> Guess | None:
        """The guess for when they are at rest, or None if the states do not turn."""


def recurrences_in(view: View, past: Past, since: float, reach: float, peaks: Array) -> Recurrences:
    """The recurrences of what a view observes. `peaks` are those of the states."""
    observed_peaks = view.observed(lambda times: np.tile(peaks, (times.size, 1)), np.zeros(1))[0]
    observe = partial(view.observed, partial(states_at, past))
    return Recurrences(past, since, reach, np.abs(observed_peaks), observe=observe)


@dataclass(frozen=True, eq=False)
class Drifting:
    """The view in which each state that `drifts` is replaced by its mean speed over a short `lag`.

    That repeats if the state is an angle, whatever its turn may be.
    """

    structure: Structure
    drifts: Array
    lag: float
    peaks: Array

    @classmethod
    def of(cls, structure: Structure, states: Recurrences, peaks: Array) -> Drifting | None:
        """The view for the samples of the `states`, if any of them drifts."""
        values = states_at(
            states.past, np.linspace(states.times[0], states.times[-1], 4 * _PER_QUARTER)
        )
        steps = np.diff(values.reshape(4, _PER_QUARTER, -1).mean(axis=1), axis=0)
        least = _DRIFT * np.ptp(states.values, axis=0)
        drifts = states.moving & ((steps > least).all(axis=0) | (steps < -least).all(axis=0))
        if not drifts.any():
            return None
        return cls(structure, drifts, float(np.median(np.diff(states.times))), peaks)

    def observed(self, solution: Solution, times: Array) -> Array:
        now = solution(times)
        return np.where(self.drifts, (now - solution(times - self.lag)) / self.lag, now)

    def guess(self, seen: Recurrences, stretch: Return) -> Guess | None:
        period = stretch.end - stretch.start
        shares = np.linspace(0, 1, _SAMPLES)
        values = states_at(seen.past, stretch.start + period * shares)
        advance = values[-1] - values[0]
        wobble = np.ptp(values - np.outer(shares, advance), axis=0)
        scale = np.where(
            self.drifts, np.maximum(wobble, _LEAST_WOBBLE * np.abs(advance)), seen.scale
        )

        def closed(times: Array) -> Array:
            ramp: Array = np.outer(times / period, advance)
            return np.asarray(states_at(seen.past, stretch.start + times) - ramp)

        return self.structure.winding(fitted_guess(closed, stretch, scale), advance * self.drifts)

    def steady(self, seen: Recurrences) -> Guess | None:
        state = states_at(seen.past, seen.times[-1:])[0]
        sizes = np.where(self.peaks > 0, self.peaks, 1.0)
        return self.structure.steady(state, seen.values[-1] * self.drifts, sizes)

    def turns(self, states: Recurrences) -> bool:
        """Whether the field ignores some shift of the states that drift, as it does for angles."""
        advance = (states.values[-1] - states.values[0]) * self.drifts
        profile = constant(states.values[-1], states.times[-1] - states.times[0])
        if self.structure.translations(profile, advance)[:, self.drifts].any():
            return True
        probe = self.structure.probe(profile, advance)
        shift = probe.nearest(advance, self.drifts & probe.read)
        return shift is not None and bool(shift.any())
