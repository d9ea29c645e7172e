"""Finding the stretches of a simulated solution that nearly repeat."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array, subdivide
from delaycc.engine.integrate.integrator import states_at
from delaycc.engine.integrate.past import Past
from delaycc.engine.periodic.piecewise import Mesh, Periodic, approximate

MOST_LOOPS = 64  # upward crossings in one period
STILL = 1e-6  # of a state's size: a smaller swing is the integrator's error
SETTLED = 1e-4  # a return that misses by less is on its attractor
_SAMPLES = 4  # for each step
_CLOSE = 0.1  # of each state's swing: a return that misses by less is worth a Newton iteration
_GUESS_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Return:
    """The solution repeats between two times, after some loops, but for a relative miss."""

    start: float
    end: float
    loops: int
    miss: float


class Recurrences:
    """The upward crossings of one state through its middle, from the time `since` on."""

    def __init__(
        self, past: Past, since: float, reach: float, peaks: Array, still: float = STILL
    ) -> None:
        self.past, self._reach = past, reach
        edges = past.times[min(np.searchsorted(past.times, since), past.rates.size - 1) :]
        self.times = subdivide(edges, np.full(edges.size - 1, _SAMPLES))
        self.values = states_at(past, self.times)
        late = self.values[self.times.size // 2 :]
        self.swing, self.size = np.ptp(late, axis=0), np.abs(late).max(axis=0)
        # A state may pass through a deep trough, so one that is tiny but growing is not at rest.
        growing = np.abs(late[-1]) > 2 * np.abs(late[0])
        monotone = (np.diff(np.abs(late[late.shape[0] // 2 :]), axis=0) >= 0).all(axis=0)
        self.moving = self.swing > still * np.maximum(
            self.size, 1e-4 * peaks * ~(growing & monotone)
        )
        # Follow the first state that keeps up its swing, and does not merely drift.
        turning = np.abs(np.diff(late, axis=0)).sum(axis=0) > 1.5 * self.swing
        lasting = self.moving * turning * self.swing / (np.ptp(self.values, axis=0) + 1e-300)
        self.lead = int(np.argmax(lasting >= 0.3 * lasting.max()))
        self.scale = np.maximum(self.swing, 1e-3 * np.maximum(self.size, peaks)) + 1e-300
        self.scale[self.lead] = self.swing[self.lead] + 1e-300
        level = late[:, self.lead].min() + self.swing[self.lead] / 2
        height = self.values[:, self.lead] - level
        at = np.flatnonzero((height[:-1] < 0) & (height[1:] >= 0))
        self.count = at.size
        at = at[-16 * MOST_LOOPS :]
        a, b, low, high = self.times[at], self.times[at + 1], height[at], height[at + 1]
        for _ in range(4):  # the rule of false position
            self.crossings = a - low * (b - a) / (high - low)
            new = states_at(past, self.crossings)[:, self.lead] - level
            a, low = np.where(new < 0, (self.crossings, new), (a, low))
            b, high = np.where(new < 0, (b, high), (self.crossings, new))

    def _histories(self, most: int) -> tuple[Array, Array]:
        """The last crossings, and at each some scaled samples of the history."""
        times = self.crossings
        lags = np.linspace(0, 1, 12) ** 1.5 * min(self._reach, (times[-1] - self.past.times[0]) / 2)
        times = times[times - lags[-1] >= self.past.times[0]][-most:]
        samples = states_at(self.past, (times[:, None] - lags).ravel()) / self.scale
        return times, samples.reshape(times.size, -1)

    def last_returns(self) -> list[Return]:
        """Returns to the last crossing: the shortest that is close, and a much closer one."""
        if self.crossings.size < 2:
            return []
        times, samples = self._histories(MOST_LOOPS + 1)
        misses = np.abs(samples[-2::-1] - samples[-1]).max(axis=1)
        found: list[Return] = []
        for loops, miss in enumerate(misses.tolist(), 1):
            # Among many loops of a torus or of chaos, one comes close by chance.
            bar = _CLOSE / max(1, loops / 4) ** 2
            if miss < (min(bar, found[-1].miss / 5 - 1e-6) if found else bar):
                found.append(Return(times[-1 - loops], times[-1], loops, miss))
        return found[:1] + found[1:][-1:]

    def best_returns(self) -> list[Return]:
        """For each small number of loops, the closest return anywhere. Chaos shadows its cycles."""
        if self.crossings.size < 2:
            return []
        times, samples = self._histories(self.crossings.size)
        found = []
        for loops in range(1, min(9, times.size)):
            misses = np.abs(samples[loops:] - samples[:-loops]).max(axis=1)
            k = int(np.argmin(misses))
            found.append(Return(times[k], times[k + loops], loops, float(misses[k])))
        return [one for one in found if one.miss < 3 * _CLOSE]

    def guess(self, stretch: Return, noise: Array | float = 0.0) -> Periodic:
        """The stretch as a periodic function from t = 0. States below `noise` are set to zero."""
        period = stretch.end - stretch.start
        first, last = states_at(self.past, np.array([stretch.start, stretch.end]))
        alive = self.size > noise

        def closed(times: Array) -> Array:
            values = states_at(self.past, stretch.start + times)
            result: Array = (values - np.outer(times / period, last - first)) * alive
            return result

        def errors(fitted: Periodic) -> Array:
            tail, height = fitted.tails()
            result: Array = (tail / np.clip(height, 1e-3 * self.scale, self.scale)).max(axis=1)
            return result

        mesh = Mesh(np.linspace(0, period, 4 * stretch.loops + 1))
        return approximate(closed, mesh, _GUESS_TOLERANCE, errors)[0]
