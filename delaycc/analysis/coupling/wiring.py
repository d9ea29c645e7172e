"""A network as one native field, with each expression lowered once for all units and edges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.analysis.coupling.terms import renamed
from delaycc.analysis.coupling.units import Unit
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.network import Block, difference_field, network_field
from delaycc.model.reads import reads_of
from delaycc.model.symbols import t
from delaycc.stages.system import lowered

if TYPE_CHECKING:
    from delaycc.analysis.coupling.network import Network


def averaged_field(network: Network) -> Field:
    """θi' = detuning + K Σj Aij H(θj − θi), for θ = φ − t."""
    edges = network.matrix.tocoo()
    block = Block(
        [difference_field(network.coupling._interaction.function)],
        np.column_stack([edges.row, edges.col]), edges.row[:, None], network.strength * edges.data,
    )  # fmt: skip
    return network_field(network.detuning, np.empty(0), [block])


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

    fields, values = _unit_fields(network, unit, driven)
    constants = inputs.max() + 1 + np.arange(values.size).reshape(values.shape)
    blocks.append(Block(fields, np.hstack([states, inputs, constants]), states))
    scratch = np.append(np.zeros(signal.size + inputs.size), values)
    return network_field(np.zeros(states.size), scratch, blocks)


def _unit_fields(network: Network, unit: Unit, driven: Sequence[int]) -> tuple[list[Field], Array]:
    """Fields in a unit's variables, inputs and own parameters, and those parameters in each unit.

    Parameters enter as inputs where they can, so that units share one copy of the tables.
    """
    terms, own, varied = network.coupling._terms, unit.copy(0), network._values
    drives = {k: sp.Function(f"input[{k}]") for k in driven}
    given = [drives[k](t) if k in drives else sp.S.Zero for k in range(len(terms.expressions))]
    changes = {symbol: sp.Symbol(f"{symbol.name}[unit]") for symbol in varied}
    as_inputs = {symbol: sp.Function(f"{symbol.name}[input]")(t) for symbol in changes.values()}
    sides = tuple(
        side.xreplace(as_inputs | {part: part for part in side.atoms(AppliedUndef, sp.Integral)})
        for side in unit.equations(own, given, changes)
    )
    code = lowered((*own, *drives.values(), *(call.func for call in as_inputs.values())), sides)
    values = np.array(list(varied.values())).reshape(len(varied), network.size).T
    fields = [
        code.bind(terms.values | dict(zip(changes.values(), row, strict=True)))
        for row in values[: None if varied else 1].tolist()
    ]
    if not any(slot.has(*as_inputs) for slot in code.code.slots):
        fields = [replace(field, function=fields[0].function) for field in fields]
    return fields, values
