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
    for _ in range(halvings if place.size else 0):
        middle = (low + high) / 2
        same = labels(middle)[row, np.arange(place.size)] == before[row, place]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return low, high


def sign_changes(
    function: Callable[[Array], Array], points: Array, halvings: int
) -> tuple[Array, Array]:
    """Brackets about each change of sign that `points` show in any row of a function."""
    return changes(lambda at: function(at) > 0, points, halvings)
