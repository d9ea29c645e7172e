"""The phase of a solution near a cycle: the shift at which the cycle fits one period of it best."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.fourier import fourier
from delaycc.engine.periodic.piecewise import Periodic

_ALIASING = 1e-4  # of a state's swing: smaller harmonics may fall between the samples
_FEWEST, _MOST = 16, 512  # samples in a period
_ITERATIONS = 5  # of Newton's method, from a start that is within a small part of a radian
_NEARBY, _SETTLED = 0.3, 1e-3  # radians: the longest step, and the last one of a root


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
        self._scale, self._weight = scale, None
        if weight is not None:
            fine = np.arange(8 * self.samples) * self.period / (8 * self.samples)
            self._weight = np.fft.rfft(weight(fine), axis=0)[: self.samples // 2] / fine.size

    def shifts(self, values: Array) -> Array:
        """δ modulo the period, for values (..., samples, n) at equal steps from t = 0."""
        spectrum = np.fft.rfft(values, axis=-2)[..., : len(self._terms), :] * (2 / self.samples)
        spectrum[..., 0, :] /= 2
        points, harmonics = 2 * self.samples, np.arange(len(self._terms))

        def newton(
            series: Array, level: float | np.floating, angle: Array, longest: float
        ) -> tuple[Array, Array]:
            """Where Re Σk series[k] exp(ik · angle) falls through the level, and the last step."""
            for _ in range(_ITERATIONS):
                turned = series * np.exp(1j * angle[..., None] * harmonics)
                excess, fall = turned.real.sum(axis=-1) - level, turned.imag @ harmonics
                step = np.where(fall > 0, excess / np.where(fall > 0, fall, 1), np.inf)
                angle = angle + np.where(fall > 0, np.clip(step, -longest, longest), 0)
            return angle, step

        cross = np.einsum("...kn,kn->...k", spectrum.conj(), self._terms / self._scale**2)
        angle = np.fft.irfft(cross, points).argmax(axis=-1) * (2 * np.pi / points)
        angle, _ = newton(1j * harmonics * cross, 0.0, angle, 2 * np.pi / points)
        if self._weight is not None:
            cross = np.einsum("...kn,kn->...k", spectrum.conj(), self._weight)
            root, step = newton(cross, np.vdot(self._terms, self._weight).real, angle, _NEARBY)
            angle = np.where(np.abs(step) < _SETTLED, root, angle)
        result: Array = angle * self.period / (2 * np.pi) % self.period
        return result

    def halves(self, end: float) -> int:
        """The number of half periods to sample for the phase up to the time `end`."""
        return math.ceil(2 * end / self.period) + 2

    def grid(self, end: float) -> Array:
        """The times at which `phases` needs the solution. They run up to 1.5 periods past `end`."""
        return np.arange(self.halves(end) * self.samples // 2) * (self.period / self.samples)

    def phases(self, values: Array, start: float, times: Array) -> Array:
        """The unwrapped phase at `times`, from values (grid, n) and the phase at t = 0.

        It is fitted to the period around every multiple of half a period, and is linear between.
        """
        halves = values.reshape(-1, self.samples // 2, values.shape[1])
        begins = np.arange(len(halves) - 1) * self.period / 2
        leads = self.shifts(np.concatenate([halves[:-1], halves[1:]], axis=1)) - begins
        leads = np.unwrap(np.append(start, leads), period=self.period)
        result: Array = times + np.interp(times, np.append(0, begins + self.period / 2), leads)
        return result
