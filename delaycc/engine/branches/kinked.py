"""Branches of orbits under a force that jumps. Their kinks move as the period changes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import Point
from delaycc.engine.branches.orbits import Change, Orbits, OrbitWithTangent, is_overgrown, unit_mesh
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.newton import solve_orbit
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic

# The solve that only places the kinks has this tolerance, so it does not refine around them.
_PLACING = 1e-3
# Two edges that are closer than this part of the period are one.
_SAME_EDGE = 1e-13
# An edge gives way to a kink that comes within this part of its narrower interval.
_CROWDED = 0.3


@dataclass(frozen=True, eq=False)
class KinkedOrbits(Orbits):
    """The family has `breaks`. A step keeps its mesh, and moves only the edges at the kinks."""

    def advance(self, point: Point[OrbitWithTangent], step: float) -> Point[OrbitWithTangent]:
        here = point.solution
        guess = Periodic(here.profile.mesh, here.orbit.profile.series + step * here.profile.series)
        numbers = here.orbit.numbers + step * here.numbers
        if is_overgrown(guess.mesh, here.fitted):
            return self.start(guess, numbers, here.tangent)
        guess = self.carried(guess, here.orbit.numbers, numbers)
        orbit = self._settled(guess, numbers, here.tangent)
        solution = self._with_tangent(orbit, self.plane(here.tangent), here.fitted)
        analyse = partial(self.stability or self.multipliers_of, orbit)
        return Point(solution, float(orbit.numbers[-1]), float(solution.numbers[-1]), analyse)

    def on_plane(self, guess: Periodic, numbers: Array, normal: Change, refit: bool) -> Orbit:
        guess = self._refitted(Periodic(unit_mesh(guess), guess.series), numbers)
        return self._settled(guess, numbers, normal)

    def carried(self, profile: Periodic, old: Array, new: Array) -> Periodic:
        """The profile, with the kinks of the `new` numbers in its mesh for those of the `old`."""
        mesh, before, after = unit_mesh(profile), self._edges(old), self._edges(new)
        if np.array_equal(before, after):
            return profile

        def distance(kinks: Array) -> Array:
            apart: Array = np.abs((mesh.edges[:-1, None] - kinks + 0.5) % 1 - 0.5).min(axis=1)
            return apart

        room = _CROWDED * np.minimum(mesh.widths, np.roll(mesh.widths, 1))
        kept = mesh.edges[:-1][(distance(before) > _SAME_EDGE) & (distance(after) > room)]
        moved = Mesh(np.union1d(after, (kept - after[0]) % 1 + after[0]))
        return Periodic.from_points(moved, Periodic(mesh, profile.series)(moved.points))

    def _settled(self, guess: Periodic, numbers: Array, normal: Change) -> Orbit:
        """The orbit on the plane through a guess, whose mesh has the kinks of its numbers."""
        plane = self.plane(normal)
        if not np.array_equal(self._edges(numbers), self._edges(numbers * (1 + _PLACING))):
            orbit = solve_orbit(self.family, guess, numbers, _PLACING, plane)
            guess, numbers = self.carried(orbit.profile, numbers, orbit.numbers), orbit.numbers
        return solve_orbit(self.family, guess, numbers, self.tolerance, plane)
