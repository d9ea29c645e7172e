"""From the trees of XPPAUT's formulas to SymPy expressions, with functions and sums written out."""

from collections.abc import Mapping
from typing import NamedTuple

import sympy as sp

from delaycc import limits
from delaycc.errors import ModelError
from delaycc.model.readers.expansion import Extents, calls_in, require_extent, require_total
from delaycc.model.readers.sbml.operators import as_condition, as_number, number, piecewise, rounded
from delaycc.model.readers.xpp.grammar import Tree
from delaycc.model.readers.xpp.integrals import Integrals
from delaycc.model.readers.xpp.lines import Line
from delaycc.model.readers.xpp.names import Names
from delaycc.model.readers.xpp.operators import FUNCTIONS, SIGNS, UNSUPPORTED, applied
from delaycc.model.readers.xpp.statements import Declared, Listing
from delaycc.model.readers.xpp.tables import Profile, table_from
from delaycc.model.symbols import t

_NOT_FINITE = (sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I)


class _Scope(NamedTuple):
    """The values of t, t' and i', the arguments of a function, and when the states are read."""

    counters: Mapping[str, sp.Expr]
    arguments: Mapping[str, sp.Expr]
    time: sp.Expr = t
    depth: int = 0

    def counting(self, name: str, value: sp.Expr) -> "_Scope":
        return self._replace(counters={**self.counters, name: value})


class Formulas:
    """Translates the formulas of one file. `delayed` gathers the states that a delay reads."""

    def __init__(self, listing: Listing) -> None:
        self.names = Names(listing)
        self.integrals = Integrals(self.names.fresh)
        self.delayed: set[str] = set()
        self.start = number(listing.options.get("t0", 0.0))
        self._listing = listing
        self._tables: dict[str, Profile] = {}
        self._calling: list[str] = []
        self._extents = Extents()
        self._terms = 0
        self._terms_before = 0
        self._line = Line("", "")

    def __call__(self, tree: Tree, line: Line, time: sp.Expr | None = None) -> sp.Expr:
        """The formula on a line. `time` is the value of its t, if that is not the present."""
        outer = self._line, self._terms_before
        self._line = line
        self._terms_before = self._terms
        scope = _Scope({"t": t + self.start if time is None else time}, {})
        with line.blamed():
            try:
                expr = self._number(tree, scope)
            except (TypeError, ValueError, ArithmeticError) as error:
                raise ModelError(
                    f"The formula cannot be worked out: {error}. Correct it."
                ) from None
            if expr.has(*_NOT_FINITE):
                raise ModelError("The formula is not a finite real number. Look for 1/0 or log(0).")
        self._line, self._terms_before = outer
        return expr

    def _number(self, tree: Tree, scope: _Scope) -> sp.Expr:
        return as_number(self._build(tree, scope))

    def _build(self, tree: Tree, scope: _Scope) -> sp.Basic:
        """A number or a condition. Each rule of the grammar has its method."""
        self._terms += 1
        require_total(self._terms)
        advice = "It is too large with its functions and sums written out. Simplify it."
        terms = self._terms - self._terms_before
        limits.require(terms, limits.FORMULA_TERMS, "terms in a formula", advice)
        limits.require(scope.depth, limits.DEPTH, "levels in a formula", "Write it flatter.")
        rule = getattr(self, f"_rule_{tree.data}")
        return self._checked(rule(scope._replace(depth=scope.depth + 1), *tree.children))

    def _checked(self, expr: sp.Basic) -> sp.Basic:
        require_extent(self._extents(expr), "The formula")
        if not isinstance(expr, sp.Expr):
            self._extents.require_condition(expr)
        return rounded(expr)

    def _rule_number(self, scope: _Scope, digits: str) -> sp.Expr:
        return number(float(digits))

    def _rule_name(self, scope: _Scope, key: str) -> sp.Expr:
        for known in (scope.arguments, scope.counters, {"pi": sp.pi}):
            if key in known:
                return known[key]
        if key.endswith("'"):
            raise ModelError(
                f"{key} has no meaning here. Only i' in a sum and t' in an integral take a prime."
            )
        return self.names.meaning(self.names[key], scope.time)

    def _rule_prefix(self, scope: _Scope, sign: str, operand: Tree) -> sp.Basic:
        if sign == "|":
            raise ModelError("A | has nothing on its left. Correct the formula.")
        if sign == "not":
            return applied(SIGNS["not"], self._build(operand, scope))
        value = self._number(operand, scope)
        return -value if sign == "-" else value

    def _rule_sum(self, scope: _Scope, first: Tree, *rest: Tree) -> sp.Basic:
        terms = [self._build(first, scope)]
        for sign, operand in zip(rest[::2], rest[1::2], strict=True):
            value = self._build(operand, scope)
            if sign == "|":
                terms = [self._checked(applied(SIGNS["|"], _total(terms), value))]
            else:
                terms.append(-as_number(value) if sign == "-" else value)
        return _total(terms)

    def _rule_product(self, scope: _Scope, first: Tree, *rest: Tree) -> sp.Basic:
        value = self._build(first, scope)
        for sign, operand in zip(rest[::2], rest[1::2], strict=True):
            value = self._checked(applied(SIGNS[sign], value, self._build(operand, scope)))
        return value

    _rule_power = _rule_product

    def _rule_choice(self, scope: _Scope, test: Tree, yes: Tree, no: Tree) -> sp.Basic:
        condition = self._checked(as_condition(self._build(test, scope)))
        if condition in (sp.true, sp.false):
            return self._build(yes if condition else no, scope)
        return piecewise(self._number(yes, scope), condition, self._number(no, scope))

    def _rule_series(self, scope: _Scope, first: Tree, last: Tree, term: Tree) -> sp.Expr:
        what = "An end of a sum"
        low, high = (self.names.whole(self._number(end, scope), what) for end in (first, last))
        limits.require(high - low, limits.FORMULA_TERMS, "terms in a sum", "Use fewer.")
        indices = map(sp.Integer, range(low, high + 1))
        return sp.Add(*(self._number(term, scope.counting("i'", index)) for index in indices))

    def _rule_integral(self, scope: _Scope, exponent: Tree, kernel: Tree, body: Tree) -> sp.Expr:
        """int[exponent]{kernel#body}. In the kernel t is the lag, and in the body the present."""
        if "t'" in scope.counters:
            raise ModelError("An integral (int) inside another is not supported.")
        lag = self.integrals.lag
        inner = scope.counting("t'", t + self.start - lag)._replace(time=t - lag)
        integrand = self._number(body, inner)
        if kernel is not None:
            weight = self._number(kernel, inner.counting("t", lag))
            if calls_in(weight):
                raise ModelError("A variable before the # of int is not supported. Put it after.")
            integrand *= weight
        if exponent is not None:
            integrand *= lag ** -self._number(exponent, scope)
        return self.integrals(integrand)

    def _rule_call(self, scope: _Scope, key: str, *operands: Tree) -> sp.Basic:
        if key in ("delay", "shift", "del_shft"):
            _require_count(key, 3 if key == "del_shft" else 2, operands)
            return self._displaced(scope, key, *operands)
        is_declared = key in self._listing.names
        if key in UNSUPPORTED and not is_declared:
            raise ModelError(f"{key} ({UNSUPPORTED[key]}) is not supported. Use a parameter.")
        values = [self._number(operand, scope) for operand in operands]
        if key in FUNCTIONS and not is_declared:
            _require_count(key, FUNCTIONS[key].fewest, operands)
            if key == "mod" and self.names.at_values(values[1]).is_nonpositive:
                raise ModelError("mod by 0 or a negative number is not supported.")
            return applied(FUNCTIONS[key], *values)
        entry = self.names[key]
        if entry.kind not in ("function", "table"):
            raise ModelError(f"{entry.name} is not a function. For a past value, use delay(x,tau).")
        _require_count(entry.name, 1 if entry.kind == "table" else len(entry.arguments), operands)
        if key in self._calling:
            raise ModelError(f"{entry.name} calls itself, which is not supported.")
        self._calling.append(key)
        with entry.line.blamed():
            if entry.kind == "table":
                result = self.table(entry)(values[0])
            else:
                arguments = dict(zip(entry.arguments, values, strict=True))
                result = self._build(entry.formula, scope._replace(arguments=arguments))
        self._calling.pop()
        return result

    def table(self, entry: Declared) -> Profile:
        """The function that a table gives. It is read once."""

        def value(formula: Tree, point: sp.Expr) -> sp.Expr:
            expr = self(formula, entry.line, point)
            if point == t and calls_in(expr):
                raise ModelError("A table's formula may hold only t and parameters.")
            return expr

        if entry.name not in self._tables:
            # A table's points count towards the whole file, and not towards one formula.
            before = self._terms
            self._tables[entry.name] = table_from(entry.arguments, self._listing.folder, value)
            self._terms_before += self._terms - before
        return self._tables[entry.name]

    def _displaced(self, scope: _Scope, key: str, variable: Tree, *amounts: Tree) -> sp.Expr:
        """delay(x,lag), shift(x,offset) or del_shft(x,offset,lag)."""
        if variable.data != "name" or variable.children[0] in scope.arguments:
            raise ModelError(f"The first argument of {key} must be a variable's own name.")
        entry = self.names[variable.children[0]]
        values = [self._number(amount, scope) for amount in amounts]
        if key != "delay":
            entry = self.names.shifted(entry, self.names.whole(values[0], "A shift"))
        if key == "shift":
            return self.names.meaning(entry, scope.time)
        if entry.kind != "state":
            raise ModelError(
                f"The delay of {entry.name}, which has no differential equation, is not supported. "
                "Delay a variable that has one."
            )
        if scope.time != t:
            raise ModelError("A delay inside an integral (int) is not supported.")
        if self._listing.options.get("delay", 0) <= 0:
            self._line.warn(
                "delay",
                "the delay is ignored, as in XPPAUT, since there is no @ delay= line. "
                "Add one, with the longest delay.",
            )
            return self.names.meaning(entry, t)
        if self.names.at_values(values[-1]).is_negative:
            raise ModelError(f"The delay of {entry.name} is negative. Make it 0 or more.")
        self.delayed.add(entry.name)
        return self.names.meaning(entry, t - values[-1])


def _total(terms: list[sp.Basic]) -> sp.Basic:
    """The sum of some terms. A lone condition stays one."""
    return terms[0] if len(terms) == 1 else sp.Add(*map(as_number, terms))


def _require_count(name: str, count: int, operands: tuple[Tree, ...]) -> None:
    if len(operands) != count:
        raise ModelError(f"{name} is given {len(operands)} arguments, and takes {count}.")
