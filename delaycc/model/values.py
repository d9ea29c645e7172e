"""From what users type to expressions, and from expressions to numbers."""

import math
import operator
import reprlib
from collections.abc import Mapping
from typing import Any

import sympy as sp
from sympy.core.function import UndefinedFunction

from delaycc import limits
from delaycc.errors import ModelError
from delaycc.model.extent import require_moderate, require_shallow, series_terms

# SymPy works with more digits than a double has, so that the result is rounded only once.
_DIGITS = 20
# A message rounds a fraction with more digits than this.
_LONGEST_SHOWN = 10**30
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def as_expression(value: Any, what: str) -> sp.Expr:
    """`value` as a scalar SymPy expression. A string is refused, never parsed."""
    if isinstance(value, sp.Expr) and not value.is_Matrix:
        require_shallow(value, what)
        return value
    if isinstance(value, UndefinedFunction):
        raise ModelError(f"{what} is the bare function {value}. Write {value}(t).")
    if isinstance(value, str):
        raise ModelError(
            f"{what} is the string {reprlib.repr(value)}. "
            "Give a number or a SymPy expression, without quotes."
        )
    try:
        # A NumPy scalar, or an array with no axes, gives up its Python number.
        number = value.item() if getattr(value, "shape", None) == () else value
        expr = sp.sympify(number, strict=True)
    except (sp.SympifyError, TypeError, ValueError, AttributeError):
        expr = None
    if not isinstance(expr, sp.Expr) or expr.is_Matrix:
        raise ModelError(
            f"{what} is {reprlib.repr(value)}. Give one number or one SymPy expression."
        )
    return expr


def shown(expr: sp.Basic) -> str:
    """An expression for a message, however large its numbers. Sorting it would evaluate them."""
    long = {n: n.evalf(3) for n in expr.atoms(sp.Rational) if abs(n.p) * n.q > _LONGEST_SHOWN}
    return str(sp.sstr(expr.xreplace(long), order="none"))


def evaluate(expr: sp.Expr, values: Mapping[sp.Symbol, float]) -> float:
    """The value of an expression of parameters. It is finite and real, but ±oo gives ±inf."""
    if expr is sp.oo or expr is sp.S.NegativeInfinity:
        return float(expr)
    try:
        try:
            value = _evaluate(expr, values)
        except (ArithmeticError, TypeError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            # A part may overflow or be complex while the whole is neither.
            value = _evaluate_with_sympy(expr, values)
    except KeyError:
        missing = sorted(str(symbol) for symbol in expr.free_symbols if symbol not in values)
        raise ModelError(
            f"{expr} needs a value for {', '.join(missing)}. Add it to the parameters."
        ) from None
    except (ArithmeticError, TypeError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        at = ", ".join(sorted(f"{s} = {values[s]:g}" for s in expr.free_symbols if s in values))
        where = f" at {at}" if at else ""
        raise ModelError(
            f"{shown(expr)} is not a finite real number{where}. Change it, or the values in it."
        )
    return value


def _evaluate(expr: sp.Expr, values: Mapping[sp.Symbol, float]) -> float:
    """The value in plain floats, which for arithmetic is far quicker than SymPy."""
    if expr.is_Symbol:
        return float(values[expr])
    if expr.is_Rational:
        return float(expr.p / expr.q)
    if expr.is_Float:
        return float(expr)
    if expr is sp.pi:
        return math.pi
    if expr.is_Add:
        return math.fsum([_evaluate(term, values) for term in expr.args])
    if expr.is_Mul:
        return math.prod([_evaluate(factor, values) for factor in expr.args])
    if expr.is_Pow:
        return math.pow(_evaluate(expr.base, values), _evaluate(expr.exp, values))
    # Steps are taken on doubles, as in native code. With more digits, floor(1/0.1) would be 9.
    if isinstance(expr, sp.floor | sp.ceiling):
        step = math.floor if isinstance(expr, sp.floor) else math.ceil
        return float(step(_evaluate(expr.args[0], values)))
    if isinstance(expr, sp.Mod):
        return _evaluate(expr.args[0], values) % _evaluate(expr.args[1], values)
    if isinstance(expr, sp.Piecewise):
        cases = (_evaluate(value, values) for value, test in expr.args if _holds(test, values))
        return next(cases, math.nan)
    return _evaluate_with_sympy(expr, values)


def _holds(test: sp.Basic, values: Mapping[sp.Symbol, float]) -> bool:
    """Whether a condition is true, with its sides compared as doubles."""
    if isinstance(test, sp.Rel):
        return bool(_COMPARISONS[test.rel_op](*(_side(side, values) for side in test.args)))
    if test.is_Symbol:
        return bool(values[test])
    return bool(test.func(*(_holds(arg, values) for arg in test.args)) if test.args else test)


def _side(expr: sp.Expr, values: Mapping[sp.Symbol, float]) -> float:
    return float(expr) if expr.is_Number else _evaluate(expr, values)


def _evaluate_with_sympy(expr: sp.Expr, values: Mapping[sp.Symbol, float]) -> float:
    known = {symbol: sp.Float(values[symbol], _DIGITS) for symbol in expr.free_symbols}
    require_moderate(expr, known)
    series = expr.atoms(sp.Sum, sp.Product)
    if len(series) > 1 or any(len(one.limits) > 1 for one in series):
        # SymPy speeds up a single sum, but adds a nested one term by term.
        limits.require(series_terms(expr), limits.DELAYED_TERMS, "terms", "Use a shorter sum.")
    number = expr.subs(known) if expr.has(sp.Integral, sp.Sum) else expr.xreplace(known)
    if not number.has(sp.Integral):
        return float(number.evalf(_DIGITS))
    try:
        return float(number.evalf(_DIGITS, strict=True))
    except sp.PrecisionExhausted:
        # Quadrature stalls on a kink or a singular end, where a closed form often exists.
        return float(number.doit().evalf(_DIGITS, strict=True))
