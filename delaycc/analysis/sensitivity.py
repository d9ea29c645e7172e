"""The derivative of the period by every parameter, from the phase response."""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
import sympy as sp

from delaycc.analysis.period_differences import needs_solving, solved_slope
from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import Array, merge_edges
from delaycc.engine.differences import slope
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import DelayccError, warn
from delaycc.model.model import Model, parameters_of
from delaycc.model.parameters import ByName
from delaycc.model.reads import is_window, reads_of
from delaycc.model.symbols import t
from delaycc.model.values import evaluate
from delaycc.printing.names import listing
from delaycc.progress import clocked
from delaycc.stages.cycle import CycleLike, any_cycle, profile_of, solved_cycle, trivial_mode
from delaycc.stages.nearby import Nearby
from delaycc.stages.spectrum import checked_adjoint

# A derivative with a larger estimated relative error than this gets a warning.
_INACCURATE = 1e-6
# With a larger error than this, not even two digits are known, and the derivative is NaN.
_MEANINGLESS = 1e-2

# A cycle's neighbours in a study have the same terms, which are then compiled once.
_lowered = lru_cache(maxsize=256)(FieldCode)


@clocked
@one_blas_thread()
def period_sensitivity(cycle: CycleLike) -> ByName[float]:
    """The derivative of the period T by every independent parameter p.

    dT/dp = −∫ Z(t) · ∂F/∂p dt over one period, where Z is the phase response and F the right-hand
    side on the cycle. Delays, the limits of windows and the parameters of kernels are included.
    A derived parameter follows those that define it. Where that formula does not hold, the
    periods of neighbouring cycles are compared: on a cycle with jumps, and for a parameter that
    changes a conserved quantity, a threshold or the turn of an angle.

    Parameters
    ----------
    cycle : CycleLike
        A cycle or a later result, or a system or model whose cycle is then found.

    Returns
    -------
    mapping
        dT/dp for each independent parameter, by symbol or by name. Where the equations have no
        derivative by a parameter, it is NaN, and there is a warning.

    Raises
    ------
    NoCycleError
        If a cycle has to be found, and there is none.

    Examples
    --------
    >>> round(period_sensitivity("gene")["tau"], 6)
    2.260152
    """
    cycle = any_cycle(cycle)
    nearby = Nearby(cycle)
    model, rates = nearby.turning
    orbit = solved_cycle(cycle).orbit
    response = checked_adjoint(trivial_mode(cycle)).adjoint
    mesh = _common_mesh(profile_of(cycle).mesh, response.mesh)
    # The weights have the shape (n, nodes), and dT/dp is the sum of their products with ∂F/∂p.
    weights = -cycle.period * response(mesh.nodes).T * mesh.weights
    slopes: dict[sp.Symbol, float] = {}
    errors: dict[sp.Symbol, float] = {}
    for symbol, terms in _terms_by_parameter(model).items():
        if symbol in rates:
            continue
        if needs_solving(cycle, nearby, symbol):
            slopes[symbol], errors[symbol] = solved_slope(cycle, symbol)
            if not errors[symbol] <= _MEANINGLESS:
                slopes[symbol] = math.nan
            continue
        if not terms:
            slopes[symbol] = 0.0
            continue
        rows = weights[list(terms)]
        sums = tuple(sp.Add(*row) for row in terms.values())
        function = _terms_on_cycle(model, orbit, symbol, sums, mesh.nodes)
        change, errors[symbol] = slope(function, model.parameters[symbol], np.abs(rows))
        if errors[symbol] <= _MEANINGLESS:
            # Adding zero turns -0.0 into 0.0.
            slopes[symbol] = float((rows * change).sum()) + 0.0
        else:
            slopes[symbol] = math.nan
    _warn_of_doubts(slopes, errors)
    return ByName(slopes, {symbol.name: symbol for symbol in slopes})


def _warn_of_doubts(slopes: Mapping[sp.Symbol, float], errors: Mapping[sp.Symbol, float]) -> None:
    missing = [symbol.name for symbol, value in slopes.items() if math.isnan(value)]
    if missing:
        warn(
            f"The sensitivity to {listing(missing, 8)} is NaN: the equations have no derivative by "
            "it at this value, as sqrt(p) has none at 0, and x**p none where x is negative. "
            "Nor has the period, if the parameter breaks a symmetry or a conservation law."
        )
    inaccurate = {
        symbol.name: error
        for symbol, error in errors.items()
        if _INACCURATE < error <= _MEANINGLESS
    }
    if inaccurate:
        warn(
            f"The sensitivity to {listing(inaccurate, 8)} has an estimated relative error of "
            f"{max(inaccurate.values()):.1g}, because the equations are not smooth in it."
        )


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


def _terms_on_cycle(
    model: Model, orbit: Orbit, symbol: sp.Symbol, terms: tuple[sp.Expr, ...], times: Array
) -> Callable[[float], Array | None]:
    """The terms on the cycle as a function of one parameter's value, or None where they have none.

    The values have the shape (terms, times). A periodic function can be read ahead, so a delay may
    pass through 0 here.
    """
    spacing, reach = orbit.linear_grid.spacing, orbit.grid.field.reach()
    code = _lowered(model.states, terms)
    given = dict(parameters_of(model).values)
    windows = [e.limits[0][1:] for term in terms for e in term.atoms(sp.Integral) if is_window(e)]
    windows = [ends for ends in windows if not any(end.has(t) or reads_of(end) for end in ends)]

    def values(value: float) -> Array | None:
        parameters = ChainMap({symbol: value}, given)
        try:
            for derived, definition in model.definitions.items():
                if not parameters.maps[0].keys().isdisjoint(definition.free_symbols):
                    parameters[derived] = evaluate(definition, parameters)
            if any(evaluate(a, parameters) > evaluate(b, parameters) for a, b in windows):
                return None
            field = code.bind(parameters)
            grid = GridField(field.with_longest(reach) if field.varying else field, spacing)
        except DelayccError:
            return None
        result = grid.values(times, grid.taps(orbit.profile, times, orbit.winding))
        return result if np.isfinite(result).all() else None

    return values
