"""The polynomial p(θ) of an implicit step, which is piece `last` of the past. All native code."""

from __future__ import annotations

import math

from delaycc.engine.arrays import Array
from delaycc.engine.integrate.dop853_step import SHORT_DELAY, Work
from delaycc.engine.integrate.dop853_zero import lift_to_zero
from delaycc.engine.integrate.past import TERMS, Past, Reader, evaluate
from delaycc.engine.native import call, helper, inlined


@inlined
def height(pieces: Array, last: int, i: int, theta: float) -> float:
    """p(θ) for state i."""
    total = 0.0
    for k in range(TERMS - 1, -1, -1):
        total = total * theta + pieces[last, i, k]
    return total


@inlined
def rise(pieces: Array, last: int, i: int, theta: float) -> float:
    """dp/dθ for state i."""
    total = 0.0
    for k in range(TERMS - 1, 0, -1):
        total = total * theta + k * pieces[last, i, k]
    return total


@helper
def guess_piece(past: Past, last: int, state: Array, h: float, smooth: bool) -> None:
    """Fill the piece with the one before, carried on if `smooth`, or else with a constant.

    Extrapolation magnifies the errors in the high terms, so each series ends at its least terms.
    """
    c = past.pieces
    ratio = h * past.rates[last - 1]
    for i in range(state.size):
        for k in range(TERMS):
            c[last, i, k] = c[last - 1, i, k] if smooth else 0.0
        # Taylor's shift moves the origin from θ = 0 to θ = 1, and the powers rescale θ.
        power = 1.0
        for k in range(TERMS):
            for j in range(TERMS - 2, k - 1, -1):
                c[last, i, j] += c[last, i, j + 1]
            c[last, i, k] *= power
            power *= ratio
        c[last, i, 0] = state[i]
        kept = TERMS
        least = abs(c[last, i, TERMS - 1])
        for k in range(TERMS - 2, 0, -1):
            pair = abs(c[last, i, k]) + abs(c[last, i, k + 1])
            if not pair > least:
                kept = k
                least = pair
        for k in range(kept, TERMS):
            c[last, i, k] = 0.0


@helper
def evaluate_on_piece(
    reader: Reader, past: Past, last: int, work: Work, theta: float, h: float, bias: float
) -> int:
    """Fill `reader.outputs` at p(θ), and return the work done.

    Both ends of the step are moved inwards by `bias`, since a discontinuity may lie on either.
    """
    n = work.state.size
    for i in range(n):
        reader.inputs[i] = height(past.pieces, last, i, theta)
    time = past.times[last] + theta * h
    inwards = bias * (1 - 2 * theta)
    done = evaluate(reader, past, last, time, inwards, SHORT_DELAY * h)
    has_nan = False
    for i in range(n):
        has_nan |= math.isnan(reader.outputs[i])
    if has_nan:
        lift_to_zero(reader, work)
        call(reader.address, time + inwards, reader.inputs, reader.data, reader.outputs)
    return done
