"""Derivatives of real expressions along a deviation of the states.

SymPy's own `diff` takes x(t) to be complex, which spoils Abs and sign, and writes the derivative
of x^n as n x^n / x, which is NaN at zero.
"""

from collections.abc import Callable

import sympy as sp
from sympy.core.function import AppliedUndef, ArgumentIndexError

from delaycc.errors import ModelError
from delaycc.model.reads import is_window, reads_of


def derivative(expr: sp.Expr, change: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """The first-order change in `expr`, when each call or distributed delay r moves by change(r).

    A Piecewise is differentiated branch by branch.
    """
    memo: dict[sp.Expr, sp.Expr] = {}

    def visit(node: sp.Expr) -> sp.Expr:
        if not node.args:
            return sp.S.Zero
        if node not in memo:
            is_read = isinstance(node, AppliedUndef) or is_window(node)
            memo[node] = change(node) if is_read else _chain_rule(node, visit)
        return memo[node]

    return visit(expr)


def gradient(expr: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """The partial derivative of `expr` by each call and distributed delay in it."""
    parts: dict[sp.Expr, list[sp.Expr]] = {}
    for term in sp.Add.make_args(expr):
        for read in reads_of(term):
            partial = derivative(term, lambda other, read=read: sp.Integer(int(other == read)))  # type: ignore[misc]
            parts.setdefault(read, []).append(partial)
    return {read: sp.Add(*terms) for read, terms in parts.items()}


def _chain_rule(node: sp.Expr, visit: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    if isinstance(node, sp.Integral):
        return sp.S.Zero
    if isinstance(node, sp.Piecewise):
        return sp.Piecewise(*[(visit(branch), condition) for branch, condition in node.args])
    changes = [visit(arg) for arg in node.args]
    if node.is_Add:
        return sp.Add(*changes)
    terms = []
    for position, (arg, change) in enumerate(zip(node.args, changes, strict=True)):
        if change is sp.S.Zero:
            continue
        # Products are multiplied out, but not over sums that were there before. Like terms then
        # collect, and repeated derivatives grow polynomially.
        if node.is_Mul:
            others = node.args[:position] + node.args[position + 1 :]
            if arg.is_Add:
                terms.append(_product(*others, *change.primitive()))
            else:
                terms += [_product(*others, part) for part in sp.Add.make_args(change)]
        else:
            terms += [part * change for part in sp.Add.make_args(_partial(node, position))]
    return sp.Add(*terms)


def _product(*factors: sp.Expr) -> sp.Expr:
    """A product with one power of each base: SymPy alone keeps x^(n-1) x^(n-2) apart."""
    product = sp.Mul(*factors)
    bases = [factor.as_base_exp()[0] for factor in sp.Mul.make_args(product)]
    if len(set(bases)) == len(bases):
        return product
    return sp.Mul(*[base**exponent for base, exponent in product.as_powers_dict().items()])


def _partial(node: sp.Expr, position: int) -> sp.Expr:
    """The derivative of a function by one of its arguments."""
    if node.is_Pow:
        base, exponent = node.args
        return node * sp.log(base) if position else exponent * base ** (exponent - 1)
    if isinstance(node, sp.sign):
        return 2 * sp.DiracDelta(node.args[0])
    if isinstance(node, sp.re | sp.conjugate | sp.UnevaluatedExpr):
        return sp.S.One
    if isinstance(node, sp.im | sp.floor | sp.ceiling):
        return sp.S.Zero
    try:
        return node.fdiff(position + 1)
    except (ArgumentIndexError, AttributeError):
        raise ModelError(
            f"SymPy has no derivative of {node} by {node.args[position]}. "
            "Write the term with other functions."
        ) from None
