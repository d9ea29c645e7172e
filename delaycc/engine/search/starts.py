"""Histories to search from, when the model has none or its history sits on an equilibrium."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.conserved.quantities import Quantities
from delaycc.engine.field import Field
from delaycc.engine.integrate.history import constant_past
from delaycc.engine.integrate.past import Past
from delaycc.engine.search.equilibria import Equilibrium, find_equilibrium
from delaycc.engine.search.scales import uneven_push

# A start this share off an equilibrium leaves it soon, but is still in the cycle's basin.
_OFFSET = 0.05
# Equilibria are sought from these levels first, which suit a model without dimensions.
_USUAL_LEVELS = (1.0, 0.1, 10.0, 0.0, -1.0)
# Each level costs a Newton iteration, and each unstable equilibrium a whole search.
_MOST_LEVELS = 16
_MOST_EQUILIBRIA = 3
# Newton's method is far more accurate than this, so two results this close are one equilibrium.
_SAME_EQUILIBRIUM = 1e-6
# The last starts lie below, above and far above the largest equilibrium, by these factors.
_CONSTANT_LEVELS = (0.5, 3.0, 20.0)
# They fall from the first state to this share of it in the last, which breaks any symmetry.
_LAST_SHARE = 0.6


def beside(field: Field, state: Array, conserved: Quantities | None = None) -> tuple[Past, Array]:
    """A constant history a little off an equilibrium, and off it differently in each state."""
    scale = np.where(state != 0, np.abs(state), np.abs(state).max() or 1.0)
    moved = state + _OFFSET * scale * uneven_push(state.size)
    levelled = None if conserved is None else conserved.levelled(moved)
    return _constant(field, moved if levelled is None else levelled)


def starts(field: Field, sizes: Sequence[float]) -> Iterator[tuple[Past, Array]]:
    """Histories to try when there is none: beside unstable equilibria, then plain constants.

    `sizes` are magnitudes that the states might have, such as the values of the parameters.
    """
    equilibria = _equilibria(field, sizes)
    # Those that spiral outward come first, and among them those with no negative state.
    unstable = sorted(
        (one for one in equilibria if one.unstable),
        key=lambda one: (not one.root.imag, (one.state < 0).any()),
    )
    for equilibrium in unstable[:_MOST_EQUILIBRIA]:
        yield beside(field, equilibrium.state)
    largest = max((float(np.abs(one.state).max()) for one in equilibria), default=0.0) or 1.0
    for level in _CONSTANT_LEVELS:
        yield _constant(field, level * largest * np.linspace(1, _LAST_SHARE, field.size))


def _equilibria(field: Field, sizes: Sequence[float]) -> list[Equilibrium]:
    """The distinct equilibria that are reached from states that all have one level."""
    levels = list(dict.fromkeys([*_USUAL_LEVELS, *sizes]))[:_MOST_LEVELS]
    ones = np.ones(field.size)
    found: list[Equilibrium] = []
    for level in levels:
        new = find_equilibrium(field, level * ones, ones * (abs(level) or 1.0))
        if new is not None and not any(
            np.allclose(new.state, known.state, rtol=_SAME_EQUILIBRIUM, atol=0) for known in found
        ):
            found.append(new)
    return found


def _constant(field: Field, state: Array) -> tuple[Past, Array]:
    return constant_past(state, field.reach() or 1.0), state
