"""Power series in some small parameters and some amplitudes, each cut at its own degree."""

from __future__ import annotations

import itertools
from functools import lru_cache

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.native import kernel
from delaycc.engine.series.monomials import Monomials

# Products are summed over this many points at a time, so that all their terms stay in the cache.
_BLOCK = 256


@kernel("the products of series")
def _convolve(
    a: Array, b: Array, left: Array, right: Array, target: Array, factors: Array, out: Array
) -> None:
    """out[target[k]] += factors[k] · a[left[k]] · b[right[k]], for arrays (terms, points)."""
    for start in range(0, out.shape[1], _BLOCK):
        end = min(start + _BLOCK, out.shape[1])
        for k in range(left.size):
            x, y, total = a[left[k], start:end], b[right[k], start:end], out[target[k], start:end]
            factor = factors[k]
            for point in range(end - start):
                total[point] += factor * x[point] * y[point]


class Bigraded(Monomials):
    """The products of a monomial in `small` and one in `amplitudes`, ordered by total degree.

    An array (small, amplitudes) that is flattened has its terms in the "nested" order. `nested[i]`
    is the place there of this basis's term i. Only terms up to the total degree `order` are kept.
    """

    def __init__(self, small: Monomials, amplitudes: Monomials, order: int) -> None:
        self.small, self.amplitudes = small, amplitudes
        self.variables, self.order = small.variables + amplitudes.variables, order
        degrees = np.add.outer(small.degrees, amplitudes.degrees).ravel()
        self.nested = np.argsort(degrees, kind="stable")[: np.count_nonzero(degrees <= order)]
        everything = [a + b for a, b in itertools.product(small.powers, amplitudes.powers)]
        self._list([everything[k] for k in self.nested])

    def up_to(self, degree: int) -> Bigraded:
        return bigraded(self.small, self.amplitudes, degree)

    @cached
    def _products(self) -> tuple[Array, Array, Array]:
        """Every pair of terms whose product is kept, and that product, by its rising index."""
        place = np.full(len(self.small) * len(self.amplitudes), -1)
        place[self.nested] = np.arange(len(self))
        left, right, target = (place[part] for part in nested_products(self.small, self.amplitudes))
        order = np.argsort(target, kind="stable")[np.count_nonzero(target < 0) :]
        return left[order], right[order], target[order]

    def product(
        self, a: Array, b: Array, degree: int, weights: tuple[float, float] | None = None
    ) -> Array:
        terms = self.of_degree(degree)
        pairs = slice(*np.searchsorted(self._products[2], [terms.start, terms.stop]))
        left, right, target = (part[pairs] for part in self._products)
        factors = np.ones(left.size)
        if weights is not None:
            factors = (weights[0] * self.degrees[left] + weights[1] * self.degrees[right]) * factors

        kind = np.result_type(a, b)
        shape = np.broadcast_shapes(a.shape[1:], b.shape[1:])
        first, second = (_flat(series[: terms.stop], shape, kind) for series in (a, b))
        out = np.zeros((terms.stop - terms.start, first.shape[1]), dtype=kind)
        _convolve(first, second, left, right, target - terms.start, factors, out)
        return out.reshape(len(out), *shape)


def _flat(series: Array, shape: tuple[int, ...], kind: np.dtype[np.generic]) -> Array:
    """A series as a plain array (terms, points), so that one compiled kernel serves all."""
    if series.shape[1:] != shape:
        series = np.broadcast_to(series, (len(series), *shape)).copy()
    return np.ascontiguousarray(series, dtype=kind).reshape(len(series), -1)


@lru_cache(maxsize=256)
def bigraded(small: Monomials, amplitudes: Monomials, order: int | None = None) -> Bigraded:
    return Bigraded(small, amplitudes, small.order + amplitudes.order if order is None else order)


@lru_cache(maxsize=64)
def nested_products(small: Monomials, amplitudes: Monomials) -> tuple[Array, ...]:
    """Every pair of terms whose product is kept, and that product, all in the nested order."""
    return tuple(
        np.add.outer(outer * len(amplitudes), inner).ravel()
        for outer, inner in zip(small.products, amplitudes.products, strict=True)
    )
