"""A model as its file wrote it, before the definitions are substituted away."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.model.events import Event, expressions_of, mapped
from delaycc.model.model import Model, states_of
from delaycc.model.readers.expansion import calls_in, require_expandable
from delaycc.model.reads import Rate
from delaycc.model.sharing import replaced
from delaycc.model.symbols import t


@dataclass(frozen=True)
class Draft:
    """The arguments of a `Model`, by name, and the file's words on them.

    In an expression, a state or a definition is `sympy.Function(name)` at some time, and a
    parameter is `sympy.Symbol(name)`. `labels` has a few words for some of the names, and `notes`
    has sentences on the whole. Only `delaycc convert` shows those two, as comments.
    """

    equations: Mapping[str, sp.Expr]
    parameters: Mapping[str, float | sp.Expr] = field(default_factory=dict)
    history: Any = None
    definitions: Mapping[str, sp.Expr] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    description: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def model(self, name: str | None = None) -> Model:
        """The checked model. Definitions that would expand beyond the limits are refused first."""
        in_events = [part for event in self.events for part in expressions_of(event)]
        require_expandable(self.definitions, [*self.equations.values(), *in_events])
        return Model(
            self.equations,
            self.parameters,
            self.history,
            definitions={sp.Function(key): value for key, value in self.definitions.items()},
            events=self.events,
            name=name,
            description=self.description,
        )

    def holdable(self) -> list[str]:
        """What can be held fixed: the definitions, and the states that only events change."""
        if not isinstance(self.history, dict):
            return list(self.definitions)
        assigned = {str(key) for event in self.events for key in event.assignments}
        stepped = [name for name, rate in self.equations.items() if rate == 0 and name in assigned]
        return [*self.definitions, *stepped]

    def holding(self, values: Mapping[str, sp.Expr]) -> "Draft":
        """The draft in which some of the `holdable` names are parameters with these values."""

        def written(expr: sp.Basic) -> sp.Basic:
            held = {call: sp.Symbol(call.name) for call in calls_in(expr) if call.name in values}
            return replaced(expr, held | {Rate(call): sp.S.Zero for call in held})

        def rest(table: Mapping[Any, Any]) -> dict[Any, Any]:
            return {key: entry for key, entry in table.items() if str(key) not in values}

        return replace(
            self,
            equations=rest(self.equations),
            parameters={**self.parameters, **values},
            history=rest(self.history) if isinstance(self.history, dict) else self.history,
            definitions=rest(self.definitions),
            events=tuple(
                replace(event, assignments=rest(event.assignments))
                for event in self.events
                if rest(event.assignments)
            ),
        ).mapped(written)

    def mapped(self, change: Callable[[Any], Any]) -> "Draft":
        """The draft with `change` applied to its equations, definitions and events."""
        return replace(
            self,
            equations={name: change(expr) for name, expr in self.equations.items()},
            definitions={name: change(expr) for name, expr in self.definitions.items()},
            events=tuple(mapped(event, change) for event in self.events),
        )


def draft_of(model: Model) -> Draft:
    """A draft that gives this model. Where a definition's formula is found, its name is put."""
    names: dict[sp.Expr, sp.Expr] = {}
    definitions = {}
    for name, formula in model.quantities.items():
        definitions[name] = replaced(formula, names)
        if calls_in(formula) and not isinstance(formula, AppliedUndef):
            names.setdefault(formula, sp.Function(name)(t))
    history = model.history
    if type(history) is tuple:
        history = dict(zip(model.state_names, history, strict=True))
    equations = dict(zip(model.state_names, model.rhs, strict=True))
    # The equation of a threshold's delay is its condition, which also sets its start.
    for name, residual in states_of(model).thresholds.items():
        equations[name] = sp.Eq(residual, 0, evaluate=False)
    notes = [
        f"The complex {name} is written as its parts, {real} and {imaginary}."
        for name, (real, imaginary) in model.complex_parts.items()
    ]
    draft = Draft(
        equations,
        {s.name: model.definitions.get(s, value) for s, value in model.parameters.items()},
        history,
        events=model.events,
        description=model.description,
        notes=tuple(notes),
    )
    return replace(draft.mapped(lambda expr: replaced(expr, names)), definitions=definitions)
