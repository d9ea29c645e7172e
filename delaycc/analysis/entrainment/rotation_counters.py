"""How the cycles of a forced run are counted. Each kind of cycle has the counter that suits it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from delaycc.analysis.entrainment.forced import Forced
from delaycc.analysis.entrainment.solutions import has_resets
from delaycc.engine.arrays import Array
from delaycc.engine.integrate.integrator import Integrator
from delaycc.engine.integrate.past import states_at
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.rotation_numbers import FILTER, FILTER_GAIN, filter_past, spike_times
from delaycc.engine.switched.layers import sharpness
from delaycc.errors import ModelError
from delaycc.stages.cycle import solved_cycle
from delaycc.stages.simulation import simulate

# The filter takes at least this many means in a cycle, and the second number in a force's period.
_CELLS, _LEAST_CELLS = 8, 2
# A state spikes if its higher harmonics hold the first part of its variance, or the second
# on a cycle that is steeper than a sine by the third number.
_SPIKY, _SQUARE, _STEEP = 0.25, 0.05, 2.0
# Its spikes are all or none if the cycle's multipliers are below this.
_ALL_OR_NONE = 0.1
# A spike counts at the second of these parts of its height, after a return to the first.
_RESET, _THRESHOLD = 0.25, 0.45
# A state whose first harmonic is below this part of its unit does not show the cycle.
_VISIBLE = 1e-3
# A run is read this part of a period early, which is before any kick.
_BEFORE_KICK = 1e-9


class Counter(Protocol):
    """The phase of one run, in cycles. It is made with the period of the force."""

    def read(self, integrator: Integrator, first: int, last: int) -> tuple[Array, Array]:
        """The phase at the ends of the periods up to `last`, and the oscillation's size in each.

        The periods from `first` on are new. The phases carry on from the call before, and may stop
        short. A size is a part of the free cycle's.
        """


class Angle:
    """The phase is weights · x, and gains `advance` in each period besides."""

    def __init__(self, weights: Array, period: float, advance: float = 0.0) -> None:
        self._weights, self._period, self._advance = weights, period, advance

    def read(self, integrator: Integrator, first: int, last: int) -> tuple[Array, Array]:
        ends = np.arange(first, last) + 1
        states = states_at(integrator.past, (ends - _BEFORE_KICK) * self._period)
        return states @ self._weights + self._advance * ends, np.ones(ends.size)


@dataclass(frozen=True, eq=False)
class Harmonic:
    """On the free cycle, weights · x has this `mean` and angular `frequency`.

    Call it with the period of the force for its counter.
    """

    weights: Array
    mean: complex
    frequency: float

    def cells(self, period: float) -> int:
        """The number of means that the filter takes in a period of the force."""
        return max(math.ceil(_CELLS * period * self.frequency / (2 * math.pi)), _LEAST_CELLS)

    def filters(self, count: int) -> Array:
        """The first state of so many filters."""
        return np.repeat(np.array([(self.mean, 1, 0, math.inf)], dtype=FILTER), count)

    def __call__(self, period: float) -> Counter:
        return _Filtered(self, period)


class _Filtered:
    """The phase is the angle of the states' first harmonic, as a band-pass filter follows it."""

    def __init__(self, harmonic: Harmonic, period: float) -> None:
        self._setting = harmonic.weights, harmonic.frequency, period, harmonic.cells(period)
        self._filters = harmonic.filters(1)

    def read(self, integrator: Integrator, first: int, last: int) -> tuple[Array, Array]:
        phases, sizes = np.empty(last - first), np.empty(last - first)
        filter_past(integrator.past, *self._setting, self._filters, first, phases, sizes)
        return phases, sizes


class _Marks:
    """The phase grows evenly from each mark to the next, and a cycle has `per_cycle` of them."""

    per_cycle = 1

    def __init__(self, period: float) -> None:
        self._period = period
        self._times = np.zeros(1)
        self._given = 0

    def marks(self, integrator: Integrator, start: float) -> Array:
        """The times of all marks so far, of which those after `start` are new."""
        raise NotImplementedError

    def read(self, integrator: Integrator, first: int, last: int) -> tuple[Array, Array]:
        self._times = self.marks(integrator, first * self._period)
        known = min(last, int(self._times[-1] / self._period))
        ends = np.arange(self._given, known) + 1
        self._given = known
        counts = np.interp(ends * self._period, self._times, np.arange(self._times.size))
        return counts / self.per_cycle, np.ones(ends.size)


class _Spikes(_Marks):
    def __init__(self, state: int, reset: float, threshold: float, period: float) -> None:
        super().__init__(period)
        self._rule = state, reset, threshold, np.zeros(1, dtype=bool)

    def marks(self, integrator: Integrator, start: float) -> Array:
        times = np.empty(integrator.count("pieces"))
        count = spike_times(integrator.past, start, *self._rule, times)
        return np.append(self._times, times[:count])


class _Resets(_Marks):
    def marks(self, integrator: Integrator, start: float) -> Array:
        return np.append(0.0, np.unique(integrator.events.times))


def counter_for(forced: Forced) -> Callable[[float], Counter]:
    """What makes the counter of a run of the full equation, from the period of the force."""
    frame, copies, orbit = forced.frame, forced.copies, forced.frame.orbit
    # The force moves a wave along its symmetries, so only the other states show its cycles.
    fixed = np.ones(orbit.profile.size, dtype=bool)
    for generator in orbit.generators if orbit.free else ():
        fixed &= generator.offset == 0
        if generator.matrix is not None:
            fixed &= ~generator.matrix.any(axis=1)
    if copies.winds:
        return partial(Angle, _winding_weights(forced, fixed))

    values = orbit.profile(np.sort(fine_times(orbit.profile)))
    mesh = orbit.profile.mesh
    deviations = (orbit.profile(mesh.nodes) - orbit.profile.mean()) / orbit.scale
    frequency = 2 * np.pi / frame.period
    first = fixed * ((mesh.weights * np.exp(-1j * frequency * mesh.nodes)) @ deviations)
    if has_resets(frame) and _resets_in_a_cycle(forced) == 1:
        return _Resets
    for state in np.flatnonzero(forced.deep).tolist():
        # The height of an outbreak is exponential in the force, but each one passes the mean.
        mean = float(orbit.profile.mean()[state])
        if _spike_levels(values[:, state], mean):
            return partial(_Spikes, state, _RESET * mean, mean)
    others = solved_cycle(frame.cycle).multipliers.values[orbit.unit_multipliers :]
    if np.abs(others).max(initial=0) < _ALL_OR_NONE:
        higher = 1 - 2 * np.abs(first) ** 2 / (mesh.weights @ deviations**2 + 1e-300)
        least = _SQUARE if sharpness(orbit.profile, orbit.scale) > _STEEP else _SPIKY
        for state in np.argsort(-higher).tolist():
            levels = _spike_levels(values[:, state], float(orbit.profile.mean()[state]))
            if levels and higher[state] > least and abs(first[state]) > _VISIBLE:
                return partial(_Spikes, state, *levels)
    if np.abs(first).max() < _VISIBLE:
        raise ModelError(
            "The cycles of this oscillator cannot be counted in the full equation, since no state "
            'that its symmetries leave alone has a first harmonic. Use level="reduced".'
        )
    weights = first.conj() / orbit.scale / (np.abs(first) ** 2).sum() / FILTER_GAIN
    return Harmonic(weights, weights @ orbit.profile.mean(), frequency)


def _resets_in_a_cycle(forced: Forced) -> int:
    cycle = forced.frame.cycle
    # The ends are not round, so that no event falls on them.
    start, end = 0.637 * cycle.period, 1.637 * cycle.period
    times = np.unique(simulate(cycle.system, [0, end], cycle).event_times)
    return int(np.count_nonzero(times > start))


def _winding_weights(forced: Forced, fixed: Array) -> Array:
    """weights · x gains 1 in each cycle, and nothing along a symmetry."""
    slip = forced.copies.slip
    winding = np.flatnonzero(fixed & (slip != 0))
    if winding.size:
        weights = np.eye(slip.size)[winding[0]]
    else:
        offsets = np.array([generator.offset for generator in forced.frame.orbit.generators])
        weights = slip - slip @ np.linalg.pinv(offsets) @ offsets
    result: Array = weights / (weights @ slip)
    return result


def _spike_levels(values: Array, mean: float) -> tuple[float, float] | None:
    """The reset and the threshold for a state's values over a cycle, if it spikes once in it."""
    rest, peak = sorted((values.min(), values.max()), key=lambda end: abs(end - mean))
    heights = (values - rest) / (peak - rest + 1e-300)
    high = heights[(heights < _RESET) | (heights > _THRESHOLD)] > _THRESHOLD
    # A second spike that only just fails to count would come and go with the force.
    between = heights > (_RESET + _THRESHOLD) / 2
    if any(np.count_nonzero(side != np.roll(side, 1)) != 2 for side in (high, between)):
        return None
    return float(rest + _RESET * (peak - rest)), float(rest + _THRESHOLD * (peak - rest))
