"""The reduced equations as a field, which the engine integrates and solves like any model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.polynomial import legendre

from delaycc.engine.periodic import DEGREE
from delaycc.reduction.expansion import Expansion
from delaycc.symbolic.tables import Table, lookup

# Row k holds the Legendre polynomial of degree k in powers. The coefficients of a resolved
# function fall faster than these grow, so no digits are lost.
_TO_POWERS = np.array([
    np.pad(legendre.leg2poly(np.eye(DEGREE + 1)[k]), (0, DEGREE - k)) for k in range(DEGREE + 1)
])  # fmt: skip


def write_tables(
    name: str, function: Expansion, phase: sp.Expr, amplitudes: Sequence[sp.Expr]
) -> sp.Expr:
    """A `Writer` that keeps full accuracy, with one table for each power of the amplitudes."""
    terms = []
    for k, power in enumerate(function.basis.powers):
        series = function.function.series[:, :, k]
        if series.any():
            table = Table(function.function.mesh.edges, series @ _TO_POWERS, periodic=True)
            terms.append(sp.Mul(lookup(table, phase), *map(sp.Pow, amplitudes, power)))
    return sp.Add(*terms)
