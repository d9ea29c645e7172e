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
    """The jumps of a force, and the kinks that the field's fixed delays carry on from them."""
    lags = np.unique(field.fixed.breakpoints())[1:] / period
    if not lags.size:
        return jumps
    found = jumps
    for depth in range(1, _ECHOES + 1):
        sums = [sum(some) for some in itertools.combinations_with_replacement(lags, depth)]
        echoes = np.add.outer(jumps, sums).ravel()
        if echoes.size > _MOST_ECHOES:
            break
        apart = np.abs((echoes[:, None] - found + 0.5) % 1 - 0.5).min(axis=1) > _SAME_ECHO
        found = np.append(found, echoes[apart])
    return found


def edges_at(breaks: Array) -> Array:
    """The edges that a mesh of period 1 must have, from the first break to its return."""
    breaks = np.sort(breaks % 1)
    breaks = breaks[np.diff(breaks, append=breaks[:1] + 1) > APART]
    return np.append(breaks - BEFORE_JUMP, breaks[:1] + 1 - BEFORE_JUMP)
