"""What a method of integration gets from the `Integrator`, and what it must do in return.

The integrator owns the stored past, its memory, and the messages about a failure. A stepper owns
its coefficients, its work arrays and its control of the step size.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.discontinuities import Schedule
from delaycc.engine.integrate.past import Past, Reader

# One element of a structured array. Native code reads and writes its fields as attributes.
Record: TypeAlias = Any

# A step may be stretched by up to this factor to reach a stop, rather than leave a sliver.
STRETCH = 1.01
# Below this share of its peak, even a state of one sign counts as zero.
DEEPEST_TROUGH = 1e-200

CLOCK = np.dtype(
    [
        # How far the solution has got.
        ("time", np.float64),
        # How far it is wanted. A stepper may be sent there in several parts.
        ("goal", np.float64),
        # The level of the discontinuity at that time, or `discontinuities.SMOOTH`.
        ("level", np.float64),
        # How many pieces of the past are filled.
        ("pieces", np.int64),
        # How many steps were accepted.
        ("steps", np.int64),
        # How many of those were implicit. It is counted only by a stepper that changes its method.
        ("implicit_steps", np.int64),
        # The sum of what `past.evaluate` returned, which is about the number of reads of the past.
        ("work", np.int64),
        # One more than the number of a state that grew again after its digits were lost, or 0.
        ("regrown", np.int64),
    ]
)


class Status(IntEnum):
    """Why a stepper returned."""

    # The past is full, or the steps or the work allowed for this call are used up.
    PAUSED = 0
    # The end was reached.
    ARRIVED = 1
    # No step is short enough, or a slope is not finite.
    STUCK = 2
    # The solution crosses a switch again and again, with no time in between.
    CHATTERING = 3
    # A watched solution has just crossed a switch. The last piece is the short line across it.
    CROSSED = 4


class Accuracy(NamedTuple):
    """In one step, state i may be off by atol[i] + rtol · |x[i]| + relative_floor · peaks[i].

    An angle is no more accurately known for having wound, so |x[i]| counts only up to `turns[i]`.
    A stepper may raise `atol[i]` for a state that it finds to be rounding noise.
    """

    rtol: float
    atol: Array
    relative_floor: float
    max_step: float
    turns: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """What an integrator shares with its stepper. Both change the arrays in place.

    `reader` is the `field` in the form that `past.evaluate` takes, and a step longer than
    `shortest_delay` reads its own piece of the past. `state` is x at the clock's time, and `peaks`
    is the largest |x| so far; both have the shape (n,). `clocks` holds one `CLOCK` record.

    The switches are the reader's outputs after the first n. If the solution is `watched`, the
    stepper returns after each step across one of them.
    """

    field: Field
    reader: Reader
    shortest_delay: float
    accuracy: Accuracy
    schedule: Schedule
    state: Array
    peaks: Array
    clocks: Array
    watched: bool = False


class Failure(NamedTuple):
    """The state that stopped a stepper, and whether all the slopes were still finite."""

    state: int
    finite: bool


class Stepper(Protocol):
    """A method of integration. Its class is called with a `Problem`, once for each solution."""

    def advance(self, past: Past, end: float, most_steps: int, most_work: int) -> Status:
        """Step towards `end`, until `past` is full or a count of the clock reaches its limit.

        Each step fills piece k = clock["pieces"] of the past (`pieces[k]`, `rates[k]` and
        `times[k + 1]`), and brings the clock, the state and the peaks up to date. It should end no
        later than the schedule's next discontinuity.

        Between calls the integrator may move the past or drop its oldest pieces, and may let the
        state jump, which sets the clock's level to 0. If the solution is watched, it may also add
        pieces at either end, and move the clock by a rounding error.
        """

    def failure(self) -> Failure:
        """What went wrong, after `advance` has returned `Status.STUCK`."""
