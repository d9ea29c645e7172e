"""Concentrations and amounts: what reactions, and a change in a compartment's size, do to each.

In a compartment of fixed size V, the state is the concentration, and S' = flux / V. In one that
changes, it is the amount that is conserved. The state is then S_amount, and S = S_amount / V.
"""

from collections.abc import Callable
from dataclasses import replace

import sympy as sp

from delaycc.model.events import Event
from delaycc.model.readers.expansion import calls_in, in_order
from delaycc.model.readers.sbml.rules import Rules
from delaycc.model.reads import Rate
from delaycc.model.symbols import t

# An event of this priority goes before any of the file's.
_FIRST = sp.Float(1e300)


def balance(rules: Rules, fresh: Callable[[str], str]) -> None:
    """Turn the fluxes into rates, of concentrations or of amounts. `fresh` gives new names."""
    jumping = _affected(rules, rules.assigned(), by_time=False)
    changing = _affected(rules, rules.assigned() | set(rules.rates) | set(rules.fluxes), True)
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
        calls = calls_in(rules.formulas[name])
        bare = rules.formulas[name].xreplace({call: sp.Dummy() for call in calls})
        used = {call.name for call in calls}
        if used & affected or (by_time and bare.has(t)):
            affected.add(name)
    return affected


def _on_amounts(
    event: Event, amounts: dict[str, str], rules: Rules, fresh: Callable[[str], str]
) -> list[Event]:
    """The event, with a new concentration times the size just before the jump as the amount."""
    values = {}
    helpers = []
    for key, value in event.assignments.items():
        name = str(key)
        if name not in amounts:
            values[name] = value
        elif event.delay == 0 or event.late_values:
            values[amounts[name]] = value * rules.sizes[name]
        else:
            # The value is from the trigger, but the size is from the jump. So the event leaves
            # the value in a state, and a second event takes it from there at once.
            level, due = fresh(f"{name}_assigned"), fresh(f"{name}_due")
            rules.starts |= {level: sp.S.Zero, due: sp.S.Zero}
            values |= {level: value, due: sp.S.One}
            jump = {amounts[name]: sp.Function(level)(t) * rules.sizes[name], due: sp.S.Zero}
            helpers.append(Event(sp.Function(due)(t) > sp.S.Half, jump, priority=_FIRST))
    return [replace(event, assignments=values), *helpers]
