"""Hopf points, from the characteristic equation of an equilibrium."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.orbits import layout_of
from delaycc.engine.search.equilibria import find_equilibrium
from delaycc.errors import ConvergenceError

_MOST_ITERATIONS = 12
_STEP = 1e-6  # for the differences that steer Newton's method
_LAST_STEP = 1e-10  # each iteration gains about six digits, so the next would be rounding


class Hopf(NamedTuple):
    parameter: float
    period: float
    state: Array


def locate_hopf(field_at: Callable[[float], Field], guess: Hopf, scale: Array, unit: float) -> Hopf:
    """Solve det(iω − Σe Ae exp(−iω τe)) = 0 for the parameter and the period 2π/ω.

    The Ae are the Jacobians at the equilibrium, which moves with the parameter. `scale` and `unit`
    are the sizes of a large change in each state and in the parameter.
    """

    def defect(parameter: float, period: float) -> tuple[complex, Array]:
        """The characteristic matrix's eigenvalue nearest to 0, and the equilibrium."""
        field = field_at(parameter)
        found = find_equilibrium(field, guess.state, scale)
        if found is None:
            raise ConvergenceError("There is no equilibrium inside the cycle.")
        grid, n, root = GridField(field, guess.period / 2), field.size, 2j * math.pi / period
        layout = layout_of(grid, scale)
        entries = grid.derivatives(np.zeros(1), found.state[grid.states, None])[1][:, 0]
        terms = entries * layout.ratios * np.exp(-root * layout.delays)
        matrix = sum_into(layout.rows * n + layout.columns, terms, n * n).reshape(n, n)
        if not np.isfinite(matrix).all():
            raise ConvergenceError("The equilibrium has no linearization.")
        return complex(min(np.linalg.eigvals(matrix) - root, key=abs)), found.state

    point, units = np.array([guess.parameter, guess.period]), np.array([unit, guess.period])
    for _ in range(_MOST_ITERATIONS):
        value = defect(*point)[0]
        slopes = np.array([defect(*(point + h))[0] - value for h in np.diag(_STEP * units)]) / _STEP
        step = np.linalg.lstsq([slopes.real, slopes.imag], [-value.real, -value.imag])[0]
        point = point + step * units
        if np.abs(step).max() < _LAST_STEP and abs(value) < 1e3 * _LAST_STEP * abs(slopes[1]):
            return Hopf(float(point[0]), float(point[1]), defect(*point)[1])
    raise ConvergenceError("The characteristic equation has no imaginary root nearby.")
