"""Runs of the forced oscillator at each level, which give its phase once in each period."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import sympy as sp

from delaycc.analysis.entrainment import export
from delaycc.analysis.entrainment.averaged import Averaged
from delaycc.analysis.entrainment.forced import Forced
from delaycc.analysis.entrainment.levels.transients import advance
from delaycc.analysis.entrainment.rotation_counters import Angle, Counter, counter_for
from delaycc.analysis.entrainment.waveform import TURN
from delaycc.codegen.fields import FieldCode, lowered
from delaycc.engine.arrays import Array
from delaycc.engine.integrate.history import constant_past
from delaycc.engine.integrate.integrator import Integrator
from delaycc.engine.integrate.past import TERMS, Past, states_at
from delaycc.engine.integrate.stiffness import STEPPERS
from delaycc.engine.switched.kicks import Kicks
from delaycc.engine.switched.waiting import waiting_on
from delaycc.errors import ConvergenceError, OutOfRangeError
from delaycc.model.histories.history import as_history
from delaycc.model.histories.record import History
from delaycc.model.symbols import t
from delaycc.reduction.equations.fourier_series import FULL_ACCURACY
from delaycc.reduction.equations.trajectory import KickFlow
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.runs import stored_history

# A run keeps no more than about this many cycles of its solution at once.
_STORED_CYCLES = 256
# A run that needs more steps than this for each cycle, or period of the force, has run away.
_MOST_STEPS = 20_000
# The reduced equations are not stiff, so with this many they crawl towards a pole.
_MOST_REDUCED_STEPS = 2000
# No step is longer than this part of the force's period, or of the cycle's at the reduced level.
_LONGEST_STEP = 1 / 6
# Steps end on those intervals of a waveform's mesh that are narrower than this angle.
_NARROW = 0.1
# The averaged equations end where 1 + a0 R falls to this.
_NEAR_POLE = 1e-3


@dataclass
class Run:
    """One solution, which is carried on for more and more periods of the force.

    `check` raises an `OutOfRangeError` for states (times, n) at which its equations do not hold.
    """

    integrator: Integrator
    counter: Counter
    period: float
    ratio: float
    kicks: Kicks | None = None
    move: Callable[[Array, Array], Array] = np.add
    check: Callable[[Array], None] | None = None
    forgets: bool = True
    most_steps: int = _MOST_STEPS

    def __post_init__(self) -> None:
        self.periods = 0
        self.phases, self.sizes = np.empty(0), np.empty(0)

    def extend(self, periods: int) -> None:
        """Go on to so many periods in all, and add to the `phases` and `sizes` of the counter."""
        integrator = self.integrator
        while self.periods < periods:
            first = self.periods
            last = min(periods, first + math.ceil(_STORED_CYCLES * self.ratio))
            steps = math.ceil(self.most_steps * (last - first) / min(self.ratio, 1))
            steps += integrator.count("steps")
            if first and self.forgets:
                integrator.forget(integrator.time)
            self._advance(last * self.period, steps)
            if self.check is not None:
                past = integrator.past
                self.check(states_at(past, past.times[past.times >= first * self.period]))
            phases, sizes = self.counter.read(integrator, first, last)
            self.phases = np.concatenate([self.phases, phases])
            self.sizes = np.concatenate([self.sizes, sizes])
            self.periods = last

    def _advance(self, end: float, steps: int) -> None:
        try:
            if not advance(self.integrator, end, steps, self.kicks, self.period, self.move):
                raise ConvergenceError("The solution runs away.")
        except ConvergenceError:
            if self.check is None:
                raise
            raise OutOfRangeError("The run meets a pole of the reduced equations.") from None


class Runs(Protocol):
    """The runs of one level. They start on the free cycle."""

    def start(self, strength: float, ratio: float, phase: float, periods: int) -> Run:
        """The run from a phase, in cycles, that may last for so many periods of the force."""


class FullRuns:
    """Runs of the delay equation."""

    def __init__(self, forced: Forced, rtol: float) -> None:
        self._forced, self._rtol = forced, rtol
        self.counter = counter_for(forced)
        self._rates = forced.rate_parameters(forced.copies.rates)
        self._pasts: dict[tuple[float, float], tuple[Past, Array, Array]] = {}

    def start(self, strength: float, ratio: float, phase: float, periods: int) -> Run:
        forced, frame = self._forced, self._forced.frame
        values, period = forced.values(strength, ratio) | self._rates, frame.period / ratio
        field = forced.full_code.bind(values)
        kicks = _kicks(forced, lambda: forced.jump_code, values)
        jumps = None if kicks is None else kicks.field
        key = phase, field.reach()
        if key not in self._pasts or field.varying:
            history = self._history(phase * frame.period)
            stored = stored_history(history, field, self._rtol, math.inf, jumps)
        else:
            stored = self._pasts[key]
        if not field.varying:
            self._pasts[key] = stored
        integrator = Integrator(
            field,
            frame.model.state_names,
            *stored[:2],
            rtol=self._rtol,
            observed=jumps,
            rough=stored[2],
            max_step=_LONGEST_STEP * period,
            stops=_stops(forced, period, periods),
        )
        if field.events is not None:
            integrator.resume(waiting_on(frame.orbit, phase * frame.period))
        return Run(
            integrator, self.counter(period), period, ratio, kicks, forgets=not field.varying
        )

    def _history(self, phi: float) -> History:
        """The cycle up to a phase, in the frame of the full code."""
        frame = self._forced.frame
        if self._rates:
            return History(lambda sigma: frame.orbit.unwound(phi + sigma))
        return as_history(frame.model, frame.cycle.history(phi))


class ReducedRuns:
    """Runs of the equations for (φ, R) that are not averaged."""

    def __init__(self, forced: Forced, rtol: float) -> None:
        self._forced, self._rtol = forced, rtol

    def start(self, strength: float, ratio: float, phase: float, periods: int) -> Run:
        forced, frame = self._forced, self._forced.reduced_frame
        values, period = forced.values(strength, ratio), frame.period / ratio
        kicks = _kicks(forced, lambda: forced.reduced_jump_code, values)
        point, atol = _first_point(frame, phase, self._rtol)
        integrator = Integrator(
            forced.reduced_code.bind(values),
            frame.variables,
            constant_past(point, 1.0),
            point,
            rtol=FULL_ACCURACY,
            atol=atol,
            observed=None if kicks is None else kicks.field,
            max_step=_LONGEST_STEP * min(period, frame.period),
            stops=_stops(forced, period, periods),
            stepper=STEPPERS["explicit"],
        )
        counter = Angle(np.eye(point.size)[0] / frame.period, period)
        run = Run(
            integrator,
            counter,
            period,
            ratio,
            kicks,
            check=self._check,
            most_steps=_MOST_REDUCED_STEPS,
        )
        if kicks is not None:
            kicked = np.array(forced.waveform.forced)
            run.move = KickFlow(frame, "nonlinear", frame.variables, kicked, FULL_ACCURACY, atol)
        return run

    def _check(self, points: Array) -> None:
        _require_in_range(self._forced.frame, points)


class AveragedRuns:
    """Runs of the averaged `equations` for (ψ, R)."""

    def __init__(self, forced: Forced, rtol: float, equations: Averaged) -> None:
        self._forced, self._rtol, self._equations = forced, rtol, equations
        states, waveform = tuple(map(sp.Function, forced.variables)), forced.waveform
        speed = sp.Rational(*forced.locking) * waveform.ratio
        variables = [state(t) for state in states]
        sides, _ = export.right_hand_sides(equations, variables, waveform.strength, speed, rtol)
        self._code = lowered(states, tuple(sides))

    def start(self, strength: float, ratio: float, phase: float, periods: int) -> Run:
        forced, frame = self._forced, self._forced.frame
        if abs(ratio / forced.natural - 1) > self._equations.reach(strength):
            raise OutOfRangeError("The ratio is too far from the tip of the tongue for the series.")
        point, atol = _first_point(frame, phase, self._rtol)
        field = self._code.bind(forced.values(strength, ratio))
        past, period = constant_past(point, 1.0), frame.period / ratio
        integrator = Integrator(field, forced.variables, past, point, rtol=FULL_ACCURACY, atol=atol)
        counter = Angle(np.eye(point.size)[0] / frame.period, period, 1 / forced.natural)
        return Run(integrator, counter, period, ratio, check=self._check)

    def _check(self, points: Array) -> None:
        _require_in_range(self._forced.frame, points)
        if self._equations.denominator(points[:, 1:]).min() < _NEAR_POLE:
            raise OutOfRangeError("The amplitude reaches the pole of the averaged equations.")


def _first_point(frame: Frame, phase: float, rtol: float) -> tuple[Array, Array]:
    """(φ, R) on the cycle, and their absolute tolerances, since φ is no less exact for growing."""
    units = np.append(frame.period / (2 * np.pi), np.full(frame.modes, frame.typical_amplitude))
    return phase * frame.period * np.eye(units.size)[0], rtol * units


def _require_in_range(frame: Frame, points: Array) -> None:
    if frame.modes:
        (low, high), sizes = frame.branch_range, frame.signed_size(points[:, 1:])
        if sizes.min() < low or sizes.max() > high:
            raise OutOfRangeError("An amplitude leaves the range in which the equations hold.")


def _kicks(
    forced: Forced, code: Callable[[], FieldCode], values: dict[sp.Symbol, float]
) -> Kicks | None:
    if not forced.waveform.impulses:
        return None
    fractions = forced.fractions(forced.impulse_angles, 1)
    return Kicks(fractions, code().bind(values), fractions.size, np.empty(0))


def sharp_angles(forced: Forced) -> Array:
    """The angles at which the waveform jumps or has a narrow part."""
    mesh = forced.waveform.mesh
    return np.append(forced.waveform.breaks, mesh.edges[:-1][mesh.widths < _NARROW])


def _stops(forced: Forced, period: float, periods: int) -> Array | None:
    """Rows (time, level) at the `sharp_angles`, so that no step passes them."""
    angles = sharp_angles(forced)
    if not angles.size:
        return None
    times = period * (np.unique(angles % TURN) / TURN + np.arange(periods)[:, None]).ravel()
    return np.column_stack([times, np.full(times.size, TERMS)])[times > 0]
