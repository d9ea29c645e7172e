"""An event as part of a model: checked against its states, and in canonical form."""

from dataclasses import replace

import sympy as sp

from delaycc.errors import ModelError
from delaycc.model.canonical import Canonicaliser
from delaycc.model.events import Event
from delaycc.model.parameters import ParameterSet, name_of
from delaycc.model.states import States, state_and_order


def canonical_event(
    event: Event, number: int, states: States, parameters: ParameterSet, canonical: Canonicaliser
) -> tuple[Event, int]:
    """The event that is `number` in a model's list, and the bits for what it depends on."""
    label = f"event {number}"
    for key in event.assignments:
        parsed = state_and_order(key)
        name = parsed[0].__name__ if parsed else name_of(key)
        if name in parameters.symbols:
            raise ModelError(
                f"Event {number} assigns to the parameter {name}, but only a state can change. "
                f"Make it one: write {name}(t) for it, add the equation {{{name}: 0}}, and move "
                "its value from the parameters to the history."
            )
        if name in canonical.quantities:
            raise ModelError(
                f"Event {number} assigns to {name}, which is a definition and follows from its "
                "formula. Assign to the states in that formula."
            )
    condition, uses = canonical.condition(event.condition, f"the condition of {label}")

    def converted(value: object, what: str) -> sp.Expr:
        nonlocal uses
        form = canonical(value, f"{what} {label}")
        uses |= form.uses
        return form.expr

    assignments = {
        states.functions[position]: converted(value, f"the new {states.names[position]} of")
        for position, value in states.by_position(event.assignments, f"Event {number}").items()
    }
    delay = converted(event.delay, "the delay of")
    priority = None if event.priority is None else converted(event.priority, "the priority of")
    checked = replace(
        event, condition=condition, assignments=assignments, delay=delay, priority=priority
    )
    return checked, uses
