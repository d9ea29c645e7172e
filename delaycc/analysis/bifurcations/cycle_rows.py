"""What a `CycleBranch` reports of each of its points."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.births import CyclePoint
from delaycc.engine.branches.families import trivial_error
from delaycc.engine.search.cycles import UNDECIDED, SolvedCycle
from delaycc.engine.symmetry.rigid import Roots
from delaycc.errors import DelayccError, collected_warnings
from delaycc.reduction.driver import reduce
from delaycc.stages.cycle import Cycle, finished
from delaycc.stages.system import System

# Each point has this many exponents, counting the trivial one.
EXPONENTS = 4
# Rounding leaves the exponent of a smaller multiplier with few digits.
_SMALLEST_MULTIPLIER = 1e-8


class Row(NamedTuple):
    """At a Hopf point there is no cycle, and both extrema are the equilibrium."""

    cycle: Cycle | None
    minimum: Array
    maximum: Array
    stable: bool
    coefficients: Mapping[str, float]
    warnings: str


def row_at(system: System, point: CyclePoint, tol: float, modes: int | None, order: int) -> Row:
    """The cycle at a point, with the coefficients of its reduction if it is stable."""
    if not isinstance(point.solution, SolvedCycle):
        return Row(None, point.solution[0], point.solution[1], False, {}, "")
    coefficients: dict[str, float] = {}
    with collected_warnings() as messages:
        cycle = finished(system, point.solution, tol)
        stable = cycle.stable
        if point.solution.orbit.unit_multipliers > 1:
            # The branch has told the others more sharply from those at 1.
            stable = bool((np.abs(point.multipliers) < 1 + UNDECIDED).all())
        stable = stable and not point.kind
        if stable and modes != 0:
            try:
                coefficients |= reduce(cycle, modes, order=order).coefficients
            except DelayccError as error:
                messages.append(f"There is no reduction. {error}")
    return Row(cycle, cycle.minimum, cycle.maximum, stable, coefficients, " ".join(messages))


def error_at(point: CyclePoint) -> float:
    """The estimated relative error of the cycle."""
    if not isinstance(point.solution, SolvedCycle):
        return 0.0
    return max(point.solution.orbit.error, trivial_error(point.solution))


def exponents_at(point: CyclePoint) -> Array:
    """0 and then the others by falling real part, with NaN for those that are not resolved."""
    result = np.full(EXPONENTS, complex(np.nan, np.nan))
    if not isinstance(point.solution, SolvedCycle):
        return result
    result[0] = 0
    found = point.solution.multipliers
    if isinstance(found, Roots):
        # These have their true imaginary parts, and their multipliers may underflow.
        roots = [root.value for root in found.roots for _ in root.right]
        roots += [root.conjugate() for root in roots if root.imag]
        others = sorted(roots, key=abs)[point.solution.orbit.unit_multipliers :]
        leading = sorted(others, key=lambda root: (-root.real, -root.imag))[: EXPONENTS - 1]
        result[1 : 1 + len(leading)] = leading
        return result
    field = point.solution.orbit.grid.field
    for k, multiplier in enumerate(point.multipliers[: EXPONENTS - 1], 1):
        if abs(multiplier) > _SMALLEST_MULTIPLIER:
            # Adding 0.0 turns an imaginary part of −0.0 into one whose angle is +π.
            exponent = np.log(complex(multiplier.real, multiplier.imag + 0.0)) / point.period
            if field.supports(exponent.real):
                result[k] = exponent
    return result
