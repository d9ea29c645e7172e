"""What happens on a switched orbit in one period, and what sets the time of each happening.

A crossing is a time at which a switch passes through zero. Every jump follows from one crossing,
at once or after some delays, so the crossings' times are the only new unknowns of the orbit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.field import Field
from delaycc.engine.function import Function
from delaycc.engine.grid import GridField
from delaycc.errors import NoCycleError

# On an orbit's mesh, a reset is a straight ramp that takes this part of the period. An interval as
# narrow comes before it, so that rounding never lets a read of the earlier state touch the ramp.
RAMP = 2e-12
# Jumps that are closer than this part of the period are at one time.
TOGETHER = 2e-9


class NoLinearization(NoCycleError, internal=True):
    """The orbit has jumps of a kind through which small deviations do not pass linearly."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"The cycle has no Floquet modes that can be computed: {reason} Replace the jump with "
            "a steep sigmoid, such as tanh(k*x) for sign(x). dc.simulate works on it as it is."
        )


@dataclass(frozen=True)
class Crossing:
    """Switch number `switch` of the field is 0 at `time`."""

    switch: int
    time: float


@dataclass(frozen=True)
class Cause:
    """One reason for a jump, which follows crossing number `crossing` after some delays.

    Those are the fixed delays of the field's inputs `lags`, and the delays of the events `waits`.
    The jump executes the `event` if there is one. Otherwise the field's switch changes sign, if
    there are no delays, or the inputs with the last of the `lags` read an earlier reset.
    """

    crossing: int
    lags: tuple[int, ...] = ()
    waits: tuple[int, ...] = ()
    event: int | None = None

    def offset(self, lags: Array, waits: Array) -> float:
        """How long after its crossing it comes, given all the inputs' and events' delays."""
        return float(lags[list(self.lags)].sum() + waits[list(self.waits)].sum())


@dataclass(frozen=True, eq=False)
class Jump:
    """The causes that act at one `time`, and the side of each switch `before` and `after` it.

    A side is 1 or −1, or 0 for a switch at which the field is continuous or which only time moves.
    `reset_time` is where the profile that was examined has the reset. It differs from `time` on a
    guess, whose delays need not fit exactly.
    """

    time: float
    reset_time: float
    causes: tuple[Cause, ...]
    before: Array
    after: Array

    @property
    def events(self) -> list[int]:
        return [cause.event for cause in self.causes if cause.event is not None]


@dataclass(frozen=True, eq=False)
class Itinerary:
    """The crossings of one period, its jumps in order of time, and the events' delays."""

    crossings: tuple[Crossing, ...]
    jumps: tuple[Jump, ...]
    waits: Array

    @cached
    def times(self) -> Array:
        return np.array([jump.time for jump in self.jumps])

    @property
    def resets(self) -> bool:
        """Whether the states themselves jump."""
        return any(jump.events for jump in self.jumps)


class SwitchedField:
    """A field on a grid, beside its switches and its events on grids with the same taps."""

    def __init__(self, grid: GridField) -> None:
        self.grid = grid
        self.field: Field = grid.field

    def with_function(self, function: Function) -> GridField:
        """Another function of the field's inputs, on the same grid."""
        return GridField(replace(self.field, function=function), self.grid.spacing)

    def held(self, sides: Array) -> GridField:
        """The field with its switches held on the given sides, so that it is smooth."""
        return self.with_function(self.field.function.on_sides(sides)) if sides.any() else self.grid

    @cached
    def switches(self) -> GridField:
        return self.with_function(self.field.function.switch_function())

    @cached
    def events(self) -> GridField:
        assert self.field.events is not None
        return self.with_function(self.field.events.function)

    def sides(self, held: Array, times: Array, taps: Array) -> Array:
        """The side of each `held` switch, and 0 for the others, of shape (times, switches)."""
        if not held.any():
            return np.zeros((times.size, held.size))
        result: Array = np.where(self.switches.values(times, taps).T > 0, 1.0, -1.0) * held
        return result

    def waits(self, times: Array, taps: Array) -> Array:
        """The delay of each event, which is the same at all times."""
        events = self.field.events
        return np.empty(0) if events is None else self.events.values(times, taps)[events.delays, 0]
