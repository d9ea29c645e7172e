"""Branches of a pair's orbits with jumps, in steps of the parameter.

The jumps of the two units move against each other along a branch, so a change in the profile is
no measure of arclength. Steps in the parameter need none, but they cannot pass a fold.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import Gap, Point, Steps
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.periodic.newton import solve_orbit
from delaycc.engine.periodic.orbits import Plane
from delaycc.engine.periodic.piecewise import Periodic

# Each orbit is costly, so the steps are long, and they do not creep up to a fold.
STEPS_WITH_JUMPS = Steps(first=0.25, largest=0.25, smallest=4e-3, most=100)


class SteppedOrbits(Orbits):
    """Arclength is the change in the parameter, in its unit."""

    def start(
        self, guess: Periodic, numbers: Array, direction: tuple[Periodic, Array] | None = None
    ) -> Point[OrbitWithTangent]:
        return self._at(guess, numbers, float(self.family.units[-1]))

    def advance(self, point: Point[OrbitWithTangent], step: float) -> Point[OrbitWithTangent]:
        orbit = point.solution.orbit
        numbers = np.append(orbit.numbers[:-1], point.parameter + step * point.slope)
        return self._at(orbit.profile, numbers, point.slope)

    def gap(self, start: Point[OrbitWithTangent], end: Point[OrbitWithTangent]) -> Gap:
        along = (end.parameter - start.parameter) / start.slope
        return Gap(along, abs(along), 1.0)

    def _at(self, guess: Periodic, numbers: Array, slope: float) -> Point[OrbitWithTangent]:
        """The orbit near the guess at the guess's parameter, heading along the `slope`."""
        still, last = guess.map(np.zeros_like), np.eye(numbers.size)[-1]
        orbit = solve_orbit(self.family, guess, numbers, self.tolerance, Plane(still, last))
        analyse = partial(self.stability or self.multipliers_of, orbit)
        solution = OrbitWithTangent(orbit, still, slope * last, 0)
        return Point(solution, float(numbers[-1]), slope, analyse)
