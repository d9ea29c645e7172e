"""Native code for the reads that `past.evaluate` hands on: derivatives, and lags that vary.

A head is a varying lag: that of a computed read, or of one end of a moving window. The time that
it reads moves through the past, and is held between two discontinuities. Its distances from those
two are switches, so a stepper locates the moment at which it passes either.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.integrate.addresses import array_from
from delaycc.engine.integrate.discontinuities import SAME_TIME
from delaycc.engine.integrate.past import LINK, TERMS, Past, find, slope, value
from delaycc.engine.integrate.quadrature import integrate_window
from delaycc.engine.integrate.stepper import Record
from delaycc.engine.native import call, inlined

TABLES = np.dtype(
    [
        # The numbers of states and of inputs, and the place of the first switch of the heads.
        ("states", np.int64),
        ("inputs", np.int64),
        ("first_switch", np.int64),
        # The addresses and the lengths of the `READ` records, and of the array of the heads.
        ("reads", np.int64),
        ("read_count", np.int64),
        ("heads", np.int64),
        ("head_count", np.int64),
        # The addresses and the length of the room for a function's inputs and for its outputs.
        ("arguments", np.int64),
        ("results", np.int64),
        ("room", np.int64),
        # The shortest of the fixed delays, and the relative error allowed in an integral.
        ("shortest", np.float64),
        ("tolerance", np.float64),
    ]
)
READ = np.dtype(
    [
        # The input that it fills, and the piece that it last read.
        ("place", np.int64),
        ("cursor", np.int64),
        # The state and the order of its derivative, unless it is a window.
        ("state", np.int64),
        ("order", np.int64),
        # Its first head and how many it has. With none, it has these lags.
        ("head", np.int64),
        ("heads", np.int64),
        ("lower", np.float64),
        ("upper", np.float64),
        # The function that gives the lags of its heads, its data, and the inputs that it takes.
        ("function", np.int64),
        ("data", np.int64),
        ("arguments", np.int64),
        ("argument_count", np.int64),
        # A window's integrand, its data and its number of switches. Another read has no integrand.
        ("integrand", np.int64),
        ("integrand_data", np.int64),
        ("switches", np.int64),
        # The addresses and the lengths of its fixed inputs, sliding states and panels' edges.
        ("fixed", np.int64),
        ("fixed_count", np.int64),
        ("sliding", np.int64),
        ("sliding_count", np.int64),
        ("edges", np.int64),
        ("edge_count", np.int64),
    ]
)
# These are the rows of the array of the heads: the latest lag, the least of the lags in any stage,
# and the times of the discontinuities before and after the time that is read.
LAG, LEAST, BEFORE, AFTER = range(4)
HEAD_ROWS = 4
# A time that is read has passed a discontinuity once it is beyond it by this share of |t| + lag,
# which exceeds both its rounding and a stepper's bias.
MARGIN = 4 * SAME_TIME
# Until then its switch is raised by this share of the lag and so many margins, or else the switch
# of a head that rests beside a discontinuity would be rounding noise, which no step can follow.
_PAD_SHARE = 1e-6
_PAD_MARGINS = 1e5
# A negative lag in a trial stage reads the newest piece, up to so many of its lengths on.
_MOST_AHEAD = 2.0
# A call of a lag's function costs about so many reads of the past.
_LAG_WORK = 6


def fill_reads(time: float, inputs: Any, data: Any, out: Any) -> None:
    """A pointwise function whose `data` is a `LINK`. It fills inputs, and the heads' switches."""
    link = array_from(data, (1,), LINK)[0]
    tables = array_from(link.tables, (1,), TABLES)[0]
    count = link.last + 1
    past = Past(
        array_from(link.times, (count + 1,), np.float64),
        array_from(link.rates, (count,), np.float64),
        array_from(link.pieces, (count, tables.states, TERMS), np.float64),
    )
    u = array_from(inputs, (tables.inputs,), np.float64)
    outputs = array_from(out, (tables.first_switch + 2 * tables.head_count,), np.float64)
    reads = array_from(tables.reads, (tables.read_count,), READ)
    heads = array_from(tables.heads, (HEAD_ROWS, tables.head_count), np.float64)
    arguments = array_from(tables.arguments, (tables.room,), np.float64)
    results = array_from(tables.results, (tables.room,), np.float64)
    now = time + link.bias
    shortest = tables.shortest
    link.work = 0
    for r in range(reads.size):
        read = reads[r]
        lower, upper = read.lower, read.upper
        when, inside = time - lower, now - lower
        if read.heads:
            which = array_from(read.arguments, (read.argument_count,), np.int64)
            for j in range(which.size):
                arguments[j] = u[which[j]]
            call(read.function, now, arguments, read.data, results)
            link.work += _LAG_WORK
            lower, upper = results[0], results[read.heads - 1]
            for j in range(read.heads):
                when, inside = _move_head(heads, read.head + j, now, results[j], outputs)
        shortest = min(shortest, lower, upper)
        if read.integrand:
            u[read.place] = integrate_window(
                read, link, past, now, lower, upper, tables.tolerance, u, arguments, results
            )
        else:
            u[read.place] = _read_point(read, past, link.last, when, inside)
            if read.order and read.cursor == link.last:
                link.read_newest_slope = 1
    if not now - shortest < past.times[link.last]:
        link.read_newest = 1


@inlined
def _move_head(
    heads: Array, head: int, now: float, lag: float, outputs: Array
) -> tuple[float, float]:
    """Note a head's lag and write its two switches.

    Returns the time that it reads, and a time in the piece that it reads there.
    """
    heads[LAG, head] = lag
    if lag < heads[LEAST, head]:
        heads[LEAST, head] = lag
    when = now - lag
    margin = MARGIN * (abs(now) + abs(lag))
    before, after = heads[BEFORE, head], heads[AFTER, head]
    place = outputs.size - 2 * (head + 1)
    pad = _PAD_SHARE * abs(lag) + _PAD_MARGINS * margin + 1e-300
    outputs[place] = _switch(when - before, margin, pad)
    outputs[place + 1] = _switch(after - when, margin, pad)
    if not before - margin <= when <= after + margin:
        return when, when
    inside = max(min(when, after - margin / 2), before + margin / 2)
    # A head that rests on a discontinuity reads one value, and not the rounding of its lag.
    return (before if when <= before + margin else when), inside


@inlined
def _switch(distance: float, margin: float, pad: float) -> float:
    """A switch that turns negative when a distance does, by more than the margin."""
    if distance == np.inf:
        return 1.0
    return distance + pad if distance >= -margin else distance


@inlined
def _read_point(read: Record, past: Past, last: int, when: float, inside: float) -> float:
    """The state or its derivative at the time `when`, from the piece that holds `inside`."""
    if np.isnan(when):
        return when
    read.cursor = find(past.times, last, read.cursor, inside)
    when = min(max(when, past.times[0]), past.times[last] + _MOST_AHEAD / past.rates[last])
    if read.order:
        return slope(past, read.cursor, read.state, when)
    return value(past, read.cursor, read.state, when)
