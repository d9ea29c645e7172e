"""Branches of cycles with jumps, whose length is measured in their numbers alone.

A profile whose jumps move has no derivative along the branch, so it can take no part in a tangent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import Gap, Point
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.newton import solve_orbit, tangent_at
from delaycc.engine.periodic.orbits import Orbit, Plane
from delaycc.engine.periodic.piecewise import Periodic

# A branch has a corner where two jumps change their order. A step this short may turn by any angle.
_CORNER = 2e-3
# An edge within this part of the period from a jump belongs to it.
_AT_JUMP = 1e-6


@dataclass(frozen=True, eq=False)
class SwitchedCycles(Orbits):
    """`Orbits` with the arclength ds² = Σj (dcj / family.units[j])²."""

    def start(
        self, guess: Periodic, numbers: Array, direction: tuple[Periodic, Array] | None = None
    ) -> Point[OrbitWithTangent]:
        heading = np.eye(len(numbers))[-1] if direction is None else direction[1]
        return self._on_plane(guess, numbers, heading)

    def advance(self, point: Point[OrbitWithTangent], step: float) -> Point[OrbitWithTangent]:
        here = point.solution
        numbers = here.orbit.numbers + step * here.numbers
        return self._on_plane(_thinned(here.orbit), numbers, here.numbers)

    def gap(self, start: Point[OrbitWithTangent], end: Point[OrbitWithTangent]) -> Gap:
        a, b, units = start.solution, end.solution, self.family.units
        chord = (b.orbit.numbers - a.orbit.numbers) / units
        along, distance = float(chord @ (a.numbers / units)), math.sqrt(chord @ chord)
        if distance < _CORNER:
            return Gap(along, abs(along) or distance, 1.0)
        return Gap(along, distance, float((a.numbers / units) @ (b.numbers / units)))

    def _on_plane(self, guess: Periodic, numbers: Array, heading: Array) -> Point[OrbitWithTangent]:
        """The cycle whose numbers differ from these only at right angles to the heading."""
        units = self.family.units
        still = guess.retimed(guess.mesh.edges[0] / guess.period, 1.0).map(np.zeros_like)
        plane = Plane(still, heading / units**2)
        orbit = solve_orbit(self.family, guess, numbers, self.tolerance, plane)
        tangent = tangent_at(self.family, orbit, plane)[1][: units.size]
        tangent = tangent / np.linalg.norm(tangent / units)
        solution = OrbitWithTangent(orbit, still, tangent, orbit.profile.mesh.widths.size)
        analyse = partial(self.stability or self.multipliers_of, orbit)
        return Point(solution, float(orbit.numbers[-1]), float(tangent[-1]), analyse)


def _thinned(orbit: Orbit) -> Periodic:
    """The profile without every other edge, or the edges of earlier jumps would pile up."""
    profile = orbit.profile
    if orbit.itinerary is None:
        return profile
    edges = profile.mesh.edges
    apart = np.abs(((edges[:, None] - orbit.itinerary.times) / profile.period + 0.5) % 1 - 0.5)
    keep = apart.min(axis=1) < _AT_JUMP
    keep[::2] = keep[-1] = True
    mesh = Mesh(edges[keep])
    return Periodic.from_points(mesh, profile(mesh.points.ravel()))
