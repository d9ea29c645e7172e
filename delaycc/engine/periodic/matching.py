"""The phase of a solution near a cycle: the shift at which the cycle fits one period of it best."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.fourier import fourier, harmonics
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.roots import newton

# Harmonics below this part of a state's swing may fall between the samples.
_ALIASING = 1e-4
# The number of samples in a period lies between these.
_FEWEST = 16
_MOST = 512
# The weight is sampled this many times more finely, since it may be sharper than the cycle.
_OVERSAMPLING = 8
# Newton's method starts within a small part of a radian, and needs no more steps than this.
_ITERATIONS = 5
# A step of more radians than this could leave the nearby root for another.
_NEARBY = 0.3
# Newton's method has found a root if its last step is fewer radians than this.
_SETTLED = 1e-3


class Matcher:
    """Minimizes Σk |(x(tk) − X0(tk + δ)) / scale|² over δ, for `samples` times tk in a period.

    That fit takes a part of a slow amplitude for phase. Given the `weight` w, δ is therefore moved
    to the nearby root of Σk w(tk + δ) · (x(tk) − X0(tk + δ)), where there is one.
    """

    def __init__(
        self, cycle: Periodic, scale: Array, weight: Callable[[Array], Array] | None = None
    ) -> None:
        terms = fourier(cycle, _ALIASING)
        last = np.flatnonzero(np.abs(terms / scale).max(axis=1) > _ALIASING).max(initial=1)
        self.period = cycle.period
        self.samples = int(np.clip(2 ** math.ceil(math.log2(2 * last + 2)), _FEWEST, _MOST))
        self._terms = np.zeros((self.samples // 2, cycle.size), dtype=complex)
        self._terms[: len(terms)] = terms[: self.samples // 2]
        self._scale = scale
        self._weight = None
        if weight is not None:
            count = _OVERSAMPLING * self.samples
            self._weight = harmonics(weight(np.arange(count) * self.period / count))
            self._weight = self._weight[: self.samples // 2]
            # In the mean of a product, each harmonic but the constant one counts by half.
            self._weight[1:] /= 2

    def shifts(self, values: Array) -> Array:
        """δ modulo the period, for values (..., samples, n) at equal steps from t = 0."""
        conjugates = np.moveaxis(harmonics(values, axis=-2), 0, -2).conj()
        # The best fit is the maximum of the correlation with the cycle, which has these harmonics.
        cross = np.einsum("...kn,kn->...k", conjugates, self._terms / self._scale**2)
        points = 2 * self.samples
        spacing = 2 * np.pi / points
        angle = np.fft.irfft(cross, points).argmax(axis=-1) * spacing
        slope = 1j * np.arange(len(self._terms)) * cross
        angle, _ = _fall_through(slope, 0.0, angle, spacing)
        if self._weight is not None:
            cross = np.einsum("...kn,kn->...k", conjugates, self._weight)
            level = float(np.vdot(self._terms, self._weight).real)
            root, step = _fall_through(cross, level, angle, _NEARBY)
            angle = np.where(np.abs(step) < _SETTLED, root, angle)
        result: Array = angle * self.period / (2 * np.pi) % self.period
        return result

    def halves(self, end: float) -> int:
        """The number of half periods to sample for the phase up to the time `end`."""
        return math.ceil(2 * end / self.period) + 2

    def grid(self, end: float) -> Array:
        """The times at which `phases` needs the solution. They run up to 1.5 periods past `end`."""
        return np.arange(self.halves(end) * self.samples // 2) * (self.period / self.samples)

    def phases(self, values: Array, start: Array | float, times: Array) -> Array:
        """The unwrapped phases (times, ...), from values (grid, ..., n) and the phases at t = 0.

        Each is fitted to the period around every multiple of half a period, and is linear between.
        """
        halves = values.reshape(-1, self.samples // 2, *values.shape[1:])
        begins = np.arange(len(halves) - 1) * self.period / 2
        periods = np.moveaxis(np.concatenate([halves[:-1], halves[1:]], axis=1), (0, 1), (-3, -2))
        leads = np.insert(self.shifts(periods) - begins, 0, start, axis=-1)
        leads = np.unwrap(leads, period=self.period)
        # A period's samples leave out its end, so their middle is half a step before its own.
        middles = begins + self.period / 2 * (1 - 1 / self.samples)
        between = partial(np.interp, times, np.append(0, middles))
        return np.moveaxis(times + np.apply_along_axis(between, -1, leads), -1, 0)


def _fall_through(series: Array, level: float, start: Array, longest: float) -> tuple[Array, Array]:
    """The angle at which Re Σk series[..., k] exp(ik · angle) falls through a level.

    The last step of Newton's method comes with it.
    """
    orders = np.arange(series.shape[-1])

    def shortfall(angle: Array) -> tuple[Array, Array]:
        turned = series * np.exp(1j * angle[..., None] * orders)
        return level - turned.real.sum(axis=-1), turned.imag @ orders

    return newton(shortfall, start, _ITERATIONS, longest=longest)
