"""The stored past of a simulation, and the right-hand side evaluated on it. All native code."""

from __future__ import annotations

from typing import NamedTuple

from delaycc.engine.arrays import Array
from delaycc.engine.native import call, helper, inlined, kernel


class Past(NamedTuple):
    """On piece k, state i is Σj pieces[k, i, j] θ^j, with θ = (t − times[k]) · rates[k]."""

    times: Array
    rates: Array
    pieces: Array


class Reader(NamedTuple):
    """A `Field` as arrays, with its work space.

    A row of `windows` holds the address of the integrand and of its data, its place among the
    inputs, three bounds in `indices` (fixed inputs, then sliding states), and two in `edges`.
    """

    address: int
    data: int
    states: Array
    delays: Array
    cursors: Array
    inputs: Array
    outputs: Array
    windows: Array
    indices: Array
    edges: Array
    gauss: Array
    window_inputs: Array
    window_outputs: Array


@inlined
def find(times: Array, last: int, k: int, time: float) -> int:
    """The piece that holds `time`, searched from piece k. It is always between 0 and `last`."""
    k = min(k, last)
    while k < last and times[k + 1] <= time:
        k += 1
    while k > 0 and times[k] > time:
        k -= 1
    return k


@inlined
def value(past: Past, k: int, i: int, time: float) -> float:
    x, c = (time - past.times[k]) * past.rates[k], past.pieces
    square = x * x
    low = (c[k, i, 0] + x * c[k, i, 1]) + square * (c[k, i, 2] + x * c[k, i, 3])
    high = (c[k, i, 4] + x * c[k, i, 5]) + square * (c[k, i, 6] + x * c[k, i, 7])
    result: float = low + square * square * high
    return result


@inlined
def evaluate(reader: Reader, past: Past, last: int, time: float, bias: float, short: float) -> int:
    """Fill `reader.outputs`, given the present state in `reader.inputs`. Returns the work done.

    `bias` picks the side of a discontinuity. A delay below `short` is read as a small change to
    the present state, so that the method tends to that for an ODE as the delay vanishes.
    """
    u = reader.inputs
    for m in range(past.pieces.shape[1], u.size):
        i, delay = reader.states[m], reader.delays[m]
        if i >= 0:
            k = find(past.times, last, reader.cursors[m], time - delay + bias)
            reader.cursors[m] = k
            u[m] = value(past, k, i, time - delay)
            if delay < short:
                u[m] += u[i] - value(past, last, i, time)
    work = u.size + 8
    if reader.windows.shape[0]:
        work += _integrate_windows(reader, past, last, time)
    call(reader.address, time + bias, u, reader.data, reader.outputs)
    return int(work)


@helper
def _integrate_windows(reader: Reader, past: Past, last: int, time: float) -> int:
    """Gauss quadrature on each overlap of a kernel's panel with a piece of the past."""
    table, v, work = reader.windows, reader.window_inputs, 0
    for w in range(table.shape[0]):
        place, first, sliding, end = table[w, 2], table[w, 3], table[w, 4], table[w, 5]
        for j in range(first, sliding):
            v[1 + j - first] = reader.inputs[reader.indices[j]]
        total, low = 0.0, reader.edges[table[w, 6]]
        k = reader.cursors[place] = find(past.times, last, reader.cursors[place], time - low)
        panel = table[w, 6] + 1
        while panel < table[w, 7]:
            high = reader.edges[panel]
            ends_piece = k > 0 and time - past.times[k] < high
            if ends_piece:
                high = max(low, time - past.times[k])
            for q in range(reader.gauss.shape[1] if high > low else 0):
                v[0] = low + (high - low) * reader.gauss[0, q]
                for j in range(sliding, end):
                    v[1 + j - first] = value(past, k, reader.indices[j], time - v[0])
                call(table[w, 0], time, v, table[w, 1], reader.window_outputs)
                total += (high - low) * reader.gauss[1, q] * reader.window_outputs[0]
                work += 3 + end - sliding
            low = high
            k -= int(ends_piece)
            panel += int(not ends_piece)
        reader.inputs[place] = total
    return int(work)


@kernel("the dense output")
def sample(past: Past, which: Array, times: Array, out: Array) -> None:
    """out[j] is the state at times[j], from piece which[j]."""
    for j in range(times.size):
        for i in range(out.shape[1]):
            out[j, i] = value(past, which[j], i, times[j])
