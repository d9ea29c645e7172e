"""Slopes that are NaN only because a state has dipped below zero.

A compartment that is empty, or nearly so, is negative by as much as its error. A real power of it,
as in a Hill function, is then NaN. The repair is a function that stands in for the field's own, so
it is compiled only when a run first meets a NaN, and slows no other.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from delaycc.engine.arrays import EPSILON, Array
from delaycc.engine.integrate.addresses import array_from
from delaycc.engine.integrate.dop853_step import Work
from delaycc.engine.integrate.past import COMPUTED, Reader
from delaycc.engine.native import call, helper, inlined, pointwise_address

# A state that is only leaving zero has no size of its own, and dips by less than this share of the
# largest state. No choice of units makes a true value that small.
_NOTHING = 1e-40
# The repair's data are the field's function and its data, three lengths, and four addresses.
_FIELDS = "address data size inputs outputs states tolerances peaks spare"
_REPAIR = np.dtype([(name, np.int64) for name in _FIELDS.split()])


class Repair:
    """`reader` is the given one, but takes a NaN again with 0 for each barely negative state."""

    def __init__(self, reader: Reader, work: Work) -> None:
        self._arrays = reader.states, work.tolerances, work.peaks, np.empty_like(reader.outputs)
        lengths = work.state.size, reader.inputs.size, reader.outputs.size
        addresses = (array.ctypes.data for array in self._arrays)
        self._data = np.array([(reader.address, reader.data, *lengths, *addresses)], dtype=_REPAIR)
        address = pointwise_address(_repaired, "the repair of a state below zero")
        self.reader = reader._replace(address=address, data=self._data.ctypes.data)


def _repaired(time: float, inputs: Any, data: Any, out: Any) -> None:
    """A pointwise function whose `data` is a `_REPAIR`."""
    repair = array_from(data, (1,), _REPAIR)[0]
    u = array_from(inputs, (repair.inputs,), np.float64)
    outputs = array_from(out, (repair.outputs,), np.float64)
    call(repair.address, time, u, repair.data, outputs)
    found = False
    for i in range(outputs.size):
        found |= math.isnan(outputs[i])
    if not found:
        return
    states = array_from(repair.states, (repair.inputs,), np.int64)
    tolerances = array_from(repair.tolerances, (repair.size,), np.float64)
    _lift(u, states, tolerances, array_from(repair.peaks, (repair.size,), np.float64))
    # The function does not write the switches of varying lags, which stay as they are.
    spare = array_from(repair.spare, (repair.outputs,), np.float64)
    for i in range(outputs.size):
        spare[i] = outputs[i]
    call(repair.address, time, u, repair.data, spare)
    for i in range(outputs.size):
        if math.isnan(outputs[i]):
            outputs[i] = spare[i]


@inlined
def has_nan(work: Work, first: int, end: int) -> bool:
    """Whether some k[s] is NaN, for s from `first` to `end` − 1."""
    found = False
    for s in range(first, end):
        for i in range(work.slopes.shape[1]):
            found |= math.isnan(work.slopes[s, i])
    return found


@inlined
def lift_to_zero(reader: Reader, work: Work) -> None:
    """Put 0 for each input that is a state, and is negative by no more than its error."""
    _lift(reader.inputs, reader.states, work.tolerances, work.peaks)


@helper
def _lift(inputs: Array, states: Array, tolerances: Array, peaks: Array) -> None:
    nothing = 0.0
    for i in range(peaks.size):
        nothing = max(nothing, _NOTHING * peaks[i])
    for m in range(inputs.size):
        i = m if m < peaks.size else states[m]
        if i < 0:
            i = COMPUTED - i
        if i >= 0 and 0 < -inputs[m] <= tolerances[i] + EPSILON * peaks[i] + nothing:
            inputs[m] = 0.0
