"""The error of a reduction, measured: the full and the reduced equations under one input."""

from __future__ import annotations

import contextlib
import math
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp

from delaycc import limits
from delaycc.analysis.phases import relaxation_periods
from delaycc.engine.arrays import Array, frozen
from delaycc.engine.integrate.integrator import Breakdown
from delaycc.errors import ArgumentError, DelayccError, collected_warnings
from delaycc.model.arguments import ForcingLike
from delaycc.model.histories.record import History
from delaycc.model.symbols import t
from delaycc.printing.tables import html_table, text_table
from delaycc.reduction.driver import ReductionLike, reduce
from delaycc.reduction.equations.export import frequency_number
from delaycc.reduction.locate.location import Track
from delaycc.reduction.result import Reduction, frame_of
from delaycc.results import Result
from delaycc.stages.arguments import real, whole
from delaycc.stages.cycle import profile_of, solved_cycle
from delaycc.stages.forcing import perturbation
from delaycc.stages.simulation import Trajectory, simulate

# With this tolerance of the simulations, errors down to about 1e-8 are those of the reductions.
_RTOL = 1e-11
# The runs that choose the default input need only the size of the deviation.
_ROUGH_RTOL = 1e-7
# 599 is prime, so the times fall at all phases of a whole number of periods.
_TIMES = 600
# The default run lasts so many relaxation times, within these bounds on its number of periods.
_RELAXATIONS = 5
_PERIODS = (20, 200)
# The phase responds to a state if that has at least this part of the largest effect.
_RESPONSIVE = 1e-3
# A state's half range counts as at least this part of its unit, so that one at rest has an error.
_LEAST_SWING = 1e-6
# The default input moves the solution about this part of the oscillation away from the cycle,
# where the levels differ clearly, unless it would change the phase's rate by more than the second.
_DEVIATION, _PHASE_RATE = 0.2, 0.2
_KINDS = ("phase", "amplitude", "state")
_HEAD = ("equations", *_KINDS, "")
_PHASE_ONLY = "phase only"


@dataclass(frozen=True, eq=False)
class Level:
    """The errors of one set of equations at each time. They are NaN where they are not known."""

    name: str
    phase: Array
    amplitude: Array
    state: Array
    note: str

    def largest(self, kind: str) -> float:
        """The largest known "phase", "amplitude" or "state" error, or NaN if none is known."""
        return float(np.fmax.reduce(getattr(self, kind)))


class Validation(Result):
    """The errors of several reductions against the full equation. Made by `validate`.

    Print it for a table. The phase error is in units of time, and the amplitude error in those of
    R, each in the level's own frame. The state error is a part of that state's half range, for the
    worst state.

    Attributes
    ----------
    reduction : Reduction
        The reduction that was validated.
    forcing : dict
        The input, by the name of the state that it acts on.
    trajectory : Trajectory
        The solution of the full equation.
    t : ndarray
        The times of the errors.
    levels : tuple
        One record for each set of equations, with its `name`, a `note`, and its `phase`,
        `amplitude` and `state` errors at each time.
    """

    reduction: Reduction
    forcing: dict[str, sp.Expr]
    trajectory: Trajectory
    t: Array
    levels: tuple[Level, ...]

    @property
    def errors(self) -> Mapping[str, Mapping[str, float | str]]:
        """By level: the largest "phase", "amplitude" and "state" error, and a "note"."""
        return {
            level.name: {**{kind: level.largest(kind) for kind in _KINDS}, "note": level.note}
            for level in self.levels
        }

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        force = ", ".join(f"{sp.N(term, 4)} on {name}" for name, term in self.forcing.items())
        caption = f"Largest errors against the full equation up to t = {self.t[-1]:.6g}, under "
        notes = list(dict.fromkeys(level.note for level in self.levels if level.note))
        rows = []
        for level in self.levels:
            name = f"{level.name} *" if level.name == _name(self.reduction) else level.name
            errors = ["-" if math.isnan(e) else f"{e:.1e}" for e in map(level.largest, _KINDS)]
            rows.append([name, *errors, f"({notes.index(level.note) + 1})" if level.note else ""])
        key = (
            f"* is this reduction. Phase is in units of time (the period is "
            f"{self.reduction.period:.6g}), amplitude in those of R, and state in parts of its "
            "half range."
        )
        return (
            caption + (force or "no input"),
            rows,
            [key, *(f"({k}) {note}" for k, note in enumerate(notes, 1))],
        )

    def __str__(self) -> str:
        caption, rows, notes = self._table()
        parts = [textwrap.fill(text, 100) for text in (caption + ":", *notes)]
        return "\n".join([parts[0], text_table([_HEAD, *rows]), *parts[1:]])

    def _summary(self) -> str:
        error = self.errors[_name(self.reduction)]["state"]
        return f"{len(self.levels)} levels, state error {error:.1e} for this reduction"

    def _repr_html_(self) -> str:
        caption, rows, notes = self._table()
        return html_table(" ".join([caption + ".", *notes]), rows, _HEAD)


def validate(
    reduction: ReductionLike,
    forcing: ForcingLike | None = None,
    *,
    duration: float | None = None,
    phase: float = 0.0,
    orders: Iterable[int] | None = None,
) -> Validation:
    """Drive the full equation and several reductions with one input, and measure their errors.

    The levels are the phase alone, the Floquet frame of Kotani et al., the isostable frame at each
    of `orders`, and the reduction itself.

    Parameters
    ----------
    reduction : Reduction, Cycle, System, Model or str
        The reduction, or anything that `reduce` takes.
    forcing : mapping, optional
        The term that is added to each state's equation. By default it is a resonant sine of
        moderate strength.
    duration : float, optional
        The length of the runs. By default it covers the transient.
    phase : float
        The phase on the cycle at which all runs start.
    orders : iterable of int, optional
        The orders of the isostable frame. By default they are 2 and 4, and for one mode also 8.

    Returns
    -------
    Validation
        The errors. A level that fails has NaN for them, and a note that says why.

    Examples
    --------
    >>> errors = validate("cubic", orders=[6]).errors
    >>> errors["isostable, order 6"]["state"] < errors["phase only"]["state"] / 10
    True
    """
    reduced = reduction if isinstance(reduction, Reduction) else reduce(reduction)
    cycle, model = reduced.cycle, reduced.system.model
    wanted = _checked_orders(orders)
    start = cycle.history(phase)
    if duration is None:
        periods = math.ceil(_RELAXATIONS * relaxation_periods(cycle))
        duration = cycle.period * np.clip(periods, *_PERIODS)
    times = np.linspace(0, real(duration, "duration", 1e-300), _TIMES)
    floquet = _in_floquet_frame(reduced)
    if forcing is None:
        forcing = _moderate_sine(floquet, times, start)
    # Naming every state says that each is meant as it is, so a doubt is raised only once.
    terms = dict(zip(model.state_names, perturbation(model, forcing), strict=True))
    truth = simulate(cycle, times, start, terms, _RTOL)

    trial = _Trial(truth, terms, phase)
    located = trial.located(floquet)
    levels = [trial.level(_PHASE_ONLY, floquet, located, "phase")]
    if floquet.modes:
        levels.append(trial.level(_name(floquet), floquet, located))
        if wanted is None:
            wanted = {2, 4, 8} if floquet.modes == 1 else {2, 4}
        if frame_of(reduced).series_range is not None:
            wanted.add(reduced.order)
        levels += [trial.isostable(reduced, floquet.modes, order) for order in sorted(wanted)]
    inputs = {name: term for name, term in terms.items() if term != 0}
    return Validation(reduced, inputs, truth, truth.t, tuple(levels))


def _checked_orders(orders: Iterable[int] | None) -> set[int] | None:
    if orders is None:
        return None
    if not isinstance(orders, Iterable):
        raise ArgumentError(f"orders must be a list, such as [2, 4, 8], not {orders!r}.")
    wanted = {whole(order, "An order", 1) for order in orders}
    limits.require(
        max(wanted, default=0), limits.ORDER, "orders of the series", "Ask for lower ones."
    )
    return wanted


def _in_floquet_frame(reduction: Reduction) -> Reduction:
    """The reduction of the same modes in the Floquet frame, or for none that of the slowest."""
    frame = frame_of(reduction)
    if frame.modes and frame.floquet is frame:
        return reduction
    # The user has already had those warnings that concern their reduction.
    with collected_warnings():
        return reduce(reduction.cycle, reduction.modes or None)


def _name(reduction: Reduction) -> str:
    return frame_of(reduction).label if reduction.modes else _PHASE_ONLY


def _moderate_sine(floquet: Reduction, times: Array, start: History) -> dict[str, sp.Expr]:
    """A sine at the cycle's frequency, on the first state to which the phase responds."""
    cycle, names = floquet.cycle, floquet.system.model.state_names
    responses = np.abs(floquet.response(profile_of(cycle).mesh.nodes)[:, 0]).max(axis=0)
    effects = responses * (cycle.maximum - cycle.minimum)
    state = int(np.argmax(effects > _RESPONSIVE * effects.max()))
    wave = sp.sin(frequency_number(2 * np.pi / cycle.period) * t)

    def sine(strength: float) -> dict[str, sp.Expr]:
        return dict.fromkeys(names, sp.S.Zero) | {names[state]: float(f"{strength:.1e}") * wave}

    strongest = _PHASE_RATE / responses[state]
    strength = strongest / 100
    for _ in range(3):
        deviation = math.inf
        with contextlib.suppress(Breakdown), collected_warnings():
            run = simulate(cycle, times[::7], start, sine(strength), _ROUGH_RTOL)
            found = floquet.track(run)
            if found.valid.all():
                deviation = (np.abs(run.x - cycle(found.phase)) / _half_ranges(run, floquet)).max()
        strength = min(strongest, strength * np.clip(_DEVIATION / deviation, 0.2, 10))
    return sine(strength)


def _half_ranges(truth: Trajectory, reduction: Reduction) -> Array:
    """Each state's half range on the cycle, unless the input moves it far more than that."""
    cycle = reduction.cycle
    swing = np.maximum(cycle.maximum - cycle.minimum, np.ptp(truth.x, axis=0) / 3) / 2
    return np.asarray(np.maximum(swing, _LEAST_SWING * solved_cycle(cycle).orbit.scale))


@dataclass(frozen=True)
class _Trial:
    """The full equation's solution under a forcing from a phase, to hold reductions against."""

    truth: Trajectory
    forcing: dict[str, sp.Expr]
    phase: float

    def _failed(self, name: str, error: Exception) -> Level:
        unknown = frozen(np.full(self.truth.t.size, np.nan))
        return Level(name, unknown, unknown, unknown, str(error))

    def isostable(self, reduction: Reduction, modes: int, order: int) -> Level:
        name = f"isostable, order {order}"
        try:
            with collected_warnings():
                other = (
                    reduction
                    if name == _name(reduction)
                    else reduce(reduction.cycle, modes, "isostable", order)
                )
            if other.order < order:
                raise ArgumentError(other.notes[-1])
            return self.level(name, other, self.located(other))
        except DelayccError as error:
            return self._failed(name, error)

    def located(self, reduction: Reduction) -> tuple[Track, list[str]]:
        with collected_warnings() as doubts:
            return reduction.track(self.truth), doubts

    def level(
        self,
        name: str,
        reduction: Reduction,
        found: tuple[Track, list[str]],
        form: str = "nonlinear",
    ) -> Level:
        times = self.truth.t
        located, doubts = found
        start = np.append(self.phase, np.zeros(reduction.modes))
        try:
            with collected_warnings() as notes:
                run = reduction.simulate(times, start, self.forcing, form=form, rtol=_RTOL)
        except DelayccError as error:
            return self._failed(name, error)
        turns = np.round((run.phase - located.phase) / reduction.period)
        flipped = np.where(
            np.nan_to_num(turns[:, None]) % 2, frame_of(reduction).coordinates.twists, 1
        )
        amplitudes = located.amplitude.reshape(times.size, reduction.modes) * flipped
        missed = np.linalg.norm(amplitudes - (0 if form == "phase" else run.x[:, 1:]), axis=1)
        if not located.valid.all():
            notes.append(
                f"At {np.sum(~located.valid)} of {times.size} times the full solution is outside "
                "this frame's range, so only the state's error counts those."
            )
        if not reduction.modes:
            missed = np.full(times.size, np.nan)
        slip = np.abs(run.phase - located.phase - turns * reduction.period)
        state = np.abs(run.states - self.truth.x) / _half_ranges(self.truth, reduction)
        note = " ".join([*notes, *doubts])
        return Level(name, frozen(slip), frozen(missed), frozen(state.max(axis=1)), note)
