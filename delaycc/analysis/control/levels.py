"""What a stimulus does at one phase: in the full equation, or in the reduced ones."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np
import sympy as sp

from delaycc.analysis.control.stimulus import Stimulus
from delaycc.analysis.phases import Arrival, NoPhase, relaxation_periods
from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array
from delaycc.engine.floquet.pairing import Histories
from delaycc.engine.integrate.integrator import Breakdown, Integrator
from delaycc.errors import OutOfRangeError
from delaycc.reduction.locate.location import has_delayed_events, locator_for
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.forcing import Forcing
from delaycc.stages.runs import run, stored_history
from delaycc.stages.system import forced_code

LEVELS = ("dde", "reduced", "phase")
# The cycle is fitted as a history to this tolerance, which is that of a direct asymptotic phase.
_HISTORY_RTOL = 1e-11
# Below this part of its unit, an amplitude no longer moves the phase: the drift is quadratic in it.
_DECAYED = 1e-5
# The reduced equations run free for this many relaxation times at once, and at most so often.
_RELAXATIONS, _ROUNDS = 12, 10


class Outcome(NamedTuple):
    """The lasting `shift`, which is not wrapped, and the `amplitudes` (modes,) at the end.

    Where there is no shift it is NaN, and `reason` says why.
    """

    shift: float
    amplitudes: Array
    reason: str = ""


class Level(Protocol):
    def __call__(self, phase: float) -> Outcome:
        """The outcome of the stimulus whose t = 0 falls at this phase."""


def level_of(reduction: Reduction, stimulus: Stimulus, level: str) -> Level:
    if level == "dde":
        return _Full(reduction, stimulus)
    return _Reduced(reduction, stimulus, "phase" if level == "phase" else "nonlinear")


class _Full:
    """One run takes the full equation through the stimulus, and on until it is back in step."""

    def __init__(self, reduction: Reduction, stimulus: Stimulus) -> None:
        self._frame, self._stimulus = frame_of(reduction), stimulus
        model = self._frame.model
        self._force = Forcing.of(model, stimulus.forcing, [stimulus.duration])
        self._field = forced_code(model, self._force.terms).bind(model.parameters)
        factors = self._force.impulses.factors
        self._observed = lowered(model.states, factors).bind(model.parameters) if factors else None
        self._arrival = Arrival(reduction.cycle)
        # A history does not say which delayed events wait, so it has no location.
        locates = reduction.modes and not has_delayed_events(self._frame)
        self._locator = locator_for(self._frame) if locates else None

    def __call__(self, phase: float) -> Outcome:
        frame, force = self._frame, self._force
        first = phase + self._stimulus.start
        history = frame.cycle.history(first)
        field = self._field.with_longest(self._locator.reach) if self._locator else self._field
        past, state, rough = stored_history(history, field, _HISTORY_RTOL, math.inf, self._observed)
        left: list[Array] = []

        def stimulated(rtol: float) -> Integrator:
            solver = Integrator(
                self._field,
                frame.model.state_names,
                past,
                state,
                rtol=rtol,
                observed=self._observed,
                max_step=frame.period / 4,
                rough=rough,
                stops=force.stops,
            )
            if history.unfinished is not None:
                solver.resume(history.unfinished.waiting)
            end = np.array([self._stimulus.duration])
            run(solver, end, force.impulses.actions(solver, np.add), dense=True)
            if not left:
                left.append(self._amplitudes(Histories(solver.past, end, solver.state[None])))
            return solver

        try:
            shift = self._arrival.phase(stimulated) - first
        except NoPhase as error:
            return Outcome(math.nan, left[0], f"The solution {error.fate}.")
        except Breakdown as error:
            unknown = np.full(frame.modes, np.nan)
            return Outcome(math.nan, unknown, f"The solution breaks down. {error}")
        return Outcome(shift, left[0])

    def _amplitudes(self, history: Histories) -> Array:
        """R of one history, or NaN if no point of the reduction describes it."""
        if self._locator is not None:
            found = self._locator(history)
            if not (found.remote[0] or self._frame.untrusted(found.points[0, 1:])):
                return np.asarray(found.points[0, 1:])
        return np.full(self._frame.modes, np.nan)


class _Reduced:
    """The reduced equations in one of their forms, which then run free until R has decayed."""

    def __init__(self, reduction: Reduction, stimulus: Stimulus, form: str) -> None:
        self._reduction, self._stimulus, self._form = reduction, stimulus, form
        self._frame = frame_of(reduction)

    def __call__(self, phase: float) -> Outcome:
        frame, stimulus = self._frame, self._stimulus
        first = phase + stimulus.start
        left = np.full(frame.modes, np.nan)
        try:
            point = self._after(
                stimulus.duration, np.append(first, np.zeros(frame.modes)), stimulus.forcing
            )
            drift = 0.0
            if self._form != "phase":
                # With a negative multiplier, R changes its sign wherever the phase wraps.
                flips = point[0] // frame.period % 2
                left = point[1 : 1 + frame.modes] * (frame.coordinates.twists if flips else 1)
                drift = self._drift(point)
        except (OutOfRangeError, Breakdown) as error:
            return Outcome(math.nan, left, str(error))
        return Outcome(float(point[0] + drift - first - stimulus.duration), left)

    def _after(self, time: float, point: Array, forcing: dict[str, sp.Expr] | None) -> Array:
        return np.asarray(self._reduction.simulate([time], point, forcing, form=self._form).x[-1])

    def _drift(self, point: Array) -> float:
        """What the phase gains from a point (φ, R, θ) on, while R decays."""
        frame = self._frame
        if not frame.has_nonlinear_term:
            return 0.0
        stride = _RELAXATIONS * frame.period * relaxation_periods(frame.cycle)
        first = point[0]
        for done in range(_ROUNDS):
            if np.linalg.norm(point[1 : 1 + frame.modes]) < _DECAYED * frame.amplitude_unit:
                return float(point[0] - first - done * stride)
            point = self._after(stride, point, None)
        raise OutOfRangeError("The reduced equations do not come back to the cycle.")
