"""A field evaluated at many times at once, with each of its reads as a rule on taps."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import cast

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.field import Field
from delaycc.engine.periodic.mesh import LEFT_SIDE
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.reads import chain
from delaycc.engine.reads.algebra import Algebra
from delaycc.engine.reads.computed import ComputedDelay
from delaycc.engine.reads.moving import MovingWindow
from delaycc.engine.reads.protocol import Rule, VaryingRule
from delaycc.engine.series.monomials import Monomials

# read(taps, lags) gives some taps, by their numbers, with the shape (taps, terms, points). Varying
# lags have that shape too, and fixed ones the shape (taps, 1, 1).
ReadPast = Callable[[Array, Array], Array]
# A lag is sampled at the nodes of a mesh, and may be a little longer between them or nearby.
_REACH_MARGIN = 1.02


class GridField:
    """`field` with quadrature panels no wider than `spacing`.

    Tap k is the derivative of order `orders[k]` of the state `states[k]`, at the lag `delays[k]`.
    Where the lag is `varying` that is NaN, and `lags` has it. Arrays of taps have the shape
    (taps, points), or (taps, terms, points) for power series.
    """

    def __init__(self, field: Field, spacing: float = np.inf) -> None:
        self.field, self.spacing = field, spacing
        self.rules: list[Rule] = []
        self.size = field.size
        # These are the taps of each rule whose lags vary, by the rule's number.
        self._spans: dict[int, slice] = {}
        first = 0
        for read in field.reads:
            rule = read.on_grid(spacing, first)
            count = rule.states.size
            if isinstance(read, ComputedDelay | MovingWindow):
                self._spans[len(self.rules)] = slice(first, first + count)
            self.rules.append(rule)
            first += count
        self.states, self.delays = chain.tap_places(self.rules)
        self.widest_panel = max(rule.widest_panel for rule in self.rules)

    @cached
    def orders(self) -> Array:
        return np.concatenate([rule.orders for rule in self.rules])

    @cached
    def varying(self) -> Array:
        result: Array = np.isnan(self.delays)
        return result

    @cached
    def plain(self) -> bool:
        """Whether every tap is the value of a state at a fixed delay."""
        return not (self.field.varying or self.field.neutral)

    def taps(self, function: Periodic, times: Array, winding: Array | None = None) -> Array:
        """The taps of a periodic function, plus winding · t / period where an angle winds."""
        if self.plain:
            taps = function.read(times, self.states, -self.delays)
            if winding is not None:
                earlier = times - self.delays[:, None]
                taps = taps + winding[self.states, None] * earlier / function.period
            return taps

        derivatives = [function]
        for _ in range(self.orders.max()):
            derivatives.append(derivatives[-1].derivative())

        def read(chosen: Array, lags: Array) -> Array:
            states, orders, earlier = self.states[chosen], self.orders[chosen], times - lags[:, 0]
            # A slope may jump at an edge, and a node belongs to the interval that ends there.
            early = LEFT_SIDE * function.period * (orders[:, None] > 0)
            values = read_each(derivatives, states, orders, earlier - early)
            if winding is not None:
                values += ramp(winding / function.period, states, orders, earlier)
            return values[:, None]

        return self.gather(times, read)[:, 0]

    def at_rest(self, state: Array) -> Array:
        """The taps of a constant state, with the shape (taps, 1)."""
        return np.where(self.orders == 0, state[self.states], 0.0)[:, None]

    def gather(self, times: Array, read: ReadPast, basis: Monomials | None = None) -> Array:
        """The taps of any past, with the shape (taps, terms, points), each at its own lag.

        `read` is called for all the taps at fixed lags, and then for those of each varying read.
        With a `basis`, the taps and the varying lags are series in it.
        """
        fixed = np.flatnonzero(~self.varying)
        values = read(fixed, self.delays[fixed, None, None])
        if not self._spans:
            return values
        taps = np.zeros((self.states.size, *values.shape[1:]), dtype=values.dtype)
        taps[fixed] = values
        for rule, span, ends in self._computed(Algebra(basis), times, taps):
            if span.stop > span.start:
                taps[span] = read(np.arange(span.start, span.stop), rule.lags(ends))
        return taps

    def lags(self, times: Array, taps: Array, basis: Monomials | None = None) -> Array:
        """The lag of each tap, in the shape of `taps`. With a `basis`, both are series."""
        series = taps[:, None] if basis is None else taps
        lags = np.zeros_like(series)
        lags[:, 0] = self.delays[:, None]
        for rule, span, ends in self._computed(Algebra(basis), times, series):
            lags[span] = rule.lags(ends)
        return lags.reshape(taps.shape)

    def lag_bounds(self, times: Array, taps: Array) -> tuple[Array, Array]:
        """The least and the greatest lag of each of `field.varying_reads`, as (reads, points).

        A negative lag reads the future, which a periodic function allows and an equation does not.
        """
        computed = [ends[:, 0] for *_, ends in self._computed(Algebra(), times, taps[:, None])]
        shape = len(computed), times.size
        least = np.reshape([ends.min(axis=0) for ends in computed], shape)
        return least, np.reshape([ends.max(axis=0) for ends in computed], shape)

    def _computed(
        self, algebra: Algebra, times: Array, taps: Array
    ) -> Iterator[tuple[VaryingRule, slice, Array]]:
        """Each varying rule, its taps and its ends. Its taps are used only after it is yielded."""
        inputs = taps[: self.field.fixed.sources.size].copy()
        last = max(self._spans, default=0)
        for number, rule in enumerate(self.rules[: last + 1]):
            if number in self._spans:
                varying = cast(VaryingRule, rule)
                with np.errstate(all="ignore"):
                    ends = varying.ends(algebra, times, inputs)
                yield varying, self._spans[number], ends
            if number < last:
                with np.errstate(all="ignore"):
                    rule.fill(algebra, times, taps, inputs)

    @cached
    def _steps(self) -> list[chain.Step]:
        return chain.chain_rule(self.rules, *self.field.function.pattern())

    @cached
    def pattern(self) -> tuple[Array, Array]:
        """The output and the tap of each entry of the Jacobian. A pair may come more than once."""
        return chain.linear_pattern(self._steps)

    def values(self, times: Array, taps: Array) -> Array:
        """The outputs, of shape (outputs, points)."""
        rows, _ = self._evaluate(Algebra(), times, taps[:, None])
        return rows[: self.field.function.outputs, 0]

    def switches(self, times: Array, taps: Array) -> Array:
        """The functions whose signs change where the outputs are not smooth."""
        rows, _ = self._evaluate(Algebra(), times, taps[:, None])
        return rows[self.field.function.outputs :, 0]

    def derivatives(self, times: Array, taps: Array) -> tuple[Array, Array]:
        """The outputs, and the entries of the Jacobian in the order of `pattern`."""
        values, entries = self._evaluate(Algebra(derivatives=True), times, taps[:, None])
        return values[:, 0], entries[:, 0]

    def series(
        self, basis: Monomials, times: Array, taps: Array, derivatives: bool = False
    ) -> tuple[Array, Array]:
        """As `derivatives`, in power series. The entries are left out unless they are asked for."""
        return self._evaluate(Algebra(basis, derivatives), times, taps)

    def _evaluate(self, algebra: Algebra, times: Array, taps: Array) -> tuple[Array, Array]:
        function = self.field.function
        inputs = taps[: self.field.fixed.sources.size]
        if len(self.rules) > 1:
            inputs = inputs.copy()
        # Callers look for NaN in the results.
        with np.errstate(all="ignore"):
            inner = [rule.fill(algebra, times, taps, inputs) for rule in self.rules]
            result = algebra.evaluate(function, times, inputs)
            if not algebra.derivatives:
                return result, result[:0]
            values, outer = result[: function.outputs], result[function.outputs :]
            entries = chain.linear_entries(self.rules, self._steps, algebra.multiply, outer, inner)
            return values, entries


def read_each(derivatives: Sequence[Periodic], states: Array, orders: Array, times: Array) -> Array:
    """Component states[k] of derivatives[orders[k]] at times[k], with the shape of `times`."""
    values = np.empty(times.shape, dtype=derivatives[0].series.dtype)
    for order in np.unique(orders):
        chosen = orders == order
        values[chosen] = derivatives[order].each(states[chosen, None], times[chosen])
    return values


def ramp(rates: Array, states: Array, orders: Array, times: Array) -> Array:
    """As `read_each`, for the function rates · t."""
    profile = np.where(orders[:, None] == 0, times, orders[:, None] == 1)
    result: Array = rates[states, None] * profile
    return result


def with_reach(field: Field, function: Periodic, winding: Array | None = None) -> Field:
    """The field, with its varying reads told how far back they read along a periodic function."""
    if not field.varying:
        return field
    times = function.mesh.nodes
    # A lag may depend on a moving window, whose quadrature needs a first guess of its reach.
    grid = GridField(field.with_longest(function.period), float(np.mean(function.mesh.widths)))
    _, greatest = grid.lag_bounds(times, grid.taps(function, times, winding))
    return field.with_longest(_REACH_MARGIN * np.maximum(greatest.max(axis=1), 0))
