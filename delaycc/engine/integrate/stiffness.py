"""The choice between the explicit and the implicit method, which is made between native calls.

It rests on counts of work and on the solution alone, so it is the same on every machine, and
whether or not the implicit method has been compiled. A run that never needs it pays nothing.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from delaycc.engine.integrate.dop853 import Dop853
from delaycc.engine.integrate.dop853_control import ENDLESS
from delaycc.engine.integrate.jacobian_plan import Differentiable
from delaycc.engine.integrate.past import TERMS, Past, states_at
from delaycc.engine.integrate.radau_work import RadauWork, radau_work
from delaycc.engine.integrate.stepper import Failure, Problem, Status, Stepper
from delaycc.errors import LimitError

_log = logging.getLogger("delaycc")

# The implicit method has to be compiled once, so it is not tried in a run that the explicit one can
# finish with this much work, about half a second. A run without an end waits for the second amount.
_AFFORDABLE_WORK = 100_000_000
_ENDLESS_WORK = 10_000_000
# The equation is stiff if one polynomial could stand for this many explicit steps.
_SPAN = 32
# It may miss them by this many tolerances, since they carry errors of their own.
_FIT = 30.0
# A method takes at least this many steps before it is judged.
_TRIAL_STEPS = 128
# The explicit method comes back if it would have needed less than this share of the work.
_CLEAR_GAIN = 0.7
# The short steps of the explicit method find a narrow pulse in a force by themselves. The implicit
# one looks for those that last this share of the run.
_PULSE_SHARE = 1e-4
# A polynomial is fitted to the steps at these points of [−1, 1].
_POINTS = chebyshev.chebpts2(2 * TERMS - 1)


def _pulse_width(problem: Problem, start: float) -> float:
    """The narrowest pulse to look for. Only a run that is forced has a longest step of its own."""
    if problem.accuracy.max_step == math.inf:
        return math.inf
    return _PULSE_SHARE * (float(problem.clocks[0]["goal"]) - start)


class Radau:
    """The `Stepper` for stiff equations: the explicit method's loop, with implicit attempts."""

    def __init__(self, problem: Problem) -> None:
        self._loop = Dop853(problem)
        self._radau = radau_work(problem.field)
        self._problem = problem
        self._start = float(problem.clocks[0]["time"])

    def advance(self, past: Past, end: float, most_steps: int, most_work: int) -> Status:
        self._radau.notes["pulse_width"] = _pulse_width(self._problem, self._start)
        return self._loop.advance(past, end, most_steps, most_work, self._radau)

    def failure(self) -> Failure:
        return self._loop.failure()


class Automatic:
    """The `Stepper` that starts explicit, and is implicit for as long as that takes less work."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._clock = problem.clocks[0]
        self._start = float(self._clock["time"])
        self._loop = Dop853(problem)
        self._possible = isinstance(problem.field.function, Differentiable)
        self._radau: RadauWork | None = None
        self._stiff = False
        # Until the run proves long, it is judged only where it pauses anyway.
        self._long = False
        # The counts of steps and of work when the method was last judged, and the steps from there
        # to the next judgement. The shortest interval doubles after each trial that did not pay.
        self._judged_steps = self._judged_work = 0
        self._interval = self._shortest_interval = _TRIAL_STEPS
        self._on_trial = False

    def advance(self, past: Past, end: float, most_steps: int, most_work: int) -> Status:
        due = self._judged_steps + self._interval
        if self._long:
            most_steps = min(most_steps, due)
        if self._stiff:
            assert self._radau is not None
            self._radau.notes["pulse_width"] = _pulse_width(self._problem, self._start)
            before = self._clock["steps"]
            status = self._loop.advance(past, end, most_steps, most_work, self._radau)
            self._clock["implicit_steps"] += self._clock["steps"] - before
            if status == Status.STUCK:
                # The explicit method needs no Jacobian, so it has the last word.
                self._leave_implicit(paid=False)
                return self._loop.advance(past, end, most_steps, most_work)
        else:
            status = self._loop.advance(past, end, most_steps, most_work)
        failed = status in (Status.STUCK, Status.CHATTERING)
        if self._clock["steps"] >= due and self._possible and not failed:
            if self._stiff:
                self._judge_implicit()
            else:
                self._judge_explicit(past, status)
        return status

    def failure(self) -> Failure:
        return self._loop.failure()

    def _judge_explicit(self, past: Past, status: Status) -> None:
        count = int(self._clock["pieces"])
        if count <= _SPAN:
            self._wait(_TRIAL_STEPS)
            return
        kept = slice(count - _SPAN, count)
        recent = Past(past.times[count - _SPAN : count + 1], past.rates[kept], past.pieces[kept])
        span = float(recent.times[-1] - recent.times[0])
        self._long = self._long or self._is_long(span / _SPAN)
        if not self._long or status != Status.PAUSED:
            # A step that ends on a stop says nothing, so the next judgement gets a pause.
            self._wait(self._interval)
        elif span < self._problem.accuracy.max_step and self._is_one_polynomial(recent):
            self._enter_implicit()
        else:
            self._wait(2 * self._interval)

    def _is_long(self, step: float) -> bool:
        """Whether the run, at this length of step, is long enough to be worth a compilation."""
        steps, work = int(self._clock["steps"]), int(self._clock["work"])
        left = float(self._clock["goal"] - self._clock["time"])
        if left > ENDLESS:
            return work > _ENDLESS_WORK
        return work * (steps * step + left) > _AFFORDABLE_WORK * steps * step

    def _is_one_polynomial(self, recent: Past) -> bool:
        """Whether the steps are far shorter than accuracy asks, so that stability holds them."""
        if not self._loop.steps_freely:
            return False
        start, end = recent.times[[0, -1]]
        values = states_at(recent, start + (end - start) * (_POINTS + 1) / 2)
        scale = self._loop.tolerances + self._problem.accuracy.rtol * np.abs(values).max(axis=0)
        scaled = (values - values[0]) / scale
        basis = np.linalg.qr(chebyshev.chebvander(_POINTS, TERMS - 1))[0]
        return bool(np.abs(scaled - basis @ (basis.T @ scaled)).max() < _FIT)

    def _judge_implicit(self) -> None:
        assert self._radau is not None
        spent = self._clock["work"] - self._judged_work
        if self._radau.notes["explicit_work"][0] < _CLEAR_GAIN * spent:
            self._leave_implicit(paid=not self._on_trial)
        else:
            self._on_trial = False
            self._wait(_TRIAL_STEPS)

    def _enter_implicit(self) -> None:
        if self._radau is None:
            try:
                self._radau = radau_work(self._problem.field)
            except LimitError:
                self._possible = self._long = False
                return
        _log.debug("The equations are stiff at t = %g.", self._clock["time"])
        self._radau.notes["factored_step"] = 0.0
        self._stiff = self._on_trial = True
        self._wait(_TRIAL_STEPS)

    def _leave_implicit(self, paid: bool) -> None:
        _log.debug("The equations are not stiff at t = %g.", self._clock["time"])
        self._stiff = False
        self._shortest_interval = _TRIAL_STEPS if paid else 2 * self._shortest_interval
        self._wait(self._shortest_interval)

    def _wait(self, steps: int) -> None:
        """Count from here, and judge again after so many steps."""
        self._judged_steps = int(self._clock["steps"])
        self._judged_work = int(self._clock["work"])
        self._interval = steps
        if self._radau is not None:
            self._radau.notes["explicit_work"] = 0.0


STEPPERS: dict[str, Callable[[Problem], Stepper]] = {
    "auto": Automatic,
    "explicit": Dop853,
    "stiff": Radau,
}
