"""XPPAUT's `global` flags, as events."""

import sympy as sp

from delaycc.errors import ModelError
from delaycc.model.events import Event
from delaycc.model.readers.expansion import Extents, calls_in, in_order, require_extent
from delaycc.model.readers.xpp.formulas import Formulas
from delaycc.model.readers.xpp.starts import Values
from delaycc.model.readers.xpp.statements import Flag
from delaycc.model.symbols import t


def event_of(flag: Flag, formulas: Formulas, starts: Values, definitions: Values) -> Event | None:
    """The event of a flag, if it has one. A flag that acts only at the start changes `starts`."""
    condition = formulas(flag.condition, flag.line)
    assignments = _assignments(flag, formulas)
    if not assignments:
        return None
    if flag.sign != 0:
        # A condition that starts at 0 already holds, and so does not fire, as in XPPAUT.
        trigger = condition >= 0 if flag.sign == 1 else condition <= 0
        if trigger in (sp.true, sp.false) or not condition.has(t):
            flag.line.warn("never", "this global never fires, as its condition keeps its sign.")
            return None
        return Event(trigger, assignments)
    # The sign 0 asks for a condition that is exactly 0 at the end of a step.
    if condition == t:
        new = {name: _at_start(value, starts, definitions) for name, value in assignments.items()}
        if any(call.name in new for value in assignments.values() for call in calls_in(value)):
            flag.line.warn("twice", "this global is applied once. XPPAUT may apply it repeatedly.")
        starts.update(new)
        return None
    if not calls_in(condition) and condition.diff(t) in (1, -1):
        flag.line.warn("step", "this global fires. In XPPAUT it does only if a step ends there.")
        return Event(condition * condition.diff(t) >= 0, assignments)
    parts = [condition, *(definitions.get(call.name, call) for call in calls_in(condition))]
    has_steps = any(part.has(sp.Piecewise, sp.Heaviside, sp.sign, sp.floor) for part in parts)
    first = formulas.names.at_values(_at_start(condition, starts, definitions))
    if has_steps or first == 0 or not calls_in(condition):
        raise ModelError(
            "A global of sign 0 whose firing depends on XPPAUT's step is not supported. "
            "Use the sign 1 or -1."
        )
    flag.line.warn(
        "never",
        "this global never fires, as in XPPAUT, where the sign 0 needs a step to end exactly "
        "on 0. For crossings both ways, write it twice, with the signs 1 and -1.",
    )
    return None


def _assignments(flag: Flag, formulas: Formulas) -> Values:
    """The new values in terms of the old. Each formula sees the states that were set before it."""
    assignments: Values = {}
    changed: dict[sp.Expr, sp.Expr] = {}
    extents = Extents()
    for key, formula in flag.assignments:
        if key == "out_put":
            continue
        if key == "arret":
            flag.line.warn(key, "arret is not applied, so a run does not stop at this global.")
            continue
        entry = formulas.names[key]
        if entry.kind not in ("state", "par"):
            raise ModelError(f"A global can set a variable or a parameter, and not {entry.name}.")
        value = formulas(formula, flag.line).xreplace(changed)
        require_extent(extents(value), f"The new value of {entry.name}")
        assignments[entry.name] = value
        if entry.kind == "state":
            changed[sp.Function(entry.name)(t)] = value
    return assignments


def _at_start(expr: sp.Expr, starts: Values, definitions: Values) -> sp.Expr:
    """The value of an expression at t = 0, in terms of the parameters."""
    values = {sp.Function(name)(t): value for name, value in starts.items()} | {t: sp.S.Zero}
    for name in in_order(definitions):
        values[sp.Function(name)(t)] = definitions[name].xreplace(values)
    value = expr.xreplace(values)
    if calls_in(value):
        raise ModelError("A delay in a global of sign 0 is not supported. Use the sign 1 or -1.")
    return value
