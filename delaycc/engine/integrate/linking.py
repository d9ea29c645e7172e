"""The records by which `varying.fill_reads` knows a field's reads, and what they point to."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.function import Function
from delaycc.engine.integrate.past import LINK
from delaycc.engine.integrate.stepper import Record
from delaycc.engine.integrate.varying import AFTER, BEFORE, HEAD_ROWS, READ, TABLES, fill_reads
from delaycc.engine.native import pointwise_address
from delaycc.engine.reads.computed import ComputedDelay
from delaycc.engine.reads.moving import MovingWindow
from delaycc.engine.reads.slopes import DelayedSlopes
from delaycc.engine.reads.window import Window
from delaycc.errors import ModelError

# A sum of many parts cannot be asked for a smaller relative error than this.
_TIGHTEST_INTEGRAL = 1e-15


class LinkedReads:
    """All of a field's reads but the fixed delays, for one solution at a time.

    `link` and `outputs` are the reader's, where two switches for each head follow the function's
    `outputs`. `heads` is the array that `varying` describes, and head h belongs to the read
    `head_reads[h]`. A kernel may lose the share `tail` of its weight, and so may a quadrature.
    """

    def __init__(self, field: Field, tail: float, outputs: int) -> None:
        self.head_reads: list[ComputedDelay | MovingWindow] = []
        self._kept: list[Array] = []
        self._room = 1
        self._moving: list[tuple[MovingWindow, int]] = []
        self._panel_reach = 0.0
        rows: list[Array] = []
        for read in field.reads[1:]:
            if isinstance(read, DelayedSlopes):
                rows.append(_slope_rows(read))
                continue
            assert isinstance(read, Window | ComputedDelay | MovingWindow)
            if isinstance(read, MovingWindow):
                self._moving.append((read, sum(map(len, rows))))
            rows.append(self._row(read, tail))
        self._reads = np.concatenate(rows)
        self.heads = np.zeros((HEAD_ROWS, len(self.head_reads)))
        self.heads[BEFORE] = -math.inf
        self.heads[AFTER] = math.inf
        self.outputs = np.zeros(outputs + 2 * len(self.head_reads))
        self.shortest_delay = float(self._reads["lower"].min())

        delayed = field.fixed.lags[field.fixed.sources >= 0][field.size :]
        tables = np.zeros(1, dtype=TABLES)
        tables["states"] = field.size
        tables["inputs"] = field.fixed.sources.size
        tables["first_switch"] = outputs
        tables["reads"] = self._address(self._reads)
        tables["read_count"] = self._reads.size
        tables["heads"] = self._address(self.heads)
        tables["head_count"] = len(self.head_reads)
        tables["arguments"] = self._address(np.zeros(self._room))
        tables["results"] = self._address(np.zeros(self._room))
        tables["room"] = self._room
        tables["shortest"] = delayed.min(initial=math.inf)
        tables["tolerance"] = max(tail, _TIGHTEST_INTEGRAL)
        self.link = np.zeros(1, dtype=LINK)
        self.link["address"] = pointwise_address(fill_reads, "the reads at varying delays")
        self.link["tables"] = self._address(tables)

    def cut_panels(self, needed: float, wanted: float) -> bool:
        """Cut the moving windows at their kernels' panels, at least as far as the lag `needed`.

        The quadrature adapts without them, but could miss a narrow peak in a long piece. Returns
        whether any were cut anew.
        """
        if not self._moving or needed <= self._panel_reach:
            return False
        self._panel_reach = max(wanted, 2 * needed)
        for window, row in self._moving:
            for reach in (self._panel_reach, 2 * needed):
                # The kernel may be singular at some lag that the window never holds.
                with contextlib.suppress(ModelError):
                    edges = window.panels(0.0, min(reach, window.cutoff))
                    self._point(self._reads[row], "edges", "edge_count", edges[1:-1])
                    break
        return True

    def _row(self, read: Window | ComputedDelay | MovingWindow, tail: float) -> Array:
        rows = np.zeros(1, dtype=READ)
        row = rows[0]
        row["place"] = read.place
        if isinstance(read, Window):
            edges = read.panels(tail)
            row["lower"], row["upper"] = edges[0], edges[-1]
            self._point(row, "edges", "edge_count", edges)
        else:
            lags = read.lag if isinstance(read, ComputedDelay) else read.ends
            row["head"], row["heads"] = len(self.head_reads), lags.outputs
            self.head_reads += [read] * lags.outputs
            row["function"], row["data"] = self._function(lags, read.arguments.size)
            self._point(row, "arguments", "argument_count", read.arguments.astype(np.int64))
        if isinstance(read, ComputedDelay):
            row["state"], row["order"] = read.state, read.order
        else:
            inputs = 1 + read.fixed.size + read.sliding.size
            row["integrand"], row["integrand_data"] = self._function(read.integrand, inputs)
            row["switches"] = read.integrand.switches
            self._point(row, "fixed", "fixed_count", read.fixed.astype(np.int64))
            self._point(row, "sliding", "sliding_count", read.sliding.astype(np.int64))
        return rows

    def _function(self, function: Function, inputs: int) -> tuple[int, int]:
        """The addresses of a function and of its data. It gets room for two sets of switches."""
        self._room = max(self._room, inputs, function.outputs + 2 * function.switches)
        address, data = function.pointwise()
        return address, self._address(data)

    def _point(self, row: Record, address: str, length: str, array: Array) -> None:
        row[address] = self._address(np.ascontiguousarray(array))
        row[length] = array.size

    def _address(self, array: Array) -> int:
        self._kept.append(array)
        return int(array.ctypes.data)


def _slope_rows(slopes: DelayedSlopes) -> Array:
    rows = np.zeros(slopes.places.size, dtype=READ)
    rows["place"] = slopes.places
    rows["state"] = slopes.states
    rows["order"] = 1
    rows["lower"] = rows["upper"] = slopes.lags
    return rows
