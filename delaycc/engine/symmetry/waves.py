"""A simulation seen without its rotation, and the guesses at waves that it gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array, subdivide
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.integrate.past import Past, states_at
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.equilibria import find_equilibrium
from delaycc.engine.search.guess import Guess
from delaycc.engine.search.recurrence import Recurrences, Return, fitted_guess
from delaycc.engine.symmetry.finding import is_equivariant
from delaycc.engine.symmetry.rigid import Turning
from delaycc.engine.symmetry.rotation import Gauge, Rotation
from delaycc.engine.symmetry.steady import steady_wave
from delaycc.errors import NoCycleError

# An angle is unwrapped from this many samples of each step. It turns fast where a field is faint.
_SAMPLES_PER_STEP = 8
# No state is measured in less than this share of its size, nor of its amplitude if it turns.
_LEAST_SCALE = 1e-3
# A guess starts at this angle. On an axis, one state of a plane might be nothing but rounding.
_START_ANGLE = 0.7
# The rate of a steady wave is measured over this share of the samples, which are the last.
_RECENT = 0.25


@dataclass(frozen=True, eq=False)
class Waves:
    """The view of a `field` in which the rotations of some `gauges` are taken out.

    `field_at(rates)` is the field in the frame that turns at those rates. `peaks` are the largest
    sizes that the states have had.
    """

    field: Field
    gauges: tuple[Gauge, ...]
    field_at: Callable[[Array], Field]
    peaks: Array

    @property
    def rotations(self) -> tuple[Rotation, ...]:
        return tuple(gauge.rotation for gauge in self.gauges)

    def observed(self, solution: Callable[[Array], Array], times: Array) -> Array:
        """The states turned back to the angle 0, with the shape (times, n).

        Those that turn are raised by twice their amplitude, so that none is only rounding. They are
        also multiplied by the gauge's amplitude, so that they do not jump where it has no angle.
        """
        states = solution(times)
        observed = states
        for gauge in self.gauges:
            rotation = gauge.rotation
            back = rotation.flow(-gauge.angle(states), states)
            raised = back - rotation.centre + 2 * rotation.amplitudes(states)
            observed = np.where(
                rotation.turns, raised * np.abs(gauge.phasor(states))[:, None], observed
            )
            # A state that the rotation shifts is an angle itself, and is known only up to turns.
            observed = np.where(rotation.drift != 0, 2 + np.cos(back) + np.sin(back), observed)
        return observed

    def guess(self, seen: Recurrences, stretch: Return) -> Guess | None:
        """The modulated wave of a stretch, in the frame that turns at its mean rates."""
        times, states = _samples(seen.past, stretch.start, stretch.end)
        rates = self._mean_rates(times, states)
        starts = [_START_ANGLE - gauge.angle(states[0]) for gauge in self.gauges]

        def in_frame(since: Array) -> Array:
            values = states_at(seen.past, stretch.start + since)
            for rotation, start, rate in zip(self.rotations, starts, rates, strict=True):
                values = rotation.flow(start - rate * since, values)
            return values

        values = in_frame(times - stretch.start)
        scale = np.maximum(np.ptp(values, axis=0), _LEAST_SCALE * self._sizes(states))
        floor = _LEAST_SCALE * scale
        for rotation in self.rotations:
            # The wave may be turned by any angle, which shares the motion among a plane's states.
            swings = rotation.amplitudes(values - values.mean(axis=0) + rotation.centre)
            floor = np.maximum(floor, 2 * swings.max(axis=0))
        profile = fitted_guess(in_frame, stretch, np.maximum(scale, floor))
        if not self._holds_on(profile):
            return None
        return Guess(profile, self.field_at, generators=self.rotations, rates=rates, floor=floor)

    def steady(self, seen: Recurrences) -> Guess | None:
        """The rotating wave that the solution has settled on, as a cycle in the frame at rest."""
        start = seen.times[int((1 - _RECENT) * seen.times.size)]
        times, states = _samples(seen.past, start, seen.times[-1])
        estimates = self._mean_rates(times, states)
        scale = self._sizes(states)
        found = steady_wave(self.field_at, self.rotations, states[-1], estimates, scale)
        if found is None:
            return None
        state, rates = found
        if len(rates) > 1 and rates.any():
            listed = " and ".join(f"{rate:.6g}" for rate in rates)
            raise NoCycleError(
                f"The solution turns steadily at the rates {listed}, along symmetries that are "
                "independent, so it has no one period. Write all but one of the fields by their "
                "amplitudes alone."
            )
        if not rates.any():
            resting = None if seen.moving.any() else find_equilibrium(self.field, state, scale)
            if resting is None or resting.unstable:
                return None
            raise NoCycleError(
                "There is no cycle from this history: the solution comes to rest on a circle of "
                "equilibria, which is a rotating wave whose rate is 0. A detuning, or another "
                "phase of the feedback, would make it turn."
            )
        turning = Turning(self.rotations[0], float(rates[0]))
        profile = turning.profile(state)
        if not self._holds_on(profile):
            return None
        drift = turning.rotation.drift
        winding = drift * turning.rate * profile.period if drift.any() else None
        return Guess(profile, lambda _: self.field, winding, floor=_LEAST_SCALE * scale)

    def _mean_rates(self, times: Array, states: Array) -> Array:
        angles = np.array([gauge.unwrapped(states) for gauge in self.gauges])
        result: Array = (angles[:, -1] - angles[:, 0]) / (times[-1] - times[0])
        return result

    def _sizes(self, states: Array) -> Array:
        """The size of each state in some samples, or its amplitude. None is zero."""
        sizes: Array = np.maximum(np.abs(states).max(axis=0), _LEAST_SCALE * self.peaks)
        for rotation in self.rotations:
            sizes = np.maximum(sizes, rotation.amplitudes(states).max(axis=0))
        return np.where(sizes > 0, sizes, sizes.max())

    def _holds_on(self, profile: Periodic) -> bool:
        """Whether the symmetry holds on the wave itself, and not only where it was found."""
        grid = GridField(self.field)
        return all(is_equivariant(grid, rotation, profile) for rotation in self.rotations)


def _samples(past: Past, start: float, end: float) -> tuple[Array, Array]:
    """Rising times from `start` to `end` that resolve every step, and the states there."""
    inner = past.times[(past.times > start) & (past.times < end)]
    edges = np.concatenate([[start], inner, [end]])
    times = subdivide(edges, np.full(edges.size - 1, _SAMPLES_PER_STEP))
    return times, states_at(past, times)
