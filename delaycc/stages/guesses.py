"""From each kind of guess, or from none, to a solved cycle."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.integrate.history import fit_past
from delaycc.engine.integrate.past import Past
from delaycc.engine.periodic.piecewise import Mesh, Periodic, approximate
from delaycc.engine.search.cycles import Solved, solve_cycle
from delaycc.engine.search.driver import EFFORT, RTOL, Search
from delaycc.engine.search.recurrence import Recurrences
from delaycc.engine.search.starts import starts
from delaycc.errors import ConvergenceError, DelayccError, ModelError, NoCycleError
from delaycc.model.histories.history import as_history
from delaycc.model.histories.record import History
from delaycc.stages.runs import stored_history
from delaycc.stages.simulation import Trajectory, dense_output
from delaycc.stages.system import System, field_of

_SMALLEST_STRIDE = 1 / 128  # of the way between two sets of parameters
_SAME_BRANCH = 0.2  # a step that changes the period by more may have landed on another cycle
_LOOK_BACK = 40  # longest delays, in which a history given as a function may show its period


def from_history(system: System, history: Any, tolerance: float) -> Solved:
    """The stable cycle that attracts a history. With none at all, several are tried."""
    field, model = field_of(system), system.model
    if history is not None or model.history is not None:
        past, state, _ = stored_history(as_history(model, history), field, RTOL)
        return Search(field, model.state_names, past, state, tolerance).run()
    failures: list[Exception] = []
    for past, state in starts(field, [abs(value) for value in model.parameters.values()]):
        effort = EFFORT // (8 if failures else 2)
        try:
            return Search(field, model.state_names, past, state, tolerance, effort).run()
        except (NoCycleError, ConvergenceError) as error:
            failures.append(error)
    raise NoCycleError(
        f"The model has no history, and none of the {len(failures)} that were tried led to a "
        f"cycle. Give it one near the oscillation. The first try ended so: {failures[0]}"
    )


def from_cycle(system: System, known: System, shape: Periodic, tolerance: float) -> Solved:
    """The cycle near one of another system, followed in steps if only the parameters differ."""
    model, other = system.model, known.model
    if len(model.states) != len(other.states):
        raise ModelError(
            f"The guess has {len(other.states)} states, but the model has {len(model.states)}. "
            "Use a cycle of this model."
        )
    related = model.rhs == other.rhs
    changes = {
        symbol: (other.parameters[symbol], value)
        for symbol, value in model.parameters.items()
        if related
        and symbol not in model.definitions
        and other.parameters.get(symbol, value) != value
    }
    done, stride = 0.0, 1.0
    while True:
        share = min(1.0, done + stride)
        between = {symbol: a + share * (b - a) for symbol, (a, b) in changes.items()}
        try:
            target = system if share == 1 else system.with_parameters(between)
            solved = solve_cycle(field_of(target), shape, tolerance)
            if changes and abs(np.log(solved.orbit.profile.period / shape.period)) > _SAME_BRANCH:
                raise ConvergenceError("The period jumps.")
        except (ConvergenceError, NoCycleError):
            stride /= 2
            if not changes or stride < _SMALLEST_STRIDE:
                raise
            continue
        if share == 1:
            return solved
        done, stride, shape = share, 1.5 * stride, solved.orbit.profile


def from_oscillation(system: System, guess: Any, period: float | None, tolerance: float) -> Solved:
    """The cycle, stable or not, near a guess that repeats; or else the one that attracts it."""
    history = as_history(system.model, guess)
    if period is not None and history.constant is None:
        if history.span < period * (1 - 1e-9):
            raise ModelError(f"The guess spans {history.span:g}, less than its period {period:g}.")
        return solve_cycle(field_of(system), _last_period(history, period), tolerance)
    for shape in _repeating_stretches(system, guess, history):
        with contextlib.suppress(ConvergenceError):
            return solve_cycle(field_of(system), shape, tolerance)
    return from_history(system, history, tolerance)


def _last_period(history: History, period: float) -> Periodic:
    def shape(times: Array) -> Array:
        return history.function(np.clip(times - period, -history.span, 0))

    scale = np.ptp(shape(np.linspace(0, period, 257)), axis=0) + 1e-300
    mesh = Mesh(np.linspace(0, period, 5))
    return approximate(shape, mesh, 1e-3, lambda fitted: (fitted.tails()[0] / scale).max(axis=1))[0]


def _repeating_stretches(system: System, guess: Any, history: History) -> Iterator[Periodic]:
    if history.constant is not None:
        return
    reach, past = field_of(system).reach(1e-3), None
    if isinstance(guess, Trajectory):
        past = dense_output(guess).past
    else:
        span = history.span if np.isfinite(history.span) else _LOOK_BACK * (reach or 1.0)
        with (
            contextlib.suppress(DelayccError, ArithmeticError, ValueError),
            np.errstate(all="ignore"),
        ):
            past = fit_past(history.function, np.empty(0), span, 1e-5)[0]
    if past is None:
        return
    yield from _stretches(past, reach, history, isinstance(guess, Trajectory))


def _stretches(past: Past, reach: float, history: History, simulated: bool) -> Iterator[Periodic]:
    peaks = np.abs(past.pieces[:, :, 0]).max(axis=0)
    seen = Recurrences(
        past, max(past.times[0], past.times[-min(past.times.size, 100_000)]), reach, peaks
    )
    if not seen.moving.any():
        return
    last = seen.last_returns()
    settled = [stretch for stretch in reversed(last) if stretch.miss < 0.01]
    for stretch in settled + (seen.best_returns() if simulated else last):
        yield seen.guess(stretch)
    closes = np.abs(seen.values[-1] - seen.values[0]) <= 0.2 * np.ptp(seen.values, axis=0)
    if not simulated and np.isfinite(history.span) and closes.all():  # samples of one period
        yield _last_period(history, history.span)
