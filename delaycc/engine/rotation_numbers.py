"""Native loops for rotation numbers: the phase along a stored solution, and its mean advance."""

from __future__ import annotations

import cmath
import math

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.integrate.past import TERMS, Past, find, value
from delaycc.engine.integrate.stepper import Record
from delaycc.engine.native import inlined, kernel

# The filter is tuned a little below the cycle's frequency, so that the second harmonic of a slowed
# oscillation does not outweigh its first. Both numbers are in units of that frequency.
_CENTRE, _DAMPING = 0.8, 0.45
FILTER_GAIN = abs(1j / (1j + _DAMPING) / (1j * (1 - _CENTRE) + _DAMPING))
FILTER = np.dtype(
    [
        ("mean", np.complex128),
        ("signal", np.complex128),
        ("turns", np.float64),
        ("least", np.float64),
    ]
)
# A crossing is located by this many halvings of a step.
_HALVINGS = 34


@inlined
def _area(past: Past, k: int, weights: Array, time: float) -> complex:
    """The integral of weights · x from the start of piece k up to `time`."""
    x = (time - past.times[k]) * past.rates[k]
    total = 0j
    for i in range(weights.size):
        area = 0.0
        for power in range(TERMS - 1, -1, -1):
            area = (area + past.pieces[k, i, power] * (1 / (power + 1))) * x
        total += weights[i] * area
    return complex(total / past.rates[k])


@inlined
def _filter(state: Record, mean: complex, width: float, turn: complex, keep: float) -> None:
    """Take a `FILTER` record through a cell of this width, in radians, in which u has this mean.

    With the cycle's frequency as the unit, m' = γ (u − m) and z' = (iκ − γ) z + u − m. So z turns
    once in each cycle, and neither a slow drift nor a fast ripple of u moves it much.
    """
    old, excess = state.signal, mean - state.mean
    new = turn * old + complex(width * excess.real, width * excess.imag)
    state.mean += complex((1 - keep) * excess.real, (1 - keep) * excess.imag)
    # The angle passes half a turn where the chord crosses the negative real axis.
    below = new.imag < 0
    side = old.real * new.imag - old.imag * new.real
    state.turns += (below != (old.imag < 0)) * ((side > 0) == below) * (2.0 * below - 1)
    state.signal = new
    state.least = min(state.least, new.real**2 + new.imag**2)


@inlined
def _decay(width: float) -> tuple[complex, float]:
    """The factors by which z and m carry over a cell."""
    keep = math.exp(-_DAMPING * width)
    return keep * cmath.exp(1j * _CENTRE * width), keep


@inlined
def _reading(state: Record) -> tuple[float, float]:
    """The angle of z in turns, and the least |z| since the last reading."""
    size, state.least = math.sqrt(state.least), math.inf
    return state.turns + math.atan2(state.signal.imag, state.signal.real) / (2 * math.pi), size


@kernel("the phase of a forced oscillator")
def filter_past(
    past: Past,
    weights: Array,
    frequency: float,
    period: float,
    cells: int,
    filters: Array,
    first: int,
    phases: Array,
    sizes: Array,
) -> None:
    """Filter u = weights · x through the periods from `first` on, each of so many `cells`.

    phases[j] and sizes[j] get the reading after period first + j. `filters` holds one record.
    """
    state, last, width = filters[0], past.rates.size - 1, period / cells
    turn, keep = _decay(frequency * width)
    k = find(past.times, last, 0, first * period)
    before = _area(past, k, weights, first * period)
    for j in range(phases.size):
        for cell in range(cells):
            end = (first + j + (cell + 1) / cells) * period
            area = -before
            while k < last and past.times[k + 1] < end:
                area += _area(past, k, weights, past.times[k + 1])
                k += 1
            before = _area(past, k, weights, end)
            _filter(state, (area + before) * (1 / width), frequency * width, turn, keep)
        phases[j], sizes[j] = _reading(state)


@kernel("the phases of many forced runs")
def filter_means(
    means: Array,
    weights: Array,
    frequency: float,
    period: float,
    cells: int,
    filters: Array,
    first: int,
    phases: Array,
    sizes: Array,
) -> None:
    """The same for several runs, from the means (cells, n, runs) of their states.

    The readings go to the columns from `first` on of the arrays (runs, periods).
    """
    width = frequency * period / cells
    turn, keep = _decay(width)
    for j in range(len(means) // cells):
        for cell in range(j * cells, (j + 1) * cells):
            for p in range(filters.size):
                mean = 0j
                for i in range(weights.size):
                    x = means[cell, i, p]
                    mean += complex(weights[i].real * x, weights[i].imag * x)
                _filter(filters[p], mean, width, turn, keep)
        for p in range(filters.size):
            phases[p, first + j], sizes[p, first + j] = _reading(filters[p])


@kernel("the spikes of a forced oscillator")
def spike_times(
    past: Past, start: float, state: int, reset: float, threshold: float, armed: Array, out: Array
) -> int:
    """Fill `out` with the times after `start` at which a state passes a threshold. Count them.

    It must have been back beyond `reset` since the last one, which armed[0] remembers.
    """
    count, side = 0, threshold - reset
    for k in range(past.rates.size):
        low, high = past.times[k], past.times[k + 1]
        if (low + high) / 2 < start:
            continue
        end = value(past, k, state, high)
        if (end - reset) * side < 0:
            armed[0] = True
        elif armed[0] and (end - threshold) * side > 0:
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                if (value(past, k, state, middle) - threshold) * side > 0:
                    high = middle
                else:
                    low = middle
            out[count] = high
            count += 1
            armed[0] = False
    return count


@kernel("rotation numbers")
def mean_advance(phases: Array) -> float:
    """The weighted Birkhoff average Σk w(k / N) (phases[k + 1] − phases[k]) / Σk w(k / N).

    With w(s) = exp(−1 / (s (1 − s))), its error on a smooth torus falls faster than any power of N
    (Das, Saiki, Sander and Yorke, 2017).
    """
    count = phases.size - 1
    total = weight = 0.0
    for k in range(count):
        share = (k + 0.5) / count
        w = math.exp(-1 / (share * (1 - share)))
        total += w * (phases[k + 1] - phases[k])
        weight += w
    return total / weight


@kernel("rotation numbers")
def drift(phases: Array, cycles: int, beats: int, enough: float) -> float:
    """The largest |phases[k + beats] − phases[k] − cycles|, or the first one above `enough`."""
    largest = 0.0
    for k in range(phases.size - beats):
        largest = max(largest, abs(phases[k + beats] - phases[k] - cycles))
        if largest > enough:
            break
    return largest


@kernel("rotation numbers")
def least_period(phases: Array, most: int, tolerance: float) -> int:
    """The fewest steps, up to `most`, over which the phase always gains one whole number, or 0."""
    for beats in range(1, min(most, phases.size // 2) + 1):
        cycles = round(phases[beats] - phases[0])
        k = 0
        while k + beats < phases.size and abs(phases[k + beats] - phases[k] - cycles) < tolerance:
            k += 1
        if k + beats == phases.size:
            return beats
    return 0


@kernel("rotation numbers")
def nearest_denominator(number: float, most: int) -> int:
    """The least q, up to `most`, of the fraction p/q that is nearest to a number."""
    best, least = 1, math.inf
    for beats in range(1, most + 1):
        distance = abs(number - round(number * beats) / beats)
        if distance < least:
            best, least = beats, distance
    return best
