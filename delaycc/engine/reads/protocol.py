"""What every kind of read gives: its value, linearization, power series and breakpoints.

A field is x' = function(t, u). Each input u[k] is filled by one read. For periodic problems a read
is put on a grid, where it becomes a rule on taps. A tap is one state, or a derivative of it, at one
lag. The first taps are the inputs themselves.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.reads.algebra import Algebra

# multiply(a, b) is the product of arrays (rows, terms, points) and (terms, points) as series.
Multiply = Callable[[Array, Array], Array]


class Taps(Protocol):
    """Where a read enters the linearization.

    Its tap k is the derivative of order `orders[k]` of the state `states[k]`, at the lag
    `delays[k]`. Delays and entries may be numbers, or the expressions that are printed for them.
    As a number, a delay that varies is NaN.
    """

    @property
    def states(self) -> Array: ...

    @property
    def orders(self) -> Array: ...

    @property
    def delays(self) -> Array: ...

    def pattern(self, rows: Array, sources: Array) -> tuple[Array, Array]:
        """The output and the tap of its entries, from the pattern of the function's Jacobian.

        The tap may be an input that an earlier read fills, which then carries the chain rule on.
        """

    def entries(self, multiply: Multiply, sources: Array, outer: Array, inner: Array) -> Array:
        """Its entries of the field's Jacobian, by the chain rule.

        `outer` is the function's Jacobian, and `inner` is what `Rule.fill` returned.
        """


class Rule(Taps, Protocol):
    """A read on a grid: its taps, and the numbers that it makes of them."""

    @property
    def widest_panel(self) -> float:
        """The widest panel of its quadrature, or 0 if it is exact."""

    def fill(self, algebra: Algebra, times: Array, taps: Array, inputs: Array) -> Array:
        """Write its values, or their power series, into `inputs`. Returns what `entries` needs."""


class VaryingRule(Rule, Protocol):
    """A rule whose lags depend on the time, or on the inputs that earlier rules have filled."""

    def ends(self, algebra: Algebra, times: Array, inputs: Array) -> Array:
        """The one or two lags that its read computes, with the shape (ends, terms, points)."""

    def lags(self, ends: Array) -> Array:
        """The lag of each of its taps, with the shape (taps, terms, points)."""


class Read(Protocol):
    """One way of reading the past."""

    @property
    def lowest_rate(self) -> float:
        """It is accurate along solutions exp(rate · t) with a higher rate than this."""

    @property
    def kinked(self) -> bool:
        """Whether it has switches of its own that depend on the state."""

    def reach(self, tail: float) -> float:
        """How far back it reads, leaving out the share `tail` of a kernel's weight."""

    def breakpoints(self) -> Array:
        """The lags after which a discontinuity of the solution comes back through it."""

    def on_grid(self, spacing: float, first: int) -> Rule:
        """Its rule, with panels no wider than `spacing`, and with taps numbered from `first`."""


def chained_pattern(place: int, taps: Array, rows: Array, sources: Array) -> tuple[Array, Array]:
    """`Taps.pattern` for a read that fills the one input `place`, and depends on some `taps`."""
    readers = rows[sources == place]
    return readers.repeat(taps.size), np.tile(taps, readers.size)


def chained_entries(
    place: int, slopes: Array, multiply: Multiply, sources: Array, outer: Array
) -> Array:
    """`Taps.entries` for such a read, whose derivatives by those taps are `slopes`."""
    factors = outer[sources == place]
    return np.concatenate([slopes[:0], *(multiply(slopes, factor) for factor in factors)])
