"""The derivative of a function of one number whose scale is not known."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from delaycc.engine.arrays import EPSILON, Array

# Steps grow by this factor. It is no power of 2, for which rounding errors could repeat.
_RATIO = 3.7
# One extrapolation uses this many steps, each to both sides.
_LEVELS = 3
# The first step is this share of the argument, which is short enough for any smooth function.
_FIRST_STEP = 1e-7
# Steps range over this factor either way, which is further than any choice of units.
_SPAN = 1e40
# A change below this share of the function's size is mostly rounding. Steps then grow faster.
_VISIBLE = 1e-9
_FAST_RATIO = _RATIO**4
# The search ends at this relative error, which is about the best that differences can give.
_TOLERANCE = 1e-10
# Once the error is below _CONVERGING, so many steps with no gain show that truncation has taken
# over from rounding.
_CONVERGING = 1e-4
_MOST_STALLS = 5


def slope(
    function: Callable[[float], Array | None], at: float, weights: Array
) -> tuple[Array, float]:
    """f'(at) and its relative error in the norm Σ weights · |f|. f is None outside its domain.

    The quotients (f(at + h) − f(at)) / h are extrapolated to h = 0 by a polynomial. The steps
    grow from far too small until two estimates agree, so `at` may be 0, or at the domain's end.
    """

    def norm(values: Array) -> float:
        return float((weights * np.abs(values)).sum())

    centre = function(at)
    best = np.zeros_like(weights)
    error = math.inf
    if centre is None:
        return best, error
    size = norm(centre)
    step = _FIRST_STEP * abs(at) or 1 / _SPAN
    longest = (abs(at) or 1) * _SPAN
    levels: list[dict[float, Array]] = []
    previous = None
    stalls = 0
    constant = False
    while step < longest and error > _TOLERANCE and stalls < _MOST_STALLS:
        sides = {value - at: function(value) for value in (at + step, at - step)}
        quotients = {h: (f - centre) / h for h, f in sides.items() if f is not None}
        if not quotients:
            break
        steepness = max(map(norm, quotients.values()))
        constant = not levels and steepness * step <= _VISIBLE * size
        if constant:
            step *= _FAST_RATIO
            continue
        levels = [*levels, quotients][-_LEVELS:]
        step *= _RATIO
        if len(levels) == _LEVELS:
            estimate = _extrapolated({h: q for level in levels for h, q in level.items()})
            if previous is not None and steepness:
                miss = (norm(estimate - previous) + EPSILON * size / step) / steepness
                stalls = stalls + 1 if miss >= error and error < _CONVERGING else 0
                if miss < error:
                    best, error = estimate, miss
            previous = estimate
    return best, 0.0 if constant else error


def _extrapolated(samples: dict[float, Array]) -> Array:
    """The value at 0 of the polynomial through the samples."""
    shares = [math.prod(k / (k - h) for k in samples if k != h) for h in samples]
    return np.tensordot(shares, list(samples.values()), axes=1)
