"""The operators of SBML's MathML, on SymPy expressions, with the arithmetic of doubles.

A condition counts as 1 or 0 where a number is wanted, and a number as true unless it is 0.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import sympy as sp

from delaycc.model.symbols import t
from delaycc.model.tables import sampled

# Whole numbers and fractions stay exact up to this size, so that x^2 is a polynomial.
_LARGEST_EXACT = 10**9
# A higher power of an exact number is taken in floating point. SymPy would write out 9^9^9.
_HIGHEST_EXACT_POWER = 64
# The factorial of a larger number is beyond a double.
_LARGEST_FACTORIAL = 170


def number(value: float) -> sp.Expr:
    """A double as an expression. A whole number is exact."""
    if math.isfinite(value) and value == round(value) and abs(value) <= _LARGEST_EXACT:
        return sp.Integer(round(value))
    return sp.Float(value)


def rounded(expr: sp.Basic) -> sp.Basic:
    """A constant as the double that it gives, which is NaN if it is not real. Others are kept."""
    if not isinstance(expr, sp.Expr) or not expr.is_number:
        return expr
    factor, rest = expr.as_coeff_Mul()
    if factor.is_Rational and max(abs(factor.p), factor.q) <= _LARGEST_EXACT and rest in (1, sp.pi):
        return expr
    if expr is sp.zoo:
        return sp.oo
    try:
        return number(float(expr.evalf(20)))
    except TypeError:
        return sp.nan


def as_number(value: sp.Basic) -> sp.Expr:
    """A number as it is, and a condition as 1 or 0."""
    return value if isinstance(value, sp.Expr) else sp.Piecewise((1, value), (0, True))


def as_condition(value: sp.Basic) -> sp.Basic:
    """A condition as it is, and for a number the condition that it is not 0."""
    if not isinstance(value, sp.Expr):
        return value
    if isinstance(value, sp.Piecewise) and [branch.expr for branch in value.args] == [1, 0]:
        return value.args[0].cond
    return _compare(sp.Ne)(value, sp.S.Zero)


def piecewise(*parts: sp.Basic) -> sp.Expr:
    """Values and conditions in turn, and perhaps a last value for when none holds."""
    conditions = [*map(as_condition, parts[1::2]), sp.true]
    branches = list(zip(map(as_number, parts[::2]), conditions, strict=False))
    # Where no branch holds, the value is NaN in any case.
    while branches and branches[-1][0] is sp.nan:
        branches.pop()
    return sp.Piecewise(*branches) if branches else sp.nan


def _compare(relation: Callable[..., sp.Basic]) -> Callable[..., sp.Basic]:
    """The relation between each value and the next. Only "not equal" holds for NaN."""

    def chain(*values: sp.Expr) -> sp.Basic:
        if sp.nan in values:
            return sp.true if relation is sp.Ne else sp.false
        # A parameter that is set to π holds a double, and must still be equal to π.
        sides = [number(float(value)) if value.is_number else value for value in values]
        return sp.And(*itertools.starmap(relation, itertools.pairwise(sides)))

    return chain


def _extreme(function: Callable[..., sp.Expr]) -> Callable[..., sp.Expr]:
    return lambda *values: sp.nan if sp.nan in values else function(*values)


def _divide(above: sp.Expr, below: sp.Expr) -> sp.Expr:
    return above * sp.oo if below == 0 else above / below


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    factor, rest = base.as_coeff_Mul()
    if factor.is_Rational and abs(factor) != 1 and exponent.is_Rational:
        is_large = max(abs(factor.p), factor.q) > _LARGEST_EXACT
        if is_large or abs(exponent) > _HIGHEST_EXACT_POWER:
            base = sp.Float(factor) * rest
    return base**exponent


def _log(value: sp.Expr) -> sp.Expr:
    return -sp.oo if value == 0 else sp.log(value)


def _quotient(above: sp.Expr, below: sp.Expr) -> sp.Expr:
    """The ratio, rounded towards 0."""
    ratio = rounded(_divide(above, below))
    return piecewise(sp.floor(ratio), _compare(sp.Ge)(ratio, sp.S.Zero), sp.ceiling(ratio))


def _factorial(value: sp.Expr) -> sp.Expr:
    """The factorial of the whole part. Native code has no gamma function, so it reads a table."""
    if value.is_number:
        if value is sp.nan or value < 0:
            return sp.nan
        return sp.factorial(sp.floor(value)) if value < _LARGEST_FACTORIAL + 1 else sp.oo
    # Each piece of the table has a whole number in its middle, and the last value is not used.
    values = [float(math.factorial(n)) for n in range(_LARGEST_FACTORIAL + 1)]
    edges = [n - 0.5 for n in range(_LARGEST_FACTORIAL + 2)]
    return sampled(edges, [*values, 0.0], "previous").xreplace({t: sp.floor(value)})


class Operator(NamedTuple):
    """A function, the fewest and the most operands that it takes, and how it takes them."""

    function: Callable[..., sp.Basic]
    fewest: int = 1
    most: float = 1
    operand: Callable[[sp.Basic], sp.Basic] = as_number


_CIRCULAR = ("sin", "cos", "tan", "sec", "csc", "cot", "sinh", "cosh", "tanh", "sech", "csch")
OPERATORS: dict[str, Operator] = {
    "plus": Operator(sp.Add, 0, math.inf),
    "times": Operator(sp.Mul, 0, math.inf),
    "minus": Operator(lambda a, b=None: -a if b is None else a - b, 1, 2),
    "divide": Operator(_divide, 2, 2),
    "power": Operator(_power, 2, 2),
    "root": Operator(lambda degree, x: _power(x, _divide(sp.S.One, degree)), 2, 2),
    "log": Operator(lambda base, x: _divide(_log(x), _log(base)), 2, 2),
    "ln": Operator(_log),
    "exp": Operator(sp.exp),
    "abs": Operator(sp.Abs),
    "floor": Operator(sp.floor),
    "ceiling": Operator(sp.ceiling),
    "factorial": Operator(_factorial),
    "quotient": Operator(_quotient, 2, 2),
    "rem": Operator(lambda a, b: a - b * _quotient(a, b), 2, 2),
    "max": Operator(_extreme(sp.Max), 1, math.inf),
    "min": Operator(_extreme(sp.Min), 1, math.inf),
    **{name: Operator(getattr(sp, name)) for name in (*_CIRCULAR, "coth")},
    **{f"arc{name}": Operator(getattr(sp, f"a{name}")) for name in (*_CIRCULAR[:9], "coth")},
    "arcsech": Operator(lambda x: sp.acosh(_divide(sp.S.One, x))),
    "arccsch": Operator(lambda x: sp.asinh(_divide(sp.S.One, x))),
    "eq": Operator(_compare(sp.Eq), 0, math.inf),
    "neq": Operator(_compare(sp.Ne), 2, 2),
    "gt": Operator(_compare(sp.Gt), 0, math.inf),
    "geq": Operator(_compare(sp.Ge), 0, math.inf),
    "lt": Operator(_compare(sp.Lt), 0, math.inf),
    "leq": Operator(_compare(sp.Le), 0, math.inf),
    "and": Operator(sp.And, 0, math.inf, as_condition),
    "or": Operator(sp.Or, 0, math.inf, as_condition),
    "xor": Operator(sp.Xor, 0, math.inf, as_condition),
    "not": Operator(sp.Not, 1, 1, as_condition),
    "implies": Operator(lambda a, b: sp.Or(sp.Not(a), b), 2, 2, as_condition),
    "piecewise": Operator(piecewise, 0, math.inf, lambda part: part),
}
