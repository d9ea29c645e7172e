"""The reduced equations, not averaged, held against one solution of the full equation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from delaycc.analysis.validation.measure import StateMeasure
from delaycc.analysis.validation.result import Cost, ValidationLevel, call_of, name_of
from delaycc.engine.arrays import Array, frozen
from delaycc.errors import ArgumentError, DelayccError, collected_warnings
from delaycc.reduction.driver import reduce
from delaycc.reduction.locate.location import Track
from delaycc.reduction.result import ReducedTrajectory, Reduction, frame_of
from delaycc.stages.simulation import Trajectory

# With this tolerance of the simulations, errors down to about 1e-8 are those of the reductions.
RTOL = 1e-11
# The modes left out limit a level if they alone make this part of its state error.
_LIMITING = 0.5
# A smaller state error may be that of the simulations, or of locating.
_NOISE = 1e-6
_STIRRED = (
    "The input stirs modes that are left out: the full solution's distance from this frame's "
    "manifold is at least half of the state error. That part is in proportion to the input, so a "
    "higher order does not remove it. Keep more modes, or weaken the input."
)


def differences(
    reduction: Reduction, located: Track, phase: Array, amplitudes: Array
) -> tuple[Array, Array]:
    """How far a phase and amplitudes are from located ones. With no mode, the second is NaN."""
    turns = np.round((phase - located.phase) / reduction.period)
    slip = np.abs(phase - located.phase - turns * reduction.period)
    if not reduction.modes:
        return slip, np.full(phase.size, np.nan)
    flipped = np.where(np.nan_to_num(turns[:, None]) % 2, frame_of(reduction).coordinates.twists, 1)
    shape = phase.size, reduction.modes
    missed = located.amplitude.reshape(shape) * flipped - amplitudes.reshape(shape)
    return slip, np.linalg.norm(missed, axis=1)


def in_isostable_frame(reduction: Reduction, modes: int, order: int) -> Reduction | DelayccError:
    """The reduction of the same cycle to an order, or the reason that there is none."""
    if name_of(reduction) == f"isostable, order {order}":
        return reduction
    try:
        with collected_warnings():
            other = reduce(reduction.cycle, modes, "isostable", order)
    except DelayccError as error:
        return error
    return ArgumentError(other.notes[-1]) if other.order < order else other


class Run(NamedTuple):
    """The `state` errors of some equations at all times. level(kept) has all errors at some."""

    state: Array
    level: Callable[[Array], ValidationLevel]

    @classmethod
    def failed(cls, name: str, times: Array, error: Exception) -> Run:
        return cls(np.zeros(1), lambda kept: ValidationLevel.failed(name, times[kept], error))


@dataclass(frozen=True)
class Trial:
    """The full equation's solution under a forcing from a phase, to hold reductions against."""

    truth: Trajectory
    forcing: dict[str, sp.Expr]
    phase: float
    measure: StateMeasure
    _tracks: dict[Reduction, tuple[Track, list[str]]] = field(default_factory=dict)

    def state_errors(self, states: Array, truth: Trajectory | None = None) -> Array:
        """The errors of states (times, n) against this trial's solution, or against another."""
        sizes = self.measure.half_ranges(self.truth)
        return frozen(self.measure(states, self.truth if truth is None else truth, sizes))

    def _located(self, reduction: Reduction, kept: Array) -> tuple[Track, list[str]]:
        """The truth at the kept times, with any doubts. Two levels share the Floquet frame's."""
        if reduction not in self._tracks:
            with collected_warnings() as doubts:
                self._tracks[reduction] = reduction.track(self.truth, self.truth.t[kept]), doubts
        return self._tracks[reduction]

    def off_manifold(self, reduction: Reduction, located: Track) -> Array:
        """The state errors that exact phases and amplitudes would leave. NaN where not located."""
        count = located.t.size
        angles = None if located.theta is None else np.nan_to_num(located.theta).reshape(count, -1)
        amplitudes = np.nan_to_num(located.amplitude).reshape(count, reduction.modes)
        states = frame_of(reduction).at_rest(
            np.nan_to_num(located.phase), amplitudes, angles=angles
        )
        errors = self.measure(states, self.truth, self.measure.half_ranges(self.truth), located.t)
        return np.where(located.valid, errors, np.nan)

    def _limited_by_modes(self, reduction: Reduction, located: Track, errors: Array) -> bool:
        """Whether a series' error is mostly in the modes left out, and not in its truncation.

        A truncated manifold is off too. The last order of the series is the measure of that.
        """
        frame = frame_of(reduction)
        if frame.series_range is None or not located.valid.any() or errors.max() < _NOISE:
            return False
        phases = located.phase[located.valid]
        amplitudes = located.amplitude[located.valid].reshape(phases.size, -1)
        basis = frame.manifold.basis
        powers = basis.at(amplitudes) * (basis.degrees == basis.order)
        last = np.einsum("pa,pan->pn", powers, frame.manifold.terms(phases))
        truncation = np.abs(last / self.measure.half_ranges(self.truth)).max()
        distance = np.nanmax(self.off_manifold(reduction, located))
        return bool(distance - truncation > _LIMITING * errors.max())

    def run(self, name: str, reduction: Reduction | DelayccError, form: str = "nonlinear") -> Run:
        """The run of a reduction, or of the reason that there is none."""
        if isinstance(reduction, DelayccError):
            return Run.failed(name, self.truth.t, reduction)
        start = np.append(self.phase, np.zeros(reduction.modes))
        try:
            with collected_warnings() as notes:
                run = reduction.simulate(self.truth.t, start, self.forcing, form=form, rtol=RTOL)
        except DelayccError as error:
            return Run.failed(name, self.truth.t, error)
        errors = self.state_errors(run.states)
        return Run(errors, partial(self._level, name, run, form, errors, notes))

    def _level(
        self,
        name: str,
        run: ReducedTrajectory,
        form: str,
        state_errors: Array,
        notes: list[str],
        kept: Array,
    ) -> ValidationLevel:
        reduction, state_errors = run.reduction, frozen(state_errors[kept])
        try:
            located, doubts = self._located(reduction, kept)
        except DelayccError as error:
            return ValidationLevel.failed(name, self.truth.t[kept], error)
        amplitudes = np.zeros_like(located.amplitude) if form == "phase" else run.amplitude[kept]
        slip, missed = differences(reduction, located, run.phase[kept], amplitudes)
        if not located.valid.all():
            notes.append(
                f"At {np.sum(~located.valid)} of {kept.size} times the full solution is outside "
                "this frame's range, so only the state's error counts those."
            )
        if form != "phase" and self._limited_by_modes(reduction, located, state_errors):
            notes.append(_STIRRED)
        note = " ".join([*notes, *doubts])
        errors = frozen(slip), frozen(missed), state_errors
        if form == "phase":
            return ValidationLevel(name, *errors, note, "dc.reduce(model, modes=0)")
        order = 0 if frame_of(reduction).series_range is None else reduction.order
        return ValidationLevel(
            name, *errors, note, call_of(reduction), Cost(reduction.modes, 0, order)
        )
