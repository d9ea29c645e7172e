"""Which names are states, parameters and definitions, and what each is up to the start.

Before the start, initial assignments and assignment rules hold, with the time that it is then.
"""

import math

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.errors import ModelError
from delaycc.model.events import expressions_of, mapped
from delaycc.model.extent import require_moderate
from delaycc.model.readers.draft import Draft
from delaycc.model.readers.expansion import calls_in, in_order, require_expandable
from delaycc.model.readers.sbml.operators import rounded
from delaycc.model.readers.sbml.rates import slope
from delaycc.model.readers.sbml.rules import Rules
from delaycc.model.reads import Rate
from delaycc.model.symbols import t
from delaycc.model.values import evaluate


def drafted(rules: Rules, placeholder: str) -> Draft:
    """The model. If nothing in it has a rate, it gets a state named `placeholder` that stays 0."""
    roles = _Roles(rules)
    names = dict.fromkeys([*rules.declared, *rules.starts])
    states = [name for name in names if name in roles.history]
    equations = {name: roles.written(rules.rates.get(name, sp.S.Zero)) for name in states}
    history = {name: roles.history[name] for name in states}
    if not states:
        equations[placeholder] = history[placeholder] = sp.S.Zero
    return Draft(
        equations,
        {name: roles.parameters[name] for name in names if name in roles.parameters},
        history,
        roles.definitions,
        tuple(mapped(event, roles.written) for event in rules.events),
        labels=rules.labels,
    )


class _Roles:
    """Goes through the names, each after those that its start or its formula uses."""

    def __init__(self, rules: Rules) -> None:
        self.history: dict[str, sp.Expr] = {}
        self.parameters: dict[str, sp.Expr] = {}
        self.definitions: dict[str, sp.Expr] = {}
        self._values: dict[sp.Symbol, float] = {}
        self._before: dict[str, sp.Expr] = {}
        sources = rules.starts | rules.formulas
        require_expandable(sources)
        in_events = [expr for event in rules.events for expr in expressions_of(event)]
        everything = (*sources.values(), *rules.rates.values(), *in_events)
        has_delays = any(call.args[0] != t for expr in everything for call in calls_in(expr))
        moving = rules.assigned() | set(rules.rates)
        for name in in_order(sources):
            if name in rules.formulas:
                self._add_formula(name, self.written(sources[name]))
                continue
            start = self._up_to_start(sources[name])
            if not has_delays:
                start = start.xreplace({t: sp.S.Zero})
            # An id that stays from the start on is a state too, if a delay can see it vary before.
            if name in moving or start.has(t):
                self.history[name] = self._before[name] = start
            else:
                self._add_constant(name, start)

    def written(self, expr: sp.Basic) -> sp.Basic:
        """An expression with a symbol for each parameter."""
        fixed = {call: sp.Symbol(call.name) for call in calls_in(expr) if self._is_parameter(call)}
        still = {rate: sp.S.Zero for rate in expr.atoms(Rate) if rate.args[0] in fixed}
        expr = expr.xreplace(fixed | still)
        # A delay of `time` itself reads at a fixed time, which a model takes as a growing delay.
        for call in calls_in(expr):
            time = self._expanded(call.args[0])
            if not time.has(t):
                expr = expr.xreplace({call: call.func(sp.Min(t, time))})
        return expr

    def _expanded(self, expr: sp.Expr) -> sp.Expr:
        """The expression with the definitions in it written out."""
        known = [call for call in calls_in(expr) if call.name in self.definitions]
        formulas = {c: self.definitions[c.name].xreplace({t: c.args[0]}) for c in known}
        return self._expanded(expr.xreplace(formulas)) if known else expr

    def _is_parameter(self, call: sp.Expr) -> bool:
        return call.name in self.parameters

    def _add_formula(self, name: str, formula: sp.Expr) -> None:
        if formula.has(t, AppliedUndef):
            self.definitions[name] = formula
        else:
            self._add_constant(name, formula)

    def _add_constant(self, name: str, expr: sp.Expr) -> None:
        """A parameter must be finite. A constant that is infinite or NaN is a definition."""
        try:
            value = evaluate(expr, self._values)
        except ModelError:
            value = math.nan
        if math.isfinite(value):
            self.parameters[name] = expr
            self._values[sp.Symbol(name)] = value
        else:
            numbers = {symbol: sp.Float(self._values[symbol]) for symbol in expr.free_symbols}
            self.definitions[name] = _constant(expr, numbers)

    def _up_to_start(self, expr: sp.Expr) -> sp.Expr:
        """An expression as it is for t <= 0, in time and parameters alone."""
        expr = self.written(expr)
        reads = {call: self._read_before(call) for call in calls_in(expr)}
        for rate in expr.atoms(Rate):
            call = rate.args[0]
            time = self._up_to_start(call.args[0])
            reads[rate] = slope(self._before[call.name]).xreplace({t: time})
        return expr.xreplace(reads)

    def _read_before(self, call: sp.Expr) -> sp.Expr:
        if call.name not in self._before:
            self._before[call.name] = self._up_to_start(self.definitions[call.name])
        if call.args[0] == t:
            return self._before[call.name]
        return self._before[call.name].xreplace({t: self._up_to_start(call.args[0])})


def _constant(expr: sp.Expr, numbers: dict[sp.Symbol, sp.Expr]) -> sp.Expr:
    """The infinity or NaN that an expression gives."""
    try:
        require_moderate(expr, numbers)
        return rounded(expr.xreplace(numbers))
    except (TypeError, ValueError, ArithmeticError):
        return sp.nan
