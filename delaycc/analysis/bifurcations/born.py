"""The branch of cycles that is born at a Hopf point, a period doubling or a branch point."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from delaycc.analysis.bifurcations.special import SpecialPoint, cycles_beside
from delaycc.analysis.bifurcations.varying import ON_BOUND, Varying, bounds_about
from delaycc.engine.arrays import Array
from delaycc.engine.branches.births import CyclePoint
from delaycc.engine.branches.cycles import CycleTracer, state_sizes
from delaycc.engine.branches.orbits import Change
from delaycc.engine.branches.stability import BRANCH_POINT, HOPF, PERIOD_DOUBLING
from delaycc.engine.branches.switching import doubling_direction
from delaycc.engine.equilibria.normal_form import HopfForm, hopf_form
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit, raised
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.cycles import SolvedCycle
from delaycc.engine.search.guess import Guess
from delaycc.engine.search.structure import constant
from delaycc.engine.symmetry.aligning import torus_ranges
from delaycc.errors import ArgumentError, ConvergenceError, ModelError
from delaycc.stages.cycle import DEFAULT_TOLERANCE, Cycle, orbit_of
from delaycc.stages.steady import family_of, linearized
from delaycc.stages.system import System, field_of

# A state that takes no part in the critical mode is measured in this share of the largest part.
_LEAST_SHARE = 0.1
# A state below this share of the largest is 0, but for the error of the solver.
_AT_REST = 1e-10
# The normal form may put the cycles' size at this many of the equilibrium's units at most.
_LARGEST_SWING = 10.0


class _Birth(NamedTuple):
    """The point as a row of the new branch and as a guess, and the direction of that branch.

    At a branch point the direction is left to the tracer. `scale` is the tracer's.
    """

    point: CyclePoint
    guess_at: Callable[[float], Guess]
    tol: float
    direction: Periodic | None
    scale: Array


def born_branch(
    point: SpecialPoint, varying: Varying, bounds: Sequence[float], tick: Callable[[], object]
) -> tuple[list[CyclePoint], tuple[str, str], float]:
    """The points of the new branch, why it ends before and after them, and their tolerance."""
    (name,), (value,) = varying.names, varying.values
    _require_birth(point)
    limits = bounds_about(bounds, name, value, "point", ON_BOUND)
    if point.cycle is not None:
        birth = _from_cycle(point, point.cycle, varying, limits)
    elif point.state is not None:
        birth = _from_equilibrium(point.state, point.frequency, varying)
    else:
        birth = _from_rotation(point, varying, limits)
    try:
        tracer = CycleTracer(birth.guess_at, value, *limits, birth.tol, tick, birth.scale)
        if birth.direction is not None:
            numbers = np.zeros(birth.guess_at(value).numbers.size + 1)
            starts = [tracer.born(Change(birth.direction, numbers))]
        else:
            direction = tracer.crossing([_with_value(one, name) for one in cycles_beside(point)])
            starts = [tracer.born(direction, sign) for sign in (1.0, -1.0)]
            starts.sort(key=lambda start: start.parameter)
            if (starts[0].parameter - value) * (starts[1].parameter - value) > 0:
                # The two halves of a pitchfork are mirror images.
                del starts[0]
        halves = [tracer.run_from(start) for start in starts if tracer.holds(start)]
    except ConvergenceError as error:
        raise ConvergenceError(
            f"No branch could be started from the {point.kind} at {name} = {value:g}. {error}"
        ) from None
    if not halves:
        side = "above" if starts[0].parameter > value else "below"
        raise ArgumentError(
            f"The new branch lies {side} {name} = {value:.10g}, outside the bounds "
            f"({limits[0]:g}, {limits[1]:g}). Widen them on that side."
        )
    after, last = halves[-1]
    before, first = halves[0] if len(halves) > 1 else ([], point.kind)
    return [*before[::-1], birth.point, *after], (first, last), birth.tol


def _require_birth(point: SpecialPoint) -> None:
    if point.kind == BRANCH_POINT and point.cycle is None:
        raise ArgumentError(
            "The branches that cross at this point are of equilibria. Use dc.continue_equilibrium."
        )
    if point.kind not in (HOPF, PERIOD_DOUBLING, BRANCH_POINT):
        raise ArgumentError(
            f'No branch of cycles can be started at a point of the kind "{point.kind}". Start from '
            "a Hopf point, a period doubling or a branch point. To follow a fold or a torus point "
            "itself, use dc.continue_bifurcation."
        )


def _with_value(cycle: Cycle, name: str) -> Orbit:
    orbit = orbit_of(cycle)
    return replace(orbit, numbers=np.append(orbit.numbers, cycle.system.parameters[name]))


def _from_cycle(
    point: SpecialPoint, cycle: Cycle, varying: Varying, bounds: tuple[float, float]
) -> _Birth:
    kind, value, orbit = point.kind, varying.values[0], orbit_of(cycle)
    if orbit.itinerary is not None:
        raise ModelError(
            f"The branch that is born at a {kind} of a cycle with jumps cannot be started there. "
            "Find one of its cycles with dc.limit_cycle, a little beyond, and follow that."
        )
    guess_at = varying.guesses(cycle, bounds)
    solved = SolvedCycle.of(orbit, cycle.tol)
    scale = _sizes([orbit, *map(orbit_of, cycles_beside(point))])
    if kind == BRANCH_POINT:
        first = CyclePoint(value, cycle.period, kind, solved, solved.others)
        return _Birth(first, guess_at, cycle.tol, None, scale)
    profile = orbit.profile.doubled()
    winding = None if orbit.slip is None else 2 * orbit.slip

    def doubled_at(value: float) -> Guess:
        return replace(guess_at(value), profile=profile, winding=winding)

    first = CyclePoint(value, profile.period, kind, solved, solved.others**2)
    return _Birth(first, doubled_at, cycle.tol, doubling_direction(orbit), scale)


def _sizes(orbits: Sequence[Orbit]) -> Array:
    """A large change in each state. One that a symmetry holds at 0 may move on the new branch."""
    sizes: Array = np.max([state_sizes(orbit.profile, None) for orbit in orbits], axis=0)
    sizes[sizes <= _AT_REST * sizes.max()] = sizes.max()
    return sizes


def _from_equilibrium(state: Array, frequency: float, varying: Varying) -> _Birth:
    linear, isolation = linearized(varying.system, state)
    form = hopf_form(linear, frequency, isolation)
    if form.copies > 1:
        raise ModelError(
            f"The imaginary roots have {form.copies} copies at this Hopf point, as in a ring, "
            "so several branches are born there. Find a cycle of the one that you want with "
            "dc.limit_cycle, and follow that."
        )
    if any(generator.matrix is not None for generator in isolation.generators):
        raise ModelError(
            "A rotation moves this equilibrium, so the cycles that are born there drift along it. "
            "Find one with dc.limit_cycle, and follow that."
        )
    period, scale = 2 * math.pi / frequency, _swing(form, linear.layout.scale)
    family = family_of(varying.system, state, varying.names) if isolation.held else None
    rest = constant(state, period)

    def guess_for(system: System) -> Guess:
        field, values = field_of(system), (system.parameters[varying.names[0]],)
        return Guess(
            rest,
            lambda _: field,
            generators=isolation.generators,
            rates=np.zeros(len(isolation.generators)),
            conserved=None if family is None else family.isolation(values).conserved,
        )

    mesh = Mesh(np.linspace(0, 1, 3))
    wave = np.outer(np.exp(2j * np.pi * mesh.nodes), form.vector).real
    point = CyclePoint(varying.values[0], period, HOPF, np.array([state, state]), np.empty(0))
    return _Birth(
        point, varying.guarded(guess_for), DEFAULT_TOLERANCE, Periodic.from_nodes(mesh, wave), scale
    )


def _swing(form: HopfForm, units: Array) -> Array:
    """The size of each state's oscillation at which the normal form stops being a small term."""
    shares = np.abs(form.vector) / units
    amplitude = 1 / shares.max()
    if np.isfinite(form.cubic) and form.cubic:
        bending = np.abs([form.second, form.mean] / units).max() / shares.max()
        rate = max(math.sqrt(abs(form.cubic) / form.frequency), bending)
        amplitude = min(2 / rate, _LARGEST_SWING * amplitude)
    result: Array = amplitude * units * np.maximum(shares, _LEAST_SHARE * shares.max())
    return result


def _from_rotation(point: SpecialPoint, varying: Varying, bounds: tuple[float, float]) -> _Birth:
    """At the Hopf point of a steady rotation, the small cycle next to it shows the mode."""
    cycle = cycles_beside(point)[0]
    orbit, guess_at = orbit_of(cycle), varying.guesses(cycle, bounds)
    mean = orbit.profile.mean()
    rest = constant(mean, point.period)
    extrema = np.array(torus_ranges(replace(orbit, profile=rest)))
    first = CyclePoint(varying.values[0], point.period, HOPF, extrema, np.empty(0))
    scale = np.maximum(np.abs(mean), orbit.scale)
    wave = raised(orbit.profile, -mean)
    return _Birth(first, lambda at: replace(guess_at(at), profile=rest), cycle.tol, wave, scale)
