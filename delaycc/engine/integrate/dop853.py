"""The default stepper: Dormand and Prince's explicit method of order 8, for delay equations.

This file has the loop. One step's arithmetic is in `dop853_step`, and its length is chosen in
`dop853_control`. The same loop serves stiff equations, whose attempts are made by `radau_step`.
"""

from __future__ import annotations

import math

import numpy as np

from delaycc.engine.arrays import EPSILON, Array
from delaycc.engine.integrate.discontinuities import SAME_TIME, SMOOTH, Schedule, arrive, next_stop
from delaycc.engine.integrate.dop853_control import (
    accept,
    accept_crossing,
    approach_switch,
    between_steps,
    can_halve,
    choose_step,
    first_step,
    new_controllers,
    reject,
    resume,
)
from delaycc.engine.integrate.dop853_relax import relax_tolerance
from delaycc.engine.integrate.dop853_step import (
    CLEAR,
    CROSSED,
    LOST,
    NEGATIVE,
    POSITIVE,
    Work,
    check_switches,
    evaluate_stages,
    predict,
    write_piece,
)
from delaycc.engine.integrate.dop853_zero import Repair, has_nan
from delaycc.engine.integrate.past import (
    TERMS,
    Past,
    Reader,
    forget_reads,
    read_newest,
    read_newest_slope,
    value,
)
from delaycc.engine.integrate.radau_step import radau_attempt
from delaycc.engine.integrate.radau_work import RadauWork
from delaycc.engine.integrate.stepper import (
    DEEPEST_TROUGH,
    Accuracy,
    Failure,
    Problem,
    Record,
    Status,
)
from delaycc.engine.integrate.switching import first_crossing
from delaycc.engine.integrate.tableau import END_STAGE, STAGES
from delaycc.engine.native import inlined, kernel

# A discontinuity up to this level is a jump in the slope, which must then be computed anew.
_SLOPE_LEVEL = 1.0
# Past a discontinuity up to this level, the piece before is a worse guess than a straight line.
_ROUGH_LEVEL = 3.0
# A step that reads its own piece is iterated at most this often, and stops growing near that.
_MOST_ITERATIONS = 8
_MOST_EASY_ITERATIONS = 6
# The iteration has converged once it changes the piece by less than this many tolerances.
_CONVERGED = 0.1
# It has too if it contracts by the first factor, and the next change would be below the second.
_FAST_CONTRACTION = 0.1
_NEGLIGIBLE_CHANGE = 0.01
# A step that reads its own slope contracts no faster for being short, and an error in that slope
# is passed on. So it is iterated for longer, until the slope would change a usual step by this many
# tolerances, or so many iterations in a row bring no gain.
_MOST_NEUTRAL_ITERATIONS = 300
_SLOPE_CONVERGED = 0.01
_MOST_STALLED = 8
# A step whose iteration fails is given this error, which about halves it.
_DIVERGED_ERROR = 100.0
# Locating a switch takes about this many evaluations of the field.
_LOCATING_COST = 60
# A state that grows out of a trough passes between these shares of its peak. One that is kicked or
# switched on does not.
_GROWN_AGAIN, _STILL_TINY = 1e-150, 1e-100


class Dop853:
    """The `Stepper` for equations that are not stiff."""

    def __init__(self, problem: Problem) -> None:
        n = problem.field.size
        switches = problem.reader.outputs.size - n
        self._problem = problem
        self._controllers = new_controllers()
        self._repair: Repair | None = None
        self._work = Work(
            state=problem.state,
            peaks=problem.peaks,
            signs=np.zeros(n, dtype=np.int64),
            slopes=np.zeros((STAGES, n + switches)),
            switch_peaks=np.zeros(switches),
            end_state=np.empty(n),
            tolerances=np.zeros(n),
            terms=np.empty(TERMS),
        )

    @property
    def tolerances(self) -> Array:
        """The error that each state was allowed in the last step."""
        return self._work.tolerances

    @property
    def steps_freely(self) -> bool:
        """Whether the last step's length was set by its error, and not by a stop or a switch."""
        return not self._controllers["clipped"][0]

    def advance(
        self,
        past: Past,
        end: float,
        most_steps: int,
        most_work: int,
        radau: RadauWork | None = None,
    ) -> Status:
        """As `Stepper.advance`. With `radau`, the steps are implicit ones."""
        problem = self._problem
        status = _advance(
            problem.reader if self._repair is None else self._repair.reader,
            past,
            self._work,
            radau,
            problem.accuracy,
            problem.schedule,
            problem.clocks,
            self._controllers,
            problem.shortest_delay,
            problem.watched,
            end,
            most_steps,
            most_work,
        )
        if status == Status.STUCK and self._repair is None and np.isnan(self._work.slopes).any():
            self._repair = Repair(problem.reader, self._work)
            self._controllers["repaired"] = True
            return self.advance(past, end, most_steps, most_work, radau)
        return Status(status)

    def failure(self) -> Failure:
        # The first stage that went wrong is the cause, since the later ones are built on it.
        wrong = np.argwhere(~np.isfinite(self._work.slopes[:, : self._work.state.size]))
        if wrong.size:
            return Failure(int(wrong[0, 1]), finite=False)
        return Failure(int(self._controllers["worst_state"][0]), finite=True)


@kernel("the integrator")
def _advance(
    reader: Reader,
    past: Past,
    work: Work,
    radau: RadauWork | None,
    accuracy: Accuracy,
    schedule: Schedule,
    clocks: Array,
    controllers: Array,
    shortest_delay: float,
    watched: bool,
    end: float,
    most_steps: int,
    most_work: int,
) -> int:
    """Solve x'(t) = f(t, x(t), past) towards `end`, and return the value of a `Status`.

    Each pass of the loop is one attempt at a step from t to t + h. It looks for the polynomial

        p(θ) = x(t) + h Σm θ^m Σs DENSE[m, s] k[s],
        k[s] = f(t + NODES[s] h, x(t) + h Σj WEIGHTS[s, j] k[j], past and p),

    in which p appears on the right only if h is longer than a delay. The attempt is accepted if no
    switch changes sign in it and its error is within the tolerance. Then p joins the past, as
    coefficients of the shape (n, TERMS), and the last slope becomes the next step's first.

    numba compiles one loop for `radau` None, and another when it is first given.
    """
    clock, control = clocks[0], controllers[0]
    n = work.state.size
    longest_lag = schedule.lags[-1] if schedule.lags.size else 0.0
    slope_known = False
    crossings = control.crossings
    resume(control)
    if watched:
        # The last call may have ended in a step that fell short of its switch.
        control.crossings = crossings
    while True:
        time, last = clock.time, clock.pieces
        clock.level = arrive(schedule, time, clock.level)
        if end - time <= SAME_TIME * abs(time):
            return Status.ARRIVED.value
        spent = clock.steps >= most_steps or clock.work >= most_work
        if last >= past.rates.size or (spent and between_steps(control)):
            return Status.PAUSED.value

        # Choose the step, and open its piece with a guess if anything will read it.
        stop = next_stop(schedule, end)
        h = choose_step(control, time, stop, accuracy.max_step)
        if h == 0:
            return Status.STUCK.value
        past.times[last] = time
        past.times[last + 1] = time + h
        past.rates[last] = 1 / h
        slope_known = slope_known and clock.level > _SLOPE_LEVEL
        smooth = clock.level > _ROUGH_LEVEL
        implicit = h > shortest_delay
        if implicit or control.crossing or not slope_known:
            predict(past, last, work, h, smooth and slope_known and not control.crossing)

        # The bias exceeds the rounding in a delayed time, but stays well inside the step.
        farthest = min(longest_lag, abs(time) + h + schedule.extent)
        bias = min(0.25 * h, 2 * SAME_TIME * (abs(time) + farthest))
        if not slope_known:
            clock.work += evaluate_stages(reader, past, last, work, h, bias, range(1))
            if not _start_line(past, last, work, h):
                return Status.STUCK.value
            slope_known = True
        if control.proposed == 0:
            control.proposed = first_step(work.state, work.slopes[0], time, end, shortest_delay)
            continue

        # Next to a switch, the straight line that the piece now holds is the whole step.
        if control.crossing:
            for i in range(n):
                work.end_state[i] = value(past, last, i, time + h)
            _commit(past, work, clock, stop if control.arrives else time + h, _SLOPE_LEVEL)
            if accept_crossing(control, time, clock.time):
                return Status.CHATTERING.value
            if watched:
                return Status.CROSSED.value
            continue

        if radau is None:
            error, count = _solve(reader, past, work, accuracy, clock, control, h, bias, implicit)
            if count == 0:
                return Status.STUCK.value
            may_grow = count <= _MOST_EASY_ITERATIONS
        else:
            carries_on = clock.level > _SLOPE_LEVEL
            error, may_grow = radau_attempt(
                reader, past, work, radau, accuracy, clock, control, h, bias, carries_on
            )
        verdict = CLEAR
        if work.switch_peaks.size:
            verdict = check_switches(work.slopes, n, work.switch_peaks)
        if verdict == CROSSED:
            # The stages beyond the switch have spoilt the piece, so the search runs on a guess.
            predict(past, last, work, h, smooth)
            resolution = max(control.resolution, 4 * EPSILON * h)
            distance = first_crossing(reader, past, last, work.slopes[0], h, resolution)
            approach_switch(control, h, distance, watched)
            clock.work += _LOCATING_COST * reader.inputs.size
        elif verdict != CLEAR and can_halve(control, h):
            control.switch_distance = 0.5 * h
        elif error > 1:
            reject(control, h, error)
            if error < math.inf:
                relax_tolerance(past, last, work, accuracy.atol, control, h, error, end - time)
        else:
            _commit(past, work, clock, stop if control.arrives else time + h, SMOOTH)
            accept(control, h, error, may_grow)


@inlined
def _start_line(past: Past, last: int, work: Work, h: float) -> bool:
    """Give the piece the slope of stage 0. Returns whether that slope is finite."""
    for i in range(work.state.size):
        past.pieces[last, i, 1] = h * work.slopes[0, i]
        if not math.isfinite(work.slopes[0, i]):
            return False
    return True


@inlined
def _solve(
    reader: Reader,
    past: Past,
    work: Work,
    accuracy: Accuracy,
    clock: Record,
    control: Record,
    h: float,
    bias: float,
    implicit: bool,
) -> tuple[float, int]:
    """Compute the stages and the piece, by fixed-point iteration if the step reads that piece.

    Returns the error in units of the tolerance, and the number of iterations. That is 0 at the
    first NaN of a run, for which the stepper must get its `Repair`.
    """
    iterations = 0
    last_change = least_change = math.inf
    stalled = 0
    forget_reads(reader)
    while True:
        clock.work += evaluate_stages(reader, past, clock.pieces, work, h, bias, range(1, STAGES))
        if not control.repaired and has_nan(work, 0, STAGES):
            return math.inf, 0
        error, control.worst_state, change = write_piece(past, clock.pieces, work, accuracy, h)
        iterations += 1
        if read_newest_slope(reader) and error < math.inf:
            stalled = 0 if change < least_change else stalled + 1
            least_change = min(least_change, change)
            given_up = stalled == _MOST_STALLED or iterations == _MOST_NEUTRAL_ITERATIONS
            if change * max(h, control.longest) < _SLOPE_CONVERGED * h or given_up:
                return (error, 1) if change < _CONVERGED else (_DIVERGED_ERROR + error, iterations)
            continue
        if not (implicit and read_newest(reader)) or change < _CONVERGED or error == math.inf:
            return error, iterations
        contracts = iterations > 1 and change < _FAST_CONTRACTION * last_change
        if contracts and change * change < _NEGLIGIBLE_CHANGE * last_change:
            return error, iterations
        if iterations == _MOST_ITERATIONS or change > last_change:
            return max(error, _DIVERGED_ERROR), iterations
        last_change = change


@inlined
def _follow_trough(work: Work, clock: Record, i: int, share: float) -> None:
    """Note if a state, now at this `share` of its peak, grows again from digits that were lost."""
    # An unstable step also makes a tiny state grow, but against its slope.
    grows = work.slopes[END_STAGE, i] / work.state[i] > 0
    if share < DEEPEST_TROUGH and work.signs[i] in (POSITIVE, NEGATIVE):
        work.signs[i] |= LOST
    elif work.signs[i] & LOST and share > _GROWN_AGAIN and grows:
        clock.regrown = i + 1


@inlined
def _commit(past: Past, work: Work, clock: Record, time: float, level: float) -> None:
    """Move to the end of the step, at `time`, where there is a discontinuity of this `level`."""
    clock.time = time
    clock.level = level
    clock.steps += 1
    clock.pieces += 1
    past.times[clock.pieces] = time
    for i in range(work.state.size):
        work.state[i] = work.end_state[i]
        size = abs(work.state[i])
        work.peaks[i] = max(work.peaks[i], size)
        if 0 < size < _STILL_TINY * work.peaks[i]:
            _follow_trough(work, clock, i, size / work.peaks[i])
        if work.state[i] > 0:
            work.signs[i] |= POSITIVE
        elif work.state[i] < 0:
            work.signs[i] |= NEGATIVE
    for i in range(work.slopes.shape[1]):
        work.slopes[0, i] = work.slopes[END_STAGE, i]
