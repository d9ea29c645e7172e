"""Derivatives of states at fixed delays: the neutral terms of an equation."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.reads.algebra import Algebra
from delaycc.engine.reads.protocol import Multiply


@dataclass(frozen=True, eq=False)
class DelayedSlopes:
    """Input number `places[k]` is the derivative of the state `states[k]` at t − `lags[k]`.

    The places are in rising order.
    """

    places: Array
    states: Array
    lags: Array

    lowest_rate = -math.inf
    kinked = False

    def reach(self, tail: float) -> float:
        return float(self.lags.max())

    def breakpoints(self) -> Array:
        return self.lags

    def on_grid(self, spacing: float, first: int) -> SlopeTaps:
        return SlopeTaps(self.places, self.states, self.lags, first)


@dataclass(frozen=True, eq=False)
class SlopeTaps:
    """Input number `places[k]` is the tap `first` + k."""

    places: Array
    states: Array
    delays: Array
    first: int

    widest_panel = 0.0

    @property
    def orders(self) -> Array:
        return np.ones(self.places.size, dtype=np.int64)

    def fill(self, algebra: Algebra, times: Array, taps: Array, inputs: Array) -> Array:
        inputs[self.places] = taps[self.first : self.first + self.places.size]
        return inputs

    def pattern(self, rows: Array, sources: Array) -> tuple[Array, Array]:
        read = np.isin(sources, self.places)
        return rows[read], self.first + np.searchsorted(self.places, sources[read])

    def entries(self, multiply: Multiply, sources: Array, outer: Array, inner: Array) -> Array:
        result: Array = outer[np.isin(sources, self.places)]
        return result
