"""The radius of the circle on which the multipliers of a neutral equation gather.

At high frequencies only the neutral entries count, and the slope v = y' obeys

    v(t) = Σe Ae(t) v(t − τe(t)).

The radius is the factor by which solutions of that can grow in a period. For one constant entry it
is |A|^(T/τ). If the entry varies, |A| is its geometric mean over the times that the lag visits.
"""

from __future__ import annotations

import math
from weakref import WeakKeyDictionary

import numpy as np

from delaycc.engine.arrays import EPSILON, Array, sum_into
from delaycc.engine.periodic.linear import LinearDDE

# Chains of reads start at this many phases, since a lag that fits the period visits only a few.
_STARTS = 64
# Each chain has this many reads. Its mean is good to 1e-4, or 3% high if a coefficient has zeros.
_READS = 400
# With several lags, sizes are kept at this many phases, and carried on for so many reads.
_PHASES = 256
_SWEEPS = 60
# The rate for several lags is then found in at most this many steps, to this part of 1/T.
_MOST_STEPS = 20
_RATE_TOLERANCE = 1e-4
# This keeps the logarithm of a coefficient that vanishes finite, and the radius a float.
_TINY = 1e-300
_LARGEST_EXPONENT = 600.0

NOT_ISOLATED = (
    "the multipliers of a neutral equation gather on a circle, and no mode on it or inside it is "
    "isolated"
)

_known: WeakKeyDictionary[LinearDDE, list[Array]] = WeakKeyDictionary()


def essential_radius(equation: LinearDDE, derivatives: int = 0) -> float:
    """The radius, which is 0 if no derivative feeds back on itself.

    Where one loop of neutral terms has several lags, it is the radius for the sizes |Ae|. That is
    an upper bound, which a scalar equation attains after an arbitrarily small change of its lags.

    A varying lag that locks to the period squeezes some stretches of time in each turn. Only modes
    outside a larger circle then have a slope with so many `derivatives`.
    """
    if not equation.layout.orders.any():
        return 0.0
    if equation not in _known:
        _known[equation] = [_rates(equation, entries) for entries in _loops(equation)]
    rates = [
        (rate + derivatives * np.maximum(squeeze, 0)).max() for rate, squeeze in _known[equation]
    ]
    return math.exp(min(max(rates, default=-math.inf) * equation.period, _LARGEST_EXPONENT))


def _loops(equation: LinearDDE) -> list[Array]:
    """The neutral entries within each set of states whose derivatives all feed one another."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    layout = equation.layout
    acts = np.abs(equation.coefficients.series).max(axis=(0, 1)) > 0
    entries = np.flatnonzero((layout.orders > 0) & acts)
    rows, columns = layout.rows[entries], layout.columns[entries]
    n = layout.scale.size
    graph = coo_array((np.ones(entries.size), (rows, columns)), shape=(n, n))
    labels = connected_components(graph, connection="strong")[1]
    within = labels[rows] == labels[columns]
    return [entries[within & (labels[rows] == label)] for label in np.unique(labels[rows[within]])]


def _rates(equation: LinearDDE, entries: Array) -> Array:
    """The rates at which one loop grows and squeezes time, with the shape (2, chains)."""
    times = np.arange(_PHASES) * equation.period / _PHASES
    lags = equation.lags(entries[:, None], times)
    distinct, group = np.unique(lags, axis=0, return_inverse=True)
    if len(distinct) == 1:
        chains = _chains(equation, entries[0])
        return np.hstack([_chain_rates(equation, entries, chain) for chain in chains])
    members = [entries[group.ravel() == k] for k in range(len(distinct))]
    states = np.unique(equation.layout.rows[entries])
    sizes = np.array([np.abs(_matrices(equation, some, states, times)) for some in members])
    return np.array([[_bounding_rate(sizes, distinct, equation.period)], [0.0]])


def _matrices(equation: LinearDDE, entries: Array, states: Array, times: Array) -> Array:
    """The sum of some entries as a matrix on `states`, with the shape (times, states, states)."""
    layout, n = equation.layout, states.size
    rows, columns = np.searchsorted(states, [layout.rows[entries], layout.columns[entries]])
    values = equation.each(entries[:, None], times) * layout.ratios[entries, None]
    return sum_into(rows * n + columns, values, n * n).T.reshape(-1, n, n)


def _chains(equation: LinearDDE, entry: int) -> list[Array]:
    """Falling times, each of which reads the next, with the shape (_READS + 1, _STARTS).

    A varying lag can lock to the period. Chains that are followed back in time then settle on some
    phases, and chains that are followed forward on others, so there is one set of each.
    """
    lags, period = equation.lags, equation.period
    starts = (np.arange(_STARTS) + 0.5) * period / _STARTS
    if equation.layout.varying[entry] < 0:
        return [starts - np.arange(_READS + 1)[:, None] * lags.longest[entry]]
    times = equation.coefficients.mesh.split(4).nodes
    behind = lags(entry, times)
    back, forward = [starts], [starts]
    for _ in range(_READS):
        back.append(back[-1] - np.interp(back[-1], times, behind, period=period))
        forward.append(forward[-1] + np.interp(forward[-1], times - behind, behind, period=period))
    rising = (np.diff(times - behind) > 0).all()
    return [np.array(back), np.array(forward[::-1])] if rising else [np.array(back)]


def _chain_rates(equation: LinearDDE, entries: Array, chain: Array) -> Array:
    """The rates at which products of the matrices, and of 1 − τ', grow along each chain."""
    states = np.unique(equation.layout.rows[entries])
    if states.size == 1:
        sizes = np.abs(_matrices(equation, entries, states, chain[:-1].ravel()))
        gains = np.log(sizes.reshape(_READS, _STARTS) + _TINY)
    else:
        gains = np.empty((_READS, _STARTS))
        vectors = np.random.default_rng(0).normal(size=(_STARTS, 1, states.size))
        for k in range(_READS):
            vectors = vectors @ _matrices(equation, entries, states, chain[k])
            sizes = np.linalg.norm(vectors, axis=2, keepdims=True) + _TINY
            vectors /= sizes
            gains[k] = np.log(sizes[:, 0, 0])
    weights = _window(_READS)
    squeezes = np.log(np.abs(equation.lags.speeds(entries[0], chain[:-1])) + _TINY)
    lengths = np.maximum(weights @ -np.diff(chain, axis=0), EPSILON * equation.period)
    result: Array = weights @ np.array([gains, squeezes]) / lengths
    return result


def _window(count: int) -> Array:
    """Weights with the sum 1 that fade at both ends, so that a mean over a chain converges fast."""
    weights = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 4
    result: Array = weights / weights.sum()
    return result


def _bounding_rate(sizes: Array, lags: Array, period: float) -> float:
    """The λ at which v → Σk exp(−λ τk) sizes[k] v(t − τk) neither grows nor shrinks.

    `sizes` has the shape (lags, _PHASES, n, n), and `lags` (lags, _PHASES).
    """
    places = np.arange(_PHASES) - lags * _PHASES / period
    before = np.floor(places).astype(np.int64)
    share = (places - before)[..., None]

    def gain(rate: float) -> float:
        powers = -rate * lags
        factors = sizes * np.exp(powers - powers.max())[..., None, None]
        vector = np.ones(sizes.shape[1:3])
        gains = np.empty(_SWEEPS)
        for sweep in range(_SWEEPS):
            reads = (1 - share) * vector[before % _PHASES] + share * vector[(before + 1) % _PHASES]
            vector = np.einsum("ktij,ktj->ti", factors, reads)
            size = vector.mean() + _TINY
            vector /= size
            gains[sweep] = math.log(size)
        return float(_window(_SWEEPS) @ gains + powers.max())

    # The gain falls with the rate and is convex, so the secant method converges.
    rate, value = 0.0, gain(0.0)
    slope = -float(lags.max())
    for _ in range(_MOST_STEPS):
        step = -value / slope
        rate += step
        if abs(step) * period < _RATE_TOLERANCE:
            break
        change = gain(rate) - value
        value += change
        slope = min(change / step, -_RATE_TOLERANCE * period)
    return rate
