"""Truncated power series in several variables. A series is an array of shape (terms, ...)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array, cached


class Monomials:
    """The monomials in some variables up to a total degree, ordered by degree."""

    def __init__(self, variables: int, order: int) -> None:
        limits.require(
            math.comb(variables + order, order),
            limits.SERIES_TERMS,
            "terms in each series",
            "Lower the order, or keep fewer modes.",
        )
        self.variables, self.order = variables, order
        self._list(
            tuple(factors.count(k) for k in range(variables))
            for degree in range(order + 1)
            for factors in itertools.combinations_with_replacement(range(variables), degree)
        )

    def _list(self, powers: Iterable[tuple[int, ...]]) -> None:
        self.powers = list(powers)
        self.index = {power: i for i, power in enumerate(self.powers)}
        self.exponents = np.array(self.powers, dtype=np.int64).reshape(len(self), self.variables)
        self.degrees = self.exponents.sum(axis=1)
        self._starts = np.searchsorted(self.degrees, np.arange(self.order + 2)).tolist()

    def __len__(self) -> int:
        return len(self.powers)

    def of_degree(self, degree: int) -> slice:
        return slice(self._starts[degree], self._starts[degree + 1])

    def up_to(self, degree: int) -> Monomials:
        return monomials(self.variables, degree)

    def lowered(self, power: tuple[int, ...], variable: int) -> int:
        """The index of a monomial divided by one of its variables."""
        return self.index[(*power[:variable], power[variable] - 1, *power[variable + 1 :])]

    @cached
    def products(self) -> tuple[Array, Array, Array]:
        """Every pair of monomials whose product is in the basis, and the index of that product."""
        parts = []
        for degree in range(self.order + 1):
            left, right, starts, _ = _pairs(self.variables, degree)
            counts = np.diff(starts, append=left.size)
            parts.append([left, right, np.arange(len(self))[self.of_degree(degree)].repeat(counts)])
        left, right, target = np.hstack(parts)
        return left, right, target

    def slope(self, variable: int) -> Array:
        """The matrix that takes the coefficients of a series to those of its derivative."""
        matrix = np.zeros((len(self), len(self)))
        for k, power in enumerate(self.powers):
            if power[variable]:
                matrix[self.lowered(power, variable), k] = power[variable]
        return matrix

    def product(
        self, a: Array, b: Array, degree: int, weights: tuple[float, float] | None = None
    ) -> Array:
        """The terms of one degree in a·b.

        With weights (u, v), the product of terms of degrees i and j counts u·i + v·j times.
        """
        left, right, starts, degrees = _pairs(self.variables, degree)
        products = a[left] * b[right]
        if weights is not None:
            factors = weights[0] * degrees + weights[1] * (degree - degrees)
            products *= factors.reshape(-1, *[1] * (products.ndim - 1))
        result: Array = (
            products.sum(axis=0, keepdims=True)
            if len(starts) == 1
            else np.add.reduceat(products, starts, axis=0)
        )
        return result

    def multiply(self, a: Array, b: Array) -> Array:
        return np.concatenate([self.product(a, b, degree) for degree in range(self.order + 1)])

    def at(self, points: Array) -> Array:
        """Each monomial at points of shape (..., variables), with the shape (..., terms)."""
        result: Array = np.prod(points[..., None, :] ** self.exponents, axis=-1)
        return result

    def substitution(self, matrix: Array) -> Array:
        """S with c^α = Σβ S[α, β] R^β, for the change of variables c = matrix @ R."""
        result = np.zeros((len(self), len(self)), dtype=matrix.dtype)
        result[0, 0] = 1
        linear = np.zeros((self.variables, len(self)), dtype=matrix.dtype)
        if self.order:
            linear[:, self.of_degree(1)] = matrix
        for i, power in enumerate(self.powers[1:], 1):
            k = int(np.flatnonzero(power)[0])
            lower = self.lowered(power, k)
            result[i, self.of_degree(sum(power))] = self.product(
                result[lower], linear[k], sum(power)
            )
        return result


@lru_cache(maxsize=256)
def monomials(variables: int, order: int) -> Monomials:
    return Monomials(variables, order)


@lru_cache(maxsize=256)
def _pairs(variables: int, degree: int) -> tuple[Array, Array, Array, Array]:
    """For each monomial of the degree, the pairs of monomials whose product it is."""
    basis = monomials(variables, degree)
    left: list[int] = []
    right: list[int] = []
    starts = []
    for power in basis.powers[basis.of_degree(degree)]:
        starts.append(len(left))
        for part in itertools.product(*(range(p + 1) for p in power)):
            left.append(basis.index[part])
            right.append(basis.index[tuple(p - q for p, q in zip(power, part, strict=True))])
    first, second = np.array(left, dtype=np.int64), np.array(right, dtype=np.int64)
    return first, second, np.array(starts, dtype=np.int64), basis.degrees[first]
