"""Itô delay equations dx = f dt + Σk gk dWk, in steps of one size.

The drift takes Heun's step and the noise Euler and Maruyama's, and the past is linear between
steps. So the error of a mean is O(h²) from the drift, and O(h) times the noise's variance.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.integrator import Breakdown, _gauss, _reader, states_at, window_tail
from delaycc.engine.integrate.past import Past, Reader, evaluate
from delaycc.engine.integrate.tableau import TERMS
from delaycc.engine.native import kernel

_STEPS_PER_CALL = 4096
_WORK_PER_CALL = 5_000_000  # reads of the past, about 0.05 s, so that Ctrl-C is heard
_KERNEL_TOLERANCE = 1e-4  # a distributed delay loses far less than this, and than a step's error


@kernel("the stochastic steps")
def _steps(
    reader: Reader, past: Past, first: int, end: int, origin: int, step: float, draws: Array,
    state: Array, slope: Array,
) -> int:  # fmt: skip
    """Fill pieces `first` to `end` of the past, or fewer, and return the next one to fill.

    Piece k uses draws[k − origin]. It stops before a step that is not finite.
    """
    n, root, work = state.size, math.sqrt(step), 0
    u, out, pieces = reader.inputs, reader.outputs, past.pieces
    for k in range(first, end):
        for i in range(n):
            u[i] = pieces[k, i, 0] = state[i]
            pieces[k, i, 1] = 0.0
        work += evaluate(reader, past, k, past.times[k], 0.0, 0.0)
        for i in range(n):
            slope[i], change = out[i], out[i] * step
            for source in range(draws.shape[1]):
                change += out[n * (1 + source) + i] * root * draws[k - origin, source]
            pieces[k, i, 1], u[i] = change, state[i] + change
        work += evaluate(reader, past, k, past.times[k + 1], 0.0, 0.0)
        for i in range(n):
            pieces[k, i, 1] += 0.5 * step * (out[i] - slope[i])
            if not math.isfinite(pieces[k, i, 1]):
                return k
        for i in range(n):
            state[i] += pieces[k, i, 1]
        if work > _WORK_PER_CALL:
            return k + 1
    return end


class Sampler:
    """Sample paths from one history. The field's outputs are f and then each gk, n rows each."""

    def __init__(
        self, field: Field, names: Sequence[str], history: Callable[[Array], Array], step: float
    ) -> None:
        self._field, self._names, self._step = field, names, step
        reader, self._data = _reader(field, _KERNEL_TOLERANCE)
        self._reader = reader._replace(gauss=_gauss(1))  # the midpoint suits a linear piece
        self._kept = math.ceil(field.reach(window_tail(_KERNEL_TOLERANCE)) / step) + 1
        self._count = self._kept + max(_STEPS_PER_CALL, self._kept)
        limits.require(
            self._count * field.size * TERMS, limits.STORED_NUMBERS, "numbers to store the past",
            "Take a longer step.",
        )  # fmt: skip
        self._history = history(np.arange(-self._kept, 1) * step)

    def path(self, times: Array, random: np.random.Generator) -> Array:
        """One path at rising times, with the shape (times, n)."""
        n, step, kept, count = self._field.size, self._step, self._kept, self._count
        past = Past(np.empty(count + 1), np.full(count, 1 / step), np.zeros((count, n, TERMS)))
        past.pieces[:kept, :, 0] = self._history[:-1]
        past.pieces[:kept, :, 1] = np.diff(self._history, axis=0)
        state, slope, values = self._history[-1].copy(), np.empty(n), np.empty((times.size, n))
        self.state = state  # where a path that breaks down has got to
        total, done = math.floor(times[-1] / step) + 1, 0
        for taken in range(0, total, count - kept):
            past.times[:] = np.arange(taken - kept, taken - kept + count + 1) * step
            piece, end = kept, min(count, kept + total - taken)
            draws = random.standard_normal((end - kept, self._field.function.outputs // n - 1))
            self._reader.cursors[:] = kept
            while piece < end:
                before = piece
                piece = _steps(self._reader, past, piece, end, kept, step, draws, state, slope)
                if piece == before:
                    i = int(np.argmin(np.isfinite(past.pieces[piece, :, 1])))
                    raise Breakdown(
                        f"A noisy path becomes NaN or infinite at t = {past.times[piece]:.6g}, in "
                        f"{self._names[i]} = {state[i]:.6g}. Look for a root or logarithm of a "
                        "state that the noise made negative, and write Max(x, 0) there. Otherwise "
                        "weaken the noise, or take a shorter step."
                    )
            last = taken + count - kept >= total
            ready = times.size if last else int(np.searchsorted(times, past.times[end]))
            filled = Past(past.times[: end + 1], past.rates[:end], past.pieces[:end])
            values[done:ready], done = states_at(filled, times[done:ready]), ready
            past.pieces[:kept] = past.pieces[count - kept :]
        return values
