"""Locked states of reduced equations that jump, as fixed points of the stroboscopic map.

An impulse moves (φ, R) along the response field, and on a cycle with jumps the responses themselves
jump. The integrator takes both, and the equations have no delay, so they are solved by shooting.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from delaycc.analysis.entrainment.levels.averaged import AveragedLevel
from delaycc.analysis.entrainment.levels.level import Level, has_stable
from delaycc.analysis.entrainment.levels.orbits import (
    RAMP_PHASES,
    RAMP_STRENGTHS,
    at_ratio,
    exponents_of,
    guiding_points,
    ratio_unit,
)
from delaycc.analysis.entrainment.levels.reduced import ReducedLevel, reduced_limits
from delaycc.analysis.entrainment.levels.strobe import RTOL, Strobe
from delaycc.analysis.entrainment.solutions import ReducedOrbit
from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import Curve, Limits, Point, Steps
from delaycc.engine.branches.stability import Stability
from delaycc.engine.branches.zeros import Zero, Zeros
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import ConvergenceError

# Central differences take this step in the units, which balances truncation against the tolerance.
_DIFFERENCE = 1e-4
# A point that returns to within this many units has returned, as far as the integrator can tell.
_NOISE = 30 * RTOL


class StrobedLevel(Level):
    """The unknowns are (φ, R) just before t = 0. After m periods of the force, φ has gained n T.

    The branches of the averaged level `guide` give the seeds, for ratios in a `window`.
    """

    name = ReducedLevel.name
    pole_end = ReducedLevel.pole_end
    steps = Steps(first=0.1, largest=0.3, smallest=1e-4, turn=0.3, most=1000)
    undecided = 1e-6
    problem: Zeros

    def __init__(self, guide: AveragedLevel, strength: float, window: tuple[float, float]) -> None:
        super().__init__(guide.reduction, guide.forced, strength)
        self.guide, self.window = guide, window
        units = np.append(guide.problem.units[:-1], ratio_unit(guide, strength, window))
        self._twists = np.append(1, self.frame.coordinates.twists)
        self._turn = self.frame.period * np.eye(units.size)[0]
        periods = self._turn * (2 if (self._twists < 0).any() else 1)
        self.problem = Zeros(self._miss, units, periods, self._stability)
        self._strobe = Strobe(self.forced, strength, units[:-1])
        self._paths: WeakKeyDictionary[Zero, Periodic] = WeakKeyDictionary()
        self._later: WeakKeyDictionary[Zero, list[Zero]] = WeakKeyDictionary()

    def _miss(self, values: Array) -> tuple[Array, Array]:
        """How far (φ, R, ratio) is from returning, and the Jacobian of that."""
        (cycles, beats), units = self.forced.locking, self.problem.units
        steps = _DIFFERENCE * np.diag(units)
        starts = values + np.vstack([0 * values, steps, -steps])
        ends = self._strobe.map(starts, beats) - cycles * self._turn[:-1]
        misses = ends * self._twists**cycles - starts[:, :-1]
        ahead, behind = np.split(misses[1:], 2)
        returned = (np.abs(misses[0]) <= _NOISE * units[:-1]).all()
        miss = np.zeros_like(misses[0]) if returned else misses[0]
        return miss, (ahead - behind).T / (2 * _DIFFERENCE * units)

    def _stability(self, zero: Zero) -> Stability:
        matrix = zero.jacobian[:, :-1] + np.eye(self._twists.size)
        return Stability.of_multipliers(np.linalg.eigvals(matrix))

    def exponents(self, point: Point[Zero]) -> Array:
        return exponents_of(point.stability, self.forced.period(point.parameter))

    def _path(self, point: Point[Zero]) -> Periodic:
        """(ψ, R) over the period, or over two if R then changes its sign."""
        zero = point.solution
        if zero not in self._paths:
            path = self._strobe.path(zero.values)
            flips = self._twists ** self.forced.locking[0]
            if (flips < 0).any():
                series = np.concatenate([path.series, flips * path.series])
                path = Periodic(path.doubled().mesh, series)
            self._paths[zero] = path
        return self._paths[zero]

    def limits(self) -> Limits[Zero]:
        return reduced_limits(self, self.window, self._path)

    def solution(self, point: Point[Zero], ratio: float) -> ReducedOrbit:
        forced, path = self.forced, at_ratio(self._path(point), point.solution.values[-1], ratio)
        rates = forced.rates(path, self.strength, ratio)
        kicks = forced.fractions(forced.impulse_angles, forced.locking[1])
        fields = self.reduction, forced.locking, ratio, path
        return ReducedOrbit(*fields, copies=forced.copies, rates=rates, kicks=kicks)

    def solve(self, near: ReducedOrbit, ratio: float) -> Point[Zero]:
        before = near.path.series[-1].sum(axis=0)
        return self.problem.start(np.append(before, ratio))

    def images(self, point: Point[Zero]) -> list[Point[Zero]]:
        """The same orbit some periods of the force later, and (φ + T, −R) for (φ, R)."""
        zero = point.solution
        if zero not in self._later:
            beats = range(1, self.forced.locking[1])
            self._later[zero] = [self._after(zero, count) for count in beats]
        images = self._later[zero]
        if (self._twists < 0).any():
            flips = np.append(self._twists, 1)
            images = images + [
                replace(one, values=flips * one.values + self._turn, tangent=flips * one.tangent)
                for one in (zero, *images)
            ]
        return [replace(point, solution=image) for image in images]

    def _after(self, zero: Zero, beats: int) -> Zero:
        units = self.problem.units
        starts = zero.values + np.outer([0, _DIFFERENCE], zero.tangent * units)
        ends = np.column_stack([self._strobe.map(starts, beats), starts[:, -1]])
        tangent = (ends[1] - ends[0]) / units
        return replace(zero, values=ends[0], tangent=tangent / np.linalg.norm(tangent))

    def seeds(self, known: list[Curve[Any]]) -> Iterator[Point[Zero]]:
        for zero in guiding_points(self.guide, self.window):
            normal = np.append(zero.tangent[:-1], 0.0)
            yield from _seed(zero.values, normal, [self])
        along = np.eye(2 + self.frame.modes)[0]
        for share in RAMP_PHASES:
            if not has_stable(known):
                strengths = (part * self.strength for part in RAMP_STRENGTHS)
                ramp = [StrobedLevel(self.guide, strength, self.window) for strength in strengths]
                start = np.append(share * self.forced.spacing * along[:-1], self.forced.natural)
                yield from _seed(start, along, ramp)


def _seed(values: Array, normal: Array, ramp: list[StrobedLevel]) -> list[Point[Zero]]:
    """The fixed point on a plane through (ψ, R, ratio), as the strength rises along the ramp."""
    try:
        for level in ramp:
            point = level.problem.start(values, normal)
            values = point.solution.values
    except ConvergenceError:
        return []
    return [point]
