"""The asymptotic phase: that of the point on the cycle with which a history ends up in step."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.floquet.pairing import Histories
from delaycc.engine.integrate.integrator import Breakdown, Integrator
from delaycc.engine.integrate.lowering import window_tail
from delaycc.engine.integrate.past import states_at
from delaycc.errors import NoCycleError, OutOfRangeError, warn
from delaycc.model.arguments import HistoryLike
from delaycc.model.histories.history import as_history
from delaycc.progress import clocked
from delaycc.reduction.driver import ReductionLike, reduce
from delaycc.reduction.frames.floquet import floquet_frame
from delaycc.reduction.locate.levels import level_departure, other_level
from delaycc.reduction.locate.locator import Locator
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.arguments import choice
from delaycc.stages.cycle import Cycle, any_cycle, solved_cycle, trivial_mode
from delaycc.stages.runs import stored_history
from delaycc.stages.spectrum import checked_adjoint
from delaycc.stages.system import field_of

# The run that counts has the first tolerance, and the one that shows its error has the second.
_RTOL, _CHECK_RTOL = 1e-12, 1e-11
# Distances are parts of the oscillation's size, and the phase's error is about their square.
# Within the first it falls steadily, and within the second it is below the integrator's error.
_NEAR, _ARRIVED = 1e-3, 1e-6
# The phase has settled if it moves by less than this part of the period in one relaxation time.
_SETTLED = 1e-9
# A solution gets this many periods or relaxation times, whichever is longer, to come near the
# cycle, and more for as long as its oscillation keeps growing, up to a further factor.
_PERIODS, _RELAXATIONS, _EXTENSION = 2000, 100, 100
# A solution that swings by less than this part of each state's unit is at an equilibrium.
_AT_REST = 1e-9
# An error above the first part of the period gets a warning, and one above the second a refusal.
_INACCURATE, _MEANINGLESS = 1e-6, 1e-2
# A mode that decays more slowly than this, in each period, cannot be told from a neutral one.
_SLOWEST_DECAY = 1e-12
# A history whose conserved quantities are off by a larger part never arrives at this cycle.
_SAME_LEVEL = 1e-7
# A solution right at a jump may have no location, so the next look is this part of a turn later.
_OFF_BEAT = 0.382
# A solution that cannot have arrived yet runs for up to this many periods before the next look.
_LEAP = 30


class NoPhase(OutOfRangeError, internal=True):
    """A solution does not come back to the cycle. `fate` ends the sentence "The solution ..."."""

    def __init__(self, message: str, fate: str = "") -> None:
        super().__init__(message)
        self.fate = fate


@clocked
def asymptotic_phase(
    reduction: ReductionLike, history: HistoryLike, method: str = "estimate"
) -> float:
    """The phase Φ of the point on the cycle with which a history ends up in step.

    Parameters
    ----------
    reduction : Reduction, Cycle, System, Model or str
        The reduction, or anything that `reduce` takes.
    history : HistoryLike
        The history, in any form that `simulate` takes.
    method : {"estimate", "direct"}
        "estimate" locates the history. In the Floquet frame it then adds the correction of order R²
        of Kotani et al.; in the isostable frame the phase is already Φ. "direct" integrates the
        delay equation until it reaches the cycle, and works anywhere in the cycle's basin.

    Returns
    -------
    float
        Φ, in [0, T).

    Raises
    ------
    OutOfRangeError
        If the history is too far from the cycle to estimate, or is outside its basin. A history
        that gives a conserved quantity another value is outside it: "direct" refuses that, and
        "estimate" warns.
    NoCycleError
        If there is no stable cycle.

    Examples
    --------
    >>> round(asymptotic_phase("gene", 9, method="direct"), 6)
    1.031797
    """
    if choice(method, "method", ("estimate", "direct")) == "direct":
        cycle = any_cycle(reduction)
        return _wrapped(_direct(cycle, history), cycle.period)
    reduced = reduction if isinstance(reduction, Reduction) else reduce(reduction)
    found = reduced.locate(history)
    correction = frame_of(reduced).phase_correction
    if correction is None:
        return found.phase
    shift = correction(np.array([found.phase]), np.atleast_2d(found.amplitude))
    return _wrapped(found.phase + float(shift[0]), reduced.period)


def _wrapped(phase: float, period: float) -> float:
    """The phase in [0, T). One that is below 0 by no more than its error is 0."""
    phase %= period
    return 0.0 if phase > period * (1 - _SETTLED) else phase


class _Run:
    """A free solution, which can be carried on and compared with the cycle."""

    def __init__(self, cycle: Cycle, locator: Locator, solver: Integrator) -> None:
        self._cycle, self._locator, self._solver = cycle, locator, solver
        self.start = solver.time

    def phase_at(self, time: float) -> tuple[float, float]:
        """φ − t at a later time, and the distance from the cycle. Both are NaN far from it."""
        solver, period = self._solver, self._cycle.period
        try:
            while not solver.advance(time):
                solver.forget(solver.time - max(period, self._locator.reach))
                limits.require(
                    solver.count("steps") + 1,
                    limits.STEPS,
                    "steps",
                    "The cycle attracts too slowly: use the estimate in the isostable frame.",
                )
        except Breakdown as error:
            raise NoPhase(
                "This history is outside the cycle's basin, so it has no asymptotic phase. "
                f"{error}",
                f"breaks down. {error}".rstrip("."),
            ) from None
        here = Histories(solver.past, np.array([time]), solver.state[None])
        points, distances, *_ = self._locator(here)
        return float(points[0, 0]) - math.fmod(time, period), float(distances[0])

    def swing(self) -> float:
        """The largest range of a state over the last period, in that state's unit."""
        times = self._solver.time - np.linspace(0, self._cycle.period, 400)
        ranges: Array = np.ptp(states_at(self._solver.past, times), axis=0)
        return float((ranges / solved_cycle(self._cycle).orbit.scale).max())


class Arrival:
    """Carries solutions on until they are in step with a stable cycle."""

    def __init__(self, cycle: Cycle) -> None:
        if not cycle.stable:
            raise NoCycleError(
                "This cycle is unstable, so it has no basin and no asymptotic phase. "
                "Use a stable one."
            )
        self._cycle = cycle
        frame = floquet_frame(cycle, [checked_adjoint(trivial_mode(cycle))], 1)
        self._locator = Locator(frame, frame.orbit.grid.field.reach(window_tail(_CHECK_RTOL)))
        periods = max(relaxation_periods(cycle), self._locator.reach / cycle.period)
        self._stride = cycle.period * math.ceil(periods)

    def phase(self, solution: Callable[[float], Integrator], departure: float = 0.0) -> float:
        """The limit of φ − t, read from the orthogonality condition once it no longer changes.

        solution(rtol) starts the same solution anew, up to a time from which it is free. It is
        called with the tolerance that counts, and then with a looser one, which shows the error.
        `departure` is how far its conserved quantities are from the cycle's.
        """
        cycle, period = self._cycle, self._cycle.period
        time, phase = _settle(_Run(cycle, self._locator, solution(_RTOL)), cycle, self._stride)
        check, _ = _Run(cycle, self._locator, solution(_CHECK_RTOL)).phase_at(time)
        error = _apart(phase, check, period)
        if not error < _MEANINGLESS:
            raise NoPhase(
                "This history is on the edge of the cycle's basin, such as at an unstable "
                "equilibrium, so rounding errors decide its phase. Move it away from there.",
                "is on the edge of the cycle's basin",
            )
        error += (cycle.error + departure) * time / period
        if error > _INACCURATE:
            warn(
                f"The asymptotic phase may be off by {error * period:.1g}: errors add up over the "
                f"{time / period:.0f} periods that the solution takes to reach the cycle."
            )
        return phase


def _direct(cycle: Cycle, history: HistoryLike) -> float:
    """The asymptotic phase of a history, by integration."""
    arrival = Arrival(cycle)
    model, field = cycle.system.model, field_of(cycle.system)
    past, state, rough = stored_history(as_history(model, history), field, _CHECK_RTOL)
    departure = level_departure(cycle, past, state)
    if departure > max(_SAME_LEVEL, 10 * cycle.error):
        raise OutOfRangeError(f"This history {other_level(departure)}")

    def solution(rtol: float) -> Integrator:
        return Integrator(
            field, model.state_names, past, state, rtol=rtol, rough=rough, max_step=cycle.period / 4
        )

    return arrival.phase(solution, departure)


def _settle(run: _Run, cycle: Cycle, stride: float) -> tuple[float, float]:
    """Carry a run on until it is in step with the cycle. Returns that time, and φ − t there."""
    period = cycle.period
    relaxation = relaxation_periods(cycle)
    patience = max(_PERIODS * period, _RELAXATIONS * stride)
    time = 0.0
    phase = distance = math.nan
    swing = math.inf
    quiet_strides = 0
    while quiet_strides < 2 and not distance < max(_ARRIVED / 10, cycle.error):
        # Far from the cycle, each stride adds a quarter to the time.
        step = stride if distance < _NEAR else max(stride, period * (time / period // 4))
        if distance > _ARRIVED:
            # A look costs as much as many periods, so it waits until the arrival is due.
            needed = relaxation * math.log(100 * distance / _ARRIVED) + 1
            step = max(step, period * int(min(needed, _LEAP)))
        time += step
        if math.isnan(distance):
            time += _OFF_BEAT * period
        last_phase, last_distance, last_swing = phase, distance, swing
        phase, distance = run.phase_at(run.start + time)
        swing = run.swing()
        steady = _apart(phase, last_phase, period) < _SETTLED
        arrived = distance < max(_ARRIVED, 100 * cycle.error)
        quiet_strides = quiet_strides + 1 if distance < _NEAR and (steady or arrived) else 0
        growing = swing > 1.01 * last_swing and swing > _AT_REST
        approaching = distance < 0.9 * last_distance < _NEAR
        if time > patience * (_EXTENSION if growing or approaching else 1):
            fate = "is on another attractor, or leaves one too slowly to tell"
            if swing < _AT_REST:
                fate = "rests at an equilibrium"
            raise NoPhase(
                f"This history has no asymptotic phase: after {time / period:.0f} periods its "
                f"solution has not reached the cycle, and {fate}. Give a history in the cycle's "
                "basin; dc.simulate shows where this one goes.",
                fate,
            )
    return run.start + time, phase


def _apart(first: float, second: float, period: float) -> float:
    """The distance between two phases, as a part of the period."""
    return abs(math.remainder(first - second, period)) / period


def relaxation_periods(cycle: Cycle) -> float:
    """The number of periods in which the slowest mode shrinks by the factor e."""
    solved = solved_cycle(cycle)
    slowest = max(np.abs(solved.others).max(initial=1e-300), solved.multipliers.essential)
    decay = -math.log(slowest)
    return 1 / max(decay, _SLOWEST_DECAY)
