"""The seam between a model and the engine: a compiled function, and how it reads the past."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.events import Events
from delaycc.engine.function import Function
from delaycc.engine.reads.computed import ComputedDelay
from delaycc.engine.reads.fixed import FixedDelays
from delaycc.engine.reads.moving import MovingWindow
from delaycc.engine.reads.protocol import Read
from delaycc.engine.reads.slopes import DelayedSlopes
from delaycc.engine.reads.window import Window

# A tail of a kernel with this share of its weight changes no digit of the integral.
_ROUND_OFF = 1e-16


@dataclass(frozen=True, eq=False)
class Field:
    """x' = function(t, u), where the `reads` fill the inputs u from the past of x.

    The first read holds the fixed delays, and the first `size` inputs are the present state. Each
    later read needs only inputs that those before it fill. If it reads some states as angles,
    `turns` has the size of a turn for each state, which is infinite for the others.
    """

    size: int
    function: Function
    reads: tuple[Read, ...]
    events: Events | None = None
    turns: Array | None = None

    @property
    def fixed(self) -> FixedDelays:
        """The reads at fixed delays, the present state among them."""
        first = self.reads[0]
        assert isinstance(first, FixedDelays)
        return first

    @cached
    def windows(self) -> tuple[Window, ...]:
        return tuple(read for read in self.reads if isinstance(read, Window))

    @cached
    def slopes(self) -> DelayedSlopes | None:
        """The derivatives at fixed delays, if it reads any."""
        return next((read for read in self.reads if isinstance(read, DelayedSlopes)), None)

    @cached
    def varying_reads(self) -> tuple[ComputedDelay | MovingWindow, ...]:
        """The reads whose lags depend on the time or on the state, in their order."""
        return tuple(read for read in self.reads if isinstance(read, ComputedDelay | MovingWindow))

    @property
    def varying(self) -> bool:
        """Whether some lag depends on the time or on the state."""
        return bool(self.varying_reads)

    @cached
    def neutral(self) -> bool:
        """Whether it reads a derivative of the past."""
        computed = (read for read in self.reads if isinstance(read, ComputedDelay))
        return self.slopes is not None or any(read.order for read in computed)

    def with_longest(self, lags: Sequence[float] | Array | float) -> Field:
        """A copy whose `varying_reads` reach back by these lags: one for each, or one for all."""
        if not self.varying:
            return self
        longest = iter(np.broadcast_to(lags, len(self.varying_reads)).tolist())
        reads = tuple(
            replace(read, longest=next(longest))
            if isinstance(read, ComputedDelay | MovingWindow)
            else read
            for read in self.reads
        )
        return replace(self, reads=reads)

    def on_sides(self, sides: Array) -> Field:
        """The field with its switches held on `sides`, in its lags and its events too."""
        sides = np.asarray(sides)
        reads = tuple(
            read.on_sides(sides) if isinstance(read, ComputedDelay | MovingWindow) else read
            for read in self.reads
        )
        events = self.events
        if events is not None:
            events = replace(events, function=events.function.on_sides(sides))
        return replace(self, function=self.function.on_sides(sides), reads=reads, events=events)

    @property
    def distributed(self) -> bool:
        """Whether some read needs a quadrature, whose error falls as its panels narrow."""
        return any(isinstance(read, Window | MovingWindow) for read in self.reads)

    @property
    def kinked_reads(self) -> bool:
        """Whether some read has a switch inside it, which no stepper or mesh can locate."""
        return any(read.kinked for read in self.reads)

    def reach(self, tail: float = _ROUND_OFF) -> float:
        """How far back the field reads, leaving out the share `tail` of each kernel's weight."""
        return max(read.reach(tail) for read in self.reads)

    def breakpoints(self) -> Array:
        """The positive lags after which a discontinuity comes back, in rising order."""
        lags = np.unique(np.concatenate([read.breakpoints() for read in self.reads]))
        return lags[lags > 0]

    @property
    def lowest_rate(self) -> float:
        """Along exp(rate · t) with a lower rate, the tail cut from a kernel is not negligible."""
        return max(read.lowest_rate for read in self.reads)

    def supports(self, rate: float) -> bool:
        """Whether the reads are accurate along exp(rate · t)."""
        return rate > self.lowest_rate

    def embedding_lag(self, state: int) -> float | None:
        """The longest fixed delay of a state, or else of any state, to draw the state against."""
        sources, lags = self.fixed.sources, self.fixed.lags
        for chosen in (sources == state, sources >= 0):
            if lags[chosen].any():
                return float(lags[chosen].max())
        return None

    def causal(self, period: float) -> Field:
        """The same field on orbits of this period, with a period added to each negative delay."""
        lags = self.fixed.lags
        fixed = replace(self.fixed, lags=lags + period * (lags < 0))
        return replace(self, reads=(fixed, *self.reads[1:]))
