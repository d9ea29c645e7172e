"""The derivative of a function of one number whose scale is not known."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from delaycc.engine.arrays import EPSILON, Array

# From one step to the next. It is no power of 2, for which rounding errors could repeat.
_RATIO = 3.7
_LEVELS = 3  # steps, each to both sides, in one extrapolation
_SPAN = 1e40  # steps range over this factor either way: further than any choice of units
_VISIBLE = 1e-9  # of the function's size: a smaller change is mostly rounding, and is hurried past
_ENOUGH = 1e-10
_PATIENCE = 5  # steps with no gain, after which truncation has taken over from rounding


def slope(
    function: Callable[[float], Array | None], at: float, weights: Array
) -> tuple[Array, float]:
    """f'(at) and its relative error in the norm Σ weights · |f|. f is None outside its domain.

    The quotients (f(at + h) − f(at)) / h are extrapolated to h = 0 by a polynomial. The steps
    grow from far too small until two estimates agree, so `at` may be 0, or at the domain's end.
    """

    def norm(values: Array) -> float:
        return float((weights * np.abs(values)).sum())

    centre, best, error = function(at), np.zeros_like(weights), math.inf
    if centre is None:
        return best, error
    size, step, last = norm(centre), 1e-7 * abs(at) or 1 / _SPAN, (abs(at) or 1) * _SPAN
    levels: list[dict[float, Array]] = []
    before, waited, constant = None, 0, False
    while step < last and error > _ENOUGH and waited < _PATIENCE:
        sides = {value - at: function(value) for value in (at + step, at - step)}
        quotients = {h: (f - centre) / h for h, f in sides.items() if f is not None}
        if not quotients:
            break
        steepness = max(map(norm, quotients.values()))
        if not levels and steepness * step <= _VISIBLE * size:
            constant, step = True, step * _RATIO**4
            continue
        levels, constant, step = [*levels, quotients][-_LEVELS:], False, step * _RATIO
        if len(levels) == _LEVELS:
            estimate = _extrapolated({h: q for level in levels for h, q in level.items()})
            if before is not None and steepness:
                miss = (norm(estimate - before) + EPSILON * size / step) / steepness
                waited = waited + 1 if miss >= error and error < 1e-4 else 0
                if miss < error:
                    best, error = estimate, miss
            before = estimate
    return best, 0.0 if constant else error


def _extrapolated(samples: dict[float, Array]) -> Array:
    """The value at 0 of the polynomial through the samples."""
    shares = [math.prod(k / (k - h) for k in samples if k != h) for h in samples]
    return np.tensordot(shares, list(samples.values()), axes=1)
