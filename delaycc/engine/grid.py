"""A field evaluated at many times at once, with each of its reads as a rule on taps."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.field import Field
from delaycc.engine.function import Function
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.reads.protocol import Multiply, Rule, Taps
from delaycc.engine.series.monomials import Monomials


def tap_places(rules: Sequence[Taps]) -> tuple[Array, Array]:
    """The state and the delay of each tap."""
    states = np.concatenate([rule.states for rule in rules])
    return states, np.concatenate([rule.delays for rule in rules])


def linear_pattern(rules: Sequence[Taps], outputs: Array, sources: Array) -> tuple[Array, Array]:
    """The row and the tap of each linear term, from the pattern of the function's Jacobian."""
    rows, taps = zip(*(rule.pattern(outputs, sources) for rule in rules), strict=True)
    return np.concatenate(rows), np.concatenate(taps)


def linear_entries(
    rules: Sequence[Taps], multiply: Multiply, sources: Array, outer: Array, inner: Sequence[Array]
) -> Array:
    """The coefficient of each linear term, from the Jacobians of the function and of its reads."""
    entries = [
        rule.entries(multiply, sources, outer, filled)
        for rule, filled in zip(rules, inner, strict=True)
    ]
    return np.concatenate(entries)


class GridField:
    """`field` with quadrature panels no wider than `spacing`.

    Tap k is the state `states[k]` at the delay `delays[k]`. Arrays of taps have the shape
    (taps, points), or (taps, terms, points) for power series.
    """

    def __init__(self, field: Field, spacing: float = np.inf) -> None:
        self.field, self.spacing = field, spacing
        self.size = field.size
        self.rules: list[Rule] = []
        for read in field.reads:
            first = sum(rule.states.size for rule in self.rules)
            self.rules.append(read.on_grid(spacing, first))
        self.states, self.delays = tap_places(self.rules)
        self.widest_panel = max(rule.widest_panel for rule in self.rules)

    def taps(self, function: Periodic, times: Array, winding: Array | None = None) -> Array:
        """The taps of a periodic function, plus winding · t / period where an angle winds."""
        taps = function.read(times, self.states, -self.delays)
        if winding is not None:
            earlier = times - self.delays[:, None]
            taps = taps + winding[self.states, None] * earlier / function.period
        return taps

    @cached
    def pattern(self) -> tuple[Array, Array]:
        """The output and the tap of each entry of the Jacobian. A pair may come more than once."""
        return linear_pattern(self.rules, *self.field.function.pattern())

    def values(self, times: Array, taps: Array) -> Array:
        """The outputs, of shape (outputs, points)."""
        rows, _ = self._evaluate(None, times, taps[:, None], False)
        return rows[: self.field.function.outputs, 0]

    def switches(self, times: Array, taps: Array) -> Array:
        """The functions whose signs change where the outputs are not smooth."""
        rows, _ = self._evaluate(None, times, taps[:, None], False)
        return rows[self.field.function.outputs :, 0]

    def derivatives(self, times: Array, taps: Array) -> tuple[Array, Array]:
        """The outputs, and the entries of the Jacobian in the order of `pattern`."""
        values, entries = self._evaluate(None, times, taps[:, None], True)
        return values[:, 0], entries[:, 0]

    def series(
        self, basis: Monomials, times: Array, taps: Array, derivatives: bool = False
    ) -> tuple[Array, Array]:
        """As `derivatives`, in power series. The entries are left out unless they are asked for."""
        return self._evaluate(basis, times, taps, derivatives)

    def _evaluate(
        self, basis: Monomials | None, times: Array, taps: Array, derivatives: bool
    ) -> tuple[Array, Array]:
        def evaluate(function: Function, times: Array, inputs: Array) -> Array:
            if basis is not None:
                return function.series(basis, times, inputs, derivatives)
            method = function.derivatives if derivatives else function.values
            return method(times, inputs[:, 0])[:, None]

        def multiply(rows: Array, factor: Array) -> Array:
            if basis is None:
                return np.asarray(rows * factor)
            return basis.multiply(rows.swapaxes(0, 1), factor[:, None]).swapaxes(0, 1)

        function = self.field.function
        inputs = taps[: self.field.fixed.sources.size]
        if len(self.rules) > 1:
            inputs = inputs.copy()
        # Callers look for NaN in the results.
        with np.errstate(all="ignore"):
            inner = [rule.fill(evaluate, times, taps, inputs) for rule in self.rules]
            result = evaluate(function, times, inputs)
            if not derivatives:
                return result, result[:0]
            values, outer = result[: function.outputs], result[function.outputs :]
            return values, linear_entries(self.rules, multiply, function.pattern()[1], outer, inner)
