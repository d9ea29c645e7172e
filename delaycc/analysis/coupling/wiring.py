"""A network as one native field, with each expression lowered once for all units and edges."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.terms import renamed
from delaycc.analysis.coupling.units import Unit
from delaycc.engine.field import Field
from delaycc.engine.network import Block, difference_field, network_field
from delaycc.stages.system import lowered
from delaycc.symbolic.reads import reads_of
from delaycc.symbolic.symbols import t

if TYPE_CHECKING:
    from delaycc.analysis.coupling.network import Network


def averaged_field(network: Network) -> Field:
    """θi' = detuning + K Σj Aij H(θj − θi), for θ = φ − t."""
    edges = network.matrix.tocoo()
    block = Block(
        [difference_field(network.coupling._interaction.function)],
        np.column_stack([edges.row, edges.col]), edges.row[:, None], network.strength * edges.data,
    )  # fmt: skip
    return network_field(network.detuning, 0, [block])


def unit_field(network: Network, level: str) -> Field:
    """The variables of all units, unit by unit, in three passes.

    Each unit works out its signals: the values that the coupling reads of it. Each edge adds its
    term to its unit's inputs. Each unit then turns its inputs into slopes.
    """
    terms, unit = network.coupling._terms, Unit.of(network.coupling.reduction, level)
    own, theirs, count = unit.copy(0), unit.copy(1), network.size
    driven = [k for k, term in enumerate(terms.expressions) if term != 0]
    as_own = dict(zip(terms.others, terms.model.states, strict=True))
    signals: dict[sp.Expr, int] = {}
    marks: dict[sp.Expr, sp.Expr] = {}
    sources = []
    for read in dict.fromkeys(r for term in terms.expressions for r in reads_of(term)):
        side = int(read.has(*terms.others))
        if not (side and read.has(*terms.model.states)):  # a window over both is the edge's work
            marks[read] = sp.Function(f"signal[{len(marks)}]")(t)
            sources.append((side, signals.setdefault(renamed(read, as_own), len(signals))))
    widths = np.array([len(own), len(signals), len(driven)])
    states, signal, inputs = (
        start + np.arange(count * width).reshape(count, width)
        for start, width in zip(count * (widths.cumsum() - widths), widths, strict=True)
    )
    blocks = []
    if signals:
        code = lowered(own, tuple(unit.read(read, own) for read in signals))
        blocks.append(Block([code.bind(terms.values)], states, signal))

    edges = network.matrix.tocoo()
    ends = edges.row, edges.col
    sides = tuple(unit.read(terms.expressions[k].xreplace(marks), own, theirs) for k in driven)
    local = tuple(mark.func for mark in marks.values())
    reads = [signal[ends[side], k] for side, k in sources]
    if any(side.has(*own) for side in sides):
        local, reads = local + own + theirs, [*reads, states[edges.row], states[edges.col]]
    field = lowered(local, sides).bind(terms.values)
    blocks.append(
        Block([field], np.column_stack(reads), inputs[edges.row], network.strength * edges.data)
    )

    drives = {k: sp.Function(f"input[{k}]") for k in driven}
    changes = {symbol: sp.Symbol(f"{symbol.name}[unit]") for symbol in network._values}
    given = [drives[k](t) if k in drives else sp.S.Zero for k in range(len(terms.expressions))]
    code = lowered((*own, *drives.values()), tuple(unit.equations(own, given, changes)))
    fields = [
        code.bind(terms.values | {changes[s]: float(v[i]) for s, v in network._values.items()})
        for i in range(count if changes else 1)
    ]
    blocks.append(Block(fields, np.hstack([states, inputs]), states))
    return network_field(np.zeros(states.size), signal.size + inputs.size, blocks)
