"""The input of least energy that shifts the phase, in the equations of lowest order.

The input u is constant in each of many short steps h. With the responses at the middle of a step,

    φ ← φ + h (1 + Z u),        R ← exp(Λh) R + h exp(Λh/2) I u.

The gradients are those of these very steps, by their adjoint. The phase at the end is a constraint,
which an augmented Lagrangian holds. The amplitudes at the end are a heavy penalty, since an input
with bounds may not be able to remove them.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, optimize

from delaycc import limits
from delaycc.analysis.optimal.lever import SAMPLES, Bounds, Lever
from delaycc.engine.arrays import Array

_STEPS_PER_PERIOD = 96
# An input has at most this many harmonics of the cycle, and this many terms.
_HARMONICS, _MOST_TERMS = 12, 400
# The terms that are left out have this part of its energy at most.
_LOST_ENERGY = 1e-5
# A miss of the whole shift weighs this many times the energy, in the first round of the Lagrangian.
_MISS_WEIGHT = 100.0
_MOST_ROUNDS = 8
# One step stretches a change of the phase by at most this part, or it would not follow the input.
_MOST_STRAIN = 0.3
# An input that is at a bound for more than this part of the time has no strength left.
_SATURATED = 0.95
# An input's energy is summed over this many times.
_SERIES_POINTS = 2**16
# The phase is met to this part of the period.
_ON_TARGET = 1e-6
# A smaller part of the period is too small a shift to set the size of the input.
_LEAST_SHIFT = 1e-3


class Steering:
    """Inputs from one `phase` for one `duration`. Each search starts where the last one ended.

    `shift` sets their size, and `weight` is that of the squared amplitudes, against the energy.
    An outcome is the lasting advance, followed by the amplitudes.
    """

    def __init__(
        self,
        lever: Lever,
        phase: float,
        duration: float,
        bounds: Bounds,
        shift: float,
        weight: float = 0.0,
    ) -> None:
        periods = duration / lever.period
        limits.require(periods, limits.STIMULUS_PERIODS, "periods", "Shorten the duration.")
        count = math.ceil(_STEPS_PER_PERIOD * max(periods, 1))
        self._terms = min(math.ceil(2 * _HARMONICS * max(periods, 1)), _MOST_TERMS)
        self._phase, self._duration, self._bounds = phase, duration, bounds
        self._step = duration / count
        self._period, self._spacing = lever.period, lever.period / SAMPLES
        self._table = _smoothed(lever.responses)
        self._slopes = (np.roll(self._table, -1, axis=0) - self._table) / self._spacing
        self._phase_rows = list(
            zip(*(a[:, 0].tolist() for a in (self._table, self._slopes)), strict=True)
        )
        self._decays = lever.coordinates.flow(self._step * (np.arange(count)[::-1] + 0.5))
        self._shift_unit = max(abs(shift), _LEAST_SHIFT * lever.period)
        self._unit = self._shift_unit / duration / math.sqrt(np.mean(self._table[:, 0] ** 2))
        self._inputs = np.clip(np.zeros(count), *bounds)
        self._multiplier = self._held = 0.0
        self._weight = weight
        self._strongest = _MOST_STRAIN / (self._step * np.abs(self._slopes[:, 0]).max() + 1e-300)

    def outcome(self, inputs: Array) -> tuple[Array, Array]:
        """The outcome (1 + modes,) of some inputs, and its gradients (1 + modes, steps)."""
        h, rows, spacing = self._step, self._phase_rows, self._spacing
        places = []
        phi = self._phase + h / 2
        for u in inputs.tolist():
            place = phi / spacing % len(rows)
            value, slope = rows[int(place) - len(rows)]
            places.append(place)
            phi += h * (1 + (value + slope * spacing * (place % 1)) * u)
        shares, nearest = np.modf(places)
        slopes = self._slopes[nearest.astype(np.int64) - len(rows)]
        responses = self._table[nearest.astype(np.int64) - len(rows)]
        responses += slopes * spacing * shares[:, None]
        pushes, turns = (
            h * np.einsum("kij,kj->ik", self._decays, part[:, 1:]) for part in (responses, slopes)
        )
        # A change of φ before step k is this many times as large before each later step.
        spread = np.cumprod(np.append(1.0, 1 + h * slopes[:, 0] * inputs))
        later = np.cumsum((turns * inputs * spread[:-1])[:, ::-1], axis=1)[:, ::-1]
        by_phase = np.vstack(
            [np.full(inputs.size, spread[-1]), later - turns * inputs * spread[:-1]]
        )
        gradients = by_phase / spread[1:] * h * responses[:, 0]
        gradients[1:] += pushes
        advance = phi - h / 2 - self._phase - self._duration
        return np.append(advance, pushes @ inputs), gradients

    def design(self, target: Array) -> tuple[Array, Array]:
        """The input that comes nearest to an outcome, and the outcome that it has here.

        The input is Σk c[k] cos(kπt / duration), clipped to the bounds, and is given as c.
        """
        count, unit = self._inputs.size, self._unit
        weight = _MISS_WEIGHT

        def forces(inputs: Array) -> tuple[float, Array, float]:
            """The weighted misses, their gradient by the inputs, and the phase's miss."""
            outcome, gradients = self.outcome(inputs)
            miss, left = (outcome[0] - target[0]) / self._shift_unit, outcome[1:] - target[1:]
            cost = (self._multiplier + weight * miss) * miss + self._weight * left @ left
            pull = (self._multiplier + 2 * weight * miss) / self._shift_unit
            return cost, np.append(pull, 2 * self._weight * left) @ gradients, miss

        def loss(scaled: Array) -> tuple[float, Array]:
            cost, gradient, _ = forces(unit * scaled)
            return (scaled @ scaled + count * cost) / 2, scaled + count * unit * gradient / 2

        ends = np.clip([-self._strongest, self._strongest], *self._bounds)
        box = optimize.Bounds(*(np.full(count, end / unit) for end in ends))
        options = {"maxiter": 300, "ftol": 1e-13, "gtol": 1e-6}
        last_miss = math.inf
        for _ in range(_MOST_ROUNDS):
            found = optimize.minimize(
                loss, self._inputs / unit, jac=True, method="L-BFGS-B", bounds=box, options=options
            )
            self._inputs = unit * found.x
            _, gradient, miss = forces(self._inputs)
            self._multiplier += 2 * weight * miss
            if abs(miss) * self._shift_unit < _ON_TARGET * self._period:
                break
            weight *= 4 if abs(miss) > last_miss / 4 else 1
            last_miss = abs(miss)
        else:
            # The multiplier of a target out of reach is of no use for the next.
            self._multiplier = 0.0
        # Where a bound holds the input, the smooth curve that it would follow goes on beyond.
        free = (found.x > self._bounds.low / unit) & (found.x < self._bounds.high / unit)
        self._held = 1 - free.mean()
        terms = self._series(np.where(free, self._inputs, -count * unit**2 * gradient / 2))
        return terms, self.outcome(self._inputs)[0]

    @property
    def is_at_its_bounds(self) -> bool:
        """Whether the last design could do next to nothing more within the bounds."""
        return bool(self._held > _SATURATED)

    def _series(self, values: Array) -> Array:
        terms: Array = fft.dct(values)[: self._terms] / values.size
        terms[0] /= 2
        tails = np.cumsum(terms[::-1] ** 2)[::-1]
        # A clipped input depends on small details of a curve that goes far beyond the bounds.
        energy = np.mean(np.clip(values, *self._bounds) ** 2)
        return terms[: max(1, int(np.sum(tails > _LOST_ENERGY * energy)))]


def cosine_series(terms: Array) -> Array:
    """Σk terms[k] cos(kπ s), at the middles of many equal steps of s from 0 to 1."""
    values: Array = (fft.dct(terms, 3, _SERIES_POINTS) + terms[0]) / 2
    return values


def _smoothed(responses: Array) -> Array:
    """The responses without the harmonics that the steps cannot follow, such as a jump's."""
    spectrum = np.fft.rfft(responses, axis=0)
    waves = np.arange(len(spectrum))[:, None] / 2
    smooth: Array = np.fft.irfft(spectrum * np.exp(-((waves / (2 * _HARMONICS)) ** 4)), axis=0)
    return smooth
