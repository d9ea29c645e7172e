"""The cycles of one kind along a parameter, as one `Family`, and the stability of each."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.stability import Stability
from delaycc.engine.field import Field
from delaycc.engine.periodic.orbits import Conserved, Family, Orbit
from delaycc.engine.periodic.variational import variational_equation
from delaycc.engine.search.cycles import LEADING, SolvedCycle
from delaycc.engine.search.guess import Guess
from delaycc.engine.symmetry.rigid import Roots, cycle_multipliers

# More multipliers are found until the last is below this.
_CLEARLY_STABLE = 0.99
# A multiplier this close to several at 1 is mixed up with them by rounding.
_MIXED = 1e-3
# Newton's method comes back to the same few values of the parameter.
_KEPT_FAMILIES = 16


def along_parameters(
    guess_at: Callable[..., Guess], values: Sequence[float], units: Array
) -> Family:
    """The family whose numbers are those of the guesses, and then their parameters.

    `guess_at` takes one argument for each of the `values`, at which it has a meaning.
    """
    count = len(values)
    held: dict[Field, Conserved] = {}

    @lru_cache(maxsize=_KEPT_FAMILIES)
    def family_at(*parameters: float) -> Family:
        return guess_at(*parameters).family()

    def problem(numbers: Array) -> tuple[Field, float]:
        family = family_at(*numbers[-count:].tolist())
        field, period = family.problem(numbers[:-count])
        if family.conserved is not None:
            # A family is asked for the quantities of the field that it gave last.
            held.clear()
            held[field] = family.conserved(field)
        return field, period

    first = family_at(*values)
    conserved = None if first.conserved is None else held.__getitem__
    return replace(first, problem=problem, units=units, conserved=conserved)


def cycle_stability(orbit: Orbit, tolerance: float) -> Stability:
    """The leading multipliers and all unstable ones, without those that must be 1."""
    equation = variational_equation(orbit, max(tolerance, orbit.error))
    count = LEADING + orbit.unit_multipliers - 1
    while True:
        found = cycle_multipliers(orbit, equation, count)
        # Characteristic roots come in their exact order, and may all have multipliers near 1.
        stable = 1.0 if isinstance(found, Roots) else _CLEARLY_STABLE
        others = _without_ones(found.values, orbit.unit_multipliers)
        if found.values.size < count or np.abs(others).min() <= stable:
            break
        count *= 2
    if found.essential >= 1:
        # Endlessly many modes grow, and the trivial multiplier is lost among them.
        beyond = Stability.of_multipliers(found.values)
        return replace(beyond, unstable=beyond.unstable + 1)
    return Stability.of_multipliers(others)


def _without_ones(values: Array, count: int) -> Array:
    """The multipliers without the `count` that must be 1."""
    values = values[np.argsort(np.abs(values - 1), kind="stable")]
    ones, others = values[:count], values[count:]
    if count > 1 and others.size and abs(others[0] - 1) < _MIXED:
        # A Jordan block splits by a root of the error, but the sum of its multipliers stays put.
        others[0] += (ones - 1).sum()
    # At a fold, rounding can make a complex pair of two multipliers at 1.
    if np.count_nonzero(others[1:].imag) % 2 == 0:
        others[:1] = others[:1].real
    return others


def trivial_error(solved: SolvedCycle) -> float:
    """The trivial multipliers' distance from 1. At a fold, only the mean with one more is sure."""
    count = solved.orbit.unit_multipliers
    nearest = sorted(solved.multipliers.values - 1, key=abs)[: count + 1]
    if len(nearest) < count:
        return math.inf
    return float(min(abs(np.mean(nearest[:count])), abs(np.mean(nearest))))
