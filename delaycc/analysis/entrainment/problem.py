"""The search for locked states: which level, over which window, and what is remembered."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from delaycc.analysis.entrainment.averaged import Averaged
from delaycc.analysis.entrainment.forced import Forced
from delaycc.analysis.entrainment.levels.averaged import AveragedLevel
from delaycc.analysis.entrainment.levels.full import FullLevel
from delaycc.analysis.entrainment.levels.level import Level
from delaycc.analysis.entrainment.levels.orbits import OrbitLevel
from delaycc.analysis.entrainment.levels.reduced import ReducedLevel
from delaycc.analysis.entrainment.waveform import Waveform, WaveformLike
from delaycc.errors import ArgumentError, LimitError
from delaycc.model.pickling import portable
from delaycc.reduction.result import Reduction, frame_of

_ORBIT_LEVELS: dict[str, type[OrbitLevel]] = {"reduced": ReducedLevel, "dde": FullLevel}
LEVELS = (AveragedLevel.name, *_ORBIT_LEVELS)
# Orbits are followed up to this factor from the natural ratio, where they have as many turns.
_FARTHEST_RATIO = 100.0
# A tongue that is narrower than this is lost in the rounding of the ratio.
_NARROWEST = 1e-10
# Orbits are followed at least this part of the natural ratio to either side of it.
_LEAST_REACH = 1 / 16
# The branches of this many levels are kept, so that other ratios cost only a cut.
_REMEMBERED = 8


class LockingProblem:
    """A forced oscillator with its averaged equations. It makes the levels, and keeps the last few.

    `equations` have the coefficients in `overrides`, and `computed` have the true ones.
    """

    def __init__(
        self,
        reduction: Reduction,
        waveform: WaveformLike,
        locking: tuple[int, int],
        overrides: Mapping[str, float],
    ) -> None:
        self.reduction = reduction
        self.forced = Forced(frame_of(reduction), Waveform(reduction.cycle, waveform), locking)
        self.equations = self.computed = Averaged.of(self.forced)
        if overrides:
            self.equations = self.computed.with_coefficients(self.forced, overrides)
        self.overrides = {name: float(value) for name, value in overrides.items()}
        self._levels: dict[tuple[object, ...], Level] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        given, locking = self.forced.waveform.given, self.forced.locking
        return portable(LockingProblem, self.reduction, given, locking, self.overrides)

    def averaged(self, strength: float) -> AveragedLevel:
        return AveragedLevel(self.reduction, self.forced, strength, self.equations)

    def new_level(self, name: str, strength: float, window: tuple[float, float]) -> Level:
        if name not in _ORBIT_LEVELS:
            return self.averaged(strength)
        guide = AveragedLevel(self.reduction, self.forced, strength, self.computed)
        return _ORBIT_LEVELS[name](guide, strength, window)

    def level(self, name: str, strength: float, ratios: tuple[float, float]) -> Level:
        """The level whose branches are followed well beyond the tongue and beyond `ratios`."""
        width = self.equations.width(strength) / self.forced.natural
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
