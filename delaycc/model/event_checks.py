"""An event as part of a model: checked against its states, and in canonical form."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.errors import ModelError, warn
from delaycc.model.canonical import Canonicaliser
from delaycc.model.complex_numbers import Pair
from delaycc.model.events import Event
from delaycc.model.parameters import ParameterSet, name_of
from delaycc.model.sharing import nodes_of
from delaycc.model.states import States, state_and_order
from delaycc.model.symbols import t
from delaycc.model.values import evaluate
from delaycc.model.written import split


def canonical_event(
    event: Event, number: int, states: States, parameters: ParameterSet, canonical: Canonicaliser
) -> tuple[Event, int]:
    """The event that is `number` in a model's list, and the bits for what it depends on."""
    label = f"event {number}"
    for key in event.assignments:
        name = _name(key)
        if name in parameters.symbols or name in parameters.complex_parts:
            raise ModelError(
                f"Event {number} assigns to the parameter {name}, but only a state can change. "
                f"Make it one: write {name}(t) for it, add the equation {{{name}: 0}}, and move "
                "its value from the parameters to the history."
            )
        if name in states.thresholds:
            raise ModelError(
                f"Event {number} assigns to {name}, which follows from its threshold. Assign to "
                "the states under the integral."
            )
        if name in canonical.quantities and name not in states.written:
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

    given = states.by_position(split(states, event.assignments), f"Event {number}")
    assignments = {
        states.functions[position]: converted(value, f"the new {states.names[position]} of")
        for position, value in given.items()
    }
    delay = converted(event.delay, "the delay of")
    priority = None if event.priority is None else converted(event.priority, "the priority of")
    checked = replace(
        event, condition=condition, assignments=assignments, delay=delay, priority=priority
    )
    require_delay(checked, parameters.by_name)
    return checked, uses


def _name(key: object) -> str | None:
    parsed = state_and_order(key)
    return parsed[0].__name__ if parsed else name_of(key)


def require_delay(event: Event, values: Mapping[sp.Symbol, float]) -> None:
    """Refuse values of the parameters for which a canonical event has a negative constant delay."""
    if t not in nodes_of(event.delay) and evaluate(event.delay, values) < 0:
        raise ModelError(
            f"The delay of {event} is {evaluate(event.delay, values):g}, so the jump would come "
            "before its trigger. Make it 0 or more."
        )


def complex_targets(events: Sequence[Event], canonical: Canonicaliser) -> set[str | None]:
    """The names to which the events give complex values."""
    return {
        _name(key)
        for number, event in enumerate(events, 1)
        for key, value in event.assignments.items()
        if isinstance(canonical.complex(value, f"the new {key} of event {number}").expr, Pair)
    }


def warn_of_equalities(events: Sequence[Event], states: States, rhs: Sequence[sp.Expr]) -> None:
    """Warn of a condition x(t) = value on a state that flows, since a step would pass over it."""
    for number, event in enumerate(events, 1):
        for test in nodes_of(event.condition):
            sides = test.args if isinstance(test, sp.Eq) else ()
            calls = [side for side in sides if isinstance(side, AppliedUndef)]
            if any(rhs[states.index(call.func)] != 0 for call in calls):
                warn(
                    f"The condition of event {number} holds {test}, which a state that flows meets "
                    "only for an instant, so it may never be seen. Write >= or <= for a crossing."
                )
