"""A key y(t) beside a key x(t).diff(t), which may mean y' = ... or y = ....

It has always meant y', and still does, unless the history shows that y is no state of its own.
"""

import graphlib
import math
from collections.abc import Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.errors import ModelError, warn
from delaycc.model.parameters import ParameterSet
from delaycc.model.states import is_time, state_and_order
from delaycc.model.values import as_expression, evaluate
from delaycc.printing.names import listing

# A history that was computed from a formula in another way agrees with it to this share.
_SAME_VALUE = 1e-12


def without_helpers(equations: Any, parameters: ParameterSet, history: Any) -> tuple[Any, Any]:
    """The equations with each helper y(t) = formula written in, and the history without it."""
    if not isinstance(equations, Mapping):
        return equations, history
    applied = {_name(key): key for key in equations if isinstance(key, AppliedUndef)}
    applied.pop(None, None)
    if not applied or not any(isinstance(key, sp.Derivative) for key in equations):
        return equations, history
    given = {key: as_expression(side, f"The equation for {key}") for key, side in equations.items()}
    formulas = _explicit({str(name): given[key] for name, key in applied.items()})
    helpers = {
        name: formula
        for name, formula in formulas.items()
        if _follows_formula(name, _written_in(formula, formulas), parameters, history)
    }
    if states := [key for name, key in applied.items() if name not in helpers]:
        warn(
            f"Other keys are derivatives, but the value for {listing(map(str, states))} is read as "
            f"a derivative too. If that is meant, write the key as {states[0]}.diff(t). If it is "
            "the quantity itself, put its formula into the other equations."
        )
    if not helpers:
        return equations, history
    first = applied[next(iter(helpers))]
    warn(
        f"Other keys are derivatives, and the history has no separate value for {listing(helpers)}"
        ", so each such key is read as the quantity itself. Its formula is put into the other "
        f"equations, and it is not a state. For a derivative, write the key as {first}.diff(t)."
    )
    removed = [applied[name] for name in helpers]
    return (
        {key: _written_in(side, helpers) for key, side in given.items() if key not in removed},
        {key: value for key, value in history.items() if _name(key) not in helpers},
    )


def _name(key: object) -> str | None:
    """The name of the function in a key x, "x" or x(t)."""
    parsed = state_and_order(key)
    return parsed[0].__name__ if parsed and not parsed[1] else None


def _explicit(formulas: dict[str, sp.Expr]) -> dict[str, sp.Expr]:
    """The formulas that do not lead back to themselves, each before those that it uses."""
    uses = {
        name: sorted({call.name for call in formula.atoms(AppliedUndef)})
        for name, formula in formulas.items()
    }
    while True:
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            uses = {name: used for name, used in uses.items() if name not in error.args[1]}
        else:
            return {name: formulas[name] for name in reversed(order) if name in uses}


def _written_in(expr: sp.Expr, formulas: Mapping[str, sp.Expr]) -> sp.Expr:
    """`expr` with each y(time) replaced by y's formula at that time, in the order of `formulas`."""
    for name, formula in formulas.items():
        times = list(filter(is_time, formula.free_symbols))
        expr = expr.xreplace(
            {
                call: formula.subs(dict.fromkeys(times, call.args[0]), simultaneous=True)
                for call in expr.atoms(AppliedUndef)
                if call.name == name and len(call.args) == 1
            }
        )
    return expr


def _follows_formula(name: str, formula: sp.Expr, parameters: ParameterSet, history: Any) -> bool:
    """Whether the history leaves the quantity out, or starts it at the value of its formula."""
    if not isinstance(history, Mapping):
        return False
    pasts = {_name(key): value for key, value in history.items()}
    if name not in pasts:
        return True

    def at_start(expr: sp.Expr) -> float:
        start = dict.fromkeys(filter(is_time, expr.free_symbols), sp.S.Zero)
        return evaluate(expr.subs(start), parameters.by_name)

    try:
        known = {str(key): as_expression(past, "A history") for key, past in pasts.items()}
        value = at_start(known[name])
        expected = at_start(_written_in(formula, known))
    except ModelError:
        return False
    # A state at rest is 0 with the derivative 0, so that agreement shows nothing.
    return value != 0 and math.isclose(value, expected, rel_tol=_SAME_VALUE)
