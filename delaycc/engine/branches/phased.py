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
from delaycc.engine.branches.crossings import Heading
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.newton import solve_orbit, tangent_at
from delaycc.engine.periodic.orbits import Plane
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.switched.layers import LayerMotion, speeds_of

# The parameter counts in a distance only if it changes by this many of its units in a radian.
_STEEPEST = 10.0
# With this many intervals to each of its periods, a sine is a polynomial to rounding.
_PIECES = 4
# In the parameter's units, a branch is level below the first slope, and the second is noise. A slope
# that is noise becomes the third, with the sign that it had before.
_LEVEL, _NOISE, _STILL = 1e-4, 1e-6, 1e-30


def harmonic(profile: Periodic, number: int) -> Array:
    """The mean of x(t) exp(−2πi · number · t / period), for each state."""
    mesh = profile.mesh.no_wider(profile.period / (_PIECES * number))
    waves = np.exp(-2j * np.pi * number / profile.period * mesh.nodes)
    result: Array = (mesh.weights * waves) @ profile(mesh.nodes)
    return result


@dataclass(frozen=True, eq=False)
class PhasedOrbits(Orbits):
    """An orbit's phase is the angle of c = weights · harmonic(profile, turns).

    Arclength is `beats` times that angle, and grows as the orbit comes later. A branch stalls where
    its phase turns back.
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
            return self._solved(guess, numbers, self._holding(guess, numbers), 1.0)
        plane = Plane(
            self._holding(guess, numbers).profile.map(np.zeros_like), np.eye(numbers.size)[-1]
        )
        return replace(self._solved(guess, numbers, plane, 1.0), parameter=float(numbers[-1]))

    def advance(self, point: Point[OrbitWithTangent], step: float) -> Point[OrbitWithTangent]:
        here, sign = point.solution, _sign(point)
        guess, numbers = self._predicted(here, step, sign), here.orbit.numbers + step * here.numbers
        new = self._solved(guess, numbers, self._holding(guess, numbers), sign)
        unit = self.family.units[-1]
        if abs(point.slope) < _LEVEL * unit and abs(new.slope) < _NOISE * unit:
            # Where the force has the same effect at every phase, the slope's sign is only noise.
            return replace(new, slope=math.copysign(_STILL, point.slope))
        return new

    def _predicted(self, here: OrbitWithTangent, step: float, sign: float) -> Periodic:
        """The profile a step further on. It shifts as a whole, and each layer a little more."""
        orbit, radians = here.orbit, 2 * np.pi * self.turns
        profile = orbit.profile.retimed(orbit.profile.mesh.edges[0] / orbit.profile.period, 1.0)
        mesh, later = profile.mesh, sign * step / (radians * self.beats)
        speeds, winding = speeds_of(profile), 0 if orbit.winding is None else orbit.winding
        change = step * here.profile(mesh.inner_nodes / mesh.period * here.profile.period)
        change += later * (speeds + winding)
        moved = Mesh(LayerMotion(mesh, speeds, orbit.scale, np.empty(0)).moved(mesh.edges, change))
        values = profile(mesh.inner_nodes) + change + speeds * (moved.nodes - mesh.nodes)[:, None]
        warped = Periodic.from_nodes(moved, values)
        later -= float(np.angle(self._phasor(profile) / self._phasor(warped))) / radians
        return replace(orbit, profile=warped).shifted(-later).profile

    def reverse(self, point: Point[OrbitWithTangent]) -> Point[OrbitWithTangent]:
        back = super().reverse(point)
        assert isinstance(back.solution, Heading)
        return replace(back, solution=replace(back.solution, sign=-back.solution.sign))

    def gap(self, start: Point[OrbitWithTangent], end: Point[OrbitWithTangent]) -> Gap:
        first, second = start.solution.orbit, end.solution.orbit
        lag = float(np.angle(self._phasor(first.profile) / self._phasor(second.profile)))
        along = _sign(start) * self.beats * lag
        change = float(np.abs((second.numbers - first.numbers) / self.family.units).max())
        return Gap(along, max(abs(along), change / _STEEPEST), _sign(start) * _sign(end))

    def _phasor(self, profile: Periodic) -> complex:
        return complex(self.weights @ harmonic(profile, self.turns))

    def _holding(self, profile: Periodic, numbers: Array) -> Plane:
        """The plane whose condition is the change in arclength from a profile, to first order."""
        mesh = Mesh(np.linspace(0, 1, _PIECES * self.turns + 1))
        waves = np.exp(-2j * np.pi * self.turns * mesh.points.ravel())
        normal = -self.beats * np.outer(waves, self.weights / self._phasor(profile)).imag
        return Plane(Periodic.from_points(mesh, normal), np.zeros_like(numbers))

    def _solved(
        self, guess: Periodic, numbers: Array, plane: Plane, sign: float
    ) -> Point[OrbitWithTangent]:
        orbit = solve_orbit(self.family, guess, numbers, self.tolerance, plane)
        profile, change = tangent_at(self.family, orbit, self._holding(orbit.profile, numbers))
        solution = Heading(orbit, profile.map(lambda series: sign * series), sign * change, 0, sign)
        analyse = partial(self.multipliers_of, orbit)
        return Point(solution, float(orbit.numbers[-1]), float(solution.numbers[-1]), analyse)


def _sign(point: Point[OrbitWithTangent]) -> float:
    assert isinstance(point.solution, Heading)
    return point.solution.sign
