"""The coefficients of Radau IIA with seven stages, computed from its definition.

The method is collocation. A step is the polynomial p(θ) of degree 7 that starts at the state, and
satisfies the equation at the seven Radau points. Its order is 13 at the end of the step, and its
error inside is O(h⁸). See Hairer and Wanner, Solving Ordinary Differential Equations II.
"""

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import Array
from delaycc.engine.integrate.past import TERMS

# With the start of the step, so many points fix the coefficients of a piece of the past.
POINTS = TERMS - 1


def _radau_points() -> Array:
    """The zeros of P₇ − P₆, where P are Legendre's polynomials on [0, 1]. The last one is 1."""
    series = np.append(np.zeros(POINTS - 1), [-1, 1])
    roots = np.sort(legendre.legroots(series).real)
    # One step of Newton's method gives the last digit.
    roots -= legendre.legval(roots, series) / legendre.legval(roots, legendre.legder(series))
    points: Array = np.append((roots[:-1] + 1) / 2, 1.0)
    return points


def _differentiation(knots: Array) -> Array:
    """The matrix from a polynomial's values at the knots to its slopes there."""
    gaps = knots[:, None] - knots + np.eye(knots.size)
    products = gaps.prod(axis=1)
    matrix: Array = products[:, None] / products / gaps
    matrix -= np.diag(matrix.sum(axis=1))
    return matrix


def _modes(matrix: Array) -> tuple[Array, Array, Array]:
    """λ, T and U, such that f(matrix) = Re(T diag(f(λ)) U). Of a conjugate pair, one λ is kept."""
    values, vectors = np.linalg.eig(matrix)
    kept = np.argsort(values.imag)[POINTS // 2 :]
    copies = np.where(values[kept].imag > 0, 2, 1)
    return values[kept], (vectors[:, kept] * copies).copy(), np.linalg.inv(vectors)[kept].copy()


# These are the θ of the start and of the stages.
KNOTS = np.append(0.0, _radau_points())
STAGES = KNOTS[1:].copy()
# This gives p' at the stages from p − p(0) there. It is the inverse of the Butcher matrix.
DIFFERENTIATION = _differentiation(KNOTS)[1:, 1:]
# Its eigenvectors split Newton's equations into one system of the model's size for each shift λ.
# The first shift is real.
SHIFTS, FROM_MODES, TO_MODES = _modes(DIFFERENTIATION)
MODES = SHIFTS.size
# This gives the coefficients of θ to θ⁷ from the solutions of those systems.
COEFFICIENTS = np.linalg.solve(STAGES[:, None] ** np.arange(1, TERMS), FROM_MODES).copy()
# The defect is sampled once for each shift. A stiff state has its largest error midway between the
# later knots. The last sample is at the start, and shows what happens before all the stages.
SAMPLES = np.append(((KNOTS[:-1] + KNOTS[1:]) / 2)[[2, 4, 5]], 0.0)
