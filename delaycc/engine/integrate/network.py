"""One field for a whole network, from the small compiled functions of a unit and of an edge.

Nothing is compiled for the graph: a native loop calls those functions through tables of indices,
so time and memory are linear in the edges. The result is a `Field` that the integrator can run.
"""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.function import Function
from delaycc.engine.native import array_at, call, pointwise_address
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.reads.computed import ComputedDelay
from delaycc.engine.reads.fixed import FixedDelays
from delaycc.engine.reads.moving import MovingWindow
from delaycc.engine.reads.protocol import Read
from delaycc.engine.reads.slopes import DelayedSlopes
from delaycc.engine.reads.window import Window
from delaycc.errors import ModelError

# The native loop reads a plan: one array of 8-byte words, with a head, then a row for each block,
# then the tables. The head has four sizes, the start and the length of the work space's first
# values, and the starts of the room for one item's inputs and outputs.
_WORDS, _BLOCKS, _INPUTS, _OUTPUTS, _START, _LENGTH, _ITEM_INPUTS, _ITEM_OUTPUTS = range(8)
_HEAD = 8
# A block's row has its function, three sizes, and the starts of its four tables.
_ADDRESS, _ITEMS, _READS, _WRITES, _GATHER, _SCATTER, _DATA, _WEIGHTS = range(8)
_ROW = 8

# A table of cubics may be off by this share of the function's size, which is well below the
# tolerance of a network's steps. Its number of pieces is a power of 2, so that a mask wraps it.
_TABLE_ERROR = 1e-9
_FIRST_PIECES = 256
_MOST_PIECES = 2**17
_PURPOSE = "the network's loop"
_Pointwise = ctypes.CFUNCTYPE(None, ctypes.c_double, *[ctypes.c_void_p] * 3)


@dataclass(frozen=True, eq=False)
class Block:
    """A small field, applied to many items: place[writes[i]] += weights[i] · field(reads[i]).

    Places below the network's size are its states when read, and their slopes when written. The
    others are scratch values, which have no past. `fields` has one field for all the items, or one
    for each, from the same code. `lags[i, k]` adds to each lag at which item i reads its place k,
    which the field must read at fixed delays only. `output` says which of the network's sets of
    slopes is written, where the later ones are the factors of a noise.
    """

    fields: Sequence[Field]
    reads: Array
    writes: Array
    weights: Array | None = None
    lags: Array | None = None
    output: int = 0


@dataclass(frozen=True, eq=False)
class _Native:
    """The part of `Function` that the integrator uses. `kept` is what `data` points into."""

    address: int
    data: Array
    outputs: int
    switches: int = 0
    kept: object = None

    def pointwise(self) -> tuple[int, Array]:
        return self.address, self.data

    def values(self, times: Array, inputs: Array) -> Array:
        out = np.empty((times.size, self.outputs + self.switches))
        function = _Pointwise(self.address)
        for time, point, row in zip(times, np.ascontiguousarray(inputs.T), out, strict=True):
            function(time, point.ctypes.data, self.data.ctypes.data, row.ctypes.data)
        return out.T


def _run_blocks(time: float, inputs: Any, data: Any, out: Any) -> None:
    """The network's pointwise function, whose `data` is the plan."""
    words = array_at(data, 1, np.int64)[_WORDS]
    plan = array_at(data, words, np.int64)
    real = array_at(data, words, np.float64)
    start, length = plan[_START], plan[_LENGTH]
    first = real[start : start + length]
    work = real[start + length : start + 2 * length]
    item_inputs = real[plan[_ITEM_INPUTS] : plan[_ITEM_OUTPUTS]]
    item_outputs = real[plan[_ITEM_OUTPUTS] :]
    given = array_at(inputs, plan[_INPUTS], np.float64)
    outputs = array_at(out, plan[_OUTPUTS], np.float64)
    for k in range(given.size):
        work[k] = given[k]
    for k in range(given.size, length):
        work[k] = first[k]
    for block in range(plan[_BLOCKS]):
        row = plan[_HEAD + _ROW * block :]
        address, reads, writes = row[_ADDRESS], row[_READS], row[_WRITES]
        gather = plan[row[_GATHER] :]
        scatter = plan[row[_SCATTER] :]
        item_data = plan[row[_DATA] :]
        weights = real[row[_WEIGHTS] :]
        for i in range(row[_ITEMS]):
            for k in range(reads):
                item_inputs[k] = work[gather[i * reads + k]]
            call(address, time, item_inputs, item_data[i], item_outputs)
            for k in range(writes):
                work[scatter[i * writes + k]] += weights[i] * item_outputs[k]
    for k in range(outputs.size):
        outputs[k] = work[length - outputs.size + k]


def _of_difference(time: float, inputs: Any, data: Any, out: Any) -> None:
    """A pointwise function whose `data` has the number of cubics, 1 / their width, and them."""
    head = array_at(data, 2, np.float64)
    phases = array_at(inputs, 2, np.float64)
    pieces = int(head[0])
    table = array_at(data, 2 + 4 * pieces, np.float64)
    place = (phases[1] - phases[0]) * head[1]
    whole = np.floor(place)
    x = place - whole
    k = 2 + 4 * (int(whole) & (pieces - 1))
    value = table[k] + x * (table[k + 1] + x * (table[k + 2] + x * table[k + 3]))
    array_at(out, 1, np.float64)[0] = value


def difference_field(function: Periodic) -> Field:
    """The field (a, b) → function(b − a), from Hermite cubics on equal pieces, with no search."""
    slope = function.derivative()
    pieces = _FIRST_PIECES
    while True:
        width = function.period / pieces
        edges = np.arange(pieces + 1) * width
        y = function(edges)[:, 0]
        d = slope(edges)[:, 0] * width
        rise = np.diff(y)
        both = d[:-1] + d[1:]
        table = np.column_stack([y[:-1], d[:-1], 3 * rise - both - d[:-1], both - 2 * rise])
        miss = table @ 0.5 ** np.arange(4) - function(edges[:-1] + width / 2)[:, 0]
        if np.abs(miss).max() <= _TABLE_ERROR * np.abs(y).max() or pieces >= _MOST_PIECES:
            break
        pieces *= 2
    data = np.concatenate([[pieces, 1 / width], table.ravel()])
    native = _Native(pointwise_address(_of_difference, _PURPOSE), data, 1)
    return Field(2, cast(Function, native), (FixedDelays(np.arange(2), np.zeros(2)),))


class _Plan:
    """The plan while it is being written. `kept` is what its addresses point into."""

    def __init__(self, blocks: int) -> None:
        self._rows: list[list[int]] = []
        self._tables: list[Array] = []
        self._words = _HEAD + _ROW * blocks
        self.kept: list[object] = []

    def add(self, block: Block, gather: Array, scatter: Array) -> None:
        """Add a block whose item i reads the places gather[i], and adds to those in scatter[i]."""
        items = len(gather)
        functions = [field.function.pointwise() for field in block.fields]
        self.kept += [functions, block.fields]
        data = np.array([buffer.ctypes.data for _, buffer in functions], dtype=np.int64)
        weights = np.ones(items) if block.weights is None else block.weights.astype(float)
        tables = gather, scatter, np.broadcast_to(data, items), weights
        starts = [self._store(table) for table in tables]
        self._rows.append([functions[0][0], items, gather.shape[1], scatter.shape[1], *starts])

    def finish(self, inputs: int, outputs: int, first: Array) -> Array:
        """The whole plan, for a work space that starts each call with the values `first`."""
        start = self._store(np.concatenate([first, first]))
        item_inputs = self._store(np.zeros(max((row[_READS] for row in self._rows), default=1)))
        item_outputs = self._store(np.zeros(max((row[_WRITES] for row in self._rows), default=1)))
        sizes = [self._words, len(self._rows), inputs, outputs]
        head = [*sizes, start, first.size, item_inputs, item_outputs]
        return np.concatenate([np.array([head, *self._rows], np.int64).ravel(), *self._tables])

    def _store(self, table: Array) -> int:
        """Append a table, and return where it starts."""
        start = self._words
        self._tables.append(np.ascontiguousarray(table).ravel().view(np.int64))
        self._words += table.size
        return start


def network_field(constant: Array, scratch: Array, blocks: Sequence[Block]) -> Field:
    """x' = constant + what the blocks write, in their order. It can be integrated, nothing more.

    `scratch` has the scratch values before any block has run. The field holds its own work space,
    so it serves one run at a time. With several sets of outputs, `constant` has a row for each.
    """
    size = constant.shape[-1]
    blocks = [block for block in blocks if len(block.reads)]
    if any(block.fields[0].events is not None for block in blocks):
        raise ModelError(
            "The full equations of a network cannot be built from units with events. Write the "
            "network as one Model, or use the reduced or the averaged equations."
        )
    # The work space is the inputs, the scratch values, the slopes and the switches, in that order.
    inputs = size + sum(len(b.reads) * _delayed_sources(b.fields[0]).size for b in blocks)
    switches = sum(len(b.reads) * b.fields[0].function.switches for b in blocks)
    first_slope = inputs + scratch.size
    next_input = size
    next_switch = first_slope + constant.size
    sources = [np.arange(size)]
    lags = [np.zeros(size)]
    others: list[Read] = []
    plan = _Plan(len(blocks))
    for block in blocks:
        field = block.fields[0]
        items = len(block.reads)
        reads, writes = block.reads.astype(np.int64), block.writes.astype(np.int64)

        # Each item gets new places for its delayed inputs and for its switches.
        delayed = _delayed_sources(field)
        input_places = _numbered(next_input, items, delayed.size)
        switch_places = _numbered(next_switch, items, field.function.switches)
        next_input += input_places.size
        next_switch += switch_places.size
        read_places = np.where(reads < size, reads, reads - size + inputs)
        slopes = first_slope + block.output * size
        write_places = np.where(writes < size, writes + slopes, writes - size + inputs)
        gather = np.hstack([read_places, input_places])
        plan.add(block, gather, np.hstack([write_places, switch_places]))

        sources.append(np.where(delayed < 0, -1, reads[:, delayed]).ravel())
        item_lags = np.array([each.fixed.lags[field.size :] for each in block.fields])
        if block.lags is not None:
            item_lags = item_lags + np.where(delayed < 0, 0.0, block.lags[:, delayed])
        lags.append(np.broadcast_to(item_lags, input_places.shape).ravel())
        if len(field.reads) > 1:
            others += [
                _placed(read, gather[i], reads[i], inputs)
                for i in range(items)
                for read in block.fields[i % len(block.fields)].reads[1:]
            ]
    first = np.concatenate([np.zeros(inputs), scratch, constant.ravel(), np.zeros(switches)])
    data = plan.finish(inputs, constant.size + switches, first)
    native = _Native(
        pointwise_address(_run_blocks, _PURPOSE), data, constant.size, switches, plan.kept
    )
    fixed = FixedDelays(np.concatenate(sources), np.concatenate(lags))
    return Field(size, cast(Function, native), (fixed, *_with_joined_slopes(others)))


def _delayed_sources(field: Field) -> Array:
    """The state behind each input after the present state, or −1 for that of another read."""
    return field.fixed.sources[field.size :]


def _placed(read: Read, places: Array, states: Array, inputs: int) -> Read:
    """An item's read, given the network's numbers for the item's inputs and for its states."""
    if isinstance(read, DelayedSlopes):
        return DelayedSlopes(places[read.places], states[read.states], read.lags)
    assert isinstance(read, Window | MovingWindow | ComputedDelay)
    changes: dict[str, Any] = {"place": places[read.place]}
    if isinstance(read, ComputedDelay):
        changes["state"] = states[read.state]
    else:
        changes |= {"fixed": places[read.fixed], "sliding": states[read.sliding]}
    if not isinstance(read, Window):
        changes["arguments"] = places[read.arguments]
    # The reads are made before any block runs, so none of them can take a scratch value.
    assert all(np.all(numbers < inputs) for numbers in changes.values())
    return replace(read, **changes)


def _with_joined_slopes(reads: list[Read]) -> list[Read]:
    """The reads with all their derivatives at fixed delays as one, which comes first."""
    slopes = [read for read in reads if isinstance(read, DelayedSlopes)]
    if not slopes:
        return reads
    columns = zip(*((read.places, read.states, read.lags) for read in slopes), strict=True)
    joined = DelayedSlopes(*map(np.concatenate, columns))
    return [joined, *(read for read in reads if not isinstance(read, DelayedSlopes))]


def _numbered(start: int, rows: int, columns: int) -> Array:
    return start + np.arange(rows * columns, dtype=np.int64).reshape(rows, columns)
