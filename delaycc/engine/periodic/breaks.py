"""The times at which a periodic orbit is not smooth, as fractions of its period."""

from __future__ import annotations

import itertools

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field

# An edge lies this part of the period before a jump, so that the node on it sees the left side.
BEFORE_JUMP = 1e-12
# Breaks that are closer than this part of the period are one break.
APART = 1e-9
# A kink is smoother after each delay. After this many, refining the mesh copes with it.
_ECHOES = 3
# More edges than this would cost more than the refinement that they save.
_MOST_ECHOES = 40
# An echo this close to a known break, as a part of the period, needs no further edge.
_SAME_ECHO = 1e-6


def with_echoes(jumps: Array, field: Field, period: float) -> Array:
    """The jumps of a force, and the kinks that the field's fixed delays carry on from them.

    A neutral delay carries a jump of the slope on for ever, so those echoes are followed further.
    Where a lag varies, its echoes depend on the orbit, and refining the mesh finds them.
    """
    neutral = np.empty(0) if field.slopes is None else np.unique(field.slopes.lags) / period
    lags = np.union1d(np.unique(field.fixed.breakpoints())[1:] / period, neutral)
    if not lags.size:
        return jumps
    found = jumps
    for depth in range(1, _ECHOES + 1):
        sums = [sum(some) for some in itertools.combinations_with_replacement(lags, depth)]
        echoes = np.add.outer(jumps, sums).ravel()
        if echoes.size > _MOST_ECHOES:
            break
        found = np.append(found, _new(echoes, found))
    chain = latest = jumps
    while neutral.size and latest.size and chain.size < _MOST_ECHOES:
        latest = _new(np.unique(np.add.outer(latest, neutral)), chain)
        chain = np.append(chain, latest)
    return np.append(found, _new(chain, found))


def _new(echoes: Array, known: Array) -> Array:
    """The echoes that fall on none of the known breaks."""
    distances = np.abs((echoes[:, None] - known + 0.5) % 1 - 0.5).min(axis=1, initial=1)
    result: Array = echoes[distances > _SAME_ECHO]
    return result


def edges_at(breaks: Array) -> Array:
    """The edges that a mesh of period 1 must have, from the first break to its return."""
    breaks = np.sort(breaks % 1)
    breaks = breaks[np.diff(breaks, append=breaks[:1] + 1) > APART]
    return np.append(breaks - BEFORE_JUMP, breaks[:1] + 1 - BEFORE_JUMP)
