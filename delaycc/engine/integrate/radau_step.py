"""One attempt at a Radau IIA step, in the place of an explicit one. All native code.

It leaves what the loop in `dop853` reads of an explicit attempt: the piece, the state at its end,
the tolerances, and the slopes and switches at the explicit method's nodes. Both errors are O(h⁸),
so one control of the step serves both.
"""

from __future__ import annotations

import math

from delaycc.engine.arrays import EPSILON
from delaycc.engine.integrate.discontinuities import SMOOTH
from delaycc.engine.integrate.dop853_relax import NOISE_LEVEL, relax_tolerance
from delaycc.engine.integrate.dop853_step import Work
from delaycc.engine.integrate.jacobian import assemble, linearize
from delaycc.engine.integrate.past import Past, Reader
from delaycc.engine.integrate.radau_error import estimate_errors
from delaycc.engine.integrate.radau_newton import iterate
from delaycc.engine.integrate.radau_piece import evaluate_on_piece, guess_piece, rise
from delaycc.engine.integrate.radau_tableau import MODES
from delaycc.engine.integrate.radau_work import RadauWork
from delaycc.engine.integrate.sparse_lu import factorize, solve
from delaycc.engine.integrate.stepper import Accuracy, Record
from delaycc.engine.integrate.tableau import END_STAGE, NODES, STAGES
from delaycc.engine.native import helper, inlined

# A step whose iteration fails is given this error, which about halves it.
_DIVERGED_ERROR = 100.0
# An error is never taken to be smaller than this, since the next step's length divides by it.
_LEAST_ERROR = 1e-30
# After so many rejections, the piece before is no guide to this one.
_MOST_EXTRAPOLATED_TRIES = 2
# A step that took more iterations than this does not let the next one grow.
_MOST_EASY_ITERATIONS = 8
# Factors that cost more than this many evaluations of the field are worth keeping. They serve
# while the step stays the same to the first share, and takes no more than so many iterations.
_COSTLY_FACTORS = 30
_SAME_STEP = 1e-3
_MOST_STALE_ITERATIONS = 4
# With an error above this, the next step could grow by less than half. It then keeps its factors.
_HOLDING_ERROR = 0.02
# Every stage is well clear of the start of a step if rounding is below this share of the step.
_STAGE_CLEARANCE = 1e-3
# In a step below this share of the fastest time scale, nothing has had time to react.
_RESOLVED_SHARE = 1e-3
# Apart from what is counted on the way, an attempt takes about this much work.
_ATTEMPT_WORK = 1200
# An explicit step is stable up to about this many of the fastest time scale.
_EXPLICIT_STABILITY = 5.0
# Its stages show a pulse that is as narrow as one of so many parts of it.
_EXPLICIT_SAMPLES = 8


@helper
def radau_attempt(
    reader: Reader,
    past: Past,
    work: Work,
    radau: RadauWork,
    accuracy: Accuracy,
    clock: Record,
    control: Record,
    h: float,
    bias: float,
    smooth: bool,
) -> tuple[float, bool]:
    """Fill the piece, for a step h that carries on the one before if `smooth`.

    Returns its error in units of the tolerance, and whether the next step may be longer.
    """
    last, notes = clock.pieces, radau.notes[0]
    extrapolate = smooth and control.rejections < _MOST_EXTRAPOLATED_TRIES
    guess_piece(past, last, work.state, h, extrapolate)
    # A stiff state follows even a tiny shift in time, so only a step that needs the bias gets it.
    beside_stop = control.arrives or clock.level < SMOOTH
    shift = bias if beside_stop or bias > _STAGE_CLEARANCE * h else 0.0
    if beside_stop or abs(h - notes.factored_step) > _SAME_STEP * h:
        clock.work += linearize(reader, past, last, work, radau.jacobian, h)
        notes.fastest_rate = assemble(radau.jacobian, radau.factors, h, radau.rounding)
        factorize(radau.factors)
        _add_time_rounding(radau, EPSILON * abs(past.times[last]) + shift)
        clock.work += notes.factoring_work
        notes.factored_step = h

    for i in range(work.state.size):
        radau.errors[i] = 0.0
    converged, iterations = iterate(reader, past, work, radau, accuracy, clock, h, shift)
    explicit_steps = max(1.0, h * notes.fastest_rate / _EXPLICIT_STABILITY)
    clock.work += _ATTEMPT_WORK
    control.stable_step = _EXPLICIT_STABILITY / (notes.fastest_rate + 1e-300)
    if converged:
        # A force is sampled no more finely than the explicit method would have sampled it.
        gap = max(notes.pulse_width, h / (explicit_steps * _EXPLICIT_SAMPLES))
        estimate_errors(reader, past, work, radau, clock, h, shift, bias, gap)
    error = _LEAST_ERROR
    for i in range(work.state.size):
        if radau.errors[i] > error:
            error = radau.errors[i]
            control.worst_state = i
    if error == math.inf:
        # This tells the stepper's `failure` that a slope was not finite.
        for i in range(work.state.size):
            work.slopes[END_STAGE, i] = reader.outputs[i]
    else:
        _sample_slopes(past, last, work, h, error > 1 or not converged)
        if not converged:
            error = _DIVERGED_ERROR
        if error > 1:
            if not converged or h * notes.fastest_rate > _RESOLVED_SHARE:
                _drop_wild_states(work, radau, h)
            _relax_tolerances(past, last, work, radau, accuracy, control, h)
    if work.switch_peaks.size:
        if not converged:
            guess_piece(past, last, work.state, h, extrapolate)
        clock.work += _sample_switches(reader, past, last, work, h, bias)

    if error <= 1:
        notes.explicit_work += explicit_steps * STAGES * notes.field_work
    costly = notes.factoring_work > _COSTLY_FACTORS * notes.field_work
    keeps = costly and error <= 1 and iterations <= _MOST_STALE_ITERATIONS
    if not keeps:
        notes.factored_step = 0.0
    return error, iterations <= _MOST_EASY_ITERATIONS and not (keeps and error > _HOLDING_ERROR)


@inlined
def _add_time_rounding(radau: RadauWork, jitter: float) -> None:
    """Add to `radau.rounding` how far the states move if the stages' times are off by `jitter`."""
    for i in range(radau.rounding.size):
        for m in range(MODES):
            radau.sides[i, m] = jitter * radau.jacobian.drift[i]
    solve(radau.factors, radau.sides)
    for i in range(radau.rounding.size):
        radau.rounding[i] += abs(radau.sides[i, 0].real)


@inlined
def _sample_slopes(past: Past, last: int, work: Work, h: float, rejected: bool) -> None:
    """Give the piece's slope at its end, or at all the explicit nodes if it is `rejected`."""
    for s in range(1, STAGES):
        if rejected or s == END_STAGE:
            for i in range(work.state.size):
                work.slopes[s, i] = rise(past.pieces, last, i, NODES[s]) / h


@inlined
def _sample_switches(
    reader: Reader, past: Past, last: int, work: Work, h: float, bias: float
) -> int:
    """Give the switches along the piece at the explicit nodes. Returns the work done."""
    done = 0
    for s in range(1, STAGES):
        done += evaluate_on_piece(reader, past, last, work, NODES[s], h, bias)
        for i in range(work.state.size, work.slopes.shape[1]):
            work.slopes[s, i] = reader.outputs[i]
    return done


@inlined
def _drop_wild_states(work: Work, radau: RadauWork, h: float) -> None:
    """Keep the slopes and the errors only of states that are off by next to nothing.

    Those may just be leaving zero. After a failed iteration or an unresolved fast transient the
    others can be anywhere, and must not be given a tolerance to match.
    """
    largest = 0.0
    for i in range(work.state.size):
        largest = max(largest, work.peaks[i], h * abs(work.slopes[0, i]))
    for i in range(work.state.size):
        if radau.errors[i] * work.tolerances[i] > NOISE_LEVEL * largest:
            radau.errors[i] = 0.0
            for s in range(1, STAGES):
                work.slopes[s, i] = work.slopes[0, i]


@inlined
def _relax_tolerances(
    past: Past,
    last: int,
    work: Work,
    radau: RadauWork,
    accuracy: Accuracy,
    control: Record,
    h: float,
) -> None:
    """Offer an absolute tolerance to each state that failed, where the loop does so for the worst.

    An implicit step sets a whole chain of states moving from zero at once.
    """
    worst = control.worst_state
    for i in range(work.state.size):
        if radau.errors[i] > 1 and i != worst:
            control.worst_state = i
            relax_tolerance(past, last, work, accuracy.atol, control, h, radau.errors[i], math.inf)
    control.worst_state = worst
