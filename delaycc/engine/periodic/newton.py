"""Periodic solutions by Newton's method. Free cycles, forced orbits and branches share it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from delaycc.engine.arrays import EPSILON, Array
from delaycc.engine.grid import GridField, with_reach
from delaycc.engine.periodic.iteration import LAST_STEP, Collapsed, Diverged, Newton
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Family, Orbit, Plane
from delaycc.engine.periodic.piecewise import Periodic, adapt
from delaycc.engine.periodic.solvers import FEW_STATES
from delaycc.engine.switched.moving_newton import MovingNewton
from delaycc.engine.switched.newton import SwitchedNewton

__all__ = ["Collapsed", "Diverged", "Newton", "solve_orbit", "tangent_at"]

# On a mesh that is about to be refined, it stops after a step this small.
_ROUGH_STEP = 1e-4
# Such an iterate cannot show a smaller error of the mesh than this.
_ROUGH_ERROR = 1e-9
# A quantity that needs a force of this many units in a period to keep its value is not conserved.
_LEAK = 1e-6
# A delay that touches 0 may seem to pass it by this part of the period.
_LAG_ROUNDING = 1e-8
# The jumps of a guess are found anew this often at most, until they move by less than the second
# part of the period.
_MOST_ITINERARIES = 5
_JUMPS_IN_PLACE = 1e-6


def solve_orbit(
    family: Family,
    guess: Periodic,
    numbers: Array,
    tolerance: float,
    plane: Plane | None = None,
) -> Orbit:
    """Solve x' = field on a mesh that is refined until the error is below the tolerance.

    The guess's mesh is stretched to the period, with t = 0 staying at the same fraction of it.
    """
    newton = _iteration(family, guess, numbers, plane)

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        newton.remesh(mesh)
        newton.run(_ROUGH_STEP)
        while newton.errors().max() <= max(tolerance, _ROUGH_ERROR):
            newton.run(LAST_STEP)
            if not newton.refine_quadrature(tolerance):
                break
        return newton.profile, newton.errors()

    costly = guess.size > FEW_STATES and newton.grid.field.function.switches
    forecast = newton.forecast if costly and type(newton) is Newton else None
    _, error = adapt(newton.profile.mesh, attempt, tolerance, forecast=forecast)
    newton.run(LAST_STEP)
    if family.free and newton.orbit.winding is None:
        # An oscillation far from zero has that many fewer digits.
        values = newton.profile(newton.profile.mesh.nodes)
        swing = np.ptp(values, axis=0) / (np.abs(values).max(axis=0) + 1e-300)
        error = max(error, EPSILON / swing.max())
    error = max(error, newton.error)
    if newton.leak > max(_LEAK, error):
        raise Diverged("A quantity that was held at its value is not conserved along the orbit.")
    breaks = None if family.breaks is None else family.breaks(newton.orbit.numbers)
    if newton.orbit.kicks is not None:
        breaks = newton.orbit.kicks.fractions
    orbit = replace(newton.orbit, scale=newton.scale, error=max(error, newton.leak), breaks=breaks)
    orbit = replace(orbit, profile=orbit.profile.realigned(newton.widths(orbit.profile)))
    orbit = _with_its_reach(orbit) if orbit.grid.field.varying else orbit
    if isinstance(newton, SwitchedNewton):
        if not newton.follows(orbit.itinerary):
            raise Diverged("The solution near this guess has other jumps than the guess has.")
    elif orbit.itinerary is not None:
        if isinstance(newton, MovingNewton):
            raise Diverged("The force carries the orbit across a jump of its equation.")
        # The guess stayed clear of the jumps that the solution meets.
        return solve_orbit(family, orbit.profile, orbit.numbers, tolerance, plane)
    return orbit


def tangent_at(family: Family, orbit: Orbit, plane: Plane) -> tuple[Periodic, Array]:
    """The direction of a branch in profile and numbers, scaled so that the plane gives 1."""
    arguments = family, orbit.profile, orbit.numbers, plane
    if orbit.kicks is not None:
        return MovingNewton(*arguments, keep_mesh=True).tangent()
    if orbit.itinerary is None:
        return Newton(*arguments).tangent()
    return SwitchedNewton(*arguments, orbit.itinerary).tangent()


def _iteration(family: Family, guess: Periodic, numbers: Array, plane: Plane | None) -> Newton:
    """The iteration from a guess. If the guess meets jumps, they are first brought into place."""
    if family.kicks is not None or family.layers:
        return MovingNewton(family, guess, numbers, plane)
    newton = Newton(family, guess, numbers, plane)
    for _ in range(_MOST_ITINERARIES):
        itinerary = newton.orbit.itinerary
        if itinerary is None:
            break
        newton = SwitchedNewton(family, newton.profile, newton.orbit.numbers, plane, itinerary)
        newton.run(LAST_STEP)
        if newton.displacement < _JUMPS_IN_PLACE:
            break
    return newton


def _with_its_reach(orbit: Orbit) -> Orbit:
    """The orbit on a field that knows how far back it reads. No read may lie in the future."""
    grid, times = orbit.grid, fine_times(orbit.profile)
    least = grid.lag_bounds(times, orbit.taps(times))[0].min(axis=1)
    if least.min() < -_LAG_ROUNDING * orbit.profile.period:
        read = grid.field.varying_reads[int(least.argmin())]
        raise Diverged(
            f"On the periodic solution near this guess, {read.text} reads the future: its delay "
            f"falls to {least.min():.3g}. Bound the delay from below, as Max(delay, 0) does, or "
            "change the parameters."
        )
    field = with_reach(grid.field, orbit.profile, orbit.winding)
    return replace(orbit, grid=GridField(field, grid.spacing))
