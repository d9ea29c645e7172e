"""Many oscillators over time: the units of a network, or the samples of a noisy one."""

from __future__ import annotations

from functools import partial

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.engine.periodic.matching import Matcher
from delaycc.errors import ArgumentError, OutOfRangeError, warn
from delaycc.reduction.result import Reduction, frame_of
from delaycc.results import Result
from delaycc.stages.cycle import Cycle, profile_of, solved_cycle
from delaycc.stages.spectrum import trivial_mode
from delaycc.stages.system import System

NEAR_POLE = 0.1  # of the Floquet frame's denominator, which is 1 on the cycle
_CHECKS_PER_PERIOD = 2.618  # of the amplitudes' range; no whole number, so as to meet all phases


class OfReduction(Result):
    """A result that is made from a `reduction`, and stands for its earlier stages."""

    reduction: Reduction

    @property
    def cycle(self) -> Cycle:
        return self.reduction.cycle

    @property
    def system(self) -> System:
        return self.reduction.system

    @property
    def period(self) -> float:
        return self.reduction.period


class Paths(Result):
    """`phase[k, i]` is the unwrapped phase of oscillator i at `t[k]`.

    At the level "dde" it is fitted to the states over the period around that time.
    """

    reduction: Reduction
    level: str
    t: Array
    phase: Array
    _rest: Array  # The states at the level "dde", and otherwise the amplitudes.

    @property
    def amplitude(self) -> Array:
        """Of the shape of `phase` for one mode, and otherwise with a last axis for the modes."""
        if self.level != "reduced":
            raise _NoAmplitude(
                f'A run at level="{self.level}" has no amplitudes. Use its states, or use '
                'level="reduced".'
            )
        return self._rest[..., 0] if self._rest.shape[-1] == 1 else self._rest

    @cached
    def states(self) -> Array:
        """The model's states, with the shape (times, oscillators, n)."""
        if self.level == "dde":
            return self._rest
        if self.level == "averaged":
            return frozen(self.reduction.cycle(self.phase))
        return frozen(frame_of(self.reduction).state(self.phase, self._rest))


class _NoAmplitude(ArgumentError, AttributeError, internal=True):
    """Also an AttributeError, so that `hasattr` can ask."""


def _matcher(reduction: Reduction) -> Matcher:
    solved, response = solved_cycle(reduction.cycle), trivial_mode(reduction.cycle).adjoint
    weight = partial(BilinearForm(solved.equation).weight, response)
    return Matcher(profile_of(reduction.cycle), solved.orbit.scale, weight)


def sampling_times(reduction: Reduction, level: str, times: Array, width: int) -> Array:
    """`times`, and those at which `matched` needs a solution of `width` numbers as well."""
    end, matcher = float(times[-1]), _matcher(reduction)
    checked = level == "reduced" and reduction.modes
    each = matcher.samples if level == "dde" else _CHECKS_PER_PERIOD if checked else 0
    limits.require(
        (times.size + each * (end / reduction.period + 2)) * width, limits.STORED_NUMBERS,
        "numbers of output", "Ask for fewer times or oscillators, or simulate a shorter time.",
    )  # fmt: skip
    if level == "dde":
        return np.union1d(times, matcher.grid(end))
    return np.union1d(times, np.arange(0, end, reduction.period / each) if each else [])


def matched(
    reduction: Reduction, level: str, times: Array, at: Array, values: Array, start: Array
) -> tuple[Array, Array]:
    """The phase and the rest for `Paths`, from values (at, oscillators, variables)."""
    wanted = values[np.searchsorted(at, times)]
    if level != "dde":
        if level == "reduced":
            check_amplitudes(reduction, values[..., 1:], values[..., 0])
        return wanted[..., 0], wanted[..., 1:]
    matcher = _matcher(reduction)
    rows = np.searchsorted(at, matcher.grid(float(times[-1])))
    phases = [matcher.phases(values[rows, i], first, times) for i, first in enumerate(start)]
    return np.column_stack(phases), wanted


def require_before_pole(reduction: Reduction, amplitudes: Array, phases: Array) -> None:
    """Refuse points (φ, R) that lie past the pole of the Floquet frame."""
    shear = frame_of(reduction).shear
    if shear is not None:
        beyond = frame_of(reduction).beyond(amplitudes)
        if beyond.any() and (shear(phases[beyond], amplitudes[beyond])[:, 0] <= -1).any():
            raise out_of_range(reduction)


def check_amplitudes(reduction: Reduction, amplitudes: Array, phases: Array) -> None:
    require_before_pole(reduction, amplitudes, phases)
    if (
        reduction.modes
        and reduction.frame == "isostable"
        and frame_of(reduction).beyond(amplitudes).any()
    ):
        warn(
            f"An amplitude leaves the range {frame_of(reduction).range_text} in which the series "
            f"of order {reduction.order} can be trusted. Weaken the coupling or noise, or use "
            'level="dde".'
        )


def near_range_end(reduction: Reduction, amplitudes: Array) -> bool:
    """Whether amplitudes are so large that they explain a breakdown of the reduced equations."""
    return bool(reduction.modes and frame_of(reduction).beyond(1.5 * amplitudes).any())


def out_of_range(reduction: Reduction) -> OutOfRangeError:
    frame = 'try frame="isostable", ' if reduction.frame == "floquet" else ""
    return OutOfRangeError(
        "The reduced equations break down, because an amplitude reaches the end of the range "
        f"{frame_of(reduction).range_text} in which they hold. Weaken the coupling or noise, "
        f'start closer to the cycle, {frame}or use level="dde".'
    )
