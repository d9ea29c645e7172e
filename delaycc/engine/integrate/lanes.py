"""Noisy paths side by side, in the lanes of the CPU's vector registers.

The steps are those of `stochastic`. They suit a field that reads only at fixed delays, since all
paths then read the same places of their past.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.native import call_on_grid, inlined, kernel

# More paths than this at once no longer fit the fastest cache.
MOST_LANES = 32
# Random numbers are drawn for this many steps at once. A power of two would crowd the cache's sets.
_STEPS_PER_BATCH = 1000


class _Lanes(NamedTuple):
    """The arrays of some paths. The last axis of each array of values runs through the paths."""

    address: int
    data: int
    # Input m is the state `states[m]`, between the values `back[m]` and `back[m]` − 1 steps ago, at
    # the `share[m]` of the way.
    states: Array
    back: Array
    share: Array
    # Row k modulo their number has the states after k steps, with the shape (n, paths).
    past: Array
    clock: Array
    inputs: Array
    outputs: Array
    slopes: Array


def side_by_side(
    field: Field, history: Array, step: float, times: Array, randoms: Sequence[np.random.Generator]
) -> tuple[Array, Array]:
    """One path for each generator, as (times, paths, n), and whether each stayed finite.

    The field's outputs are f and then each gk. `history` has the states at the steps up to t = 0,
    back to beyond the longest delay, with the shape (steps, n).
    """
    n, count = field.size, len(randoms)
    address, data = field.function.on_grid()
    steps_ago = field.fixed.lags / step
    back = np.floor(steps_ago).astype(np.int64) + 1
    past = np.empty((len(history) + 1, n, count))
    past[np.arange(1 - len(history), 1)] = history[:, :, None]
    lanes = _Lanes(
        address,
        data.ctypes.data,
        np.array(field.fixed.sources, dtype=np.int64),
        back,
        back - steps_ago,
        past,
        np.empty(count),
        np.empty((back.size, count)),
        np.empty((field.function.outputs + field.function.switches, count)),
        np.empty((n, count)),
    )
    places = np.asarray(times, dtype=float) / step
    values = np.empty((times.size, n, count))
    draws = np.empty((count, _STEPS_PER_BATCH, field.function.outputs // n - 1))
    # One step more than the times need shows whether the last of them is sound.
    total = math.floor(places[-1]) + 2
    done = 0
    for first in range(0, total, _STEPS_PER_BATCH):
        steps = min(_STEPS_PER_BATCH, total - first)
        for random, row in zip(randoms, draws, strict=True):
            random.standard_normal(out=row[:steps])
        done = _steps(lanes, first, first + steps, step, draws, places, done, values)
    return values.transpose(0, 2, 1), np.isfinite(past[total % len(past)]).all(axis=0)


@kernel("the stochastic steps of many paths")
def _steps(
    lanes: _Lanes,
    first: int,
    end: int,
    step: float,
    draws: Array,
    places: Array,
    done: int,
    values: Array,
) -> int:
    """Take the steps from `first` to `end`, and return how many of the `values` are filled.

    Those are wanted after `places` steps, and `done` of them were filled before.
    """
    past, outputs, slopes = lanes.past, lanes.outputs, lanes.slopes
    rows, n, count = past.shape
    root = math.sqrt(step)
    now = first % rows
    for k in range(first, end):
        later = now + 1 if now + 1 < rows else 0
        _evaluate(lanes, now, k * step)
        for i in range(n):
            for p in range(count):
                slopes[i, p] = outputs[i, p]
                past[later, i, p] = past[now, i, p] + step * outputs[i, p]
            for source in range(draws.shape[2]):
                for p in range(count):
                    kick = outputs[n * (1 + source) + i, p] * draws[p, k - first, source]
                    past[later, i, p] += root * kick
        _evaluate(lanes, later, (k + 1) * step)
        for i in range(n):
            for p in range(count):
                past[later, i, p] += 0.5 * step * (outputs[i, p] - slopes[i, p])
        while done < places.size and places[done] < k + 1:
            share = places[done] - k
            for i in range(n):
                for p in range(count):
                    rise = past[later, i, p] - past[now, i, p]
                    values[done, i, p] = past[now, i, p] + share * rise
            done += 1
        now = later
    return done


@inlined
def _evaluate(lanes: _Lanes, row: int, time: float) -> None:
    """Fill the outputs at a time, at which the states are in this `row` of the past."""
    past, inputs = lanes.past, lanes.inputs
    rows, n, count = past.shape
    for p in range(count):
        lanes.clock[p] = time
    for i in range(n):
        for p in range(count):
            inputs[i, p] = past[row, i, p]
    for m in range(n, lanes.states.size):
        i, share = lanes.states[m], lanes.share[m]
        older = row - lanes.back[m]
        older += rows if older < 0 else 0
        newer = older + 1 if older + 1 < rows else 0
        for p in range(count):
            inputs[m, p] = past[older, i, p] + share * (past[newer, i, p] - past[older, i, p])
    call_on_grid(lanes.address, lanes.clock, inputs, lanes.data, lanes.outputs)
