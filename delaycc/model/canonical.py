"""The one walk that checks an expression and brings it to canonical form.

In canonical form, `t` is the only time, each parameter has one symbol, and a state appears as
x(t - d) with a constant d, or as x(t - s) under an integral over lags s from a to b.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc import limits
from delaycc.errors import ModelError
from delaycc.model.extent import require_moderate, series_terms
from delaycc.model.lags import Lag, lag_of, refuse_varying, window_in_lags
from delaycc.model.parameters import ELEMENTS, ParameterSet
from delaycc.model.states import States, is_time, state_and_order
from delaycc.model.symbols import fresh_name, t
from delaycc.model.values import as_expression, evaluate, shown
from delaycc.printing.names import suggestion

# These bits say what an expression depends on. TIME is explicit time or another free variable,
# STATE is a state at any time, BOUND is a variable of integration, and RATE is the highest
# derivative of a state.
TIME = 1
STATE = 2
BOUND = 4
RATE = 8


class Form(NamedTuple):
    """A canonical expression, and the bits for what it depends on."""

    expr: sp.Basic
    uses: int


class Canonicaliser:
    """Brings expressions to canonical form, and records the symbols and lags that they use."""

    def __init__(
        self,
        states: States,
        parameters: ParameterSet,
        extra: Iterable[sp.Symbol] = (),
        rates: Mapping[str, sp.Symbol] | None = None,
    ) -> None:
        """`extra` are further free symbols, and `rates` stand for the highest derivatives.

        Rates are given only while a model is being defined. The first symbol that is then met for
        a parameter becomes the model's symbol for it.
        """
        self._states = states
        self._parameters = parameters
        self._rates = rates or {}
        self._values = parameters.by_name
        self._extra = {symbol.name: symbol for symbol in extra}
        self._symbols = {} if rates else parameters.symbols.copy()
        self._memo: dict[sp.Basic, Form] = {}
        self._bound: dict[str, sp.Symbol] = {}
        self._where = ""
        self._reads = 0
        self._terms = 0
        self._in_series = False
        self.used: list[sp.Expr] = []
        self.bound_names: set[str] = set()
        self.lags: dict[tuple[sp.Expr, ...], Lag] = {}

    def __call__(self, value: object, where: str) -> Form:
        """The canonical form of `value`. `where` is a phrase such as "the equation for x"."""
        self._where = where
        form = self._visit(as_expression(value, where[0].upper() + where[1:]))
        if self.used and not self._rates:
            self._require_moderate(form.expr)
        return form

    def _require_moderate(self, expr: sp.Basic) -> None:
        """Refuse a history or a forcing into which SymPy could not put the parameters' values."""
        values = {s: sp.Float(self._values[s]) for s in expr.free_symbols if s in self._values}
        try:
            require_moderate(expr, values)
        except OverflowError:
            raise ModelError(
                f"A number in {self._where} is too large. Change it, or the parameters in it."
            ) from None

    def _visit(self, expr: sp.Basic) -> Form:
        form = self._memo.get(expr)
        if form is None:
            form = self._convert(expr)
            self._memo[expr] = form
        return form

    def _visit_end(self, expr: sp.Basic) -> Form:
        """An end of a range or a side of a comparison, which may be infinite."""
        return Form(expr, 0) if expr in (sp.oo, -sp.oo) else self._visit(expr)

    def _convert(self, expr: sp.Basic) -> Form:
        if isinstance(expr, AppliedUndef):
            return self._read(expr, 0)
        if isinstance(expr, sp.Symbol):
            return self._symbol(expr, expr.name)
        if isinstance(expr, ELEMENTS):
            return self._symbol(expr, str(expr))
        if not expr.args:
            return self._constant(expr)
        if isinstance(expr, sp.Integral):
            return self._integral(expr)
        if isinstance(expr, sp.Sum | sp.Product):
            return self._series(expr)
        if isinstance(expr, sp.Derivative | sp.Subs):
            return self._derivative(expr)
        visit = self._visit_end if expr.is_Relational else self._visit
        args = []
        uses = 0
        changed = False
        for arg in expr.args:
            new, more = visit(arg)
            args.append(new)
            uses |= more
            changed = changed or (new is not arg and new != arg)
        return Form(expr.func(*args) if changed else expr, uses)

    def _constant(self, expr: sp.Basic) -> Form:
        if expr is sp.I:
            raise ModelError(
                f"There is a complex number in {self._where}. Write real equations for the real "
                "and imaginary parts. For a parameter named I, use sympy.Symbol('I')."
            )
        if expr is sp.zoo or (expr.is_Number and not math.isfinite(expr)):
            raise ModelError(
                f"There is a number that is not finite, {shown(expr)}, in {self._where}. "
                "Look for a NaN in your data or a division by zero."
            )
        return Form(expr, 0)

    def _symbol(self, symbol: sp.Expr, name: str) -> Form:
        if name in self._bound:
            return Form(self._bound[name], BOUND)
        if name == "t":
            return Form(t, TIME)
        known = name in self._parameters.symbols
        if name in self._extra and (symbol == self._extra[name] or not known):
            return Form(self._extra[name], TIME)
        if known:
            candidate = symbol if isinstance(symbol, sp.Symbol) else self._parameters.symbols[name]
            self.used += [self._symbols.setdefault(name, candidate), symbol]
            return Form(self._symbols[name], 0)
        if name in self._states.positions:
            raise ModelError(f"{name} in {self._where} is a state. Write {name}(t).")
        hint = suggestion(name, self._parameters.symbols)
        raise ModelError(
            f"The parameter {name} in {self._where} has no value. Add it to the model's "
            f"parameters, as in parameters={{{name!r}: 1.0}}."
            + (f" {hint}" if hint.endswith("?") else "")
        )

    def _read(self, call: sp.Expr, order: int) -> Form:
        """The derivative of the given order of a state, at the time that `call` names."""
        name = call.func.__name__
        where = self._where
        if name not in self._states.positions:
            if name in self._parameters.symbols:
                raise ModelError(f"{call} in {where} calls the parameter {name}. Write {name}.")
            raise ModelError(
                f"{call} in {where} is not a state: there is no equation for {name}. Add one, or "
                f"write the function out. Among the states: {suggestion(name, self._states.names)}"
            )
        if len(call.args) != 1:
            raise ModelError(f"{call} in {where} must have one argument, as in {name}(t - tau).")
        self._reads += 1
        limits.require(self._reads, limits.DELAYED_TERMS, "delayed terms", "Use a smaller model.")
        time, uses = self._visit(call.args[0])
        refuse_varying(call, where, state=bool(uses & STATE), time=False)
        time, delay = lag_of(time, call, where)
        if not (uses & BOUND and delay in self._bound.values()):
            self._require_constant(delay, call)
            self._record(Lag((delay,), call, where))
        chain = self._states.chains.get(name, [self._states.positions[name]])
        if order < len(chain):
            function = self._states.functions[chain[order]]
            same = function == call.func and time == call.args[0]
            return Form(call if same else function(time), STATE | (uses & BOUND))
        if time != t:
            raise ModelError(
                f"The derivative of {call} in {where} makes this a neutral equation. "
                "Neutral delays are not supported yet."
            )
        if order > len(chain) or name not in self._rates:
            raise ModelError(
                f"The derivative of {call} in {where} is not a state of the model. "
                "Write it in terms of the states."
            )
        return Form(self._rates[name], STATE | RATE)

    def _require_constant(self, lag: sp.Expr, source: sp.Expr) -> None:
        uses = 0
        for term in sp.Add.make_args(lag):
            uses |= self._visit_end(term).uses
        refuse_varying(source, self._where, state=bool(uses & STATE), time=bool(uses & TIME))
        if uses & BOUND:
            raise ModelError(
                f"{source} in {self._where} is not at the same lag as the other states under its "
                "integral. Each must be at t - s or at a fixed delay: split the integral."
            )

    def _record(self, lag: Lag) -> None:
        if lag.ends not in self.lags:
            lag.check(self._values)
            self.lags[lag.ends] = lag

    def _derivative(self, expr: sp.Expr) -> Form:
        parsed = state_and_order(expr)
        if parsed:
            return self._read(expr.expr, parsed[1])
        if isinstance(expr, sp.Subs) and isinstance(expr.expr, sp.Derivative):
            inner = expr.expr
            if isinstance(inner.expr, AppliedUndef) and inner.expr.args == tuple(expr.variables):
                return self._read(inner.expr.func(*expr.point), int(inner.derivative_count))
        done = expr.xreplace({s: t for s in expr.free_symbols if is_time(s)}).doit(deep=False)
        if done == expr or (isinstance(done, sp.Derivative) and not state_and_order(done)):
            raise ModelError(f"Cannot work out {expr} in {self._where}. Write it out.")
        return self._visit(done)

    def _series(self, expr: sp.Expr) -> Form:
        """A sum or product. Its terms are counted, inner ones too, before any is written out."""
        outermost = not self._in_series
        if outermost:
            self._terms += series_terms(expr)
            limits.require(self._terms, limits.DELAYED_TERMS, "terms", "Use a shorter sum.")
        self._in_series = True
        form = self._visit(self._written_out(expr))
        self._in_series = not outermost
        return form

    def _written_out(self, expr: Any) -> sp.Expr:
        """A sum or product with its outermost range written out."""
        *inner, (index, first, last) = expr.limits
        if not (first.is_Integer and last.is_Integer and last >= first - 1):
            raise ModelError(
                f"The range of {expr} in {self._where} must run upward between two integers. "
                "Use Python integers for its ends, not parameters."
            )
        body = expr.func(expr.function, *inner) if inner else expr.function
        terms = [body.subs(index, k) for k in range(first, last + 1)]
        return sp.Add(*terms) if isinstance(expr, sp.Sum) else sp.Mul(*terms)

    def _integral(self, expr: Any) -> Form:
        """An integral. If it reads states, its variable is changed to their lag."""
        where = self._where
        if any(len(limit) != 3 for limit in expr.limits):
            raise ModelError(
                f"{expr} in {where} has no limits. Write Integral(x(t - s), (s, 0, tau))."
            )
        *inner, (variable, *ends) = expr.limits
        reads = expr.function.has(AppliedUndef)
        if reads and (inner or self._bound):
            raise ModelError(
                f"{expr} in {where} is a multiple integral over the past. Write it as a single "
                "integral, or give the inner one a state of its bound."
            )
        low, high = (self._visit_end(end) for end in ends)
        refuse_varying(expr, where, state=bool((low.uses | high.uses) & STATE), time=False)
        body = sp.Integral(expr.function, *inner) if inner else expr.function
        bound = self._variable(variable)
        namesakes = {
            s for s in body.free_symbols if type(s) is sp.Symbol and s.name == str(variable)
        }
        body = body.xreplace(dict.fromkeys({variable} | namesakes, bound))
        if not reads:
            body, uses = self._under(bound, body)
            if not self._bound:
                uses &= ~BOUND
            uses |= low.uses | high.uses
            return Form(sp.Integral(body, (bound, low.expr, high.expr)), uses)

        def constant(part: sp.Expr) -> float:
            self._require_constant(part, expr)
            return evaluate(part, self._values)

        body = body.xreplace({s: t for s in body.free_symbols if is_time(s)})
        # A lag is not negative, so the user's symbol stands for it only if its assumptions allow.
        keeps_symbol = bound == variable and bound.is_nonpositive is not True
        lag = bound if keeps_symbol else sp.Symbol(bound.name)
        body, start, end, scale = window_in_lags(body, bound, low.expr, high.expr, lag, constant)
        start, end = self._visit_end(start).expr, self._visit_end(end).expr
        self._record(Lag((start, end), expr, where))
        body, uses = self._under(lag, body)
        if uses & TIME:
            # Time may cancel, as in exp(a*u)*exp(-a*t) with u = t - s.
            combined = self._under(lag, sp.powsimp(sp.expand_mul(body)))
            if not combined.uses & TIME:
                body, uses = combined
        window = self._visit(scale).expr * sp.Integral(body, (lag, start, end))
        return Form(window, uses & ~BOUND)

    def _variable(self, variable: sp.Symbol) -> sp.Symbol:
        """A variable of integration whose name means nothing else."""
        groups = (self._parameters.symbols, self._states.positions, self._extra, self._bound, ["t"])
        if type(variable) is not sp.Symbol or any(variable.name in group for group in groups):
            variable = sp.Symbol(fresh_name("s", [name for group in groups for name in group]))
        self.bound_names.add(variable.name)
        return variable

    def _under(self, variable: sp.Symbol, body: sp.Expr) -> Form:
        """The form of an integrand. A name may mean something else in it, so the memo is new."""
        outer = self._memo, self._bound
        self._memo = {}
        self._bound = self._bound | {variable.name: variable}
        form = self._visit(body)
        self._memo, self._bound = outer
        return form


def canonical_forms(
    states: States,
    parameters: ParameterSet,
    given: Mapping[int, object],
    what: str,
    extra: Iterable[sp.Symbol] = (),
) -> dict[int, Form]:
    """The canonical form of an expression for each of some states, by position."""
    canonical = Canonicaliser(states, parameters, extra)
    forms = {
        position: canonical(value, f"{what} {states.names[position]}")
        for position, value in given.items()
    }
    if canonical.used:
        # This refuses a symbol whose assumptions the parameter's value breaks.
        parameters.as_used(canonical.used)
    return forms
