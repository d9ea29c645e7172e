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
from delaycc.engine.newton import Correction, newton
from delaycc.errors import ConvergenceError

# A corrector that needs more iterations, or whose steps grow by this factor, started too far away.
_MOST_ITERATIONS = 12
_MOST_GROWTH = 2.0
# After a step this small, in units, the zero's error is its square, and the tangent's is its size.
_LAST_STEP = 1e-9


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
        if normal is not None:
            return self._correct(guess, normal)
        point = self._correct(guess, np.eye(guess.size)[-1])
        return replace(point, parameter=float(guess[-1]))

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

    def _correct(self, guess: Array, normal: Array) -> Point[Zero]:
        """The zero on the plane through the guess with this normal, in units.

        One bordered matrix, of shape (n + 1, n + 1), gives both Newton's step and the tangent:
        [J; normal] [step, tangent] = [−F, 0; 0, 1].
        """
        matrix = np.empty((guess.size, guess.size))
        matrix[-1] = normal
        right = np.zeros((guess.size, 2))
        right[-1, 1] = 1

        def correction_at(values: Array) -> Correction[tuple[Array, Array]] | None:
            right[:-1, 0], jacobian = self.function(values)
            matrix[:-1] = jacobian * self.units
            _, _, solution, singular = lapack.dgesv(matrix, right)
            if singular:
                return None
            step = -solution[:, 0]
            size = math.sqrt(step @ step)
            return Correction(step, size, size <= _LAST_STEP, (solution[:, 1], jacobian))

        # A wild step shows as NaN, which ends the iteration.
        with np.errstate(all="ignore"):
            solved = newton(correction_at, guess, self.units, _MOST_ITERATIONS, _MOST_GROWTH)
        if solved is None:
            raise ConvergenceError("Newton's method did not converge from the guess.")
        values, (tangent, jacobian) = solved
        zero = Zero(values, tangent / math.sqrt(tangent @ tangent), jacobian)
        slope = float(zero.tangent[-1] * self.units[-1])
        return Point(zero, float(values[-1]), slope, partial(self.stability, zero))


def wrapped(values: Array, periods: Array | None) -> Array:
    """Each value within half its period of zero. A period of 0 leaves the value as it is."""
    if periods is None:
        return values
    result: Array = values - periods * np.rint(values / np.where(periods == 0, 1, periods))
    return result
