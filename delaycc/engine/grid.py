"""A field evaluated on many times at once, with each window replaced by a quadrature.

After that, every way of reading the past is a tap: one state at one delay.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array, cached, subdivide
from delaycc.engine.field import Field, Window
from delaycc.engine.kernels import GAUSS_NODES, GAUSS_WEIGHTS
from delaycc.engine.monomials import Monomials
from delaycc.engine.periodic import Periodic


@dataclass(frozen=True, eq=False)
class Rule:
    """The quadrature of one window. Its taps start at `first`, node by node for each state."""

    window: Window
    nodes: Array
    weights: Array
    first: int

    def inputs(self, times: Array, taps: Array) -> tuple[Array, Array]:
        """Times and inputs of the integrand at all nodes, for taps (taps, terms, points)."""
        count, (_, terms, points) = self.nodes.size, taps.shape
        fixed, sliding = self.window.fixed, self.window.sliding.size
        inputs = np.zeros((1 + fixed.size + sliding, terms, count, points), dtype=taps.dtype)
        inputs[0, 0] = self.nodes[:, None]
        inputs[1 : 1 + fixed.size] = taps[fixed][:, :, None]
        own = taps[self.first : self.first + sliding * count].reshape(sliding, count, terms, points)
        inputs[1 + fixed.size :] = own.transpose(0, 2, 1, 3)
        return np.tile(times, count), inputs.reshape(len(inputs), terms, -1)

    def spread(self, rows: Array) -> Array:
        """Weighted results (rows, nodes, terms, points), from (rows, terms, all points)."""
        rows = rows.reshape(*rows.shape[:2], self.nodes.size, -1)
        result: Array = rows.transpose(0, 2, 1, 3) * self.weights[:, None, None]
        return result

    def taps(self, source: int) -> Array:
        """The tap that an input of the integrand, other than s, reads at each node."""
        fixed, count = self.window.fixed, self.nodes.size
        if source <= fixed.size:
            return np.full(count, fixed[source - 1])
        result: Array = self.first + (source - 1 - fixed.size) * count + np.arange(count)
        return result


class GridField:
    """`field` with quadrature panels no wider than `spacing`.

    Tap k is state states[k] at the delay delays[k]. Arrays of taps have the shape (taps, points),
    or (taps, terms, points) for power series.
    """

    def __init__(self, field: Field, spacing: float = np.inf) -> None:
        self.field, self.size, self.spacing = field, field.size, spacing
        states, delays = [np.maximum(field.states, 0)], [field.delays]
        self.rules, self.widest_panel = [], 0.0
        for window in field.windows:
            pieces = np.maximum(np.ceil(np.diff(window.edges) / spacing), 1)
            limits.require(
                pieces.sum() * GAUSS_NODES.size,
                limits.GRID_POINTS,
                "nodes for a distributed delay",
                "Shorten its window, or loosen tol.",
            )
            edges = subdivide(window.edges, pieces.astype(np.int64))
            half = np.diff(edges)[:, None] / 2
            self.widest_panel = max(self.widest_panel, 2 * float(half.max()))
            nodes = (edges[:-1, None] + half * (GAUSS_NODES + 1)).ravel()
            weights = (half * GAUSS_WEIGHTS).ravel()
            self.rules.append(Rule(window, nodes, weights, sum(map(len, states))))
            states.append(window.sliding.repeat(nodes.size))
            delays.append(np.tile(nodes, window.sliding.size))
        self.states, self.delays = np.concatenate(states), np.concatenate(delays)

    def taps(self, function: Periodic, times: Array, drift: Array | None = None) -> Array:
        """The taps of a periodic function, plus drift · t / period where an angle winds."""
        taps = function.read(times, self.states, -self.delays)
        if drift is not None:
            earlier = times - self.delays[:, None]
            taps = taps + drift[self.states, None] * earlier / function.period
        return taps

    @cached
    def pattern(self) -> tuple[Array, Array]:
        """The output and the tap of each entry of the Jacobian. A pair may come more than once."""
        rows, sources = self.field.function.pattern()
        direct = self.field.states[sources] >= 0
        all_rows, all_taps = [rows[direct]], [sources[direct]]
        for rule in self.rules:
            inner = [rule.taps(source) for source in rule.window.integrand.pattern()[1] if source]
            for row in rows[sources == rule.window.place]:
                all_taps += inner
                all_rows.append(np.full(len(inner) * rule.nodes.size, row))
        return np.concatenate(all_rows), np.concatenate(all_taps)

    def values(self, times: Array, taps: Array) -> Array:
        """The outputs, of shape (outputs, points)."""
        return self._evaluate(None, times, taps[:, None], False)[0][
            : self.field.function.outputs, 0
        ]

    def switches(self, times: Array, taps: Array) -> Array:
        return self._evaluate(None, times, taps[:, None], False)[0][
            self.field.function.outputs :, 0
        ]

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
        def run(window: Window | None, times: Array, inputs: Array) -> Array:
            function = self.field.function if window is None else window.integrand
            if basis is not None:
                return function.series(basis, times, inputs, derivatives)
            method = function.derivatives if derivatives else function.values
            return method(times, inputs[:, 0])[:, None]

        inputs, inner = taps[: self.field.states.size], []
        if self.rules:
            inputs = inputs.copy()
        with np.errstate(all="ignore"):  # callers look for NaN in the results
            for rule in self.rules:
                inner.append(rule.spread(run(rule.window, *rule.inputs(times, taps))))
                inputs[rule.window.place] = inner[-1][0].sum(axis=0)
            result = run(None, times, inputs)
            if not derivatives:
                return result, result[:0]
            values, outer = np.split(result, [self.field.function.outputs])
            sources = self.field.function.pattern()[1]
            entries = [outer[self.field.states[sources] >= 0]]
            for rule, own in zip(self.rules, inner, strict=True):
                slopes = own[1:][rule.window.integrand.pattern()[1] > 0].reshape(-1, *own.shape[2:])
                for factor in outer[sources == rule.window.place]:
                    if basis is None:
                        entries.append(slopes * factor)
                    else:
                        product = basis.multiply(slopes.swapaxes(0, 1), factor[:, None])
                        entries.append(product.swapaxes(0, 1))
        return values, np.concatenate(entries)
