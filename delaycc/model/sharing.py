"""Walks that meet each distinct part of an expression once.

Definitions that build on each other give an expression whose parts are shared. Written out, it may
be exponentially long, and SymPy's `has`, `atoms`, `free_symbols` and `xreplace` walk all of that.
"""

from collections.abc import KeysView, Mapping
from typing import Any

import sympy as sp


def nodes_of(*expressions: sp.Basic) -> KeysView[Any]:
    """The distinct parts of some expressions, each after its own parts."""
    done: dict[sp.Basic, None] = {}
    pending = [(expr, False) for expr in reversed(expressions)]
    while pending:
        node, is_open = pending.pop()
        if is_open:
            done[node] = None
        elif node not in done:
            pending.append((node, True))
            pending.extend((arg, False) for arg in reversed(node.args))
    return done.keys()


def written_length(expr: sp.Basic) -> int:
    """How many parts it has when it is written out, with each shared one repeated."""
    lengths: dict[sp.Basic, int] = {}
    for node in nodes_of(expr):
        lengths[node] = 1 + sum(lengths[arg] for arg in node.args)
    return lengths[expr]


def holds(expr: sp.Basic, *kinds: type) -> bool:
    """Whether any part of `expr` is an instance of one of these classes."""
    return any(isinstance(node, kinds) for node in nodes_of(expr))


def replaced(expr: sp.Basic, rule: Mapping[Any, Any]) -> Any:
    """The result of `expr.xreplace(rule)`, with the shared parts still shared."""
    new: dict[sp.Basic, sp.Basic] = {}
    pending = [(expr, False)]
    while pending:
        node, is_open = pending.pop()
        if is_open:
            args = [new[arg] for arg in node.args]
            new[node] = node if tuple(args) == node.args else node.func(*args)
        elif node in rule:
            new[node] = rule[node]
        elif node not in new:
            pending.append((node, True))
            pending.extend((arg, False) for arg in node.args)
    return new[expr]
