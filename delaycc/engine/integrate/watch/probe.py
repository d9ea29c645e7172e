"""A field's outputs along a stored solution, with checks of the lags at which it reads."""

from __future__ import annotations

import math

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.function import Function
from delaycc.engine.integrate.failures import Breakdown, Forgotten
from delaycc.engine.integrate.lowering import lower_reads
from delaycc.engine.integrate.past import Reader, evaluate_along
from delaycc.engine.integrate.store import Store
from delaycc.engine.integrate.varying import HEAD_ROWS, LAG, LEAST, MARGIN
from delaycc.engine.roots import sign_changes
from delaycc.errors import DelayccError, ModelError, OutOfRangeError

# A history may be short of a read by this share of its length, as when its times were written out.
_SPAN_ROUNDING = 1e-9
# More of the history is fetched than is needed, by the first of these shares that it can give.
_SPARE_SHARES = (0.25, 1e-2, 3e-4, 1e-5, 3e-7, 1e-8, 0.0)
# Those are shares of the lag, or of this share of the run while the lag is next to nothing.
_LEAST_SCALE = 1e-6
# A solution is off by up to this many times rtol, and so is a lag, beside the longest that it has
# had. It is negative only beyond that, or beyond the second share at a loose rtol.
_LAG_TOLERANCES = 100
_MOST_LAG_ERROR = 1e-2
# The lags are sampled at these places in each step, and at many if any stage had a negative one.
_FEW_SAMPLES = np.array([0.5, 1.0])
_MANY_SAMPLES = np.arange(1, 33) / 32
# This many halvings give the time in a message all its digits.
_HALVINGS = 30
# A lag is expected to grow by no more than this factor before the solution is next looked at.
_LAG_GROWTH = 2.0


class Probe:
    """The reads of a `field` on the solution in a `store`, whose history it extends as they need.

    `heads` and `head_reads` are as in `LinkedReads`, and `longest` has the longest lag seen at each
    head. `horizon` is the length of the run if that is known, and otherwise 0.
    """

    def __init__(self, field: Field, store: Store, rtol: float) -> None:
        self.field = field
        self.store = store
        self.reads = lower_reads(field, rtol)
        linked = self.reads.linked
        self.heads = linked.heads if linked else np.zeros((HEAD_ROWS, 0))
        self.head_reads = linked.head_reads if linked else []
        self.longest = np.zeros(len(self.head_reads))
        self.horizon = 0.0
        self._lag_error = min(_LAG_TOLERANCES * rtol, _MOST_LAG_ERROR)
        self._surveyed = store.start
        self._kept: list[Array] = []

    @property
    def reach(self) -> float:
        """How much of the solution must be kept for later reads."""
        return max(self.reads.reach, _LAG_GROWTH * float(self.longest.max(initial=0.0)))

    def reader_of(self, function: Function) -> Reader:
        """A reader for another function of the field's inputs."""
        address, data = function.pointwise()
        self._kept.append(data)
        # There is room for the switches of the heads, wherever they are written.
        room = max(function.outputs + function.switches, self.reads.reader.outputs.size)
        outputs = np.zeros(room)
        return self.reads.reader._replace(address=address, data=data.ctypes.data, outputs=outputs)

    def at(self, times: Array, bias: float = 0.0, reader: Reader | None = None) -> Array:
        """The outputs and then the lags, one row for each time. The store must be `open`."""
        reader = self.reads.reader if reader is None else reader
        rows = np.empty((times.size, reader.outputs.size + self.longest.size))
        store = self.store
        evaluate_along(reader, store.arrays, store.count, times, bias, self.heads[LAG], rows)
        return rows

    def covered(self, times: Array, bias: float = 0.0, reader: Reader | None = None) -> Array:
        """As `at`, once the store holds all that is read. A negative lag is refused."""
        while True:
            rows = self.at(times, bias, reader)
            if not self.longest.size:
                return rows
            lags = rows[:, -self.longest.size :]
            if not self._extend(times + bias, lags):
                break
        self._check(times, lags)
        assert self.reads.linked is not None
        if self.reads.linked.cut_panels(float(self.longest.max()), self.horizon):
            return self.at(times, bias, reader)
        return rows

    def floor(self) -> float:
        """The earliest time that can be read."""
        first = float(self.store.arrays.times[0])
        return first - _SPAN_ROUNDING * abs(self.store.start - first)

    def survey(self) -> None:
        """Look at the lags in the steps that were taken since the last survey."""
        if not self.longest.size:
            return
        edges = self.store.past.times
        edges = edges[max(0, int(edges.searchsorted(self._surveyed, side="right")) - 1) :]
        self._surveyed = self.store.time
        places = _MANY_SAMPLES if (self.heads[LEAST] < 0).any() else _FEW_SAMPLES
        if edges.size > 1:
            self.store.open()
            times = (edges[:-1, None] + np.diff(edges)[:, None] * places).ravel()
            self._check(times, self.at(times)[:, -self.longest.size :])
        self.heads[LEAST] = 0.0

    def _check(self, times: Array, lags: Array) -> None:
        """Take note of lags (times, heads) on the solution, and refuse the first negative one."""
        np.fmax(self.longest, np.fmax.reduce(lags, axis=0), out=self.longest)
        if not (lags < 0).any():
            return
        edges = self.store.past.times
        after = np.clip(edges.searchsorted(times), 1, edges.size - 1)
        steps = np.where(times > self.store.start, edges[after] - edges[after - 1], 0.0)
        # At a loose rtol, a lag that only ever is zero is still off by a share of the step.
        scale = np.maximum(self.longest, steps[:, None])
        negative = lags < -(self._lag_error * scale + MARGIN * np.abs(times)[:, None])
        if negative.any():
            j, head = np.argwhere(negative)[0]
            raise Breakdown(
                f"The delay of {self.head_reads[head].text} turns negative at t = "
                f"{self._turning(head, times[j]):.6g}, so the equation would read the future. "
                "Check the delay's formula and the history, or bound it with Max(delay, 0)."
            )

    def _turning(self, head: int, time: float) -> float:
        """The last time before this one at which a head's lag was not yet negative."""
        edges = self.store.past.times
        column = head - self.longest.size
        earliest = max(self.store.start, edges[0] + self.reach if self.store.forgotten else -np.inf)
        points = np.append(edges[(edges >= earliest) & (edges < time)], time)
        turns = sign_changes(lambda at: -self.at(at)[None, :, column], points, _HALVINGS)[1]
        return float(turns[-1] if turns.size else points[0])

    def _extend(self, times: Array, lags: Array) -> bool:
        """Fetch more history if any of the lags (times, heads) needs it. Returns whether it did."""
        store = self.store
        read = times[:, None] - lags
        beyond = read < self.floor() - MARGIN * (np.abs(times)[:, None] + np.abs(lags)) / 2
        if np.isinf(lags).any():
            j, head = np.argwhere(np.isinf(lags))[0]
            raise Breakdown(
                f"The delay of {self.head_reads[head].text} is infinite at t = {times[j]:.6g}. "
                "Look in it for a division by zero."
            )
        if not beyond.any():
            return False
        # The lag of a later head may be built on what this one reads.
        head = int(np.argmax(beyond.any(axis=0)))
        j = int(np.nanargmin(read[:, head]))
        what = f"At t = {times[j]:.6g}, {self.head_reads[head].text} reads t = {read[j, head]:.6g}"
        if store.forgotten:
            raise Forgotten(f"{what}, which was dropped to save memory. Simulate with dense=True.")
        known = store.start - float(store.arrays.times[0])
        if store.earlier is None:
            raise Breakdown(f"{what}, but the history goes back only {known:g}. Give a longer one.")
        needed = store.start - float(read[j, head])
        scale = max(needed, float(self.longest[head]), _LEAST_SCALE * self.horizon)
        for share in _SPARE_SHARES:
            try:
                older, rough = store.earlier(known, needed + share * scale)
            except DelayccError as error:
                refusal = error
                continue
            slopes = store.arrays.pieces[store.count, :, 1].copy()
            store.prepend(older)
            store.rough.extend((store.start + rough).tolist())
            store.open(slopes)
            return True
        kind = OutOfRangeError if isinstance(refusal, OutOfRangeError) else ModelError
        raise kind(f"{what}, and needs the history there. {refusal}") from refusal.__cause__


def longest_by_read(probe: Probe) -> Array:
    """The longest lag seen for each of the field's `varying_reads`."""
    pairs = list(zip(probe.head_reads, probe.longest, strict=True))
    return np.array(
        [
            max((lag for owner, lag in pairs if owner is read), default=math.nan)
            for read in probe.field.varying_reads
        ]
    )
