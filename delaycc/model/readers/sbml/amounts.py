"""Concentrations and amounts: what reactions, and a change in a compartment's size, do to each.

In a compartment of fixed size V, the state is the concentration, and S' = flux / V. In one that
changes, it is the amount that is conserved. The state is then S_amount, and S = S_amount / V.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.model.events import Event
from delaycc.model.readers.expansion import calls_in, in_order
from delaycc.model.readers.sbml.rules import Rules
from delaycc.model.reads import Rate
from delaycc.model.sharing import nodes_of
from delaycc.model.symbols import t

# An event of this priority goes before any of the file's.
_FIRST = sp.Float(1e300)


def balance(rules: Rules, fresh: Callable[[str], str]) -> None:
    """Turn the fluxes into rates, of concentrations or of amounts. `fresh` gives new names."""
    jumping = _affected(rules, rules.assigned(), by_time=False)
    moving = rules.assigned() | set(rules.rates) | set(rules.fluxes)
    changing = _affected(rules, moving, by_time=True)
    amounts = {}
    for name, size in rules.sizes.items():
        # A rate rule is for the concentration, so only a jump in the size changes that further.
        if size.name in (jumping if name in rules.rates else changing):
            amounts[name] = fresh(f"{name}_amount")
    for name, terms in rules.fluxes.items():
        if name in amounts:
            rules.rates[amounts[name]] = sp.Add(*terms)
        else:
            # Each term is divided, so that the size cancels against that in a kinetic law.
            rules.rates[name] = sp.Add(*(term / rules.sizes.get(name, 1) for term in terms))
    for name, amount in amounts.items():
        size = rules.sizes[name]
        if name in rules.rates:
            growth = sp.Function(name)(t) * Rate(size)
            rules.rates[amount] = rules.rates.pop(name) * size + growth
        rules.starts[amount] = rules.starts.pop(name) * size
        rules.formulas[name] = sp.Function(amount)(t) / size
        rules.labels[amount] = f"the amount of {name}"
    rules.events = [
        new for event in rules.events for new in _on_amounts(event, amounts, rules, fresh)
    ]


def _affected(rules: Rules, names: set[str], by_time: bool) -> set[str]:
    """These names, and those whose formulas use them or, if asked, time itself."""
    affected = set(names)
    for name in in_order(rules.formulas):
        formula = rules.formulas[name]
        others = [node for node in nodes_of(formula) if not isinstance(node, AppliedUndef)]
        has_time = formula == t or any(t in node.args for node in others)
        if (by_time and has_time) or any(call.name in affected for call in calls_in(formula)):
            affected.add(name)
    return affected


def _on_amounts(
    event: Event, amounts: dict[str, str], rules: Rules, fresh: Callable[[str], str]
) -> list[Event]:
    """The event, with a new concentration times the size just before the jump as the amount."""

    def converted(values: Mapping[Any, Any]) -> dict[str, sp.Expr]:
        return {
            amounts.get(name, name): value * rules.sizes[name] if name in amounts else value
            for name, value in values.items()
        }

    sizes = {rules.sizes[str(name)].name for name in event.assignments if name in amounts}
    if not sizes or event.late_values or not _may_change_meanwhile(sizes, event, rules):
        return [replace(event, assignments=converted(event.assignments))]
    # The values are from the trigger, but the sizes are from the jump. So the event leaves its
    # values in states of their own, and a second event takes them from there at once.
    due = fresh("event_due")
    held = {name: fresh(f"{name}_assigned") for name in event.assignments}
    rules.starts |= dict.fromkeys([*held.values(), due], sp.S.Zero)
    left = {held[name]: value for name, value in event.assignments.items()}
    taken = converted({name: sp.Function(state)(t) for name, state in held.items()})
    return [
        replace(event, assignments=left | {due: 1}),
        Event(sp.Function(due)(t) > sp.S.Half, taken | {due: 0}, priority=_FIRST),
    ]


def _may_change_meanwhile(sizes: set[str], event: Event, rules: Rules) -> bool:
    """Whether time or another event may change a size between the event's trigger and its jump."""
    if event.delay != 0:
        return True
    others = [other for other in rules.events if other is not event]
    assigned = {str(name) for other in others for name in other.assignments}
    return not sizes.isdisjoint(_affected(rules, assigned, by_time=False))
