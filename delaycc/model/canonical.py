"""The one walk that checks an expression and brings it to canonical form.

In canonical form, `t` is the only time, each parameter has one symbol, and no definition is left.
A state appears as x(time), which is x(t - d) if the delay d is constant, or as x(t - s) under an
integral over lags s from a to b. Its derivative in the past is `Rate(x(time))`. All of these
are real, and a complex expression is a `Pair` of two real ones.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc import limits
from delaycc.errors import ModelError
from delaycc.model.chain_rule import differentiated_call, time_derivative
from delaycc.model.complex_numbers import Pair, applied, holds_pair, joined, settled
from delaycc.model.extent import require_moderate, require_shallow, series_terms, written_out
from delaycc.model.forms import BOUND as BOUND
from delaycc.model.forms import NOT_FINITE
from delaycc.model.forms import RATE as RATE
from delaycc.model.forms import STATE as STATE
from delaycc.model.forms import TIME as TIME
from delaycc.model.forms import Form as Form
from delaycc.model.lags import Lag, lag_of, window_in_lags
from delaycc.model.parameters import ELEMENTS, ParameterSet
from delaycc.model.reads import Rate
from delaycc.model.sharing import holds, nodes_of, rebuilt, replaced
from delaycc.model.states import States, is_time, state_and_order
from delaycc.model.symbols import fresh_name, t
from delaycc.model.values import as_expression, evaluate, shown
from delaycc.printing.names import suggestion


class Canonicaliser:
    """Brings expressions to canonical form, and records the symbols and lags that they use."""

    def __init__(
        self,
        states: States,
        parameters: ParameterSet,
        extra: Iterable[sp.Symbol] = (),
        *,
        defining: bool = False,
    ) -> None:
        """`extra` are further free symbols.

        While a model is being defined, the highest derivatives at t may appear, as `Rate(x(t))`.
        The first symbol that is then met for a parameter becomes the model's symbol for it.
        """
        self._states = states
        self._parameters = parameters
        self._defining = defining
        self._values = parameters.by_name
        self._extra = {symbol.name: symbol for symbol in extra}
        self._symbols = {} if defining else parameters.symbols.copy()
        self._memo: dict[sp.Basic, Form] = {}
        self._bound: dict[str, sp.Symbol] = {}
        self._where = ""
        self._reads = 0
        self._terms = 0
        self._in_series = False
        self._in_users_variable = False
        # Among complex expressions, re, im and conjugate of a real one are worked out too.
        self.is_complex = bool(states.complex_parts or parameters.complex_parts)
        self.met_imaginary_unit = False
        self.quantities = _formulas(states, parameters)
        self.defined: dict[str, Form] = {}
        self.used: list[sp.Expr] = []
        self.bound_names: set[str] = set()
        self.lags: dict[tuple[object, ...], Lag] = {}

    def __call__(self, value: object, where: str) -> Form:
        """The canonical form of a real `value`. `where` is a phrase such as "the forcing on x"."""
        return self._real(self.complex(value, where))

    def complex(self, value: object, where: str) -> Form:
        """The canonical form of `value`, which is a `Pair` if it is complex."""
        self._where = where
        expr = as_expression(value, where[0].upper() + where[1:])
        form = self._finite(self._visit(expr))
        if self.used and not self._defining:
            # The model's own definitions may be too long to walk, and are not in question.
            self._require_moderate(expr if self._states.quantities else form.expr)
        return Form(settled(form.expr), form.uses)

    def _finite(self, form: Form) -> Form:
        if form.uses & NOT_FINITE:
            number = next(filter(_is_not_finite, nodes_of(form.expr)), sp.nan)
            raise ModelError(
                f"There is a number that is not finite, {shown(number)}, in {self._where}. "
                "Look for a NaN in your data or a division by zero."
            )
        return form

    def _real(self, form: Form) -> Form:
        expr = settled(form.expr)
        if isinstance(expr, Pair):
            raise ModelError(
                f"There is a complex number in {self._where}, where a real one is needed. A state "
                "is complex only if the model's equations or its history make it so. For a "
                "parameter named I, use sympy.Symbol('I')."
            )
        return Form(expr, form.uses)

    def condition(self, test: sp.Basic, where: str) -> Form:
        """The canonical form of something that is true or false."""
        self._where = where
        require_shallow(test, where[0].upper() + where[1:])
        return self._finite(self._visit(test))

    def define(self, name: str, formula: sp.Expr) -> None:
        """Let `name` stand for a formula from now on. It need be finite only if it is used."""
        self._where = f"the definition of {name}"
        expr, uses = self._visit(formula)
        require_shallow(expr, f"The definition of {name}, with those that it uses,")
        self.defined[name] = Form(settled(expr), uses)
        self.quantities[name] = self.defined[name].expr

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
        form = self._real(self._visit(expr))
        return Form(form.expr, 0) if form.expr in (sp.oo, -sp.oo) else form

    def _convert(self, expr: sp.Basic) -> Form:
        if isinstance(expr, AppliedUndef):
            return self._read(expr, 0)
        if isinstance(expr, Rate):
            return self._rate(expr)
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
        takes_part = self.is_complex and isinstance(expr, sp.re | sp.im | sp.conjugate)
        if takes_part or (changed and holds_pair(args)):
            return Form(applied(expr, args, self._where), uses)
        if not changed:
            return Form(expr, uses)
        return Form(rebuilt(expr, args) if self.quantities else expr.func(*args), uses)

    def _constant(self, expr: sp.Basic) -> Form:
        if expr is sp.I:
            self.met_imaginary_unit = True
            return Form(Pair(0, 1), 0)
        return Form(expr, NOT_FINITE if _is_not_finite(expr) else 0)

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
        is_state = name in self._states.positions or self._states.complex_positions(name)
        if name in self.quantities and not is_state:
            return self._quantity(symbol, name, 0, t)
        if is_state:
            raise ModelError(f"{name} in {self._where} is a state. Write {name}(t).")
        hint = suggestion(name, [*self._parameters.symbols, *self.quantities])
        raise ModelError(
            f"The parameter {name} in {self._where} has no value. Add it to the model's "
            f"parameters, as in parameters={{{name!r}: 1.0}}."
            + (f" {hint}" if hint.endswith("?") else "")
        )

    def _read(self, call: sp.Expr, order: int) -> Form:
        """The derivative of the given order of a state, at the time that `call` names."""
        name = call.func.__name__
        where = self._where
        if name not in self._states.positions and name not in self.quantities:
            if name in self._parameters.symbols:
                raise ModelError(f"{call} in {where} calls the parameter {name}. Write {name}.")
            raise ModelError(
                f"{call} in {where} is not a state: there is no equation for {name}. Add one, or "
                "define it in definitions=. Among the states: "
                f"{suggestion(name, self._states.names)}"
            )
        if len(call.args) != 1:
            raise ModelError(f"{call} in {where} must have one argument, as in {name}(t - tau).")
        time, uses = self._real(self._finite(self._visit(call.args[0])))
        if name in self.quantities:
            return self._quantity(call, name, order, time)
        chain = self._states.chains.get(name) or self._states.chain_from(name)
        function = self._states.functions[chain[min(order, len(chain) - 1)]]
        is_rate = order >= len(chain)
        if order > len(chain) or (is_rate and time == t and not self._defining):
            raise ModelError(
                f"The derivative of {call} in {where} is not a state of the model. "
                "Write it in terms of the states."
                if time == t
                else f"{call} in {where} has a derivative of a higher order than the equation for "
                f"{name} has at t. Such an equation is of advanced type, and cannot be integrated."
            )
        if not self._in_users_variable:
            time, uses = self._delay(call, time, uses, is_rate)
        read = call if function == call.func and time == call.args[0] else function(time)
        if is_rate:
            return Form(Rate(read), STATE | uses | (RATE if time == t else 0))
        return Form(read, STATE | uses)

    def _delay(self, call: sp.Expr, time: sp.Expr, uses: int, is_rate: bool) -> Form:
        """The canonical time of a read, with the bits of its delay, which is checked."""
        where = self._where
        self._reads += 1
        limits.require(self._reads, limits.DELAYED_TERMS, "delayed terms", "Use a smaller model.")
        time, delay = lag_of(time, call, where)
        if uses & BOUND and delay in self._bound.values():
            if is_rate:
                raise ModelError(
                    f"The derivative of {call} in {where} is under an integral over the past. "
                    "Integrate by parts, so that the integral holds the state itself."
                )
            return Form(time, BOUND)
        uses = self._uses(delay)
        if uses & BOUND:
            raise ModelError(
                f"{call} in {where} is not at the same lag as the other states under its "
                "integral. Each must be at t - s or at a fixed delay: split the integral."
            )
        if not uses:
            self._record(Lag((delay,), call, where, neutral=is_rate and time != t))
        return Form(time, uses)

    def _uses(self, lag: sp.Expr) -> int:
        uses = 0
        for term in sp.Add.make_args(lag):
            uses |= self._visit_end(term).uses
        return uses

    def _record(self, lag: Lag) -> None:
        key = (*lag.ends, lag.neutral)
        if key not in self.lags:
            lag.check(self._values)
            self.lags[key] = lag

    def _quantity(self, source: sp.Expr, name: str, order: int, time: sp.Expr) -> Form:
        """A definition or a complex state, or its derivative of some order, at a time."""
        formula = self.quantities[name]
        if isinstance(formula, Pair) and source.is_extended_real:
            raise ModelError(
                f"{name} in {self._where} is complex, but it is declared real, and SymPy may have "
                "simplified the equations on that ground. Remove the assumption."
            )
        for _ in range(order):
            formula = time_derivative(formula)
        if time == t:
            return self._visit(formula)
        # The variables of its integrals must not capture one that the time holds.
        windows = [node for node in nodes_of(formula) if isinstance(node, sp.Integral)]
        variables = [v for window in windows for v in window.variables if v.name in self._bound]
        return self._visit(replaced(formula, {t: time} | {v: sp.Dummy() for v in variables}))

    def _rate(self, expr: sp.Expr) -> Form:
        order = 0
        while isinstance(expr, Rate):
            order += 1
            (expr,) = expr.args
        if not isinstance(expr, AppliedUndef):
            raise ModelError(f"Rate({expr}) in {self._where} must hold one state at one time.")
        return self._read(expr, order)

    def _derivative(self, expr: sp.Expr) -> Form:
        parsed = state_and_order(expr)
        if parsed:
            return self._read(expr.expr, parsed[1])
        if found := differentiated_call(expr):
            return self._read(*found)
        is_plain = isinstance(expr, sp.Derivative)
        if is_plain and all(is_time(v) and n.is_Integer for v, n in expr.variable_count):
            done = self._finite(self._visit(expr.expr)).expr
            for _ in range(expr.derivative_count):
                done = time_derivative(done)
            if not holds(done, sp.Derivative):
                return self._visit(done)
            done = expr
        else:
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
        form = self._visit(written_out(expr, self._where))
        self._in_series = not outermost
        return form

    def _integral(self, expr: Any) -> Form:
        """An integral. If it reads states, its variable is changed to their lag."""
        where = self._where
        if any(len(limit) != 3 for limit in expr.limits):
            raise ModelError(
                f"{expr} in {where} has no limits. Write Integral(x(t - s), (s, 0, tau))."
            )
        *inner, (variable, *ends) = expr.limits
        low, high = (self._finite(self._visit_end(end)) for end in ends)
        body = sp.Integral(expr.function, *inner) if inner else expr.function
        bound = self._variable(variable)
        namesakes = {
            s for s in body.free_symbols if type(s) is sp.Symbol and s.name == str(variable)
        }
        body = body.xreplace(dict.fromkeys({variable} | namesakes, bound))
        body, uses = self._under(bound, body, in_users_variable=True)
        if isinstance(body, Pair):
            integrals = [sp.Integral(part, (bound, low.expr, high.expr)) for part in body.args]
            real, imaginary = (self._visit(i if i.function != 0 else sp.S.Zero) for i in integrals)
            return Form(joined(real.expr, imaginary.expr), real.uses | imaginary.uses)
        if not uses & STATE:
            plain = sp.Integral(body, (bound, low.expr, high.expr))
            if not (low.uses | high.uses) & STATE:
                return Form(plain, (uses if self._bound else uses & ~BOUND) | low.uses | high.uses)
            closed = plain.doit()
            if not closed.has(sp.Integral):
                return self._visit(closed)
        if inner or self._bound:
            raise ModelError(
                f"{expr} in {where} is a multiple integral over the past. Write it as a single "
                "integral, or give the inner one a state of its own."
            )

        def constant(part: sp.Expr) -> float | None:
            return None if self._uses(part) else evaluate(part, self._values)

        # A lag is not negative, so the user's symbol stands for it only if its assumptions allow.
        keeps_symbol = bound == variable and bound.is_nonpositive is not True
        lag = bound if keeps_symbol else sp.Symbol(bound.name)
        body, start, end, scale = window_in_lags(body, bound, low.expr, high.expr, lag, constant)
        ends = [self._visit_end(start), self._visit_end(end)]
        fixed = tuple(end.expr for end in ends if not end.uses)
        if fixed not in ((), (sp.oo,)):
            self._record(Lag(fixed, expr, where))
        body, uses = self._under(lag, body)
        if uses & TIME:
            # Time may cancel, as in exp(a*u)*exp(-a*t) with u = t - s.
            combined = self._under(lag, sp.powsimp(sp.expand_mul(body)))
            if not combined.uses & TIME:
                body, uses = combined
        factor = self._visit(scale)
        window = factor.expr * sp.Integral(body, (lag, ends[0].expr, ends[1].expr))
        return Form(window, (uses | factor.uses | ends[0].uses | ends[1].uses) & ~BOUND)

    def _variable(self, variable: sp.Symbol) -> sp.Symbol:
        """A variable of integration whose name means nothing else."""
        model = (self._parameters.symbols, self._states.positions, self.quantities)
        groups = (*model, self._extra, self._bound, ["t"])
        if type(variable) is not sp.Symbol or any(variable.name in group for group in groups):
            variable = sp.Symbol(fresh_name("s", [name for group in groups for name in group]))
        self.bound_names.add(variable.name)
        return variable

    def _under(self, variable: sp.Symbol, body: sp.Expr, in_users_variable: bool = False) -> Form:
        """The form of an integrand. A name may mean something else in it, so the memo is new.

        While the variable is still the user's, and not the lag, the times of reads are not checked.
        """
        outer = self._memo, self._bound, self._in_users_variable
        self._memo = {}
        self._bound = self._bound | {variable.name: variable}
        self._in_users_variable = in_users_variable
        form = self._visit(body)
        self._memo, self._bound, self._in_users_variable = outer
        return form


def _is_not_finite(expr: sp.Basic) -> bool:
    return expr is sp.zoo or bool(expr.is_Number and not math.isfinite(expr))


def _formulas(states: States, parameters: ParameterSet) -> dict[str, sp.Expr]:
    """What each name stands for that is not itself a real state or a real parameter."""
    formulas = dict(states.quantities)
    for name, names in states.complex_parts.items():
        parts = [formulas[n] if n in formulas else sp.Function(n)(t) for n in names]
        formulas[name] = Pair(*parts)
    for name, names in parameters.complex_parts.items():
        formulas[name] = Pair(*(parameters.symbols[part] for part in names))
    return formulas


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
