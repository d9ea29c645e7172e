"""How a field depends on a constant that is added to a state at all times."""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.grid import GridField


def by_state(grid: GridField, entries: Array) -> Array:
    """The Jacobian's entries (entries, times), summed over the lags, as (outputs, times, n)."""
    rows, taps = grid.pattern
    values = grid.orders[taps] == 0
    n, outputs = grid.size, grid.field.function.outputs
    sums = sum_into((rows * n + grid.states[taps])[values], entries[values], outputs * n)
    return sums.reshape(outputs, n, -1).swapaxes(1, 2)


def read_states(grid: GridField) -> Array:
    """Whether the value of each state enters the field, of shape (n,)."""
    taps = grid.pattern[1]
    return np.isin(np.arange(grid.size), grid.states[taps[grid.orders[taps] == 0]])
