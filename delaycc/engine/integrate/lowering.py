"""A field's typed reads, lowered to the arrays that native code takes.

Each kind of read has its arrays in `past.Reader`, which are filled here, and its loop in
`past.evaluate`. Steppers see the field only through those two. Derivatives, and lags that vary,
are lowered by `linking` instead.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.linking import LinkedReads
from delaycc.engine.integrate.past import COMPUTED, LINK, WINDOW_COLUMNS, Reader
from delaycc.engine.reads.computed import ComputedDelay
from delaycc.engine.reads.window import Window

# The tail that is cut from a kernel weighs this share of rtol, so that it is lost in the error.
_TAIL_SHARE = 1e-3
# Five Gauss points are exact to degree 9, which leaves two degrees for the kernel beside a piece
# of the past. A tolerance as tight as the one below needs more.
_GAUSS_POINTS = 5
_TIGHT_GAUSS_POINTS = 9
_TIGHT_RTOL = 1e-8


@dataclass(frozen=True, eq=False)
class NativeReads:
    """A field's reads in native form, for one solution at a time.

    They look back by at least `shortest_delay`, the present state aside, and by at most `reach`.
    The addresses in `reader` point into `buffers`, so keep this record while the reader is in use.
    `linked` is behind the reader's `link`. Varying lags are not counted in `reach`.
    """

    reader: Reader
    shortest_delay: float
    reach: float
    buffers: list[Array]
    linked: LinkedReads | None = None


def window_tail(rtol: float) -> float:
    """The share of a kernel's weight that a simulation may leave out."""
    return _TAIL_SHARE * rtol


def lower_reads(field: Field, rtol: float, gauss_points: int | None = None) -> NativeReads:
    """Lower a field for a simulation to `rtol`. By default, that also sets the `gauss_points`."""
    if gauss_points is None:
        gauss_points = _GAUSS_POINTS if rtol > _TIGHT_RTOL else _TIGHT_GAUSS_POINTS
    tail = window_tail(rtol)
    address, data = field.function.pointwise()
    outputs = field.function.outputs + field.function.switches
    linked = LinkedReads(field, tail, outputs) if field.varying or field.neutral else None
    windows, indices, edges, buffers = _window_tables(() if linked else field.windows, tail)
    sources, lags = field.fixed.sources, field.fixed.lags
    most_switches = max((window.integrand.switches for window in field.windows), default=0)
    states = np.array(sources, dtype=np.int64)
    for read in field.varying_reads:
        if isinstance(read, ComputedDelay) and read.order == 0:
            states[read.place] = COMPUTED - read.state
    reader = Reader(
        address=address,
        data=data.ctypes.data,
        states=states,
        delays=np.array(lags, dtype=float),
        cursors=np.zeros(sources.size, dtype=np.int64),
        inputs=np.zeros(sources.size),
        outputs=linked.outputs if linked else np.zeros(outputs),
        windows=windows,
        indices=indices,
        edges=edges,
        gauss=_gauss_rule(gauss_points),
        window_inputs=np.zeros(1 + indices.size),
        window_outputs=np.zeros(1 + most_switches),
        link=linked.link if linked else np.zeros(0, dtype=LINK),
    )
    # A delay of exactly zero is still read as a delay, and `past.evaluate` makes that exact.
    delays = np.concatenate([lags[sources >= 0][field.size :], edges])
    shortest = float(delays.min(initial=math.inf))
    if linked is not None:
        shortest = min(shortest, linked.shortest_delay)
    reach = field.with_longest(0.0).reach(tail)
    return NativeReads(reader, shortest, reach, [data, *buffers], linked)


def _window_tables(
    windows: tuple[Window, ...], tail: float
) -> tuple[Array, Array, Array, list[Array]]:
    """The reader's `windows`, `indices` and `edges`, and the data of the integrands."""
    rows = np.empty((len(windows), WINDOW_COLUMNS), dtype=np.int64)
    indices: list[int] = []
    edges: list[float] = []
    buffers = []
    for row, window in zip(rows, windows, strict=True):
        address, data = window.integrand.pointwise()
        panels = window.panels(tail)
        index_bounds = len(indices) + np.cumsum([0, window.fixed.size, window.sliding.size])
        edge_bounds = len(edges), len(edges) + panels.size
        row[:] = [address, data.ctypes.data, window.place, *index_bounds, *edge_bounds]
        indices += [*window.fixed, *window.sliding]
        edges += list(panels)
        buffers.append(data)
    return rows, np.array(indices, dtype=np.int64), np.array(edges, dtype=float), buffers


@cache
def _gauss_rule(points: int) -> Array:
    """The nodes and the weights on [0, 1], with the shape (2, points)."""
    nodes, weights = legendre.leggauss(points)
    return np.array([nodes + 1, weights]) / 2
