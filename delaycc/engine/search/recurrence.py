"""Finding the stretches of a simulated solution that nearly repeat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array, cached, subdivide
from delaycc.engine.integrate.past import Past, states_at
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.engine.search.scales import TINY

# One period may have this many upward crossings, which allows six period doublings.
MOST_LOOPS = 64
# A swing below this share of a state's size is the integrator's error.
STILL = 1e-6
# A return that misses by less than this share of the swing is on its attractor.
SETTLED = 1e-4
# A return that misses by less than this repeats to the eye, though it may still drift.
NEARLY_SETTLED = 0.01
# A return that misses by less than this is worth a Newton iteration.
_CLOSE = 0.1
# Among many loops of a torus or of chaos, one comes close by chance. So beyond this many loops,
# the miss that counts as close falls with the square of their number.
_FEW_LOOPS = 4
# A longer return is worth trying too if it misses this many times less, by more than the noise.
_MUCH_CLOSER = 5
_MISS_NOISE = 1e-6
# Chaos passes near its short cycles often, but seldom very near: look for these, and allow more.
_SHADOWED_LOOPS = 8
_SHADOWED_MISS = 3 * _CLOSE
# Older crossings are dropped, since these hold many periods even of the longest cycle.
_MOST_CROSSINGS = 16 * MOST_LOOPS
# This many samples of each step show every crossing that the integrator resolves.
_SAMPLES_PER_STEP = 4
# The samples bracket each crossing so closely that a few secants reach the integrator's error.
_SECANTS = 4
# Histories are compared at these shares of the memory, which crowd toward the present.
_LAGS = np.linspace(0, 1, 12) ** 1.5
# A state that has fallen below this share of its peak is judged against that share instead.
_FADED = 1e-4
# A state that travels this many times its swing has turned back, and does not merely drift.
_TURNING = 1.5
# The lead state keeps up its swing at least this well, beside the state that does so best.
_LASTING = 0.3
# No state is measured in less than this share of its size, or noise would count as a miss.
_LEAST_SCALE = 1e-3
# A guess is fitted more closely than a settled return misses. A quiet interval is fitted relative
# to its height, down to the second share of the scale.
_GUESS_TOLERANCE = 1e-5
_LEAST_HEIGHT = 1e-3
# A state that changes by this share of its range between two steps has been reset. So many of the
# last steps are looked at for that.
_RESET = 1e-3
_RESET_STEPS = 5000


@dataclass(frozen=True)
class Return:
    """The solution repeats between two times, after some loops, but for a relative miss."""

    start: float
    end: float
    loops: int
    miss: float


class Recurrences:
    """The upward crossings of one state through its middle, from the time `since` on.

    `times`, of shape (m,), and `values`, (m, n), sample the solution. These have the shape (n,),
    and describe the later half of the samples: `swing` is each state's range, `size` its largest
    magnitude, `moving` whether it is not at rest, and `scale` the unit in which it misses.
    `lead` is the state that is followed. It crosses `count` times, and lately at `crossings`.

    With `observe`, which maps times to the shape (times, k), all this holds for those k quantities
    in place of the states. `at` gives whichever they are.
    """

    def __init__(
        self,
        past: Past,
        since: float,
        reach: float,
        peaks: Array,
        still: float = STILL,
        observe: Callable[[Array], Array] | None = None,
    ) -> None:
        self.past = past
        self.at = partial(states_at, past) if observe is None else observe
        self._observes = observe is not None
        self._reach = reach
        edges = past.times[min(np.searchsorted(past.times, since), past.rates.size - 1) :]
        self.times = subdivide(edges, np.full(edges.size - 1, _SAMPLES_PER_STEP))
        self.values = self.at(self.times)
        if self._observes:
            peaks = np.maximum(peaks, np.abs(self.values).max(axis=0))
        late = self.values[self.times.size // 2 :]
        self.swing = np.ptp(late, axis=0)
        self.size = np.abs(late).max(axis=0)
        # A state may pass through a deep trough, so one that is tiny but growing is not at rest.
        floor = np.where(_growing(late), 0.0, _FADED * peaks)
        self._least_swing = still * np.maximum(self.size, floor)
        self.moving = self.swing > self._least_swing
        self.lead = self._lead(late)
        self.scale = np.maximum(self.swing, _LEAST_SCALE * np.maximum(self.size, peaks)) + TINY
        self.scale[self.lead] = self.swing[self.lead] + TINY
        middle = late[:, self.lead].min() + self.swing[self.lead] / 2
        self.count, self.crossings = self._upward_crossings(middle)
        if self._has_resets and self._at_resets(self.crossings, middle):
            self.count, self.crossings = self._upward_crossings(middle, sign=-1.0)

    @cached
    def _has_resets(self) -> bool:
        """Whether a state jumps from one of the later steps to the next."""
        pieces = self.past.pieces[self.past.rates.size // 2 :][-_RESET_STEPS:]
        gaps = np.abs(pieces[1:, :, 0] - pieces[:-1].sum(axis=2))
        return bool((gaps > _RESET * np.ptp(pieces[:, :, 0], axis=0) + TINY).any())

    def _at_resets(self, crossings: Array, level: float) -> bool:
        """Whether the lead state jumps over the level, so that these crossings are not sharp."""
        misses = np.abs(self.at(crossings)[:, self.lead] - level)
        return bool((misses > _RESET * self.swing[self.lead]).any())

    def _lead(self, late: Array) -> int:
        """The first state that keeps up its swing, and does not merely drift."""
        turning = np.abs(np.diff(late, axis=0)).sum(axis=0) > _TURNING * self.swing
        kept_swing = self.swing / (np.ptp(self.values, axis=0) + TINY)
        lasting = np.where(self.moving & turning, kept_swing, 0.0)
        return int(np.argmax(lasting >= _LASTING * lasting.max()))

    def _upward_crossings(self, level: float, sign: float = 1.0) -> tuple[int, Array]:
        """How often sign · (the lead state − level) rises through 0, and the last times it does."""
        height = sign * (self.values[:, self.lead] - level)
        rises = np.flatnonzero((height[:-1] < 0) & (height[1:] >= 0))
        last = rises[-_MOST_CROSSINGS:]
        brackets = np.array([last, last + 1])
        crossings = _false_position(
            lambda times: sign * (self.at(times)[:, self.lead] - level),
            self.times[brackets],
            height[brackets],
        )
        return rises.size, crossings

    def _histories(self, most: int) -> tuple[Array, Array]:
        """The last crossings, and at each some scaled samples of the history."""
        times = self.crossings
        # What is observed may be the same at two places in a loop, but is not so all through it.
        reach = max(self._reach, times[-1] - times[-2]) if self._observes else self._reach
        lags = _LAGS * min(reach, (times[-1] - self.past.times[0]) / 2)
        times = times[times - lags[-1] >= self.past.times[0]][-most:]
        samples = self.at((times[:, None] - lags).ravel()) / self.scale
        return times, samples.reshape(times.size, -1)

    def last_returns(self) -> list[Return]:
        """Returns to the last crossing: the shortest that is close, and a much closer one."""
        if self.crossings.size < 2:
            return []
        times, samples = self._histories(MOST_LOOPS + 1)
        misses = np.abs(samples[-2::-1] - samples[-1]).max(axis=1)
        found: list[Return] = []
        for loops, miss in enumerate(misses.tolist(), 1):
            bar = _CLOSE / max(1, loops / _FEW_LOOPS) ** 2
            if found:
                bar = min(bar, found[-1].miss / _MUCH_CLOSER - _MISS_NOISE)
            if miss < bar:
                found.append(Return(times[-1 - loops], times[-1], loops, miss))
        return [found[0], found[-1]] if len(found) > 1 else found

    def whole_returns(self) -> list[Return]:
        """The last returns that hold at every step in the memory, with their largest misses.

        A few samples cannot show a pulse, or the history itself, in a memory of many periods.
        """
        returns = [self._over_memory(stretch) for stretch in self.last_returns()]
        return [stretch for stretch in returns if stretch.miss < _SHADOWED_MISS]

    def _over_memory(self, stretch: Return) -> Return:
        period = stretch.end - stretch.start
        if self._reach <= period:
            return stretch
        start = max(stretch.end - self._reach, self.past.times[0] + period)
        times = steps_between(self.past, start, stretch.end)
        if self._has_resets:
            # A reset that comes ever so slightly late would count in full at the ends of its steps.
            edges = np.sort(times[: (times.size + 1) // 2])
            times = (edges[:-1] + np.diff(edges) / 2)[np.diff(edges) > _RESET * period]
        change = self.at(times) - self.at(times - period)
        return replace(
            stretch, miss=max(stretch.miss, float(np.abs(change / self.scale).max(initial=0)))
        )

    def has_rested(self, duration: float) -> bool:
        """Whether no state has moved for this long, which may be far longer than the samples."""
        if self.moving.any():
            return False
        now = self.times[-1]
        values = self.at(steps_between(self.past, now - duration, now))
        return bool((np.ptp(values, axis=0) <= self._least_swing).all())

    def best_returns(self) -> list[Return]:
        """For each small number of loops, the closest return anywhere. Chaos shadows its cycles."""
        if self.crossings.size < 2:
            return []
        times, samples = self._histories(self.crossings.size)
        found = []
        for loops in range(1, min(_SHADOWED_LOOPS + 1, times.size)):
            misses = np.abs(samples[loops:] - samples[:-loops]).max(axis=1)
            k = int(np.argmin(misses))
            found.append(Return(times[k], times[k + loops], loops, float(misses[k])))
        return [one for one in found if one.miss < _SHADOWED_MISS]

    def solution(self, stretch: Return) -> Callable[[Array], Array]:
        """The states as a function of the time since the start of a stretch."""
        return lambda times: states_at(self.past, stretch.start + times)

    def guess(self, stretch: Return, noise: Array | float = 0.0) -> Periodic:
        """The stretch as a periodic function from t = 0. States below `noise` are set to zero."""
        period = stretch.end - stretch.start
        first, last = states_at(self.past, np.array([stretch.start, stretch.end]))
        alive = self.size > noise

        def closed(times: Array) -> Array:
            values = states_at(self.past, stretch.start + times)
            result: Array = (values - np.outer(times / period, last - first)) * alive
            return result

        return fitted_guess(closed, stretch, self.scale)


def fitted_guess(function: Callable[[Array], Array], stretch: Return, scale: Array) -> Periodic:
    """A function of the time since the start of a stretch, fitted as one period of a guess."""

    def errors(fitted: Periodic) -> Array:
        tail, height = fitted.tails()
        result: Array = (tail / np.clip(height, _LEAST_HEIGHT * scale, scale)).max(axis=1)
        return result

    mesh = Mesh(np.linspace(0, stretch.end - stretch.start, 4 * stretch.loops + 1))
    return approximate(function, mesh, _GUESS_TOLERANCE, errors)[0]


def steps_between(past: Past, start: float, end: float) -> Array:
    """The ends and the middles of the stored steps, cut to the times from `start` to `end`."""
    start = max(start, past.times[0])
    inner = past.times[np.searchsorted(past.times, start) : np.searchsorted(past.times, end)]
    edges = np.concatenate([[start], inner, [end]])
    return np.concatenate([edges, (edges[:-1] + edges[1:]) / 2])


def _growing(values: Array) -> Array:
    """Whether each column has doubled in magnitude, and has not fallen in its later half."""
    sizes = np.abs(values)
    rising = (np.diff(sizes[sizes.shape[0] // 2 :], axis=0) >= 0).all(axis=0)
    result: Array = (sizes[-1] > 2 * sizes[0]) & rising
    return result


def _false_position(function: Callable[[Array], Array], ends: Array, values: Array) -> Array:
    """The roots in m brackets, at whose `ends`, of shape (2, m), the `values` rise through 0.

    Bisection would need about ten times as many evaluations of the past.
    """
    left, right = ends
    below, above = values
    for _ in range(_SECANTS):
        roots: Array = left - below * (right - left) / (above - below)
        new = function(roots)
        left, below = np.where(new < 0, (roots, new), (left, below))
        right, above = np.where(new < 0, (right, above), (roots, new))
    return roots
