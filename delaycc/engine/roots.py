"""Roots of functions of one variable, many at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from delaycc.engine.arrays import Array


def changes(labels: Callable[[Array], Array], points: Array, halvings: int) -> tuple[Array, Array]:
    """Brackets, by bisection, about each change of value that `points` show in any row.

    `labels` takes points of shape (m,) to discrete values, such as signs, of shape (rows, m).
    """
    before = labels(points)
    row, place = np.nonzero(before[:, :-1] != before[:, 1:])
    low, high = points[place], points[place + 1]
    if not place.size:
        return low, high
    for _ in range(halvings):
        middle = (low + high) / 2
        same = labels(middle)[row, np.arange(place.size)] == before[row, place]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return low, high


def sign_changes(
    function: Callable[[Array], Array], points: Array, halvings: int
) -> tuple[Array, Array]:
    """Brackets about each change of sign that `points` show in any row of a function."""
    return changes(lambda at: function(at) > 0, points, halvings)


def newton(
    function: Callable[[Array], tuple[Array, Array]],
    start: Array,
    steps: int,
    *,
    within: tuple[Array | float, Array | float] | None = None,
    longest: float | None = None,
) -> tuple[Array, Array]:
    """Points at which f rises through 0, by a fixed number of steps x → x − f(x) / f'(x).

    `function` gives f and f', each with the shape of `start`. No step is longer than `longest` or
    leaves the bounds `within`, and a point at which f does not rise stays where it is.

    Returns the points and the last step before it was shortened, which is infinite where f' <= 0.
    """
    points = start
    for _ in range(steps):
        value, slope = function(points)
        rising = slope > 0
        step = np.divide(-value, slope, out=np.zeros(np.shape(slope)), where=rising)
        points = points + (step if longest is None else np.clip(step, -longest, longest))
        if within is not None:
            points = np.minimum(np.maximum(points, within[0]), within[1])
    return points, np.where(rising, step, np.inf)
