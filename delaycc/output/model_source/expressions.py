"""Expressions as Python source. No text of the user's is written but inside a string literal."""

import keyword
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import sympy as sp
from sympy.codegen import cfunctions
from sympy.core.function import AppliedUndef

from delaycc.errors import ModelError
from delaycc.model.reads import Rate
from delaycc.model.symbols import t
from delaycc.model.tables import Lookup, Table
from delaycc.printing.printer import ordered_terms

# The file uses these names for its own purposes.
_RESERVED = ("sp", "dc", "t", "model", "cfunctions", "Rate", "Table", "lookup", "np")
# These say how tightly each form binds in Python.
_RELATION, _OR, _AND, _SUM, _PRODUCT, _POWER, _ATOM = range(7)
_CONSTANTS = {sp.oo: "sp.oo", -sp.oo: "-sp.oo", sp.nan: "sp.nan", sp.true: "sp.true"}
_CONSTANTS |= {sp.false: "sp.false", t: "t"}
# Python's compiler recurses once for each + in a row, and fails at a few thousand.
_LONGEST_SUM = 100


def identifiers(names: Iterable[str]) -> dict[str, str]:
    """A Python name for each name of a model: itself if it can be, so lambda is lambda_."""
    names = list(names)
    chosen = {name: name for name in names if _is_usable(name)}
    taken = set(chosen)
    for name in names:
        if name not in chosen:
            wanted = "_".join(re.findall("[A-Za-z0-9]+", name))
            wanted = wanted if wanted[:1].isalpha() else f"v{wanted}"
            while wanted in taken or not _is_usable(wanted):
                wanted += "_"
            chosen[name] = wanted
            taken.add(wanted)
    return chosen


def _is_usable(name: str) -> bool:
    is_special = keyword.iskeyword(name) or name in _RESERVED or name.startswith("__")
    return name.isidentifier() and unicodedata.normalize("NFKC", name) == name and not is_special


def number_source(value: float) -> str:
    """The shortest text that gives this double."""
    return repr(float(value)).removesuffix(".0")


class Source:
    """Writes expressions, and collects the imports and the tables that they need."""

    def __init__(self, names: dict[str, str]) -> None:
        self.names = names
        self.imports: set[str] = set()
        self.tables: dict[str, tuple[str, Table]] = {}

    def __call__(self, expr: Any) -> str:
        if isinstance(expr, int | float):
            return number_source(expr)
        return self._form(expr)[0]

    def _within(self, expr: sp.Basic, least: int) -> str:
        """The text, in brackets if it binds less tightly than `least`."""
        text, binding = self._form(expr)
        return text if binding >= least else f"({text})"

    def _form(self, expr: Any) -> tuple[str, int]:
        if expr in _CONSTANTS:
            return _CONSTANTS[expr], _SUM if expr == -sp.oo else _ATOM
        if expr.is_Symbol:
            return self.names[expr.name], _ATOM
        if expr.is_Number:
            text = _number(expr)
            return text, _SUM if text.startswith("-") else _ATOM
        if expr.is_NumberSymbol:
            return f"sp.{expr}", _ATOM
        if expr.is_Add and len(expr.args) <= _LONGEST_SUM:
            first, *rest = (self(term) for term in _terms(expr))
            signed = (f" - {term[1:]}" if term[0] == "-" else f" + {term}" for term in rest)
            return first + "".join(signed), _SUM
        if expr.is_Mul or (expr.is_Pow and _is_divisor(expr)):
            return self._product(expr)
        if expr.is_Pow:
            return self._power(expr.base, expr.exp)
        if expr.is_Relational and expr.rel_op not in ("==", "!="):
            return f"{self(expr.lhs)} {expr.rel_op} {self(expr.rhs)}", _RELATION
        if isinstance(expr, sp.And | sp.Or):
            sign, binding = (" & ", _AND) if isinstance(expr, sp.And) else (" | ", _OR)
            return sign.join(self._within(arg, _SUM) for arg in expr.args), binding
        return self._call(expr), _ATOM

    def _product(self, expr: sp.Expr) -> tuple[str, int]:
        factor, rest = expr.as_coeff_Mul()
        size = abs(factor)
        parts = sorted(sp.Mul.make_args(rest), key=lambda part: part.has(t))
        above = [self._within(part, _POWER) for part in parts if not _is_divisor(part)]
        powers = (self._power(part.base, -part.exp) for part in parts if _is_divisor(part))
        below = [text if binding >= _POWER else f"({text})" for text, binding in powers]
        if size.is_Rational and size.q != 1:
            below.insert(0, str(size.q))
            size = sp.Integer(size.p)
        if size != 1 or not above:
            above.insert(0, self(size))
        text = " * ".join(above)
        if below:
            text += f" / {below[0]}" if len(below) == 1 else f" / ({' * '.join(below)})"
        return (f"-{text}", _SUM) if factor < 0 else (text, _PRODUCT)

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> tuple[str, int]:
        if exponent == 1:
            return self._form(base)
        if exponent == sp.S.Half:
            return f"sp.sqrt({self(base)})", _ATOM
        return f"{self._within(base, _ATOM)} ** {self._within(exponent, _ATOM)}", _POWER

    def _call(self, expr: Any) -> str:
        if isinstance(expr, Lookup):
            return self._lookup(expr.args[0].table, self(expr.args[1]))
        operands = ", ".join(map(self, expr.args))
        if isinstance(expr, AppliedUndef):
            return f"{self.names[expr.name]}({operands})"
        if isinstance(expr, sp.Tuple):
            return f"({operands})"
        if isinstance(expr, Rate):
            self.imports.add("from delaycc.model.reads import Rate")
            return f"Rate({operands})"
        name = {sp.Eq: "Eq", sp.Ne: "Ne"}.get(type(expr), type(expr).__name__)
        if getattr(sp, name, None) is type(expr):
            return f"sp.{name}({operands})"
        if getattr(cfunctions, name, None) is type(expr):
            self.imports.add("from sympy.codegen import cfunctions")
            return f"cfunctions.{name}({operands})"
        raise ModelError(f"{name} is not one of SymPy's functions, so it cannot be written out.")

    def _lookup(self, table: Table, argument: str) -> str:
        if table.digest not in self.tables:
            name = f"table_{len(self.tables) + 1}"
            while name in self.names.values():
                name += "_"
            self.tables[table.digest] = name, table
        self.imports |= {"import numpy as np", "from delaycc.model.tables import Table, lookup"}
        return f"lookup({self.tables[table.digest][0]}, {argument})"


def _is_divisor(factor: sp.Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Number and factor.exp < 0)


def _terms(expr: sp.Add) -> list[sp.Expr]:
    """The terms of a sum, with gains before losses. Time comes first, as in t - tau."""
    terms = ordered_terms(expr)
    return sorted(terms, key=lambda term: (term != t, bool(term.as_coeff_Mul()[0] < 0)))


def _number(value: sp.Number) -> str:
    if value.is_Integer:
        return str(value.p)
    if value.is_Rational:
        sign = "-" if value < 0 else ""
        return f"{sign}sp.Rational({abs(value.p)}, {value.q})"
    if math.isfinite(value) and (float(value) != 0 or value.is_zero):
        return repr(float(value))
    # SymPy splits such a factor off an exponential. It is beyond the range of a double.
    return f"{'-' if value < 0 else ''}sp.Float({sp.sstr(abs(value).evalf(17))!r}, 17)"
