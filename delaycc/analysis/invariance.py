"""The checks that a coupling or a noise respects a cycle's angles and symmetries."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.periodic.orbits import Orbit

# Values that agree to this part of their size differ by rounding.
_ROUNDING = 1e-8
# Expressions are compared at these angles, which have no symmetry.
_ANGLES = (0.37, 1.93, 4.41)


def differ(first: Array, second: Array) -> bool:
    """Whether two arrays of values differ by more than rounding."""
    return bool(np.abs(first - second).max() > _ROUNDING * np.abs(first).max())


def turned_states(orbit: Orbit) -> Array:
    """Which states a symmetry rotates, so that a force on them has a direction that turns."""
    turned = np.zeros(orbit.profile.size, dtype=bool)
    for generator in orbit.generators:
        if generator.matrix is not None:
            turned |= np.asarray(generator.matrix).any(axis=0)
    return turned


def reads_angle(
    orbit: Orbit,
    expressions: Sequence[sp.Expr],
    units: Sequence[Sequence[sp.FunctionClass]],
    values: dict[sp.Symbol, float],
) -> bool:
    """Whether the expressions may change when a symmetry moves one unit's states at one time.

    An intensity |E(t − d)|² does not. `units` has the states of each unit.
    """
    whole = sp.Tuple(*expressions)
    moved = turned_states(orbit)
    for generator in orbit.generators:
        moved = moved | (generator.offset != 0)
    functions = {states[k] for states in units for k in np.flatnonzero(moved).tolist()}
    calls = sorted(whole.atoms(AppliedUndef), key=str)
    if not any(call.func in functions for call in calls):
        return False
    if whole.has(sp.Integral):
        return True
    places = {state: (u, k) for u, states in enumerate(units) for k, state in enumerate(states)}
    if any(call.func not in places for call in calls):
        return True
    random = np.random.default_rng(0)
    moments = list(dict.fromkeys((places[call.func][0], call.args[0]) for call in calls))

    def evaluated(points: Array) -> Array:
        known = dict(values)
        for call in calls:
            unit, k = places[call.func]
            known[call] = float(points[moments.index((unit, call.args[0])), k])
        numbers = {key: sp.Float(value) for key, value in known.items()}
        return np.array([complex(expression.xreplace(numbers)) for expression in whole])

    def changes(generator: Generator, angle: float) -> bool:
        points = orbit.unwound(random.uniform(0, orbit.profile.period, len(moments)))
        angles = angle * random.uniform(0.5, 1.5, len(moments))
        return differ(evaluated(points), evaluated(generator.flow(angles, points)))

    try:
        return any(changes(generator, angle) for generator in orbit.generators for angle in _ANGLES)
    except TypeError:
        # A delayed derivative has no value at a single point.
        return True
