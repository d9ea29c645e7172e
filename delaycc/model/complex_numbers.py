"""Arithmetic on complex expressions that are held as a real and an imaginary part.

Every symbol and every read in the parts is real. SymPy cannot be told that afterwards, and its own
`as_real_imag` expands what it is given.
"""

import random
from collections.abc import Callable, Collection, Sequence
from functools import reduce
from typing import Any

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

from delaycc.errors import ModelError
from delaycc.model.sharing import nodes_of
from delaycc.model.symbols import fresh_name

Parts = tuple[sp.Expr, sp.Expr]
# A polynomial that is not zero vanishes at a random point modulo this prime with a chance of its
# degree in 10^38.
_PRIME = 2**127 - 1


class Pair(sp.Function):  # type: ignore[misc]
    """`Pair(a, b)` is a + i b. It stands only at the top of an expression, and never in a model."""

    nargs = 2

    def _sympystr(self, printer: Any) -> str:
        return str(printer._print(self.args[0] + sp.I * self.args[1]))


def part_names(name: str, taken: Collection[str]) -> tuple[str, str]:
    """The names of the two parts of a complex quantity: E_re and E_im, if those are free."""
    real, imaginary = (
        fresh_name(wanted, taken) if wanted in taken else wanted
        for wanted in (f"{name}_re", f"{name}_im")
    )
    return real, imaginary


def parts(expr: sp.Expr) -> Parts:
    """The real and the imaginary part of a `Pair` or of a real expression."""
    return (expr.args[0], expr.args[1]) if isinstance(expr, Pair) else (expr, sp.S.Zero)


def joined(real: sp.Expr, imaginary: sp.Expr) -> sp.Expr:
    """The `Pair` of two parts, or the real one alone if the other is plainly 0."""
    return real if imaginary.is_Number and imaginary.is_zero else Pair(real, imaginary)


def settled(expr: sp.Expr) -> sp.Expr:
    """A real expression in place of a `Pair` whose imaginary part cancels, as in z + conj(z)."""
    return expr.args[0] if isinstance(expr, Pair) and _cancels(expr.args[1]) else expr


def _cancels(expr: sp.Expr) -> bool:
    """Whether it is 0 as a polynomial in its other parts, by its value at a random point."""
    chance = random.Random(0)
    values: dict[sp.Basic, int] = {}
    for node in nodes_of(expr):
        args = [values[arg] for arg in node.args]
        if node.is_Rational or node.is_Float:
            exact = sp.Rational(node)
            value = exact.p * pow(exact.q, _PRIME - 2, _PRIME) if exact.q > 1 else exact.p
        elif node.is_Add:
            value = sum(args)
        elif node.is_Mul:
            value = reduce(lambda a, b: a * b % _PRIME, args)
        elif node.is_Pow and node.exp.is_Integer and args[0]:
            value = pow(args[0], int(node.exp), _PRIME)
        elif isinstance(node, sp.re | sp.im | sp.conjugate):
            value = 0 if isinstance(node, sp.im) else args[0]
        else:
            value = chance.randrange(_PRIME)
        values[node] = value % _PRIME
    return values[expr] == 0


def applied(source: sp.Basic, args: Sequence[Any], where: str) -> Any:
    """The function at the top of `source`, of arguments among which some may be a `Pair`."""
    function = source.func
    if function is sp.Add:
        real, imaginary = zip(*map(parts, args), strict=True)
        return joined(sp.Add(*real), sp.Add(*imaginary))
    if function is sp.Mul:
        factor = sp.Mul(*(arg for arg in args if not isinstance(arg, Pair)))
        pairs = [parts(arg) for arg in args if isinstance(arg, Pair)]
        real, imaginary = reduce(_product, pairs, parts(sp.S.One))
        return joined(factor * real, factor * imaginary)
    if function is sp.Piecewise:
        cases = [(parts(value), test) for value, test in args]
        return joined(*(sp.Piecewise(*((z[k], test) for z, test in cases)) for k in (0, 1)))
    args = [settled(arg) for arg in args]
    if function in (sp.re, sp.im, sp.conjugate) or any(isinstance(arg, Pair) for arg in args):
        if function is sp.Pow:
            return joined(*_power(parts(args[0]), args[1]))
        if function in _FUNCTIONS:
            return joined(*_FUNCTIONS[function](*parts(args[0])))
        if function is not ExprCondPair:
            raise ModelError(
                f"{source} in {where} needs real arguments, but one is complex. Take its "
                "sympy.re, sympy.im or sympy.Abs. For a parameter named I, use sympy.Symbol('I')."
            )
    return function(*args)


def holds_pair(args: Sequence[Any]) -> bool:
    """Whether one of a function's arguments is complex, or one of the cases of a `Piecewise`."""
    return any(isinstance(arg.expr if type(arg) is ExprCondPair else arg, Pair) for arg in args)


def _product(first: Parts, second: Parts) -> Parts:
    (a, b), (c, d) = first, second
    return a * c - b * d, a * d + b * c


def _inverse(a: sp.Expr, b: sp.Expr) -> Parts:
    return a / (a**2 + b**2), -b / (a**2 + b**2)


def _power(base: Parts, exponent: sp.Expr) -> Parts:
    """The principal value. A whole power is a product, so that it is smooth at 0 too."""
    if not (exponent.is_Number and (exponent % 1).is_zero):
        if base[1] == 0:
            return _exp(*_product((sp.log(sp.Abs(base[0])), sp.arg(base[0])), parts(exponent)))
        if isinstance(exponent, Pair):
            return _exp(*_product(_log(*base), parts(exponent)))
        size = (base[0] ** 2 + base[1] ** 2) ** (exponent / 2)
        angle = exponent * sp.atan2(base[1], base[0])
        return size * sp.cos(angle), size * sp.sin(angle)
    result = parts(sp.S.One)
    for digit in f"{abs(int(exponent)):b}":
        result = _product(result, result)
        if digit == "1":
            result = _product(result, base)
    return _inverse(*result) if exponent < 0 else result


def _exp(a: sp.Expr, b: sp.Expr) -> Parts:
    return sp.exp(a) * sp.cos(b), sp.exp(a) * sp.sin(b)


def _log(a: sp.Expr, b: sp.Expr) -> Parts:
    return sp.log(a**2 + b**2) / 2, sp.atan2(b, a)


def _tanh(a: sp.Expr, b: sp.Expr) -> Parts:
    below = sp.cosh(2 * a) + sp.cos(2 * b)
    return sp.sinh(2 * a) / below, sp.sin(2 * b) / below


# Each gives the parts of f(a + i b). SymPy takes an even power of the modulus out of its root.
_FUNCTIONS: dict[Any, Callable[[sp.Expr, sp.Expr], Parts]] = {
    sp.re: lambda a, b: (a, sp.S.Zero),
    sp.im: lambda a, b: (b, sp.S.Zero),
    sp.conjugate: lambda a, b: (a, -b),
    sp.Abs: lambda a, b: (sp.sqrt(a**2 + b**2), sp.S.Zero),
    sp.arg: lambda a, b: (sp.atan2(b, a), sp.S.Zero),
    sp.sign: lambda a, b: (a / sp.sqrt(a**2 + b**2), b / sp.sqrt(a**2 + b**2)),
    sp.exp: _exp,
    sp.log: _log,
    sp.sin: lambda a, b: (sp.sin(a) * sp.cosh(b), sp.cos(a) * sp.sinh(b)),
    sp.cos: lambda a, b: (sp.cos(a) * sp.cosh(b), -sp.sin(a) * sp.sinh(b)),
    sp.tan: lambda a, b: _tanh(b, a)[::-1],
    sp.sinh: lambda a, b: (sp.sinh(a) * sp.cos(b), sp.cosh(a) * sp.sin(b)),
    sp.cosh: lambda a, b: (sp.cosh(a) * sp.cos(b), sp.sinh(a) * sp.sin(b)),
    sp.tanh: _tanh,
    sp.UnevaluatedExpr: lambda a, b: (a, b),
}


def in_parts(expr: sp.Expr, names: dict[str, tuple[str, str]], where: str) -> sp.Expr:
    """An expression of parameters as a `Pair`, or as real. `names` has the complex ones' parts."""
    new: dict[sp.Basic, Any] = {}
    for node in nodes_of(expr):
        args = [new[arg] for arg in node.args]
        if node is sp.I:
            new[node] = Pair(0, 1)
        elif isinstance(node, sp.Symbol) and node.name in names:
            new[node] = Pair(*map(sp.Symbol, names[node.name]))
        elif holds_pair(args):
            new[node] = applied(node, args, where)
        else:
            new[node] = node if tuple(args) == node.args else node.func(*args)
    return settled(new[expr])
