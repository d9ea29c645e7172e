"""Small things that the whole engine shares."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPSILON = float(np.finfo(float).eps)
# Edges that are closer than this share of the largest one differ only by rounding.
_SAME_EDGE = 64 * EPSILON
_T = TypeVar("_T")


class cached(Generic[_T]):
    """`functools.cached_property` without the lock that Python 3.11 shares among all instances.

    That lock would make threads wait for each other, and could be held when a worker is forked.
    """

    def __init__(self, function: Callable[[Any], _T]) -> None:
        self._function = function
        self.__doc__ = function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> _T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._function.__name__] = self._function(instance)
        return value


def frozen(values: Any) -> Array:
    """A read-only copy, for a result to hand out."""
    array = np.array(values)
    array.flags.writeable = False
    return array


def sum_into(rows: Array, values: Array, size: int) -> Array:
    """Add values[e] to row rows[e] of an array of `size` rows."""
    total = np.zeros((size, *values.shape[1:]), dtype=values.dtype)
    if rows.size:
        order = np.argsort(rows, kind="stable")
        present, starts = np.unique(rows[order], return_index=True)
        total[present] = np.add.reduceat(values[order], starts, axis=0)
    return total


def ragged(starts: Array, counts: Array) -> tuple[Array, Array]:
    """For each k, the counts[k] whole numbers from starts[k] on. Returns k and the number."""
    owners = np.arange(counts.size).repeat(counts)
    return owners, np.arange(owners.size) + (starts - np.cumsum(counts) + counts)[owners]


def subdivide(edges: Array, pieces: Array) -> Array:
    """The edges after interval i is cut into pieces[i] equal parts."""
    counts = np.concatenate([[0], np.cumsum(pieces)])
    result: Array = np.interp(np.arange(counts[-1] + 1), counts, edges)
    return result


def merge_edges(*meshes: Array) -> Array:
    """All the edges of several meshes on one interval, without those that rounding set apart."""
    edges: Array = np.sort(np.concatenate(meshes))
    apart = np.diff(edges) > _SAME_EDGE * np.abs(edges).max()
    kept: Array = edges[np.concatenate([[True], apart])]
    kept[0], kept[-1] = meshes[0][0], meshes[0][-1]
    return kept
