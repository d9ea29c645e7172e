"""The equations of a branch of equilibria, and of a curve of their folds or Hopf points.

The unknowns are the state, at a Hopf point the frequency, and the one or two parameters, all in a
`Chart`. The last parameter is the one that has bounds. The derivative of the field by the state is
exact. The others are differences, which steer Newton's method and do not enter its result.
"""

from __future__ import annotations

import math

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.zeros import Zeros
from delaycc.engine.equilibria.family import Chart, Family, Parameters
from delaycc.engine.equilibria.linearization import Linearization
from delaycc.errors import ConvergenceError, DelayccError

# A difference is taken over this share of a coordinate's unit.
_DIFFERENCE = 3e-8
# A range that holds 0 is even within this share of its larger bound, and logarithmic beyond.
_EVEN_PART = 0.05
# The unit of the last coordinate is its range, but at most this, which is a factor of 20.
_WIDEST = 3.0
# The coordinate of a frequency is even below this share of its first value.
_LOW_FREQUENCY = 0.05
# Steps may be this many times as long in the coordinates of a frequency and of a free parameter.
_FREE_UNIT = 2.0
# Where the model has no meaning at a bound, the bound moves inward by this share of the range.
_INSIDE = 1e-9
# A solution whose gauge is off by more than this drifts along its symmetry, and is no equilibrium.
_DRIFTS = 1e-7
# A state below this share of its unit is 0. The rounding of an absent species would otherwise
# close feedback loops that are open, and give them roots at random.
_ROUNDING = 1e-15


class Equations:
    """F(x, p) = 0, and with two parameters also w Δ(iω) v = 0 for the weakest singular vectors.

    `frequency` is that of a Hopf point, and 0 otherwise. `first_unit` is the size of a large change
    in the first of two parameters.
    """

    def __init__(
        self,
        family: Family,
        parameters: Parameters,
        bounds: tuple[float, float],
        frequency: float = 0.0,
        first_unit: float = 1.0,
    ) -> None:
        self.family = family
        self.is_hopf, self.is_curve = frequency > 0, len(parameters) > 1
        low, high = bounds
        width = high - low
        self.bounds = self._valid(parameters, low, width), self._valid(parameters, high, -width)
        units = list(family.scale)
        if self.is_hopf:
            units.append(_LOW_FREQUENCY * frequency)
        if self.is_curve:
            units.append(first_unit)
        nearest, furthest = sorted(map(abs, bounds))
        units.append(nearest if low * high > 0 else _EVEN_PART * furthest)
        self._n = n = family.scale.size
        self._first = len(units) - len(parameters)
        angles = np.pad(family.turns > 0, (0, len(units) - n))
        self.chart = Chart(np.array(units), angles)
        self.low, self.high = (self.last_coordinate(bound) for bound in self.bounds)
        steps = np.ones(len(units))
        steps[n:] = _FREE_UNIT
        steps[-1] = min(self.high - self.low, _WIDEST)
        periods = 2 * math.pi * angles if angles.any() else None
        self.problem = Zeros(self._function, steps, periods)

    def _valid(self, parameters: Parameters, bound: float, inward: float) -> float:
        try:
            linear = self.family.linear(self.family.start.state, (*parameters[:-1], bound))
        except DelayccError:
            return bound + _INSIDE * inward
        return bound if linear.is_finite else bound + _INSIDE * inward

    def last_coordinate(self, value: float) -> float:
        return math.asinh(value / self.chart.units[-1])

    def joined(self, state: Array, frequency: float, parameters: Parameters) -> Array:
        """The coordinates of a point."""
        middle = [frequency] if self.is_hopf else []
        return self.chart.coordinates(np.concatenate([state, middle, parameters]))

    def parts(self, coordinates: Array) -> tuple[Array, float, Parameters]:
        """The state, the frequency and the parameters."""
        values = self.chart.values(coordinates)
        values[: self._n][np.abs(coordinates[: self._n]) < _ROUNDING] = 0
        for coordinate, bound in zip((self.low, self.high), self.bounds, strict=True):
            if abs(coordinates[-1] - coordinate) <= _INSIDE * _DIFFERENCE**0.5:
                values[-1] = bound
        frequency = float(values[self._n]) if self.is_hopf else 0.0
        return values[: self._n], frequency, tuple(values[self._first :].tolist())

    def linear(self, coordinates: Array) -> Linearization:
        """The linearization at a point, or at the bound if the model has no meaning beyond that."""
        state, _, parameters = self.parts(coordinates)
        try:
            return self.family.linear(state, parameters)
        except DelayccError:
            return self.family.linear(state, self.parts(self._clipped(coordinates))[2])

    def refuses(self, coordinates: Array) -> bool:
        """Whether the model has no meaning at a point."""
        state, _, parameters = self.parts(coordinates)
        try:
            self.family.isolation(parameters)
            return not self.family.linear(state, parameters).is_finite
        except DelayccError:
            return True

    def _clipped(self, coordinates: Array) -> Array:
        return np.append(coordinates[:-1], np.clip(coordinates[-1], self.low, self.high))

    def _function(self, coordinates: Array) -> tuple[Array, Array]:
        """The equations. Beyond a bound they go on linearly if they must, as below a delay of 0."""
        if not np.isfinite(self.chart.values(coordinates)).all():
            raise ConvergenceError("The step leaves every bound.")
        inside = self._clipped(coordinates)
        beyond = coordinates[-1] - inside[-1]
        for trial in (coordinates, inside) if beyond else (coordinates,):
            try:
                residual, jacobian = self._evaluated(trial)
            except DelayccError:
                continue
            if np.isfinite(jacobian).all():
                return residual + jacobian[:, -1] * (coordinates[-1] - trial[-1]), jacobian
        raise ConvergenceError("The model has no meaning there.")

    def _evaluated(self, coordinates: Array) -> tuple[Array, Array]:
        family, n = self.family, self._n
        state, frequency, parameters = self.parts(coordinates)
        linear = family.linear(state, parameters)
        if not linear.is_finite:
            return np.full(coordinates.size - 1, np.nan), np.full((1, 1), np.nan)
        residual = family.residual(linear, parameters)
        jacobian = np.zeros((coordinates.size - 1, coordinates.size))
        stretch = self.chart.slopes(coordinates)[:n] / family.scale
        jacobian[:n, :n] = family.jacobian(linear, parameters) * stretch
        if self.is_curve:
            critical = self._critical(linear, frequency, parameters)
            rows = 1 / (linear.rates + abs(frequency) if self.is_hopf else linear.rates_nearby)
            before, _, after = np.linalg.svd(critical * rows[:, None])
            left, right = before[:, -1].conj() * rows, after[-1].conj()
            value = left @ critical @ right
            residual = np.append(residual, self._real(value))
        for k in range(0 if self.is_curve else n, coordinates.size):
            step = _DIFFERENCE * self.problem.units[k]
            if k == coordinates.size - 1 and 2 * coordinates[k] > self.low + self.high:
                step = -step
            moved = coordinates.copy()
            moved[k] += step
            state, frequency, others = self.parts(moved)
            beside = linear if n <= k < self._first else family.linear(state, others)
            if k >= self._first:
                jacobian[:n, k] = (family.residual(beside, others) - residual[:n]) / step
            if self.is_curve:
                change = left @ self._critical(beside, frequency, others) @ right - value
                jacobian[n:, k] = self._real(change / step)
        return residual, jacobian

    def _critical(self, linear: Linearization, frequency: float, parameters: Parameters) -> Array:
        """The matrix that is singular along the curve."""
        if not self.is_hopf:
            return self.family.jacobian(linear, parameters)
        return linear.resolving(abs(frequency)).at(1j * frequency, 0)[0]

    def _real(self, value: complex) -> list[float]:
        return [value.real, value.imag] if self.is_hopf else [value.real]

    def drift(self, coordinates: Array) -> float:
        """A limit that turns negative where the solution starts to move along a symmetry."""
        return _DRIFTS - float(
            np.abs(self.family.gauges(self.parts(coordinates)[0])).max(initial=0)
        )
