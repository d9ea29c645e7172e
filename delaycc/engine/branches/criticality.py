"""The condition that a Floquet multiplier is critical: at 1, at −1, or elsewhere on the circle.

Each is a symmetric function of the multipliers. So it stays smooth and well conditioned where two
of them meet, as the critical one and the trivial one do all along a curve of folds.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import FOLD
from delaycc.engine.branches.stability import PERIOD_DOUBLING, Stability
from delaycc.errors import ConvergenceError

# Rounding splits a multiple multiplier by less than this.
_SPLIT = 1e-2


class Criticality(NamedTuple):
    """`defect` is 0 on the curve. `cosine` is that of the critical multipliers' angle.

    It passes ±1 where a critical pair turns real. `others` holds the multipliers that are neither
    critical nor 1 by structure, and `error` is the distance from 1 of those that must be there.
    """

    defect: float
    cosine: float
    others: Stability
    error: float


def criticality(kind: str, values: Array, ones: int, cosine: float | None) -> Criticality:
    """The condition for a fold, a period doubling or a torus point.

    `ones` of the multipliers `values` are 1 by structure. With μ for the rest, the defect is
    Π (1 − μ) / √(1 + |μ|²) for a fold, the same with 1 + μ for a doubling, and μ1 μ2 − 1 for the
    pair of a torus point. That pair is the nearest to the last `cosine`, or else to the circle.
    """
    values = np.asarray(values, dtype=complex)
    values = values[np.argsort(np.abs(values - 1), kind="stable")]
    trivial, rest = values[:ones], values[ones:]
    if rest.size < (1 if kind in (FOLD, PERIOD_DOUBLING) else 2):
        raise ConvergenceError("The critical multiplier is not resolved.")
    sizes = np.hypot(1, np.abs(rest))
    # The multipliers at 1 may have split with one more, and then only their mean is sure.
    offsets = [values[:count].mean() - 1 for count in (ones, ones + 1, ones + 2) if count]
    error = float(np.abs(offsets).min()) if ones else 0.0
    if kind == FOLD:
        # This coefficient of Π (z + 1 − μ) over all multipliers needs no choice among those at 1.
        defect = np.poly(values - 1)[-1 - ones].real / sizes.prod()
        return Criticality(float(defect), 1.0, _stability(rest[1:]), error)
    if kind == PERIOD_DOUBLING:
        others = np.delete(rest, np.argmin(np.abs(rest + 1)))
        return Criticality(float(np.prod((1 + rest) / sizes).real), -1.0, _stability(others), error)
    pair = _critical_pair(rest, cosine)
    defect = (rest[pair].prod() * trivial.prod()).real - 1
    middle = (rest[pair].sum() + (trivial - 1).sum()).real / 2
    return Criticality(float(defect), float(middle), _stability(np.delete(rest, pair)), error)


def _critical_pair(values: Array, cosine: float | None) -> Array:
    if cosine is None:
        distances = np.where(values.imag != 0, np.abs(np.abs(values) - 1), np.inf)
    else:
        target = complex(cosine, math.sqrt(max(1 - cosine**2, 0.0)))
        distances = np.abs(values.real + 1j * np.abs(values.imag) - target)
    return np.argsort(distances, kind="stable")[:2]


def _stability(values: Array) -> Stability:
    """A multiplier whose conjugate was taken as the critical one is real but for rounding."""
    is_split = (np.abs(values.imag) < _SPLIT) & ~np.isin(values.conj(), values)
    return Stability.of_multipliers(np.where(is_split, values.real, values))
