"""How deep, how long and how large an expression is, found before SymPy is let loose on it."""

import math
from collections.abc import Mapping
from typing import Any

import sympy as sp

from delaycc import limits
from delaycc.errors import ModelError

# SymPy's numbers never overflow, and the cost of exp, sin or floor grows with their digits. An
# argument may be this large, which is far beyond a double and still takes no time.
_LARGEST = sp.Float(2) ** 10_000
# These take no longer for a larger argument, and may bring it back into the range of a double.
_ANY_SIZE = (
    sp.Add,
    sp.Mul,
    sp.log,
    sp.Abs,
    sp.sign,
    sp.Heaviside,
    sp.Min,
    sp.Max,
    sp.tanh,
    sp.atan,
)
_SERIES = (sp.Sum, sp.Product)


def require_shallow(expr: sp.Basic, what: str) -> None:
    """Refuse an expression that is nested too deeply for SymPy's recursion, without recursing."""
    level = [expr]
    depth = 0
    while level := list({id(arg): arg for part in level for arg in part.args}.values()):
        depth += 1
    advice = f"{what} is nested too deeply: write it flatter."
    limits.require(depth, limits.DEPTH, "levels in an expression", advice)


def series_terms(expr: sp.Basic) -> int:
    """How many terms its sums and products have once they are written out, nested ones included."""
    if not isinstance(expr, _SERIES):
        return sum(map(series_terms, expr.args))
    *inner, (index, first, last) = expr.limits
    if not (first.is_Integer and last.is_Integer):
        return 0
    body = expr.func(expr.function, *inner) if inner else expr.function
    count = max(int(last - first) + 1, 0)
    ranges = [limit[1:] for series in body.atoms(*_SERIES) for limit in series.limits]
    if not sp.Tuple(*ranges).has(index):
        return count * max(series_terms(body), 1)
    # An inner range moves with the index. Simpson's rule counts a triangle of terms correctly.
    low, middle, high = (
        max(series_terms(body.subs(index, k)), 1) for k in (first, (first + last) // 2, last)
    )
    return count * (low + 4 * middle + high) // 6


def written_out(expr: Any, where: str) -> sp.Expr:
    """A sum or product with its outermost range written out."""
    *inner, (index, first, last) = expr.limits
    if not (first.is_Integer and last.is_Integer and last >= first - 1):
        raise ModelError(
            f"The range of {expr} in {where} must run upward between two integers. "
            "Use Python integers for its ends, not parameters."
        )
    body = expr.func(expr.function, *inner) if inner else expr.function
    terms = [body.subs(index, k) for k in range(first, last + 1)]
    return sp.Add(*terms) if isinstance(expr, sp.Sum) else sp.Mul(*terms)


def require_moderate(expr: sp.Basic, values: Mapping[sp.Symbol, sp.Float]) -> None:
    """Raise `OverflowError` if a constant part of an expression is too large to work with."""
    _require_size(_rough_value(expr, values))


def _rough_value(expr: Any, values: Mapping[sp.Symbol, sp.Float]) -> Any:
    """The value from the leaves up, as a float wherever it is a number."""
    if not expr.args:
        return expr.evalf() if expr.is_Rational or expr.is_NumberSymbol else values.get(expr, expr)
    if isinstance(expr, sp.Integral | sp.Sum | sp.Product):
        _rough_value(expr.function, values)
        return expr
    args = [_rough_value(arg, values) for arg in expr.args]
    if isinstance(expr, sp.Expr) and not isinstance(expr, _ANY_SIZE):
        for arg in args[1:] if expr.is_Pow else args:
            _require_size(arg)
    if isinstance(expr, sp.Mod) and not args[1].is_zero:
        _require_size(args[0] / args[1])
    if any(arg.free_symbols for arg in args):
        return expr
    try:
        value = expr.func(*args)
        return value.evalf() if isinstance(value, sp.Expr) else value
    except (TypeError, ValueError, ZeroDivisionError):
        # Rounding may have put an argument on a pole. The exact evaluation decides.
        return sp.Float(math.nan)


def _require_size(number: sp.Basic) -> None:
    if any(abs(part) > _LARGEST for part in number.atoms(sp.Float)):
        raise OverflowError("a number in it is too large")
