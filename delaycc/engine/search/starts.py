"""Histories to search from, when the model has none or its own sits on an equilibrium."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.history import constant_past
from delaycc.engine.integrate.past import Past
from delaycc.engine.search.equilibria import Equilibrium, find_equilibrium


def beside(field: Field, state: Array) -> tuple[Past, Array]:
    """A constant history a little off an equilibrium, and off it differently in each state."""
    scale = np.where(state != 0, np.abs(state), np.abs(state).max() or 1.0)
    state = state + 0.05 * scale * np.random.default_rng(0).uniform(0.3, 1, state.size)
    return constant_past(state, field.reach() or 1.0), state


def starts(field: Field, sizes: Sequence[float]) -> Iterator[tuple[Past, Array]]:
    """Histories to try when there is none: beside unstable equilibria, then plain constants.

    `sizes` are magnitudes that the states might have, such as the values of the parameters.
    """
    levels = list(dict.fromkeys([1.0, 0.1, 10.0, 0.0, -1.0, *sizes]))[:16]
    found: list[Equilibrium] = []
    for level in levels:
        ones = np.ones(field.size)
        one = find_equilibrium(field, level * ones, ones * (abs(level) or 1.0))
        if one is not None and not any(np.allclose(one.state, e.state, 1e-6, 0) for e in found):
            found.append(one)
    unstable = sorted(
        (e for e in found if e.unstable), key=lambda e: (not e.root.imag, (e.state < 0).any())
    )
    for equilibrium in unstable[:3]:
        yield beside(field, equilibrium.state)
    largest = max((float(np.abs(e.state).max()) for e in found), default=0.0) or 1.0
    for level in (0.5, 3.0, 20.0):
        state = level * largest * np.linspace(1, 0.6, field.size)
        yield constant_past(state, field.reach() or 1.0), state
