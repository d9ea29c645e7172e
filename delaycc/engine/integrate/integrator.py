"""The adaptive integrator as Python sees it: set-up, memory, and what went wrong."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate import dop853 as stepper
from delaycc.engine.integrate.past import Past, Reader, sample
from delaycc.engine.integrate.tableau import STAGES, TERMS
from delaycc.errors import ConvergenceError

# Native code returns after this many reads of the past, about 0.05 s, so that Ctrl-C is heard.
_WORK_PER_CALL = 5_000_000
_FIRST_CAPACITY = 2048
_QUEUE = 8192
_ORDER = 8  # a jump in a higher derivative does the method no harm
_MOST_SUMS = 3000  # of delays to step to, for one discontinuity


class Breakdown(ConvergenceError, internal=True):
    """The solution cannot be carried past some time."""


def states_at(past: Past, times: Array) -> Array:
    """The stored solution at `times`, of shape (len(times), n). The caller checks the range."""
    times = np.array(times, dtype=float)
    which = np.searchsorted(past.times[1:-1], times, side="right")
    out = np.empty((times.size, past.pieces.shape[1]))
    sample(past, which, times, out)
    return out


class Integrator:
    """A solution of x' = field, from t = 0, that can be carried further and further.

    `past` covers the field's reach before 0, `rough` lists its discontinuities, and `stops` has
    rows (time, level) for those of the forcing. With `atol` None, each state's absolute tolerance
    is a small part of the largest size that it has had, which suits any units.

    `steps_per_call` limits the steps of one `advance`, for a field whose work is not measured by
    its reads. With more than `most_tracked` distinct lags, discontinuities are not passed on.
    """

    def __init__(
        self,
        field: Field,
        names: Sequence[str],
        past: Past,
        state: Array,
        *,
        rtol: float,
        atol: Array | None = None,
        max_step: float = math.inf,
        rough: Array | None = None,
        stops: Array | None = None,
        steps_per_call: int | None = None,
        most_tracked: int | None = None,
    ) -> None:
        self._steps_per_call = steps_per_call
        n, self._names = field.size, names
        self._field = field
        self._reader, self._data = _reader(field, rtol)
        self._reach = field.reach(window_tail(rtol))
        lags = np.concatenate([field.fixed.lags[field.fixed.sources >= 0], self._reader.edges])
        shortest = float(lags[n:].min(initial=math.inf))
        lags = field.breakpoints()
        lags = lags[lags <= self._reach]
        depth = max(d for d in range(_ORDER) if math.comb(lags.size + d, d) <= _MOST_SUMS)
        if most_tracked is not None and lags.size > most_tracked:
            depth = 0
        arriving = (np.empty(0) if rough is None else rough)[:, None] + lags
        arriving = arriving[arriving > 0][:_QUEUE]
        stops = np.vstack([
            np.empty((0, 2)) if stops is None else stops,
            np.column_stack([arriving, np.ones(arriving.size)]),
        ])  # fmt: skip
        self._control = stepper.Control(
            float(rtol),
            max(1e-6 * rtol, 1e-15) if atol is None else 0.0,
            np.zeros(n) if atol is None else np.array(atol, dtype=float),
            float(max_step),
            shortest,
            float(depth),
            lags,
            stops[np.argsort(stops[:, 0])],
            np.empty((_QUEUE, 2)),
        )
        columns = n + field.function.switches
        peaks = np.zeros(columns)
        peaks[:n] = np.maximum(np.abs(state), np.abs(past.pieces[:, :, 0]).max(axis=0))
        self._work = stepper.Work(
            np.array(state, dtype=float),
            peaks,
            np.zeros(n, dtype=np.int64),
            np.zeros((STAGES, columns)),
            np.empty(n),
            np.empty(n),
            np.empty(TERMS),
        )
        self._clocks = np.zeros(1, dtype=stepper.CLOCK)
        self._clock = self._clocks[0]
        self._clock["count"], self._clock["last_switch"] = past.rates.size, -math.inf
        self._past = past
        self._resize(0, past.rates.size + max(16, min(_FIRST_CAPACITY, 2**18 // n)))

    @property
    def time(self) -> float:
        return float(self._clock["time"])

    @property
    def state(self) -> Array:
        return self._work.state

    @property
    def peaks(self) -> Array:
        return self._work.peaks[: self._field.size]

    @property
    def noise(self) -> Array:
        """For each state, the size below which it is no more than its absolute tolerance."""
        return 1e3 * self._control.atol

    def count(self, what: str) -> int:
        """The number so far of "steps", of units of "work", or of stored pieces ("count")."""
        return int(self._clock[what])

    @property
    def past(self) -> Past:
        """What is stored, as a view that lasts until the next `advance` or `forget`."""
        count = self.count("count")
        return Past(
            self._past.times[: count + 1], self._past.rates[:count], self._past.pieces[:count]
        )

    def kick(self, state: Array) -> None:
        """Let the state jump, now."""
        self._work.state[:] = state
        np.maximum(self.peaks, np.abs(state), out=self.peaks)
        self._clock["jump"] = 0.0

    def forget(self, before: float) -> None:
        """Free the pieces before a time, but for those that the field can still read."""
        before = min(before, self.time - self._reach)
        first = int(np.searchsorted(self.past.times, before)) - 2
        if first > self.count("count") // 2:
            self._resize(first, self._past.rates.size)

    def advance(self, end: float, steps: int = limits.STEPS) -> bool:
        """Take some steps, up to a total of `steps`. Returns whether `end` was reached."""
        if self._steps_per_call is not None:
            steps = min(steps, self.count("steps") + self._steps_per_call)
        if self.count("count") == self._past.rates.size:
            self._resize(0, 2 * self.count("count"))
        status = stepper.advance(
            self._reader,
            self._past,
            self._work,
            self._control,
            self._clocks,
            float(end),
            steps,
            self.count("work") + _WORK_PER_CALL,
        )
        if status == stepper.CHATTERS:
            raise Breakdown(
                f"At t = {self.time:.6g} the solution slides along a switch (Heaviside, sign or "
                "Piecewise), crossing it without end. Replace the jump with a steep tanh."
            )
        if status == stepper.STUCK:
            raise Breakdown(self._diagnosis())
        return status == stepper.ARRIVED

    def _diagnosis(self) -> str:
        i = self.count("culprit")
        slopes = self._work.slopes[:, : self._field.size]
        if not np.isfinite(slopes).all():  # the first stage that went wrong is the cause
            i = int(np.argwhere(~np.isfinite(slopes))[0, 1])
        name, value = self._names[i], self.state[i]
        where = f"at t = {self.time:.6g}, where {name} = {value:.6g}"
        past = self.past
        start = past.pieces[max(0, past.rates.size - 2000), i, 0]
        if abs(value) > 1e100 or (abs(value) > 1e3 * abs(start) and abs(value) >= self.peaks[i]):
            return f"The solution blows up {where}. Check the signs in the model, and the history."
        if not np.isfinite(slopes).all():
            return (
                f"The right-hand side for {name} is NaN or infinite {where}. Look for a division "
                "by zero, or a root, logarithm or real power of a negative number."
            )
        return (
            f"The step size fell to nothing {where}: the solution or its slope blows up there. "
            "Look for a denominator that passes through zero, or loosen rtol and atol."
        )

    def _resize(self, first: int, capacity: int) -> None:
        n, count, old = self._field.size, self.count("count"), self._past
        limits.require(
            capacity * n * TERMS,
            limits.STORED_NUMBERS,
            "numbers to store the solution",
            "Pass dense=False, loosen rtol, or simulate a shorter time.",
        )
        if capacity != old.rates.size:
            self._past = Past(
                np.empty(capacity + 1), np.empty(capacity), np.empty((capacity, n, TERMS))
            )
        self._past.times[: count - first + 1] = old.times[first : count + 1]
        self._past.rates[: count - first] = old.rates[first:count]
        self._past.pieces[: count - first] = old.pieces[first:count]
        self._clock["count"] = count - first
        np.maximum(self._reader.cursors - first, 0, out=self._reader.cursors)


def window_tail(rtol: float) -> float:
    """The share of a kernel's weight that a simulation may leave out."""
    return 1e-3 * rtol


@cache
def _gauss(points: int) -> Array:
    nodes, weights = legendre.leggauss(points)
    return np.array([nodes + 1, weights]) / 2


def _reader(field: Field, rtol: float) -> tuple[Reader, list[Array]]:
    """The field as arrays, and the data that their addresses point into."""
    address, data = field.function.pointwise()
    kept, rows = [data], []
    indices: list[int] = []
    edges: list[float] = []
    for window in field.windows:
        integrand, own = window.integrand.pointwise()
        kept.append(own)
        bounds = len(indices) + np.cumsum([0, window.fixed.size, window.sliding.size])
        panels = window.panels(window_tail(rtol))
        span = len(edges), len(edges) + panels.size
        rows.append([integrand, own.ctypes.data, window.place, *bounds, *span])
        indices += [*window.fixed, *window.sliding]
        edges += list(panels)
    # A delay of exactly zero is still read as a delay, and `past.evaluate` makes that exact.
    reader = Reader(
        address,
        data.ctypes.data,
        np.array(field.fixed.sources, dtype=np.int64),
        np.array(field.fixed.lags, dtype=float),
        np.zeros(field.fixed.sources.size, dtype=np.int64),
        np.zeros(field.fixed.sources.size),
        np.zeros(field.function.outputs + field.function.switches),
        np.array(rows, dtype=np.int64).reshape(-1, 8),
        np.array(indices, dtype=np.int64),
        np.array(edges, dtype=float),
        _gauss(5 if rtol > 1e-8 else 9),
        np.zeros(1 + len(indices)),
        np.zeros(1 + max((w.integrand.switches for w in field.windows), default=0)),
    )
    return reader, kept
