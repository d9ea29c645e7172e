"""Estimates of the characteristic roots near a point, from a polynomial over the memory.

Write a solution as exp(σθ) ψ(θ), with ψ a Chebyshev series on [−memory, 0]. The operator that
integrates φ to ψ = c + ∫ φ, with the constant c for which ψ meets the equation at θ = 0,

    Δ(σ) c = −φ(0) + Σe Ae exp(−σ τe) (σ^(order e) ∫ φ + order e · φ)(−τe),

has the eigenvalues 1 / (λ − σ). So its largest ones give the roots nearest to σ.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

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
# A Ritz value counts if its residual is below the first share of it, and roughly below the second.
_CONVERGED, _ROUGH = 1e-4, 0.1


def is_large(equation: Characteristic) -> bool:
    """Whether `near` may leave out roots that its series could follow."""
    return equation.size * _TERMS > _KRYLOV


class Estimates(NamedTuple):
    """Estimates of `roots`, of which few should be missing within the distance `reach`.

    The `rough` ones include these, and also show where roots lie too close together to be parted.
    """

    roots: Array
    rough: Array
    reach: float


def near(equation: Characteristic, shift: complex) -> Estimates:
    """Estimates of the roots near `shift`."""
    n = equation.size
    span = equation.memory(shift.real) or 1 / equation.rate
    inverse = solved_each(equation.at(np.array([shift]), 0)[0], np.eye(n)[None])[0]
    if not np.isfinite(inverse).all():
        return Estimates(np.empty(0, dtype=complex), np.empty(0, dtype=complex), 0.0)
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
        inverses, errors = _ritz_values(apply, n, inverse.dtype)
        reach = min(reach, 1 / np.abs(inverses[errors >= _CONVERGED]).max(initial=1e-300))
    else:
        matrix = np.kron(integral[:-1], np.eye(n)).astype(inverse.dtype)
        constants = inverse @ (equation.combined(reads) - np.eye(n))
        matrix[:n] += np.hstack(constants + integral[-1][:, None, None] * np.eye(n))
        inverses = np.linalg.eigvals(matrix)
        errors = np.zeros(inverses.size)
    followed = np.abs(inverses) * _REACH > span
    roots, errors = (shift + 1 / inverses[followed]).astype(complex), errors[followed]
    return Estimates(roots[errors < _CONVERGED], roots[errors < _ROUGH], float(reach))


@cache
def _integral() -> Array:
    """The matrix (terms + 1, terms) that integrates a Chebyshev series from the point 1."""
    return np.asarray(chebyshev.chebint(np.eye(_TERMS), lbnd=1))


def _ritz_values(apply: Callable[[Array], Array], n: int, kind: np.dtype) -> tuple[Array, Array]:
    """Arnoldi's eigenvalues, and the residual of each as a share of its size."""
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
    return values, np.abs(projected[-1, -1] * vectors[-1]) / (np.abs(values) + 1e-300)
