"""Weighted graphs in the forms that users have them, and their spectra."""

from __future__ import annotations

import reprlib
import sys
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from delaycc import limits
from delaycc.analysis.sensitivity import period_sensitivity
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.errors import ArgumentError
from delaycc.model.model import Model
from delaycc.stages.arguments import real, real_array
from delaycc.stages.cycle import Cycle

if TYPE_CHECKING:
    import networkx
    from scipy.sparse import csr_array, sparray, spmatrix

GraphLike: TypeAlias = "ArrayLike | sparray | spmatrix | networkx.Graph"
DelaysLike: TypeAlias = "ArrayLike | sparray | spmatrix"
# One value for all units, a value for each, or a dict by node.
PerUnit: TypeAlias = ArrayLike | dict[Any, ArrayLike]
# The keys are parameters of the model, as symbols or names.
UnitParameters: TypeAlias = Mapping[Any, PerUnit]
# Row sums within this part of the largest row differ by rounding.
_EQUAL_SUMS = 1e-10
# About this many numbers are stored for each edge.
_EDGE_NUMBERS = 20


@dataclass(frozen=True, eq=False)
class Graph:
    """Units near one `cycle`, of which unit i listens to unit j with `strength` · `matrix[i, j]`.

    `given` has each unit's value of the parameters that the user named. `varied` has those of all
    parameters that are not the cycle's, derived ones too. `edge_delays` has that of each edge,
    in the order of `matrix.data`.
    """

    cycle: Cycle
    matrix: csr_array
    nodes: tuple[Hashable, ...]
    strength: float
    given: dict[str, Array]
    varied: dict[sp.Symbol, Array]
    edge_delays: Array | None = None

    @classmethod
    def of(
        cls,
        cycle: Cycle,
        graph: GraphLike,
        strength: float,
        parameters: UnitParameters | None,
        edge_delays: DelaysLike | None = None,
    ) -> Graph:
        model = cycle.system.model
        matrix, nodes = _adjacency(graph)
        if not isinstance(parameters, Mapping | None):
            raise ArgumentError(
                "parameters must map a parameter of the model to its value in each unit, as in "
                '{"tau": [1.0, 1.01]}.'
            )
        given = {}
        for key, values in (parameters or {}).items():
            symbol = model.parameter(key)
            if symbol in model.definitions:
                raise ArgumentError(
                    f"{symbol} is defined as {model.definitions[symbol]}. Vary a parameter of that."
                )
            given[symbol.name] = frozen(per_unit(values, f"The parameter {symbol}", nodes))
        strength = real(strength, "strength")
        edge_lags = None if edge_delays is None else _checked_delays(edge_delays, matrix)
        return cls(cycle, matrix, nodes, strength, given, _varied(model, given), edge_lags)

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    def longest_delay(self) -> float:
        return 0.0 if self.edge_delays is None else float(self.edge_delays.max())

    @cached
    def largest_input(self) -> float:
        """The largest total strength that a unit gets, whatever the signs of its weights."""
        return abs(self.strength) * float(abs(self.matrix).sum(axis=1).max())

    @cached
    def detuning(self) -> Array:
        """φ' − 1 = −Σp (∂T/∂p) (p − p0) / T for each uncoupled unit."""
        total = np.zeros(self.size)
        if self.varied:
            nominal = self.cycle.system.parameters
            slopes = period_sensitivity(self.cycle)
            for name, values in self.given.items():
                total -= slopes[name] * (values - nominal[name]) / self.cycle.period
        return frozen(total)


def _varied(model: Model, given: Mapping[str, Array]) -> dict[sp.Symbol, Array]:
    rows = zip(*(values.tolist() for values in given.values()), strict=True)
    units = [model.with_parameters(dict(zip(given, row, strict=True))).parameters for row in rows]
    columns = {symbol: np.array([unit[symbol] for unit in units]) for symbol in model.parameters}
    return {s: values for s, values in columns.items() if (values != model.parameters[s]).any()}


def _adjacency(graph: Any) -> tuple[csr_array, tuple[Hashable, ...]]:
    """A sparse copy A, where A[i, j] weighs what unit i gets from unit j, and the units' names."""
    from scipy import sparse

    # NetworkX is optional, and whoever passes one of its graphs has imported it.
    networkx = sys.modules.get("networkx")
    nodes = None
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
        (edges + graph.shape[0]) * _EDGE_NUMBERS,
        limits.STORED_NUMBERS,
        "numbers for the graph",
        "Use fewer units or edges.",
    )
    matrix = sparse.csr_array(graph, copy=True)
    matrix.data = real_array(matrix.data, "The graph's matrix")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    for part in (matrix.data, matrix.indices, matrix.indptr):
        part.flags.writeable = False
    return matrix, nodes or tuple(range(matrix.shape[0]))


def _checked_delays(edge_delays: Any, matrix: csr_array) -> Array | None:
    """The delay of each edge, or None if all are 0. Entries that are no edge are not looked at."""
    from scipy import sparse

    if not sparse.issparse(edge_delays):
        try:
            edge_delays = np.asarray(edge_delays)
        except ValueError:
            raise ArgumentError("The rows of delays must all have the same length.") from None
    if edge_delays.shape not in ((), matrix.shape):
        raise ArgumentError(
            f"delays has the shape {edge_delays.shape}. Give one number for all edges, or a "
            f"matrix of the graph's shape {matrix.shape}, in the order of its nodes."
        )
    if not matrix.nnz:
        return None
    edges = matrix.tocoo()
    table = sparse.csr_array(edge_delays) if sparse.issparse(edge_delays) else edge_delays
    chosen = table[edges.row, edges.col] if edge_delays.shape else np.full(matrix.nnz, edge_delays)
    edge_lags = real_array(chosen, "The delays of the edges")
    if (edge_lags < 0).any():
        k = int(np.argmin(edge_lags))
        raise ArgumentError(
            f"delays[{edges.row[k]}, {edges.col[k]}] is {edge_lags[k]:g}, which is negative."
        )
    return frozen(edge_lags) if edge_lags.any() else None


def per_unit(
    value: PerUnit, name: str, nodes: tuple[Hashable, ...], row: tuple[int, ...] = ()
) -> Array:
    """An array with a row for each unit, from one value for all, a sequence, or a dict by node."""
    if isinstance(value, dict):
        missing = [node for node in nodes if node not in value]
        if missing:
            raise ArgumentError(f"{name} has no value for the units {reprlib.repr(missing)}.")
        array = real_array([value[node] for node in nodes], name)
    else:
        array = real_array(value, name)
    shape = (len(nodes), *row)
    if array.shape not in ((), shape):
        raise ArgumentError(
            f"{name} has the shape {array.shape}, but the network has {len(nodes)} units. Give one "
            f"number for all, or an array of the shape {shape}."
        )
    return np.array(np.broadcast_to(array, shape))


def transverse_spectrum(matrix: csr_array, laplacian: bool) -> tuple[float, Array]:
    """The common row sum, and the eigenvalues without the one for (1, ..., 1).

    With `laplacian` they are those of diag(row sums) − A, whose rows sum to 0.
    """
    size = matrix.shape[0]
    if size < 2:
        raise ArgumentError("One unit has nothing to synchronize with. Give two or more.")
    sums = matrix.sum(axis=1)
    largest = abs(matrix).sum(axis=1).max()
    if not laplacian and np.ptp(sums) > _EQUAL_SUMS * largest:
        raise ArgumentError(
            f"The rows of the matrix sum to between {sums.min():g} and {sums.max():g}, and the "
            "coupling does not vanish between units in phase, so there is no in-phase state. "
            "Divide each row by its sum, or simulate the network."
        )
    limits.require(
        size**2,
        limits.MATRIX_ENTRIES,
        "matrix entries for the graph's whole spectrum",
        "Simulate the network from nearly equal phases, or use fewer units.",
    )
    dense = np.diag(sums) - matrix.toarray() if laplacian else matrix.toarray()
    values = np.linalg.eigvalsh(dense) if (dense == dense.T).all() else np.linalg.eigvals(dense)
    total = 0.0 if laplacian else float(sums.mean())
    return total, np.delete(values, np.argmin(np.abs(values - total)))
