"""The error of an implicit step's polynomial, which delayed terms will read. All native code.

Between the stages, the defect d of `radau_newton` drives the error e by e' = J e − d. So |A(λ)⁻¹ d|
estimates it: that is about h d/10 for a slow state, and J⁻¹ d for a stiff one.

A few samples of d serve where the equation is smooth. But an implicit step can be so long that a
whole spike in the delayed past, or a pulse in a force, fits between them. Such a step is scanned.
"""

from __future__ import annotations

import math

from delaycc.engine.arrays import Array
from delaycc.engine.integrate.addresses import array_from
from delaycc.engine.integrate.dop853_step import Work
from delaycc.engine.integrate.past import Past, Reader
from delaycc.engine.integrate.radau_piece import evaluate_on_piece, rise
from delaycc.engine.integrate.radau_tableau import MODES, SAMPLES
from delaycc.engine.integrate.radau_work import RadauWork
from delaycc.engine.integrate.sparse_lu import solve
from delaycc.engine.integrate.stepper import Record
from delaycc.engine.integrate.varying import READ, TABLES
from delaycc.engine.native import helper, inlined

# The stages and the samples see all that so many pieces of the past can hold.
_PIECES_SEEN = 8
# From one sample of a scan to the next, no read moves on by more pieces than this.
_PIECES_APART = 2
# Nor do they lie further apart than this share of the step.
_WIDEST_GAP = 0.125
# Times that are closer than this many times the bias cannot be told apart.
_LEAST_GAP = 8.0
# These are the rows of `RadauWork.marks`.
_EARLIER, _LATEST = range(2)


@helper
def estimate_errors(
    reader: Reader,
    past: Past,
    work: Work,
    radau: RadauWork,
    clock: Record,
    h: float,
    shift: float,
    bias: float,
    gap: float,
) -> None:
    """Set `radau.errors`, just after the field was evaluated at the end of the piece.

    The ends of the step are moved inwards by `shift`. No two samples are more than `gap` apart.
    """
    for i in range(work.state.size):
        radau.errors[i] = 0.0
    _note_pieces(reader, radau.marks)
    _keep_marks(radau.marks)
    for m in range(MODES):
        _sample(reader, past, work, radau, clock, m, SAMPLES[m], h, shift)
    largest = _add_errors(work, radau, clock)
    if _note_pieces(reader, radau.marks) <= _PIECES_SEEN and gap >= _WIDEST_GAP * h:
        return

    # The last sample was at the start, and the scan goes on from there.
    _keep_marks(radau.marks)
    least = _LEAST_GAP * bias / h
    widest = max(min(_WIDEST_GAP, gap / h), least)
    theta = 0.0
    stride = widest
    while theta < 1 and largest <= 1:
        for m in range(MODES):
            trial = min(theta + stride, 1.0)
            _sample(reader, past, work, radau, clock, m, trial, h, shift)
            moved = _note_pieces(reader, radau.marks)
            if moved > _PIECES_APART and stride > least:
                stride /= 2
            else:
                theta = trial
                _keep_marks(radau.marks)
                if moved < _PIECES_APART:
                    stride = min(2 * stride, widest)
        largest = _add_errors(work, radau, clock)


@helper
def _sample(
    reader: Reader,
    past: Past,
    work: Work,
    radau: RadauWork,
    clock: Record,
    column: int,
    theta: float,
    h: float,
    shift: float,
) -> None:
    """Put the defect at θ into a column of `radau.sides`."""
    last = clock.pieces
    done = evaluate_on_piece(reader, past, last, work, theta, h, shift)
    clock.work += done
    radau.notes[0].field_work = done
    for i in range(work.state.size):
        radau.sides[i, column] = reader.outputs[i] - rise(past.pieces, last, i, theta) * (1 / h)


@helper
def _add_errors(work: Work, radau: RadauWork, clock: Record) -> float:
    """Raise `radau.errors` to what the defects in `radau.sides` imply. Returns the largest."""
    sides = radau.sides
    solve(radau.factors, sides)
    clock.work += radau.notes[0].solving_work
    largest = 0.0
    for i in range(work.state.size):
        for m in range(MODES):
            error = (abs(sides[i, m].real) + abs(sides[i, m].imag)) / work.tolerances[i]
            radau.errors[i] = max(radau.errors[i], error) if math.isfinite(error) else math.inf
        largest = max(largest, radau.errors[i])
    return largest


@helper
def _note_pieces(reader: Reader, marks: Array) -> int:
    """Note the piece that each input last read. Returns how far any is from its earlier mark."""
    for m in range(reader.cursors.size):
        marks[_LATEST, m] = reader.cursors[m]
    if reader.link.size:
        tables = array_from(reader.link[0].tables, (1,), TABLES)[0]
        reads = array_from(tables.reads, (tables.read_count,), READ)
        for r in range(reads.size):
            marks[_LATEST, reads[r].place] = reads[r].cursor
    moved = 0
    for m in range(reader.cursors.size):
        moved = max(moved, abs(marks[_LATEST, m] - marks[_EARLIER, m]))
    return moved


@inlined
def _keep_marks(marks: Array) -> None:
    for m in range(marks.shape[1]):
        marks[_EARLIER, m] = marks[_LATEST, m]
