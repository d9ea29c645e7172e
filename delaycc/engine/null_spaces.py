"""The exact linear relations among sampled terms, whose sizes may differ by many decades."""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array

# A relation cancels its terms to this part of their size, which allows for rounding in long sums.
_CANCELS = 1e-12
# Each sweep halves the logarithm of the imbalance between rows or columns.
_SWEEPS = 6
# An entry of a unit null vector that is above the first of these can be a pivot. One that is
# below the second is rounding.
_PIVOT = 1e-7
_NOISE = 1e-13


def relations(terms: Array, sizes: Array) -> Array:
    """A basis c, of shape (relations, k), of the solutions of terms @ c = 0.

    `terms` has the shape (samples, k). `sizes` has the same, and bounds what was added up to give
    each term, so that a term that has cancelled counts as zero. Samples that are not finite are
    left out. The basis is in reduced row echelon form, and so depends smoothly on the terms.
    """
    count = terms.shape[1]
    finite = np.isfinite(sizes).all(axis=1) & np.isfinite(terms).all(axis=1)
    if finite.sum() < count or not count:
        return np.empty((0, count))
    terms, sizes = terms[finite], sizes[finite]
    rows, columns = np.ones(len(terms)), np.ones(count)
    for _ in range(_SWEEPS):
        balanced = sizes * rows[:, None] * columns
        rows /= np.sqrt(_or_one(balanced.max(axis=1)))
        columns /= np.sqrt(_or_one(balanced.max(axis=0)))
    rows /= _or_one((sizes * rows[:, None] * columns).max(axis=1))
    _, values, vectors = np.linalg.svd(terms * rows[:, None] * columns, full_matrices=False)
    basis = _echelon(vectors[values <= _CANCELS * np.sqrt(len(terms))]) * columns
    result: Array = basis / basis[np.arange(len(basis)), pivots(basis), None]
    return result


def pivots(basis: Array) -> Array:
    """The first column in which each row is not zero."""
    result: Array = np.argmax(basis != 0, axis=1)
    return result


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def _echelon(basis: Array) -> Array:
    """Gauss-Jordan elimination of orthonormal rows, with what is only rounding set to zero."""
    done = 0
    for column in range(basis.shape[1]):
        if done == len(basis):
            break
        best = done + int(np.argmax(np.abs(basis[done:, column])))
        if abs(basis[best, column]) < _PIVOT:
            basis[done:, column] = 0
            continue
        basis[[done, best]] = basis[[best, done]]
        row = basis[done] / basis[done, column]
        basis = basis - np.outer(basis[:, column], row)
        basis[done] = row
        done += 1
    basis[np.abs(basis) < _NOISE * np.abs(basis).max(axis=1, keepdims=True)] = 0
    return basis
