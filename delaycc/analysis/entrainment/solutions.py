"""A locked solution of each level, as the model's states in time and as a mean (ψ, R)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from delaycc.analysis.entrainment.copies import Copies
from delaycc.engine.arrays import Array, cached
from delaycc.engine.averaging.series import DrivenSeries
from delaycc.engine.periodic.local_units import deep_states
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import raised
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.engine.switched.fitting import fit_across_jumps
from delaycc.engine.switched.layers import sharpness
from delaycc.engine.symmetry.aligning import torus_ranges
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ConvergenceError, OutOfRangeError, collected_warnings
from delaycc.model.histories.record import History
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.stored_orbit import StoredOrbit

# States that are rebuilt from (φ, R) are fitted to this part of their swing, to find the extrema.
_REBUILT = 1e-9
# Beside a reset they are read a little way off, which leaves fewer digits.
_BETWEEN_RESETS = 1e-6
# A cycle has layers if it is this many times as steep as a sine. Following its branches in the
# profile then takes about as many times the steps.
_SHARP = 8.0
# The state before a kick is read this part of the period before it.
_BEFORE_KICK = 1e-11
# An orbit of the full equation is located this many times in each cycle, for its mean (ψ, R).
_LOCATIONS = 12
# A location is a root on another part of the cycle if it is this far off, as a part of the cycle's
# size, and also this many times as far as is usual along the orbit.
_NEAR, _STRAY = 0.2, 10


def has_resets(frame: Frame) -> bool:
    """Whether the states themselves jump on the cycle."""
    return frame.orbit.itinerary is not None and frame.orbit.itinerary.resets


def has_layers(frame: Frame) -> bool:
    """Whether the cycle is smooth, but has a deep trough or parts that are very steep."""
    cycle = frame.orbit
    if cycle.itinerary is not None or cycle.generators:
        return False
    return bool(deep_states(cycle.profile).any()) or sharpness(cycle.profile, cycle.scale) > _SHARP


def is_abrupt(frame: Frame) -> bool:
    """Whether a small error in timing shows as the whole range of a state."""
    return has_resets(frame) or has_layers(frame)


@dataclass(frozen=True, eq=False)
class Solution(ABC):
    """A solution with `locking[0]` cycles in `locking[1]` periods of a force at `ratio`.

    A modulated wave turns at the `rates`. The states jump at the `kicks`, which are fractions of
    the period. At the very time of one, they are those after it.
    """

    reduction: Reduction
    locking: tuple[int, int]
    ratio: float
    copies: Copies = field(kw_only=True)
    rates: Array = field(kw_only=True)
    kicks: Array = field(kw_only=True, default_factory=lambda: np.empty(0))

    @abstractmethod
    def periodic(self, times: Array) -> Array:
        """The model's state without its winding and its rotation, as (*times.shape, n)."""

    def __call__(self, times: Array) -> Array:
        """The model's state, with the shape (*times.shape, n)."""
        states = self.periodic(times)
        if self.copies.winds:
            states = states + np.multiply.outer(
                times * self.speed / self.frame.period, self.copies.slip
            )
        for rotation, rate in zip(self.copies.rotations, self.rates, strict=True):
            states = rotation.flow(rate * times, states)
        return states

    def history(self, time: float = 0.0) -> History:
        """The past at some time. It ends before any kick at that time, which a forcing gives."""
        names = tuple(self.frame.model.state_names)
        if not self.kicks.size:
            return History(partial(self._past, time), states=names)
        turns = np.arange(-math.ceil(self.frame.orbit.grid.field.reach() / self.period) - 1, 2)
        breaks = np.add.outer(turns, self.kicks).ravel() * self.period - time % self.period
        breaks = breaks[breaks <= 0]
        return History(partial(self._kicked_past, time, breaks), breaks[breaks < 0], states=names)

    def _past(self, time: float, sigma: Array) -> Array:
        return self(time + sigma)

    def _kicked_past(self, time: float, breaks: Array, sigma: Array) -> Array:
        """The states jump at the `breaks` themselves, and not on the ramps just before those."""
        ahead = np.append(breaks, np.inf)[np.searchsorted(breaks, sigma, side="right")]
        ahead = np.where(sigma >= 0, 0.0 if breaks[-1] == 0 else np.inf, ahead)
        return self(time + np.minimum(sigma, ahead - _BEFORE_KICK * self.period))

    def _on_manifold(self, slow: Array, times: Array) -> Array:
        """`periodic`, where (ψ, R) is `slow`."""
        frame, psi = self.frame, slow[..., 0]
        states = frame.manifold(psi + self.speed * times, slow[..., 1:])
        if frame.winding_rates is None:
            return states
        result: Array = states + np.multiply.outer(psi, frame.winding_rates)
        return result

    @abstractmethod
    def _mean(self) -> Array:
        """The mean of (ψ, R), with ψ in any turn."""

    @property
    def frame(self) -> Frame:
        return frame_of(self.reduction)

    @property
    def period(self) -> float:
        return self.locking[1] * self.frame.period / self.ratio

    @property
    def speed(self) -> float:
        """The mean rate of the phase."""
        return self.ratio * self.locking[0] / self.locking[1]

    @cached
    def slow(self) -> Array:
        """The mean of (ψ, R), with ψ within ±T/2m."""
        mean, spacing = self._mean(), self.frame.period / self.locking[1]
        turns = np.ceil(mean[0] / spacing - 0.5)
        signs = np.where(turns % 2, self.frame.coordinates.twists, 1)
        # Newton's method leaves a subnormal number where an amplitude is zero by symmetry.
        amplitudes = np.where(np.abs(mean[1:]) < np.finfo(float).tiny, 0.0, mean[1:] * signs)
        return np.append(mean[0] - turns * spacing, amplitudes)

    @cached
    def profile(self) -> Periodic:
        """The model's states as a periodic function."""
        scale = self.frame.orbit.scale
        if has_resets(self.frame) or self.kicks.size:
            fitted = fit_across_jumps(
                lambda shares: self.periodic(shares * self.period),
                self.locking[0],
                scale,
                _BETWEEN_RESETS,
            )
            return fitted.retimed(fitted.mesh.edges[0] * self.period, self.period)
        return approximate(
            self.periodic, self._mesh(), _REBUILT, lambda fitted: fitted.errors(scale)
        )[0]

    @cached
    def extrema(self) -> tuple[Array, Array]:
        """Those of a state that winds are over the period from t = 0."""
        cycle, winding = self.frame.orbit, None
        generators = cycle.generators[: self.rates.size]
        if cycle.winding is not None:
            winding = self.locking[0] * self.copies.slip
            for generator, rate in zip(generators, self.rates, strict=True):
                if generator.matrix is None:
                    winding = winding + rate * self.period * generator.offset
        return torus_ranges(
            StoredOrbit(self.profile, cycle.scale, 0.0, 0.0, winding, generators, self.rates)
        )

    def _mesh(self) -> Mesh:
        return Mesh(np.linspace(0, self.period, 5))


@dataclass(frozen=True, eq=False)
class Equilibrium(Solution):
    """An equilibrium `point` = (ψ, R) of the averaged equations."""

    point: Array

    def periodic(self, times: Array) -> Array:
        return self._on_manifold(self.point, times)

    def _mean(self) -> Array:
        return self.point


@dataclass(frozen=True, eq=False)
class SlavedEquilibrium(Equilibrium):
    """An equilibrium of a series in the strength, whose states have their forced part too."""

    series: DrivenSeries
    strength: float

    def periodic(self, times: Array) -> Array:
        return self.profile(times)

    @cached
    def profile(self) -> Periodic:
        psi, parameters = self.point[0], np.array([self.strength, self.speed - 1])
        states = self.series.profile(psi, parameters, self.point[1:])
        if self.frame.winding_rates is not None:
            states = raised(states, psi * self.frame.winding_rates)
        return states.retimed((states.mesh.edges[0] - psi) / self.speed, states.period / self.speed)


@dataclass(frozen=True, eq=False)
class ReducedOrbit(Solution):
    """A periodic `path` of (ψ, R) under the reduced equations."""

    path: Periodic

    def periodic(self, times: Array) -> Array:
        return self._on_manifold(self.path(times), times)

    def _mean(self) -> Array:
        return self.path.mean()

    def _mesh(self) -> Mesh:
        return self.path.mesh


@dataclass(frozen=True, eq=False)
class FullOrbit(Solution):
    """A periodic solution `path` of the delay equation. Its (ψ, R) are NaN if it has no phase."""

    path: Periodic

    def periodic(self, times: Array) -> Array:
        return self.path(times)

    @cached
    def profile(self) -> Periodic:
        return self.path

    def _mean(self) -> Array:
        frame, cycles = self.frame, self.locking[0]
        unknown = np.full(1 + frame.modes, np.nan)
        times = np.arange(_LOCATIONS * cycles) * self.period / (_LOCATIONS * cycles)
        try:
            # Warnings of stray roots are dropped, since the strays are judged below.
            with one_blas_thread(), collected_warnings():
                found = [self.reduction.locate(self.history(t)) for t in times]
        except (OutOfRangeError, ConvergenceError):
            return unknown
        wrapped = np.array([place.phase for place in found]) - self.speed * times
        psi = np.unwrap(np.append(wrapped, wrapped[0]), period=frame.period)
        distances = np.array([place.distance for place in found])
        strays = distances.max() > max(_NEAR, _STRAY * float(np.median(distances)))
        slips = abs(psi[-1] - psi[0]) > frame.period / 2
        if strays or slips:
            return unknown

        amplitudes = np.array([np.ravel(place.amplitude)[: frame.modes] for place in found])
        twists = frame.coordinates.twists
        turns = np.rint((psi[:-1] - wrapped) / frame.period)
        amplitudes = (amplitudes * np.where(turns[:, None] % 2, twists, 1)).mean(axis=0)
        return np.append(psi[:-1].mean(), amplitudes * (twists**cycles > 0))
