"""When a search looks for a rotation, and when it needs one."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.integrator import Integrator
from delaycc.engine.integrate.past import Past, states_at
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.search.recurrence import steps_between
from delaycc.engine.search.scales import memory
from delaycc.engine.symmetry.finding import find_rotations
from delaycc.engine.symmetry.rigid import MOST_PERIODS
from delaycc.engine.symmetry.rotation import Gauge, Rotation
from delaycc.engine.symmetry.waves import Waves

# The field is sampled again when a state has grown this many times. Near zero, any is linear.
_GROWN = 30.0
# A solution is on its way to a rotating wave if it has made this many turns, and the swing of its
# amplitude has fallen by this factor, or to this share of the amplitude.
_FEWEST_TURNS = 2
_FADING = 0.5
_STEADY = 1e-5
# The plain search has this many steps to find such a wave.
_PATIENCE = 20_000

# turning(generators)(rates) is the field in the frame that turns along the generators.
TurningField = Callable[[Sequence[Generator]], Callable[[Array], Field]]


class Watcher:
    """The rotations of a field, found at the sizes that a solution has reached."""

    def __init__(self, field: Field, turning: TurningField) -> None:
        self._field = field
        self._turning = turning
        self._rotations: tuple[Rotation, ...] = ()
        self._sampled_at: Array | None = None
        self._fields: dict[tuple[Rotation, ...], Callable[[Array], Field]] = {}

    def __call__(self, integrator: Integrator, since: float) -> Waves | None:
        """The view for a search, unless the solution is about to repeat as it is."""
        if self._field.varying:
            self._field = self._field.with_longest(integrator.longest)
        view = self.view(integrator.past, since, integrator.peaks)
        if view is None or len(view.gauges) > 1 or integrator.count("steps") > _PATIENCE:
            return view
        return None if self._is_plain(view.gauges[0], integrator.past, since) else view

    def view(self, past: Past, since: float, peaks: Array) -> Waves | None:
        """The view of a solution from the time `since` on, if some rotation moves it."""
        now = past.times[-1]
        if self._sampled_at is None or (peaks > _GROWN * self._sampled_at).any():
            self._sampled_at = peaks.copy()
            self._rotations = find_rotations(self._field, past.pieces[-1, :, 0], peaks)
        if not self._rotations:
            return None
        late = states_at(past, steps_between(past, (since + now) / 2, now))
        gauges = tuple(filter(None, (rotation.gauge(late, peaks) for rotation in self._rotations)))
        if not gauges:
            return None
        alive = tuple(gauge.rotation for gauge in gauges)
        if alive not in self._fields:
            self._fields[alive] = self._turning(alive)
        return Waves(self._field, gauges, self._fields[alive], peaks)

    def _is_plain(self, gauge: Gauge, past: Past, since: float) -> bool:
        """Whether the solution nears a rotating wave that is neither very slow nor very fast."""
        times = np.sort(steps_between(past, since, past.times[-1]))
        states = states_at(past, times)
        angles = gauge.unwrapped(states)
        turns = abs(angles[-1] - angles[0]) / (2 * math.pi)
        too_fast = turns * memory(self._field) > MOST_PERIODS * (times[-1] - times[0])
        if turns < _FEWEST_TURNS or too_fast or gauge.rotation.drift.any():
            return False
        early, late = np.array_split(np.abs(gauge.phasor(states)), 2)
        return bool(np.ptp(late) < max(_FADING * np.ptp(early), _STEADY * late.max()))
