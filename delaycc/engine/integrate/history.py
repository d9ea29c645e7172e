"""A history function as the polynomial pieces that the integrator stores."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from delaycc.engine.arrays import EPSILON, Array, merge_edges
from delaycc.engine.integrate.past import Past
from delaycc.engine.integrate.tableau import TERMS
from delaycc.errors import ModelError

# More points than terms, so that the misfit shows; the ends too, so that no jump is missed.
_POINTS = (chebyshev.chebpts2(TERMS + 5) + 1) / 2
_VANDERMONDE = polynomial.polyvander(_POINTS, TERMS - 1)
_FIT = np.linalg.pinv(_VANDERMONDE)
_MOST_PIECES = 200_000
_FINEST = 256 * EPSILON  # of the distance from t = 0: a piece this short holds a jump
_FIT_ROUNDING = 2e-12  # of the rise over a piece: what the fit in powers of θ can reach
_KINK = 1e-3  # a piece this much shorter than one near it was cut down to a kink


def constant_past(state: Array, reach: float) -> Past:
    pieces = np.zeros((1, state.size, TERMS))
    pieces[0, :, 0] = state
    return Past(np.array([-reach, 0.0]), np.array([1 / reach]), pieces)


def fit_past(
    function: Callable[[Array], Array], breaks: Array, reach: float, rtol: float
) -> tuple[Past, Array]:
    """Pieces on [−reach, 0) within `rtol` of the function, and its rough points (time, level)."""
    breaks = breaks[(breaks > -reach) & (breaks < 0)]
    edges = merge_edges(np.linspace(-reach, 0, 9), breaks)
    low, high = edges[:-1], edges[1:]
    starts: list[Array] = []
    pieces, jumps = [], []
    scale: Array | float = 0.0
    while low.size:
        if low.size + sum(map(len, starts)) > _MOST_PIECES:
            raise ModelError(
                "The history is too rough to follow; is it random at every call? Give noisy data "
                "as samples, (times, values)."
            )
        # Stay just inside each piece: the value at a jump belongs to one side only.
        inset = np.minimum(4 * EPSILON * np.maximum(-low, 1e-3 * reach), (high - low) / 8)[:, None]
        times = low[:, None] + (high - low)[:, None] * _POINTS
        times = np.clip(times, low[:, None] + inset, high[:, None] - inset)
        values = function(times.ravel()).reshape(*times.shape, -1)
        scale = np.maximum(scale, np.abs(values).max(axis=(0, 1)))
        rise = values - values[:, :1]
        terms = _FIT @ rise
        misfit = np.abs(_VANDERMONDE @ terms - rise).max(axis=1)
        allowed = max(0.1 * rtol, 64 * EPSILON) * scale + _FIT_ROUNDING * np.abs(rise).max(axis=1)
        good = (misfit <= allowed).all(axis=1)
        jump = ~good & (high - low < _FINEST * np.maximum(-low, 1e-3 * reach))
        terms[jump] = 0
        terms[:, 0] += values[:, 0]
        done = good | jump
        starts.append(low[done])
        pieces.append(terms[done].transpose(0, 2, 1))
        jumps.append(high[jump])
        middle = (low + high)[~done] / 2
        low, high = np.concatenate([low[~done], middle]), np.concatenate([middle, high[~done]])
    order = np.argsort(np.concatenate(starts))
    times = np.append(np.concatenate(starts)[order], 0.0)
    widths = np.diff(times)
    padded = np.pad(widths, 1, constant_values=np.inf)
    kinks = times[1:][(widths <= padded[:-2]) & (widths < padded[2:]) & (widths < _KINK * reach)]
    rough = np.unique(np.concatenate([*jumps, breaks if breaks.size < 100 else [], kinks[-100:]]))
    past = Past(times, 1 / widths, np.ascontiguousarray(np.concatenate(pieces)[order]))
    return past, rough
