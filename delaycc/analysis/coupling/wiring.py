"""A network as one native field, with each expression lowered once for all units and edges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.analysis.coupling.graphs import Graph
from delaycc.analysis.coupling.network_delays import delayed_terms
from delaycc.analysis.coupling.terms import Terms
from delaycc.analysis.coupling.units import Unit
from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.network import Block, difference_field, network_field
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import ModelError
from delaycc.model.reads import reads_of
from delaycc.model.symbols import t


def phase_field(interaction: Periodic, graph: Graph, constants: Array) -> Field:
    """θi' = constants[i] + K Σj Aij H(θj − θi − dij). More rows of constants are more outputs."""
    edges = graph.matrix.tocoo()
    senders, scratch, blocks = edges.col, np.empty(0), []
    if graph.edge_delays is not None:
        # Each edge has a place that starts at −dij, to which its sender's phase is added.
        senders, scratch = graph.size + np.arange(edges.nnz), -graph.edge_delays
        phase = sp.Function("phase[sender]")
        copy = lowered((phase,), (phase(t),)).bind({})
        blocks.append(Block([copy], edges.col[:, None], senders[:, None]))
    reads, weights = np.column_stack([edges.row, senders]), graph.strength * edges.data
    blocks.append(Block([difference_field(interaction)], reads, edges.row[:, None], weights))
    return network_field(constants, scratch, blocks)


def wired_field(
    unit: Unit, terms: Terms, graph: Graph, noise: Sequence[Sequence[sp.Expr]] = ()
) -> Field:
    """The variables of all units, unit by unit, in three passes.

    Each unit works out its signals: the values that the coupling reads of it. Each edge adds its
    term to its unit's inputs. Each unit then turns its inputs into slopes.

    A `noise` has terms in the model's states: first those that add to the slopes, and then the
    factors of each Wiener process, which become further outputs.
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
        # So is a neighbour that each edge reads at a time of its own.
        if not (of_sender and (graph.edge_delays is not None or read.has(*terms.model.states))):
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

    # The edge is compiled once, with a delay that each then changes to its own.
    common = graph.longest_delay
    marked = replace(terms, expressions=tuple(e.xreplace(marks) for e in terms.expressions))
    windows = any(e.has(sp.Integral) for e in marked.expressions)
    if graph.edge_delays is not None and (windows or terms.field.varying):
        raise ModelError(
            "Delays that differ between edges are not supported at this level for a coupling that "
            'reads the neighbour over a window or at a delay that varies. Use level="averaged", or '
            "dc.simulate(network.model, ...)."
        )
    delay = sp.Symbol("delay[edge]", positive=True)
    expressions = marked.expressions if graph.edge_delays is None else delayed_terms(marked, delay)
    sides = tuple(unit.read(expressions[k], receiver, sender) for k in driven)
    local = tuple(mark.func for mark in marks.values())
    reads = [signal[units, column] for units, column in sources]
    if any(side.has(*receiver, *sender) for side in sides):
        local += receiver + sender
        reads += [states[edges.row], states[edges.col]]
    field = lowered(local, sides).bind(terms.values | {delay: common})
    edge_lags = None
    if graph.edge_delays is not None:
        edge_lags = np.zeros((edges.nnz, len(local)))
        edge_lags[:, -len(sender) :] = graph.edge_delays[:, None] - common
    weights = graph.strength * edges.data
    blocks.append(Block([field], np.column_stack(reads), inputs[edges.row], weights, edge_lags))

    fields, values = _unit_fields(unit, terms, graph, driven)
    constants = inputs.max() + 1 + np.arange(values.size).reshape(values.shape)
    blocks.append(Block(fields, np.hstack([states, inputs, constants]), states))
    scratch = np.append(np.zeros(signal.size + inputs.size), values)
    for output, vector in enumerate(noise):
        code = lowered(receiver, tuple(unit.read(term, receiver) for term in vector))
        rows = zip(*graph.varied.values(), strict=True) if graph.varied else [()]
        fields = [
            code.bind(terms.values | dict(zip(graph.varied, row, strict=True))) for row in rows
        ]
        blocks.append(Block(fields, states, states, output=output))
    return network_field(np.zeros((max(1, len(noise)), states.size)), scratch, blocks)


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
