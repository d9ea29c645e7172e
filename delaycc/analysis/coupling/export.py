"""A network's equations written out in SymPy, unit by unit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import sympy as sp

from delaycc import limits
from delaycc.analysis.coupling.graphs import Graph
from delaycc.analysis.coupling.kinds import unit_events
from delaycc.analysis.coupling.network_delays import delayed_terms
from delaycc.analysis.coupling.terms import Terms
from delaycc.analysis.coupling.units import Functions, Unit, full_unit
from delaycc.errors import ModelError
from delaycc.model.model import Model
from delaycc.model.symbols import fresh_name, t
from delaycc.reduction.equations.export import Equations, differential_equations
from delaycc.reduction.equations.fourier_series import rounded

# The error, the amplitude up to which it holds, and the note, as `Equations` has them.
Accuracy: TypeAlias = tuple[float, float, str]
# SymPy takes minutes over more units and edges than this, and nobody reads them.
_MOST_WRITTEN = 5_000
# A float has this many digits that are free of rounding.
_DIGITS = 15


def written_number(value: float) -> sp.Expr:
    return rounded(value, _DIGITS)


def unit_variables(terms: Terms, graph: Graph, names: Sequence[str]) -> list[Functions]:
    """For each unit, the functions name_0, name_1 and so on. None has a parameter's name."""
    limits.require(
        graph.size + graph.matrix.nnz,
        _MOST_WRITTEN,
        "units and edges written out",
        "Export a pair, whose terms are those of any network. network.simulate has no such limit.",
    )
    taken = {str(symbol) for symbol in terms.values}
    stems = set(names)
    columns = []
    for name in names:
        while any(f"{name}_{i}" in taken for i in range(graph.size)):
            name = fresh_name(name, stems)
            stems.add(name)
        column = [f"{name}_{i}" for i in range(graph.size)]
        taken.update(column)
        columns.append(map(sp.Function, column))
    return list(zip(*columns, strict=True))


def weighted_neighbours(graph: Graph, i: int) -> list[tuple[int, sp.Expr]]:
    """Each j that unit i listens to, with K Aij."""
    matrix = graph.matrix
    row = slice(matrix.indptr[i], matrix.indptr[i + 1])
    weights = [written_number(graph.strength * weight) for weight in matrix.data[row]]
    return list(zip(matrix.indices[row].tolist(), weights, strict=True))


def written_delays(graph: Graph, i: int) -> list[sp.Expr]:
    """The delay of each edge into unit i, in the order of `weighted_neighbours`."""
    first, end = graph.matrix.indptr[i : i + 2]
    if graph.edge_delays is None:
        return [sp.S.Zero] * int(end - first)
    return [written_number(delay) for delay in graph.edge_delays[first:end]]


def _sides(unit: Unit, terms: Terms, graph: Graph) -> dict[sp.FunctionClass, sp.Expr]:
    """The right-hand side for each variable of each unit."""
    variables = unit_variables(terms, graph, [variable.__name__ for variable in unit.variables])
    sides: dict[sp.FunctionClass, sp.Expr] = {}
    for i, receiver in enumerate(variables):
        edges = [
            [
                weight * unit.read(term, receiver, variables[j])
                for term in delayed_terms(terms, delay)
            ]
            for (j, weight), delay in zip(
                weighted_neighbours(graph, i), written_delays(graph, i), strict=True
            )
        ]
        inputs = [sp.Add(*(edge[k] for edge in edges)) for k in range(len(terms.expressions))]
        changes = {symbol: sp.Float(values[i]) for symbol, values in graph.varied.items()}
        sides.update(zip(receiver, unit.equations(receiver, inputs, changes), strict=True))
    return sides


def full_model(terms: Terms, graph: Graph) -> Model:
    unit = full_unit(terms.model)
    events = []
    for i, variables in enumerate(unit_variables(terms, graph, terms.model.state_names)):
        changes = {symbol: sp.Float(values[i]) for symbol, values in graph.varied.items()}
        events += unit_events(terms.model, variables, changes)
    return Model(_sides(unit, terms, graph), terms.values, events=events)


def network_equations(unit: Unit, terms: Terms, graph: Graph, accuracy: Accuracy) -> Equations:
    if unit.has_events:
        raise ModelError("These equations would leave out the units' events. Use network.model.")
    sides = _sides(unit, terms, graph)
    values = {symbol: written_number(value) for symbol, value in terms.values.items()}
    numeric = [side.xreplace(values) for side in sides.values()]
    return Equations(differential_equations([v(t) for v in sides], numeric), *accuracy)
