"""Whether a simulated solution is on its way to a given cycle.

From a slow drift, Newton's method can leap over the unstable cycle that bounds the basin, to a
cycle that is never reached. Solutions are compared by their extrema, which need no phase.
"""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.search.recurrence import NEARLY_SETTLED, Recurrences, Return
from delaycc.engine.search.views import View

# This many samples of a period miss the tip of a spike by about the share of the swing below.
_SAMPLES = 4000
_ARRIVED = 1e-3
# A cycle further than this share of the swing from its guess may be another history's attractor.
_NEAR = 0.3
# A cycle that is only this many misses away is no leap for Newton's method.
_FEW_MISSES = 3
# A state that is zero in the simulation is rounding noise on the cycle, far below this share of the
# unit that Newton's method gave it.
_LEAST_SCALE = 1e-3


class Approach:
    """A return of the solution, beside the cycle that Newton's method found from it.

    `distance` is the largest difference between their extrema, as a share of the swing.
    """

    def __init__(self, orbit: Orbit, seen: Recurrences, last: Return, view: View | None) -> None:
        times = np.linspace(0, orbit.profile.period, _SAMPLES)
        self._extrema = _extrema(
            orbit.states(times) if view is None else view.observed(orbit.states, times)
        )
        units = orbit.scale
        if view is not None:
            units = np.abs(view.observed(lambda _: orbit.scale[None], times[:1])[0])
        self._scale = np.maximum(seen.scale, _LEAST_SCALE * units)
        self._seen = seen
        self._last = last
        self.distance = self._distance(last.start, last.end)

    def leads_to_cycle(self, waited: bool) -> bool:
        """`waited` says that the simulation has had time enough to come near."""
        if self.distance < _ARRIVED:
            return True
        last = self._last
        # Attraction too slow to wait for leaves the guess far off, but with a tiny miss.
        if self.distance > _NEAR and not (waited and last.miss < NEARLY_SETTLED):
            return False
        if self.distance < _FEW_MISSES * last.miss:
            return True
        # Otherwise the solution must have been further from the cycle earlier on.
        times = self._seen.times
        period = last.end - last.start
        start = min(times[times.size // 2], last.start - period)
        return bool(start >= times[0] and self._distance(start, start + period) > self.distance)

    def _distance(self, start: float, end: float) -> float:
        simulated = _extrema(self._seen.at(np.linspace(start, end, _SAMPLES)))
        return float((np.abs(simulated - self._extrema) / self._scale).max())


def _extrema(values: Array) -> Array:
    return np.array([values.min(axis=0), values.max(axis=0)])
