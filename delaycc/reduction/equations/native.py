"""The reduced equations as a field, which the engine integrates and solves like any model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp
from numpy.polynomial import legendre

from delaycc.codegen.fields import FieldCode, lowered
from delaycc.engine.periodic.mesh import DEGREE
from delaycc.engine.series.expansion import Expansion
from delaycc.model.symbols import t
from delaycc.model.tables import Table, lookup
from delaycc.reduction.equations.structure import Structure, variable_names
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.conserving import require_conserving

# Row k holds the Legendre polynomial of degree k in powers. The coefficients of a resolved
# function fall faster than these grow, so no digits are lost.
_TO_POWERS = np.array(
    [np.pad(legendre.leg2poly(np.eye(DEGREE + 1)[k]), (0, DEGREE - k)) for k in range(DEGREE + 1)]
)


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


def native_structure(frame: Frame, variables: Sequence[sp.Expr], angles: bool = False) -> Structure:
    """The equations in `variables` = (φ, R), or with `angles` (φ, R, θ), at full accuracy."""
    return Structure(frame, write_tables, variables, tabulate=True, angles=angles)


def reduced_code(
    frame: Frame,
    forcing: Sequence[sp.Expr],
    form: str = "nonlinear",
    drift: bool = True,
    angles: bool = False,
) -> FieldCode:
    """The equations under a canonical forcing, as a field in (φ, R) that is not yet bound.

    With `angles`, those of a modulated wave follow.
    """
    require_conserving(frame.cycle, forcing)
    names = variable_names(frame, form)
    if not angles:
        names = names[: len(names) - len(frame.angle_variables)]
    states = tuple(map(sp.Function, names))
    structure = native_structure(frame, [state(t) for state in states], angles)
    forcing = [structure.on_manifold(term) for term in forcing]
    return lowered(states, tuple(structure.right_hand_sides(forcing, form, drift=drift)))
