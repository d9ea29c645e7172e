"""Locked states as equilibria of the averaged equations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from delaycc.analysis.entrainment.averaged import Averaged
from delaycc.analysis.entrainment.forced import Forced
from delaycc.analysis.entrainment.levels.level import DETUNED, POLE, RANGE, SUPPRESSED, Level
from delaycc.analysis.entrainment.solutions import Equilibrium
from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import Curve, Limits, Point, Steps
from delaycc.engine.branches.stability import Stability
from delaycc.engine.branches.zeros import Zero, Zeros, wrapped
from delaycc.errors import ConvergenceError
from delaycc.reduction.frames.validity import directions
from delaycc.reduction.result import Reduction

# A branch ends where 1 + a0 R has fallen to this, and gets no seed within a thousand times it.
_AT_POLE = 1e-6
# A smaller unit for the ratio than this would put Newton's last step below rounding.
_LEAST_UNIT = 1e-4
# Seeds are sought from this many phases in each period of ψ, at these parts of a large amplitude.
_PHASES = 24
_RADII = (0.2, 0.45, 0.7, 0.95)
# From each start, Newton's method takes this many steps, each no longer than this, in units.
_ITERATIONS, _LONGEST_STEP = 14, 0.5
# After a step this short, a start has landed on a branch.
_LANDED = 1e-7
# This much is added to the diagonal of the normal equations, which are singular at a branch point.
_RIDGE = 1e-14
# A chord of a traced branch strays from it by less than this, in units.
_ON_CURVE = 0.01


class AveragedLevel(Level):
    """The unknowns are (ψ, R), and the equations are algebraic."""

    name = "averaged"
    steps = Steps(first=0.05, largest=0.12, turn=0.2)
    pole_end = "1 + a0*R reaches 0, the pole of the equations"
    problem: Zeros

    def __init__(
        self, reduction: Reduction, forced: Forced, strength: float, equations: Averaged
    ) -> None:
        super().__init__(reduction, forced, strength)
        self.equations, modes = equations, self.frame.modes
        ratio = max(equations.width(strength), _LEAST_UNIT * equations.natural)
        amplitudes = np.full(modes, self.frame.typical_amplitude)
        units = np.array([forced.spacing / (2 * np.pi), *amplitudes, ratio])
        periods = np.append(equations.period, np.zeros(1 + modes))
        balance = partial(equations.balance, strength=strength)
        self.problem = Zeros(balance, units, periods, self._stability)
        self._twists = np.concatenate([[1], self.frame.coordinates.twists, [1]])
        self._reach = equations.reach(strength) * forced.natural
        self._mirrored = equations.period > 1.5 * forced.spacing

    def why_none(self) -> str:
        if self.equations.locks:
            return super().why_none()
        return (
            "This force averages to nothing at {}:{} locking, so the averaged equations have no "
            "locked state. A narrow tongue of higher order may exist: use a higher "
            'strength_order, or level="dde".'.format(*self.forced.locking)
        )

    def _stability(self, zero: Zero) -> Stability:
        jacobian = self.equations.rates(zero.values[1:-1], zero.jacobian[:, :-1])
        return Stability.of_eigenvalues(np.linalg.eigvals(jacobian))

    def limits(self) -> Limits[Zero]:
        limits = {"low": lambda point: point.parameter}
        if self._reach < np.inf:
            limits[DETUNED] = lambda point: self._reach - abs(point.parameter - self.forced.natural)
        if self.frame.modes:
            denominator = self.equations.denominator
            limits[POLE] = lambda point: float(denominator(point.solution.values[1:-1])) - _AT_POLE
            limits[RANGE] = lambda point: self.margin(point.solution.values[None, 1:-1])
            limits[SUPPRESSED] = lambda p: self.oscillation_margin(
                p, self.size(p.solution.values[1:-1])
            )
        return limits

    def images(self, point: Point[Zero]) -> list[Point[Zero]]:
        if not self._mirrored:
            return []
        zero = point.solution
        values = zero.values * self._twists
        values[0] += self.forced.spacing
        return [replace(point, solution=Zero(values, zero.tangent * self._twists, zero.jacobian))]

    def solution(self, point: Point[Zero], ratio: float) -> Equilibrium:
        slow = point.solution.values[:-1]
        return self.equations.solution(self.reduction, self.forced, slow, ratio, self.strength)

    def solve(self, near: Equilibrium, ratio: float) -> Point[Zero]:
        return self.problem.start(np.append(near.point, ratio))

    def exponents(self, point: Point[Zero]) -> Array:
        return point.stability.values

    def stable_points(self) -> Array:
        """(ψ, R, ratio) along the stable parts of the branches, with the points that end them."""
        found = []
        for curve in self.curves():
            for pair in pairwise(curve.points):
                if any(point.stability.stable and not point.kind for point in pair):
                    found += [point.solution.values for point in pair]
        return np.reshape(found, (-1, 2 + self.frame.modes))

    def seeds(self, known: list[Curve[Any]]) -> Iterator[Point[Zero]]:
        if not self.equations.locks:
            return
        points, seen = self._landings(), 0
        while len(points):
            guess, points = points[0], points[1:]
            jacobian = self.problem.function(guess)[1] * self.problem.units
            try:
                yield self.problem.start(guess, np.linalg.svd(jacobian)[2][-1])
            except ConvergenceError:
                continue
            for branch in known[seen:]:
                points = points[self._distances(points, branch) > _ON_CURVE]
            seen = len(known)

    def _landings(self) -> Array:
        """Points of the branches, by Newton's shortest steps from a grid of starts in (ψ, R).

        A branch that never comes within the oscillation's own size of the cycle belongs to the
        truncated series and not to the oscillator, so it gets no seed.
        """
        equations, units, modes = self.equations, self.problem.units, self.frame.modes
        rays = directions(modes) if modes else np.empty((0, 0))
        amplitudes = np.vstack([np.zeros((1, modes)), *(radius * rays for radius in _RADII)])
        if not self._mirrored:
            # A twisted amplitude that is not 0 would double the period.
            amplitudes = np.unique(amplitudes * (self._twists[1:-1] > 0), axis=0)
        points = np.ones((len(amplitudes), _PHASES, 2 + modes)) * equations.natural
        points[..., 0] = (np.arange(_PHASES) + 0.37) * self.forced.spacing / _PHASES
        points[..., 1:-1] = amplitudes[:, None] * units[1:-1]
        points, landed = points.reshape(-1, 2 + modes), []
        # The ratio is cheap to move, so that a narrow tongue far from the start is reached.
        reach = np.append(units[:-1], equations.natural)
        with np.errstate(all="ignore"):  # Some starts run away.
            for _ in range(_ITERATIONS):
                values, jacobian = self.problem.function(points)
                jacobian = jacobian * reach
                norms = np.sqrt((jacobian**2).sum(axis=-1, keepdims=True)) + 1e-300
                jacobian /= norms
                gram = jacobian @ jacobian.swapaxes(1, 2) + _RIDGE * np.eye(1 + modes)
                step = (np.linalg.solve(gram, values[..., None] / norms) * jacobian).sum(axis=1)
                lengths = np.abs(step).max(axis=1)
                points = points - step * reach / np.maximum(1, lengths[:, None] / _LONGEST_STEP)
                landed.append(points[lengths < _LANDED])
                points = points[lengths >= _LANDED]
                if not len(points):
                    break
        points = np.vstack(landed)
        sizes = np.linalg.norm(points[:, 1:-1], axis=1)
        keep = (sizes <= self.frame.amplitude_unit) & (points[:, -1] > 0)
        keep &= equations.denominator(points[:, 1:-1]) > 1e3 * _AT_POLE
        keep &= np.abs(points[:, -1] - equations.natural) < self._reach
        keep &= ~self.frame.untrusted(points[:, 1:-1])
        nearest_first: Array = points[keep][np.argsort(sizes[keep], kind="stable")]
        return nearest_first

    def _distances(self, points: Array, branch: Curve[Zero]) -> Array:
        """From each point to the nearest chord of the branch or of its image, in units."""
        units, periods = self.problem.units[:-1], self.problem.periods
        assert periods is not None
        traced = [point.solution.values for point in branch.points]
        images = [image.solution.values for point in branch.points for image in self.images(point)]
        nearest = np.full(len(points), np.inf)
        for path in filter(None, (traced, images)):
            ends = np.array(path)[:, :-1]
            chords = wrapped(np.diff(ends, axis=0, append=ends[-1:]), periods[:-1]) / units
            # A chord that is longer than a unit is a leap to an image, and no part of the branch.
            chords *= np.abs(chords).max(axis=1, keepdims=True) < 1
            away = wrapped(points[:, None, :-1] - ends, periods[:-1]) / units
            along = np.einsum("pci,ci->pc", away, chords) / ((chords**2).sum(axis=1) + 1e-300)
            away -= np.clip(along, 0, 1)[..., None] * chords
            nearest = np.minimum(nearest, np.einsum("pci,pci->pc", away, away).min(axis=1))
        return np.asarray(np.sqrt(nearest))
