"""A distributed delay: an integral over a window of the past."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array, subdivide
from delaycc.engine.function import Function
from delaycc.engine.reads.algebra import Algebra
from delaycc.engine.reads.kernels import GAUSS_NODES, GAUSS_WEIGHTS, NEGLIGIBLE
from delaycc.engine.reads.protocol import Multiply, chained_entries, chained_pattern

# Along a mode that grows into the past, the tail that was cut off may weigh at most this much.
_TAIL_ERROR = 1e-9
# The exponential of much more than this overflows.
_LARGEST_EXPONENT = 700


@dataclass(frozen=True, eq=False)
class Window:
    """Input number `place` of the field is ∫ integrand ds.

    The integrand's inputs are s, the field's inputs `fixed`, and the states `sliding` at t − s.
    The kernel is smooth between the `edges`, and `tails[i]` is the share of its weight beyond
    `edges[i]`. `truncated` says that the last edge cuts off a negligible tail, and `kinked` that
    the integrand has switches that depend on the state.
    """

    place: int
    integrand: Function
    fixed: Array
    sliding: Array
    edges: Array
    tails: Array
    truncated: bool
    kinked: bool

    @property
    def lowest_rate(self) -> float:
        return lowest_rate(self.edges[-1]) if self.truncated else -math.inf

    def panels(self, tail: float) -> Array:
        """The edges, without the part of the window that weighs less than `tail`."""
        return self.edges[: max(1, int((self.tails > tail).sum())) + 1]

    def reach(self, tail: float) -> float:
        return float(self.panels(tail)[-1])

    def breakpoints(self) -> Array:
        return self.edges[[0, -1]]

    def on_grid(self, spacing: float, first: int) -> Quadrature:
        nodes, weights, widest = gauss_rule(self.edges, spacing)
        sources = self.integrand.pattern()[1]
        taps = self.place, self.fixed, self.sliding, sources, nodes, first
        return Quadrature(*taps, window=self, weights=weights, widest_panel=widest)


def lowest_rate(cutoff: float) -> float:
    """`Read.lowest_rate` for a kernel whose negligible tail is cut off at this lag."""
    return math.log(NEGLIGIBLE / _TAIL_ERROR) / cutoff


def gauss_rule(edges: Array, spacing: float) -> tuple[Array, Array, float]:
    """The nodes, the weights and the widest panel, with panels cut to no more than `spacing`."""
    pieces = np.maximum(np.ceil(np.diff(edges) / spacing), 1)
    limits.require(
        pieces.sum() * GAUSS_NODES.size,
        limits.GRID_POINTS,
        "nodes for a distributed delay",
        "Shorten its window, or loosen tol.",
    )
    edges = subdivide(edges, pieces.astype(np.int64))
    half = np.diff(edges)[:, None] / 2
    nodes = (edges[:-1, None] + half * (GAUSS_NODES + 1)).ravel()
    return nodes, (half * GAUSS_WEIGHTS).ravel(), 2 * float(half.max())


def integrand_at(
    algebra: Algebra, integrand: Function, times: Array, lags: Array, fixed: Array, past: Array
) -> Array:
    """The integrand's rows at some nodes, with the shape (rows, nodes, terms, points).

    `lags` has the shape (nodes, terms or 1, points or 1), `fixed` (inputs, terms, points), and
    `past` (states · nodes, terms, points).
    """
    count = len(lags)
    _, terms, points = past.shape
    sliding = len(past) // count
    arguments = np.zeros((1 + len(fixed) + sliding, terms, count, points), dtype=past.dtype)
    arguments[0, : lags.shape[1]] = lags.swapaxes(0, 1)
    arguments[1 : 1 + len(fixed)] = fixed[:, :, None]
    arguments[1 + len(fixed) :] = past.reshape(sliding, count, terms, points).swapaxes(1, 2)
    flat = arguments.reshape(len(arguments), terms, -1)
    rows = algebra.evaluate(integrand, np.tile(times, count), flat)
    return rows.reshape(*rows.shape[:2], count, points).swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class WindowTaps:
    """The taps of a window at some `nodes`. They start at `first`, node by node for each state.

    `place`, `fixed` and `sliding` are the window's. Entry e of the integrand's Jacobian is its
    derivative by its input `inner_sources[e]`.
    """

    place: int
    fixed: Array
    sliding: Array
    inner_sources: Array
    nodes: Array
    first: int

    @property
    def states(self) -> Array:
        return self.sliding.repeat(self.nodes.size)

    @property
    def orders(self) -> Array:
        return np.zeros(self.sliding.size * self.nodes.size, dtype=np.int64)

    @property
    def delays(self) -> Array:
        return np.tile(self.nodes, self.sliding.size)

    @property
    def inner_taps(self) -> Array:
        """The tap of each derivative of the integral, node by node for each of the integrand's."""
        inner = [self._taps_of(source) for source in self.inner_sources if source]
        return np.concatenate([np.empty(0, dtype=np.int64), *inner])

    def slopes(self, weighted: Array) -> Array:
        """Those derivatives, from the integrand's value and Jacobian times the weights."""
        result: Array = weighted[1:][self.inner_sources > 0].reshape(-1, *weighted.shape[2:])
        return result

    def pattern(self, rows: Array, sources: Array) -> tuple[Array, Array]:
        return chained_pattern(self.place, self.inner_taps, rows, sources)

    def entries(self, multiply: Multiply, sources: Array, outer: Array, inner: Array) -> Array:
        return chained_entries(self.place, self.slopes(inner), multiply, sources, outer)

    def _taps_of(self, source: int) -> Array:
        """The tap that an input of the integrand, other than s, reads at each node."""
        count = self.nodes.size
        if source <= self.fixed.size:
            return np.full(count, self.fixed[source - 1])
        result: Array = self.first + (source - 1 - self.fixed.size) * count + np.arange(count)
        return result


@dataclass(frozen=True, eq=False)
class Quadrature(WindowTaps):
    """The Gauss rule of a window: ∫ integrand ds = Σk weights[k] integrand(nodes[k])."""

    window: Window
    weights: Array
    widest_panel: float

    def fill(self, algebra: Algebra, times: Array, taps: Array, inputs: Array) -> Array:
        """Returns the integrand's rows times the weights, as (rows, nodes, terms, points)."""
        past = taps[self.first : self.first + self.sliding.size * self.nodes.size]
        lags = self.nodes[:, None, None]
        rows = integrand_at(algebra, self.window.integrand, times, lags, inputs[self.fixed], past)
        weighted: Array = rows * self.weights[:, None, None]
        inputs[self.place] = weighted[0].sum(axis=0)
        return weighted

    def weighty_nodes(self, rate: float, negligible: float) -> list[tuple[float, float]]:
        """The nodes and weights, without the tail that is negligible even along exp(rate · t)."""
        window = self.window
        tails = window.tails[:-1] * np.exp(np.minimum(-rate * window.edges[1:], _LARGEST_EXPONENT))
        kept = self.nodes <= window.edges[1 + np.flatnonzero(tails > negligible)[-1]]
        return list(zip(self.nodes[kept].tolist(), self.weights[kept].tolist(), strict=True))
