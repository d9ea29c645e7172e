"""A distributed delay whose ends move with the time or with the state."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.function import Function
from delaycc.engine.reads.kernels import kernel_panels
from delaycc.engine.reads.protocol import Rule


@dataclass(frozen=True, eq=False)
class MovingWindow:
    """Input number `place` of the field is ∫ integrand ds, from the lag a to the lag b.

    The integrand's inputs are s, the field's inputs `fixed`, and the states `sliding` at t − s.
    a and b are the two outputs of `ends`, whose inputs are the field's inputs `arguments`. Both are
    finite, and where b < a the integral changes its sign. `text` is the read as the user knows it,
    and `longest` the longest lag known so far, or 0 if none is. `kernel` gives the factors of the
    integrand that depend on s alone, of which the first `weights` multiply it. `kinked` says that
    the integrand has switches that depend on the state.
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

    lowest_rate = -math.inf

    def panels(self, shortest: float, longest: float) -> Array:
        """Edges from one lag to the other, between which the kernel is smooth."""
        return kernel_panels(self.kernel, self.weights, shortest, longest, self.text)[0]

    def reach(self, tail: float) -> float:
        return self.longest

    def breakpoints(self) -> Array:
        """None, since the time at which a discontinuity comes back depends on the solution."""
        return np.empty(0)

    def on_grid(self, spacing: float, first: int) -> Rule:
        raise NotImplementedError(f"{self.text} cannot be put on a grid yet.")
