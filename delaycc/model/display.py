"""A model's equations, thresholds, definitions and events, as rows of LaTeX."""

from collections.abc import Iterable, Iterator, Sequence

import sympy as sp

from delaycc.model.events import Event
from delaycc.model.sharing import written_length
from delaycc.model.states import States
from delaycc.model.symbols import t
from delaycc.printing.printer import latex

# A formula with more parts than this would stall the page, and could not be read.
_LONGEST = 20_000


def latex_rows(
    equations: Iterable[sp.Eq], states: States, events: Sequence[Event]
) -> Iterator[str]:
    """Rows for an `aligned` environment, each made only when it is asked for."""
    for equation in equations:
        yield f"{latex(equation.lhs)} &= {_formula(equation.rhs)}"
    for residual in states.thresholds.values():
        yield f"0 &= {_formula(residual)}"
    for name, formula in states.quantities.items():
        yield f"{latex(sp.Function(name)(t))} &= {_formula(formula)}"
    for event in events:
        yield rf"&\text{{when }} {_formula(event.condition)}\colon\ {_effect(event)}"


def _formula(expr: sp.Basic) -> str:
    return latex(expr) if written_length(expr) <= _LONGEST else r"\text{(too long to show)}"


def _effect(event: Event) -> str:
    """The jumps of an event, and then any options that are not the default."""
    jumps = [
        rf"{latex(state(t))} \leftarrow {_formula(value)}"
        for state, value in event.assignments.items()
    ]
    options = []
    if event.delay != 0:
        options.append(rf"\text{{after }} {_formula(event.delay)}")
    if event.priority is not None:
        options.append(rf"\text{{priority }} {_formula(event.priority)}")
    if not event.persistent:
        options.append(r"\text{if it still holds}")
    if event.at_start:
        options.append(r"\text{also at the start}")
    if event.late_values:
        options.append(r"\text{with the values at the jump}")
    return r",\; ".join(jumps + options)
