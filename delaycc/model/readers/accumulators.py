"""States that only count what has happened, such as the product of a degradation.

Nothing reads them, so they have no effect on an oscillator. But they grow, and so do not repeat.
"""

from dataclasses import replace

import sympy as sp

from delaycc.model.events import expressions_of
from delaycc.model.model import Model
from delaycc.model.readers.draft import draft_of
from delaycc.model.readers.expansion import calls_in


def accumulators(model: Model) -> list[str]:
    """The states that no event reads, and no equation but that of another such state."""
    reads = {name: _names_in(rhs) for name, rhs in zip(model.state_names, model.rhs, strict=True)}
    in_events = _names_in(*(expr for event in model.events for expr in expressions_of(event)))
    while unread := reads.keys() - in_events.union(*reads.values()):
        reads = {name: used for name, used in reads.items() if name not in unread}
    return [name for name in model.state_names if name not in reads]


def without_states(model: Model, names: list[str]) -> Model:
    """The model without some accumulators, and without the definitions that read them."""
    draft = draft_of(model)
    gone = set(names)
    gone |= {name for name, formula in model.quantities.items() if _names_in(formula) & gone}
    equations, definitions, history = (
        {name: entry for name, entry in table.items() if name not in gone}
        for table in (draft.equations, draft.definitions, draft.history)
    )
    events = []
    for event in draft.events:
        kept = {key: value for key, value in event.assignments.items() if str(key) not in gone}
        if kept:
            events.append(replace(event, assignments=kept))
    smaller = replace(
        draft, equations=equations, definitions=definitions, history=history, events=tuple(events)
    )
    return smaller.model(model.name)


def _names_in(*expressions: sp.Basic) -> set[str]:
    return {call.name for expr in expressions for call in calls_in(expr)}
