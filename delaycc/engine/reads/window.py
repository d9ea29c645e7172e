"""A distributed delay: an integral over a window of the past."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array, subdivide
from delaycc.engine.function import Function
from delaycc.engine.reads.kernels import GAUSS_NODES, GAUSS_WEIGHTS, NEGLIGIBLE
from delaycc.engine.reads.protocol import Evaluate, Multiply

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
        return math.log(NEGLIGIBLE / _TAIL_ERROR) / self.edges[-1] if self.truncated else -math.inf

    def panels(self, tail: float) -> Array:
        """The edges, without the part of the window that weighs less than `tail`."""
        return self.edges[: max(1, int((self.tails > tail).sum())) + 1]

    def reach(self, tail: float) -> float:
        return float(self.panels(tail)[-1])

    def breakpoints(self) -> Array:
        return self.edges[[0, -1]]

    def on_grid(self, spacing: float, first: int) -> Quadrature:
        pieces = np.maximum(np.ceil(np.diff(self.edges) / spacing), 1)
        limits.require(
            pieces.sum() * GAUSS_NODES.size,
            limits.GRID_POINTS,
            "nodes for a distributed delay",
            "Shorten its window, or loosen tol.",
        )
        edges = subdivide(self.edges, pieces.astype(np.int64))
        half = np.diff(edges)[:, None] / 2
        nodes = (edges[:-1, None] + half * (GAUSS_NODES + 1)).ravel()
        weights = (half * GAUSS_WEIGHTS).ravel()
        sources = self.integrand.pattern()[1]
        taps = self.place, self.fixed, self.sliding, sources, nodes, first
        return Quadrature(*taps, window=self, weights=weights, widest_panel=2 * float(half.max()))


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
    def delays(self) -> Array:
        return np.tile(self.nodes, self.sliding.size)

    def pattern(self, rows: Array, sources: Array) -> tuple[Array, Array]:
        inner = [self._taps_of(source) for source in self.inner_sources if source]
        taps = np.concatenate([np.empty(0, dtype=np.int64), *inner])
        readers = rows[sources == self.place]
        return readers.repeat(taps.size), np.tile(taps, readers.size)

    def entries(self, multiply: Multiply, sources: Array, outer: Array, inner: Array) -> Array:
        slopes = inner[1:][self.inner_sources > 0].reshape(-1, *inner.shape[2:])
        factors = outer[sources == self.place]
        return np.concatenate([slopes[:0], *(multiply(slopes, factor) for factor in factors)])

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

    def fill(self, evaluate: Evaluate, times: Array, taps: Array, inputs: Array) -> Array:
        """Returns the integrand's rows times the weights, as (rows, nodes, terms, points)."""
        _, terms, points = taps.shape
        count = self.nodes.size
        fixed = self.fixed
        sliding = self.sliding.size
        arguments = np.zeros((1 + fixed.size + sliding, terms, count, points), dtype=taps.dtype)
        arguments[0, 0] = self.nodes[:, None]
        arguments[1 : 1 + fixed.size] = taps[fixed][:, :, None]
        past = taps[self.first : self.first + sliding * count]
        arguments[1 + fixed.size :] = past.reshape(sliding, count, terms, points).swapaxes(1, 2)

        flat = arguments.reshape(len(arguments), terms, -1)
        rows = evaluate(self.window.integrand, np.tile(times, count), flat)
        rows = rows.reshape(*rows.shape[:2], count, -1).swapaxes(1, 2)
        weighted: Array = rows * self.weights[:, None, None]
        inputs[self.place] = weighted[0].sum(axis=0)
        return weighted

    def weighty_nodes(self, rate: float, negligible: float) -> list[tuple[float, float]]:
        """The nodes and weights, without the tail that is negligible even along exp(rate · t)."""
        window = self.window
        tails = window.tails[:-1] * np.exp(np.minimum(-rate * window.edges[1:], _LARGEST_EXPONENT))
        kept = self.nodes <= window.edges[1 + np.flatnonzero(tails > negligible)[-1]]
        return list(zip(self.nodes[kept].tolist(), self.weights[kept].tolist(), strict=True))
