"""Many runs of a periodically forced equation side by side, in the CPU's vector lanes.

The steps are Adams's, of one size: a predictor of order 8 and a corrector of order 9. They suit a
smooth field that reads only at fixed delays, since all runs then read the same rows of their past.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.native import call_on_grid, inlined, kernel

# Each formula and each read of the past combines this many rows.
ROWS = 8


def _lagrange(nodes: Array, at: Array) -> Array:
    """The weights (len(at), len(nodes)) of the polynomial through some nodes."""
    others = np.array([np.delete(nodes, j) for j in range(nodes.size)])
    result: Array = ((at[:, None, None] - others) / (nodes[:, None] - others)).prod(axis=2)
    return result


def _adams(nodes: Array) -> Array:
    """The weights of the slopes at some nodes, in the integral from 0 to 1."""
    points, weights = legendre.leggauss(ROWS)
    result: Array = weights @ _lagrange(nodes, (points + 1) / 2) / 2
    return result


_PREDICTOR, _CORRECTOR = _adams(-np.arange(ROWS)), _adams(1 - np.arange(ROWS + 1))


class Lanes(NamedTuple):
    """The arrays of some runs. The last axis of those from `past` on runs through them.

    The field's inputs are the n states, a constant of each run, some `signals` of the time alone,
    and then the delayed states. Those are `sources`, read with `stencils` from `back` steps ago and
    before. Row k of `past` and of `slopes`, modulo their lengths, is that after k steps. `errors`
    has the largest correction of each state, which shows whether the step is short enough.
    """

    address: int
    data: Array
    data_address: int
    step: float
    signals: Array
    sources: Array
    back: Array
    stencils: Array
    past: Array
    slopes: Array
    inputs: Array
    outputs: Array
    partial: Array
    errors: Array
    clock: Array

    @staticmethod
    def can_step(field: Field, step: float) -> bool:
        """Whether each read lies far enough back to have rows on both of its sides."""
        return bool((field.fixed.lags[field.size :] >= ROWS // 2 * step).all())

    @classmethod
    def of(
        cls,
        field: Field,
        constants: Array,
        signals: Array,
        step: float,
        history: Callable[[Array], tuple[Array, Array]],
    ) -> Lanes:
        """Runs from one `history`, which gives the states and their slopes as (times, n).

        `signals` has the shape (steps in a period, signals). No delay may be under ROWS / 2 steps.
        """
        n, count = field.function.outputs, constants.size
        steps_ago = field.fixed.lags[field.size :] / step
        back = np.floor(steps_ago).astype(np.int64) - ROWS // 2 + 1
        ages = np.arange(2 ** math.ceil(math.log2(back.max(initial=0) + ROWS + 1)))
        past, slopes = np.empty((ages.size, n, count)), np.empty((ROWS, n, count))
        states, rates = history(-step * ages)
        past[-ages], slopes[-ages[:ROWS]] = states[..., None], rates[:ROWS, :, None]
        inputs = np.zeros((field.fixed.lags.size, count))
        inputs[n] = constants
        address, data = field.function.on_grid()
        return cls(
            address,
            data,
            data.ctypes.data,
            step,
            np.ascontiguousarray(signals),
            np.array(field.fixed.sources[field.size :], dtype=np.int64),
            back,
            _lagrange(np.arange(ROWS), steps_ago - back),
            past,
            slopes,
            inputs,
            outputs=np.zeros((n, count)),
            partial=np.zeros((n, count)),
            errors=np.zeros((n, count)),
            clock=np.zeros(count),
        )

    def only(self, kept: Array) -> Lanes:
        """The runs for which `kept` is true."""
        names = self._fields[self._fields.index("past") :]
        return self._replace(**{name: getattr(self, name).compress(kept, -1) for name in names})


@kernel("the steps of many forced runs")
def take_steps(lanes: Lanes, first: int, stride: int, means: Array) -> None:
    """Go on from step `first`. Each row of `means` (rows, n, runs) is over `stride` steps."""
    past, slopes, inputs, outputs = lanes.past, lanes.slopes, lanes.inputs, lanes.outputs
    rows, n, count = past.shape
    h, partial, errors = lanes.step, lanes.partial, lanes.errors
    period, signals = lanes.signals.shape
    k = first
    for j in range(len(means)):
        for i in range(n):
            for p in range(count):
                means[j, i, p] = 0.0
        for _ in range(stride):
            now, later = k & (rows - 1), (k + 1) & (rows - 1)
            for s in range(signals):
                signal = lanes.signals[(k + 1) % period, s]
                for p in range(count):
                    inputs[n + 1 + s, p] = signal
            for m in range(lanes.sources.size):
                newest, delayed = k + 1 - lanes.back[m], inputs[n + 1 + signals + m]
                _combine(delayed, past, newest, lanes.sources[m], lanes.stencils[m])
            for i in range(n):
                _combine(inputs[i], slopes, k, i, _PREDICTOR)
                _combine(partial[i], slopes, k, i, _CORRECTOR[1:])
                for p in range(count):
                    inputs[i, p] = past[now, i, p] + h * inputs[i, p]
            call_on_grid(lanes.address, lanes.clock, inputs, lanes.data_address, outputs)
            for i in range(n):
                for p in range(count):
                    rise = h * (partial[i, p] + _CORRECTOR[0] * outputs[i, p])
                    past[later, i, p] = past[now, i, p] + rise
                for p in range(count):
                    change = abs(past[later, i, p] - inputs[i, p])
                    errors[i, p] = errors[i, p] if change < errors[i, p] else change
                for p in range(count):
                    inputs[i, p] = past[later, i, p]
                    means[j, i, p] += past[later, i, p] * (1 / stride)
            k += 1
            call_on_grid(lanes.address, lanes.clock, inputs, lanes.data_address, slopes[k % ROWS])


@inlined
def _combine(out: Array, ring: Array, newest: int, i: int, w: Array) -> None:
    """out = Σj w[j] ring[newest − j, i], over ROWS rows. The ring's length is a power of 2."""
    mask = len(ring) - 1
    a, b = ring[newest & mask, i], ring[(newest - 1) & mask, i]
    c, d = ring[(newest - 2) & mask, i], ring[(newest - 3) & mask, i]
    e, f = ring[(newest - 4) & mask, i], ring[(newest - 5) & mask, i]
    g, h = ring[(newest - 6) & mask, i], ring[(newest - 7) & mask, i]
    w0, w1, w2, w3, w4, w5, w6, w7 = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
    for p in range(out.size):
        recent = w0 * a[p] + w1 * b[p] + w2 * c[p] + w3 * d[p]
        out[p] = recent + (w4 * e[p] + w5 * f[p] + w6 * g[p] + w7 * h[p])
