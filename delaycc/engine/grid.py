"""A field evaluated at many times at once, with each of its reads as a rule on taps."""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.field import Field
from delaycc.engine.function import Function
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.reads.protocol import Rule
from delaycc.engine.series.monomials import Monomials


class GridField:
    """`field` with quadrature panels no wider than `spacing`.

    Tap k is the state `states[k]` at the delay `delays[k]`. Arrays of taps have the shape
    (taps, points), or (taps, terms, points) for power series.
    """

    def __init__(self, field: Field, spacing: float = np.inf) -> None:
        self.field, self.size, self.spacing = field, field.size, spacing
        self.rules: list[Rule] = []
        states: list[Array] = []
        for read in field.reads:
            self.rules.append(read.on_grid(spacing, sum(map(len, states))))
            states.append(self.rules[-1].states)
        self.states = np.concatenate(states)
        self.delays = np.concatenate([rule.delays for rule in self.rules])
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
        outer = self.field.function.pattern()
        rows, taps = zip(*(rule.pattern(*outer) for rule in self.rules), strict=True)
        return np.concatenate(rows), np.concatenate(taps)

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

        function, inputs = self.field.function, taps[: self.field.fixed.sources.size]
        if len(self.rules) > 1:
            inputs = inputs.copy()
        with np.errstate(all="ignore"):  # Callers look for NaN in the results.
            inner = [rule.fill(evaluate, times, taps, inputs) for rule in self.rules]
            result = evaluate(function, times, inputs)
            if not derivatives:
                return result, result[:0]
            values, outer = result[: function.outputs], result[function.outputs :]
            sources = function.pattern()[1]
            entries = [
                rule.entries(multiply, sources, outer, filled)
                for rule, filled in zip(self.rules, inner, strict=True)
            ]
        return values, np.concatenate(entries)
