"""A field for u = log x in place of some positive states x: u' = f(exp u) / exp u.

It is evaluated on a grid, with its Jacobian, which is what Newton's method and the multipliers
need. It has no native code, so it cannot be simulated or expanded in series.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.field import Field
from delaycc.engine.function import Function
from delaycc.engine.reads.computed import ComputedDelay
from delaycc.engine.reads.fixed import FixedDelays
from delaycc.engine.reads.protocol import Read
from delaycc.engine.reads.window import Window


@dataclass(frozen=True, eq=False)
class _OfLogarithms:
    """`inner`, for inputs that are logarithms where `logged` is true.

    The outputs numbered in `divided` are divided by the values of the inputs with the same numbers.
    """

    inner: Function
    logged: Array
    divided: Array

    @property
    def outputs(self) -> int:
        return self.inner.outputs

    @property
    def switches(self) -> int:
        return self.inner.switches

    def jumps(self) -> Array:
        return self.inner.jumps()

    def _plain(self, inputs: Array) -> Array:
        plain = inputs.copy()
        plain[self.logged] = np.exp(inputs[self.logged])
        return plain

    def values(self, times: Array, inputs: Array) -> Array:
        plain = self._plain(inputs)
        values = self.inner.values(times, plain)
        values[self.divided] /= plain[self.divided]
        return values

    @cached
    def _pattern(self) -> tuple[Array, Array]:
        rows, columns = self.inner.pattern()
        return np.append(rows, self.divided), np.append(columns, self.divided)

    def pattern(self) -> tuple[Array, Array]:
        """The entries of `inner`, and then one for each division."""
        return self._pattern

    def derivatives(self, times: Array, inputs: Array) -> Array:
        plain = self._plain(inputs)
        values, entries = np.split(self.inner.derivatives(times, plain), [self.outputs])
        rows, columns = self.inner.pattern()
        divisors = np.ones_like(values)
        divisors[self.divided] = plain[self.divided]
        values = values / divisors
        entries = entries / divisors[rows] * np.where(self.logged[:, None], plain, 1.0)[columns]
        return np.concatenate([values, entries, -values[self.divided]])


def _of_logarithms(inner: Function, logged: Array, divided: Array | None = None) -> Function:
    divided = np.empty(0, dtype=np.int64) if divided is None else divided
    return cast(Function, _OfLogarithms(inner, logged, divided))


def in_logarithms(field: Field, states: Array) -> Field | None:
    """The field for the logarithms of the states where `states` is true.

    It is None for a field with jumps, a neutral term or a window that moves.
    """
    known = all(isinstance(read, FixedDelays | Window | ComputedDelay) for read in field.reads)
    jumps = field.events is not None or (field.function.switches and field.function.jumps().any())
    if not known or field.neutral or jumps:
        return None
    sources = field.fixed.sources
    logged = (sources >= 0) & states[sources]
    for read in field.reads:
        if isinstance(read, ComputedDelay):
            logged[read.place] = states[read.state]

    def changed(read: Read) -> Read:
        if isinstance(read, ComputedDelay):
            return replace(read, lag=_of_logarithms(read.lag, logged[read.arguments]))
        if isinstance(read, Window):
            inputs = np.concatenate([[False], logged[read.fixed], states[read.sliding]])
            return replace(read, integrand=_of_logarithms(read.integrand, inputs))
        return read

    function = _of_logarithms(field.function, logged, np.flatnonzero(states))
    return Field(field.size, function, tuple(map(changed, field.reads)))
