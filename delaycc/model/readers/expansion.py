"""How large formulas become once the names in them are written out, found without doing it.

Thirty definitions that each use the last one twice take a few lines, and have 2^30 terms.
"""

import graphlib
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc import limits
from delaycc.errors import ModelError
from delaycc.model.sharing import nodes_of
from delaycc.printing.names import listing


class Extent(NamedTuple):
    """The nodes of an expression's tree, its levels, and the cases of its piecewise parts."""

    size: int
    depth: int
    cases: int = 1


def calls_in(expr: sp.Basic) -> list[sp.Expr]:
    """The distinct calls x(time) in an expression, with those inside another's time."""
    return [node for node in nodes_of(expr) if isinstance(node, AppliedUndef)]


def in_order(formulas: Mapping[str, sp.Basic]) -> list[str]:
    """The names, each after those that its formula calls, and otherwise as they were given."""
    uses = {
        name: [call.name for call in calls_in(formula) if call.name in formulas]
        for name, formula in formulas.items()
    }
    try:
        graphlib.TopologicalSorter(uses).prepare()
    except graphlib.CycleError as error:
        raise ModelError(
            f"The formulas for {listing(error.args[1][1:])} depend on themselves, in a circle. "
            "Solve them for one of the names, or give it a differential equation."
        ) from None
    order: dict[str, None] = {}
    pending = list(reversed(uses))
    while pending:
        waiting = [name for name in uses[pending[-1]] if name not in order]
        if waiting:
            pending += waiting
        else:
            order[pending.pop()] = None
    return list(order)


class Extents:
    """Measures expressions. A call of a name in `named` counts as that name's formula."""

    def __init__(self) -> None:
        self.named: dict[str, Extent] = {}
        self._known: dict[sp.Basic, Extent] = {}

    def __call__(self, expr: sp.Basic) -> Extent:
        if expr not in self._known:
            self._known[expr] = self._measure(expr)
        return self._known[expr]

    def require_condition(self, condition: sp.Basic) -> None:
        """Refuse the condition of a `Piecewise` that SymPy would split into too many cases."""
        advice = "A condition holds too many piecewise terms, or exclusive ors. Simplify it."
        limits.require(self(condition).cases, limits.CONDITION_CASES, "cases", advice)

    def _measure(self, expr: sp.Basic) -> Extent:
        parts = [self(arg) for arg in expr.args]
        size = 1 + sum(part.size for part in parts)
        depth = 1 + max((part.depth for part in parts), default=0)
        cases = math.prod(part.cases for part in parts)
        if isinstance(expr, sp.Piecewise):
            cases = sum(part.cases for part in parts)
            for branch in expr.args:
                self.require_condition(branch.cond)
        elif isinstance(expr, sp.Xor):
            cases *= 2 ** (len(parts) - 1)
            advice = "An exclusive or has too many terms. Simplify it."
            limits.require(cases, limits.CONDITION_CASES, "cases", advice)
        elif isinstance(expr, AppliedUndef) and expr.name in self.named:
            # The time of the call takes the place of each t in the formula.
            formula = self.named[expr.name]
            size = formula.size * max(size - 1, 1)
            depth += formula.depth - 2
            cases *= formula.cases
        return Extent(size, depth, min(cases, limits.FILE_TERMS))


def require_expandable(formulas: Mapping[str, sp.Basic], users: Iterable[sp.Basic] = ()) -> None:
    """Refuse formulas that are too large or deep with each call of another one written out.

    `users` are further expressions that may call them.
    """
    extents = Extents()
    for name in in_order(formulas):
        extents.named[name] = extents(formulas[name])
        require_extent(extents.named[name], f"The formula for {name}")
    total = sum(extent.size for extent in extents.named.values())
    for user in users:
        require_extent(extents(user), "An equation")
        total += extents(user).size
    require_total(total)


def require_extent(extent: Extent, what: str) -> None:
    """Refuse one formula that is too large or deep. `what` names it, with a capital."""
    cause = f"{what} is too large with the functions and formulas in it written out."
    limits.require(extent.size, limits.FORMULA_TERMS, "terms in a formula", f"{cause} Simplify it.")
    limits.require(extent.depth, limits.DEPTH, "levels in a formula", f"{cause} Write it flatter.")


def require_total(terms: int) -> None:
    """Refuse a file whose formulas have too many terms in all."""
    limits.require(terms, limits.FILE_TERMS, "terms in all its formulas", "Use a smaller model.")
