"""Hopf points, from the characteristic equation of an equilibrium."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.newton import Correction, newton
from delaycc.engine.search.equilibria import solve_equilibrium
from delaycc.errors import ConvergenceError

# The guess comes from a very small cycle, so more iterations than this mean failure.
_MOST_ITERATIONS = 12
# The differences that steer Newton's method are taken over this share of each unit.
_DIFFERENCE = 1e-6
# Each iteration gains about six digits, so the step after one this small would be rounding.
_LAST_STEP = 1e-10
# Least squares also stops where there is no root. At a root, a change of the period by this share
# would account for the defect that is left.
_LAST_DEFECT = 1e3 * _LAST_STEP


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
        found = solve_equilibrium(field, guess.state, scale)
        if found is None:
            raise ConvergenceError("There is no equilibrium inside the cycle.")
        state = found[0]
        root = 2j * math.pi / period
        # The quadrature of a distributed delay must now resolve the oscillation too.
        jacobian = found[1].resolving(abs(root)).jacobian(root)
        if not np.isfinite(jacobian).all():
            raise ConvergenceError("The equilibrium has no linearization.")
        return complex(min(np.linalg.eigvals(jacobian) - root, key=abs)), state

    units = np.array([unit, guess.period])

    def correction_at(point: Array) -> Correction[None]:
        value = defect(*point)[0]
        changes = [defect(*(point + shift))[0] - value for shift in np.diag(_DIFFERENCE * units)]
        slopes = np.array(changes) / _DIFFERENCE
        step = np.linalg.lstsq([slopes.real, slopes.imag], [-value.real, -value.imag])[0]
        size = np.abs(step).max()
        converged = size < _LAST_STEP and abs(value) < _LAST_DEFECT * abs(slopes[1])
        return Correction(step, size, converged, None)

    solved = newton(
        correction_at, np.array([guess.parameter, guess.period]), units, _MOST_ITERATIONS
    )
    if solved is None:
        raise ConvergenceError("The characteristic equation has no imaginary root nearby.")
    parameter, period = map(float, solved[0])
    return Hopf(parameter, period, defect(parameter, period)[1])
