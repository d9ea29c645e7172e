"""The rough sizes, and the pushes, that all parts of the search share."""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field

# This is added to a divisor that may be zero.
TINY = 1e-300
# The last thousandth of a kernel's weight can lie very far back, and hardly shapes the solution.
_KERNEL_TAIL = 1e-3
# Every state gets at least this share of a push, so that none is left where it was.
_LEAST_PUSH = 0.3


def memory(field: Field) -> float:
    """The length of the past that matters to a field: its longest delay, roughly."""
    return field.reach(_KERNEL_TAIL)


def uneven_push(size: int, seed: int = 0) -> Array:
    """Factors of order 1 that differ from state to state, so that a push breaks any symmetry."""
    return np.random.default_rng(seed).uniform(_LEAST_PUSH, 1, size)
