"""Curves of periodic orbits with a critical multiplier, in two parameters.

The orbits, free or forced, form a surface, on which the defect g of `criticality` is a function.
The curve is g = 0. Each iterate is a solved orbit, so whatever `solve_orbit` knows of delays,
symmetries and conserved quantities holds here too. Only two coordinates are left for Broyden's
method.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import Gap, Point, Steps
from delaycc.engine.branches.criticality import Criticality, criticality
from delaycc.engine.branches.orbits import Change, Orbits, OrbitWithTangent, is_overgrown, unit_mesh
from delaycc.engine.branches.surface import Chart, combined, moved, place_of
from delaycc.engine.branches.switching import generic_change
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import ConvergenceError

# A point costs several orbits, so steps are longer than on a branch, and a stall is seen sooner.
STEPS = Steps(first=0.05, largest=0.15, smallest=1e-5, most=400)
# Tangents are differences over this arclength, far above the error of a multiplier.
_DIFFERENCE = 1e-5
# A point is solved once its next correction is below the first arclength. Below the second, a
# correction that does not halve is the noise of the multipliers.
_SOLVED = 1e-10
_NOISY = 1e-7
# A step that needs more iterations is too long.
_MOST_ITERATIONS = 10
# The first point is on the curve already, so a correction longer than this leads to another curve.
_FIRST_CORRECTION = 1e-2


@dataclass(frozen=True, eq=False)
class CriticalOrbit(OrbitWithTangent):
    """A point of a curve. `normal` is the unit tangent of the surface across the curve.

    The defect grows at the `rate` along it. Lengths are those of `space`, whose units have grown
    with the orbits.
    """

    normal: Change
    rate: float
    condition: Criticality
    space: Orbits


@dataclass(frozen=True, eq=False)
class CriticalOrbits:
    """The continuation problem for the folds, period doublings or torus points of some orbits.

    The last two numbers of their family are parameters. The last is the curve's, and the
    bifurcation is met by varying the one before. A point's stability is that of the multipliers
    that are not critical. `tick` is called for each step.
    """

    space: Orbits
    kind: str
    tick: Callable[[], object] = lambda: None

    def start(self, guess: Periodic, numbers: Array) -> Point[CriticalOrbit]:
        """The point at an orbit that is critical already, heading to larger parameters."""
        space, numbers = self.space, np.array(numbers, dtype=float)
        profile = Periodic(unit_mesh(guess), guess.series)
        line = np.array([1.0, 0.0])
        generic = generic_change(profile.mesh, space.scale, space.family.units)
        orbit, first = Chart(space, line, generic).tangent_near(Change(profile, numbers))
        if orbit.itinerary is not None or orbit.kicks is not None:
            raise ConvergenceError("The bifurcations of an orbit with jumps cannot be followed.")
        shift = space.family.units * np.eye(numbers.size)[-1]
        second = Change(profile.map(np.zeros_like), shift)
        condition = self._condition(space, orbit, None)
        rough = self._point(space, Chart(space, line, first), orbit, condition, (second, first), 0)
        point = self._corrected(rough.solution, 0.0, _FIRST_CORRECTION)
        return point if point.slope >= 0 else self.reverse(point)

    def advance(self, point: Point[CriticalOrbit], step: float) -> Point[CriticalOrbit]:
        self.tick()
        return self._corrected(point.solution, step, max(abs(step), _DIFFERENCE))

    def reverse(self, point: Point[CriticalOrbit]) -> Point[CriticalOrbit]:
        ahead = point.solution
        back = replace(ahead, profile=ahead.profile.map(np.negative), numbers=-ahead.numbers)
        return replace(point, solution=back, slope=-point.slope)

    def gap(self, start: Point[CriticalOrbit], end: Point[CriticalOrbit]) -> Gap:
        a, b = start.solution, end.solution
        mesh = a.profile.mesh
        chord = a.space.chord(mesh, a.orbit, b.orbit)
        first, second = (a.space.vector(mesh, one.tangent) for one in (a, b))
        cosine = first @ second / math.sqrt(second @ second)
        return Gap(float(chord @ first), math.sqrt(chord @ chord), float(cosine))

    def _condition(self, space: Orbits, orbit: Orbit, cosine: float | None) -> Criticality:
        found = space.leading_multipliers(orbit)
        if found.essential >= 1:
            raise ConvergenceError("The neutral terms amplify rapid ripples.")
        return criticality(self.kind, found.values, orbit.unit_multipliers, cosine)

    def _corrected(self, here: CriticalOrbit, step: float, longest: float) -> Point[CriticalOrbit]:
        """Solve tangent · (orbit − here) = step and g = 0, with no correction above `longest`."""
        space, mesh = here.space, here.profile.mesh
        basis = here.tangent, here.normal
        chart = Chart.tangent_to(space, basis)
        tangent = space.vector(mesh, here.tangent)
        refit = is_overgrown(mesh, here.fitted)
        orbit = chart.orbit_near(moved(here.orbit, basis, [step, 0.0]), refit)
        jacobian, change, last = np.eye(2), np.zeros(2), math.inf
        for _ in range(_MOST_ITERATIONS):
            condition = self._condition(space, orbit, here.condition.cosine)
            along = tangent @ space.chord(mesh, here.orbit, orbit)
            residual = np.array([along - step, condition.defect / here.rate])
            if change.any():
                jacobian += np.outer(residual, change) / (change @ change)
            change = -np.linalg.lstsq(jacobian, residual)[0]
            size = float(np.linalg.norm(change))
            is_small = np.abs(residual).max() < _NOISY
            if is_small and (size < _SOLVED or size > last / 2):
                fitted = 0 if refit else here.fitted
                return self._point(space, chart, orbit, condition, basis, fitted)
            if not size < min(longest, 2 * last):
                break
            last = size
            orbit = chart.orbit_near(moved(orbit, basis, change))
        raise ConvergenceError("There is no critical multiplier nearby.")

    def _point(
        self,
        space: Orbits,
        chart: Chart,
        orbit: Orbit,
        condition: Criticality,
        basis: tuple[Change, Change],
        fitted: int,
    ) -> Point[CriticalOrbit]:
        """The orbit with its tangents, from differences along a basis whose first leads ahead."""
        space, here = _grown(space, orbit), place_of(orbit)
        mesh = here.profile.mesh
        chords, rises = [], []
        for direction in basis:
            near = chart.orbit_near(moved(orbit, [direction], [_DIFFERENCE]))
            chords.append(combined(mesh, [place_of(near), here], [1.0, -1.0]))
            rises.append(self._condition(space, near, condition.cosine).defect - condition.defect)
        vectors = np.array([space.vector(mesh, chord) for chord in chords])
        # The rows of `mixing` make the two chords orthonormal, and keep the first one's direction.
        mixing = np.linalg.inv(np.linalg.cholesky(vectors @ vectors.T))
        gradient = mixing @ rises
        rate = math.copysign(float(np.linalg.norm(gradient)), gradient[1])
        if not abs(rate) > 0:
            raise ConvergenceError("The critical multiplier does not depend on the parameters.")
        tangent = combined(mesh, chords, np.array([gradient[1], -gradient[0]]) / rate @ mixing)
        normal = combined(mesh, chords, gradient / rate @ mixing)
        fitted = fitted or mesh.widths.size
        solution = CriticalOrbit(orbit, *tangent, fitted, normal, rate, condition, space)
        parameter, slope = float(orbit.numbers[-1]), float(tangent.numbers[-1])
        if abs(slope) < _DIFFERENCE * space.family.units[-1]:
            # The differences cannot tell this from a turning point, so none need be sought closer.
            slope = 0.0
        return Point(solution, parameter, slope, lambda: condition.others)


def _grown(space: Orbits, orbit: Orbit) -> Orbits:
    """The same orbits, in units that are no smaller than this one's swing and numbers.

    So a curve that runs off to infinity takes ever longer steps. The last parameter has bounds.
    """
    units = space.family.units.copy()
    units[:-1] = np.maximum(units[:-1], np.abs(orbit.numbers[:-1]))
    swing = np.ptp(orbit.profile(orbit.profile.mesh.nodes), axis=0)
    return replace(
        space, family=replace(space.family, units=units), scale=np.maximum(space.scale, swing)
    )
