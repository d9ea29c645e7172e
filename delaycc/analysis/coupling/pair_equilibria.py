"""The locked states of a pair's averaged equations, and the error of those equations."""

from __future__ import annotations

import math

import numpy as np

from delaycc.analysis.coupling.pair_equations import PairEquations
from delaycc.engine.arrays import Array
from delaycc.errors import NoCycleError, OutOfRangeError

# Newton's method starts from these parts of the period. States split off from 0 and 1/2.
_STARTS = np.concatenate([[1e-3, 4e-3], (np.arange(32) + 0.5) / 64, [0.496, 0.499]])
# It also starts with the units this part of a large amplitude from the cycle, on opposite sides.
_APART = 0.4
# It takes this many steps, each no longer than this, and has converged after one this short.
_ITERATIONS, _LONGEST_STEP, _CONVERGED = 40, 0.3, 1e-10
# Points this close, in units, are one. Close to a branch point, a root has only half its digits.
SAME_POINT = 1e-5
# A symmetric state is followed from zero coupling in this many steps.
_STEPS = 8
# The equations are compared with those of the next order at this many phase differences.
_COMPARED = 128


def _settled(equations: PairEquations, points: Array, free: Array) -> Array:
    """The points that Newton's method reaches by moving the `free` ones among (ψ, R0, R1)."""
    points = np.array(points)
    moved = np.flatnonzero(free)
    units = equations.units[moved]
    lengths = np.full(len(points), np.inf if moved.size else 0.0)
    for _ in range(_ITERATIONS):
        rows = np.flatnonzero(lengths > _CONVERGED)
        if not rows.size:
            break
        values, jacobian = equations.rates(points[rows])
        matrix = jacobian[:, moved[:, None], moved] * units / units[:, None]
        steps = (np.linalg.pinv(matrix) @ (values[:, moved] / units)[..., None])[..., 0]
        lengths[rows] = np.abs(steps).max(axis=1)
        shortened = steps / np.maximum(1, lengths[rows, None] / _LONGEST_STEP)
        points[rows[:, None], moved] -= shortened * units
    result: Array = points[lengths <= _CONVERGED]
    return result


def _amplitudes(equations: PairEquations) -> Array:
    """Which of (ψ, R0, R1) are amplitudes that can rest off 0 without doubling the period."""
    result: Array = (equations.twists > 0) & (np.arange(equations.twists.size) > 0)
    return result


def symmetric_point(equations: PairEquations, psi: float, strength: float) -> Array:
    """The state in phase or in antiphase that grows out of the free cycle with the strength."""
    point = np.append(psi, np.zeros(equations.units.size))
    for reached in np.linspace(0, strength, _STEPS + 1)[1:]:
        point[-1] = reached
        found = _settled(equations, point[None], _amplitudes(equations))
        if not found.size or equations.frequency(found[0]) <= 0:
            raise NoCycleError(
                f"The averaged equations lose the locked state before the strength {reached:.4g}. "
                'Weaken the coupling, or use level="dde".'
            )
        point = found[0]
        if equations.margin(point) < 0:
            raise OutOfRangeError(
                f"At the strength {reached:.4g} the locked state's amplitudes are beyond the range "
                f"{equations.frame.range_text} in which the series in them holds. Weaken the "
                'coupling, raise the order of the reduction, or use level="dde".'
            )
    return point


def locked_points(equations: PairEquations, strength: float) -> tuple[list[Array], list[str]]:
    """One of each mirror pair of locked states, with ψ in [0, T/2], and what was left out."""
    period, modes = equations.frame.period, equations.frame.modes
    found, notes = [], []
    for psi, name in (0.0, "in-phase"), (period / 2, "antiphase"):
        try:
            found.append(symmetric_point(equations, psi, strength))
        except (NoCycleError, OutOfRangeError) as error:
            notes.append(f"The {name} state is left out. {error}")
    if not equations.locks:
        notes.append(
            f"Up to order {equations.order} the interaction is even, so the averaged pair keeps "
            "any phase difference. Only 0 and half a period are listed. Raise strength_order."
        )
        return found, notes

    apart = _APART * np.append(0, np.repeat([1, -1], modes)) * equations.units
    apart = apart * _amplitudes(equations)
    offsets = np.unique([0 * apart, apart, -apart], axis=0)
    starts = np.column_stack([offsets, np.full(len(offsets), strength)]).repeat(_STARTS.size, 0)
    starts[:, 0] = np.tile(_STARTS * period, len(offsets))
    for point in _settled(equations, starts, equations.twists > 0):
        point[0] %= period
        oriented = point if point[0] <= period / 2 else mirrored(equations, point)
        valid = equations.margin(oriented) >= 0 and equations.frequency(oriented) > 0
        if valid and all(_distance(equations, oriented, known) > SAME_POINT for known in found):
            found.append(oriented)
    return found, notes


def mirrored(equations: PairEquations, point: Array) -> Array:
    """The point with the units exchanged, and ψ in [0, T)."""
    image: Array = point @ equations.exchange
    image[0] %= equations.frame.period
    return image


def _distance(equations: PairEquations, a: Array, b: Array) -> float:
    return float(np.abs((a - b)[:-1] / equations.units).max())


def estimated_error(equations: PairEquations, strength: float) -> float:
    """What the first terms that are left out would change, as a part of the coupling's effect.

    The changes are those in ψ' and its slope on the cycle, and in the leading exponent and the
    frequency of each locked state. The harmonics in ψ that the series lacks count too.
    """
    points = locked_points(equations, strength)[0]
    if not (points and equations.locks):
        return math.inf
    better = equations.extended()
    radian = equations.units[0]
    grid = np.zeros((_COMPARED, equations.units.size + 1))
    grid[:, 0] = np.linspace(0, equations.frame.period / 2, _COMPARED)
    grid[:, -1] = strength

    def pulls(one: PairEquations) -> Array:
        values, jacobian = one.rates(grid)
        return np.append(values[:, 0] / radian, jacobian[:, 0, 0])

    leading = [equations.exponents(point)[0].real for point in points]
    effect = max(np.abs(pulls(equations)).max(), *np.abs(leading)) + 1e-300
    powers = abs(strength) ** np.arange(equations.order + 1)
    unresolved = 2 * powers @ equations.series.uncertainty[: powers.size, 0, 0] / radian
    errors = [(np.abs(pulls(better) - pulls(equations)).max() + unresolved) / effect]
    for point, rate in zip(points, leading, strict=True):
        moved = _settled(better, point[None], _amplitudes(equations))
        if not moved.size or better.frequency(moved[0]) <= 0:
            return math.inf
        errors.append(abs(better.exponents(moved[0])[0].real - rate) / effect)
        frequency = equations.frequency(point)
        change = abs(better.frequency(moved[0]) - frequency)
        errors.append(change / max(abs(frequency - 1), effect * radian))
    return float(max(errors))
