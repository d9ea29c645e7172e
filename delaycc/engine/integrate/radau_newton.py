"""Newton's method for the polynomial of an implicit step. All native code.

The defect of the polynomial p, which has the coefficients (n, TERMS), is

    d(θ) = f(t + θh, p(θ), past and p) − p'(θ)/h.

Newton's method makes it vanish at the stages. With the matrices A(λ) = λ/h − J of `jacobian`, each
iteration adds Re(COEFFICIENTS w) to p, where A(λm) w[m] = Σs TO_MODES[m, s] d(STAGES[s]).
"""

from __future__ import annotations

import math

from delaycc.engine.arrays import Array
from delaycc.engine.integrate.dop853_step import UNRESOLVED_STEP, Work, allowed_error
from delaycc.engine.integrate.past import TERMS, Past, Reader
from delaycc.engine.integrate.radau_piece import evaluate_on_piece, height, rise
from delaycc.engine.integrate.radau_tableau import (
    COEFFICIENTS,
    FROM_MODES,
    MODES,
    POINTS,
    STAGES,
    TO_MODES,
)
from delaycc.engine.integrate.radau_work import RadauWork
from delaycc.engine.integrate.sparse_lu import solve
from delaycc.engine.integrate.stepper import Accuracy, Record
from delaycc.engine.native import helper, inlined

MOST_ITERATIONS = 12
# The first corrections bring in states that were at zero, and say nothing of the convergence.
_FREE_ITERATIONS = 2
# What the iteration leaves adds up over the steps, so it is held to this share of the tolerance.
_CONVERGED = 0.003
# A correction below this share that has stopped shrinking, by the second factor, is rounding.
_ROUNDING_LEVEL = 0.3
_STALLED = 0.5
# A state's tolerance is at least this many times what rounding does to it.
_ROUNDING_MARGIN = 4.0


@helper
def iterate(
    reader: Reader,
    past: Past,
    work: Work,
    radau: RadauWork,
    accuracy: Accuracy,
    clock: Record,
    h: float,
    bias: float,
) -> tuple[bool, int]:
    """Improve the guess that the piece holds. Returns whether that converged, and in how many."""
    last, sides = clock.pieces, radau.sides
    previous = math.inf
    for iteration in range(1, MOST_ITERATIONS + 1):
        for i in range(work.state.size):
            for m in range(MODES):
                sides[i, m] = 0.0
        for s in range(POINTS):
            clock.work += evaluate_on_piece(reader, past, last, work, STAGES[s], h, bias)
            for i in range(work.state.size):
                defect = reader.outputs[i] - rise(past.pieces, last, i, STAGES[s]) * (1 / h)
                if not math.isfinite(defect):
                    radau.errors[i] = math.inf
                    return False, iteration
                for m in range(MODES):
                    sides[i, m] += TO_MODES[m, s] * defect
        solve(radau.factors, sides)
        clock.work += radau.notes[0].solving_work

        change = _correct(past, last, work, radau, accuracy, h)
        rate = change / previous
        left = change * rate / (1 - rate) if 0 < rate < 1 else change
        if left < _CONVERGED or (rate > _STALLED and change < _ROUNDING_LEVEL):
            return True, iteration
        hopeless = change * rate ** (MOST_ITERATIONS - iteration) > _ROUNDING_LEVEL
        if change == math.inf or (hopeless and iteration > _FREE_ITERATIONS):
            return False, iteration
        previous = change
    return False, MOST_ITERATIONS


@inlined
def _from_modes(matrix: Array, row: int, sides: Array, i: int) -> float:
    """Re Σm matrix[row, m] sides[i, m]."""
    total = 0.0
    for m in range(MODES):
        total += matrix[row, m].real * sides[i, m].real - matrix[row, m].imag * sides[i, m].imag
    return total


@inlined
def _correct(
    past: Past, last: int, work: Work, radau: RadauWork, accuracy: Accuracy, h: float
) -> float:
    """Add the correction to the piece, and set the tolerances. Returns its size in their units."""
    pieces = past.pieces
    now = abs(past.times[last])
    largest = 0.0
    for i in range(work.state.size):
        change = 0.0
        for k in range(1, TERMS):
            pieces[last, i, k] += _from_modes(COEFFICIENTS, k - 1, radau.sides, i)
            change = max(change, abs(_from_modes(FROM_MODES, k - 1, radau.sides, i)))
        work.end_state[i] = height(pieces, last, i, 1.0)
        steepest = max(abs(pieces[last, i, 1]), abs(rise(pieces, last, i, 1.0)))
        tolerance = allowed_error(work, accuracy, i, steepest)
        # A step that the time hardly resolves gets no allowance, or it could pass through a pole.
        if h > UNRESOLVED_STEP * now:
            tolerance += _ROUNDING_MARGIN * radau.rounding[i]
        work.tolerances[i] = tolerance
        finite = math.isfinite(work.end_state[i] + tolerance)
        radau.errors[i] = change / tolerance if finite else math.inf
        largest = max(largest, radau.errors[i])
    return largest
