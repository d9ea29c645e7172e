"""A distributed delay whose ends move with the time or with the state."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.function import Function
from delaycc.engine.reads.algebra import Algebra
from delaycc.engine.reads.kernels import kernel_panels
from delaycc.engine.reads.protocol import Multiply, chained_entries, chained_pattern
from delaycc.engine.reads.window import WindowTaps, gauss_rule, integrand_at, lowest_rate
from delaycc.errors import ConvergenceError, ModelError

# A window whose reach is not known gets this many panels. Each may be this many times as wide as
# was asked for, since Gauss quadrature has twice the degree of the functions that it is given.
_BLIND_PANELS = 32
_BLIND_STRETCH = 2


@dataclass(frozen=True, eq=False)
class MovingWindow:
    """Input number `place` of the field is ∫ integrand ds, from the lag a to the lag b.

    The integrand's inputs are s, the field's inputs `fixed`, and the states `sliding` at t − s.
    a and b are the two outputs of `ends`, whose inputs are the field's inputs `arguments`. Both are
    finite, and where b < a the integral changes its sign. `text` is the read as the user knows it,
    and `longest` the longest lag known so far, or 0 if none is. `kernel` gives the factors of the
    integrand that depend on s alone, of which the first `weights` multiply it. `kinked` says that
    the integrand has switches that depend on the state. Switch k of `ends` is the field's switch
    `switches[k]`. An endless window ends at the lag `cutoff`, where its kernel has died out.
    """

    place: int
    integrand: Function
    fixed: Array
    sliding: Array
    ends: Function
    arguments: Array
    text: str
    kernel: Function
    weights: int
    kinked: bool
    longest: float = 0.0
    switches: Array = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    cutoff: float = math.inf

    @property
    def lowest_rate(self) -> float:
        return lowest_rate(self.cutoff) if self.cutoff < math.inf else -math.inf

    def panels(self, shortest: float, longest: float) -> Array:
        """Edges from one lag to the other, between which the kernel is smooth."""
        return kernel_panels(self.kernel, self.weights, shortest, longest, self.text)[0]

    def reach(self, tail: float) -> float:
        return self.longest

    def breakpoints(self) -> Array:
        """None, since the time at which a discontinuity comes back depends on the solution."""
        return np.empty(0)

    def on_sides(self, sides: Array) -> MovingWindow:
        """The same read, with the field's switches held on `sides`."""
        return replace(self, ends=self.ends.on_sides(sides[self.switches]))

    @cached
    def _longest_panels(self) -> Array:
        """The kernel's panels in the longest window that there can be."""
        try:
            return self.panels(0.0, self.longest)
        except ModelError:
            # The kernel is singular at some lag, which the true window may never hold.
            return np.array([0.0, self.longest])

    def on_grid(self, spacing: float, first: int) -> MovingQuadrature:
        """Its panels keep their shares of the window, so every lag is as smooth as the ends."""
        allowed = math.inf
        if self.longest > 0:
            nodes, weights, widest = gauss_rule(self._longest_panels, spacing)
            shares, weights = nodes / self.longest, weights / self.longest
        else:
            shares, weights, _ = gauss_rule(np.array([0.0, 1.0]), 1 / _BLIND_PANELS)
            widest = spacing if spacing < math.inf else 0.0
            allowed = _BLIND_STRETCH * _BLIND_PANELS * spacing
        nodes = np.full(shares.size, math.nan)
        sources = self.integrand.pattern()[1]
        inside = WindowTaps(self.place, self.fixed, self.sliding, sources, nodes, first)
        which, arguments = self.ends.pattern()
        taps = inside, np.full(2, math.nan), which, self.arguments[arguments]
        return MovingQuadrature(*taps, self, shares, weights, widest, allowed)


@dataclass(frozen=True, eq=False)
class MovingTaps:
    """The taps `inside` a moving window, and then those at its two `limits` for each state.

    The integral of g from a to b changes by ∫ δg ds + g(b) δb − g(a) δa. Entry e of the Jacobian of
    the ends is the derivative of the end `moved[e]` by the field's input `end_inputs[e]`.
    """

    inside: WindowTaps
    limits: Array
    moved: Array
    end_inputs: Array

    @property
    def states(self) -> Array:
        return np.concatenate([self.inside.states, self.inside.sliding.repeat(2)])

    @property
    def orders(self) -> Array:
        return np.zeros(self.states.size, dtype=np.int64)

    @property
    def delays(self) -> Array:
        return np.concatenate([self.inside.delays, np.tile(self.limits, self.inside.sliding.size)])

    def slopes(
        self, multiply: Multiply, weighted: Array, at_ends: Array, end_slopes: Array
    ) -> Array:
        """The integral's derivatives by the taps inside, and by the `end_inputs`.

        `weighted` is as in `WindowTaps.slopes`, and `at_ends` has g(a) and g(b).
        """
        outward = -at_ends[0], at_ends[1]
        boundary = [multiply(end_slopes[e : e + 1], outward[k]) for e, k in enumerate(self.moved)]
        return np.concatenate([self.inside.slopes(weighted), *boundary])

    def pattern(self, rows: Array, sources: Array) -> tuple[Array, Array]:
        taps = np.concatenate([self.inside.inner_taps, self.end_inputs])
        return chained_pattern(self.inside.place, taps, rows, sources)

    def entries(self, multiply: Multiply, sources: Array, outer: Array, inner: Array) -> Array:
        return chained_entries(self.inside.place, inner, multiply, sources, outer)


@dataclass(frozen=True, eq=False)
class MovingQuadrature(MovingTaps):
    """∫ g ds = (b − a) Σk weights[k] g(a + shares[k] (b − a)), where |b − a| ≤ `allowed`."""

    read: MovingWindow
    shares: Array
    weights: Array
    widest_panel: float
    allowed: float

    def ends(self, algebra: Algebra, times: Array, inputs: Array) -> Array:
        return algebra.evaluate(self.read.ends, times, inputs[self.read.arguments])[:2]

    def lags(self, ends: Array) -> Array:
        copies = self.read.sliding.size, 1, 1
        return np.concatenate([np.tile(self._nodes(ends), copies), np.tile(ends, copies)])

    def _nodes(self, ends: Array) -> Array:
        result: Array = ends[0] + self.shares[:, None, None] * (ends[1] - ends[0])
        return result

    def fill(self, algebra: Algebra, times: Array, taps: Array, inputs: Array) -> Array:
        read = self.read
        computed = algebra.evaluate(read.ends, times, inputs[read.arguments])
        ends, fixed = computed[:2], inputs[read.fixed]
        after = self.inside.first + read.sliding.size * self.shares.size
        past = taps[self.inside.first : after]
        rows = integrand_at(algebra, read.integrand, times, self._nodes(ends), fixed, past)
        rows = rows * self.weights[:, None, None]
        length = ends[1] - ends[0]
        if (np.abs(length[0]) > self.allowed).any():
            raise ConvergenceError(
                f"The window of {read.text} is too long for the quadrature of this calculation. "
                "Shorten it, or write the integral as a state with its own equation."
            )
        inputs[read.place] = algebra.multiply(rows[:1].sum(axis=1), length)[0]
        if not algebra.derivatives:
            return taps[:0]

        weighted = algebra.multiply(rows.reshape(-1, *rows.shape[2:]), length).reshape(rows.shape)
        past = taps[after : after + 2 * read.sliding.size]
        at_ends = integrand_at(algebra, read.integrand, times, ends, fixed, past)[0]
        return self.slopes(algebra.multiply, weighted, at_ends, computed[2:])
