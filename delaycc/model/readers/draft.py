"""A model as its file wrote it, before the definitions are substituted away."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from delaycc.model.events import Event, expressions_of
from delaycc.model.model import Model
from delaycc.model.readers.expansion import require_expandable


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
