"""The variables in which each level describes one oscillator, and how a run in them is read."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from delaycc import limits
from delaycc.analysis.fitted_phases import PhaseFit
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.errors import ArgumentError, OutOfRangeError, warn
from delaycc.reduction.frames.frame import Frame

# The amplitudes' range is checked this often. It is no whole number, so as to meet all phases.
_CHECKS_PER_PERIOD = 2.618
# Amplitudes within this factor of the end of their range explain a breakdown of the equations.
_NEAR_END = 1.5
# A phase grows without bound, so its tolerance is absolute, and the relative one is negligible.
NEGLIGIBLE_RTOL = 1e-14
# Phases are fitted to this many samples at a time, which is quick and takes little memory.
_FITTED_AT_ONCE = 50_000


class _NoAmplitude(ArgumentError, AttributeError, internal=True):
    """Also an AttributeError, so that `hasattr` can ask."""


@dataclass(frozen=True, eq=False)
class Variables(ABC):
    """The variables of one oscillator at one `level`.

    A run has values of the shape (times, oscillators, variables). It is kept as the phase, and a
    `rest` that only its own level can read.
    """

    frame: Frame

    level: ClassVar[str]

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]: ...

    @abstractmethod
    def states(self, phase: Array, rest: Array) -> Array:
        """The model's states, of the shape (times, oscillators, n)."""

    @property
    def modes(self) -> int:
        """The number of amplitudes that a run can start from."""
        return self.frame.modes

    @property
    def scale(self) -> Array:
        """A large change in each variable."""
        return np.array(
            [self.frame.period / (2 * np.pi), *[self.frame.amplitude_unit] * self.modes]
        )

    def tolerances(self, rtol: float, count: int) -> tuple[float, Array | None]:
        """The integrator's rtol and atol for `count` oscillators."""
        return NEGLIGIBLE_RTOL, rtol * np.tile(self.scale, count)

    def at_point(self, phi: Array, amplitudes: Array) -> Array:
        """The variables for φ of the shape (...), and R of the shape (..., modes)."""
        amplitudes = np.broadcast_to(amplitudes, (*phi.shape, self.modes))
        return np.concatenate([phi[..., None], amplitudes], axis=-1)

    def sampling_times(self, times: Array, count: int) -> Array:
        """`times`, and those at which `split` needs the run of `count` oscillators as well."""
        end = float(times[-1])
        samples = times.size + self._samples_per_period() * (end / self.frame.period + 2)
        limits.require(
            samples * count * len(self.names),
            limits.STORED_NUMBERS,
            "numbers of output",
            "Ask for fewer times or oscillators, or simulate a shorter time.",
        )
        return np.union1d(times, self._samples(end))

    def _samples_per_period(self) -> float:
        return _CHECKS_PER_PERIOD if self.modes else 0

    def _samples(self, end: float) -> Array:
        if not self.modes:
            return np.empty(0)
        return np.arange(0, end, self.frame.period / _CHECKS_PER_PERIOD)

    def split(self, times: Array, at: Array, values: Array, start: Array) -> tuple[Array, Array]:
        """The phase and the rest at `times`, from values at `at` and the phases at t = 0."""
        wanted = values[np.searchsorted(at, times)]
        return wanted[..., 0], wanted[..., 1:]

    def amplitude(self, rest: Array) -> Array:
        raise _NoAmplitude(
            f'A run at level="{self.level}" has no amplitudes. Use its states, or use '
            'level="reduced".'
        )

    def require_valid(self, phi: Array, amplitudes: Array) -> None:
        """Refuse points (φ, R) at which these variables mean nothing."""
        return

    def explain_breakdown(self, last: Array) -> None:
        """Raise a clearer error, if the last values (..., variables) show why a run failed."""
        return

    def has_run_away(self, values: Array) -> bool:
        """Whether any of the values (count, variables) is so far out that a run must stop."""
        return False


class Phases(Variables):
    """The phase alone, whatever amplitudes the frame has."""

    level = "averaged"

    @property
    def names(self) -> tuple[str, ...]:
        return self.frame.variables[:1]

    @property
    def modes(self) -> int:
        return 0

    def states(self, phase: Array, rest: Array) -> Array:
        return frozen(self.frame.cycle(phase))


class PhasesAndAmplitudes(Variables):
    """The (φ, R) of the frame. The rest is R."""

    level = "reduced"

    @property
    def names(self) -> tuple[str, ...]:
        return self.frame.variables

    def states(self, phase: Array, rest: Array) -> Array:
        # A noisy path is NaN once it is lost.
        known = np.isfinite(phase)
        states = np.full((*phase.shape, len(self.frame.model.states)), np.nan)
        states[known] = self.frame.state(phase[known], rest[known])
        return frozen(states)

    def amplitude(self, rest: Array) -> Array:
        return rest[..., 0] if self.modes == 1 else rest

    def split(self, times: Array, at: Array, values: Array, start: Array) -> tuple[Array, Array]:
        self.require_valid(values[..., 0], values[..., 1:])
        if self.modes and self.frame.untrusted(values[..., 1:]).any():
            warn(
                f"An amplitude leaves the range {self.frame.range_text} in which the series of "
                f"order {self.frame.order} can be trusted. Weaken the coupling or noise, or use "
                'level="dde".'
            )
        return super().split(times, at, values, start)

    def require_valid(self, phi: Array, amplitudes: Array) -> None:
        if self.frame.has_pole:
            beyond = self.frame.beyond(amplitudes)
            if (
                beyond.any()
                and (self.frame.denominator(phi[beyond], amplitudes[beyond]) <= 0).any()
            ):
                raise self.out_of_range()

    def explain_breakdown(self, last: Array) -> None:
        if self.is_near_end(last):
            raise self.out_of_range() from None

    def has_run_away(self, values: Array) -> bool:
        return bool(self.modes) and self.frame.has_run_away(values[:, 1:])

    def is_near_end(self, values: Array) -> bool:
        """Whether any of the values (..., variables) is about at the end of the range."""
        return bool(self.modes and self.frame.beyond(_NEAR_END * values[..., 1:]).any())

    def out_of_range(self) -> OutOfRangeError:
        alternative = f"try {self.frame.alternative}, " if self.frame.alternative else ""
        return OutOfRangeError(
            "The reduced equations break down, because an amplitude reaches the end of the range "
            f"{self.frame.range_text} in which they hold. Weaken the coupling or noise, "
            f'start closer to the cycle, {alternative}or use level="dde".'
        )


class ModelStates(Variables):
    """The states of the delay equation, which are the rest. The phase is fitted to them."""

    level = "dde"

    @property
    def names(self) -> tuple[str, ...]:
        return self.frame.model.state_names

    @property
    def scale(self) -> Array:
        return self.frame.orbit.scale

    def states(self, phase: Array, rest: Array) -> Array:
        return rest

    def tolerances(self, rtol: float, count: int) -> tuple[float, Array | None]:
        return rtol, None

    def at_point(self, phi: Array, amplitudes: Array) -> Array:
        return self.frame.state(phi, amplitudes)

    def split(self, times: Array, at: Array, values: Array, start: Array) -> tuple[Array, Array]:
        matcher = self._fit.matcher
        rows = np.searchsorted(at, matcher.grid(float(times[-1])))
        count = max(1, _FITTED_AT_ONCE // (rows.size * values.shape[-1]))
        phases = [
            matcher.phases(self._fit.seen(values[rows, i : i + count]), start[i : i + count], times)
            for i in range(0, len(start), count)
        ]
        return np.column_stack(phases), values[np.searchsorted(at, times)]

    def _samples_per_period(self) -> float:
        return self._fit.matcher.samples

    def _samples(self, end: float) -> Array:
        return self._fit.matcher.grid(end)

    @cached
    def _fit(self) -> PhaseFit:
        return PhaseFit(self.frame.cycle)
