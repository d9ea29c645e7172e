"""Itô delay equations dx = f dt + Σk gk dWk, in steps of one size.

The drift takes Heun's step and the noise Euler and Maruyama's, and the past is linear between
steps. So the error of a mean is O(h²) from the drift, and O(h) times the noise's variance.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.integrator import WORK_PER_CALL, Breakdown
from delaycc.engine.integrate.lanes import MOST_LANES, side_by_side
from delaycc.engine.integrate.lowering import lower_reads
from delaycc.engine.integrate.past import TERMS, Past, Reader, evaluate, states_at
from delaycc.engine.integrate.varying import LAG
from delaycc.engine.native import inlined, kernel
from delaycc.errors import ModelError

# Random numbers are drawn, and the past is moved back, once in at least this many steps.
_STEPS_PER_BATCH = 4096
# A large network takes shorter batches, of about this many steps times states.
_STATES_PER_BATCH = 2**19
# A distributed delay loses far less of its kernel than this, and than a step's error.
_KERNEL_TOLERANCE = 1e-4
# A lag is negative, and not just rounded, once it is below zero by this share of a step.
_NEGATIVE_LAG = 1e-6
# When a lag outgrows the past that is kept, this many times that lag is kept instead.
_LAG_GROWTH = 2.0
# Paths that are stepped at once keep at most this many numbers of their past.
_PAST_OF_LANES = 2**22


@kernel("the stochastic steps")
def _steps(
    reader: Reader,
    past: Past,
    first: int,
    end: int,
    origin: int,
    step: float,
    draws: Array,
    state: Array,
    slope: Array,
    lags: Array,
    longest: float,
) -> int:
    """Fill pieces `first` to `end` of the past, or fewer, and return the next one to fill.

    With h the step and ξ = draws[k − origin], which has a normal number for each source and unit,

        y = x + h f(t, x) + √h Σj gj(t, x) ξ[j],      x(t + h) = y + h (f(t + h, y) − f(t, x)) / 2.

    `state` is x, and `slope` is room for f. It stops before a step that is not finite, or in which
    one of the varying `lags`, as the reader leaves them, is negative or exceeds the `longest`.
    """
    n = state.size
    width = n // draws.shape[2]
    root = math.sqrt(step)
    inputs, outputs, pieces = reader.inputs, reader.outputs, past.pieces
    work = 0
    for k in range(first, end):
        for i in range(n):
            inputs[i] = pieces[k, i, 0] = state[i]
            pieces[k, i, 1] = 0.0
        work += evaluate(reader, past, k, past.times[k], 0.0, 0.0)
        if _out_of_range(lags, step, longest):
            return k
        for i in range(n):
            slope[i] = outputs[i]
            change = outputs[i] * step
            unit = i // width
            for source in range(draws.shape[1]):
                change += outputs[n * (1 + source) + i] * root * draws[k - origin, source, unit]
            pieces[k, i, 1] = change
            inputs[i] = state[i] + change
        work += evaluate(reader, past, k, past.times[k + 1], 0.0, 0.0)
        if _out_of_range(lags, step, longest):
            return k
        for i in range(n):
            pieces[k, i, 1] += 0.5 * step * (outputs[i] - slope[i])
            if not math.isfinite(pieces[k, i, 1]):
                return k
        for i in range(n):
            state[i] += pieces[k, i, 1]
        if work > WORK_PER_CALL:
            return k + 1
    return end


@inlined
def _out_of_range(lags: Array, step: float, longest: float) -> bool:
    found = False
    for h in range(lags.size):
        found |= lags[h] < -_NEGATIVE_LAG * step or lags[h] > longest
    return found


class Loss(NamedTuple):
    """The time at which a path ends early, its last finite state, and the error that says so."""

    time: float
    state: Array
    error: Breakdown


class Sampler:
    """Sample paths from one history. The field's outputs are f and then each gk, n rows each.

    The states are those of some equal `units`, one after another, each with its own processes.
    """

    def __init__(
        self,
        field: Field,
        names: Sequence[str],
        history: Callable[[Array], Array],
        step: float,
        units: int = 1,
    ) -> None:
        if field.neutral or field.events is not None:
            raise ModelError(
                "Noise cannot be simulated in a model with events or with a delayed derivative: a "
                "noisy path has no derivative, and its fixed steps do not locate an event. Use "
                "the reduced equations, or simulate the model without noise."
            )
        self._field = field
        self._names = names
        self._history_at = history
        self._step = step
        self._units = units
        self._sources = field.function.outputs // field.size - 1
        # The midpoint rule suits a linear piece.
        self._reads = lower_reads(field, _KERNEL_TOLERANCE, gauss_points=1)
        linked = self._reads.linked
        self._lags = np.empty(0) if linked is None else linked.heads[LAG]
        self._size = field.size
        self._keep(max(self._reads.reach, field.reach(_KERNEL_TOLERANCE) if field.varying else 0))

    def _keep(self, reach: float) -> None:
        """Let the past hold the pieces within a reach, and then those of one batch."""
        self._kept = math.ceil(reach / self._step) + 1
        self._batch = max(min(_STEPS_PER_BATCH, _STATES_PER_BATCH // self._size), self._kept)
        limits.require(
            (self._kept + self._batch) * self._size * TERMS,
            limits.STORED_NUMBERS,
            "numbers to store the past",
            "Take a longer step.",
        )
        self._history = self._history_at(np.arange(-self._kept, 1) * self._step)
        if self._reads.linked is not None:
            self._reads.linked.cut_panels(reach, reach)

    def paths(
        self, times: Array, seeds: Sequence[np.random.SeedSequence]
    ) -> list[tuple[Array, Loss | None]]:
        """`path` for each seed. With only fixed delays, several are stepped at once."""
        if len(self._field.reads) > 1 or self._units > 1:
            return [self.path(times, np.random.default_rng(seed)) for seed in seeds]
        drawn: list[tuple[Array, Loss | None]] = []
        lanes = int(np.clip(_PAST_OF_LANES // self._history.size, 1, MOST_LANES))
        for first in range(0, len(seeds), lanes):
            some = seeds[first : first + lanes]
            randoms = [np.random.default_rng(seed) for seed in some]
            values, finite = side_by_side(self._field, self._history, self._step, times, randoms)
            # A path that is lost is drawn again by itself, which finds when and why.
            drawn += [
                (values[:, p], None) if finite[p] else self.path(times, np.random.default_rng(seed))
                for p, seed in enumerate(some)
            ]
        return drawn

    def path(
        self,
        times: Array,
        random: np.random.Generator,
        advanced: Callable[[int], object] | None = None,
    ) -> tuple[Array, Loss | None]:
        """One path at rising times, with the shape (times, n), and its loss if it breaks down.

        A lost path is NaN after the time of the loss. One that reads further back than was kept is
        drawn again from the same random numbers. `advanced` is told how many more times are done.
        """
        first_draw = random.bit_generator.state
        while True:
            values, loss = self._path(times, random, advanced)
            longest = float(self._lags.max(initial=0.0))
            if loss is None or not self._kept * self._step < longest < math.inf:
                return values, loss
            self._keep(_LAG_GROWTH * longest)
            random.bit_generator.state = first_draw

    def _path(
        self, times: Array, random: np.random.Generator, advanced: Callable[[int], object] | None
    ) -> tuple[Array, Loss | None]:
        step, kept, batch = self._step, self._kept, self._batch
        state = self._history[-1].copy()
        count = kept + batch
        pieces = np.zeros((count, state.size, TERMS))
        past = Past(np.empty(count + 1), np.full(count, 1 / step), pieces)
        past.pieces[:kept, :, 0] = self._history[:-1]
        past.pieces[:kept, :, 1] = np.diff(self._history, axis=0)
        values = np.empty((times.size, state.size))
        # One step more than the times need shows whether the last of them is sound.
        total = math.floor(times[-1] / step) + 2
        done = 0
        for taken in range(0, total, batch):
            past.times[:] = np.arange(taken - kept, taken + batch + 1) * step
            end = kept + min(batch, total - taken)
            draws = random.standard_normal((end - kept, self._sources, self._units))
            reached = self._fill(past, end, draws, state)
            ready = int(np.searchsorted(times, past.times[reached], side="right"))
            filled = Past(past.times[: reached + 1], past.rates[:reached], past.pieces[:reached])
            values[done:ready] = states_at(filled, times[done:ready])
            if reached < end:
                loss = self._loss(past, reached, state)
                values[times > loss.time] = np.nan
                return values, loss
            if advanced is not None:
                advanced(ready - done)
            done = ready
            past.pieces[:kept] = past.pieces[batch:]
        return values, None

    def _fill(self, past: Past, end: int, draws: Array, state: Array) -> int:
        """Take the steps of one batch. Returns `end`, or else the piece that is not finite."""
        reader, kept, step = self._reads.reader, self._kept, self._step
        slope = np.empty(state.size)
        reader.cursors[:] = self._kept
        piece = self._kept
        while piece < end:
            arrays = draws, state, slope, self._lags
            reached = _steps(reader, past, piece, end, kept, step, *arrays, kept * step)
            if reached == piece:
                break
            piece = reached
        return piece

    def _loss(self, past: Past, piece: int, state: Array) -> Loss:
        """The step before a piece that is not finite led there, so it is given up too."""
        time = max(0.0, float(past.times[piece - 1]))
        negative = np.flatnonzero(self._lags < -_NEGATIVE_LAG * self._step)
        if negative.size and self._reads.linked is not None:
            error = Breakdown(
                f"On a noisy path the delay of {self._reads.linked.head_reads[negative[0]].text} "
                f"turns negative at t = {past.times[piece]:.6g}. Bound it with Max(delay, 0), or "
                "weaken the noise."
            )
            return Loss(time, state, error)
        i = int(np.argmin(np.isfinite(past.pieces[piece, :, 1])))
        error = Breakdown(
            f"A noisy path becomes NaN or infinite at t = {past.times[piece]:.6g}, in "
            f"{self._names[i]} = {state[i]:.6g}. Look for a root or logarithm of a "
            "state that the noise made negative, and write Max(x, 0) there. Otherwise "
            "weaken the noise, or take a shorter step."
        )
        return Loss(time, state, error)
