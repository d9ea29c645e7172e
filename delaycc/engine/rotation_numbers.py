"""Native loops for rotation numbers: the phase along a stored solution, and its mean advance."""

from __future__ import annotations

import cmath
import math

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.integrate.past import TERMS, Past, find, value
from delaycc.engine.native import inlined, kernel

# The filter is tuned a little below the cycle's frequency, so that the second harmonic of a slowed
# oscillation does not outweigh its first. Both numbers are in units of that frequency.
_CENTRE, _DAMPING = 0.8, 0.45
FILTER_GAIN = abs(1j / (1j + _DAMPING) / (1j * (1 - _CENTRE) + _DAMPING))
FILTER = np.dtype([("mean", np.complex128), ("signal", np.complex128), ("turns", np.float64)])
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


@kernel("the phase of a forced oscillator")
def filtered_phases(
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
    """Follow z through the periods from `first` on, where u = weights · x and ω = `frequency`:

        m' = γω (u − m),      z' = (iκ − γ) ω z + ω (u − m).

    So z turns once in each cycle, and neither a slow drift nor a fast ripple of x moves it much.
    In each of the `cells` of a period, u is replaced by its mean. phases[j] gets the angle of z at
    the end of period first + j, in turns, and sizes[j] the least |z| in it. `filters` holds one
    `FILTER` record, which carries on from call to call.
    """
    state, last = filters[0], past.rates.size - 1
    width = period / cells
    keep = math.exp(-_DAMPING * frequency * width)
    turn = keep * cmath.exp(1j * _CENTRE * frequency * width)
    mean, signal, turns = state.mean, state.signal, state.turns
    k = find(past.times, last, 0, first * period)
    before = _area(past, k, weights, first * period)
    for j in range(phases.size):
        least = math.inf
        for cell in range(cells):
            end = (first + j + (cell + 1) / cells) * period
            area = -before
            while k < last and past.times[k + 1] < end:
                area += _area(past, k, weights, past.times[k + 1])
                k += 1
            before = _area(past, k, weights, end)
            excess = (area + before) * (1 / width) - mean
            mean += (1 - keep) * excess
            new = turn * signal + frequency * width * excess
            # The angle passes half a turn where the chord crosses the negative real axis.
            if (new.imag < 0) != (signal.imag < 0):
                anticlockwise = (signal.conjugate() * new).imag > 0
                if anticlockwise == (new.imag < 0):
                    turns += 1.0 if anticlockwise else -1.0
            signal = new
            least = min(least, new.real**2 + new.imag**2)
        phases[j] = turns + math.atan2(signal.imag, signal.real) / (2 * math.pi)
        sizes[j] = math.sqrt(least)
    state.mean, state.signal, state.turns = mean, signal, turns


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
