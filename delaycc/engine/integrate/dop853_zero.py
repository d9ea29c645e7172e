"""Stages that are NaN only because a state has dipped below zero. All native code.

A compartment that is empty, or nearly so, is negative by as much as its error. A real power of it,
as in a Hill function, is then NaN. This is kept apart from the usual stages, which it would slow.
"""

from __future__ import annotations

import math

from delaycc.engine.arrays import EPSILON
from delaycc.engine.integrate.dop853_step import Work, evaluate_stages
from delaycc.engine.integrate.past import COMPUTED, Past, Reader
from delaycc.engine.integrate.tableau import NODES
from delaycc.engine.native import call, helper, inlined

# A state that is only leaving zero has no size of its own, and dips by less than this share of the
# largest state. No choice of units makes a true value that small.
_NOTHING = 1e-40


@inlined
def has_nan(work: Work, first: int, end: int) -> bool:
    """Whether some k[s] is NaN, for s from `first` to `end` − 1."""
    found = False
    for s in range(first, end):
        for i in range(work.slopes.shape[1]):
            found |= math.isnan(work.slopes[s, i])
    return found


@helper
def lift_to_zero(reader: Reader, work: Work) -> None:
    """Put 0 for each input that is a state, and is negative by no more than its error."""
    inputs = reader.inputs
    nothing = 0.0
    for i in range(work.state.size):
        nothing = max(nothing, _NOTHING * work.peaks[i])
    for m in range(inputs.size):
        i = m if m < work.state.size else reader.states[m]
        if i < 0:
            i = COMPUTED - i
        if i >= 0 and 0 < -inputs[m] <= work.tolerances[i] + EPSILON * work.peaks[i] + nothing:
            inputs[m] = 0.0


@helper
def redo_stages(
    reader: Reader, past: Past, last: int, work: Work, h: float, bias: float, first: int, end: int
) -> None:
    """As `evaluate_stages`, but a NaN is computed again with 0 for each barely negative state."""
    for s in range(first, end):
        evaluate_stages(reader, past, last, work, h, bias, s, s + 1)
        lift_to_zero(reader, work)
        time = past.times[last] + NODES[s] * h + bias * (1 - 2 * NODES[s])
        call(reader.address, time, reader.inputs, reader.data, reader.outputs)
        for i in range(work.slopes.shape[1]):
            if math.isnan(work.slopes[s, i]):
                work.slopes[s, i] = reader.outputs[i]
