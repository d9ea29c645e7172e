"""A coupling as the user writes it, checked and in canonical form."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import cached
from delaycc.engine.field import Field
from delaycc.errors import ArgumentError, ModelError
from delaycc.model.arguments import ExpressionLike, ParameterValues, StateKey
from delaycc.model.canonical import TIME, Canonicaliser
from delaycc.model.declaration import StateFunction, plain
from delaycc.model.model import Model, parameters_of, states_of
from delaycc.model.parameters import ParameterSet, entries, name_of
from delaycc.model.reads import reads_of
from delaycc.model.sharing import nodes_of, rebuilt
from delaycc.model.states import States
from delaycc.model.symbols import fresh_name, t
from delaycc.model.values import as_expression
from delaycc.model.written import split
from delaycc.printing.names import suggestion

# The term that a neighbour adds to the equation of each state.
CouplingLike: TypeAlias = Mapping[Any, ExpressionLike]
_OPEN = "other("


def other(state: StateKey) -> sp.FunctionClass | sp.Expr:
    """The neighbour's copy of a state, for the terms of `couple`.

    Parameters
    ----------
    state : function, expression or str
        A state of the model, as x or "x", or at a time, as x(t - d).

    Returns
    -------
    function or expression
        A function to call at a time, as the state itself; or its call, if `state` had a time.

    Raises
    ------
    ModelError
        If `state` is not one state.

    Examples
    --------
    >>> from delaycc import t
    >>> other("x")(t - 2)
    other(x)(t - 2)
    """
    if isinstance(state, AppliedUndef):
        return other(state.func)(*state.args)
    name = state.__name__ if isinstance(state, UndefinedFunction) else state
    if not isinstance(name, str) or not name or name.startswith(_OPEN):
        raise ModelError(
            f"dc.other takes one state of the model, not {reprlib.repr(state)}. Write "
            'dc.other(x)(t) or dc.other("x")(t - d).'
        )
    return StateFunction(f"{_OPEN}{name})")


def neighbour_states(model: Model) -> tuple[sp.FunctionClass, ...]:
    """The neighbour's states, as ordinary SymPy functions."""
    return tuple(plain(other(name)) for name in model.state_names)


@dataclass(frozen=True, eq=False)
class Terms:
    """G(unit, neighbour): one canonical expression for each state of the model.

    `values` has the value of every parameter, and `parameters` lists those of the coupling alone.
    The neighbour follows the model `sender`. Where both models have a parameter of one name, that
    name means the unit's.
    """

    model: Model
    expressions: tuple[sp.Expr, ...]
    values: dict[sp.Symbol, float]
    parameters: tuple[sp.Symbol, ...]
    sender: Model

    @classmethod
    def of(cls, model: Model, coupling: CouplingLike, parameters: ParameterValues | None) -> Terms:
        """The terms between copies of one model."""
        if not isinstance(coupling, Mapping) or not coupling:
            x = model.state_names[0]
            raise ModelError(
                "A coupling is a mapping from state to expression, such as "
                f"{{{x}: dc.other({x})(t) - {x}(t)}}."
            )
        terms = cls.between(model, model, coupling, parameters)
        require_neighbour(terms)
        return terms

    @classmethod
    def between(
        cls, model: Model, sender: Model, coupling: CouplingLike, parameters: ParameterValues | None
    ) -> Terms:
        """The terms that a unit of `model` gets from one of `sender`. There may be none."""
        names = model.state_names
        given = states_of(model).by_position(split(states_of(model), coupling), "The coupling")
        # This warns of a term on a state whose equation is of higher order.
        model.perturbation(dict.fromkeys(coupling, 0))
        added = dict(entries({} if parameters is None else parameters))
        for key in added:
            if name_of(key) in model.names | sender.names:
                raise ModelError(
                    f"The model already uses the name {key}. Give the coupling's parameter another "
                    "name, or change the model's with with_parameters before you reduce it."
                )
        borrowed = {s: value for s, value in sender.parameters.items() if s.name not in model.names}
        known = ParameterSet.parse(
            {**model.parameters, **borrowed, **added}, parameters_of(model).complex_parts
        )
        canonical = Canonicaliser(_both_states(model, sender), known)
        expressions = [sp.S.Zero] * len(names)
        for position, value in given.items():
            where = f"the coupling on {names[position]}"
            expression = as_expression(value, f"The coupling on {names[position]}")
            _require_known(expression, model, sender, known, where)
            form = canonical(expression, where)
            if form.uses & TIME:
                raise ModelError(
                    f"The term {form.expr} in {where} depends on t itself. A coupling may depend "
                    "on the states of the two units only; for a periodic force use dc.entrain."
                )
            expressions[position] = form.expr
        # This refuses values that break the assumptions on their symbols.
        known.as_used(canonical.used)
        of_models = {*model.parameters, *borrowed}
        symbols = tuple(symbol for symbol in known.values if symbol not in of_models)
        terms = cls(model, tuple(expressions), known.values, symbols, sender)
        # The terms are lowered now, so that any trouble shows here.
        _ = terms.field
        return terms

    def arguments(self) -> tuple[dict[str, sp.Expr], dict[str, float]]:
        """The terms and the parameters, by name, from which `of` makes this coupling."""
        pairs = zip(self.model.state_names, self.expressions, strict=True)
        values = {symbol.name: self.values[symbol] for symbol in self.parameters}
        return {name: term for name, term in pairs if term != 0}, values

    def with_value(self, symbol: sp.Symbol, value: float) -> Terms:
        """The coupling with another value of one of its parameters, checked again."""
        values = {known: self.values[known] for known in self.parameters} | {symbol: value}
        expressions = dict(zip(self.model.states, self.expressions, strict=True))
        return Terms.between(self.model, self.sender, expressions, values)

    def with_delay_symbol(self) -> tuple[Terms, sp.Symbol]:
        """The coupling with a parameter for the one delay at which it reads the neighbour."""
        reads = [read for e in self.expressions for read in reads_of(e)]
        delayed = [read for read in reads if read.has(*self.others)]
        times = {read.args[0] if isinstance(read, AppliedUndef) else None for read in delayed}
        symbol = sp.Symbol(
            fresh_name("d", {*self.model.names, *self.sender.names, *map(str, self.values)})
        )
        if len(times) > 1 or None in times:
            raise ArgumentError(
                'The coupling reads the neighbour at more than one delay, so "delay" is ambiguous. '
                "Name the one to vary with dc.couple(..., parameters={d: 1.0}), and pass its name."
            )
        time = next(iter(times), t)
        # What the unit reads of itself at the same delay moves with it.
        if time != t:
            delayed = [r for r in reads if isinstance(r, AppliedUndef) and r.args[0] == time]
        moved = {read: read.func(t - symbol) for read in delayed}
        expressions = tuple(e.xreplace(moved) for e in self.expressions)
        values = {**self.values, symbol: 0.0}
        return Terms(
            self.model, expressions, values, (*self.parameters, symbol), self.sender
        ), symbol

    def without_other(self, expression: sp.Expr) -> sp.Expr:
        """The expression with the unit's states in place of its neighbour's."""
        return renamed(expression, dict(zip(self.others, self.model.states, strict=True)))

    @cached
    def others(self) -> tuple[sp.FunctionClass, ...]:
        return neighbour_states(self.sender)

    @cached
    def field(self) -> Field:
        """G in the states of a unit and then those of its neighbour."""
        return lowered(self.model.states + self.others, self.expressions).bind(self.values)

    @cached
    def diffusive(self) -> bool:
        """Whether G vanishes whenever the two units have the same history."""
        values = {
            symbol: sp.Float(value) if value else sp.S.Zero for symbol, value in self.values.items()
        }
        equal = [self.without_other(e) for e in self.expressions]
        return all(e == 0 or sp.expand(e.xreplace(values)) == 0 for e in equal)


def require_neighbour(*terms: Terms) -> None:
    """Refuse a coupling in which no unit reads its neighbour."""
    if not any(e.has(*one.others) for one in terms for e in one.expressions):
        x = terms[0].sender.state_names[0]
        raise ModelError(
            "The coupling does not read the neighbour, so the units would be independent. "
            f"Write the neighbour's {x} as dc.other({x})(t)."
        )


def renamed(expression: sp.Expr, functions: Mapping[Any, Any]) -> sp.Expr:
    """The expression with each call f(time) of those functions replaced by functions[f](time)."""
    new: dict[sp.Basic, sp.Basic] = {}
    for node in nodes_of(expression):
        args = tuple(new[arg] for arg in node.args)
        if isinstance(node, AppliedUndef) and node.func in functions:
            new[node] = functions[node.func](*args)
        else:
            new[node] = node if args == node.args else rebuilt(node, args)
    return new[expression]


def _both_states(model: Model, sender: Model) -> States:
    """The model's states and then the neighbour's, each with its derivatives and definitions."""
    others = neighbour_states(sender)
    both = States(dict.fromkeys([*model.states, *others], 1), ())
    offset = len(model.states)
    both.chains |= states_of(model).chains
    for name, chain in states_of(sender).chains.items():
        both.chains[other(name).__name__] = range(chain.start + offset, chain.stop + offset)
    # The neighbour's definitions keep its values of the parameters whose names the unit has too.
    hidden = {
        symbol: sp.Float(value)
        for symbol, value in sender.parameters.items()
        if symbol.name in model.names and dict(model.parameters).get(symbol) != value
    }
    neighbours = dict(zip(sender.states, others, strict=True))
    both.quantities |= model.quantities
    for name, formula in sender.quantities.items():
        both.quantities[other(name).__name__] = renamed(formula, neighbours).xreplace(hidden)
    both.regroup(states_of(model).complex_parts)
    for name, (real, imaginary) in states_of(sender).complex_parts.items():
        both.regroup({other(name).__name__: (other(real).__name__, other(imaginary).__name__)})
    return both


def _require_known(
    expression: sp.Expr, model: Model, sender: Model, known: ParameterSet, where: str
) -> None:
    def readable(unit: Model) -> tuple[str, ...]:
        return (*unit.state_names, *unit.quantities, *known.complex_parts, *unit.complex_parts)

    for call in sorted(expression.atoms(AppliedUndef), key=str):
        name = call.func.__name__
        state, unit = (name[len(_OPEN) : -1], sender) if name.startswith(_OPEN) else (name, model)
        if state not in readable(unit) and name not in known.symbols:
            owner = "model" if unit is model else "neighbour"
            raise ModelError(
                f"{call} in {where} is not a state: the {owner} has no state {state}. "
                f"{suggestion(state, readable(unit))}"
            )
    names = readable(model)
    for symbol in sorted(expression.free_symbols, key=str):
        if type(symbol) is sp.Symbol and symbol.name not in ("t", *names, *known.symbols):
            raise ModelError(
                f"The parameter {symbol} in {where} has no value. Give it one, as in "
                f"dc.couple(reduction, coupling, parameters={{{symbol.name!r}: 1.0}})."
            )
