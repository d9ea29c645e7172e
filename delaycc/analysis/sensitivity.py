"""The derivative of the period by every parameter, from the phase response."""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import Array, merge_edges
from delaycc.engine.differences import slope
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.piecewise import Mesh
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import DelayccError, warn
from delaycc.model.model import Model, parameters_of
from delaycc.model.parameters import ByName
from delaycc.model.reads import is_window
from delaycc.model.values import evaluate
from delaycc.printing.names import listing
from delaycc.stages.cycle import Cycle, as_cycle, profile_of, solved_cycle
from delaycc.stages.spectrum import checked_adjoint, trivial_mode

_INACCURATE = 1e-6  # a derivative with a larger estimated error gets a warning
_MEANINGLESS = 1e-2  # and with a larger one than this, it is NaN

# A cycle's neighbours in a study have the same terms, which are then compiled once.
_lowered = lru_cache(maxsize=256)(FieldCode)


@one_blas_thread()
def period_sensitivity(cycle: Any) -> Mapping[Any, float]:
    """dT/dp for every independent parameter p, by symbol or by name.

    dT/dp = −∫ Z(t) · ∂F/∂p dt over one period, where Z is the phase response and F the right-hand
    side on the cycle. Delays, the limits of windows and the parameters of kernels are included.
    A derived parameter follows those that define it. No other cycle is solved for.

    >>> round(period_sensitivity("gene")["tau"], 6)
    2.260152
    """
    own = as_cycle(cycle)
    model = own.system.model
    response = checked_adjoint(trivial_mode(own)).adjoint
    mesh = _common_mesh(profile_of(own).mesh, response.mesh)
    weights = -own.period * response(mesh.nodes).T * mesh.weights
    slopes, errors = {}, {}
    for symbol, terms in _terms_by_parameter(model).items():
        slopes[symbol], errors[symbol] = 0.0, 0.0
        if terms:
            rows = weights[list(terms)]
            moved = _moved(own, symbol, tuple(sp.Add(*row) for row in terms.values()), mesh.nodes)
            change, errors[symbol] = slope(moved, model.parameters[symbol], np.abs(rows))
            known = errors[symbol] <= _MEANINGLESS
            slopes[symbol] = float((rows * change).sum()) + 0.0 if known else math.nan
    if missing := [symbol.name for symbol, one in slopes.items() if math.isnan(one)]:
        warn(
            f"The sensitivity to {listing(missing, 8)} is NaN: the equations have no derivative by "
            "it at this value, as sqrt(p) has none at 0, and x**p none where x is negative."
        )
    if rough := {s.name: e for s, e in errors.items() if _INACCURATE < e <= _MEANINGLESS}:
        warn(
            f"The sensitivity to {listing(list(rough), 8)} has an estimated relative error of "
            f"{max(rough.values()):.1g}, because the equations are not smooth in it."
        )
    return ByName(slopes, {symbol.name: symbol for symbol in slopes})


def _common_mesh(first: Mesh, second: Mesh) -> Mesh:
    """One period with the edges of both meshes, halved for the products that it integrates."""
    start = first.edges[0]
    others = start + (second.edges - start) % first.period
    return Mesh(merge_edges(first.edges, others)).split(2)


def _terms_by_parameter(model: Model) -> dict[sp.Symbol, dict[int, list[sp.Expr]]]:
    """For each independent parameter, the terms of each equation that change with it.

    Leaving the others out keeps their rounding away, and the work in step with the model's size.
    """
    sources = {s: {s} for s in model.parameters if s not in model.definitions}
    found: dict[sp.Symbol, dict[int, list[sp.Expr]]] = {symbol: {} for symbol in sources}

    def sources_of(expression: sp.Expr) -> set[sp.Symbol]:
        return {source for used in expression.free_symbols for source in sources.get(used, ())}

    for symbol, definition in model.definitions.items():
        sources[symbol] = sources_of(definition)
    for row, side in enumerate(model.rhs):
        for term in sp.Add.make_args(side):
            for symbol in sources_of(term):
                found[symbol].setdefault(row, []).append(term)
    return found


def _moved(
    cycle: Cycle, symbol: sp.Symbol, terms: tuple[sp.Expr, ...], times: Array
) -> Callable[[float], Array | None]:
    """The terms on the cycle as a function of one parameter's value, or None where they have none.

    A periodic function can be read ahead, so a delay may pass through 0 here.
    """
    model, spacing = cycle.system.model, solved_cycle(cycle).orbit.linear_grid.spacing
    code, given = _lowered(model.states, terms), dict(parameters_of(model).values)
    windows = [e.limits[0][1:] for term in terms for e in term.atoms(sp.Integral) if is_window(e)]

    def values(value: float) -> Array | None:
        parameters = ChainMap({symbol: value}, given)
        try:
            for derived, definition in model.definitions.items():
                if not parameters.maps[0].keys().isdisjoint(definition.free_symbols):
                    parameters[derived] = evaluate(definition, parameters)
            if any(evaluate(a, parameters) > evaluate(b, parameters) for a, b in windows):
                return None
            grid = GridField(code.bind(parameters), spacing)
        except DelayccError:
            return None
        result = grid.values(times, grid.taps(profile_of(cycle), times))
        return result if np.isfinite(result).all() else None

    return values
