"""One field for a whole network, from the small compiled functions of a unit and of an edge.

Nothing is compiled for the graph: a native loop calls those functions through tables of indices,
so time and memory are linear in the edges. The result is a `Field` that the integrator can run.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, cast

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.function import Function
from delaycc.engine.native import _OPTIONS, _Cache, call
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.reads.fixed import FixedDelays
from delaycc.engine.reads.window import Window

_HEAD, _ROW = 8, 8  # words of the plan: before the blocks, and for each block
_TABLE_ERROR = 1e-9  # of the function's size: well below the tolerance of a network's steps
_MOST_PIECES = 2**17


@dataclass(frozen=True, eq=False)
class Block:
    """A small field, applied to many items: place[writes[i]] += weights[i] · field(reads[i]).

    Places below the network's size are its states when read, and their slopes when written. The
    others are scratch values, which have no past. `fields` has one field for all
    the items, or one for each, from the same code.
    """

    fields: Sequence[Field]
    reads: Array
    writes: Array
    weights: Array | None = None


@dataclass(frozen=True, eq=False)
class _Native:
    """The part of `Function` that the integrator uses. `kept` is what `data` points into."""

    address: int
    data: Array
    outputs: int
    switches: int = 0
    kept: Any = None

    def pointwise(self) -> tuple[int, Array]:
        return self.address, self.data


def _view(typing: Any, pointer: Any, size: Any, dtype: Any) -> Any:
    """_array(pointer, size, dtype) is `numba.carray`, without its need for reference counting."""
    kind = numba.types.Array(dtype.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        data, eight = builder.bitcast(args[0], array.data.type), context.get_constant(numba.intp, 8)
        context.populate_array(
            array, data=data, shape=[args[1]], strides=[eight], itemsize=eight, meminfo=None
        )
        return array._getvalue()

    return kind(pointer, numba.intp, dtype), generate


_array: Callable[..., Array] = intrinsic(_view)


def _run_blocks(time: float, inputs: Any, data: Any, out: Any) -> None:
    size = _array(data, 1, np.int64)[0]
    plan, real = _array(data, size, np.int64), _array(data, size, np.float64)
    count, outputs, start, length = plan[2], plan[3], plan[4], plan[5]
    first, work = real[start : start + length], real[start + length : start + 2 * length]
    local, result = real[plan[6] : plan[7]], real[plan[7] :]
    u, slopes = _array(inputs, count, np.float64), _array(out, outputs, np.float64)
    for k in range(count):
        work[k] = u[k]
    for k in range(count, length):
        work[k] = first[k]
    for block in range(plan[1]):
        row = plan[_HEAD + _ROW * block :]
        address, items, reads, writes = row[0], row[1], row[2], row[3]
        gather, scatter, own, weights = (
            plan[row[4] :],
            plan[row[5] :],
            plan[row[6] :],
            real[row[7] :],
        )
        for i in range(items):
            for k in range(reads):
                local[k] = work[gather[i * reads + k]]
            call(address, time, local, own[i], result)
            for k in range(writes):
                work[scatter[i * writes + k]] += weights[i] * result[k]
    for k in range(outputs):
        slopes[k] = work[length - outputs + k]


def _of_difference(time: float, inputs: Any, data: Any, out: Any) -> None:
    head, u = _array(data, 2, np.float64), _array(inputs, 2, np.float64)
    pieces = int(head[0])
    table = _array(data, 2 + 4 * pieces, np.float64)
    place = (u[1] - u[0]) * head[1]
    whole = np.floor(place)
    x, k = place - whole, 2 + 4 * (int(whole) & (pieces - 1))
    value = table[k] + x * (table[k + 1] + x * (table[k + 2] + x * table[k + 3]))
    _array(out, 1, np.float64)[0] = value


@cache
def _compiled(function: Callable[..., None]) -> Any:
    """A function with the C signature of a model's own, cached on disk as kernels are."""
    pointer = numba.types.voidptr
    options = {name: _OPTIONS[name] for name in ("error_model", "fastmath", "_nrt")}
    signature = (numba.float64, pointer, pointer, pointer), numba.void
    compiled = CFunc(function, signature, {}, options)
    with contextlib.suppress(RuntimeError, OSError):  # no folder can be written
        compiled._cache = _Cache(function)
        compiled._cache.purpose = "the network's loop"
    compiled.compile()
    return compiled


def difference_field(function: Periodic) -> Field:
    """The field (a, b) → function(b − a), from cubics on equal pieces, which need no search."""
    slope, pieces = function.derivative(), 256
    while True:
        width = function.period / pieces
        edges = np.arange(pieces + 1) * width
        y, d = function(edges)[:, 0], slope(edges)[:, 0] * width
        rise, both = np.diff(y), d[:-1] + d[1:]
        table = np.column_stack([y[:-1], d[:-1], 3 * rise - both - d[:-1], both - 2 * rise])
        miss = table @ 0.5 ** np.arange(4) - function(edges[:-1] + width / 2)[:, 0]
        if np.abs(miss).max() <= _TABLE_ERROR * np.abs(y).max() or pieces >= _MOST_PIECES:
            break
        pieces *= 2
    data = np.concatenate([[pieces, 1 / width], table.ravel()])
    native = _Native(_compiled(_of_difference).address, data, 1)
    return Field(2, cast(Function, native), (FixedDelays(np.arange(2), np.zeros(2)),))


def network_field(constant: Array, scratch: Array, blocks: Sequence[Block]) -> Field:
    """x' = constant + what the blocks write, in their order. It can be integrated, nothing more.

    `scratch` has the scratch values before any block has run. The field holds its own work space,
    so it serves one run at a time.
    """
    size = constant.size
    blocks = [block for block in blocks if len(block.reads)]
    # The work space is the inputs, the scratch values, the slopes and the switches, in that order.
    extra = [len(b.reads) * (b.fields[0].fixed.sources.size - b.fields[0].size) for b in blocks]
    inputs = size + sum(extra)
    switches = sum(len(b.reads) * b.fields[0].function.switches for b in blocks)
    first = np.concatenate([np.zeros(inputs), scratch, constant, np.zeros(switches)])
    states, delays, windows = [np.arange(size)], [np.zeros(size)], list[Window]()
    parts, rows, kept = [np.empty(_HEAD + _ROW * len(blocks), dtype=np.int64)], [], []

    def store(values: Array) -> int:
        parts.append(np.ascontiguousarray(values).ravel().view(np.int64))
        return sum(map(len, parts[:-1]))

    switch = inputs + scratch.size + size
    for block in blocks:
        field, items = block.fields[0], len(block.reads)
        reads, writes = block.reads.astype(np.int64), block.writes.astype(np.int64)
        lagged = field.fixed.sources[field.size :]
        gather = np.hstack([
            np.where(reads < size, reads, reads - size + inputs),
            _numbered(sum(map(len, states)), items, lagged.size),
        ])  # fmt: skip
        states.append(np.where(lagged < 0, -1, reads[:, lagged]).ravel())
        lags = np.array([own.fixed.lags[field.size :] for own in block.fields])
        delays.append(np.broadcast_to(lags, (items, lagged.size)).ravel())
        for i in range(items if field.windows else 0):
            windows += [
                replace(w, place=gather[i, w.place], fixed=gather[i, w.fixed],
                        sliding=reads[i, w.sliding])
                for w in block.fields[i % len(block.fields)].windows
            ]  # fmt: skip
        scatter = np.hstack([
            np.where(writes < size, writes + inputs + scratch.size, writes - size + inputs),
            _numbered(switch, items, field.function.switches),
        ])  # fmt: skip
        switch += items * field.function.switches
        functions = [own.function.pointwise() for own in block.fields]
        kept += [functions, block.fields]
        addresses = np.array([data.ctypes.data for _, data in functions], dtype=np.int64)
        weights = np.ones(items) if block.weights is None else block.weights.astype(float)
        rows.append([
            functions[0][0], items, gather.shape[1], scatter.shape[1], store(gather),
            store(scatter), store(np.broadcast_to(addresses, items)), store(weights),
        ])  # fmt: skip
    start = store(np.concatenate([first, first]))
    local, result = (store(np.zeros(max((row[k] for row in rows), default=1))) for k in (2, 3))
    total = sum(map(len, parts))
    head = [total, len(blocks), inputs, size + switches, start, first.size, local, result]
    parts[0][:] = np.ravel([head, *rows])
    plan = np.concatenate(parts)
    native = _Native(_compiled(_run_blocks).address, plan, size, switches, kept)
    fixed = FixedDelays(np.concatenate(states), np.concatenate(delays))
    return Field(size, cast(Function, native), (fixed, *windows))


def _numbered(start: int, *shape: int) -> Array:
    return start + np.arange(math.prod(shape), dtype=np.int64).reshape(shape)
