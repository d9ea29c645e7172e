"""Walks that meet each distinct part of an expression once.

Definitions that build on each other give an expression whose parts are shared. Written out, it may
be exponentially long, and SymPy's `has`, `atoms`, `free_symbols` and `xreplace` walk all of that.
"""

import itertools
from collections.abc import KeysView, Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

# SymPy is left to simplify a function whose arguments have no more parts than this.
_LONGEST_SIMPLIFIED = 60
_SIMPLIFYING = (sp.Function, sp.Pow, sp.Rel, sp.Max, sp.Min)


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


def rebuilt(node: sp.Basic, args: Sequence[Any]) -> Any:
    """`node` with other arguments, simplified only where that is quick.

    SymPy's functions search their whole arguments for something to simplify, and it multiplies out
    the cases of a `Piecewise` that stands in another's condition.
    """
    kind = node.func
    if kind is ExprCondPair:
        return sp.Tuple.__new__(kind, *args)
    if kind in (sp.Add, sp.Mul) or (kind is sp.Pow and args[1].is_Integer):
        # Arithmetic is quick, except that it evaluates each exponential among its factors again.
        is_slow = any(_are_long(power.args) for power in _exponentials(args))
    elif kind is sp.Piecewise:
        is_slow = _are_long(args) or any(holds(test, kind) for _, test in args)
    else:
        is_slow = isinstance(node, _SIMPLIFYING) and _are_long(args)
    return unevaluated(kind, args) if is_slow else kind(*args)


def _exponentials(args: Sequence[sp.Basic]) -> list[sp.Basic]:
    """The exponentials that are reached through sums and products alone."""
    found = {}
    pending = list(args)
    while pending:
        node = pending.pop()
        if id(node) not in found:
            found[id(node)] = node
            if node.is_Add or node.is_Mul:
                pending.extend(node.args)
    return [node for node in found.values() if type(node) is sp.exp]


def _are_long(args: Sequence[sp.Basic]) -> bool:
    parts = itertools.chain.from_iterable(map(sp.preorder_traversal, args))
    return next(itertools.islice(parts, _LONGEST_SIMPLIFIED, None), None) is not None


def unevaluated(kind: Any, args: Sequence[Any]) -> Any:
    """`kind(*args)` just as it stands. Some classes do work even when asked not to evaluate."""
    if kind is sp.Piecewise:
        return sp.Basic.__new__(kind, *(sp.Tuple.__new__(ExprCondPair, *case) for case in args))
    if kind in (sp.Max, sp.Min):
        node = sp.Expr.__new__(kind, *args)
        node._argset = frozenset(args)
        return node
    return kind(*args, evaluate=False)


class SharingTuple(tuple[sp.Expr, ...]):
    """A tuple of expressions that meets each shared part once when it is compared with another."""

    __slots__ = ()

    def __hash__(self) -> int:
        return super().__hash__()

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, tuple) or len(self) != len(other):
            return False
        pending = list(zip(self, other, strict=True))
        seen = set()
        while pending:
            first, second = pending.pop()
            if first is second or (id(first), id(second)) in seen:
                continue
            seen.add((id(first), id(second)))
            if not (first.args and isinstance(second, sp.Basic)):
                if first != second:
                    return False
            elif first.func != second.func or len(first.args) != len(second.args):
                return False
            else:
                pending.extend(zip(first.args, second.args, strict=True))
        return True


def replaced(expr: sp.Basic, rule: Mapping[Any, Any]) -> Any:
    """The result of `expr.xreplace(rule)`, with the shared parts still shared."""
    new: dict[sp.Basic, sp.Basic] = {}
    pending = [(expr, False)]
    while pending:
        node, is_open = pending.pop()
        if is_open:
            args = [new[arg] for arg in node.args]
            new[node] = node if tuple(args) == node.args else rebuilt(node, args)
        elif node in rule:
            new[node] = rule[node]
        elif node not in new:
            pending.append((node, True))
            pending.extend((arg, False) for arg in node.args)
    return new[expr]
