"""Damped Newton iteration, for a few unknowns and dense matrices.

The caller solves the linear equations, since only it knows whether they are square, singular or
bordered. Orbits have too many unknowns for this, and use `periodic.orbits.solve_orbit`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from delaycc.engine.arrays import Array

_T = TypeVar("_T")
# After this many halvings a step is a billionth of its length, and the iteration has stalled.
_MOST_HALVINGS = 30


@dataclass(slots=True)
class Correction(Generic[_T]):
    """The Newton step −J(u)⁻¹ F(u) at one point u.

    `step` has the shape (n,), and is measured in the units of the unknowns. `size` is its norm.
    `converged` says that it is the last, and `byproduct` is then handed back with the root.
    If `remaining(v)` gives the norm of J(u)⁻¹ F(v), the step is damped.
    """

    step: Array
    size: float
    converged: bool
    byproduct: _T
    remaining: Callable[[Array], float] | None = None


def newton(
    correction_at: Callable[[Array], Correction[_T] | None],
    start: Array,
    units: Array,
    most_iterations: int,
    most_growth: float = math.inf,
) -> tuple[Array, _T] | None:
    """Solve F(u) = 0 by u ← u − λ J(u)⁻¹ F(u). `start` and `units` have the shape (n,).

    A damped step takes the first λ of 1, 1/2, 1/4, … after which less remains than the whole step
    (Deuflhard's natural monotonicity test). Any other step has λ = 1.

    Returns the root and the last byproduct. Returns None if `correction_at` does, if a step is not
    finite or is `most_growth` times the one before, or if the halvings or iterations run out.
    """
    point = start
    size_before = math.inf
    for _ in range(most_iterations):
        correction = correction_at(point)
        if correction is None or not correction.size < most_growth * size_before:
            return None
        size_before = correction.size
        trial = point + correction.step * units
        if correction.converged:
            return trial, correction.byproduct
        if correction.remaining is not None:
            for halvings in range(_MOST_HALVINGS):
                trial = point + 0.5**halvings * correction.step * units
                if correction.remaining(trial) < correction.size:
                    break
            else:
                return None
        point = trial
    return None
