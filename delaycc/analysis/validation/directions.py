"""The directions in which a force can push without changing a conserved quantity or a symmetry."""

from __future__ import annotations

import numpy as np
import sympy as sp
from scipy import linalg

from delaycc.engine.arrays import Array
from delaycc.engine.conserved.quantities import Quantities
from delaycc.engine.conserved.terms import LINEAR, LOGARITHM, PRODUCT
from delaycc.engine.symmetry.aligning import rotations_of
from delaycc.errors import ArgumentError
from delaycc.model.symbols import t
from delaycc.reduction.result import Reduction
from delaycc.reduction.worth import RESPONSIVE
from delaycc.stages.cycle import Cycle, solved_cycle

# A weight of a conserved quantity this near to a simple fraction is that fraction.
_ROUNDING = 1e-13
_LARGEST_DENOMINATOR = 1000
# A smaller part of the largest singular value or pivot counts as 0.
_DEPENDENT = 1e-9
# The gradients are compared at this part of the period, where no symmetry makes one vanish.
_GENERAL_PHASE = (3 - 5**0.5) / 2

# The factor of a force in the equation of each state that it acts on, by that state's position.
Direction = dict[int, sp.Expr]


def responsive_direction(reduction: Reduction, sizes: Array) -> tuple[Direction, float]:
    """The first direction to which the phase responds, and the largest response to it.

    Where nothing is conserved, each state is a direction. `sizes` are the states' half ranges.
    """
    cycle = reduction.cycle
    orbit = solved_cycle(cycle).orbit
    phases = orbit.profile.mesh.nodes
    states = [state(t) for state in cycle.system.model.states]
    values, response = cycle(phases).T, reduction.response(phases)[:, 0].T
    directions = _keeping_directions(cycle, states)
    responses, effects = np.zeros((2, len(directions)))
    for k, direction in enumerate(directions):
        places = list(direction)
        factors = np.array([_along(factor, states, values) for factor in direction.values()])
        responses[k] = np.abs((factors * response[places]).sum(axis=0)).max()
        effects[k] = responses[k] / np.abs(factors / sizes[places, None]).max()
    if not effects.any():
        raise ArgumentError(
            "No default input both moves the phase and keeps the conserved quantities. Give a "
            "forcing that keeps them."
        )
    responsive = np.flatnonzero(effects > RESPONSIVE * effects.max())
    # A force on a state that rotates is out of step with it, and so would test little.
    turning = {int(i) for one in rotations_of(orbit) for i in np.flatnonzero(one.turns)}
    best = min(responsive, key=lambda k: not turning.isdisjoint(directions[k]))
    return directions[best], float(responses[best])


def _along(factor: sp.Expr, states: list[sp.Expr], values: Array) -> Array:
    """An expression in the states, at their values (n, points)."""
    if factor.is_number:
        return np.full(values.shape[1], float(factor))
    return np.asarray(sp.lambdify(states, factor, "numpy")(*values))


def _keeping_directions(cycle: Cycle, states: list[sp.Expr]) -> list[Direction]:
    """A basis of the directions f for which z · f = 0, for the gradient z of each quantity.

    Each pushes one state, and makes up for that in a fixed set of others.
    """
    held = solved_cycle(cycle).orbit.conserved
    if not isinstance(held, Quantities):
        return [{i: sp.S.One} for i in range(len(states))]
    gradients, held_fixed = _gradients(held, states)
    free = [i for i in range(len(states)) if i not in held_fixed]
    gradients = gradients[:, free]
    somewhere = dict(zip(states, cycle(_GENERAL_PHASE * cycle.period), strict=True))
    numbers = np.array(gradients.subs(somewhere), dtype=float) * held.level.region.sizes[free]
    rows = _independent(numbers.T)
    pivots = _independent(numbers[rows])
    block = gradients.extract(rows, pivots)
    directions = []
    for j in (j for j in range(len(free)) if j not in pivots):
        column = gradients.extract(rows, [j])
        if not any(column):
            directions.append({free[j]: sp.S.One})
            continue
        if block.free_symbols:
            # Cramer's rule without its division has no pole where the determinant vanishes.
            pushed, others = block.det(), -block.adjugate() * column
        else:
            pushed, others = sp.S.One, -block.LUsolve(column)
        parts = zip((j, *pivots), (pushed, *others), strict=True)
        directions.append({free[i]: factor for i, factor in parts if factor != 0})
    return directions


def _independent(matrix: Array) -> list[int]:
    """The positions of a largest set of independent columns."""
    if not matrix.any():
        return []
    triangle, order = linalg.qr(matrix, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    return [int(k) for k in order[: np.sum(pivots > _DEPENDENT * pivots[0])]]


def _gradients(held: Quantities, states: list[sp.Expr]) -> tuple[sp.Matrix, set[int]]:
    """The gradients (quantities, n), but for the states that are delays set by a threshold.

    The positions of those come second. No force may act on them.
    """
    terms, weights = held.laws.terms, held.laws.weights
    gradients = sp.zeros(held.count, len(states))
    held_fixed = set()
    for row, term in np.argwhere(weights).tolist():
        kind, i, j = (int(one[term]) for one in (terms.kinds, terms.first, terms.second))
        weight = _simplified(float(weights[row, term]))
        if kind == LINEAR:
            gradients[row, i] += weight
        elif kind == LOGARITHM:
            gradients[row, i] += weight / states[i]
        elif kind == PRODUCT:
            gradients[row, i] += weight * states[j]
            gradients[row, j] += weight * states[i]
        else:
            held_fixed.add(i)
    return gradients, held_fixed


def _simplified(weight: float) -> sp.Expr:
    fraction = sp.Rational(weight).limit_denominator(_LARGEST_DENOMINATOR)
    return fraction if abs(float(fraction) - weight) < _ROUNDING * abs(weight) else sp.Float(weight)
