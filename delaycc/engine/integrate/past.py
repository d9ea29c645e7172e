"""The stored past of a simulation, and the native code that evaluates a field on it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.native import call, helper, inlined, kernel

# Every piece of the past is a polynomial with this many coefficients. `value` spells them out, and
# saved files hold them, so a stepper of lower order leaves the last ones at zero.
TERMS = 8
# These are the columns of `Reader.windows`.
_INTEGRAND, _DATA, _PLACE, _FIRST_FIXED, _FIRST_SLIDING, _END, _FIRST_EDGE, _END_EDGE = range(8)
WINDOW_COLUMNS = 8
# `Reader.states` counts down from here for the states that are read at a delay that varies.
COMPUTED = -2
# Work is counted in reads of the past. A call of the field or of an integrand costs about so many.
_FIELD_WORK = 8
INTEGRAND_WORK = 3

# `evaluate` shares this record with `varying.fill_reads`, which is compiled only for the fields
# that need it, and is called through its address.
LINK = np.dtype(
    [
        # The address of that function, and of the `varying.TABLES` that describe the reads.
        ("address", np.int64),
        ("tables", np.int64),
        # The addresses of the past's arrays, and the arguments of `evaluate`.
        ("times", np.int64),
        ("rates", np.int64),
        ("pieces", np.int64),
        ("last", np.int64),
        ("bias", np.float64),
        # The work that it did, and whether anything has read the piece `last`, or its slope.
        ("work", np.int64),
        ("read_newest", np.int64),
        ("read_newest_slope", np.int64),
    ]
)


class Past(NamedTuple):
    """On piece k, state i is Σj pieces[k, i, j] θ^j, with θ = (t − times[k]) · rates[k].

    The shapes are (count + 1,), (count,) and (count, n, TERMS).
    """

    times: Array
    rates: Array
    pieces: Array


class Reader(NamedTuple):
    """A `Field` as arrays, with its work space. It is made by `lowering.lower_reads`.

    `address` and `data` are those of the field's pointwise function, which maps `inputs` to
    `outputs`. Input m is the state `states[m]` at the delay `delays[m]`, and `cursors[m]` is the
    piece that it last read, where the next search starts. For another kind of input, `states[m]` is
    `COMPUTED` − i if it is state i at a delay that varies, and otherwise −1.

    A row of `windows` holds the address of the integrand and of its data, its place among the
    inputs, three bounds in `indices` (fixed inputs, then sliding states), and two in `edges`.
    `gauss` has a row of nodes and a row of weights on [0, 1].

    `link` has one `LINK` record if the field reads derivatives or has lags that vary, and is empty
    otherwise. The windows are then behind it too, and `outputs` ends in more switches.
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
    link: Array


def states_at(past: Past, times: Array) -> Array:
    """The stored solution at `times`, of shape (len(times), n). The caller checks the range."""
    times = np.array(times, dtype=float)
    which = np.searchsorted(past.times[1:-1], times, side="right")
    out = np.empty((times.size, past.pieces.shape[1]))
    _sample(Past(*past), which, times, out)
    return out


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
    """State i at `time` from piece k, by Estrin's scheme, whose products can run side by side."""
    c = past.pieces
    x = (time - past.times[k]) * past.rates[k]
    square = x * x
    low = (c[k, i, 0] + x * c[k, i, 1]) + square * (c[k, i, 2] + x * c[k, i, 3])
    high = (c[k, i, 4] + x * c[k, i, 5]) + square * (c[k, i, 6] + x * c[k, i, 7])
    result: float = low + square * square * high
    return result


@inlined
def slope(past: Past, k: int, i: int, time: float) -> float:
    """The derivative of state i at `time` from piece k, by Horner's rule."""
    x = (time - past.times[k]) * past.rates[k]
    total = 0.0
    for power in range(TERMS - 1, 0, -1):
        total = total * x + power * past.pieces[k, i, power]
    result: float = total * past.rates[k]
    return result


@inlined
def forget_reads(reader: Reader) -> None:
    """Start anew the record that `read_newest` and `read_newest_slope` consult."""
    if reader.link.size:
        reader.link[0].read_newest = reader.link[0].read_newest_slope = 0


@inlined
def read_newest(reader: Reader) -> bool:
    """Whether `evaluate` may have read its piece `last`, since `forget_reads` was called."""
    return bool(reader.link.size == 0 or reader.link[0].read_newest != 0)


@inlined
def read_newest_slope(reader: Reader) -> bool:
    """Whether `evaluate` has read the derivative of its piece `last` since then."""
    return bool(reader.link.size > 0 and reader.link[0].read_newest_slope != 0)


@inlined
def evaluate(reader: Reader, past: Past, last: int, time: float, bias: float, short: float) -> int:
    """Fill `reader.outputs`, given the present state in `reader.inputs`. Returns the work done.

    Pieces up to `last` are read. `bias` is a tiny shift in time that picks the side of a
    discontinuity. With p the stored past, a delay τ below `short` is read as
    x(t) + p(t − τ) − p(t), so that the method tends to that for an ODE as the delay vanishes.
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
    work = u.size + _FIELD_WORK
    if reader.windows.shape[0]:
        work += _integrate_windows(reader, past, last, time)
    if reader.link.size:
        work += _fill_varying(reader, past, last, time, bias)
    call(reader.address, time + bias, u, reader.data, reader.outputs)
    return int(work)


@helper
def _fill_varying(reader: Reader, past: Past, last: int, time: float, bias: float) -> int:
    """Have `varying.fill_reads` fill the other inputs. Returns the work done."""
    link = reader.link[0]
    link.times = past.times.ctypes.data
    link.rates = past.rates.ctypes.data
    link.pieces = past.pieces.ctypes.data
    link.last = last
    link.bias = bias
    call(link.address, time, reader.inputs, reader.link.ctypes.data, reader.outputs)
    return int(link.work)


@helper
def _integrate_windows(reader: Reader, past: Past, last: int, time: float) -> int:
    """Put each window's ∫ integrand(s, fixed inputs, x(time − s)) ds among the inputs.

    It takes Gauss quadrature on each overlap of a kernel's panel with a piece of the past.
    """
    table = reader.windows
    arguments = reader.window_inputs
    work = 0
    for w in range(table.shape[0]):
        place = table[w, _PLACE]
        first, sliding, end = table[w, _FIRST_FIXED], table[w, _FIRST_SLIDING], table[w, _END]
        for j in range(first, sliding):
            arguments[1 + j - first] = reader.inputs[reader.indices[j]]
        low = reader.edges[table[w, _FIRST_EDGE]]
        k = find(past.times, last, reader.cursors[place], time - low)
        reader.cursors[place] = k
        panel = table[w, _FIRST_EDGE] + 1
        total = 0.0
        while panel < table[w, _END_EDGE]:
            high = reader.edges[panel]
            ends_piece = k > 0 and time - past.times[k] < high
            if ends_piece:
                high = max(low, time - past.times[k])
            if high > low:
                for q in range(reader.gauss.shape[1]):
                    lag = low + (high - low) * reader.gauss[0, q]
                    arguments[0] = lag
                    for j in range(sliding, end):
                        arguments[1 + j - first] = value(past, k, reader.indices[j], time - lag)
                    out = reader.window_outputs
                    call(table[w, _INTEGRAND], time, arguments, table[w, _DATA], out)
                    total += (high - low) * reader.gauss[1, q] * out[0]
                    work += INTEGRAND_WORK + end - sliding
            low = high
            if ends_piece:
                k -= 1
            else:
                panel += 1
        reader.inputs[place] = total
    return int(work)


@kernel("the size of an impulse")
def evaluate_at_end(reader: Reader, past: Past, count: int, time: float, state: Array) -> None:
    """Fill `reader.outputs` at the end of the first `count` pieces, where the state is given."""
    for i in range(state.size):
        reader.inputs[i] = state[i]
    evaluate(reader, past, count - 1, time, 0.0, 0.0)


@kernel("the reads of a stored solution")
def evaluate_along(
    reader: Reader, past: Past, last: int, times: Array, bias: float, lags: Array, out: Array
) -> None:
    """Row j of `out` is `reader.outputs` on the stored solution at times[j], and then the `lags`.

    `lags` is the array in which the reader leaves its varying lags.
    """
    k = last
    width = out.shape[1] - lags.size
    for j in range(times.size):
        k = find(past.times, last, k, times[j])
        for i in range(past.pieces.shape[1]):
            reader.inputs[i] = value(past, k, i, times[j])
        evaluate(reader, past, last, times[j], bias, 0.0)
        for i in range(width):
            out[j, i] = reader.outputs[i]
        for i in range(lags.size):
            out[j, width + i] = lags[i]


@kernel("the dense output")
def _sample(past: Past, which: Array, times: Array, out: Array) -> None:
    """out[j] is the state at times[j], from piece which[j]."""
    for j in range(times.size):
        for i in range(out.shape[1]):
            out[j, i] = value(past, which[j], i, times[j])
