"""Locating a switch: the time at which the argument of Heaviside, Abs or their kin changes sign.

A field's outputs are its n slopes, and then the values of its switches.
"""

from __future__ import annotations

from delaycc.engine.arrays import Array
from delaycc.engine.integrate.past import Past, Reader, evaluate, value
from delaycc.engine.native import helper, inlined

# A switch may change sign and then change back, so a step is scanned in this many parts.
_SCAN_PARTS = 8


@inlined
def side(switch: float) -> int:
    """The sign of a switch: −1, 0 or 1. That of NaN is 0."""
    return int(switch > 0) - int(switch < 0)


@helper
def first_crossing(
    reader: Reader, past: Past, last: int, start_outputs: Array, step: float, resolution: float
) -> float:
    """How far piece `last` runs before a switch changes sign, or `step` if none does.

    `start_outputs` has the field's outputs at the start of the piece. The piece is scanned from
    the left, and the first part with a crossing is bisected down to `resolution`.
    """
    n = past.pieces.shape[1]
    start = past.times[last]
    low, high = 0.0, step
    while high - low > resolution:
        trial = (low + high) / 2
        if high == step:
            trial = min(low + step / _SCAN_PARTS, trial)
        for i in range(n):
            reader.inputs[i] = value(past, last, i, start + trial)
        evaluate(reader, past, last, start + trial, 0.0, 0.0)
        crossed = False
        for i in range(n, start_outputs.size):
            if side(reader.outputs[i]) != side(start_outputs[i]):
                crossed = True
        if crossed:
            high = trial
        else:
            low = trial
    return step if high == step else low
