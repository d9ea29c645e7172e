"""A state, or its derivative, at a time that the field computes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.function import Function
from delaycc.engine.reads.algebra import Algebra
from delaycc.engine.reads.protocol import Multiply, chained_entries, chained_pattern


@dataclass(frozen=True, eq=False)
class ComputedDelay:
    """Input number `place` is the `state` (order 0) or its derivative (order 1) at t − τ.

    τ is the one output of `lag`, whose inputs are the field's inputs `arguments`. `text` is the
    read as the user knows it. `longest` is the longest lag known so far, or 0 if none is. Switch
    k of `lag` is the field's switch `switches[k]`.
    """

    place: int
    state: int
    order: int
    lag: Function
    arguments: Array
    text: str
    longest: float = 0.0
    switches: Array = field(default_factory=lambda: np.empty(0, dtype=np.int64))

    lowest_rate = -math.inf
    kinked = False

    def reach(self, tail: float) -> float:
        return self.longest

    def breakpoints(self) -> Array:
        """None, since the time at which a discontinuity comes back depends on the solution."""
        return np.empty(0)

    def on_sides(self, sides: Array) -> ComputedDelay:
        """The same read, with the field's switches held on `sides`."""
        return replace(self, lag=self.lag.on_sides(sides[self.switches]))

    def on_grid(self, spacing: float, first: int) -> ComputedRule:
        lag_inputs = self.arguments[self.lag.pattern()[1]]
        return ComputedRule(self.place, self.state, self.order, math.nan, lag_inputs, first, self)


@dataclass(frozen=True, eq=False)
class ComputedTaps:
    """The tap `first` is the value of a computed read, and the next is its slope in time.

    The read u = x(t − τ) changes by δx(t − τ) − x'(t − τ) δτ. Entry e of the Jacobian of τ is its
    derivative by the field's input `lag_inputs[e]`.
    """

    place: int
    state: int
    order: int
    delay: object
    lag_inputs: Array
    first: int

    @property
    def states(self) -> Array:
        return np.full(2, self.state)

    @property
    def orders(self) -> Array:
        return self.order + np.arange(2)

    @property
    def delays(self) -> Array:
        return np.array([self.delay, self.delay])

    def slopes(self, multiply: Multiply, one: Array, rate: Array, lag_slopes: Array) -> Array:
        """The read's derivatives by its own tap and by the `lag_inputs`. `rate` is x'(t − τ)."""
        return np.concatenate([one, multiply(lag_slopes, -rate)])

    def pattern(self, rows: Array, sources: Array) -> tuple[Array, Array]:
        return chained_pattern(self.place, np.append(self.first, self.lag_inputs), rows, sources)

    def entries(self, multiply: Multiply, sources: Array, outer: Array, inner: Array) -> Array:
        return chained_entries(self.place, inner, multiply, sources, outer)


@dataclass(frozen=True, eq=False)
class ComputedRule(ComputedTaps):
    """A computed read on a grid."""

    read: ComputedDelay

    widest_panel = 0.0

    def ends(self, algebra: Algebra, times: Array, inputs: Array) -> Array:
        return algebra.evaluate(self.read.lag, times, inputs[self.read.arguments])[:1]

    def lags(self, ends: Array) -> Array:
        return ends.repeat(2, axis=0)

    def fill(self, algebra: Algebra, times: Array, taps: Array, inputs: Array) -> Array:
        inputs[self.place] = taps[self.first]
        if not algebra.derivatives:
            return taps[:0]
        lag_slopes = algebra.evaluate(self.read.lag, times, inputs[self.read.arguments])[1:]
        one = np.zeros_like(taps[:1])
        one[:, 0] = 1
        return self.slopes(algebra.multiply, one, taps[self.first + 1], lag_slopes)
