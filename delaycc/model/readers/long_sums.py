"""Adding the terms of a long sum in a model file all at once.

SymPy sorts the whole sum again at each + sign, so a thousand terms would take half a minute.
"""

import ast
from typing import Any

import sympy as sp

_TOTAL = "__delaycc_total__"
# A shorter sum is quick as it stands.
_LEAST_TERMS = 50


def gather_sums(tree: ast.Module) -> ast.Module:
    """Rewrite a + b - c ... as total(a, (False, b), (True, c), ...). The code needs `TOTALS`."""
    waiting: list[ast.AST] = [tree]
    while waiting:
        node = waiting.pop()
        for name, value in ast.iter_fields(node):
            gathered = list(map(_gathered, value)) if isinstance(value, list) else _gathered(value)
            setattr(node, name, gathered)
        waiting.extend(ast.iter_child_nodes(node))
    return tree


def _gathered(node: Any) -> Any:
    """The call that stands for a long sum. Anything else is returned as it is."""
    first = node
    rest: list[ast.expr] = []
    while isinstance(first, ast.BinOp) and isinstance(first.op, ast.Add | ast.Sub):
        subtracted = ast.copy_location(ast.Constant(isinstance(first.op, ast.Sub)), first.right)
        pair = ast.Tuple([subtracted, first.right], ast.Load())
        rest.append(ast.copy_location(pair, first.right))
        first = first.left
    if len(rest) < _LEAST_TERMS:
        return node
    total = ast.copy_location(ast.Name(_TOTAL, ast.Load()), node)
    return ast.copy_location(ast.Call(total, [first, *reversed(rest)], []), node)


def _total(first: Any, *rest: tuple[bool, Any]) -> Any:
    """The sum, by one call of SymPy if its terms are scalar expressions and numbers."""
    terms = [first, *(term for _, term in rest)]
    symbolic = [isinstance(term, sp.Expr) and not term.is_Matrix for term in terms]
    numeric = [isinstance(term, int | float) for term in terms]
    if any(symbolic) and sum(symbolic) + sum(numeric) == len(terms):
        return sp.Add(first, *(-term if subtracted else term for subtracted, term in rest))
    total = first
    for subtracted, term in rest:
        total = total - term if subtracted else total + term
    return total


TOTALS = {_TOTAL: _total}
