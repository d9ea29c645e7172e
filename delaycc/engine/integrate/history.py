"""A history function as the polynomial pieces that the integrator stores."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from delaycc.engine.arrays import EPSILON, Array, merge_edges
from delaycc.engine.integrate.past import TERMS, Past
from delaycc.errors import ModelError

# There are more points than terms, so that the misfit shows. They include the ends of the piece,
# so that no jump is missed.
_POINTS = (chebyshev.chebpts2(TERMS + 5) + 1) / 2
_VANDERMONDE = polynomial.polyvander(_POINTS, TERMS - 1)
_FIT = np.linalg.pinv(_VANDERMONDE)
# The fit starts from this many equal pieces. A function that needs more than the most is noise.
_FIRST_PIECES = 8
_MOST_PIECES = 200_000
# The misfit may be this share of rtol, but need not be below the rounding in the function's values.
_RTOL_SHARE = 0.1
_VALUE_ROUNDING = 64 * EPSILON
# A fit in powers of θ cannot get closer than this share of the rise over a piece.
_FIT_ROUNDING = 2e-12
# Near t = 0, times are resolved as if they were this share of the reach away from it.
_LEAST_DISTANCE = 1e-3
# Samples stay inside their piece by this share of its distance from t = 0, since the value at a
# jump belongs to one side only.
_INSET = 4 * EPSILON
# A piece that is shorter than this share of that distance, and still does not fit, holds a jump.
_FINEST = 256 * EPSILON
# A piece below this share of the reach, and shorter than its neighbours, was cut down to a kink.
_KINK = 1e-3
# Stepping to more breaks or kinks than this costs more than leaving them to the error control.
_MOST_ROUGH = 100


def constant_past(state: Array, reach: float) -> Past:
    """One piece on [−reach, 0) that holds the `state`."""
    pieces = np.zeros((1, state.size, TERMS))
    pieces[0, :, 0] = state
    return Past(np.array([-reach, 0.0]), np.array([1 / reach]), pieces)


def fit_past(
    function: Callable[[Array], Array], breaks: Array, reach: float, rtol: float
) -> tuple[Past, Array]:
    """Pieces on [−reach, 0) within `rtol` of the function, and the times at which it is rough.

    The function maps times (points,) to states (points, n), and may be rough at the `breaks`. Each
    piece is fitted by least squares, and is halved until it fits or is found to hold a jump.
    """
    breaks = breaks[(breaks > -reach) & (breaks < 0)]
    edges = merge_edges(np.linspace(-reach, 0, _FIRST_PIECES + 1), breaks)
    low, high = edges[:-1], edges[1:]
    starts: list[Array] = []
    pieces: list[Array] = []
    rough: list[Array] = []
    scale: Array | float = 0.0
    while low.size:
        if low.size + sum(map(len, starts)) > _MOST_PIECES:
            raise ModelError(
                "The history is too rough to follow; is it random at every call? Give noisy data "
                "as samples, (times, values)."
            )
        distance = np.maximum(-low, _LEAST_DISTANCE * reach)
        values = _samples(function, low, high, _INSET * distance)
        scale = np.maximum(scale, np.abs(values).max(axis=(0, 1)))
        rise = values - values[:, :1]
        terms = _FIT @ rise
        misfit = np.abs(_VANDERMONDE @ terms - rise).max(axis=1)
        allowed = max(_RTOL_SHARE * rtol, _VALUE_ROUNDING) * scale
        fits = (misfit <= allowed + _FIT_ROUNDING * np.abs(rise).max(axis=1)).all(axis=1)
        jumps = ~fits & (high - low < _FINEST * distance)
        terms[jumps] = 0
        terms[:, 0] += values[:, 0]
        done = fits | jumps
        starts.append(low[done])
        pieces.append(terms[done].transpose(0, 2, 1))
        rough.append(high[jumps])
        middle = (low + high)[~done] / 2
        low, high = np.concatenate([low[~done], middle]), np.concatenate([middle, high[~done]])
    order = np.argsort(np.concatenate(starts))
    times = np.append(np.concatenate(starts)[order], 0.0)
    past = Past(times, 1 / np.diff(times), np.ascontiguousarray(np.concatenate(pieces)[order]))
    if breaks.size < _MOST_ROUGH:
        rough.append(breaks)
    rough.append(_kinks(times, reach)[-_MOST_ROUGH:])
    return past, np.unique(np.concatenate(rough))


def _samples(function: Callable[[Array], Array], low: Array, high: Array, inset: Array) -> Array:
    """The function just inside each piece, with the shape (pieces, points, n)."""
    inset = np.minimum(inset, (high - low) / 8)
    times = low[:, None] + (high - low)[:, None] * _POINTS
    times = np.clip(times, (low + inset)[:, None], (high - inset)[:, None])
    return function(times.ravel()).reshape(*times.shape, -1)


def _kinks(edges: Array, reach: float) -> Array:
    """The ends of the pieces that the halving closed in on."""
    widths = np.diff(edges)
    padded = np.pad(widths, 1, constant_values=np.inf)
    shortest = (widths <= padded[:-2]) & (widths < padded[2:])
    kinks: Array = edges[1:][shortest & (widths < _KINK * reach)]
    return kinks
