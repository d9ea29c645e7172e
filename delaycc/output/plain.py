"""Equations as plain text: for people to read, and as Python that rebuilds them in SymPy."""

from __future__ import annotations

import itertools
import re
import textwrap
from collections.abc import Sequence

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.str import StrPrinter

from delaycc.errors import ArgumentError
from delaycc.model.reads import Rate, is_fixed
from delaycc.model.symbols import t
from delaycc.model.tables import Lookup
from delaycc.printing.printer import ordered_terms

# Python's compiler recurses once for each + in a row, and fails at a few thousand.
_LONGEST_SUM = 100


class _Text(StrPrinter):  # type: ignore[misc]
    def _as_ordered_terms(self, expr: sp.Expr, order: object = None) -> list[sp.Expr]:
        return ordered_terms(expr)


class _Source(_Text):
    def _print_Rational(self, expr: sp.Rational) -> str:
        return str(expr.p) if expr.q == 1 else f"Rational({expr.p}, {expr.q})"

    def _print(self, expr: object, **settings: object) -> str:
        # A neutral term prints itself with a prime, which is not Python.
        if isinstance(expr, Rate):
            (call,) = expr.args
            if is_fixed(call):
                return f"Derivative({self._print(call)}, t)"
            present = self._print(call.func(t))
            return f"Subs(Derivative({present}, t), t, {self._print(call.args[0])})"
        return str(super()._print(expr, **settings))

    def _print_Add(self, expr: sp.Expr, order: object = None) -> str:
        if len(expr.args) > _LONGEST_SUM:
            return f"Add({', '.join(map(self._print, ordered_terms(expr)))})"
        return str(super()._print_Add(expr, order))


def equation_text(equation: sp.Eq, width: int) -> str:
    """An equation in lines of at most `width` characters, broken between terms where possible."""
    printer = _Text({"full_prec": False})
    left = equation.lhs
    name = f"d{left.expr}/dt" if isinstance(left, sp.Derivative) else printer.doprint(left)
    return wrapped(f"{name} = {printer.doprint(equation.rhs)}", width, "")


def wrapped(text: str, width: int, indent: str) -> str:
    """A formula in lines of at most `width` characters, broken before signs and after commas."""
    lines = [indent]
    for piece in _pieces(text, width - len(indent) - 4):
        if len(lines[-1]) + len(piece) > width and lines[-1].strip():
            lines.append(f"{indent}    {piece.lstrip()}")
        else:
            lines[-1] += piece
    return "\n".join(lines)


def _pieces(text: str, room: int) -> list[str]:
    """The text cut before signs, inside as few brackets as will make each piece fit."""
    depth = 0
    places = []
    for mark in re.finditer(r"[()]|(?<=[^=]) (?=[-+] )|(?<=,) ", text):
        depth += {"(": 1, ")": -1, " ": 0}[mark[0]]
        if mark[0] == " ":
            places.append((depth, mark.start()))
    if len(text) <= room or not places:
        return [text]
    outermost = min(places)[0]
    cuts = [0, *(place for depth, place in places if depth == outermost), len(text)]
    return [part for a, b in itertools.pairwise(cuts) for part in _pieces(text[a:b], room)]


def sympy_source(equations: Sequence[sp.Eq], notes: Sequence[str], width: int) -> str:
    """Python that defines `equations`. Every name in them must be an identifier."""
    if any(equation.has(Lookup) for equation in equations):
        raise ArgumentError("These equations hold sampled data, which have no text. Use --save.")
    printer = _Source({"full_prec": False})
    kinds = {s.name: "Symbol" for e in equations for s in e.atoms(sp.Symbol)}
    kinds |= {c.func.__name__: "Function" for e in equations for c in e.atoms(AppliedUndef)}
    rows = [
        f"Eq({printer.doprint(e.lhs)}, {printer.doprint(e.rhs)}, evaluate=False),"
        for e in equations
    ]
    used = {*re.findall(r"\b[A-Za-z]\w*", " ".join(rows)), *kinds.values()}
    imports = sorted(used.intersection(sp.__all__).difference(kinds, ["evaluate"]))
    return "\n".join(
        [
            *(f"# {line}" for note in notes for line in textwrap.wrap(note, width - 2)),
            f"from sympy import {', '.join(imports)}",
            "",
            *(f"{name} = {kind}({name!a})" for name, kind in sorted(kinds.items())),
            "equations = [",
            *(wrapped(row, width, "    ") for row in rows),
            "]",
        ]
    )
