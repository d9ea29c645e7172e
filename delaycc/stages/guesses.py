"""From each kind of guess, or from none, to a solved cycle."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.grid import with_reach
from delaycc.engine.integrate.history import fit_past
from delaycc.engine.integrate.past import Past
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.engine.search.cycles import SAME_BRANCH, SolvedCycle
from delaycc.engine.search.driver import Search
from delaycc.engine.search.guess import Guess
from delaycc.engine.search.recurrence import NEARLY_SETTLED, Recurrences, Return
from delaycc.engine.search.run import EFFORT, RTOL
from delaycc.engine.search.scales import TINY, memory
from delaycc.engine.search.starts import starts
from delaycc.engine.search.structure import Structure, constant
from delaycc.engine.search.views import Drifting, View, recurrences_in
from delaycc.engine.symmetry.aligning import rotations_of
from delaycc.errors import ConvergenceError, DelayccError, ModelError, NoCycleError, warn
from delaycc.model.arguments import HistoryLike
from delaycc.model.histories.history import as_history
from delaycc.model.histories.matching import checked_columns, matching_columns
from delaycc.model.histories.record import History
from delaycc.model.model import states_of
from delaycc.stages.runs import stored_history
from delaycc.stages.simulation import Trajectory, dense_output
from delaycc.stages.stored_orbit import StoredOrbit
from delaycc.stages.symmetry import followed, for_system, modulated_guess, watcher
from delaycc.stages.system import System, field_of

# With no history several are tried, so the first gets half the effort and each later one less.
_FIRST_EFFORT = EFFORT // 2
_LATER_EFFORT = EFFORT // 8
# A cycle that cannot be followed by this share of the way between two sets of parameters has
# ended. After a success, the stride grows by the factor below.
_SMALLEST_STRIDE = 1 / 128
_STRIDE_GROWTH = 1.5
# Samples of one period may span this share less than it, through rounding.
_SPAN_ROUNDING = 1e-9
# A history that is given as a function is searched for its period over this many longest delays.
_LOOK_BACK = 40
# It is fitted more closely than a settled return misses.
_HISTORY_FIT = 1e-5
# One period that a user gives may be rough or noisy, so it is fitted loosely, relative to the
# swing that this many samples show.
_PERIOD_FIT = 1e-3
_SWING_SAMPLES = 257
# Only this many of a long trajectory's last steps are searched, which bounds the cost.
_MOST_STEPS = 100_000
# Samples whose ends are within this share of their range may be one period.
_CLOSES = 0.2
# Conserved values that differ by a smaller part came from the same history.
_SAME_VALUE = 1e-6


def from_history(system: System, history: HistoryLike | None, tolerance: float) -> SolvedCycle:
    """The stable cycle that attracts a history. With none at all, several are tried."""
    field = field_of(system)
    model = system.model

    def search(start: HistoryLike | None, effort: int) -> SolvedCycle:
        past, state, _ = stored_history(as_history(model, start), field, RTOL)
        names = model.state_names
        return Search(field, names, past, state, tolerance, effort, watcher(system)).run()

    if history is not None or model.history is not None:
        return search(history, EFFORT)
    failures: list[Exception] = []
    for _, state in starts(field, [abs(value) for value in model.parameters.values()]):
        try:
            solved = search(state, _LATER_EFFORT if failures else _FIRST_EFFORT)
        except (NoCycleError, ConvergenceError) as error:
            failures.append(error)
            continue
        conserved = solved.orbit.conserved
        if conserved is not None and conserved.count > len(states_of(model).thresholds):
            warn(
                "The model conserves a quantity, and has no history to give that its value. This "
                "is the cycle for an arbitrary value. Give the model a history."
            )
        return solved
    raise NoCycleError(
        f"The model has no history, and none of the {len(failures)} that were tried led to a "
        f"cycle. Give it one near the oscillation. The first try ended so: {failures[0]}"
    ) from failures[0]


def from_cycle(system: System, known: System, stored: StoredOrbit, tolerance: float) -> SolvedCycle:
    """The cycle near one of another system, followed in steps if only the parameters differ."""
    model, other = system.model, known.model
    columns = checked_columns(other.state_names, model.state_names, "The guess")
    if columns is None:
        raise ModelError(
            f"The guess has {len(other.states)} states, but the model has {len(model.states)}. "
            "Use a cycle of this model."
        )
    series = np.ascontiguousarray(stored.profile.series[:, :, columns])
    near = _Near(
        Periodic(stored.profile.mesh, series),
        None if stored.winding is None else stored.winding[columns],
        stored.scale[columns],
        stored.free,
    )
    history: HistoryLike | None = History(stored.states, states=other.state_names)
    if stored.level is not None:
        history = history_after(system, known, stored, stored.level.state[columns])
    changes = {}
    if model.rhs == tuple(other.rhs[column] for column in columns):
        changes = {
            symbol: (other.parameters[symbol], value)
            for symbol, value in model.parameters.items()
            if symbol not in model.definitions and other.parameters.get(symbol, value) != value
        }
    # A modulated wave is followed in its own frame, and `near` is not used.
    wave = followed(system, stored, columns) if rotations_of(stored) else None
    done = 0.0
    stride = 1.0
    while True:
        share = min(1.0, done + stride)
        between = {symbol: a + share * (b - a) for symbol, (a, b) in changes.items()}
        try:
            target = system if share == 1 else system.with_parameters(between)
            guess_for = near.guess if wave is None else partial(for_system, wave, target)
            solved = _solved(_structure(target, history), guess_for, tolerance)
            jump = abs(np.log(solved.orbit.profile.period / near.profile.period))
            if changes and jump > SAME_BRANCH:
                raise ConvergenceError("The period jumps.")
        except (ConvergenceError, NoCycleError):
            stride /= 2
            if not changes or stride < _SMALLEST_STRIDE:
                raise
            continue
        if share == 1:
            return solved
        done = share
        stride *= _STRIDE_GROWTH
        orbit = solved.orbit
        near = _Near(orbit.profile, orbit.winding, orbit.scale, orbit.free)
        wave = wave and Guess.of(orbit, wave.field_at)


def history_after(
    system: System, known: System, stored: StoredOrbit, otherwise: HistoryLike
) -> HistoryLike | None:
    """The history that sets the conserved values when a cycle of another system is the guess.

    If that cycle has the values of its model's history, the new one has those of its own model's,
    for which this gives None.
    """
    if stored.level is None or system.model.history is None or known.model.history is None:
        return otherwise
    level = stored.level
    conserved = level.on(field_of(known))
    if conserved is None:
        return otherwise
    past, state, _ = stored_history(as_history(known.model, None), field_of(known), RTOL)
    conserved = conserved.at_history(known.model.state_names, past, state)
    return None if conserved.departure(level.state) <= _SAME_VALUE else otherwise


@dataclass(frozen=True, eq=False)
class _Near:
    """A cycle of a nearby field. The turns of its angles may not be those of the new field."""

    profile: Periodic
    winding: Array | None
    scale: Array
    free: bool = True

    def guess(self, structure: Structure) -> Guess | None:
        if self.winding is None or not self.winding.any():
            return structure.periodic(self.profile)
        if self.free:
            return structure.winding(self.profile, self.winding)
        return structure.steady(self.profile.mean(), self.winding / self.profile.period, self.scale)


def _structure(system: System, history: HistoryLike | None) -> Structure:
    field = field_of(system)

    def stored() -> tuple[Past, Array]:
        return stored_history(as_history(system.model, history), field, RTOL)[:2]

    return Structure(field, system.model.state_names, stored)


def _solved(
    structure: Structure, guess_for: Callable[[Structure], Guess | None], tolerance: float
) -> SolvedCycle:
    """Newton's method from the guess for a structure."""
    guess = guess_for(structure)
    if guess is None:
        raise ConvergenceError("The guess advances by a shift that the model does not ignore.")
    return structure.solve(guess, tolerance)


def from_oscillation(
    system: System, guess: HistoryLike, period: float | None, tolerance: float
) -> SolvedCycle:
    """The cycle, stable or not, near a guess that repeats; or else the one that attracts it."""
    history = as_history(system.model, guess)
    structure = _structure(system, history)
    if period is not None and history.constant is None:
        if history.span < period * (1 - _SPAN_ROUNDING):
            raise ModelError(f"The guess spans {history.span:g}, less than its period {period:g}.")
        wave = modulated_guess(system, history.function, min(period, history.span))
        if wave is not None:
            # A rough guess at a rotating wave looks modulated too.
            with contextlib.suppress(ConvergenceError, NoCycleError):
                return structure.solve(structure.completed(wave), tolerance)
        return _solved(structure, partial(_last_period, history, period), tolerance)
    for guess_for in _repeating_stretches(structure, system, guess, history):
        with contextlib.suppress(ConvergenceError):
            return _solved(structure, guess_for, tolerance)
    return from_history(system, history, tolerance)


def _last_period(history: History, period: float, structure: Structure) -> Guess:
    """The history from −period to 0, as a guess from t = 0. Its angles may wind."""

    def solution(times: Array) -> Array:
        return history.function(np.clip(times - period, -history.span, 0))

    values = solution(np.linspace(0, period, _SWING_SAMPLES))
    scale = np.ptp(values, axis=0) + TINY

    def errors(fitted: Periodic) -> Array:
        result: Array = (fitted.tails()[0] / scale).max(axis=1)
        return result

    def without(advance: Array) -> Periodic:
        def profile(times: Array) -> Array:
            return solution(times) - np.outer(times / period, advance)

        return approximate(profile, Mesh(np.linspace(0, period, 5)), _PERIOD_FIT, errors)[0]

    advance = values[-1] - values[0]
    advance[np.abs(advance) <= _CLOSES * scale] = 0
    wound = structure.winding(without(advance), advance) if advance.any() else None
    return wound or structure.periodic(without(0 * advance), solution)


def _repeating_stretches(
    structure: Structure, system: System, guess: HistoryLike, history: History
) -> Iterator[Callable[[Structure], Guess | None]]:
    """The makers of a guess from each part that may be one period, the likeliest first."""
    if history.constant is not None:
        return
    reach = _memory(system, history)
    steps = _steps(system, guess)
    simulated = steps is not None
    past = _fitted(history, reach) if steps is None else steps
    if past is None:
        return
    peaks = np.abs(past.pieces[:, :, 0]).max(axis=0)
    since = past.times[-min(past.times.size, _MOST_STEPS)]
    seen = Recurrences(past, since, reach, peaks)
    if not seen.moving.any():
        return

    def stretches(among: Recurrences) -> list[Return]:
        last = among.last_returns()
        settled = [stretch for stretch in reversed(last) if stretch.miss < NEARLY_SETTLED]
        return settled + (among.best_returns() if simulated else last)

    view = watcher(system).view(past, since, peaks) or Drifting.of(structure, seen, peaks)
    if view is not None:
        speeds = recurrences_in(view, past, since, reach, peaks)
        if not speeds.moving.any():
            yield lambda _: view.steady(speeds)
        for stretch in stretches(speeds) if speeds.moving.any() else []:
            yield partial(_in_view, view, speeds, stretch)
    for stretch in stretches(seen):
        yield partial(
            Structure.periodic, profile=seen.guess(stretch), solution=seen.solution(stretch)
        )
    closes = np.abs(seen.values[-1] - seen.values[0]) <= _CLOSES * np.ptp(seen.values, axis=0)
    if not simulated and np.isfinite(history.span) and closes.all():
        yield partial(_last_period, history, history.span)


def _in_view(view: View, seen: Recurrences, stretch: Return, _: Structure) -> Guess | None:
    return view.guess(seen, stretch)


def _memory(system: System, history: History) -> float:
    """How far back the model reads, with the delays that vary as they are at the history's end."""
    field = field_of(system)
    if field.varying:
        field = with_reach(field, constant(history.function(np.zeros(1))[0], 1.0))
    return memory(field)


def _steps(system: System, guess: HistoryLike) -> Past | None:
    """The stored steps of a guess, if it is a trajectory that has all the system's states."""
    if not isinstance(guess, Trajectory):
        return None
    columns = matching_columns(guess.system.model.state_names, system.model.state_names)
    if columns is None:
        return None
    past = dense_output(guess).of_states(columns).past
    return past._replace(times=past.times - guess.start)


def _fitted(history: History, reach: float) -> Past | None:
    """The history as a past, or None if it cannot be evaluated far enough back."""
    span = history.span if np.isfinite(history.span) else _LOOK_BACK * (reach or 1.0)
    try:
        with np.errstate(all="ignore"):
            return fit_past(history.function, np.empty(0), span, _HISTORY_FIT)[0]
    except (DelayccError, ArithmeticError, ValueError):
        return None
