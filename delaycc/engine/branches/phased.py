"""Branches of forced orbits with steep layers, followed in their phase against the force.

Along such a branch the layers travel round the period. A step in the profile could carry them only
by their own width, so the profile gives no useful arclength. The phase of one harmonic does.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import Gap, Point
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.newton import solve_orbit, tangent_at
from delaycc.engine.periodic.orbits import Plane
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.switched.layers import with_period
from delaycc.errors import ConvergenceError

# With this many intervals to each of its periods, a sine is a polynomial to rounding.
_PIECES = 4
# A branch runs mostly along the lag where that is more than this part of its tangent.
_MOSTLY_LAG = 0.4
# A shorter step than the first is taken at once, and none may turn to a cosine below the second.
_SHORT, _LEAST_COSINE = 1e-3, 0.3
# In the parameter's units, a branch is level below the first slope, and the second is noise.
# There, noise becomes the third, with the sign that it had before.
_LEVEL, _NOISE, _STILL = 1e-3, 1e-6, 1e-30


def harmonic(profile: Periodic, number: int) -> Array:
    """The mean of x(t) exp(−2πi · number · t / period), for each state."""
    mesh = profile.mesh.no_wider(profile.period / (_PIECES * number))
    waves = np.exp(-2j * np.pi * number / profile.period * mesh.nodes)
    result: Array = (mesh.weights * waves) @ profile(mesh.nodes)
    return result


@dataclass(frozen=True, eq=False)
class Lagging(OrbitWithTangent):
    """Along the tangent, the orbit comes later at the rate `lag`."""

    lag: float


@dataclass(frozen=True, eq=False)
class PhasedOrbits(Orbits):
    """An orbit's lag is minus `beats` times the angle of weights · harmonic(profile, turns).

    Arclength is ds² = d lag² + Σj (dcj / family.units[j])².
    """

    weights: Array = field(kw_only=True)
    turns: int = field(kw_only=True)
    beats: int = field(kw_only=True)

    def start(
        self, guess: Periodic, numbers: Array, direction: tuple[Periodic, Array] | None = None
    ) -> Point[OrbitWithTangent]:
        """With any `direction`, the parameter is free and the guess's phase is held."""
        numbers = np.array(numbers, dtype=float)
        if direction is not None:
            return self._solved(guess, numbers, 1.0, np.zeros_like(numbers))
        point = self._solved(guess, numbers, 0.0, np.eye(numbers.size)[-1])
        return replace(point, parameter=float(numbers[-1]))

    def advance(self, point: Point[OrbitWithTangent], step: float) -> Point[OrbitWithTangent]:
        new, unit = self._reached(point, step), self.family.units[-1]
        if abs(new.slope) >= _NOISE * unit:
            return new
        # This is a fold, or a stretch where the force has the same effect at every phase.
        level = abs(point.slope) < _LEVEL * unit
        return replace(new, slope=math.copysign(_STILL, point.slope) if level else 0.0)

    def _reached(self, point: Point[OrbitWithTangent], step: float) -> Point[OrbitWithTangent]:
        """The orbit on the plane a step from a point.

        Newton's method reaches furthest from an exact orbit that is only shifted, with that lag
        held. So that comes first where it can, and little is then left to go.
        """
        here = _lagging(point)
        if abs(here.lag) > _MOSTLY_LAG and abs(step) > _SHORT:
            numbers = here.orbit.numbers
            guess = self._guess(here, step * here.lag, numbers)
            return self._onto(point, step, self._solved(guess, numbers, here.lag, 0 * numbers))
        try:
            return self._onto(point, step, point)
        except ConvergenceError:
            return self._onto(point, step, self._onto(point, step / 2, point))

    def _onto(
        self, point: Point[OrbitWithTangent], step: float, near: Point[OrbitWithTangent]
    ) -> Point[OrbitWithTangent]:
        """The same orbit, from a guess along the tangent of one that is `near` it."""
        here, there, gap = _lagging(point), _lagging(near), self.gap(point, near)
        if gap.cosine < _LEAST_COSINE:
            raise ConvergenceError("The branch turns too far within the step.")
        rest = (step - gap.along) / gap.cosine
        numbers = there.orbit.numbers + rest * there.numbers
        guess = self._guess(there, rest * there.lag, numbers)
        return self._solved(guess, numbers, here.lag, here.numbers)

    def _guess(self, here: Lagging, lag: float, numbers: Array) -> Periodic:
        """An orbit's profile with some more lag, and with the period of other numbers."""
        orbit = here.orbit
        profile = with_period(orbit.profile, self.family.problem(numbers)[1], orbit.scale)
        later = (lag - self._lag(orbit.profile, profile)) / (2 * np.pi * self.turns * self.beats)
        return replace(orbit, profile=profile).shifted(-later * profile.period).profile

    def reverse(self, point: Point[OrbitWithTangent]) -> Point[OrbitWithTangent]:
        back = super().reverse(point)
        return replace(back, solution=replace(_lagging(back), lag=-_lagging(back).lag))

    def gap(self, start: Point[OrbitWithTangent], end: Point[OrbitWithTangent]) -> Gap:
        a, b, units = _lagging(start), _lagging(end), self.family.units
        lag = self._lag(a.orbit.profile, b.orbit.profile)
        chord = np.append(lag, (b.orbit.numbers - a.orbit.numbers) / units)
        first, second = (np.append(one.lag, one.numbers / units) for one in (a, b))
        return Gap(float(chord @ first), math.sqrt(chord @ chord), float(first @ second))

    def _phasor(self, profile: Periodic) -> complex:
        return complex(self.weights @ harmonic(profile, self.turns))

    def _lag(self, first: Periodic, second: Periodic) -> float:
        return self.beats * float(np.angle(self._phasor(first) / self._phasor(second)))

    def _gradient(self, profile: Periodic) -> Periodic:
        """The g for which a change δx of a profile adds mean(g · δx) to its lag."""
        mesh = Mesh(np.linspace(0, 1, _PIECES * self.turns + 1))
        waves = np.exp(-2j * np.pi * self.turns * mesh.points.ravel())
        values = -self.beats * np.outer(waves, self.weights / self._phasor(profile)).imag
        return Periodic.from_points(mesh, values)

    def _solved(
        self, guess: Periodic, numbers: Array, lag: float, heading: Array
    ) -> Point[OrbitWithTangent]:
        """The orbit on the plane through the guess that is normal to (`lag`, `heading`)."""
        units = self.family.units

        def plane(gradient: Periodic) -> Plane:
            return Plane(gradient.map(lambda series: lag * series), heading / units**2)

        orbit = solve_orbit(
            self.family, guess, numbers, self.tolerance, plane(self._gradient(guess))
        )
        gradient = self._gradient(orbit.profile)
        profile, change = tangent_at(self.family, orbit, plane(gradient))
        mesh = profile.mesh
        products = gradient(mesh.nodes / mesh.period) * profile(mesh.inner_nodes)
        rate = float(mesh.weights @ products.sum(axis=1))
        length = math.hypot(rate, *change / units)
        tangent = profile.map(lambda series: series / length)
        solution = Lagging(orbit, tangent, change / length, 0, rate / length)
        analyse = partial(self.multipliers_of, orbit)
        return Point(solution, float(orbit.numbers[-1]), float(solution.numbers[-1]), analyse)


def _lagging(point: Point[OrbitWithTangent]) -> Lagging:
    assert isinstance(point.solution, Lagging)
    return point.solution
