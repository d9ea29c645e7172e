"""The two levels at which a noisy oscillator is simulated."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import sympy as sp

from delaycc.analysis.fitted_phases import PhaseFit
from delaycc.analysis.noise import drift
from delaycc.analysis.noise.sources import Sources
from delaycc.analysis.variables import ModelStates, PhasesAndAmplitudes, Variables
from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array, cached
from delaycc.engine.field import Field
from delaycc.engine.integrate.stochastic import Loss, Sampler
from delaycc.errors import DelayccError, ModelError
from delaycc.model.pickling import portable
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.system import field_of

# The frequency of the steps' noiseless cycle is measured over this many periods.
_TIMED_PERIODS = 8
# This many numbers are kept at once to find the phase of the full equation.
_BATCH = 2**22


class Level(ABC):
    """The Itô equation of a noisy oscillator, in these `variables`."""

    variables: Variables

    @property
    def is_series(self) -> bool:
        """Whether paths are given up where a series is no longer trusted, which is no error."""
        return False

    @abstractmethod
    def sampler(self, start: Array, step: float) -> Sampler:
        """The source of paths that begin at the point `start` = (φ, R)."""

    @abstractmethod
    def clock_rate(self, step: float) -> float:
        """The frequency of the steps' noiseless cycle, over the true one.

        Its error would add up in the phase, and hide what weak noise does to the mean frequency.
        So the paths are read on a clock that is corrected by this factor.
        """

    @abstractmethod
    def batches(self, paths: int, times: Array, at: Array) -> tuple[int, int]:
        """How many paths are sampled at once, and at how many times all paths are held."""

    @abstractmethod
    def sampling_times(self, times: Array) -> Array:
        """`times`, and those at which `split` needs a path as well."""

    @abstractmethod
    def split(self, times: Array, at: Array, values: Array, start: float) -> tuple[Array, Array]:
        """The phase and the rest at `times`, from values (at, paths, variables) and φ at t = 0.

        Both are NaN where a path is lost.
        """

    @abstractmethod
    def explain(self, loss: Loss) -> DelayccError:
        """The error that says why a path was lost, and what to do."""


class FullLevel(Level):
    """The delay equation itself."""

    def __init__(self, reduction: Reduction, sources: Sources) -> None:
        self.reduction = reduction
        self.frame = frame_of(reduction)
        self.sources = sources
        self.variables = ModelStates(self.frame)

    def __reduce__(self) -> tuple[Any, ...]:
        known = {name: value for name, value in vars(self).items() if name == "frequency_shift"}
        return (*portable(FullLevel, self.reduction, self.sources), known)

    @cached
    def frequency_shift(self) -> float:
        return drift.frequency_shift(self.frame, self.sources)

    def sampler(self, start: Array, step: float) -> Sampler:
        obstacle = drift.why_no_paths(self.frame)
        if obstacle:
            raise ModelError(
                f"Noise cannot be simulated in this model, since {obstacle}. dc.phase_diffusion "
                "gives the growth of the phase's variance without a simulation."
            )

        def history(sigma: Array) -> Array:
            return self.frame.state(np.full(sigma.shape, start[0]), start[1:], sigma)

        model = self.frame.model
        sides = list(map(sp.Add, model.rhs, self.sources.drift))
        sides += [term for vector in self.sources.vectors for term in vector]
        field = lowered(model.states, tuple(sides), model.events).bind(model.parameters)
        return Sampler(field, self.variables.names, history, step)

    def clock_rate(self, step: float) -> float:
        cycle = self.frame.cycle
        fit = PhaseFit(cycle, weighted=False)
        matcher = fit.matcher
        turn = np.arange(matcher.samples) * cycle.period / matcher.samples
        timed = _TIMED_PERIODS * cycle.period
        times = drift.settling_time(cycle) + np.append(turn, turn + timed)
        sampler = Sampler(field_of(cycle.system), self.variables.names, cycle, step)
        values, loss = sampler.path(times, np.random.default_rng(0))
        if loss is not None:
            raise loss.error
        first, last = matcher.shifts(fit.seen(values.reshape(2, turn.size, -1)))
        return 1 + math.remainder(last - first, cycle.period) / timed

    def batches(self, paths: int, times: Array, at: Array) -> tuple[int, int]:
        return max(1, _BATCH // (at.size * len(self.variables.names))), times.size

    def sampling_times(self, times: Array) -> Array:
        return self.variables.sampling_times(times, 1)

    def split(self, times: Array, at: Array, values: Array, start: float) -> tuple[Array, Array]:
        known = np.isfinite(values)
        filled = np.where(known, values, 0)
        # A path that blows up may overflow in the fit of its phase, where it is given up anyway.
        with np.errstate(over="ignore", invalid="ignore"):
            phase, states = self.variables.split(times, at, filled, np.full(values.shape[1], start))
        # The phase at a time after 0 is fitted to the path up to one period later.
        ends = np.where(known, np.inf, at[:, None, None]).min(axis=(0, 2))
        lost = times[:, None] > np.maximum(ends - self.frame.period, 0)
        phase[lost] = states[lost] = np.nan
        return phase, states

    def explain(self, loss: Loss) -> DelayccError:
        return loss.error


class ReducedLevel(Level):
    """Phase and amplitudes, with the mean frequency of the `full` level."""

    variables: PhasesAndAmplitudes

    def __init__(self, full: FullLevel) -> None:
        self.full = full
        self.variables = PhasesAndAmplitudes(full.frame)

    def __reduce__(self) -> tuple[Any, ...]:
        return ReducedLevel, (self.full,)

    @property
    def is_series(self) -> bool:
        return self.full.frame.series_range is not None

    @cached
    def _field(self) -> Field:
        return drift.reduced_field(self.full.frame, self.full.sources, self.full.frequency_shift)

    def sampler(self, start: Array, step: float) -> Sampler:
        def history(sigma: Array) -> Array:
            return np.tile(start, (sigma.size, 1))

        self.variables.require_valid(start[:1], start[None, 1:])
        return Sampler(self._field, self.variables.names, history, step)

    def clock_rate(self, step: float) -> float:
        # The steps follow the cycle of the reduced equations exactly.
        return 1.0

    def batches(self, paths: int, times: Array, at: Array) -> tuple[int, int]:
        return paths, at.size

    def sampling_times(self, times: Array) -> Array:
        # The field itself checks the range, at every step.
        return times

    def split(self, times: Array, at: Array, values: Array, start: float) -> tuple[Array, Array]:
        return values[..., 0], values[..., 1:]

    def explain(self, loss: Loss) -> DelayccError:
        if self.variables.is_near_end(loss.state):
            return self.variables.out_of_range()
        return loss.error
