"""A model's parameters: their values, the definitions of derived ones, and their assumptions."""

import graphlib
import math
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from delaycc.errors import ModelError
from delaycc.model.complex_numbers import Pair, in_parts, part_names, parts
from delaycc.model.symbols import stand_in
from delaycc.model.values import as_expression, evaluate, shown
from delaycc.printing.names import suggestion

# The entries of arrays, such as W[0, 1], each of which is a parameter.
ELEMENTS = (sp.Indexed, MatrixElement)
Value = TypeVar("Value")

# What each assumption asks of a value. Zero passes as the limit of a positive or negative value,
# so that a delay or a gain declared positive can be switched off.
VALUE_CHECKS: dict[str, Callable[[float], bool]] = {
    "positive": lambda value: value >= 0,
    "nonnegative": lambda value: value >= 0,
    "negative": lambda value: value <= 0,
    "nonpositive": lambda value: value <= 0,
    "even": lambda value: value % 2 == 0,
    "odd": lambda value: value % 2 == 1,
    "integer": lambda value: value % 1 == 0,
    "zero": lambda value: value == 0,
    "imaginary": lambda value: False,
    "infinite": lambda value: False,
}


def name_of(key: object) -> str | None:
    """The name of a parameter that is given as a string, a symbol or an entry such as W[0, 1]."""
    if isinstance(key, str):
        return str(key)
    if isinstance(key, sp.Symbol):
        return str(key.name)
    return str(key) if isinstance(key, ELEMENTS) else None


def assumptions_of(symbol: sp.Expr) -> tuple[str, ...]:
    """The assumptions on `symbol` that a real value can contradict."""
    facts = symbol.assumptions0
    return tuple(fact for fact in VALUE_CHECKS if facts.get(fact))


def check_assumptions(name: str, facts: Iterable[str], value: float) -> None:
    """Refuse a value for which SymPy's simplifications, such as |a| = a, would be wrong."""
    for fact in facts:
        if not VALUE_CHECKS[fact](value):
            raise ModelError(
                f"The parameter {name} is {value:g}, but its symbol is declared {fact}, and SymPy "
                f"may have simplified the equations on that ground. Change the value, or remove "
                f"{fact}=True from the symbol."
            )


def entries(given: object) -> Iterator[tuple[Any, float | sp.Expr]]:
    """Each key of a user's mapping with its value or definition. An array gives its entries."""
    if not isinstance(given, Mapping):
        raise ModelError(
            f"The parameters are a {type(given).__name__}. Give a mapping, such as {{tau: 1.5}}."
        )
    for key, value in given.items():
        if isinstance(key, sp.IndexedBase | sp.MatrixSymbol):
            array = np.array(value, dtype=object)
            shape = array.shape if key.shape is None else tuple(key.shape)
            if array.ndim == 0 or array.shape != shape:
                raise ModelError(f"The value of {key} must be an array of its shape.")
            yield from entries({key[index]: entry for index, entry in np.ndenumerate(array)})
        elif name_of(key) is None:
            hint = " SymPy's I is the complex number √−1: use sympy.Symbol('I')."
            raise ModelError(
                f"{key!r} cannot be a parameter. Use a sympy.Symbol or its name."
                + (hint if key is sp.I else "")
            )
        else:
            yield key, _value(key, value)


def _value(key: object, value: object) -> float | sp.Expr:
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    expr = as_expression(value, f"The value of the parameter {key}")
    if not expr.is_Number and expr.has(AppliedUndef):
        raise ModelError(
            f"The parameter {key} is {expr}, which is not constant. Give it in definitions=."
        )
    if expr.free_symbols:
        return expr.xreplace({entry: sp.Symbol(str(entry)) for entry in expr.atoms(*ELEMENTS)})
    try:
        number = evaluate(expr, {})
    except ModelError:
        number = math.nan
    if not math.isfinite(number) and expr.has(sp.I):
        return expr
    if not math.isfinite(number):
        raise ModelError(f"The parameter {key} is {shown(expr)}. Give it a finite real value.")
    return number


class ByName(Mapping[sp.Symbol, Value]):
    """A read-only mapping from symbols, in which a name or any symbol of that name is a key too."""

    __slots__ = ("_data", "_symbols")

    def __init__(self, data: dict[sp.Symbol, Value], symbols: Mapping[str, sp.Symbol]) -> None:
        self._data = data
        self._symbols = symbols

    def __getitem__(self, key: object) -> Value:
        try:
            return self._data[self._symbols[name_of(key) or ""]]
        except KeyError:
            raise KeyError(key) from None

    def __iter__(self) -> Iterator[sp.Symbol]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)

    def __repr__(self) -> str:
        return repr(self._data)


class ParameterSet:
    """The parameters of one model. Nothing in it changes after it is made.

    `symbols` has the symbol for each name, and `values` the number for each symbol. `definitions`
    has the expressions of the derived ones, and `facts` the assumptions that a value must meet.
    A complex parameter is two real ones, and `complex_parts` has their names.
    """

    def __init__(
        self,
        symbols: dict[str, sp.Symbol],
        values: dict[sp.Symbol, float],
        definitions: dict[sp.Symbol, sp.Expr],
        facts: dict[sp.Symbol, tuple[str, ...]],
        complex_parts: dict[str, tuple[str, str]] | None = None,
    ) -> None:
        """Compute derived values, in the order of `definitions`, and check the assumptions."""
        self.symbols = symbols
        self.values = values
        self.definitions = definitions
        self.facts = facts
        self.complex_parts = complex_parts or {}
        for symbol, definition in definitions.items():
            try:
                values[symbol] = evaluate(definition, values)
            except ModelError as error:
                raise ModelError(f"The parameter {symbol} has no value: {error}") from None
        for symbol, assumed in facts.items():
            check_assumptions(symbol.name, assumed, values[symbol])

    @property
    def by_name(self) -> ByName[float]:
        """The values, by symbol or by name."""
        return ByName(self.values, self.symbols)

    @classmethod
    def parse(
        cls, given: object, known: Mapping[str, tuple[str, str]] | None = None
    ) -> "ParameterSet":
        """The parameters in a user's mapping. `known` names complex ones whose parts are in it."""
        symbols: dict[str, sp.Symbol] = {}
        changes = list(entries(given))
        complex_parts = _complex_among(changes, dict(known or {}))
        changes = list(_real_entries(changes, complex_parts))
        for key, _ in changes:
            name = name_of(key) or ""
            if name == "t":
                raise ModelError("t is time, and cannot be a parameter. Choose another name.")
            symbols.setdefault(name, key if isinstance(key, sp.Symbol) else sp.Symbol(name))
        empty = cls(symbols, dict.fromkeys(symbols.values(), math.nan), {}, {}, complex_parts)
        return empty.changed(changes).as_used(key for key, _ in changes if not isinstance(key, str))

    def symbol(self, key: object) -> sp.Symbol:
        """The model's symbol for a name, or for another symbol of that name."""
        name = stand_in(name_of(key) or str(key), self.symbols)
        if name in self.symbols:
            return self.symbols[name]
        if name in self.complex_parts:
            real, imaginary = self.complex_parts[name]
            raise ModelError(
                f"The parameter {name} is complex, and here a real one is needed. Name its real "
                f"part {real!r} or its imaginary part {imaginary!r}."
            )
        for other, symbol in self.symbols.items():
            # Python rewrites a keyword such as ϕ or µ in this normal form.
            if unicodedata.normalize("NFKC", other) == name:
                return symbol
        raise ModelError(f"The model has no parameter {name}. {suggestion(name, self.symbols)}")

    def changed(self, changes: Iterable[tuple[object, float | sp.Expr]]) -> "ParameterSet":
        """A copy with new values or definitions. A value replaces a definition."""
        values = self.values.copy()
        definitions = self.definitions.copy()
        facts = self.facts
        seen: dict[sp.Symbol, float | sp.Expr] = {}
        for key, value in _real_entries(changes, self.complex_parts):
            symbol = self.symbol(key)
            if seen.setdefault(symbol, value) != value:
                raise ModelError(
                    f"The parameter {symbol} is given twice, as {seen[symbol]} and as {value}. "
                    "Symbols of one name are one parameter: keep one value, or rename one symbol."
                )
            if isinstance(value, float):
                values[symbol] = value
                definitions.pop(symbol, None)
            else:
                definitions[symbol] = self._definition(symbol, value)
                facts = self._facts_with(facts, value.free_symbols)
        if not all(isinstance(value, float) for value in seen.values()):
            definitions = _in_order(definitions)
        return ParameterSet(self.symbols, values, definitions, facts, self.complex_parts)

    def as_used(self, used: Iterable[sp.Expr]) -> "ParameterSet":
        """A copy that takes the first of `used` for each name, and the assumptions of them all."""
        used = list(used)
        symbols = self.symbols | {
            symbol.name: symbol for symbol in reversed(used) if isinstance(symbol, sp.Symbol)
        }
        new = {old: symbols[name] for name, old in self.symbols.items()}
        return ParameterSet(
            symbols,
            {new[old]: value for old, value in self.values.items()},
            {new[old]: expr.xreplace(new) for old, expr in self.definitions.items()},
            {new[old]: facts for old, facts in self._facts_with(self.facts, used).items()},
            self.complex_parts,
        )

    def _facts_with(
        self, facts: dict[sp.Symbol, tuple[str, ...]], used: Iterable[sp.Expr]
    ) -> dict[sp.Symbol, tuple[str, ...]]:
        facts = facts.copy()
        for variant in used:
            if assumed := assumptions_of(variant):
                symbol = self.symbol(variant)
                facts[symbol] = tuple(dict.fromkeys(facts.get(symbol, ()) + assumed))
        return facts

    def _definition(self, symbol: sp.Symbol, expr: sp.Expr) -> sp.Expr:
        for name in sorted(other.name for other in expr.free_symbols):
            if name == "t":
                raise ModelError(
                    f"The parameter {symbol} is {expr}, which depends on time. "
                    "Give it in the model's definitions, or as a forcing."
                )
            if name not in self.symbols:
                raise ModelError(
                    f"The parameter {symbol} is defined by {name}, which has no value. "
                    f"Add {name} to the parameters."
                )
        return expr.xreplace({other: self.symbols[other.name] for other in expr.free_symbols})


def _complex_among(
    changes: list[tuple[Any, float | sp.Expr]], found: dict[str, tuple[str, str]]
) -> dict[str, tuple[str, str]]:
    """`found`, with the parts' names for each further parameter that turns out to be complex."""
    formulas = {name_of(key) or "": v for key, v in changes if not isinstance(v, float)}
    taken = {name_of(key) or "" for key, _ in changes}
    count = None
    while count != len(found):
        count = len(found)
        for name, formula in formulas.items():
            if name not in found and isinstance(_split(name, formula, found), Pair):
                found[name] = part_names(name, taken)
    return found


def _split(name: object, formula: sp.Expr, found: dict[str, tuple[str, str]]) -> sp.Expr:
    if not (found or formula.has(sp.I)):
        return formula
    return in_parts(formula, found, f"the parameter {name}")


def _real_entries(
    changes: Iterable[tuple[Any, float | sp.Expr]], found: dict[str, tuple[str, str]]
) -> Iterator[tuple[Any, float | sp.Expr]]:
    """The entries, with each complex parameter as its two parts."""
    for key, value in changes:
        name = name_of(key) or ""
        if isinstance(value, float) and name not in found:
            yield key, value
            continue
        formula = _split(name, sp.sympify(value), found)
        if name in found and not getattr(key, "is_extended_real", False):
            for part, formula_part in zip(found[name], parts(formula), strict=True):
                yield part, _value(part, formula_part)
        elif isinstance(formula, Pair):
            raise ModelError(
                f"The parameter {name} is real, but its value {value} is complex. Give it a finite "
                "real value, or make the model with a complex value and a symbol that allows one."
            )
        else:
            yield key, value if formula is value else _value(key, formula)


def _in_order(definitions: dict[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """The definitions, each after those that it uses."""
    uses = {symbol: sorted(expr.free_symbols, key=str) for symbol, expr in definitions.items()}
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(map(str, error.args[1]))
        raise ModelError(
            f"The parameters are defined in a circle: {circle}. Give one of them a number."
        ) from None
    return {symbol: definitions[symbol] for symbol in order if symbol in definitions}
