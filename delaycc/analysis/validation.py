"""The error of a reduction, measured: the full and the reduced equations under one input."""

from __future__ import annotations

import contextlib
import math
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from delaycc import limits
from delaycc.engine.arrays import Array, frozen
from delaycc.engine.integrate.integrator import Breakdown
from delaycc.errors import ArgumentError, DelayccError, collected_warnings
from delaycc.model.symbols import t
from delaycc.printing.tables import html_table, text_table
from delaycc.reduction.driver import reduce
from delaycc.reduction.equations.export import frequency_number
from delaycc.reduction.locate.location import Track
from delaycc.reduction.result import Reduction, frame_of
from delaycc.results import Result
from delaycc.stages.arguments import real, whole
from delaycc.stages.cycle import profile_of, solved_cycle
from delaycc.stages.forcing import perturbation
from delaycc.stages.simulation import Trajectory, simulate

_RTOL = 1e-11  # of the simulations: errors down to about 1e-8 are then the reductions' own
_TIMES = 600  # 599 is prime, so the times fall at all phases of a whole number of periods
_PERIODS, _RELAXATIONS = (20, 200), 5  # the default run covers the transient, within these bounds
# The default input moves the solution about this part of the oscillation away from the cycle,
# where the levels differ clearly, unless it would change the phase's rate by more than the second.
_DEVIATION, _PHASE_RATE = 0.2, 0.2
_HEAD = ("equations", "phase", "amplitude", "state")


@dataclass(frozen=True, eq=False)
class Level:
    """The errors of one set of equations at each time. They are NaN where they are not known."""

    name: str
    phase: Array
    amplitude: Array
    state: Array
    note: str


class Validation(Result):
    """Errors against the full equation under `forcing`, at the times `t`. Made by `validate`.

    The phase error is in units of time, and the amplitude error in those of R, each in the
    level's own frame. The state error is a part of that state's half range, for the worst state.
    """

    reduction: Reduction
    forcing: dict[str, sp.Expr]
    trajectory: Trajectory
    t: Array
    levels: tuple[Level, ...]

    def __init__(
        self, reduction: Reduction, forcing: dict[str, sp.Expr], trajectory: Trajectory,
        levels: Iterable[Level],
    ) -> None:  # fmt: skip
        self._set(
            reduction=reduction, forcing=forcing, trajectory=trajectory, t=trajectory.t,
            levels=tuple(levels),
        )  # fmt: skip

    @property
    def errors(self) -> Mapping[str, Mapping[str, Any]]:
        """By level: the largest "phase", "amplitude" and "state" error, and a "note"."""
        return {
            level.name: {
                **{kind: float(np.fmax.reduce(getattr(level, kind))) for kind in _HEAD[1:]},
                "note": level.note,
            }
            for level in self.levels
        }

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        force = ", ".join(f"{sp.N(term, 4)} on {name}" for name, term in self.forcing.items())
        caption = f"Largest errors against the full equation up to t = {self.t[-1]:.6g}, under "
        notes = list(dict.fromkeys(level.note for level in self.levels if level.note))
        rows = [
            [
                name + " *" * (name == _name(self.reduction)),
                *("-" if math.isnan(row[kind]) else f"{row[kind]:.1e}" for kind in _HEAD[1:]),
                f"({notes.index(row['note']) + 1})" if row["note"] else "",
            ]
            for name, row in self.errors.items()
        ]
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
        return "\n".join([parts[0], text_table([(*_HEAD, ""), *rows]), *parts[1:]])

    def __repr__(self) -> str:
        error = self.errors[_name(self.reduction)]["state"]
        return (
            f"<Validation: {len(self.levels)} levels, state error {error:.1e} for this reduction>"
        )

    def _repr_html_(self) -> str:
        caption, rows, notes = self._table()
        return html_table(" ".join([caption + ".", *notes]), rows, (*_HEAD, ""))


def validate(
    reduction: Any, forcing: Any = None, *, duration: float | None = None, phase: float = 0.0,
    orders: Iterable[int] | None = None,
) -> Validation:  # fmt: skip
    """Drive the full equation and several reductions with one input, and measure their errors.

    All start on the cycle at `phase`. The levels are the phase alone, the Floquet frame of Kotani
    et al., the isostable frame at each of `orders`, and the reduction itself. The default input
    is a resonant sine of moderate strength, and the default `duration` covers the transient.

    >>> errors = validate("cubic", orders=[6]).errors
    >>> errors["isostable, order 6"]["state"] < errors["phase only"]["state"] / 10
    True
    """
    own = reduction if isinstance(reduction, Reduction) else reduce(reduction)
    if orders is not None and not isinstance(orders, Iterable):
        raise ArgumentError(f"orders must be a list, such as [2, 4, 8], not {orders!r}.")
    wanted = None if orders is None else {whole(order, "An order", 1) for order in orders}
    limits.require(max(wanted or [0]), limits.ORDER, "orders of the series", "Ask for lower ones.")
    start, cycle = own.cycle.history(phase), own.cycle
    if duration is None:
        decay = -math.log(np.abs(solved_cycle(cycle).others).max(initial=1e-300))
        duration = own.period * np.clip(math.ceil(_RELAXATIONS / max(decay, 1e-9)), *_PERIODS)
    times = np.linspace(0, real(duration, "duration", 1e-300), _TIMES)
    with collected_warnings():  # `reduce` has already given those that concern this reduction
        floquet = own if own.frame == "floquet" and own.modes else reduce(cycle, own.modes or None)
    names = own.system.model.state_names
    if forcing is None:
        forcing = _moderate_sine(floquet, times, start)
    # Naming every state says that each is meant as it is, so a doubt is raised only once.
    terms = dict(zip(names, perturbation(own.system.model, forcing), strict=True))
    truth = simulate(cycle, times, start, terms, _RTOL)
    trial, modes = _Trial(truth, terms, phase), floquet.modes
    located = trial.located(floquet)
    levels = [trial.level("phase only", floquet, located, "phase")]
    if modes:
        levels.append(trial.level(_name(floquet), floquet, located))
        wanted = {2, 4, *[8] * (modes == 1)} if wanted is None else wanted
        for order in sorted(
            wanted | ({own.order} if own.frame == "isostable" and own.modes else set())
        ):
            levels.append(trial.isostable(own, modes, order))
    return Validation(own, {name: g for name, g in terms.items() if g != 0}, truth, levels)


def _name(reduction: Reduction) -> str:
    if not reduction.modes:
        return "phase only"
    return "floquet" if reduction.frame == "floquet" else f"isostable, order {reduction.order}"


def _moderate_sine(floquet: Reduction, times: Array, start: Any) -> dict[str, sp.Expr]:
    """A sine at the cycle's frequency, on the first state to which the phase responds."""
    cycle, names = floquet.cycle, floquet.system.model.state_names
    responses = np.abs(floquet.response(profile_of(cycle).mesh.nodes)[:, 0]).max(axis=0)
    effects = responses * (cycle.maximum - cycle.minimum)
    state = int(np.argmax(effects > 1e-3 * effects.max()))
    wave = sp.sin(frequency_number(2 * np.pi / cycle.period) * t)

    def sine(strength: float) -> dict[str, sp.Expr]:
        return dict.fromkeys(names, sp.S.Zero) | {names[state]: float(f"{strength:.1e}") * wave}

    strongest = _PHASE_RATE / responses[state]
    strength = strongest / 100
    for _ in range(3):
        deviation = math.inf
        with contextlib.suppress(Breakdown), collected_warnings():
            run = simulate(cycle, times[::7], start, sine(strength), 1e-7)
            found = floquet.track(run)
            if found.valid.all():
                deviation = (np.abs(run.x - cycle(found.phase)) / _half_ranges(run, floquet)).max()
        strength = min(strongest, strength * np.clip(_DEVIATION / deviation, 0.2, 10))
    return sine(strength)


def _half_ranges(truth: Trajectory, reduction: Reduction) -> Array:
    """Of each state on the cycle. One that the input moves far more is measured by that."""
    cycle = reduction.cycle
    swing = np.maximum(cycle.maximum - cycle.minimum, np.ptp(truth.x, axis=0) / 3) / 2
    return np.asarray(np.maximum(swing, 1e-6 * solved_cycle(cycle).orbit.scale))


@dataclass(frozen=True)
class _Trial:
    truth: Trajectory
    forcing: dict[str, sp.Expr]
    phase: float

    def _failed(self, name: str, error: Exception) -> Level:
        unknown = frozen(np.full(self.truth.t.size, np.nan))
        return Level(name, unknown, unknown, unknown, str(error))

    def isostable(self, own: Reduction, modes: int, order: int) -> Level:
        name = f"isostable, order {order}"
        try:
            with collected_warnings():
                other = own if name == _name(own) else reduce(own.cycle, modes, "isostable", order)
            if other.order < order:
                raise ArgumentError(other.notes[-1])
            return self.level(name, other, self.located(other))
        except DelayccError as error:
            return self._failed(name, error)

    def located(self, own: Reduction) -> tuple[Track, list[str]]:
        with collected_warnings() as doubts:
            return own.track(self.truth), doubts

    def level(
        self, name: str, own: Reduction, found: tuple[Track, list[str]], form: str = "nonlinear"
    ) -> Level:
        times, (located, doubts) = self.truth.t, found
        start = [self.phase, *[0.0] * own.modes]
        try:
            with collected_warnings() as notes:
                run = own.simulate(times, start, self.forcing, form=form, rtol=_RTOL)
        except DelayccError as error:
            return self._failed(name, error)
        turns = np.round((run.phase - located.phase) / own.period)
        flipped = np.where(np.nan_to_num(turns[:, None]) % 2, frame_of(own).coordinates.twists, 1)
        amplitudes = located.amplitude.reshape(times.size, own.modes) * flipped
        missed = np.linalg.norm(amplitudes - (0 if form == "phase" else run.x[:, 1:]), axis=1)
        if not located.valid.all():
            notes.append(
                f"At {np.sum(~located.valid)} of {times.size} times the full solution is outside "
                "this frame's range, so only the state's error counts those."
            )
        return Level(
            name, frozen(np.abs(run.phase - located.phase - turns * own.period)),
            frozen(missed if own.modes else missed * np.nan),
            frozen((np.abs(run.states - self.truth.x) / _half_ranges(self.truth, own)).max(axis=1)),
            " ".join([*notes, *doubts]),
        )  # fmt: skip
