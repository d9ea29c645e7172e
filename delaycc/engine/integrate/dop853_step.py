"""The arithmetic of one DOP853 step from t to t + h. All native code.

With the coefficients of `tableau`, and with the delayed states read from the stored past,

    k[s] = f(t + NODES[s] h, x + h Σj WEIGHTS[s, j] k[j])      for each stage s,
    x(t + θh) = x + h Σm θ^m Σs DENSE[m, s] k[s]               is the step's piece of the past.

Throughout, `last` is the number of that piece.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from delaycc.engine.arrays import EPSILON, Array
from delaycc.engine.integrate.past import TERMS, Past, Reader, evaluate
from delaycc.engine.integrate.stepper import DEEPEST_TROUGH, Accuracy
from delaycc.engine.integrate.switching import side
from delaycc.engine.integrate.tableau import (
    DEFECT,
    DENSE,
    END_STAGE,
    ERRORS,
    FIRST_WEIGHTED,
    IN_ORDER,
    NODES,
    STAGES,
    WEIGHTS,
)
from delaycc.engine.native import helper, inlined

# These are the bits of `Work.signs`.
POSITIVE, NEGATIVE, NOISY, LOST = 1, 2, 4, 8
# These are the verdicts of `check_switches`.
CLEAR, CROSSED, UNSURE = range(3)

# A polynomial is of no use further beyond its piece than this many times the piece's length.
_MOST_EXTRAPOLATION = 3
# A delay below this share of the step is read as a change to the present state (`past.evaluate`).
SHORT_DELAY = 0.05
# The dense output is off by about this times the step times its defect.
_DEFECT_WEIGHT = 0.1
# This is the weight of the third-order estimate in Hairer, Nørsett and Wanner's formula.
_THIRD_ORDER_WEIGHT = 0.01
# An error is never taken to be smaller than this, since the next step's length divides by it.
_LEAST_ERROR = 1e-30
# A step barely changes a state if it moves it by less than this share of its size.
_SMALL_CHANGE = 0.03
# An angle that has wound far cannot be followed more closely than this share of its value.
_VALUE_ROUNDING = 4 * EPSILON
# In a step below the first share of |t|, the rounding of the stages' times shows in the slopes.
# The times are off by about the second share of |t|.
_SHORT_STEP = 1e-6
_TIME_ROUNDING = 16 * EPSILON
# A step below this share of |t| gets no allowance for that, or it could pass through a pole.
UNRESOLVED_STEP = 1e-12

# A switch needs only this relative accuracy: enough samples to show each change of its sign.
_SWITCH_TOLERANCE = 1e-4
# A switch is near zero if its distance from zero is below this share of its range in the step.
_NEAR_ZERO = 0.1
# A switch flattens at an end of the step if its slope there is below this share of its mean slope.
_FLAT_SLOPE = 0.3


class Work(NamedTuple):
    """The arrays of a step. All but `slopes`, `switch_peaks` and `terms` have the shape (n,)."""

    # The state at the start of the step, and its largest size so far. The integrator shares these.
    state: Array
    peaks: Array
    # Which signs each state has had, as the bits POSITIVE and NEGATIVE, whether it is NOISY, and
    # whether its digits were LOST in a trough.
    signs: Array
    # The field's outputs at each stage, with the shape (STAGES, n + switches).
    slopes: Array
    # The largest size so far of each switch.
    switch_peaks: Array
    # The state at the end of the step, and the error that was allowed in it.
    end_state: Array
    tolerances: Array
    # Room for the TERMS coefficients of one state.
    terms: Array


@inlined
def predict(past: Past, last: int, work: Work, h: float, smooth: bool) -> None:
    """Fill the piece with a guess: the one before carried on if `smooth`, or else a line."""
    c = past.pieces
    ratio = h * past.rates[last - 1]
    extrapolate = smooth and ratio < _MOST_EXTRAPOLATION
    for i in range(c.shape[1]):
        for k in range(TERMS):
            c[last, i, k] = c[last - 1, i, k] if extrapolate else 0.0
        if extrapolate:
            # Taylor's shift moves the origin from θ = 0 to θ = 1, and the powers rescale θ.
            power = 1.0
            for k in range(TERMS):
                for j in range(TERMS - 2, k - 1, -1):
                    c[last, i, j] += c[last, i, j + 1]
                c[last, i, k] *= power
                power *= ratio
        c[last, i, 0] = work.state[i]
        c[last, i, 1] = h * work.slopes[0, i]


@inlined
def evaluate_stages(
    reader: Reader, past: Past, last: int, work: Work, h: float, bias: float, stages: range
) -> int:
    """Compute k[s] for some stages s. Returns the work done.

    Both ends of the step are moved inwards by `bias`, since a discontinuity may lie on either.
    """
    slopes = work.slopes
    done = 0
    for s in stages:
        for i in range(work.state.size):
            total = 0.0
            for j in range(s):
                total += WEIGHTS[s, j] * slopes[j, i]
            reader.inputs[i] = work.state[i] + h * total
            if s == END_STAGE:
                work.end_state[i] = reader.inputs[i]
        time = past.times[last] + NODES[s] * h
        short = SHORT_DELAY * h if s > 0 else 0.0
        done += evaluate(reader, past, last, time, bias * (1 - 2 * NODES[s]), short)
        for i in range(slopes.shape[1]):
            slopes[s, i] = reader.outputs[i]
    return done


@inlined
def allowed_error(work: Work, accuracy: Accuracy, i: int, rise: float) -> float:
    """The tolerance of state i, in a step whose steepest slope would change it by `rise`."""
    # A population in a deep trough needs all its digits, so a state of one sign gets the floor
    # only in steps that barely change it. That is still enough to get past rounding noise.
    size = max(abs(work.state[i]), abs(work.end_state[i]))
    floored = work.signs[i] & ~LOST >= POSITIVE | NEGATIVE or rise < _SMALL_CHANGE * size
    floor = accuracy.relative_floor if floored else DEEPEST_TROUGH
    relative = max(accuracy.rtol * min(size, accuracy.turns[i]), _VALUE_ROUNDING * size)
    allowed: float = accuracy.atol[i] + relative + floor * work.peaks[i]
    return max(allowed, 1e-300)


@inlined
def write_piece(
    past: Past, last: int, work: Work, accuracy: Accuracy, h: float
) -> tuple[float, int, float]:
    """Write the piece from the stages. Returns its error, the worst state, and the piece's change.

    The error and the change are in units of the tolerance. With the embedded estimates e5 and e3,
    and the defect d of the piece, a state's error is max(e5² / √(e5² + 0.01 e3²), 0.1 h |d|).
    """
    slopes, terms = work.slopes, work.terms
    largest_error = largest_change = 0.0
    worst = 0
    now = abs(past.times[last])
    jitter = _TIME_ROUNDING * now if UNRESOLVED_STEP * now < h < _SHORT_STEP * now else 0.0
    for i in range(work.state.size):
        fifth = third = defect = speed = 0.0
        for k in range(TERMS):
            terms[k] = 0.0
        for s in range(FIRST_WEIGHTED, STAGES):
            rise = h * (slopes[s, i] - slopes[0, i])
            speed = max(speed, abs(slopes[s, i]))
            fifth += ERRORS[0, s] * rise
            third += ERRORS[1, s] * rise
            defect += DEFECT[s] * rise
            for k in range(2, TERMS):
                terms[k] += DENSE[k, s] * rise
        terms[0] = work.state[i]
        terms[1] = h * slopes[0, i]

        tolerance = allowed_error(work, accuracy, i, h * speed)
        tolerance += jitter * abs(slopes[END_STAGE, i] - slopes[0, i])
        work.tolerances[i] = tolerance

        fifth /= tolerance
        third /= tolerance
        both = math.sqrt(fifth * fifth + _THIRD_ORDER_WEIGHT * third * third + 1e-300)
        error = max(abs(defect) * _DEFECT_WEIGHT / tolerance, _LEAST_ERROR)
        error = max(error, fifth * fifth / both)
        if not math.isfinite(defect + fifth * fifth + third * third + work.end_state[i]):
            error = math.inf
        if error > largest_error:
            largest_error = error
            worst = i

        # The change from what the piece held before is measured at θ = 1/2 and at θ = 1.
        middle = end = 0.0
        for k in range(TERMS - 1, -1, -1):
            difference = terms[k] - past.pieces[last, i, k]
            middle = middle / 2 + difference
            end += difference
            past.pieces[last, i, k] = terms[k]
        largest_change = max(largest_change, max(abs(middle), abs(end)) / tolerance)
    return largest_error, worst, largest_change


@helper
def check_switches(slopes: Array, n: int, switch_peaks: Array) -> int:
    """Whether a switch changed sign in the step (CROSSED), may have (UNSURE), or none did."""
    verdict = CLEAR
    for i in range(n, slopes.shape[1]):
        # There are two estimates of how well it is sampled, since either may vanish by chance.
        error = defect = 0.0
        for s in range(STAGES):
            if side(slopes[s, i]) != side(slopes[0, i]):
                return CROSSED
            error += ERRORS[0, s] * slopes[s, i]
            defect += DEFECT[s] * (slopes[s, i] - slopes[0, i])
        least = most = abs(slopes[0, i])
        nearest = 0
        for j in range(IN_ORDER.size):
            height = abs(slopes[IN_ORDER[j], i])
            most = max(most, height)
            if height < least:
                least = height
                nearest = j
        if most > switch_peaks[i - n]:
            switch_peaks[i - n] = most

        # It may touch zero between two samples if it turns near zero, or flattens at an end.
        turns = 0 < nearest < IN_ORDER.size - 1
        if not turns:
            end = IN_ORDER[nearest]
            beside = IN_ORDER[nearest - 1 if nearest > 0 else 1]
            gap = abs(NODES[beside] - NODES[end])
            turns = abs(slopes[beside, i]) - least < _FLAT_SLOPE * gap * (most - least)
        grazes = turns and least < _NEAR_ZERO * (most - least)
        misfit = max(abs(error), _DEFECT_WEIGHT * abs(defect))
        if grazes or misfit > _SWITCH_TOLERANCE * switch_peaks[i - n]:
            verdict = UNSURE
    return verdict
