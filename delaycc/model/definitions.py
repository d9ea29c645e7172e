"""Named quantities as users give them: their names, and the order in which they build up."""

import graphlib
from collections.abc import Collection, Mapping

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.errors import ModelError
from delaycc.model.sharing import nodes_of
from delaycc.model.states import state_and_order
from delaycc.model.values import as_expression


def by_name(given: object) -> dict[str, sp.Expr]:
    """The formula for each name in a user's mapping, whose keys are y, y(t), a symbol or "y"."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(
            f"The definitions are a {type(given).__name__}. Give a mapping, such as {{y: x(t)**2}}."
        )
    formulas = {}
    for key, value in given.items():
        parsed = state_and_order(key.name if isinstance(key, sp.Symbol) else key)
        if parsed is None or parsed[1]:
            raise ModelError(f"{key!r} cannot be defined. Use y, y(t) or 'y' as the key.")
        name = parsed[0].__name__
        if name in formulas:
            raise ModelError(f"There are two definitions of {name}. Keep one.")
        formulas[name] = as_expression(value, f"The definition of {name}")
    return formulas


def require_new_names(
    names: Collection[str], states: Collection[str], parameters: Collection[str]
) -> None:
    """Refuse a definition of something that already has a meaning."""
    for meaning, taken in (("time", ["t"]), ("a state", states), ("a parameter", parameters)):
        for name in names:
            if name in taken:
                raise ModelError(f"{name} is both a definition and {meaning}. Rename one of them.")


def in_order(formulas: Mapping[str, sp.Expr]) -> list[str]:
    """The names, each after those that its formula uses."""
    uses = {
        name: [used for used in _names_in(formula) if used in formulas]
        for name, formula in formulas.items()
    }
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(reversed(error.args[1]))
        raise ModelError(
            f"The definitions go round in a circle: {circle}. A quantity cannot be defined by "
            "itself, even at a delay. Give one of them a differential equation."
        ) from None


def _names_in(formula: sp.Expr) -> list[str]:
    """The functions and the free symbols in a formula."""
    nodes = nodes_of(formula)
    binds = any(isinstance(node, sp.Integral | sp.Sum | sp.Product) for node in nodes)
    symbols = formula.free_symbols if binds else nodes
    calls = [node.name for node in nodes if isinstance(node, AppliedUndef)]
    return sorted({*calls, *(node.name for node in symbols if isinstance(node, sp.Symbol))})
