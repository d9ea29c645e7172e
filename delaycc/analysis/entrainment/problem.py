"""The search for locked states: which level, over which window, and what is remembered."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from delaycc.analysis.entrainment.admission import require_supported
from delaycc.analysis.entrainment.averaged import Averaged
from delaycc.analysis.entrainment.averaged_series import AveragedSeries
from delaycc.analysis.entrainment.caveats import Caveats
from delaycc.analysis.entrainment.drive import force_against_series, periodic_force
from delaycc.analysis.entrainment.forced import Forced
from delaycc.analysis.entrainment.levels.averaged import AveragedLevel
from delaycc.analysis.entrainment.levels.full import FullLevel
from delaycc.analysis.entrainment.levels.level import Level
from delaycc.analysis.entrainment.levels.reduced import ReducedLevel
from delaycc.analysis.entrainment.levels.strobed import StrobedLevel
from delaycc.analysis.entrainment.levels.troughs import TroughLevel
from delaycc.analysis.entrainment.solutions import has_layers
from delaycc.analysis.entrainment.waveform import Waveform, WaveformLike
from delaycc.analysis.strength_order import (
    DEFAULT_TOLERANCE,
    Choice,
    SeriesSource,
    StrengthOrder,
    invariant_reduction,
    require_series,
    series_obstacle,
)
from delaycc.engine.arrays import cached
from delaycc.errors import ArgumentError, LimitError, ModelError, collected_warnings
from delaycc.model.pickling import portable
from delaycc.reduction.driver import reduce
from delaycc.reduction.result import Reduction, frame_of

_ORBIT_LEVELS = (ReducedLevel.name, FullLevel.name)
LEVELS = (AveragedLevel.name, *_ORBIT_LEVELS)
# Orbits are followed up to this factor from the natural ratio, where they have as many turns.
_FARTHEST_RATIO = 100.0
# A tongue that is narrower than this is lost in the rounding of the ratio.
_NARROWEST = 1e-10

# Orbits are followed at least this part of the natural ratio to either side of it.
_LEAST_REACH = 1 / 16
# The branches of this many levels are kept, so that other ratios cost only a cut.
_REMEMBERED = 8
# With no strength to go by, an automatic order suits a force that changes φ' by about this much.
_TYPICAL_EFFECT = 0.05
# An entry of the field's Jacobian takes this part of the work that a state does, as measured.
_READ_WORK = 0.05
# If an automatic order misses the default tol, but its error is within this part of the tongue's
# width, then an answer that passes its check needs only the note.
_NEAR_MISS = 0.01
# With amplitudes, orders that are more than this above the lowest take minutes. They are tried only
# while two more orders cut the error by this factor. Otherwise the series diverges, or its error
# comes from the powers of R that are left out.
_CHEAP_ORDERS, _WORTHWHILE_GAIN = 3, 2.0


class LockingProblem:
    """A forced oscillator with its averaged equations. It makes the levels, and keeps the last few.

    `first_order` are the equations of Kotani et al., and `paper` the same with the coefficients in
    `overrides`. Those are in use, unless a series in the strength is `wanted`. `chosen` says that
    the user made the reduction, and did not leave it to the default.
    """

    def __init__(
        self,
        reduction: Reduction,
        waveform: WaveformLike,
        locking: tuple[int, int],
        overrides: Mapping[str, float],
        wanted: StrengthOrder | None,
        chosen: bool = True,
    ) -> None:
        require_supported(frame_of(reduction))
        self.reduction, self.wanted, self.chosen = reduction, wanted, chosen
        self.forced = Forced(frame_of(reduction), Waveform(reduction.cycle, waveform), locking)
        self.first_order = self.paper = Averaged.of(self.forced)
        if overrides and wanted:
            raise ArgumentError(
                "Coefficients can be set only in the paper's equations, since the terms of higher "
                "order follow from the true ones. Leave strength_order out."
            )
        if overrides:
            self.paper = self.first_order.with_coefficients(self.forced, overrides)
        self.overrides = {name: float(value) for name, value in overrides.items()}
        self._source: SeriesSource | None = None
        if wanted:
            require_series(reduction.cycle)
            obstacle = force_against_series(self.forced.waveform)
            if obstacle:
                raise ModelError(f'{obstacle} Leave strength_order out, and use level="dde".')
            drive, bandwidth = periodic_force(self.forced)
            lowest = self.lowest_order
            kinked = self.forced.waveform.kinked
            self._source = SeriesSource(self.forced.frame, drive, bandwidth, wanted, kinked, lowest)
        self._levels: dict[tuple[object, ...], Level] = {}
        self._choices: dict[float, Choice] = {}
        self._alternatives: dict[tuple[bool, StrengthOrder], LockingProblem] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        given, locking = self.forced.waveform.given, self.forced.locking
        choices = self.overrides, self.wanted, self.chosen
        return portable(LockingProblem, self.reduction, given, locking, *choices)

    @property
    def replaceable(self) -> bool:
        """Whether the user asked for no equations in particular, so any right answer serves."""
        return not (self.chosen or self.wanted or self.overrides)

    @property
    def has_series(self) -> bool:
        """Whether a `strength_order` is supported for this cycle and this force."""
        waveform, cycle = self.forced.waveform, self.reduction.cycle
        return not (force_against_series(waveform) or series_obstacle(cycle))

    @cached
    def orbit_size(self) -> int:
        """The work of solving an orbit of the full equation, from its nodes, states and reads."""
        cycle, (turns, beats) = self.forced.frame.orbit, self.forced.locking
        nodes = cycle.profile.mesh.nodes.size * turns + self.forced.waveform.mesh.nodes.size * beats
        return int(nodes * (cycle.profile.size + _READ_WORK * len(cycle.grid.pattern[0])))

    @property
    def lowest_order(self) -> int:
        """The first order in the strength at which the force can lock."""
        return 1 if self.first_order.locks else max(2, self.forced.locking[0])

    @cached
    def series_reduction(self) -> Reduction:
        """The reduction that this cycle gets when it is entrained with a `strength_order`."""
        return invariant_reduction(self.reduction.cycle)

    def with_series(self, phase_only: bool, wanted: StrengthOrder) -> LockingProblem:
        """The same force and cycle under a series, with the slow amplitudes or with none."""
        if (phase_only, wanted) not in self._alternatives:
            reduction = reduce(self.reduction.cycle, 0) if phase_only else self.series_reduction
            force = self.forced.waveform.given, self.forced.locking
            self._alternatives[phase_only, wanted] = LockingProblem(reduction, *force, {}, wanted)
        return self._alternatives[phase_only, wanted]

    def _series(self, order: int) -> AveragedSeries:
        assert self._source is not None
        return AveragedSeries.beyond(self.first_order, self._source.series(order), order)

    def choice(self, strength: float) -> Choice:
        """The order of the averaged equations at a strength, with its error if it is known."""

        errors: list[float] = []

        def error_at(order: int) -> float:
            costly = self.reduction.modes and len(errors) >= self.lowest_order + _CHEAP_ORDERS
            if costly and not _WORTHWHILE_GAIN * errors[-1] < errors[-3]:
                return errors[-1]
            equations = self._series(order)
            level = AveragedLevel(self.reduction, self.forced, strength, equations)
            points, units = level.stable_points(), level.problem.units[:-1]
            errors.append(equations.error(points, units, strength) if points.size else math.inf)
            return errors[-1]

        if self._source is None or not strength:
            return Choice(1, math.nan if strength else 0.0, math.inf)
        if strength not in self._choices:
            self._choices[strength] = self._source.choose(error_at)
        return self._choices[strength]

    def equations(self, strength: float | None = None) -> Averaged:
        """The averaged equations. An automatic order is chosen for `strength`, or a typical one."""
        if self.wanted is None:
            return self.paper
        if self.wanted.order:
            return self._series(self.wanted.order)
        return self._series(
            self.choice(self.typical_strength if strength is None else strength).order
        )

    @cached
    def typical_strength(self) -> float:
        """The strength at which the force moves the phase by about a twentieth of its rate."""
        frame, waveform = self.forced.frame, self.forced.waveform
        phi = frame.response.function.mesh.nodes
        response = np.abs(frame.response.terms(phi)[:, 0, 0, waveform.forced]).max(axis=0)
        return _TYPICAL_EFFECT / float(response @ waveform.mean_sizes + 1e-300)

    def series_remarks(self, level: str, strength: float) -> tuple[tuple[str, ...], Caveats]:
        """The notes on the error of an answer from a series, and the warnings if that is large."""
        if self._source is None or level != AveragedLevel.name:
            return (), Caveats([], [])
        choice = self.choice(strength)
        if math.isnan(choice.error):
            note = "At a kink the series stops at order 1, and its error is not known."
            return (note,), Caveats([], [])
        if not self.equations(strength).locks:
            return (), Caveats([], [])
        with collected_warnings() as warnings:
            self._source.warn_if_poor(choice, strength, "the tongue's width")
        note = (
            f"At the strength {strength:g}, the series of order {choice.order} has an estimated "
            f"error of {choice.error:.1g} of the tongue's width."
        )
        if self.wanted == StrengthOrder(None, DEFAULT_TOLERANCE) and choice.error <= _NEAR_MISS:
            return (note,), Caveats(warnings, [])
        return (note,), Caveats([], warnings)

    def averaged(self, strength: float, like: float | None = None) -> AveragedLevel:
        """The averaged level. An automatic order is that of the strength `like`, if given."""
        equations = self.equations(strength if like is None else like)
        return AveragedLevel(self.reduction, self.forced, strength, equations)

    def new_level(
        self, name: str, strength: float, window: tuple[float, float], like: float | None = None
    ) -> Level:
        if name not in _ORBIT_LEVELS:
            return self.averaged(strength, like)
        guide = AveragedLevel(self.reduction, self.forced, strength, self._guiding(strength))
        if name == FullLevel.name:
            kind = TroughLevel if self.forced.deep.any() else FullLevel
            return kind(guide, strength, window)
        frame = self.forced.frame
        if self.forced.waveform.impulses or frame.orbit.itinerary is not None or has_layers(frame):
            return StrobedLevel(guide, strength, window)
        return ReducedLevel(guide, strength, window)

    def _guiding(self, strength: float) -> Averaged:
        """The equations that give seeds. If they lock, those of first order cannot diverge."""
        if self.first_order.locks or self.wanted is None:
            return self.first_order
        return self.equations(strength)

    def level(self, name: str, strength: float, ratios: tuple[float, float]) -> Level:
        """The level whose branches are followed well beyond the tongue and beyond `ratios`."""
        if name == FullLevel.name and self.forced.obstacle:
            raise ArgumentError(f'level="dde" is not supported here: {self.forced.obstacle}.')
        equations = self._guiding(strength) if name in _ORBIT_LEVELS else self.equations(strength)
        width = equations.width(strength) / self.forced.natural
        if not strength or 0 < width < _NARROWEST:
            raise ArgumentError(
                f"At the strength {strength:g} the tongue has no width to speak of, and at its tip "
                "every phase is locked. Give a stronger force."
            )
        window = self._window(width, ratios) if name in _ORBIT_LEVELS else (0.0, math.inf)
        key = name, strength, window
        level = self._levels.get(key) or self.new_level(*key)
        self._levels = dict([*self._levels.items(), (key, level)][-_REMEMBERED:])
        return level

    def full_level(self, strength: float, ratios: tuple[float, float]) -> FullLevel:
        level = self.level(FullLevel.name, strength, ratios)
        assert isinstance(level, FullLevel)
        return level

    def _window(self, width: float, ratios: tuple[float, float]) -> tuple[float, float]:
        """Its reach is rounded up to a power of 2, so that nearby requests share one level."""
        natural = self.forced.natural
        beyond = natural / ratios[0] - 1, ratios[1] / natural - 1
        if max(beyond) > _FARTHEST_RATIO:
            raise LimitError(
                f"Orbits are followed up to a factor of {_FARTHEST_RATIO:g} from the ratio "
                f"{natural:g}. For locking near m/n, use dc.entrain(..., locking=(n, m))."
            )
        least = min(max(3 * width, _LEAST_REACH), 1)
        low, high = (2.0 ** math.ceil(math.log2(max(least, 1.25 * side))) for side in beyond)
        return natural / (1 + low), natural * (1 + high)
