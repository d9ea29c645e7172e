"""Branches of the zeros of n equations in n unknowns and a parameter."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import lapack

from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import Gap, Point
from delaycc.engine.branches.stability import Stability
from delaycc.errors import ConvergenceError

_MOST_ITERATIONS = 12
_LAST_STEP = 1e-9  # in units: the error after it is its square, and the tangent's is its size


@dataclass(frozen=True, eq=False)
class Zero:
    """`values` are the unknowns and then the parameter. `tangent` has length 1 in their units."""

    values: Array
    tangent: Array
    jacobian: Array


def _flow_stability(zero: Zero) -> Stability:
    return Stability.of_eigenvalues(np.linalg.eigvals(zero.jacobian[:, :-1]))


@dataclass(frozen=True, eq=False)
class Zeros:
    """The continuation problem F(u) = 0, where u[-1] is the parameter.

    `function(u)` gives F, of shape (n,), and its Jacobian, (n, n + 1). `units` are the sizes of a
    large change in each of u. `periods` holds the period of each angle among u, and 0 for the
    rest. By default, stability is that of the equilibrium of u' = F(u).
    """

    function: Callable[[Array], tuple[Array, Array]]
    units: Array
    periods: Array | None = None
    stability: Callable[[Zero], Stability] = _flow_stability

    def start(self, guess: Array, normal: Array | None = None) -> Point[Zero]:
        """The zero near the guess at the guess's parameter, heading to larger parameters.

        With `normal`, it is on the plane through the guess with that normal (in units) instead.
        """
        guess = np.array(guess, dtype=float)
        point = self._correct(guess, np.eye(guess.size)[-1] if normal is None else normal)
        return point if normal is not None else replace(point, parameter=float(guess[-1]))

    def advance(self, point: Point[Zero], step: float) -> Point[Zero]:
        zero = point.solution
        return self._correct(zero.values + step * zero.tangent * self.units, zero.tangent)

    def reverse(self, point: Point[Zero]) -> Point[Zero]:
        zero = replace(point.solution, tangent=-point.solution.tangent)
        return Point(zero, point.parameter, -point.slope, lambda: point.stability, point.kind)

    def gap(self, start: Point[Zero], end: Point[Zero]) -> Gap:
        a, b = start.solution, end.solution
        chord = wrapped(b.values - a.values, self.periods) / self.units
        return Gap(float(chord @ a.tangent), math.sqrt(chord @ chord), float(a.tangent @ b.tangent))

    def _correct(self, values: Array, normal: Array) -> Point[Zero]:
        size, before = values.size, math.inf
        matrix, right = np.empty((size, size)), np.zeros((size, 2))
        matrix[-1], right[-1, 1] = normal, 1
        for _ in range(_MOST_ITERATIONS):
            with np.errstate(all="ignore"):  # a wild step shows as NaN
                right[:-1, 0], jacobian = self.function(values)
                matrix[:-1] = jacobian * self.units
            *_, solved, singular = lapack.dgesv(matrix, right)
            change, tangent = solved.T
            length = math.sqrt(change @ change)
            if singular or not length < 2 * before:
                break
            values, before = values - change * self.units, length
            if length <= _LAST_STEP:
                zero = Zero(values, tangent / math.sqrt(tangent @ tangent), jacobian)
                slope = float(zero.tangent[-1] * self.units[-1])
                return Point(zero, float(values[-1]), slope, partial(self.stability, zero))
        raise ConvergenceError("Newton's method did not converge from the guess.")


def wrapped(values: Array, periods: Array | None) -> Array:
    """Each value within half its period of zero. A period of 0 leaves the value as it is."""
    if periods is None:
        return values
    result: Array = values - periods * np.rint(values / (periods + (periods == 0)))
    return result
