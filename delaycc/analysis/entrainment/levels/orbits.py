"""Locked states as forced periodic orbits, with what the reduced and the full level share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from delaycc.analysis.entrainment.levels.averaged import AveragedLevel
from delaycc.analysis.entrainment.levels.level import Level, has_stable
from delaycc.analysis.entrainment.solutions import FullOrbit, ReducedOrbit
from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import SAME_POINT, Curve, Point, Steps
from delaycc.engine.branches.kinked import KinkedOrbits
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.branches.stability import Stability
from delaycc.engine.branches.zeros import Zero
from delaycc.engine.field import Field
from delaycc.engine.periodic.breaks import with_echoes
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Family, raised
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.errors import ConvergenceError, LimitError

# An orbit is solved to this part of its swing.
_TOLERANCE = 1e-8
# The least unit for the ratio. A seed may be off by several of these, however narrow the tongue.
_LEAST_UNIT = 0.02
# This many seeds are taken from each branch of the averaged equations.
_SEEDS = 4
# A seed that starts on the free cycle is carried up through these parts of the strength.
RAMP_STRENGTHS = (1 / 16, 1 / 4, 1 / 2, 3 / 4, 1)
# Such seeds start at these parts of the period of ψ, which no symmetry singles out.
RAMP_PHASES = (0.1, 0.6, 0.35, 0.85)
# The direction of a branch is a difference of guesses that lie this many units to either side.
_NUDGE = 1e-3
# A guess is fitted to this part of its swing, which is well within the reach of Newton's method.
GUESS_TOLERANCE = 1e-4
# A step that ends this many times its length away has leapt to another part of the branch.
_LEAP = 2.0
# Moving kinks turn the tangent of a branch that is otherwise straight, so a step may turn this far.
_KINKED_TURN = 0.5


class OrbitLevel(Level):
    """Orbits over `turns` cycles and `beats` periods of the force, for ratios in a `window`.

    The branches of the averaged level `guide` give the seeds.
    """

    steps = Steps(first=0.1, largest=0.3, smallest=1e-5, turn=0.3, most=1000)
    undecided = 1e-9
    problem: Orbits

    def __init__(self, guide: AveragedLevel, strength: float, window: tuple[float, float]) -> None:
        super().__init__(guide.reduction, guide.forced, strength)
        self.guide, self.window = guide, window
        self.turns, self.beats = self._counts()
        unit = ratio_unit(guide, strength, window)
        breaks = self._breaks if self.forced.waveform.breaks.size else None
        family = Family(self.field_at, np.array([unit]), free=False, breaks=breaks)
        kind = Orbits if breaks is None else KinkedOrbits
        self.problem = self._problem(kind(family, np.empty(0), _TOLERANCE))
        if isinstance(self.problem, KinkedOrbits):
            self.steps = replace(self.steps, turn=_KINKED_TURN)

    def _counts(self) -> tuple[int, int]:
        return self.forced.locking

    @property
    @abstractmethod
    def _code(self) -> FieldCode: ...

    @abstractmethod
    def _problem(self, plain: Orbits) -> Orbits: ...

    @abstractmethod
    def _guess(self, slow: Array, fractions: Array) -> Array:
        """The orbit of constant (ψ, R), at fractions of its period."""

    def numbers(self, ratio: float) -> Array:
        """A guess at the family's numbers, of which the ratio is the last."""
        return np.array([ratio])

    def _free_numbers(self, ratio: float) -> Array:
        """The same, for a guess that has the cycle's form, and whose ratio is left free."""
        return self.numbers(ratio)

    def field_at(self, numbers: Array) -> tuple[Field, float]:
        period = self.beats * self.frame.period / max(float(numbers[-1]), 1e-300)
        return self._code.bind(self._values(numbers)), period

    def _values(self, numbers: Array) -> dict[Any, float]:
        values = self.forced.values(self.strength, float(numbers[-1]))
        return values | self.forced.rate_parameters(numbers[:-1])

    def _breaks(self, numbers: Array) -> Array:
        jumps = self.forced.fractions(self.forced.waveform.breaks, self.beats)
        return with_echoes(jumps, *self.field_at(numbers))

    def solve(self, near: ReducedOrbit | FullOrbit, ratio: float) -> Point[OrbitWithTangent]:
        return self.problem.start(near.path, self.numbers(ratio))

    def advance(self, point: Point[OrbitWithTangent], step: float) -> Point[OrbitWithTangent]:
        """Newton's method can leap to a far part of the branch. It then starts from half way.

        So it does if it fails under impulses, whose branches wind with the phase response.
        """
        try:
            new = self.problem.advance(point, step)
            if self.problem.gap(point, new).distance <= _LEAP * abs(step) + SAME_POINT:
                return new
        except ConvergenceError:
            if not self.forced.waveform.impulses:
                raise
        half = self.problem.advance(point, step / 2)
        gap, there = self.problem.gap(point, half), half.solution
        if gap.distance > _LEAP * abs(step) / 2 or gap.cosine < 1 / _LEAP:
            raise ConvergenceError("Newton's method left the branch of locked states.")
        rest = (step - gap.along) / gap.cosine
        guess = Periodic(
            there.profile.mesh, there.orbit.profile.series + rest * there.profile.series
        )
        direction = point.solution.profile, point.solution.numbers
        return self.problem.start(guess, there.orbit.numbers + rest * there.numbers, direction)

    def error(self, point: Point[OrbitWithTangent]) -> float:
        return point.solution.orbit.error

    def exponents(self, point: Point[OrbitWithTangent]) -> Array:
        return exponents_of(point.stability, self.forced.period(point.parameter))

    def images(self, point: Point[OrbitWithTangent]) -> list[Point[OrbitWithTangent]]:
        """The same orbit, some periods of the force later."""
        directed, images = point.solution, []
        winding = 0 if directed.orbit.winding is None else directed.orbit.winding
        for k in range(1, self.forced.locking[1]):
            profile, tangent = (
                Periodic(Mesh(f.mesh.edges - f.period * k / self.beats), f.series)
                for f in (directed.orbit.profile, directed.profile)
            )
            images.append(with_profiles(point, raised(profile, winding * k / self.beats), tangent))
        return images

    def seeds(self, known: list[Curve[Any]]) -> Iterator[Point[OrbitWithTangent]]:
        for zero in guiding_points(self.guide, self.window):
            yield from self._seed(zero.values, zero.tangent, [self])
        # The averaged equations can miss a tongue, or misplace it too far for Newton's method.
        along = np.eye(2 + self.frame.modes)[0]
        for share in RAMP_PHASES:
            if not has_stable(known):
                ramp = [
                    type(self)(self.guide, s * self.strength, self.window) for s in RAMP_STRENGTHS
                ]
                start = np.append(share * self.forced.spacing * along[:-1], self.forced.natural)
                yield from self._seed(start, along, ramp)

    def _seed(
        self, start: Array, tangent: Array, ramp: list[OrbitLevel]
    ) -> list[Point[OrbitWithTangent]]:
        """The orbit across the averaged tangent from (ψ, R, ratio), with the ratio left free."""
        slow, numbers = start[:-1], self._free_numbers(start[-1])
        nudge = _NUDGE * tangent[:-1] * self.guide.problem.units[:-1]
        profile = self._fitted(lambda fractions: self._guess(slow, fractions))
        ahead, behind = (self._guess(slow + s, profile.mesh.points) for s in (nudge, -nudge))
        along = Periodic.from_points(profile.mesh, (ahead - behind) / (2 * _NUDGE))
        direction = along, np.zeros_like(numbers)
        try:
            for level in ramp:
                point = level.problem.start(profile, numbers, direction)
                profile, numbers = point.solution.orbit.profile, point.solution.orbit.numbers
        except (ConvergenceError, LimitError):
            return []
        return [point]

    def _fitted(self, function: Callable[[Array], Array]) -> Periodic:
        """A guess of period 1, on a mesh that starts to resolve the cycle and the force."""
        intervals = max(2 * self.turns, self.beats)
        mesh, scale = Mesh(np.linspace(0, 1, intervals + 1)), self.problem.scale
        return approximate(function, mesh, GUESS_TOLERANCE, lambda fitted: fitted.errors(scale))[0]


def ratio_unit(guide: AveragedLevel, strength: float, window: tuple[float, float]) -> float:
    """A large change of the ratio, along a branch of orbits."""
    natural, width = guide.forced.natural, guide.equations.width(strength)
    return max(min(width, natural / 4), _LEAST_UNIT * natural, (window[1] - window[0]) / 32)


def guiding_points(guide: AveragedLevel, window: tuple[float, float]) -> Iterator[Zero]:
    """A few points from each branch of the averaged equations, within a window of ratios."""
    for branch in guide.curves():
        points = [p for p in branch.points if window[0] < p.parameter < window[1]]
        for k in np.unique((np.arange(_SEEDS) + 0.5) * len(points) // _SEEDS)[: len(points)]:
            yield points[int(k)].solution


def at_ratio(path: Periodic, solved: float, ratio: float) -> Periodic:
    """A path with the period of the exact ratio, so that each kick falls at its very time."""
    factor = solved / ratio
    return Periodic(Mesh(path.mesh.edges * factor), path.series)


def exponents_of(stability: Stability, period: float) -> Array:
    """The growth rates that go with the multipliers over a period."""
    with np.errstate(divide="ignore"):
        result: Array = np.log(np.abs(stability.values)) / period
    return result + 1j * np.angle(stability.values + 0.0) / period


def with_profiles(
    point: Point[OrbitWithTangent], profile: Periodic, tangent: Periodic
) -> Point[OrbitWithTangent]:
    """The same point of a branch, with another orbit and tangent."""
    directed = point.solution
    return replace(
        point,
        solution=replace(directed, orbit=replace(directed.orbit, profile=profile), profile=tangent),
    )
