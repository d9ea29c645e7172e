"""The ways in which a canonical expression reads the past."""

from collections.abc import Mapping

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.model.symbols import t
from delaycc.model.values import evaluate


def delay_of(call: sp.Expr) -> sp.Expr:
    """The d of a canonical x(t - d). It is 0 for x(t), and s for x(t - s) under an integral."""
    return sp.Add(*[-term for term in sp.Add.make_args(call.args[0]) if term != t])


def is_present(call: sp.Expr, parameters: Mapping[sp.Symbol, float]) -> bool:
    """Whether a call reads the present state, as x(t - tau) does when tau is 0."""
    return evaluate(delay_of(call), parameters) == 0


def is_window(expr: sp.Basic) -> bool:
    """Whether `expr` is a distributed delay: an integral with a state in it."""
    return isinstance(expr, sp.Integral) and bool(expr.has(AppliedUndef))


def reads_of(expr: sp.Basic) -> list[sp.Expr]:
    """The distinct calls x(t - d) and distributed delays in `expr`, not looking inside either."""
    found = []
    seen = set()
    pending = [expr]
    while pending:
        node = pending.pop()
        if node in seen:
            continue
        seen.add(node)
        if isinstance(node, AppliedUndef) or is_window(node):
            found.append(node)
        else:
            pending.extend(reversed(node.args))
    return found
