"""The characteristic matrix of a linear delay equation with constant coefficients.

The equation y' = Σe Ae y^(order e)(t − τe) has the solutions exp(λt) v with Δ(λ) v = 0, where

    Δ(λ) = λ − Σe Ae λ^(order e) exp(−λ τe).

A distributed delay gives one term for each node of its quadrature.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from delaycc.engine.arrays import Array, cached
from delaycc.engine.periodic.layout import Layout, growth

# A Gauss panel integrates exp(−λs) to rounding if |λ| times its width is at most this.
_PANEL_ANGLE = 10.0
# The longest delays that together have less than this share of the weight do not count as memory.
_NEGLIGIBLE = 1e-6
# The terms are kept in a dense array of up to this many numbers. Batches have about as many.
_DENSE = 200_000


@dataclass(frozen=True, eq=False)
class Characteristic:
    """Each Ae has one element, `entries[e]`, whose place, lag and order are in `layout`.

    Matrices are for the states in the layout's units. Left of `lowest_rate` the tail that was cut
    from a kernel matters. `spacing` is the widest panel of a quadrature, or 0 if there is none, and
    `finer(spacing)` gives the same equation with narrower ones.
    """

    layout: Layout
    entries: Array
    lowest_rate: float = -math.inf
    spacing: float = 0.0
    finer: Callable[[float], Characteristic] | None = None

    @property
    def size(self) -> int:
        return self.layout.scale.size

    @cached
    def _grouping(self) -> tuple[Array, Array]:
        """The distinct pairs lag + i · order, in rising order, and the number of each entry's."""
        return np.unique(self.layout.fixed_lags + 1j * self.layout.orders, return_inverse=True)

    @property
    def lags(self) -> Array:
        """The lag of each group of entries that read the past alike, in rising order."""
        return self._grouping[0].real

    @cached
    def neutral(self) -> Array:
        """Whether each group reads a derivative."""
        return np.asarray(self._grouping[0].imag > 0)

    @property
    def neutral_delays(self) -> int:
        """How many different delays its derivatives are read at."""
        return int(self.neutral.sum())

    @cached
    def delayed(self) -> Array:
        """Whether each group reads anything but the present state."""
        return np.asarray(self.neutral | (self.lags > 0))

    @cached
    def terms(self) -> Any:
        """The matrix of each group, flattened to a row: (groups, n²), dense or sparse."""
        layout, n = self.layout, self.size
        values = self.entries * layout.ratios
        places = layout.rows * n + layout.columns
        groups, shape = self._grouping[1], (self.lags.size, n * n)
        if math.prod(shape) > _DENSE:
            return _sparse(values, groups, places, shape)
        return np.bincount(groups * n * n + places, values, math.prod(shape)).reshape(shape)

    def combined(self, weights: Array, terms: Any = None) -> Array:
        """Σk weights[..., k] · matrix k, of shape (..., n, n), for these `terms` or its own."""
        flat = np.atleast_2d(weights) @ (self.terms if terms is None else terms)
        result: Array = flat.reshape(*weights.shape[:-1], self.size, self.size)
        return result

    def applied(self, vectors: Array) -> Array:
        """Σk matrix k · vectors[k], of shape (n,), for vectors of shape (groups, n)."""
        result: Array = self._side_by_side @ vectors.ravel()
        return result

    @cached
    def _side_by_side(self) -> Any:
        layout, n = self.layout, self.size
        places = self._grouping[1] * n + layout.columns
        shape = n, self.lags.size * n
        return _sparse(self.entries * layout.ratios, layout.rows, places, shape)

    @cached
    def present(self) -> Array:
        """The matrix of the terms with no delay."""
        return self.combined(1.0 * ~self.delayed)

    def jacobian(self, exponent: complex = 0.0) -> Array:
        """λ − Δ(λ) at λ = `exponent`, of shape (n, n)."""
        return self.combined(np.where(self.neutral, exponent, 1) * growth(exponent, self.lags))

    def at(self, points: complex | Array, derivatives: int = 1) -> list[Array]:
        """Δ and up to two of its derivatives, each of shape points.shape + (n, n)."""
        rates = np.asarray(points)[..., None]
        lags, identity = self.lags, np.eye(self.size)
        decays = growth(rates, lags)
        values = np.where(self.neutral, rates, 1) * decays
        matrices = [rates[..., None] * identity - self.combined(values)]
        if derivatives > 0:
            slopes = self.neutral * decays - lags * values
            matrices.append(identity - self.combined(slopes))
        if derivatives > 1:
            matrices.append(self.combined(lags * (slopes + self.neutral * decays)))
        return matrices

    def batches(self, points: Array) -> Iterator[Array]:
        """The points in parts whose matrices fit in a modest memory."""
        length = max(1, _DENSE // max(self.size**2, self.lags.size))
        return (points[k : k + length] for k in range(0, points.size, length))

    @cached
    def _sizes(self) -> Array:
        """The sum of |Ae| over the terms that read no derivative."""
        return self.combined(1.0 * ~self.neutral, abs(self.terms))

    @cached
    def step(self) -> float:
        """The time of the quickest change, or infinity if nothing changes."""
        quickest = float(np.abs(np.linalg.eigvals(self._sizes)).max())
        return 1 / quickest if quickest else math.inf

    def memory(self, rate: float = 0.0) -> float:
        """The longest lag that matters along exp(rate · t), or 0 if there is no delay."""
        weights = self._group_sizes * self.delayed * growth(rate, self.lags)
        tails = np.cumsum(weights[::-1])[::-1]
        matters = (tails > _NEGLIGIBLE * weights.sum()) | self.neutral
        return float(self.lags[matters].max(initial=0.0))

    @cached
    def _group_sizes(self) -> Array:
        return np.asarray(abs(self.terms).sum(axis=1))

    @cached
    def rate(self) -> float:
        """The unit in which roots are near or far: one over the memory, or a slower rate."""
        quickest = float(self._sizes.sum(axis=1).max())
        memory = self.memory()
        return min(quickest or math.inf, 1 / memory) if memory else quickest or 1.0

    @cached
    def slowest_rate(self) -> float:
        """The `rate`, or that of the slowest equation if it is less."""
        sums = self._sizes.sum(axis=1)
        return float(sums[sums > 0].min(initial=self.rate))

    def resolves(self, size: float) -> bool:
        """Whether the quadrature is exact up to |λ| = `size`, or else cannot be made finer."""
        return self.finer is None or self.spacing * size <= _PANEL_ANGLE

    def resolving(self, size: float) -> Characteristic:
        """The same equation, with a quadrature that `resolves` that size."""
        if self.finer is None or self.resolves(size):
            return self
        return self.finer(_PANEL_ANGLE / (2 * size))

    def balanced(self) -> Characteristic:
        """The same equation in units that suit it, whatever the sizes of the states."""
        sizes = self._sizes.copy()
        np.fill_diagonal(sizes, 0)
        _, (factors, _) = linalg.matrix_balance(sizes, permute=False, separate=True)
        layout = replace(self.layout, scale=self.layout.scale * factors)
        return Characteristic(layout, self.entries, self.lowest_rate, self.spacing, self.finer)

    def loops(self) -> Characteristic:
        """The balanced equation of the terms that lie on a feedback loop. It has the same roots."""
        layout, n = self.layout, self.size
        kept = self.entries != 0
        # Each squaring doubles the length of the paths by which one state acts on another.
        acts = np.eye(n, dtype=np.float32)
        acts[layout.columns[kept], layout.rows[kept]] = 1
        for _ in range((n - 1).bit_length()):
            acts = np.sign(acts @ acts)
        kept &= acts[layout.rows, layout.columns] > 0
        places = layout.rearranged(kept, layout.rows[kept], layout.columns[kept], layout.scale)
        finer = self.finer
        equation = Characteristic(
            places,
            self.entries[kept],
            self.lowest_rate,
            self.spacing,
            None if finer is None else lambda spacing: finer(spacing).loops(),
        )
        return equation.balanced() if n > 1 else equation

    def null_vectors(self, root: complex, copies: int = 1) -> tuple[Array, Array]:
        """The rows w and v, each (copies, n), that come nearest to w Δ = 0 and Δ v = 0."""
        matrix, slope = self.at(root)
        rows = 1 / (np.abs(matrix).sum(axis=1) + self.rate * np.abs(slope).sum(axis=1) + 1e-300)
        before, _, after = np.linalg.svd(matrix * rows[:, None])
        return before[:, -copies:].conj().T * rows, after[-copies:].conj()


def _sparse(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Any:
    # This is imported late, since small models never need it.
    from scipy.sparse import csr_array

    return csr_array((values, (rows, columns)), shape=shape)


def solved_each(matrices: Array, right: Array) -> Array:
    """matrices⁻¹ · right for stacks (m, n, n) and (m, n, k), with NaN where one is singular."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        result = np.full(right.shape, np.nan, dtype=np.result_type(matrices, right))
        regular = np.abs(np.linalg.slogdet(matrices)[0]) > 0
        result[regular] = np.linalg.solve(matrices[regular], right[regular])
        return result
