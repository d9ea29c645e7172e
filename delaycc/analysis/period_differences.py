"""The derivative of the period from nearby cycles, where the phase response cannot give it."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import sympy as sp

from delaycc.engine.arrays import Array
from delaycc.engine.grid import GridField, with_reach
from delaycc.errors import DelayccError
from delaycc.stages import guesses
from delaycc.stages.cycle import Cycle, solved_cycle, stored_orbit
from delaycc.stages.nearby import Nearby
from delaycc.stages.system import field_of

# Steps are shares of the parameter, or of 1 if that is 0. Structure is compared across this one.
_TRIAL_STEP = 0.0137
# A conserved quantity that changes by a smaller part of its terms has not changed.
_UNCHANGED = 1e-10
# The first step, the factor by which it is cut, and the number of steps that are tried.
_FIRST_STEP = 2e-4
_STEP_CUT = 10
_MOST_STEPS = 4
# The search for a step ends at this error, and the neighbours are solved to the second tolerance.
_ENOUGH = 1e-7
_TOLERANCE = 1e-11
# A derivative that changes the period by a smaller part, over the parameter's size, is judged as if
# it were that large. Otherwise one that is 0 would have no correct digits.
_SLIGHT = 1e-2


def needs_solving(cycle: Cycle, nearby: Nearby, symbol: sp.Symbol) -> bool:
    """Whether a parameter does more to the cycle than the force ∂F/∂p would."""
    orbit = solved_cycle(cycle).orbit
    if orbit.itinerary is not None:
        return True
    if stored_orbit(cycle).plain:
        return False
    value = cycle.system.parameters[symbol]
    try:
        system = cycle.system.with_parameters({symbol: value + _TRIAL_STEP * (value or 1)})
        if nearby.lost(system):
            return True
        moved = nearby.conserved(system)
    except DelayccError:
        return True
    if moved is None or orbit.conserved is None:
        return False
    nodes = orbit.profile.mesh.nodes
    grid = GridField(with_reach(field_of(system), orbit.profile, orbit.winding), orbit.grid.spacing)
    slopes = grid.values(nodes, grid.taps(orbit.profile, nodes, orbit.winding)).T
    gradients = orbit.conserved.gradients(orbit, nodes)

    def largest(terms: Array) -> Array:
        return np.asarray(np.abs(terms.sum(axis=2)).max(axis=1))

    leak = largest(gradients * (slopes - orbit.slope(nodes)))
    size = largest(np.abs(moved.gradients(orbit, nodes) * orbit.unwound(nodes)))
    leaks = leak > _UNCHANGED * largest(np.abs(gradients * slopes))
    return bool(leaks.any() or (np.abs(moved.excess(orbit)) > _UNCHANGED * size).any())


def solved_slope(cycle: Cycle, symbol: sp.Symbol) -> tuple[float, float]:
    """dT/dp and its relative error, from the polynomial through the periods at five values of p.

    They lie to both sides, or to one where the model or the kind of cycle ends at p.
    """
    value = cycle.system.parameters[symbol]
    size = abs(value) or 1.0
    ones = solved_cycle(cycle).orbit.unit_multipliers

    @cache
    def period(step: float) -> float:
        try:
            system = cycle.system.with_parameters({symbol: value + step})
            tolerance = min(cycle.tol, _TOLERANCE)
            orbit = guesses.from_cycle(system, cycle.system, stored_orbit(cycle), tolerance).orbit
        except DelayccError:
            return math.nan
        return orbit.profile.period if orbit.unit_multipliers == ones else math.nan

    best, error = math.nan, math.inf
    for step in _FIRST_STEP * size / _STEP_CUT ** np.arange(_MOST_STEPS):
        sides = [side for side in (1, -1) if math.isfinite(period(side * step))]
        if not sides:
            continue
        places = [0, 1, -1, 2, -2] if len(sides) == 2 else [k * sides[0] for k in range(5)]
        changes = np.array([period(k * step) for k in places]) - cycle.period
        if not np.isfinite(changes).all():
            continue
        # One point fewer gives the estimate of the error, which also shows a kink at p.
        fine, coarse = (
            np.polyfit(places[:count], changes[:count], count - 1)[-2] / step for count in (5, 4)
        )
        miss = abs(fine - coarse) / max(abs(fine), _SLIGHT * cycle.period / size)
        if miss >= error:
            break
        best, error = float(fine), float(miss)
        if error <= _ENOUGH:
            break
    return best, error
