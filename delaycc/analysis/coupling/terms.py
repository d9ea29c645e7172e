"""A coupling as the user writes it, checked and in canonical form."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from delaycc.engine.arrays import cached
from delaycc.engine.field import Field
from delaycc.errors import ModelError
from delaycc.model.canonical import TIME, Canonicaliser
from delaycc.model.model import Model
from delaycc.model.parameters import ParameterSet, entries, name_of
from delaycc.model.states import States
from delaycc.model.values import as_expression
from delaycc.printing.names import suggestion
from delaycc.stages.system import lowered

_OPEN = "other("


def other(state: Any) -> Any:
    """The neighbour's copy of a state, given as x or "x". Call it at a time, as the state itself.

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
    return sp.Function(f"{_OPEN}{name})")


@dataclass(frozen=True, eq=False)
class Terms:
    """G(own, other): one canonical expression for each state of the model.

    `values` has the model's parameters, and `own` those that belong to the coupling alone.
    """

    model: Model
    expressions: tuple[sp.Expr, ...]
    values: dict[sp.Symbol, float]
    own: tuple[sp.Symbol, ...]

    @classmethod
    def of(cls, model: Model, coupling: Any, parameters: Any) -> Terms:
        names = model.state_names
        if not isinstance(coupling, Mapping) or not coupling:
            x = names[0]
            raise ModelError(
                "A coupling is a mapping from state to expression, such as "
                f"{{{x}: dc.other({x})(t) - {x}(t)}}."
            )
        given = model._system.states.by_position(coupling, "The coupling")
        model.perturbation(dict.fromkeys(coupling, 0))  # for its warning on higher orders
        added = dict(entries({} if parameters is None else parameters))
        for key in added:
            if name_of(key) in model.names:
                raise ModelError(
                    f"The model already uses the name {key}. Give the coupling's parameter another "
                    "name, or change the model's with with_parameters before you reduce it."
                )
        known = ParameterSet.parse({**model.parameters, **added})
        canonical = Canonicaliser(_both_states(model), known)
        expressions = [sp.S.Zero] * len(names)
        for position, value in given.items():
            where = f"the coupling on {names[position]}"
            expression = as_expression(value, "T" + where[1:])
            _require_known(expression, names, known, where)
            form = canonical(expression, where)
            if form.uses & TIME:
                raise ModelError(
                    f"The term {form.expr} in {where} depends on t itself. A coupling may depend "
                    "on the states of the two units only; for a periodic force use dc.entrain."
                )
            expressions[position] = form.expr
        known.as_used(canonical.used)  # refuses assumptions that the values break
        own = tuple(symbol for symbol in known.values if symbol not in model.parameters)
        terms = cls(model, tuple(expressions), known.values, own)
        if not any(e.has(*terms.others) for e in expressions):
            raise ModelError(
                "The coupling does not read the neighbour, so the units would be independent. "
                f"Write the neighbour's {names[0]} as dc.other({names[0]})(t)."
            )
        return terms

    @cached
    def others(self) -> tuple[Any, ...]:
        return tuple(map(other, self.model.state_names))

    @cached
    def field(self) -> Field:
        """G in the states of a unit and then those of its neighbour."""
        return lowered(self.model.states + self.others, self.expressions).bind(self.values)

    @cached
    def diffusive(self) -> bool:
        """Whether G vanishes whenever the two units have the same history."""
        same = dict(zip(self.others, self.model.states, strict=True))
        values = {
            symbol: sp.Float(value) if value else sp.S.Zero for symbol, value in self.values.items()
        }
        equal = [renamed(e, same) for e in self.expressions]
        return all(e == 0 or sp.expand(e.xreplace(values)) == 0 for e in equal)


def renamed(expression: sp.Expr, functions: Mapping[Any, Any]) -> sp.Expr:
    """The expression with each call f(time) of those functions replaced by functions[f](time)."""
    calls = [call for call in expression.atoms(AppliedUndef) if call.func in functions]
    return expression.xreplace({call: functions[call.func](*call.args) for call in calls})


def _both_states(model: Model) -> States:
    """The model's states and then the neighbour's, with the same chains of derivatives."""
    both = States(dict.fromkeys([*model.states, *map(other, model.state_names)], 1), ())
    for name, chain in model._system.states.chains.items():
        both.chains[name] = chain
        both.chains[other(name).__name__] = range(*(
            end + len(model.states) for end in (chain.start, chain.stop)
        ))  # fmt: skip
    return both


def _require_known(
    expression: sp.Expr, names: tuple[str, ...], known: ParameterSet, where: str
) -> None:
    for call in sorted(expression.atoms(AppliedUndef), key=str):
        name = call.func.__name__
        state = name[len(_OPEN) : -1] if name.startswith(_OPEN) else name
        if state not in names and name not in known.symbols:
            raise ModelError(
                f"{call} in {where} is not a state: the model has no state {state}. "
                f"{suggestion(state, names)}"
            )
    for symbol in sorted(expression.free_symbols, key=str):
        if type(symbol) is sp.Symbol and symbol.name not in ("t", *names, *known.symbols):
            raise ModelError(
                f"The parameter {symbol} in {where} has no value. Give it one, as in "
                f"dc.couple(reduction, coupling, parameters={{{symbol.name!r}: 1.0}})."
            )
