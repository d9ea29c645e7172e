"""A history function as the polynomial pieces that the integrator stores."""

from __future__ import annotations

from collections.abc import Callable, Iterable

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
# Rounding in the times excuses a misfit of at most this share of the rise, which a jump exceeds.
_MOST_JITTER = 1e-3
# Between the points of the fit, its error may be this many times as large as at them.
_PROBE_MARGIN = 4
# Near t = 0, times are resolved as if they were this share of the reach away from it.
_LEAST_DISTANCE = 1e-3
# Samples stay inside their piece by this share of its distance from t = 0, since the value at a
# jump belongs to one side only.
_INSET = 4 * EPSILON
# A piece that is shorter than this share of that distance, and still does not fit, holds a jump.
_FINEST = 256 * EPSILON
# A piece below this share of the reach, and shorter than its neighbours, was cut down to a kink or
# a pulse. The stages of one long step could miss that, so a step must end there.
_NARROW = 0.03
# Stepping to more breaks than the first of these, or to more such pieces than the second, costs
# more than leaving them to the error control.
_MOST_BREAKS = 100
_MOST_NARROW = 2000
# Two pieces meet in a jump or a kink if they part by this many times the misfit that is allowed.
_MISMATCH = 1e3
# The fit is also held against this many evenly spread probes in a delay, so it finds any pulse
# that is longer than a thousandth of it. Delays within the factor below share their probes.
_PROBES = 1024
_DELAY_RATIO = 4.0
# A longest step asks for no more probes than this.
_MOST_PROBES = 1_000_000
# A probe lies at the golden section of its interval, and so never on a round time, where a jump is.
_PROBE_PLACE = (3 - 5**0.5) / 2
# With so many pieces still to be halved, the function is tested for being random.
_SUSPICIOUS_PIECES = 64


def constant_past(state: Array, reach: float) -> Past:
    """One piece on [−reach, 0) that holds the `state`."""
    pieces = np.zeros((1, state.size, TERMS))
    pieces[0, :, 0] = state
    return Past(np.array([-reach, 0.0]), np.array([1 / reach]), pieces)


def probe_times(
    reach: float, lags: Iterable[float] = (), knots: Array | None = None, max_step: float = np.inf
) -> Array:
    """Times in (−reach, 0) at which to look for pulses.

    They cover each of the rising `lags`, lie between all `knots`, and are under `max_step` apart.
    """
    count = int(np.clip(2 * reach / max_step, _PROBES, _MOST_PROBES))
    grids = [np.linspace(-reach, 0, count + 1)]
    for lag in reversed(list(lags)):
        if lag * _DELAY_RATIO <= -grids[-1][0]:
            grids.append(np.linspace(-lag, 0, _PROBES + 1))
    if knots is not None:
        grids.append(knots)
    times = np.concatenate([grid[:-1] + _PROBE_PLACE * np.diff(grid) for grid in grids])
    return times[(times > -reach) & (times < 0)]


def fit_past(
    function: Callable[[Array], Array],
    breaks: Array,
    reach: float,
    rtol: float,
    probes: Array | None = None,
) -> tuple[Past, Array]:
    """Pieces on [−reach, 0) within `rtol` of the function, and the times at which it is rough.

    The function maps times (points,) to states (points, n), and may be rough at the `breaks`. Each
    piece is fitted by least squares, and is halved until it fits, at the `probes` in it too, or is
    found to hold a jump.
    """
    probes = probe_times(reach) if probes is None else probes
    probed = function(probes)
    breaks = breaks[(breaks > -reach) & (breaks < 0)]
    edges = merge_edges(np.linspace(-reach, 0, _FIRST_PIECES + 1), breaks)
    low, high = edges[:-1], edges[1:]
    starts: list[Array] = []
    pieces: list[Array] = []
    rough: list[Array] = []
    scale = np.abs(probed).max(axis=0)
    share = max(_RTOL_SHARE * rtol, _VALUE_ROUNDING)
    while low.size:
        if low.size + sum(map(len, starts)) > _MOST_PIECES + breaks.size:
            raise ModelError(
                f"The history is too rough to follow as far as the model reads, {reach:g} into the "
                f"past: it needs over {_MOST_PIECES:,} pieces. Check the delay's value and its "
                "unit, or give a constant history. Give random or noisy data as samples, "
                "(times, values)."
            )
        suspicious = bool(starts) and low.size > _SUSPICIOUS_PIECES
        if suspicious and _is_random(function, (low + high) / 2, share * scale):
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
        # A rounded time is off by EPSILON · distance, and so its value by this share of the rise.
        rounding = _FIT_ROUNDING + np.minimum(_INSET * distance / (high - low), _MOST_JITTER)
        allowed = share * scale + rounding[:, None] * np.abs(rise).max(axis=1)
        fits = (misfit <= allowed).all(axis=1)
        piece = np.maximum(np.searchsorted(low, probes, side="right") - 1, 0)
        inside = (probes > low[piece]) & (probes < high[piece])
        probes, probed, piece = probes[inside], probed[inside], piece[inside]
        fitted = _fitted(terms, piece, (probes - low[piece]) / (high - low)[piece])
        missed = np.abs(values[piece, 0] + fitted - probed) > _PROBE_MARGIN * allowed[piece]
        fits[piece[missed.any(axis=1)]] = False
        jumps = ~fits & (high - low < _FINEST * distance)
        terms[jumps] = 0
        terms[:, 0] += values[:, 0]
        done = fits | jumps
        starts.append(low[done])
        pieces.append(terms[done].transpose(0, 2, 1))
        rough.append(high[jumps])
        middle = (low + high)[~done] / 2
        low = np.column_stack([low[~done], middle]).ravel()
        high = np.column_stack([middle, high[~done]]).ravel()
    order = np.argsort(np.concatenate(starts))
    times = np.append(np.concatenate(starts)[order], 0.0)
    past = Past(times, 1 / np.diff(times), np.ascontiguousarray(np.concatenate(pieces)[order]))
    if breaks.size < _MOST_BREAKS:
        rough.append(breaks)
    rough.append(_narrowest(times, reach)[-_MOST_NARROW:])
    rough.append(_corners(past, _MISMATCH * share * scale))
    return past, np.unique(np.concatenate(rough))


def _fitted(terms: Array, piece: Array, theta: Array) -> Array:
    """The polynomials (pieces, TERMS, n) at one θ in each `piece`, by Horner's rule."""
    total: Array = terms[piece, -1]
    for power in range(TERMS - 2, -1, -1):
        total = total * theta[:, None] + terms[piece, power]
    return total


def _is_random(function: Callable[[Array], Array], times: Array, allowed: Array) -> bool:
    """Whether two calls at the same times differ by more than is allowed."""
    return bool((np.abs(function(times) - function(times)) > allowed).any())


def _samples(function: Callable[[Array], Array], low: Array, high: Array, inset: Array) -> Array:
    """The function just inside each piece, with the shape (pieces, points, n)."""
    inset = np.minimum(inset, (high - low) / 8)
    times = low[:, None] + (high - low)[:, None] * _POINTS
    times = np.clip(times, (low + inset)[:, None], (high - inset)[:, None])
    return function(times.ravel()).reshape(*times.shape, -1)


def _narrowest(edges: Array, reach: float) -> Array:
    """The ends of the pieces that the halving closed in on."""
    widths = np.diff(edges)
    padded = np.pad(widths, 1, constant_values=np.inf)
    shortest = (widths <= padded[:-2]) & (widths < padded[2:])
    ends: Array = edges[1:][shortest & (widths < _NARROW * reach)]
    return ends


def _corners(past: Past, allowed: Array) -> Array:
    """The edges at which the value jumps, or the slope does by enough to matter within a piece."""
    before, after = past.pieces[:-1], past.pieces[1:]
    rates = past.rates[:, None]
    jump = np.abs(after[:, :, 0] - before.sum(axis=2))
    turn = np.abs(after[:, :, 1] * rates[1:] - before @ np.arange(TERMS) * rates[:-1])
    parting = jump + turn / np.maximum(rates[1:], rates[:-1])
    corners: Array = past.times[1:-1][(parting > allowed).any(axis=1)]
    return corners
