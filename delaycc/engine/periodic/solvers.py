"""Linear algebra for collocation matrices: dense, sparse or matrix-free, by their size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import lapack

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.mesh import DEGREE
from delaycc.errors import ConvergenceError

Solve = Callable[[Array], Array]
# With at most this many unknowns, dense LU beats the bookkeeping of sparse LU.
_DENSE = 400
# It does so up to this many for the nearly full matrices of distributed delays.
_DENSE_IF_FULL = 3000
# A matrix is nearly full if it has entries for this part of its places.
_FULL = 0.2
# With more states than this, delays fill in a sparse LU as (states × nodes)².
FEW_STATES = 8
# Rows that read many intervals fill it in too, and beyond this many unknowns GMRES is quicker.
_SPARSE_IF_WIDE = 1000
# A full row chosen early as a pivot would fill the factors, so a border's rows are made this small.
_BORDER_SIZE = 1e-6
# The factors' blocks are small, so SuperLU is quickest with narrow panels and no merged ones.
_PANEL = 4
# If GMRES fails, sparse LU is still affordable for this many unknowns.
_LARGEST_FALLBACK = 30_000
# GMRES aims for a relative residual near round-off, so that it can stand in for LU.
_KRYLOV_TOLERANCE = 1e-13
# Rounding may stop it short of that, and it has failed only above this residual.
_KRYLOV_FAILURE = 1e3 * _KRYLOV_TOLERANCE
# It needs about one vector for each multiplier that is not tiny, and gets at most this many.
_KRYLOV_VECTORS = 300


class Singular(ConvergenceError, internal=True):
    """A linear system has no unique solution."""

    def __init__(self) -> None:
        super().__init__(
            "A linear system is singular to working precision. The cycle may be at a bifurcation: "
            "move a parameter away from it."
        )


@dataclass(frozen=True, eq=False)
class Entries:
    """A matrix on the unknowns of one period, ordered by node and then by state.

    An entry with turns[e] = k reads its column k periods earlier. Repeated entries add up.
    """

    states: int
    size: int
    rows: Array
    columns: Array
    turns: Array
    values: Array

    def where(self, keep: Array) -> Entries:
        parts = (part[keep] for part in (self.rows, self.columns, self.turns, self.values))
        return Entries(self.states, self.size, *parts)

    def bordered(self, columns: Array, rows: Array) -> Entries:
        """The matrix with k more columns (size, k) and rows (k, size + k). It has no turns."""
        (down, across), (below, along) = columns.nonzero(), rows.nonzero()
        return Entries(
            self.states,
            self.size + len(rows),
            np.concatenate([self.rows, down, self.size + below]),
            np.concatenate([self.columns, self.size + across, along]),
            np.empty(0, dtype=np.int64),
            np.concatenate([self.values, columns[down, across], rows[below, along]]),
        )

    def dense(self, border: int = 0, width: int | None = None) -> Array:
        """The matrix in Fortran order, with room for a border."""
        height = self.size + border
        width = height if width is None else width
        places = self.columns * height + self.rows
        matrix: Array = np.bincount(places, self.values.real, height * width)
        if self.values.dtype.kind == "c":
            matrix = matrix + 1j * np.bincount(places, self.values.imag, height * width)
        return matrix.reshape(width, height).T

    def sparse(self, width: int | None = None) -> Any:
        """The matrix by rows. Repeated entries stay apart, since sorting them gains nothing."""
        from scipy.sparse import coo_array

        shape = self.size, self.size if width is None else width
        places = self.rows.astype(np.int32), self.columns.astype(np.int32)
        matrix = coo_array((self.values, places), shape=shape)
        matrix.has_canonical_format = True
        return matrix.tocsr()

    @property
    def small(self) -> bool:
        full = self.values.size > _FULL * self.size**2
        return self.size <= (_DENSE_IF_FULL if full and self.states <= FEW_STATES else _DENSE)


def factor(
    matrix: Entries, columns: Array | None = None, rows: Array | None = None, *, wide: bool = False
) -> Solve:
    """A solver for the matrix with a border of k columns and k rows.

    `columns` has the shape (size, k), and `rows` (k, size + k). The solver takes and returns
    arrays of shape (size + k,) or (size + k, any), which are real if the matrix is. In a `wide`
    matrix, a row may read many intervals.
    """
    size = matrix.size
    if columns is None or rows is None:
        columns, rows = np.empty((size, 0)), np.empty((0, size))
    if matrix.small:
        dense = matrix.dense(len(rows))
        dense[:size, size:], dense[size:] = columns, rows
        return _dense_solver(dense)
    if matrix.states <= FEW_STATES and not (wide and size > _SPARSE_IF_WIDE):
        return _bordered_sparse_solver(matrix, columns, rows)
    return _krylov_solver(matrix, columns, rows)


def causal_solver(matrix: Entries) -> Solve:
    """A solver for entries that read only the present period: it steps forward in time."""
    if matrix.small:
        return _dense_solver(matrix.dense())
    if matrix.states <= FEW_STATES:
        return _sparse_solver(matrix.sparse(), "NATURAL")
    block = DEGREE * matrix.states
    sparse = matrix.sparse()
    steps = []
    for start in range(0, matrix.size, block):
        band = _rows_of(sparse, start, start + block)
        steps.append((start, band, _sparse_solver(band[:, start : start + block])))

    def solve(right: Array) -> Array:
        result = np.zeros(right.shape, dtype=np.result_type(right, matrix.values))
        for start, band, solve_block in steps:
            # The result is still 0 from this interval on, so only the earlier ones are read.
            known = right[start : start + block] - band @ result
            result[start : start + block] = solve_block(known)
        return result

    return solve


def _rows_of(matrix: Any, first: int, end: int) -> Any:
    """Some rows of a CSR matrix. A slice would search and copy their entries."""
    pointers = matrix.indptr[first : end + 1]
    entries = slice(pointers[0], pointers[-1])
    parts = matrix.data[entries], matrix.indices[entries], pointers - pointers[0]
    return type(matrix)(parts, shape=(end - first, matrix.shape[1]))


def _dense_solver(matrix: Array) -> Solve:
    getrf, getrs = lapack.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factors, pivots, info = getrf(matrix, overwrite_a=True)
    if info:
        raise Singular
    return lambda right: np.asarray(getrs(factors, pivots, right)[0])


def _sparse_solver(matrix: Any, ordering: str = "COLAMD") -> Solve:
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix.tocsc(), permc_spec=ordering, relax=1, panel_size=_PANEL)
    except RuntimeError:
        raise Singular from None
    return lambda right: np.asarray(factors.solve(np.asarray(right, dtype=matrix.dtype)))


def _bordered_sparse_solver(matrix: Entries, columns: Array, rows: Array) -> Solve:
    if not len(rows):
        return _sparse_solver(matrix.sparse())
    size = matrix.size
    shrink = np.concatenate([np.ones(size), _BORDER_SIZE / np.abs(rows).max(axis=1)])
    rows = rows * shrink[size:, None]
    whole = matrix.bordered(columns, rows).sparse().tocsc()
    once = _sparse_solver(whole)

    def solve(right: Array) -> Array:
        right = (right.T * shrink).T
        result = once(right)
        refined: Array = result + once(right - whole @ result)
        return refined

    return solve


def _krylov_solver(matrix: Entries, columns: Array, rows: Array) -> Solve:
    """GMRES, preconditioned by stepping through one period.

    What is left is the identity less the monodromy operator, which is compact, so the number of
    iterations is about the number of multipliers that are not tiny. A neutral term adds a circle of
    them, against which each iteration gains a factor of about its radius.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    size, total = matrix.size, matrix.size + len(rows)
    step = causal_solver(matrix.where(matrix.turns == 0))
    earlier = matrix.where(matrix.turns > 0).sparse()
    stepped = step(columns) if len(rows) else columns
    lengths = np.linalg.norm(stepped, axis=0) + 1e-300
    weights = 1 / np.linalg.norm(rows / np.append(np.ones(size), lengths), axis=1)
    fallback = cache(lambda: _bordered_sparse_solver(matrix, columns, rows))

    def apply(vector: Array) -> Array:
        inner, outer = vector[:size], vector[size:] / lengths
        top = inner + step(earlier @ inner) + stepped @ outer
        return np.concatenate([top, weights * (rows @ np.append(inner, outer))])

    operator = LinearOperator((total, total), apply, dtype=matrix.values.dtype)

    def solve(right: Array) -> Array:
        target = np.concatenate([step(right[:size]), weights * right[size:]])
        result, _ = gmres(
            operator, target, rtol=_KRYLOV_TOLERANCE, restart=_KRYLOV_VECTORS, maxiter=1
        )
        residual = np.linalg.norm(apply(result) - target)
        if not residual <= _KRYLOV_FAILURE * np.linalg.norm(target):
            if size > _LARGEST_FALLBACK:
                raise ConvergenceError(
                    "GMRES did not converge on this large model: it has too many slow modes, or "
                    "the order is too high. Lower the order, or reduce a smaller part of the "
                    "model."
                )
            return fallback()(right)
        return np.append(result[:size], result[size:] / lengths)

    return lambda right: np.apply_along_axis(solve, 0, right)
