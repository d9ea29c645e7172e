"""SymPy expressions as short assignments, in Python or in XPPAUT's language.

SymPy's printers write a formula as one expression, which for a long Fourier series is more than
either language's parser takes. They also copy names as they are. Here every name in the output is
one that `Names` made, and a long formula is built up in steps.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import count

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.codegen.lowering import REWRITES
from delaycc.errors import ModelError
from delaycc.model.tables import Lookup
from delaycc.printing.printer import ordered_terms

# These say how tightly a piece of text binds.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
# A whole number below this fits a 32-bit integer, and is written without a decimal point.
_LARGEST_INTEGER = 1e9
_SPELLED_OUT: dict[str, Callable[..., sp.Expr]] = {
    **REWRITES,
    "Heaviside": lambda x, at_zero: sp.Piecewise((1, x > 0), (at_zero, x >= 0), (0, True)),
    "sinc": lambda x: sp.Piecewise((sp.sin(x) / x, abs(x) > 0), (1, True)),
}


@dataclass(frozen=True)
class Language:
    """`functions` has a template for each SymPy function, and `width` is that of one term."""

    name: str
    functions: Mapping[str, str]
    power: str
    space: str
    width: int


class Names:
    """Makes identifiers of ASCII letters, digits and underscores that differ even in lower case."""

    def __init__(self, longest: int) -> None:
        self._longest = longest
        self._taken: set[str] = set()
        self._steps = count(1)

    def like(self, wanted: str) -> str:
        """`wanted` begins with a stem of our own, which keeps it clear of reserved words."""
        stem = "_".join(re.findall("[A-Za-z0-9]+", wanted))
        for number in count(1):
            ending = f"_{number}" if number > 1 else ""
            name = stem[: self._longest - len(ending)] + ending
            if name.lower() not in self._taken:
                break
        self._taken.add(name.lower())
        return name

    def step(self) -> str:
        return self.like(f"w{next(self._steps)}")


class Statements:
    """Collects (name, formula) in `lines`, in the order in which they are to be evaluated.

    `known` gives the text for each symbol. `call(function, arguments)` gives that for a call of a
    named function or a table.
    """

    def __init__(
        self,
        language: Language,
        step: Callable[[], str],
        lines: list[tuple[str, str]],
        known: Mapping[sp.Basic, str],
        call: Callable[[sp.Expr, list[str]], str],
    ) -> None:
        self._language, self._step, self.lines = language, step, lines
        self._known, self._call = dict(known), call

    def formula(self, expression: sp.Basic) -> str:
        return self._text(expression, _SUM)

    def named(self, text: str) -> str:
        """A name for a formula, after an assignment unless it already is one."""
        if text.isidentifier():
            return text
        name = self._step()
        self.lines.append((name, text))
        return name

    def _text(self, expression: sp.Basic, least: int) -> str:
        text, binding = self._print(expression)
        if len(text) > self._language.width and least > _SUM:
            return self.named(text)
        return text if binding >= least else f"({text})"

    def _chain(self, first: str, rest: Iterable[str]) -> str:
        """Operations from left to right, with a name for the part so far whenever it is long."""
        for part in rest:
            if len(first + part) > self._language.width:
                first = self.named(first)
            first += part
        return first

    def _print(self, e: sp.Basic) -> tuple[str, int]:
        language = self._language
        if e in self._known:
            return self._known[e], _ATOM
        if e.is_Number or e.is_NumberSymbol:
            value = float(str(e)) if e.is_Float else float(e)
            whole = value.is_integer() and abs(value) < _LARGEST_INTEGER
            text = str(int(value)) if whole else repr(value)
            return text, _SUM if value < 0 else _ATOM
        if e.is_Add:
            terms = [self._signed(term) for term in ordered_terms(e)]
            first = terms[0][0].strip("+") + terms[0][1]
            rest = (f"{language.space}{sign}{language.space}{text}" for sign, text in terms[1:])
            return self._chain(first, rest), _SUM
        if e.is_Mul and e.args[0].is_Number and e.args[0] < 0:
            return "".join(self._signed(e)), _SUM
        if e.is_Mul or (e.is_Pow and e.exp.is_Number and e.exp < 0):
            return self._product(sp.Mul.make_args(e)), _PRODUCT
        if e.is_Pow:
            return self._text(e.base, _ATOM) + language.power + self._text(e.exp, _ATOM), _POWER
        if isinstance(e, AppliedUndef | Lookup):
            arguments = e.args[1:] if isinstance(e, Lookup) else e.args
            self._known[e] = self.named(self._call(e, [self.formula(a) for a in arguments]))
            return self._known[e], _ATOM
        return self._function(e), _ATOM

    def _signed(self, term: sp.Expr) -> tuple[str, str]:
        first, *rest = sp.Mul.make_args(term)
        if first.is_Number and first < 0:
            return "-", self._product(rest if first == -1 else [-first, *rest])
        return "+", self._text(term, _PRODUCT)

    def _product(self, factors: Iterable[sp.Expr]) -> str:
        above, below = [], []
        for factor in factors:
            if factor.is_Pow and factor.exp.is_Number and factor.exp < 0:
                below.append("/" + self._text(sp.Pow(factor.base, -factor.exp), _POWER))
            else:
                above.append(self._text(factor, _POWER))
        return self._chain(above[0] if above else "1", ["*" + text for text in above[1:]] + below)

    def _function(self, e: sp.Basic) -> str:
        name = type(e).__name__
        templates = self._language.functions

        def fill(template: str, *arguments: str) -> str:
            long = sum(map(len, arguments)) > self._language.width
            repeated = template.count("{0}") > 1
            return template.format(*(map(self.named, arguments) if long or repeated else arguments))

        if name == "Piecewise":
            # With no default, the last piece goes on where the model leaves the value undefined.
            result = self.formula(e.args[-1].expr)
            for value, condition in reversed(e.args[:-1]):
                result = fill(templates[name], self.formula(condition), self.formula(value), result)
            return result
        if name in ("Max", "Min", "And", "Or"):
            return reduce(lambda a, b: fill(templates[name], a, b), map(self.formula, e.args))
        if isinstance(e, sp.Rel):
            return fill(templates[e.rel_op], *(self._text(side, _ATOM) for side in e.args))
        if name in templates:
            return fill(templates[name], *map(self.formula, e.args))
        if name in _SPELLED_OUT:
            return self._text(_SPELLED_OUT[name](*e.args), _ATOM)
        if isinstance(e, sp.ITE | sp.Xor | sp.Implies | sp.Equivalent):
            return self._text(e.to_nnf(), _ATOM)
        raise ModelError(
            f"{name} cannot be written in {self._language.name}. Write the forcing or the model "
            "with elementary functions, or use reduction.simulate."
        )
