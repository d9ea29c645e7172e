"""Weighted graphs in the forms that users have them, and their spectra."""

from __future__ import annotations

import reprlib
import sys
from typing import Any

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.errors import ArgumentError
from delaycc.stages.arguments import real_array

_EQUAL_SUMS = 1e-10  # of the largest row: sums that differ by less differ by rounding
_EDGE_NUMBERS = 20  # about as many numbers are stored for each edge


def adjacency(graph: Any) -> tuple[Any, tuple[Any, ...]]:
    """A sparse copy A, where A[i, j] weighs what unit i gets from unit j, and the units' names."""
    from scipy import sparse

    networkx, nodes = sys.modules.get("networkx"), None
    if networkx is not None and isinstance(graph, networkx.Graph):
        nodes = tuple(graph)
        try:
            graph = networkx.to_scipy_sparse_array(graph, dtype=float).T if nodes else np.eye(0)
        except (TypeError, ValueError):
            raise ArgumentError('The "weight" of each edge must be a real number.') from None
    if not sparse.issparse(graph):
        graph = real_array(graph, "The graph's matrix")
    if graph.ndim != 2 or graph.shape[0] != graph.shape[1] or not graph.shape[0]:
        raise ArgumentError(
            f"The graph's matrix has the shape {graph.shape}, but it must be square, with a row "
            "and a column for each unit. Give the adjacency matrix, not a list of edges."
        )
    edges = graph.nnz if sparse.issparse(graph) else np.count_nonzero(graph)
    limits.require(
        (edges + graph.shape[0]) * _EDGE_NUMBERS, limits.STORED_NUMBERS, "numbers for the graph",
        "Use fewer units or edges.",
    )  # fmt: skip
    matrix = sparse.csr_array(graph, copy=True)
    matrix.data = real_array(matrix.data, "The graph's matrix")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    for part in (matrix.data, matrix.indices, matrix.indptr):
        part.flags.writeable = False
    return matrix, nodes or tuple(range(matrix.shape[0]))


def per_unit(value: Any, name: str, nodes: tuple[Any, ...], *more: int) -> Array:
    """An array with a row for each unit, from one value for all, a sequence, or a dict by node."""
    if isinstance(value, dict):
        if missing := [node for node in nodes if node not in value]:
            raise ArgumentError(f"{name} has no value for the units {reprlib.repr(missing)}.")
        value = [value[node] for node in nodes]
    array, shape = real_array(value, name), (len(nodes), *more)
    if array.shape not in ((), shape):
        raise ArgumentError(
            f"{name} has the shape {array.shape}, but the network has {len(nodes)} units. Give one "
            f"number for all, or an array of the shape {shape}."
        )
    return np.array(np.broadcast_to(array, shape))


def transverse_spectrum(matrix: Any, laplacian: bool) -> tuple[float, Array]:
    """The common row sum, and the eigenvalues without the one for (1, ..., 1).

    With `laplacian` they are those of diag(row sums) − A, whose rows sum to 0.
    """
    size = matrix.shape[0]
    if size < 2:
        raise ArgumentError("One unit has nothing to synchronize with. Give two or more.")
    sums, largest = matrix.sum(axis=1), abs(matrix).sum(axis=1).max()
    if not laplacian and np.ptp(sums) > _EQUAL_SUMS * largest:
        raise ArgumentError(
            f"The rows of the matrix sum to between {sums.min():g} and {sums.max():g}, and the "
            "coupling does not vanish between units in phase, so there is no in-phase state. "
            "Divide each row by its sum, or simulate the network."
        )
    limits.require(
        size**2, limits.MATRIX_ENTRIES, "matrix entries for the graph's whole spectrum",
        "Simulate the network from nearly equal phases, or use fewer units.",
    )  # fmt: skip
    dense = np.diag(sums) - matrix.toarray() if laplacian else matrix.toarray()
    values = np.linalg.eigvalsh(dense) if (dense == dense.T).all() else np.linalg.eigvals(dense)
    total = 0.0 if laplacian else float(sums.mean())
    return total, np.delete(values, np.argmin(np.abs(values - total)))
