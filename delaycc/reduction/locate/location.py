"""The phase and amplitude of one history, and along a whole solution."""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np

from delaycc.engine.arrays import Array, frozen
from delaycc.engine.floquet.pairing import Histories, Pairing
from delaycc.engine.integrate.integrator import window_tail
from delaycc.engine.integrate.past import Past
from delaycc.engine.integrate.tableau import TERMS
from delaycc.errors import ArgumentError, OutOfRangeError, warn
from delaycc.model.histories.history import as_history
from delaycc.model.histories.sources import Samples
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.locate.locator import Locator
from delaycc.results import Result
from delaycc.stages.arguments import real_array
from delaycc.stages.cycle import solved_cycle
from delaycc.stages.runs import Dense, stored_history
from delaycc.stages.simulation import Trajectory, dense_output
from delaycc.stages.system import field_of

_HISTORY_RTOL = 1e-9  # that of a simulation by default, so that any such can be located
_UNSEEN_TAIL = 1e-6  # the most of a kernel's weight that may lie before a trajectory starts


class Location(Result):
    """A history's `phase` in [0, T), and its `amplitude`: a float for one mode, else an array.

    `distance` is the size of what these leave out, as a part of the oscillation's half range.
    """

    phase: float
    amplitude: Any
    distance: float

    def __init__(self, point: Array, distance: float) -> None:
        amplitude = float(point[1]) if point.size == 2 else frozen(point[1:])
        self._set(phase=float(point[0]), amplitude=amplitude, distance=float(distance))

    def __repr__(self) -> str:
        amplitude = ", ".join(f"{value:.8g}" for value in np.ravel(self.amplitude)) or "none"
        return (
            f"<Location: phase {self.phase:.8g}, amplitude {amplitude}, "
            f"distance {self.distance:.2g}>"
        )


class Track(Result):
    """The `phase`, `amplitude` and `distance` of a solution at the times `t`, as in a `Location`.

    `valid` is False at the times that have no location, and the others are NaN there.
    """

    t: Array
    phase: Array
    amplitude: Array
    distance: Array
    valid: Array

    def __init__(self, times: Array, points: Array, distances: Array) -> None:
        self._set(
            t=frozen(times),
            phase=frozen(points[:, 0]),
            distance=frozen(distances),
            amplitude=frozen(points[:, 1] if points.shape[1] == 2 else points[:, 1:]),
            valid=frozen(np.isfinite(points[:, 0])),
        )

    def __repr__(self) -> str:
        return f"<Track: {self.valid.sum()} of {self.t.size} times located>"


def locator_for(frame: Frame) -> Locator:
    solved, size = solved_cycle(frame.cycle), frame.typical_amplitude
    reach = solved.orbit.grid.field.reach(window_tail(_HISTORY_RTOL))
    pairing = Pairing(solved, frame, reach, size)
    floquet = pairing if frame.floquet is frame else Pairing(solved, frame.floquet, reach, size)
    return Locator(pairing, floquet, size, frame.series_range)


def locate(frame: Frame, locator: Locator, history: Any) -> Location:
    system = frame.cycle.system
    past, state, _ = stored_history(
        as_history(system.model, history), field_of(system), _HISTORY_RTOL
    )
    here = Histories(past, np.zeros(1), state[None])
    points, distances, remote, stray = locator(here)
    advice = 'Simulate it for a while first, or use dc.asymptotic_phase(..., method="direct").'
    if frame.series_range and (np.isnan(points[0, 0]) or frame.beyond(points[0, 1:])):
        raise OutOfRangeError(
            "This history is too far from the cycle: it has no phase with an amplitude in "
            f"{frame.range_text}, where the series of order {frame.order} can be trusted. " + advice
        )
    if np.isnan(points[0, 0]):
        raise OutOfRangeError(
            "This history is too far from the cycle: the orthogonality condition has no root at "
            f"any phase. {advice}"
        )
    if remote[0]:
        cause = (
            "is on another part of the cycle than the one that the history is near, where there "
            "is no root" if stray[0] else "describes the history poorly"
        )  # fmt: skip
        warn(
            f"The located phase {cause}: the distance between them is {distances[0]:.2g} of the "
            f"oscillation's half range. {advice}"
        )
    return Location(points[0], distances[0])


def track(frame: Frame, locator: Locator, solution: Any, times: Any) -> Track:
    n, field = len(frame.cycle.system.states), field_of(frame.cycle.system)
    needed = field.reach(_UNSEEN_TAIL) * (1 - 1e-9)
    if isinstance(solution, Trajectory):
        dense, own = dense_output(solution), solution.t
        if dense.last.size != n:
            raise ArgumentError(
                f"The trajectory has {dense.last.size} states, but the model has {n}. Use a "
                "trajectory of this model."
            )
    elif isinstance(solution, tuple | list) and len(solution) == 2:
        samples = Samples.checked(*solution, count=n)
        dense, own = _spline(samples), samples.times[samples.times >= samples.times[0] + needed]
        own = own if own.size else samples.times[-1:]
    else:
        raise ArgumentError(
            f"Expected a trajectory from dc.simulate, or samples (times, values), but got "
            f"{reprlib.repr(solution)}. For one history, use locate."
        )
    at = own if times is None else np.atleast_1d(real_array(times, "times"))
    if at.ndim != 1:
        raise ArgumentError(f"times must be a list of times, but has the shape {at.shape}.")
    states = dense(at, -np.inf)
    if (early := at - needed < dense.past.times[0]).any():
        raise OutOfRangeError(
            f"The phase at t = {at[early][0]:g} needs the solution {needed:.6g} before that, but "
            f"it is known from t = {dense.past.times[0]:g}. Ask for later times, or simulate with "
            "dense=True."
        )
    points, distances, remote, _ = locator(Histories(dense.past, at, states))
    untrusted = frame.untrusted(points[:, 1:])
    points[untrusted], distances[untrusted] = np.nan, np.nan
    if (remote := remote & np.isfinite(distances)).any():
        warn(
            f"At {remote.sum()} of the {at.size} times, first at t = {at[remote].min():g}, the "
            "located point describes the solution poorly: the distance between them is up to "
            f"{distances[remote].max():.2g} of the oscillation's half range. Leave out the times "
            "with a large .distance, or keep more modes."
        )
    return Track(at, points, distances)


def _spline(samples: Samples) -> Dense:
    from scipy.interpolate import CubicSpline

    widths = np.diff(samples.times)
    pieces = np.zeros((widths.size, samples.values.shape[1], TERMS))
    pieces[..., :4] = CubicSpline(*samples).c[::-1].transpose(1, 2, 0)
    pieces[..., :4] *= widths[:, None, None] ** np.arange(4)
    return Dense(Past(np.array(samples.times), 1 / widths, pieces), samples.values[-1])
