"""From an XPPAUT file to the draft of a model."""

import graphlib
from dataclasses import replace
from pathlib import Path

import sympy as sp

from delaycc.errors import ModelError, warn
from delaycc.model.readers.draft import Draft
from delaycc.model.readers.expansion import calls_in, require_expandable
from delaycc.model.readers.xpp.flags import event_of
from delaycc.model.readers.xpp.formulas import Formulas
from delaycc.model.readers.xpp.starts import Values, history_of, starts_and_pasts
from delaycc.model.readers.xpp.statements import Listing, listing_of
from delaycc.model.symbols import t
from delaycc.printing import names as printing


def read_xpp(path: Path) -> Draft:
    """The model in an .ode file."""
    listing = listing_of(path)
    formulas = Formulas(listing)
    names = formulas.names
    assigned = {key for flag in listing.flags for key, _ in flag.assignments}
    switched = [entry.name for entry in listing.of_kind("par") if entry.name.lower() in assigned]
    names.switched.update(switched)
    definitions = _derived(listing, formulas)
    for entry in listing.of_kind("table"):
        with entry.line.blamed():
            formulas.table(entry)
    definitions |= _fixed(listing, formulas)
    definitions |= _outputs(listing, formulas, definitions)
    require_expandable(definitions)
    equations = {e.name: formulas(e.formula, e.line) for e in listing.of_kind("state")}
    equations |= dict.fromkeys(switched, sp.S.Zero)

    given, pasts = starts_and_pasts(listing, formulas)
    starts = dict.fromkeys([*equations, *formulas.integrals.equations], sp.S.Zero) | given
    starts |= {name: names.values.pop(name) for name in switched}
    events = []
    for flag in listing.flags:
        with flag.line.blamed():
            events.append(event_of(flag, formulas, starts, definitions))
    equations |= formulas.integrals.equations
    if not equations:
        raise ModelError("It has no differential equation. Write one as x'=... or dx/dt=...")
    history = {name: starts.get(name, sp.S.Zero) for name in equations}
    for name in formulas.delayed:
        history[name] = history_of(history[name], pasts.get(name, sp.S.Zero))

    draft = Draft(
        equations,
        names.values,
        history,
        definitions,
        tuple(event for event in events if event is not None),
        description=listing.title,
        labels=dict.fromkeys(formulas.integrals.equations, "a part of a Volterra integral"),
    )
    return _with_frozen(draft, names.frozen, listing)


def _derived(listing: Listing, formulas: Formulas) -> Values:
    """Add the derived parameters. Those that follow a switched one are returned, as definitions."""
    names = formulas.names
    definitions = {}
    uses = {e.name: _derived_in(listing, e.name) for e in listing.of_kind("derived")}
    for name in _ordered(uses, listing):
        entry = names[name.lower()]
        expr = formulas(entry.formula, entry.line)
        called = {call.name for call in calls_in(expr)}
        if called - names.switched or (expr.has(t) and not called):
            raise ModelError(
                f"{entry.line.where}: The derived parameter {name} may hold only parameters. "
                "To let it vary, remove the !."
            )
        if called:
            names.switched.add(name)
            definitions[name] = expr
        else:
            names.derive(name, expr)
    return definitions


def _derived_in(listing: Listing, name: str) -> list[str]:
    """The derived parameters that a formula names, or a function that it calls."""
    found = []
    seen = set()
    pending = [listing.names[name.lower()]]
    while pending:
        user = pending.pop()
        for key in user.formula.scan_values(lambda token: token in listing.names):
            entry = listing.names[key]
            if key in seen or key in user.arguments:
                continue
            seen.add(key)
            if entry.kind == "derived":
                found.append(entry.name)
            elif entry.kind == "function":
                pending.append(entry)
    return found


def _ordered(uses: dict[str, list[str]], listing: Listing) -> list[str]:
    """The names, each after those that it uses."""
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = [listing.names[name.lower()] for name in error.args[1][1:]]
    for entry in circle:
        if entry.kind == "volterra":
            raise ModelError(
                f"{entry.line.where}: The Volterra equation for {entry.name} is not supported, "
                "since it is implicit. Its kernels must be made of exp, sin, cos and whole powers."
            )
    raise ModelError(
        f"{circle[0].line.where}: {circle[0].name} depends on itself, which is not supported. "
        "Solve for it, or give it a differential equation."
    )


def _fixed(listing: Listing, formulas: Formulas) -> Values:
    """The fixed quantities, and the variables of integral equations."""
    entries = listing.of_kind("fixed", "volterra")
    definitions = {entry.name: formulas(entry.formula, entry.line) for entry in entries}
    uses = {
        name: [call.name for call in calls_in(expr) if call.name in definitions]
        for name, expr in definitions.items()
    }
    _ordered(uses, listing)
    later = {entry.name for entry in listing.of_kind("fixed")}
    for entry in listing.of_kind("fixed"):
        later.remove(entry.name)
        if early := [name for name in uses[entry.name] if name in later]:
            entry.line.warn(
                "order",
                f"{entry.name} uses {early[0]}, which comes later. Its present value is taken, "
                "where XPPAUT takes that of the evaluation before.",
            )
    return definitions


def _outputs(listing: Listing, formulas: Formulas, definitions: Values) -> Values:
    """The aux quantities. One may have the name of the quantity that it shows."""
    outputs: Values = {}
    for entry in listing.outputs:
        name = entry.name
        expr = formulas(entry.formula, entry.line)
        namesake = listing.names.get(name.lower())
        is_taken = namesake is not None and namesake.name == name
        if is_taken and expr in (sp.Symbol(name), sp.Function(name)(t), definitions.get(name)):
            continue
        if is_taken or name in outputs or name == "t":
            name = formulas.names.fresh(f"{name}_aux")
            entry.line.warn("name", f"the name {entry.name} is taken, so this output is {name}.")
        outputs[name] = expr
    return outputs


def _with_frozen(draft: Draft, frozen: dict[sp.Symbol, sp.Expr], listing: Listing) -> Draft:
    """The draft with numbers in the place of the parameters that count terms."""
    if not frozen:
        return draft
    gone = {symbol.name for symbol in frozen}
    settable = [entry.name for entry in listing.of_kind("par") if entry.name in gone]
    if settable:
        warn(
            f"The .ode file uses {printing.listing(settable)} in the ends of a sum or in a shift, "
            "so the value is written into the equations. To change it, edit the file."
        )
    parameters = {
        name: sp.sympify(value).xreplace(frozen)
        for name, value in draft.parameters.items()
        if name not in gone
    }
    history = {name: value.xreplace(frozen) for name, value in draft.history.items()}
    draft = replace(draft, parameters=parameters, history=history)
    return draft.mapped(lambda expr: expr.xreplace(frozen))
