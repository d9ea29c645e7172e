"""Derivatives of states at fixed delays: the neutral terms of an equation."""

from __future__ import annotations

import math
from dataclasses import dataclass

from delaycc.engine.arrays import Array
from delaycc.engine.reads.protocol import Rule


@dataclass(frozen=True, eq=False)
class DelayedSlopes:
    """Input number `places[k]` is the derivative of the state `states[k]` at t − `lags[k]`."""

    places: Array
    states: Array
    lags: Array

    lowest_rate = -math.inf
    kinked = False

    def reach(self, tail: float) -> float:
        return float(self.lags.max())

    def breakpoints(self) -> Array:
        return self.lags

    def on_grid(self, spacing: float, first: int) -> Rule:
        raise NotImplementedError("A delayed derivative cannot be put on a grid yet.")
