"""Locked states as periodic orbits of the reduced equations, which are not averaged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from delaycc.analysis.entrainment.levels.level import POLE, RANGE, SUPPRESSED, Level, with_slack
from delaycc.analysis.entrainment.levels.orbits import OrbitLevel, with_profiles
from delaycc.analysis.entrainment.solutions import ReducedOrbit
from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import Array, cached
from delaycc.engine.branches.continuation import Limits, Point, between
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.branches.stability import Stability
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.orbits import Orbit, raised
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.periodic.variational import propagator

# A branch ends where the frame's denominator falls to this, somewhere along the orbit.
_NEAR_POLE = 0.05


class ReducedLevel(OrbitLevel):
    """The unknowns are φ less its steady growth, and R.

    With a negative multiplier, R changes its sign after an odd number of cycles, so the orbit is
    solved over twice its period.
    """

    name = "reduced"
    pole_end = "the denominator of the phase equation nears 0 at some phase, which is its pole"

    def solution(self, point: Point[OrbitWithTangent], ratio: float) -> ReducedOrbit:
        path = point.solution.orbit.profile
        forced = self.forced
        rates = forced.rates(path, self.strength, ratio)
        return ReducedOrbit(
            self.reduction, forced.locking, ratio, path, copies=forced.copies, rates=rates
        )

    def _counts(self) -> tuple[int, int]:
        turns, beats = self.forced.locking
        doubled = turns % 2 and (self._twists < 0).any()
        return (2 * turns, 2 * beats) if doubled else (turns, beats)

    @cached
    def _twists(self) -> Array:
        return np.append(1, self.frame.coordinates.twists)

    @property
    def _code(self) -> FieldCode:
        return self.forced.reduced_code

    def _problem(self, plain: Orbits) -> Orbits:
        turn = self.frame.period * np.eye(1 + self.frame.modes)[0]
        scale = self.guide.problem.units[:-1]
        return replace(
            plain, scale=scale, stability=self._stability,
            family=replace(plain.family, winding=self.turns * turn),
            periods=turn * (2 if (self._twists < 0).any() else 1),
        )  # fmt: skip

    def _guess(self, slow: Array, fractions: Array) -> Array:
        return np.broadcast_to(slow, (*fractions.shape, slow.size))

    def _stability(self, orbit: Orbit) -> Stability:
        part = self.forced.locking[0] / self.turns
        matrix = propagator(orbit, self.problem.scale, part)
        flips = self._twists[:, None] if part < 1 else 1
        return Stability.of_multipliers(np.linalg.eigvals(flips * matrix))

    def images(self, point: Point[OrbitWithTangent]) -> list[Point[OrbitWithTangent]]:
        """With a negative multiplier, (φ + T, −R) is the same state as (φ, R)."""
        images = super().images(point)
        if (self._twists > 0).all():
            return images
        turn = self.frame.period * np.eye(self._twists.size)[0]
        for image in [point, *images]:
            profile, tangent = (
                f.map(lambda series: series * self._twists)
                for f in (image.solution.orbit.profile, image.solution.profile)
            )
            images.append(with_profiles(image, raised(profile, turn), tangent))
        return images

    def limits(self) -> Limits[OrbitWithTangent]:
        return reduced_limits(self, self.window, lambda point: point.solution.orbit.profile)


def reduced_limits(
    level: Level, window: tuple[float, float], path: Callable[[Point[Any]], Periodic]
) -> Limits[Any]:
    """Where the reduced equations hold, for points that each have a `path` of (ψ, R)."""
    frame = level.frame

    def samples(point: Point[Any]) -> tuple[Array, Array]:
        times = fine_times(path(point))
        values = path(point)(times)
        return values[:, 0] + point.parameter / level.forced.natural * times, values[:, 1:]

    limits: dict[str, Callable[[Point[Any]], float]] = dict(between(*window))
    if frame.modes:
        limits[RANGE] = lambda point: level.margin(samples(point)[1])
        limits[SUPPRESSED] = lambda point: level.oscillation_margin(
            point, level.size(path(point).mean()[1:])
        )
    if frame.has_pole:
        limits[POLE] = lambda point: with_slack(
            frame.denominator(*samples(point)).min() - _NEAR_POLE, _NEAR_POLE / 4
        )
    return limits
