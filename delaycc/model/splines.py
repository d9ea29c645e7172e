"""A cubic spline through samples that does not ring at a jump or a kink."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# A slope or a bend marks a corner if it is this many times those beside it. In smooth data the
# ratio reaches 5, next to a point of inflection.
_ABRUPT = 8.0
# Samples crowd around a jump if they are this many times closer than those beside it.
_CLOSER = 4.0
# Differences below this share of the largest sample are rounding.
_ROUNDING = 64 * float(np.finfo(float).eps)


class Cubics(NamedTuple):
    """After sample k, column i is Σj coefficients[k, i, j] (t − times[k])^j, for j up to 3.

    `corners` has the times at which the slope of some column may jump.
    """

    coefficients: Array
    corners: Array


def cubics_through(times: Array, values: Array) -> Cubics:
    """Join samples, of the shapes (m,) and (m, n), with a not-a-knot spline between corners.

    Smooth data have no corner, and so keep the spline's fourth order. A jump has a corner at each
    end, and is crossed by a straight line.
    """
    from scipy.interpolate import CubicSpline

    corners = _corners(times, values)
    coefficients = np.zeros((times.size - 1, values.shape[1], 4))
    coefficients[..., 0] = values[:-1]
    coefficients[..., 1] = np.diff(values, axis=0) / np.diff(times)[:, None]
    columns_with: dict[tuple[int, ...], list[int]] = {}
    for column, marked in enumerate(corners.T):
        columns_with.setdefault(tuple(np.flatnonzero(marked)), []).append(column)
    for places, columns in columns_with.items():
        for first, last in itertools.pairwise([0, *places, times.size - 1]):
            if last - first > 1:
                spline = CubicSpline(times[first : last + 1], values[first : last + 1, columns])
                coefficients[first:last, columns] = spline.c[::-1].transpose(1, 2, 0)
    return Cubics(coefficients, times[corners.any(axis=1)])


def _corners(times: Array, values: Array) -> Array:
    """Whether each sample, other than the first and the last, is a corner of its column."""
    corners = np.zeros(values.shape, dtype=bool)
    if times.size > 2:
        widths = np.diff(times)[:, None]
        slopes = np.diff(values, axis=0) / widths
        rounding = _ROUNDING * np.abs(values).max(axis=0) / widths
        jumps = _jumps(np.abs(slopes), rounding)
        spans = widths[:-1] + widths[1:]
        bends = np.abs(np.diff(slopes, axis=0)) / spans
        bends[bends <= (rounding[:-1] + rounding[1:]) / spans] = 0
        flat = (slopes[:-1] == 0) & (slopes[1:] == 0)
        kinks = _kinks(bends, flat) | _kinks(bends[::-1], flat[::-1])[::-1]
        heights = np.ptp(values, axis=0)
        onsets = _onsets(np.abs(slopes), rounding, widths, heights)
        ends = _onsets(np.abs(slopes)[::-1], rounding[::-1], widths[::-1], heights)[::-1]
        corners[1:-1] = (jumps | ends)[:-1] | (jumps | onsets)[1:] | kinks
    return corners


def _jumps(steepness: Array, rounding: Array) -> Array:
    """The intervals that are far steeper than their two nearest neighbours."""
    before, after = _moved(steepness, 1, 0.0), _moved(steepness, -1, 0.0)
    if len(steepness) > 2:
        before[0] = steepness[2]
        after[-1] = steepness[-3]
    jumps: Array = steepness > _ABRUPT * np.maximum(before, after) + rounding
    return jumps


def _onsets(steepness: Array, rounding: Array, widths: Array, heights: Array) -> Array:
    """The intervals that begin a jump or a spike which several close samples resolve.

    Each is far shorter and steeper than the one before. A spline would carry its slope into that.
    """
    width_before = _moved(widths, 1, 0.0)
    short = width_before > _CLOSER * widths
    steep = steepness > _ABRUPT * _moved(steepness, 1, 0.0) + rounding
    # Smooth data are level across a maximum too, but then they are as steep again before it.
    after_calm = steepness > _ABRUPT * _moved(steepness, 2, np.inf)
    onsets: Array = short & steep & (after_calm | (steepness * width_before > heights))
    return onsets


def _kinks(bends: Array, flat: Array) -> Array:
    """The inner samples at which the data bend far more than at two samples just before."""
    one, two, three = (_moved(bends, places, np.inf) for places in (1, 2, 3))
    # The sample next to this one is allowed to bend too, since a kink may lie between them.
    calm = np.maximum(two, np.minimum(one, three))
    calm[_moved(flat, 1, False)] = 0
    # The foot of a smooth pulse bends more and more, whereas a kink is soon over.
    foot = (calm > 0) & (_moved(bends, -1, 0.0) > bends) & (_moved(bends, -2, 0.0) > bends)
    kinks: Array = (bends > _ABRUPT * calm) & ~foot
    return kinks


def _moved(rows: Array, places: int, fill: float) -> Array:
    """Row k of the result is row k − `places`, or `fill` if there is none."""
    margin = abs(places)
    padded = np.pad(rows, ((margin, margin), (0, 0)), constant_values=fill)
    return padded[margin - places : margin - places + len(rows)]
