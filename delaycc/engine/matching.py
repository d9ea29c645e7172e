"""The phase of a solution near a cycle: the shift at which the cycle fits one period of it best."""

from __future__ import annotations

import math

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.landmarks import fourier
from delaycc.engine.periodic import Periodic

_ALIASING = 1e-4  # of a state's swing: smaller harmonics may fall between the samples
_FEWEST, _MOST = 16, 512  # samples in a period


class Matcher:
    """Minimizes Σk |(x(tk) − X0(tk + δ)) / scale|² over δ, for `samples` times tk in a period."""

    def __init__(self, cycle: Periodic, scale: Array) -> None:
        terms = fourier(cycle, _ALIASING) / scale
        last = np.flatnonzero(np.abs(terms).max(axis=1) > _ALIASING).max(initial=1)
        self.period = cycle.period
        self.samples = int(np.clip(2 ** math.ceil(math.log2(2 * last + 2)), _FEWEST, _MOST))
        self._terms = terms[: self.samples // 2].conj() / scale
        self._terms[0] = 0

    def shifts(self, values: Array) -> Array:
        """δ modulo the period, for values (..., samples, n) at equal steps from t = 0."""
        spectrum = np.fft.rfft(values, axis=-2)[..., : len(self._terms), :]
        cross = np.einsum("...kn,kn->...k", spectrum, self._terms).conj()
        points, harmonics = 2 * self.samples, np.arange(len(self._terms))
        step = 2 * np.pi / points
        angle = np.fft.irfft(cross, points).argmax(axis=-1) * step
        for _ in range(3):
            turned = cross * np.exp(1j * angle[..., None] * harmonics)
            slope, bend = -turned.imag @ harmonics, turned.real @ harmonics**2
            angle = angle + np.clip(slope / np.where(bend > 0, bend, np.inf), -step, step)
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
