"""States at fixed delays, the present state among them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.reads.algebra import Algebra
from delaycc.engine.reads.protocol import Multiply


@dataclass(frozen=True, eq=False)
class FixedDelays:
    """Input k is the state `sources[k]` at t − `lags[k]`, unless that state is −1.

    One record holds them all, since a network has many thousands. An input with the state −1 is
    filled by another read. On a grid each input is its own tap, so this is its own `Rule`.
    """

    sources: Array
    lags: Array

    lowest_rate = -math.inf
    kinked = False
    widest_panel = 0.0

    def reach(self, tail: float) -> float:
        return float(self.lags.max())

    def breakpoints(self) -> Array:
        return self.lags

    def on_grid(self, spacing: float, first: int) -> FixedDelays:
        return self

    @property
    def states(self) -> Array:
        return np.maximum(self.sources, 0)

    @property
    def orders(self) -> Array:
        return np.zeros(self.sources.size, dtype=np.int64)

    @property
    def delays(self) -> Array:
        return self.lags

    def fill(self, algebra: Algebra, times: Array, taps: Array, inputs: Array) -> Array:
        return inputs

    def pattern(self, rows: Array, sources: Array) -> tuple[Array, Array]:
        direct = self.sources[sources] >= 0
        return rows[direct], sources[direct]

    def entries(self, multiply: Multiply, sources: Array, outer: Array, inner: Array) -> Array:
        result: Array = outer[self.sources[sources] >= 0]
        return result
