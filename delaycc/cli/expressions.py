"""Expressions from the command line. They are parsed, and never run as Python."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Iterable
from typing import Any

import sympy as sp

from delaycc.errors import ArgumentError
from delaycc.model.extent import require_moderate
from delaycc.model.model import Model
from delaycc.model.symbols import t
from delaycc.model.trains import impulses
from delaycc.printing.names import suggestion

_FUNCTIONS = (
    "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh exp log sqrt erf "
    "Abs Min Max sign floor Mod Heaviside DiracDelta Piecewise"
)
_KNOWN: dict[str, Any] = {name: getattr(sp, name) for name in _FUNCTIONS.split()}
_KNOWN |= {"abs": sp.Abs, "min": sp.Min, "max": sp.Max, "ln": sp.log, "impulses": impulses}
_KNOWN |= {"pi": sp.pi, "π": sp.pi, "E": sp.E, "True": sp.true}
# A power may have this many bits. SymPy would take for ever to write out 9**9**9.
_LARGEST_EXACT_POWER = 10_000


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    bits = sum((abs(n.p) * n.q).bit_length() for n in base.as_coeff_Mul()[0].atoms(sp.Rational))
    if exponent.is_number and (abs(exponent) * max(bits, 1) > _LARGEST_EXACT_POWER) is sp.true:
        raise ValueError("a power in it is too large")
    return _exp(exponent) if base is sp.E else base**exponent


def _exp(argument: sp.Expr) -> sp.Expr:
    # SymPy turns exp(n*log(3)) into 3**n.
    for term in sp.Add.make_args(argument):
        if term.has(sp.log) and abs(term.as_coeff_Mul(rational=True)[0]) > _LARGEST_EXACT_POWER:
            raise ValueError("a power in it is too large")
    return sp.exp(argument)


def _mod(dividend: sp.Expr, divisor: sp.Expr) -> sp.Expr:
    if divisor != 0:
        require_moderate(dividend / divisor, {})
    return sp.Mod(dividend, divisor)


# These would work out a huge number before it could be refused.
_GUARDED: dict[Any, Callable[..., sp.Expr]] = {sp.exp: _exp, sp.Mod: _mod}

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: _power,
    ast.Mod: _mod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: sp.Lt,
    ast.LtE: sp.Le,
    ast.Gt: sp.Gt,
    ast.GtE: sp.Ge,
    ast.BitAnd: sp.And,
    ast.BitOr: sp.Or,
}


def parse(text: str, model: Model, extra: Iterable[sp.Symbol] = ()) -> sp.Expr:
    """Arithmetic, the usual functions and the model's names. A bare x stands for x(t)."""
    states = dict(zip(model.state_names, model.states, strict=True))
    states |= {name: sp.Function(name) for name in model.quantities}
    names = _KNOWN | {s.name: s for s in model.parameters} | states
    names |= {symbol.name: symbol for symbol in (t, *extra)}
    meanings: list[Any] = []

    def placeholder(match: re.Match[str]) -> str:
        if match[0] not in names:
            raise ArgumentError(
                f"{match[0]} in {text!r} is not a state, a parameter or a known function. "
                f"{suggestion(match[0], reversed(names))}"
            )
        meanings.append(names[match[0]])
        return f"_{len(meanings) - 1}"

    def build(node: ast.expr) -> Any:
        """Each part is checked before SymPy uses it in the next."""
        part = convert(node)
        require_moderate(part, {})
        return part

    def convert(node: ast.expr) -> Any:
        match node:
            case ast.Constant(int(value)):
                return sp.Integer(value)
            case ast.Constant(float(value)):
                return sp.Float(value)
            case ast.Name(name):
                meaning = meanings[int(name[1:])]
                if meaning in states.values():
                    return meaning(t)
                if not isinstance(meaning, sp.Basic):
                    raise ValueError(f"{meaning.__name__} needs an argument in brackets")
                return meaning
            case ast.Call(ast.Name(name), arguments, []):
                function = meanings[int(name[1:])]
                if isinstance(function, sp.Basic):
                    raise ValueError(f"{function} is not a function. For a product, write *")
                if function in _GUARDED and len(arguments) in function.nargs:
                    function = _GUARDED[function]
                return function(*map(build, arguments))
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](build(operand))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](build(left), build(right))
            case ast.Compare(first, signs, rest) if all(type(s) in _OPERATORS for s in signs):
                sides = [build(side) for side in (first, *rest)]
                return sp.And(
                    *(_OPERATORS[type(s)](*sides[k : k + 2]) for k, s in enumerate(signs))
                )
            case ast.Tuple(items):
                return sp.Tuple(*map(build, items))
        raise SyntaxError

    # A model's names need not be Python's (lambda, x'), so each is replaced before parsing.
    odd = sorted((name for name in names if not name.isidentifier()), key=len, reverse=True)
    pattern = "|".join([*(rf"{re.escape(name)}(?!\w)" for name in odd), r"[^\W\d]\w*"])
    source = re.sub(rf"(?<![\w.])(?:{pattern})", placeholder, text.replace("−", "-"))
    try:
        result = build(ast.parse(source.replace("^", "**").strip(), mode="eval").body)
        if not isinstance(result, sp.Expr):
            raise SyntaxError
    except (SyntaxError, RecursionError, MemoryError):
        raise ArgumentError(
            f"Cannot read {text[:200]!r} as an expression. Write numbers with a point, as in 0.5, "
            "and every product with *, as in 0.1*sin(2*t)."
        ) from None
    except (ValueError, TypeError, ArithmeticError) as error:
        raise ArgumentError(f"Cannot use {text[:200]!r}: {str(error).strip()}.") from None
    return result
