"""Estimates of the characteristic roots near a point, from a polynomial over the memory.

Write a solution as exp(σθ) ψ(θ), with ψ a Chebyshev series on [−memory, 0]. The operator that
integrates φ to ψ = c + ∫ φ, with the constant c for which ψ meets the equation at θ = 0,

    Δ(σ) c = −φ(0) + Σe Ae exp(−σ τe) (σ^(order e) ∫ φ + order e · φ)(−τe),

has the eigenvalues 1 / (λ − σ). So its largest ones give the roots nearest to σ.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from delaycc.engine.arrays import Array
from delaycc.engine.equilibria.characteristic import Characteristic, solved_each
from delaycc.engine.periodic.layout import growth

# A series of this many terms follows exp(μθ) closely enough for Newton's method while |μ| times
# the memory is below the second number.
_TERMS = 24
_REACH = 22.0
# A larger operator is projected on a Krylov space of this dimension.
_KRYLOV = 72
# A Ritz value counts if its residual is below this share of it.
_CONVERGED = 1e-4


def is_large(equation: Characteristic) -> bool:
    """Whether `near` may leave out roots that its series could follow."""
    return equation.size * _TERMS > _KRYLOV


def near(equation: Characteristic, shift: complex) -> tuple[Array, float]:
    """Estimates of the roots near `shift`, and the distance within which few should be missing."""
    n = equation.size
    span = equation.memory(shift.real) or 1 / equation.rate
    inverse = solved_each(equation.at(np.array([shift]), 0)[0], np.eye(n)[None])[0]
    if not np.isfinite(inverse).all():
        return np.empty(0, dtype=complex), 0.0
    # The tail beyond the memory is read at its end.
    places = np.maximum(1 - 2 * equation.lags / span, -1)
    values = np.cos(np.arange(_TERMS + 1)[:, None] * np.arccos(places))
    integral = _integral() * span / 2
    reads = np.where(equation.neutral, shift, 1) * (integral.T @ values)
    reads = (reads + equation.neutral * values[:-1]) * growth(shift, equation.lags)

    def apply(series: Array) -> Array:
        """The operator on one series, of shape (terms, n)."""
        constant = inverse @ (equation.applied(reads.T @ series) - series.sum(axis=0))
        result: Array = (integral[:-1] @ series).astype(constant.dtype)
        # The term that is cut off still counts at θ = 0.
        result[0] += constant + integral[-1] @ series
        return result

    reach = _REACH / span
    if is_large(equation):
        inverses, complete = _ritz_values(apply, n, inverse.dtype)
        reach = min(reach, 1 / complete)
    else:
        matrix = np.kron(integral[:-1], np.eye(n)).astype(inverse.dtype)
        constants = inverse @ (equation.combined(reads) - np.eye(n))
        matrix[:n] += np.hstack(constants + integral[-1][:, None, None] * np.eye(n))
        inverses = np.linalg.eigvals(matrix)
    inverses = inverses[np.abs(inverses) * _REACH > span]
    return (shift + 1 / inverses).astype(complex), reach


@cache
def _integral() -> Array:
    """The matrix (terms + 1, terms) that integrates a Chebyshev series from the point 1."""
    return np.asarray(chebyshev.chebint(np.eye(_TERMS), lbnd=1))


def _ritz_values(apply: Callable[[Array], Array], n: int, kind: np.dtype) -> tuple[Array, float]:
    """Arnoldi's converged eigenvalues, and the size of the largest that has not converged."""
    basis = np.zeros((_KRYLOV + 1, _TERMS * n), dtype=kind)
    projected = np.zeros((_KRYLOV + 1, _KRYLOV), dtype=kind)
    basis[0, :n] = np.random.default_rng(0).normal(size=n)
    basis[0] /= np.linalg.norm(basis[0])
    for k in range(_KRYLOV):
        image = apply(basis[k].reshape(_TERMS, n)).ravel()
        # One pass is not enough, because most of each image is already in the basis.
        for _ in range(2):
            parts = (basis[: k + 1] @ image.conj()).conj()
            image -= parts @ basis[: k + 1]
            projected[: k + 1, k] += parts
        projected[k + 1, k] = np.linalg.norm(image)
        basis[k + 1] = image / (projected[k + 1, k] + 1e-300)
    values, vectors = np.linalg.eig(projected[:-1])
    converged = np.abs(projected[-1, -1] * vectors[-1]) < _CONVERGED * np.abs(values)
    return values[converged], float(np.abs(values[~converged]).max(initial=1e-300))
