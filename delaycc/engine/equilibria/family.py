"""The equilibria of a field at any values of one or two parameters, as equations to continue."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.conserved.quantities import Quantities
from delaycc.engine.equilibria.isolation import Isolation
from delaycc.engine.equilibria.linearization import Linearization, grid_at_rest
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.search.equilibria import level_terms

Parameters = tuple[float, ...]
# Newton's method returns only to the last few values of the parameters.
_KEPT = 16


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinates asinh(value / unit), in which growth by many decades takes few steps.

    Where `linear` is true, as for an angle, the coordinate is value / unit.
    """

    units: Array
    linear: Array

    def coordinates(self, values: Array) -> Array:
        return np.where(self.linear, values / self.units, np.arcsinh(values / self.units))

    def values(self, coordinates: Array) -> Array:
        bounded = np.where(self.linear, 0.0, coordinates)
        return np.asarray(self.units * np.where(self.linear, coordinates, np.sinh(bounded)))

    def slopes(self, coordinates: Array) -> Array:
        """The derivative of each value by its coordinate."""
        return np.asarray(self.units * np.cosh(np.where(self.linear, 0.0, coordinates)))


class Family:
    """The fields `field_at(parameters)`, and the structure of one equilibrium `start` of theirs.

    `field_at` raises a `ModelError` where the model has no meaning, and `conserved_at` gives the
    quantities of `isolation` at other parameters. `turns` has the turn of each angle, or else 0.
    """

    def __init__(
        self,
        field_at: Callable[[Parameters], Field],
        conserved_at: Callable[[Parameters], Quantities],
        start: Linearization,
        isolation: Isolation,
        turns: Array,
    ) -> None:
        self._field_at = lru_cache(_KEPT)(field_at)
        self._conserved_at = lru_cache(_KEPT)(conserved_at)
        self._grid_at = lru_cache(_KEPT)(self._new_grid)
        self._isolation = isolation
        self.start = start
        self.turns = turns
        self.scale = np.where(turns > 0, turns / (2 * np.pi), start.layout.scale)
        self.zeros = isolation.zeros

    def _new_grid(self, parameters: Parameters) -> GridField:
        return grid_at_rest(self._field_at(parameters), self.start.state)

    def linear(self, state: Array, parameters: Parameters) -> Linearization:
        field = self.start.grid.field
        if field.varying and field.distributed:
            return Linearization.of(self._field_at(parameters), state, self.scale)
        return Linearization.on(self._grid_at(parameters), state, self.scale)

    def reads_further_back(self, parameters: Parameters) -> bool:
        """Whether the delays at the starting state are longer, in sum, at these parameters."""
        return bool(self.linear(self.start.state, parameters).lags.sum() > self.start.lags.sum())

    def isolation(self, parameters: Parameters) -> Isolation:
        if self._isolation.conserved is None:
            return self._isolation
        return replace(self._isolation, conserved=self._conserved_at(parameters))

    def residual(self, linear: Linearization, parameters: Parameters) -> Array:
        """F, of shape (n,), which vanishes at an equilibrium that has its level and its gauge."""
        residual: Array = linear.velocity / self.scale
        conserved = self.isolation(parameters).conserved
        if conserved is not None:
            residual = residual + level_terms(linear, conserved)[0] @ conserved.excess_at(
                linear.state
            )
        if self._isolation.generators:
            residual = residual + self._drifts(linear) @ self.gauges(linear.state)
        return residual

    def jacobian(self, linear: Linearization, parameters: Parameters) -> Array:
        """The derivative of F by the scaled states, of shape (n, n)."""
        matrix = linear.jacobian()
        conserved = self.isolation(parameters).conserved
        if conserved is not None:
            levels, gradients = level_terms(linear, conserved)
            matrix = matrix + levels @ gradients
        if self._isolation.generators:
            matrix = matrix + self._drifts(linear) @ self._motions(self.start.state)
        return matrix

    def gauges(self, state: Array) -> Array:
        """How far the state is from the start along each symmetry.

        At a zero of F they vanish, unless the solution there drifts along the symmetry.
        """
        return np.asarray(
            self._motions(self.start.state) @ ((state - self.start.state) / self.scale)
        )

    def _motions(self, state: Array) -> Array:
        motions = np.reshape([one(state) for one in self._isolation.generators], (-1, state.size))
        motions = motions / self.scale
        return np.asarray(motions / np.linalg.norm(motions, axis=1, keepdims=True))

    def _drifts(self, linear: Linearization) -> Array:
        """The forces (n, k) that a steady drift along each symmetry would take."""
        return np.asarray(self.start.rate * linear.at(0.0)[1] @ self._motions(linear.state).T)
