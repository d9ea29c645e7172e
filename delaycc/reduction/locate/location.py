"""The phase and amplitude of one history, and along a whole solution."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from delaycc.engine.arrays import Array, frozen
from delaycc.engine.floquet.pairing import Histories
from delaycc.engine.integrate.lowering import window_tail
from delaycc.engine.integrate.past import TERMS, Past
from delaycc.errors import ArgumentError, ModelError, OutOfRangeError, warn
from delaycc.model.arguments import HistoryLike
from delaycc.model.histories.history import as_history
from delaycc.model.histories.matching import checked_columns
from delaycc.model.histories.record import History
from delaycc.model.histories.sources import Samples
from delaycc.model.splines import cubics_through
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.locate.levels import level_departure, other_level
from delaycc.reduction.locate.locator import Locator
from delaycc.results import Result
from delaycc.stages.arguments import real_array
from delaycc.stages.runs import Dense, stored_history
from delaycc.stages.simulation import Trajectory, dense_output, simulate
from delaycc.stages.system import field_of

# This is a simulation's default, so that any history that one accepts can be located.
_HISTORY_RTOL = 1e-9
# At most this part of a kernel's weight may lie before a trajectory starts.
_UNSEEN_TAIL = 1e-6
# A time that is too early by only this part of the delay is so by rounding.
_ROUNDING = 1e-9
# The bound on a varying lag has a margin, so a history may be this part shorter than it.
_LAG_MARGIN = 0.03
# A conserved quantity that is off by a smaller part changes the phase too slowly to matter here.
_SAME_LEVEL = 1e-5
# A solution's conserved quantities are checked at so many of its times.
_LEVEL_CHECKS = 5
# An error of the phase, in radians, is of first order if it is the first part of the history's
# deviation. One below the second is within the accuracy of the search.
_FIRST_ORDER, _LEAST_MISS = 0.2, 1e-5

# A simulation, or samples (times, values) of a solution.
SolutionLike: TypeAlias = Trajectory | tuple[ArrayLike, ArrayLike]


class Location(Result):
    """The phase and amplitude of a history. Made by `Reduction.locate`.

    Attributes
    ----------
    phase : float
        The phase φ, in [0, T).
    amplitude : float or ndarray
        R: a float for one mode, and otherwise an array with one entry for each.
    distance : float
        The size of what (φ, R) leaves out, as a part of the oscillation's half range.
    theta : float, ndarray or None
        The angle θ of a modulated wave, or an array with several symmetries. None with none.
    """

    phase: float
    amplitude: float | Array
    distance: float
    theta: float | Array | None = None

    def _summary(self) -> str:
        amplitude = ", ".join(f"{value:.8g}" for value in np.ravel(self.amplitude)) or "none"
        if self.theta is not None:
            amplitude += ", theta " + ", ".join(f"{value:.8g}" for value in np.ravel(self.theta))
        return f"phase {self.phase:.8g}, amplitude {amplitude}, distance {self.distance:.2g}"


class Track(Result):
    """The phase and amplitude along a solution. Made by `Reduction.track`.

    Attributes
    ----------
    t : ndarray
        The times.
    phase, amplitude, distance : ndarray
        As in a `Location`, at each time. With several modes, `amplitude` has a column for each.
    valid : ndarray of bool
        False at the times that have no location. The other arrays are NaN there.
    theta : ndarray or None
        As in a `Location`, at each time.
    """

    t: Array
    phase: Array
    amplitude: Array
    distance: Array
    valid: Array
    theta: Array | None = None

    def _summary(self) -> str:
        return f"{self.valid.sum()} of {self.t.size} times located"


def locator_for(frame: Frame) -> Locator:
    return Locator(frame, frame.orbit.grid.field.reach(window_tail(_HISTORY_RTOL)))


def locate(frame: Frame, locator: Locator, history: HistoryLike) -> Location:
    system = frame.cycle.system
    given, field = as_history(system.model, history), field_of(system)
    if has_delayed_events(frame):
        raise ModelError(
            "A history does not say which delayed events are waiting, so it cannot be located. "
            'Simulate it and use track, or use dc.asymptotic_phase(..., method="direct").'
        )
    if field.varying and given.span < _needed_past(frame):
        raise ModelError(
            f"The history goes back {given.span:g}, but on the cycle the model reads up to "
            f"{_needed_past(frame):.3g} into the past. Give a longer history."
        )
    past, state, _ = stored_history(given, field.with_longest(locator.reach), _HISTORY_RTOL)
    departure = level_departure(frame.cycle, past, state)
    if departure > _SAME_LEVEL:
        warn(f"This history {other_level(departure)}")
    here = Histories(past, np.zeros(1), state[None])
    points, distances, remote, stray, angles = locator(here)
    advice = 'Simulate it for a while first, or use dc.asymptotic_phase(..., method="direct").'
    point = points[0]
    if np.isnan(point[0]) or frame.untrusted(point[1:]):
        raise OutOfRangeError(
            f"This history is too far from the cycle: {frame.why_unlocated}. {advice}"
        )
    if remote[0]:
        cause = "describes the history poorly"
        if stray[0]:
            cause = (
                "is on another part of the cycle than the one that the history is near, where "
                "there is no root"
            )
        warn(
            f"The located phase {cause}: the distance between them is {distances[0]:.2g} of the "
            f"oscillation's half range. {advice}"
        )
    elif frame.orbit.itinerary is not None and frame.orbit.itinerary.resets and field.reach():
        _check_resets(frame, locator, given, point, float(distances[0]))
    amplitude = float(point[1]) if frame.modes == 1 else frozen(point[1:])
    theta: float | Array | None = None
    if angles.size:
        theta = angles.item() if angles.size == 1 else frozen(angles[0])
    return Location(float(point[0]), amplitude, float(distances[0]), theta)


def _check_resets(
    frame: Frame, locator: Locator, history: History, point: Array, distance: float
) -> None:
    """Warn if the solution from a history does not bear out its located phase.

    The pairing takes the time of a past reset from the state before it, which is right only for a
    history that obeyed the events.
    """
    later = 2 * locator.reach
    run = simulate(frame.cycle, [0, later], history)
    found = locator(Histories(dense_output(run).past, run.t[-1:], run.x[-1:])).points[0, 0] - later
    miss = abs(math.remainder(found - point[0], frame.period)) * 2 * math.pi / frame.period
    deviation = distance + float(np.linalg.norm(point[1:])) / frame.amplitude_unit
    if miss > max(_LEAST_MISS, _FIRST_ORDER * deviation):
        warn(
            f"The located phase is {point[0]:.6g}, but the solution from this history moves on as "
            f"from {found % frame.period:.6g}: the history does not jump where its events would "
            "have made it. Simulate it for a delay first, or use "
            'dc.asymptotic_phase(..., method="direct").'
        )


def has_delayed_events(frame: Frame) -> bool:
    events = frame.orbit.grid.field.events
    return events is not None and bool(events.delayed.any())


def _needed_past(frame: Frame) -> float:
    """How much of a solution must be known before a time, to locate it there."""
    field = frame.orbit.grid.field
    return field.reach(_UNSEEN_TAIL) * (1 - (_LAG_MARGIN if field.varying else _ROUNDING))


def track(frame: Frame, locator: Locator, solution: SolutionLike, times: ArrayLike | None) -> Track:
    system = frame.cycle.system
    needed = _needed_past(frame)
    dense, default_times = _dense_solution(
        solution, system.model.state_names, needed, locator.turns.each
    )
    at = default_times if times is None else np.atleast_1d(real_array(times, "times"))
    if at.ndim != 1:
        raise ArgumentError(f"times must be a list of times, but has the shape {at.shape}.")
    states = dense(at, -np.inf)
    early = at - needed < dense.past.times[0]
    if frame.orbit.grid.field.varying and isinstance(solution, Trajectory):
        # A simulation has only as much of its history as it reads, and the pairing needs no more.
        early &= (at < solution.start) | (dense.past.times[0] > solution.start)
    if early.any():
        raise OutOfRangeError(
            f"The phase at t = {at[early][0]:g} needs the solution {needed:.6g} before that, but "
            f"it is known from t = {dense.past.times[0]:g}. Ask for later times, or simulate with "
            "dense=True."
        )
    _check_levels(frame, dense, at)
    points, distances, remote, _, angles = locator(Histories(dense.past, at, states))
    untrusted = frame.untrusted(points[:, 1:])
    if has_delayed_events(frame):
        start = solution.start if isinstance(solution, Trajectory) else -np.inf
        untrusted |= at - locator.reach < max(start, dense.past.times[0])
    points[untrusted], distances[untrusted] = np.nan, np.nan
    angles[untrusted] = np.nan
    theta = frozen(angles[:, 0] if angles.shape[1] == 1 else angles) if angles.shape[1] else None
    remote = remote & np.isfinite(distances)
    if remote.any():
        warn(
            f"At {remote.sum()} of the {at.size} times, first at t = {at[remote].min():g}, the "
            "located point describes the solution poorly: the distance between them is up to "
            f"{distances[remote].max():.2g} of the oscillation's half range. Leave out the times "
            "with a large .distance, or keep more modes."
        )
    return Track(
        t=frozen(at),
        phase=frozen(points[:, 0]),
        amplitude=frozen(points[:, 1] if frame.modes == 1 else points[:, 1:]),
        distance=distances,
        valid=np.isfinite(points[:, 0]),
        theta=theta,
    )


def _check_levels(frame: Frame, dense: Dense, times: Array) -> None:
    """Warn if a solution does not give the conserved quantities the cycle's values."""
    if frame.orbit.conserved is None:
        return
    for time in times[:: max(1, times.size // _LEVEL_CHECKS)]:
        before = dense.up_to(time)
        departure = level_departure(frame.cycle, before.past, before.last)
        if departure > _SAME_LEVEL:
            warn(f"At t = {time:g} the solution {other_level(departure)}")
            return


def _dense_solution(
    solution: SolutionLike, names: Sequence[str], needed: float, turns: Array
) -> tuple[Dense, Array]:
    """A solution as a function, and those of its times that have `needed` of the past.

    Samples of a state that has one of the `turns` may be wrapped into that turn.
    """
    if isinstance(solution, Trajectory):
        given = solution.system.model.state_names
        columns = checked_columns(given, names, "The trajectory")
        if columns is None:
            raise ArgumentError(
                f"The trajectory has {len(given)} states, but the model has {len(names)}. Use a "
                "trajectory of this model."
            )
        return dense_output(solution).of_states(columns), solution.t
    if isinstance(solution, tuple | list) and len(solution) == 2:
        samples = Samples.checked(*solution, count=len(names))
        values = np.array(samples.values)
        for angle in np.flatnonzero(turns):
            values[:, angle] = np.unwrap(values[:, angle], period=turns[angle])
        samples = samples._replace(values=values)
        times = samples.times[samples.times >= samples.times[0] + needed]
        return _spline(samples), times if times.size else samples.times[-1:]
    raise ArgumentError(
        f"Expected a trajectory from dc.simulate, or samples (times, values), but got "
        f"{reprlib.repr(solution)}. For one history, use locate."
    )


def _spline(samples: Samples) -> Dense:
    widths = np.diff(samples.times)
    pieces = np.zeros((widths.size, samples.values.shape[1], TERMS))
    pieces[..., :4] = cubics_through(*samples).coefficients
    pieces[..., :4] *= widths[:, None, None] ** np.arange(4)
    return Dense(Past(np.array(samples.times), 1 / widths, pieces), samples.values[-1])
