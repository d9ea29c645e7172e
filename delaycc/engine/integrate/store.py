"""The memory of a solution: pieces that are added at either end, and dropped at the old one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.integrate.history import constant_past
from delaycc.engine.integrate.past import TERMS, Past, states_at
from delaycc.engine.integrate.stepper import CLOCK

# At first there is room for this many steps. A large system gets fewer, so that they take no more
# than _FIRST_POLYNOMIALS (16 MB), but never fewer than _LEAST_CAPACITY.
_FIRST_CAPACITY = 2048
_FIRST_POLYNOMIALS = 2**18
_LEAST_CAPACITY = 16

# earlier(known, reach) gives a history's pieces from σ = −reach to −known, and its rough σ there.
Earlier = Callable[[float, float], tuple[Past, Array]]


class OpenPast(Past):
    """The newest pieces of a history, from which a `Store` can get `earlier` ones when it must."""

    earlier: Earlier

    @classmethod
    def of(cls, past: Past, earlier: Earlier) -> OpenPast:
        opened = cls(*past)
        opened.earlier = earlier
        return opened


class Store:
    """A solution up to the clock's time, where it has the `state`. It began at `start`.

    `arrays` has room for more pieces than are filled. `peaks` is the largest size that each state
    has had. `earlier` is None if no more of the history is to be had. `forgotten` says whether
    any piece was dropped. `rough` has the times of the history's discontinuities, until a watch
    takes them over.
    """

    def __init__(self, past: Past, state: Array, start: float) -> None:
        self.start = start
        self.state = np.array(state, dtype=float)
        self.peaks: Array = np.maximum(np.abs(state), np.abs(past.pieces[:, :, 0]).max(axis=0))
        self.clocks = np.zeros(1, dtype=CLOCK)
        self.clock = self.clocks[0]
        self.clock["pieces"] = past.rates.size
        self.clock["time"] = start
        self.arrays = Past(past.times + start, past.rates, past.pieces)
        self.earlier = _source(past)
        self.forgotten = False
        self.rough: list[float] = []
        # These are the places at which readers start their searches, which move with the pieces.
        self.cursors: list[Array] = []
        self._most_pieces = limits.STORED_NUMBERS // (state.size * TERMS)
        room = max(_LEAST_CAPACITY, min(_FIRST_CAPACITY, _FIRST_POLYNOMIALS // state.size))
        self._grow(past.rates.size + 1, past.rates.size + room)

    @property
    def time(self) -> float:
        return float(self.clock["time"])

    @property
    def count(self) -> int:
        """The number of pieces that are filled."""
        return int(self.clock["pieces"])

    @property
    def past(self) -> Past:
        """The filled pieces, as a view that lasts until the next change."""
        count = self.count
        times, rates, pieces = self.arrays
        return Past(times[: count + 1], rates[:count], pieces[:count])

    def reserve(self, pieces: int) -> None:
        """Make room for so many more pieces at once, or refuse them before any memory is taken."""
        needed = self.count + pieces
        if needed > self.arrays.rates.size:
            self._grow(needed, max(2 * self.count, needed + needed // 2))

    def forget(self, before: float) -> None:
        """Free the pieces before a time."""
        # The piece that holds that time stays, and so does the one before it, against rounding.
        first = int(np.searchsorted(self.past.times, before)) - 2
        # Moving the rest is worth its cost only when it frees half of the pieces.
        if first > self.count // 2:
            self._resize(first, self.arrays.rates.size)
            self.forgotten = True

    def prepend(self, older: Past) -> None:
        """Put pieces of the history, with times in σ = t − start, before the stored ones."""
        added = older.rates.size
        self.reserve(added + 1)
        firsts = older.times[:-1] + self.start, older.rates, older.pieces
        for array, first, filled in zip(self.arrays, firsts, self.past, strict=True):
            array[: added + len(filled)] = np.concatenate([first, filled])
        self.clock["pieces"] += added

    def open(self, slopes: Array | float = 0.0) -> None:
        """Put a line through the state into the next piece, so that the present can be read."""
        self.reserve(1)
        k = self.count
        times, rates, pieces = self.arrays
        times[k] = self.time
        rates[k] = 1.0
        pieces[k] = 0.0
        pieces[k, :, 0] = self.state
        pieces[k, :, 1] = slopes

    def add_line(self, slopes: Array, end: float) -> None:
        """Move on to `end` along a straight line, which is short enough to be exact."""
        width = end - self.time
        self.open(width * slopes)
        self.arrays.rates[self.count] = 1 / width
        self.state += width * slopes
        self.clock["pieces"] += 1
        self.end_at(end)

    def cut(self, end: float) -> None:
        """Move back to an `end` that is only just behind the clock."""
        if end == self.time:
            return
        k = int(self.past.times.searchsorted(end)) - 1
        times, rates, pieces = self.arrays
        state = states_at(self.past, np.array([end]))[0]
        pieces[k] *= ((end - times[k]) * rates[k]) ** np.arange(TERMS)
        rates[k] = 1 / (end - times[k])
        self.state[:] = state
        self.clock["pieces"] = k + 1
        self.end_at(end)

    def end_at(self, time: float) -> None:
        """Set the clock, and the end of the last piece."""
        self.clock["time"] = self.arrays.times[self.count] = time

    def _grow(self, needed: int, wanted: int) -> None:
        """Make room for the `wanted` number of pieces, or as near to that as the limit allows."""
        limits.require(
            needed * self.state.size * TERMS,
            limits.STORED_NUMBERS,
            "or more numbers to store the solution",
            "Pass dense=False, loosen rtol, or simulate a shorter time.",
        )
        self._resize(0, min(wanted, self._most_pieces))

    def _resize(self, first: int, capacity: int) -> None:
        """Keep the pieces from `first` on, in arrays with room for `capacity` pieces."""
        old = self.past
        if capacity != self.arrays.rates.size:
            self.arrays = Past(
                np.empty(capacity + 1),
                np.empty(capacity),
                np.empty((capacity, self.state.size, TERMS)),
            )
        kept = old.rates.size - first
        self.arrays.times[: kept + 1] = old.times[first:]
        self.arrays.rates[:kept] = old.rates[first:]
        self.arrays.pieces[:kept] = old.pieces[first:]
        self.clock["pieces"] = kept
        for cursors in self.cursors:
            np.maximum(cursors - first, 0, out=cursors)


def _source(past: Past) -> Earlier | None:
    """Where more of a history comes from. One constant piece goes back without end."""
    if isinstance(past, OpenPast):
        return past.earlier
    if past.rates.size > 1 or past.pieces[0, :, 1:].any():
        return None
    state = past.pieces[0, :, 0].copy()

    def earlier(known: float, reach: float) -> tuple[Past, Array]:
        older = constant_past(state, reach - known)
        return older._replace(times=older.times - known), np.empty(0)

    return earlier
