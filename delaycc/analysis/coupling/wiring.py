"""A network as one native field, with each expression lowered once for all units and edges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.analysis.coupling.graphs import Graph
from delaycc.analysis.coupling.terms import Terms
from delaycc.analysis.coupling.units import Unit
from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.network import Block, network_field
from delaycc.model.reads import reads_of
from delaycc.model.symbols import t


def wired_field(unit: Unit, terms: Terms, graph: Graph) -> Field:
    """The variables of all units, unit by unit, in three passes.

    Each unit works out its signals: the values that the coupling reads of it. Each edge adds its
    term to its unit's inputs. Each unit then turns its inputs into slopes.
    """
    receiver, sender = unit.copy(0), unit.copy(1)
    edges = graph.matrix.tocoo()
    driven = [k for k, term in enumerate(terms.expressions) if term != 0]
    signals: dict[sp.Expr, int] = {}
    marks: dict[sp.Expr, sp.Expr] = {}
    sources = []
    for read in dict.fromkeys(r for term in terms.expressions for r in reads_of(term)):
        of_sender = read.has(*terms.others)
        # A window over both units is no signal of either, so it is left to the edge.
        if not (of_sender and read.has(*terms.model.states)):
            marks[read] = sp.Function(f"signal[{len(marks)}]")(t)
            column = signals.setdefault(terms.without_other(read), len(signals))
            sources.append((edges.col if of_sender else edges.row, column))

    # These are the places of the values, each of the shape (units, width).
    widths = np.array([len(receiver), len(signals), len(driven)])
    states, signal, inputs = (
        start + np.arange(graph.size * width).reshape(graph.size, width)
        for start, width in zip(graph.size * (widths.cumsum() - widths), widths, strict=True)
    )
    blocks = []
    if signals:
        code = lowered(receiver, tuple(unit.read(read, receiver) for read in signals))
        blocks.append(Block([code.bind(terms.values)], states, signal))

    sides = tuple(unit.read(terms.expressions[k].xreplace(marks), receiver, sender) for k in driven)
    local = tuple(mark.func for mark in marks.values())
    reads = [signal[units, column] for units, column in sources]
    if any(side.has(*receiver) for side in sides):
        local += receiver + sender
        reads += [states[edges.row], states[edges.col]]
    field = lowered(local, sides).bind(terms.values)
    weights = graph.strength * edges.data
    blocks.append(Block([field], np.column_stack(reads), inputs[edges.row], weights))

    fields, values = _unit_fields(unit, terms, graph, driven)
    constants = inputs.max() + 1 + np.arange(values.size).reshape(values.shape)
    blocks.append(Block(fields, np.hstack([states, inputs, constants]), states))
    scratch = np.append(np.zeros(signal.size + inputs.size), values)
    return network_field(np.zeros(states.size), scratch, blocks)


def _unit_fields(
    unit: Unit, terms: Terms, graph: Graph, driven: Sequence[int]
) -> tuple[list[Field], Array]:
    """Fields in a unit's variables, inputs and varied parameters, and those (units, parameters).

    Parameters enter as inputs where they can, so that units share one copy of the tables. Equal
    units share one field.
    """
    variables = unit.copy(0)
    drives = {k: sp.Function(f"input[{k}]") for k in driven}
    given = [drives[k](t) if k in drives else sp.S.Zero for k in range(len(terms.expressions))]
    changes = {symbol: sp.Symbol(f"{symbol.name}[unit]") for symbol in graph.varied}
    as_inputs = {symbol: sp.Function(f"{symbol.name}[input]")(t) for symbol in changes.values()}
    sides = tuple(
        side.xreplace(as_inputs | {part: part for part in side.atoms(AppliedUndef, sp.Integral)})
        for side in unit.equations(variables, given, changes)
    )
    constants = [call.func for call in as_inputs.values()]
    code = lowered((*variables, *drives.values(), *constants), sides)
    values = np.array(list(graph.varied.values())).reshape(len(changes), graph.size).T
    rows = values.tolist() if changes else [[]]
    fields = [
        code.bind(terms.values | dict(zip(changes.values(), row, strict=True))) for row in rows
    ]
    if not any(slot.has(*as_inputs) for slot in code.code.slots):
        fields = [replace(field, function=fields[0].function) for field in fields]
    return fields, values
