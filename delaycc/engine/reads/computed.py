"""A state, or its derivative, at a time that the field computes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.function import Function
from delaycc.engine.reads.protocol import Rule


@dataclass(frozen=True, eq=False)
class ComputedDelay:
    """Input number `place` is the `state` (order 0) or its derivative (order 1) at t − τ.

    τ is the one output of `lag`, whose inputs are the field's inputs `arguments`. `text` is the
    read as the user knows it. `longest` is the longest lag known so far, or 0 if none is.
    """

    place: int
    state: int
    order: int
    lag: Function
    arguments: Array
    text: str
    longest: float = 0.0

    lowest_rate = -math.inf
    kinked = False

    def reach(self, tail: float) -> float:
        return self.longest

    def breakpoints(self) -> Array:
        """None, since the time at which a discontinuity comes back depends on the solution."""
        return np.empty(0)

    def on_grid(self, spacing: float, first: int) -> Rule:
        raise NotImplementedError(f"{self.text} cannot be put on a grid yet.")
