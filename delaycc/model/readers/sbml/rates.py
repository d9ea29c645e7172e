"""The csymbol rateOf. Now it is the equation of its id, and at a delay it is a neutral term.

The model could write it out too, but the values at the start may need it before there is a model.
"""

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.errors import ModelError
from delaycc.model.chain_rule import time_derivative
from delaycc.model.events import expressions_of, mapped
from delaycc.model.readers.expansion import calls_in, in_order, require_expandable
from delaycc.model.readers.sbml.rules import Rules
from delaycc.model.reads import Rate
from delaycc.model.sharing import holds
from delaycc.model.symbols import t


def resolve_rates(rules: Rules) -> None:
    """Write out each `Rate`, but for that of a delayed id without a formula."""
    tables = (rules.starts, rules.formulas, rules.rates)
    everything = [expr for table in tables for expr in table.values()]
    everything += [expr for event in rules.events for expr in expressions_of(event)]
    if not any(holds(expr, Rate) for expr in everything):
        return
    require_expandable(rules.formulas, everything)
    resolved = _Resolver(rules)
    new = [{name: resolved(expr) for name, expr in table.items()} for table in tables]
    rules.events = [mapped(event, resolved) for event in rules.events]
    rules.starts, rules.formulas, rules.rates = new


def slope(expr: sp.Expr) -> sp.Expr:
    """The time derivative between jumps. Of SBML's functions, SymPy lacks it only for steps."""
    derivative = time_derivative(expr)
    steps = derivative.atoms(sp.DiracDelta, sp.Derivative)
    return derivative.xreplace(dict.fromkeys(steps, sp.S.Zero))


class _Resolver:
    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._known: dict[sp.Expr, sp.Expr] = {}
        self._open: list[str] = []
        # Before the start a rate is not that of the equation. So a formula with a rate in it is
        # written out where it is read at a delay.
        self._with_rates: set[str] = set()
        for name in in_order(rules.formulas):
            formula = rules.formulas[name]
            if holds(formula, Rate) or any(c.name in self._with_rates for c in calls_in(formula)):
                self._with_rates.add(name)

    def __call__(self, expr: sp.Basic) -> sp.Basic:
        return expr.replace(self._is_open, self._written_out)

    def _is_open(self, expr: sp.Basic) -> bool:
        if isinstance(expr, AppliedUndef):
            return expr.name in self._with_rates and expr.args[0] != t
        return isinstance(expr, Rate)

    def _written_out(self, expr: sp.Expr) -> sp.Expr:
        if isinstance(expr, AppliedUndef):
            return self(self._rules.formulas[expr.name].xreplace({t: expr.args[0]}))
        if expr not in self._known:
            self._known[expr] = self._rate(expr.args[0])
            require_expandable({}, [self._known[expr]])
        return self._known[expr]

    def _rate(self, read: sp.Expr) -> sp.Expr:
        if isinstance(read, Rate):
            raise ModelError("A rateOf needs the second derivative of a delayed id. Write it out.")
        if not isinstance(read, AppliedUndef):
            return self(slope(read))
        name, time = read.name, read.args[0]
        if name not in self._rules.formulas and time != t:
            return Rate(read)
        if name in self._open:
            raise ModelError(f"The rate of {name} depends on rateOf({name}). Solve for it.")
        self._open.append(name)
        if name in self._rules.formulas:
            formula = self._rules.formulas[name]
            rate = self(slope(self(formula) if time == t else formula).xreplace({t: time}))
        else:
            rate = self(self._rules.rates.get(name, sp.S.Zero))
        self._open.pop()
        return rate
