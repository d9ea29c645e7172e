"""The seam between a model and the engine: compiled functions, and how they read the past."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

from delaycc.engine.arrays import Array
from delaycc.engine.monomials import Monomials

# Floquet modes grow into the past, so an endless kernel is followed far below round-off.
NEGLIGIBLE = 1e-32
_TAIL_ERROR = 1e-9  # the most that the rest may weigh along a mode


class Function(Protocol):
    """Compiled expressions in time and a vector of inputs.

    On a grid, `times` has the shape (points,) and `inputs` (inputs, points). A switch is an extra
    output whose sign changes wherever the others are not smooth.
    """

    outputs: int
    switches: int

    def pointwise(self) -> tuple[int, Array]:
        """The address of `void f(double t, double* u, double* data, double* out)`, and its data.

        It writes the outputs, then the switches.
        """

    def values(self, times: Array, inputs: Array) -> Array:
        """The outputs and then the switches, one row each."""

    def pattern(self) -> tuple[Array, Array]:
        """The output and the input of each entry of the Jacobian."""

    def derivatives(self, times: Array, inputs: Array) -> Array:
        """The outputs and then the entries of the Jacobian, one row each."""

    def series(self, basis: Monomials, times: Array, inputs: Array, derivatives: bool) -> Array:
        """The outputs, and then the entries if asked, for inputs (inputs, terms, points)."""


@dataclass(frozen=True, eq=False)
class Window:
    """A distributed delay: input number `place` of the field is ∫ integrand ds.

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

    def panels(self, tail: float) -> Array:
        """The edges, without the part of the window that weighs less than `tail`."""
        return self.edges[: max(1, int((self.tails > tail).sum())) + 1]


@dataclass(frozen=True, eq=False)
class Field:
    """x' = function(t, u), where u[k] = x[states[k]](t − delays[k]).

    The first `size` inputs are the present state. `states[k]` is −1 where input k is a window.
    """

    size: int
    states: Array
    delays: Array
    function: Function
    windows: tuple[Window, ...] = ()

    def reach(self, tail: float = 1e-16) -> float:
        """How far back the field reads."""
        return float(max([self.delays.max(), *(w.panels(tail)[-1] for w in self.windows)]))

    @property
    def lowest_rate(self) -> float:
        """Along exp(rate · t) with a lower rate, the tail cut from a kernel is not negligible."""
        ends = [window.edges[-1] for window in self.windows if window.truncated]
        return math.log(NEGLIGIBLE / _TAIL_ERROR) / max(ends) if ends else -math.inf

    def supports(self, rate: float) -> bool:
        return rate > self.lowest_rate
