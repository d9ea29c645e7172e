"""The rotations among a field's symmetries, cleaned to exact numbers and checked."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations

import numpy as np

from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.symmetry.algebra import (
    Algebra,
    finite_sample,
    null_space,
    sample_times,
    symmetry_algebra,
)
from delaycc.engine.symmetry.rotation import Rotation

# An entry of a generator is known to about this share of the largest. A smaller one is zero, and
# one that is this close to a round number is that number.
_KNOWN = 1e-8
# A round number has this many digits, or is a fraction with at most this denominator. So is the
# ratio of two harmonics.
_ROUND_DIGITS = 4
_LARGEST_DENOMINATOR = 12
# A symmetry leaves the field unchanged to this share of its terms, after each of these angles.
_UNCHANGED = 1e-11
_TRIAL_ANGLES = (1.0, 2.6, 4.5)
# G has two entries that differ by the square of this ratio of scales, and only just shows both.
_HIDDEN = 1e-3
# The matrices of a rotation are dense, and take too long beyond this many states.
_MOST_STATES = 1200


def find_rotations(field: Field, state: Array, scale: Array) -> tuple[Rotation, ...]:
    """The rotations under which a field is equivariant, if they commute.

    The field is sampled near `state`, within a part of `scale`, which is the size that each state
    has in a solution, or 0 if that is not known. Both have the shape (n,).
    """
    if not 1 < field.size <= _MOST_STATES or field.events is not None or _all_differ(field):
        return ()
    grid = GridField(field)
    for trial in _scales(scale):
        function = finite_sample(grid, state, trial)
        algebra = None if function is None else symmetry_algebra(grid, function, trial)
        if function is not None and algebra is not None:
            found = _rotations(grid, function, algebra, trial)
            if found:
                return found
    return ()


def is_equivariant(grid: GridField, rotation: Rotation, function: Periodic) -> bool:
    """Whether the field along a turned function is the turned field, to within rounding."""
    times = sample_times(function)
    slopes, sizes = _slopes(grid, function, times)
    for angle in _TRIAL_ANGLES:
        turned, more = _slopes(grid, rotation.turned(angle, function), times)
        allowed = _UNCHANGED * (more + sizes + sizes @ np.abs(rotation.matrix).T)
        if not (np.abs(turned - rotation.rotate(angle, slopes)) <= allowed).all():
            return False
    return True


def _slopes(grid: GridField, function: Periodic, times: Array) -> tuple[Array, Array]:
    """The field along a function, and the size of its terms, each of shape (times, states)."""
    taps = grid.taps(function, times)
    slopes, entries = grid.derivatives(times, taps)
    rows, tap = grid.pattern
    terms = sum_into(rows, np.abs(entries * taps[tap]), grid.size)
    return slopes.T, (terms + np.abs(slopes)).T


def _all_differ(field: Field) -> bool:
    """Whether no two states are read at the same delays, as partners in a rotation are."""
    if len(field.reads) > 1:
        return False
    totals = np.sort(np.bincount(field.fixed.sources, field.fixed.lags))
    return bool((np.diff(totals) > _KNOWN * totals[1:]).all())


def _scales(scale: Array) -> Iterator[Array]:
    """The scales to try. A state that has not left zero takes that of the state before.

    So does, at a second try, one that has hardly left it, since it would hide half of G.
    """
    known = np.flatnonzero(scale > 0)
    before = np.searchsorted(known, np.arange(scale.size), side="right") - 1
    scale = scale[known[np.maximum(before, 0)]] if known.size else np.ones(scale.size)
    yield scale
    previous = np.append(0.0, scale[:-1])
    if (scale < _HIDDEN * previous).any():
        yield np.where(scale < _HIDDEN * previous, previous, scale)


def _rotations(
    grid: GridField, function: Periodic, algebra: Algebra, scale: Array
) -> tuple[Rotation, ...]:
    n = grid.size
    basis = algebra.basis
    if len(basis) > 1:
        # This parts the rotations from any scaling, which lies on the diagonal.
        basis = null_space(basis[:, algebra.rows == algebra.columns].T) @ basis
    found = []
    for vector in _echelon(basis):
        affine = np.zeros((n, n + 1))
        affine[algebra.rows, algebra.columns] = vector
        speed = _unit_speed(affine[:, :n])
        if speed is None:
            continue
        affine *= scale[:, None] / np.append(scale, 1.0) / speed
        for entries in (_rounded(affine), affine):
            rotation = Rotation(entries[:, n] + 0.0, entries[:, :n] + 0.0)
            if _is_proper(rotation) and is_equivariant(grid, rotation, function):
                found.append(rotation)
                break
    commute = all(_commute(first, second) for first, second in combinations(found, 2))
    if not commute or any(_is_linear(grid, rotation, function) for rotation in found):
        return ()
    return tuple(found)


def _echelon(basis: Array) -> Array:
    """The same span, in reduced row echelon form, so that each generator moves few states."""
    rows = basis.copy()
    for done in range(len(rows)):
        sizes = np.abs(rows[done:]).max(axis=0)
        column = int(np.argmax(sizes > math.sqrt(_KNOWN) * sizes.max()))
        pivot = done + int(np.argmax(np.abs(rows[done:, column])))
        rows[[done, pivot]] = rows[[pivot, done]]
        pivot_row = rows[done] / rows[done, column]
        rows -= np.outer(rows[:, column], pivot_row)
        rows[done] = pivot_row
    largest = np.abs(rows).max(axis=1, keepdims=True, initial=0)
    return np.where(np.abs(rows) > _KNOWN * largest, rows, 0.0)


def _unit_speed(matrix: Array) -> float | None:
    """What G is divided by to have the eigenvalues ±im with whole m, or None if nothing does that.

    The sign makes the first state turn toward its partner, as Re E does toward Im E.
    """
    turns = matrix.any(axis=1)
    block = matrix[np.ix_(turns, turns)]
    values = np.linalg.eigvals(block)
    speeds = values.imag[values.imag > math.sqrt(_KNOWN) * np.abs(values).max(initial=0)]
    if not speeds.size or np.abs(values.real).max() > _KNOWN * speeds.max():
        return None
    ratios = speeds / speeds.min()
    fractions = [Fraction(ratio).limit_denominator(_LARGEST_DENOMINATOR) for ratio in ratios]
    if not np.allclose(np.array(fractions, dtype=float), ratios, rtol=_KNOWN, atol=0):
        return None
    speed = float(speeds.min()) / math.lcm(*(fraction.denominator for fraction in fractions))
    partner = 1 + np.flatnonzero(block[0, 1:])[0]
    return math.copysign(speed, -block[0, partner])


def _rounded(affine: Array) -> Array:
    """The entries, with a round number in place of each that is close to one."""
    result = affine.copy()
    for place in zip(*np.nonzero(affine), strict=True):
        value = float(affine[place])
        fraction = float(Fraction(value).limit_denominator(_LARGEST_DENOMINATOR))
        for near in (float(f"{value:.{_ROUND_DIGITS}g}"), fraction):
            if math.isclose(near, value, rel_tol=_KNOWN):
                result[place] = near
    return result


def _is_proper(rotation: Rotation) -> bool:
    """Whether the closed form of the flow has G x + g as its velocity, which a shear does not."""
    matrix, centre = rotation.matrix, rotation.centre
    rebuilt = np.sum([m * quarter for m, _, quarter in rotation.planes], axis=0)
    sizes = np.abs(matrix) @ np.abs(matrix) @ np.abs(matrix)
    shift = np.abs(rotation(centre) - rotation.drift)
    return bool(
        (np.abs(rebuilt - matrix) <= _KNOWN * sizes).all()
        and (shift <= _KNOWN * np.abs(matrix) @ np.abs(centre)).all()
    )


def _commute(first: Rotation, second: Rotation) -> bool:
    one, other = (np.column_stack([each.matrix, each.offset]) for each in (first, second))
    difference = first.matrix @ other - second.matrix @ one
    return bool((np.abs(difference) <= _KNOWN * np.abs(first.matrix) @ np.abs(other)).all())


def _is_linear(grid: GridField, rotation: Rotation, function: Periodic) -> bool:
    """Whether the planes can be stretched as well as turned, so that no wave is isolated."""
    projection = np.sum([plane for _, plane, _ in rotation.planes], axis=0)
    series = function.series + function.series @ projection.T
    series[:, 0] -= projection @ rotation.centre
    times = sample_times(function)
    slopes, _ = _slopes(grid, function, times)
    doubled, sizes = _slopes(grid, Periodic(function.mesh, series), times)
    return bool((np.abs(doubled - slopes - slopes @ projection.T) <= _UNCHANGED * sizes).all())
