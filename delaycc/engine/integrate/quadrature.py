"""Native, adaptive quadrature for a window whose ends, and so whose panels, are not known before.

The window is cut at the edges of the past's pieces and of the kernel's panels. Each part takes
Lobatto's rule, whose nodes at both ends show any switch or steep edge in it.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import EPSILON, Array
from delaycc.engine.integrate.addresses import array_from
from delaycc.engine.integrate.past import INTEGRAND_WORK, Past, find, value
from delaycc.engine.integrate.stepper import Record
from delaycc.engine.native import call, helper

_POINTS = 9
_LAST_LEGENDRE = legendre.Legendre.basis(_POINTS - 1)
_LOBATTO = np.concatenate([[-1.0], _LAST_LEGENDRE.deriv().roots(), [1.0]])
_NODES = (_LOBATTO + 1) / 2
_WEIGHTS = 1 / (_POINTS * (_POINTS - 1) * _LAST_LEGENDRE(_LOBATTO) ** 2)
# These rows give the last two Legendre coefficients of the values at the nodes.
_LAST_TERMS = np.linalg.inv(legendre.legvander(_LOBATTO, _POINTS - 1))[-2:].copy()
# The rule has twice the degree of those terms, so its relative error is about their square. They
# may be this share of the root of the tolerance.
_SMOOTH_SHARE = 0.3
# The nodes at the ends stay inside by this share of the lag, since a kernel may jump on an edge.
_INSET = 8 * EPSILON
# A part below this share of its lag has too few floats in it to be halved.
_NARROWEST = 256 * EPSILON
# An integrand that needs more halvings than this in one window is rounding noise.
_MOST_HALVINGS = 2000


@helper
def integrate_window(
    read: Record,
    link: Record,
    past: Past,
    time: float,
    lower: float,
    upper: float,
    tolerance: float,
    inputs: Array,
    arguments: Array,
    results: Array,
) -> float:
    """∫ integrand(s, fixed inputs, x(time − s)) ds from `lower` to `upper`, for a `varying.READ`.

    The first sweep halves nothing, and finds the integral of the absolute value. If some part is
    off by more than `tolerance` of that, a second sweep halves the parts until none is.
    """
    if not math.isfinite(upper - lower):
        return math.nan
    fixed = array_from(read.fixed, (read.fixed_count,), np.int64)
    edges = array_from(read.edges, (read.edge_count,), np.float64)
    for j in range(fixed.size):
        arguments[1 + j] = inputs[fixed[j]]
    end = min(max(lower, upper), time - past.times[0])
    smooth = _SMOOTH_SHARE * math.sqrt(tolerance)
    allowed = math.inf
    total = 0.0
    for _ in range(2):
        total = mass = worst = 0.0
        halvings = panel = 0
        low = min(lower, upper)
        width = math.inf
        k = read.cursor = find(past.times, link.last, read.cursor, time - low)
        while low < end:
            while k > 0 and time - past.times[k] <= low:
                k -= 1
            while panel < edges.size and edges[panel] <= low:
                panel += 1
            high = min(end, low + width)
            if k > 0:
                high = min(high, time - past.times[k])
            if panel < edges.size:
                high = min(high, edges[panel])
            part, size, error = _part(read, past, k, time, low, high, smooth, arguments, results)
            link.work += _POINTS * (INTEGRAND_WORK + read.sliding_count)
            divisible = high - low > _NARROWEST * abs(high) and halvings < _MOST_HALVINGS
            if error > allowed and divisible:
                width = (high - low) / 2
                halvings += 1
                continue
            total += part
            mass += size
            worst = max(worst, error)
            width *= 2
            low = high
        allowed = tolerance * mass
        if not worst > allowed:
            break
    return total if upper >= lower else -total


@helper
def _part(
    read: Record,
    past: Past,
    k: int,
    time: float,
    low: float,
    high: float,
    smooth: float,
    arguments: Array,
    results: Array,
) -> tuple[float, float, float]:
    """The integral from `low` to `high` on piece k, that of the absolute value, and the error.

    The error is 0 if the last terms are below the share `smooth` of the values. The ends are left
    out of the absolute value, and of the integral if they are infinite, as a kernel may be.
    """
    sliding = array_from(read.sliding, (read.sliding_count,), np.int64)
    width = high - low
    inset = min(_INSET * abs(low), width / 4), min(_INSET * abs(high), width / 4)
    total = size = odd = even = largest = 0.0
    switched = False
    for q in range(_POINTS):
        lag = min(max(low + width * _NODES[q], low + inset[0]), high - inset[1])
        arguments[0] = lag
        for j in range(sliding.size):
            arguments[1 + read.fixed_count + j] = value(past, k, sliding[j], time - lag)
        call(read.integrand, time, arguments, read.integrand_data, results)
        height = results[0]
        if 0 < q < _POINTS - 1:
            size += _WEIGHTS[q] * abs(height)
        elif not math.isfinite(height):
            height = 0.0
        total += _WEIGHTS[q] * height
        odd += _LAST_TERMS[0, q] * height
        even += _LAST_TERMS[1, q] * height
        largest = max(largest, abs(height))

        # The switches at the first node are kept behind the integrand's outputs.
        for j in range(1, 1 + read.switches):
            if q == 0:
                results[read.switches + j] = results[j]
            switched |= (results[j] > 0) != (results[read.switches + j] > 0)
    tail = abs(odd) + abs(even)
    error = tail if switched or tail > smooth * largest else 0.0
    return width * total, width * size, width * error
