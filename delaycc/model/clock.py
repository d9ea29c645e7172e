"""A model's expressions for a clock that runs faster."""

from __future__ import annotations

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.model.reads import Rate, delay_of, is_window
from delaycc.model.sharing import nodes_of, rebuilt
from delaycc.model.symbols import t


def quickened(expression: sp.Expr, speed: sp.Expr) -> sp.Expr:
    """A canonical expression in x, written in y(t) = x(speed · t), whose delays are shorter."""
    if speed == 1:
        return expression
    new: dict[sp.Basic, sp.Basic] = {}
    for node in nodes_of(expression):
        args = tuple(new[arg] for arg in node.args)
        if isinstance(node, AppliedUndef):
            lag = delay_of(node.func(*args))
            new[node] = node.func(t - sp.Add(*(part / speed for part in sp.Add.make_args(lag))))
        elif isinstance(node, Rate):
            new[node] = Rate(*args) / speed
        elif is_window(node):
            body, (lag, low, high) = args
            stretched = speed * body.xreplace({lag: speed * lag})
            new[node] = sp.Integral(stretched, (lag, low / speed, high / speed))
        else:
            new[node] = node if args == node.args else rebuilt(node, args)
    return new[expression]
