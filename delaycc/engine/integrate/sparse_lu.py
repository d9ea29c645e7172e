"""LU factors of a few complex matrices that share one sparse pattern, found side by side.

The order of elimination is fixed beforehand, by minimum degree, so the native code allocates
nothing. A small or full matrix is the case in which the pattern is full.

There is no pivoting, which makes the result independent of the units of the states. It is safe
for the matrices λ/h − J of an implicit step: poor factors only slow Newton's method, the step is
then shortened, and that makes the diagonal dominant.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.integrate.radau_tableau import MODES
from delaycc.engine.native import helper, inlined

# An entry takes as much memory as this many real numbers, with its index.
_NUMBERS_PER_ENTRY = 2 * MODES + 1


class Factors(NamedTuple):
    """MODES matrices of the size n, or their factors, in compressed rows.

    Row i has the entries from `starts[i]` to `ends[i]` − 1, in the order of elimination, and
    `diagonal[i]` is one of them. `order` lists the rows as they are eliminated. `entries` has the
    shape (entries, MODES), and the work space `row` has (n, MODES).
    """

    order: Array
    starts: Array
    diagonal: Array
    ends: Array
    columns: Array
    entries: Array
    row: Array


def plan_factors(n: int, rows: Array, columns: Array) -> tuple[Factors, Array]:
    """Room for the factors of a pattern and its diagonal, and the place of each given entry."""
    given = scipy.sparse.csc_array((np.ones(rows.size), (rows, columns)), shape=(n, n))
    graph = scipy.sparse.csc_array(given + given.T)
    rank = _minimum_degree(graph)
    order = np.argsort(rank)
    later = _fill(graph, order, rank)

    # An entry's key is n · row + column, with both counted in the order of elimination.
    first = np.repeat(np.arange(n), [neighbours.size for neighbours in later])
    second = np.concatenate(later)
    diagonal = (n + 1) * np.arange(n)
    keys = np.sort(np.concatenate([n * first + second, n * second + first, diagonal]))
    factors = Factors(
        order=order,
        starts=np.searchsorted(keys, n * rank),
        diagonal=np.searchsorted(keys, (n + 1) * rank),
        ends=np.searchsorted(keys, n * (rank + 1)),
        columns=order[keys % n],
        entries=np.zeros((keys.size, MODES), dtype=complex),
        row=np.zeros((n, MODES), dtype=complex),
    )
    return factors, np.searchsorted(keys, n * rank[rows] + rank[columns])


def operations(factors: Factors) -> int:
    """The number of multiplications in the factorization of one matrix."""
    return int(((factors.ends - factors.diagonal) ** 2).sum())


def _minimum_degree(graph: scipy.sparse.csc_array) -> Array:
    """When each row is eliminated. SciPy gives SuperLU's ordering only with some factorization."""
    from scipy.sparse.linalg import spilu

    dominant = scipy.sparse.csc_matrix(graph + scipy.sparse.diags(1 + 2 * graph.sum(axis=0)))
    options = {"SymmetricMode": True}
    rough = spilu(dominant, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", options=options)
    return np.array(rough.perm_c, dtype=np.int64)


def _fill(graph: scipy.sparse.csc_array, order: Array, rank: Array) -> list[Array]:
    """For each row in its turn, the turns of the later rows that it then touches."""
    inherited: list[list[Array]] = [[] for _ in order]
    later = []
    count = order.size
    for turn, i in enumerate(order):
        neighbours = rank[graph.indices[graph.indptr[i] : graph.indptr[i + 1]]]
        touched = np.unique(np.concatenate([neighbours[neighbours > turn], *inherited[turn]]))
        later.append(touched)
        # Elimination joins all of these to each other. The first of them passes that on.
        if touched.size:
            inherited[touched[0]].append(touched[1:])
        count += 2 * touched.size
        limits.require(
            count * _NUMBERS_PER_ENTRY,
            limits.MATRIX_ENTRIES,
            "or more numbers for the matrices of the stiff method",
            'Pass method="explicit", or couple fewer states to each other.',
        )
    return later


@inlined
def _reciprocal(z: complex) -> complex:
    """1/z, without overflow. Unlike numba's division, it gives NaN for 0 and does not raise."""
    scale = 1 / (abs(z.real) + abs(z.imag))
    real, imaginary = z.real * scale, z.imag * scale
    scale /= real * real + imaginary * imaginary
    return complex(real * scale, -imaginary * scale)


@helper
def factorize(factors: Factors) -> None:
    """Replace each matrix by L and U. L has a unit diagonal, and that of U is stored inverted."""
    entries, columns, row = factors.entries, factors.columns, factors.row
    for turn in range(factors.order.size):
        i = factors.order[turn]
        for e in range(factors.starts[i], factors.ends[i]):
            for m in range(MODES):
                row[columns[e], m] = entries[e, m]
        for e in range(factors.starts[i], factors.diagonal[i]):
            k = columns[e]
            pivot = factors.diagonal[k]
            for m in range(MODES):
                row[k, m] *= entries[pivot, m]
            for above in range(pivot + 1, factors.ends[k]):
                j = columns[above]
                for m in range(MODES):
                    row[j, m] -= row[k, m] * entries[above, m]
        for m in range(MODES):
            row[i, m] = _reciprocal(row[i, m])
        for e in range(factors.starts[i], factors.ends[i]):
            for m in range(MODES):
                entries[e, m] = row[columns[e], m]


@helper
def solve(factors: Factors, sides: Array) -> None:
    """Replace column m of `sides`, whose shape is (n, MODES), by its solution with matrix m."""
    entries, columns = factors.entries, factors.columns
    for turn in range(factors.order.size):
        i = factors.order[turn]
        for e in range(factors.starts[i], factors.diagonal[i]):
            j = columns[e]
            for m in range(MODES):
                sides[i, m] -= entries[e, m] * sides[j, m]
    for turn in range(factors.order.size - 1, -1, -1):
        i = factors.order[turn]
        pivot = factors.diagonal[i]
        for e in range(pivot + 1, factors.ends[i]):
            j = columns[e]
            for m in range(MODES):
                sides[i, m] -= entries[e, m] * sides[j, m]
        for m in range(MODES):
            sides[i, m] *= entries[pivot, m]
