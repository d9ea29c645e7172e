"""A model in a saved file."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from delaycc.errors import ArgumentError, warn
from delaycc.model.events import FLAGS, Event, expressions_of
from delaycc.model.histories.forms import Scope, checked_form
from delaycc.model.histories.history import as_history
from delaycc.model.histories.sources import Samples, Spline
from delaycc.model.model import Model, assemble, parameters_of, parts_of, states_of
from delaycc.model.parameters import VALUE_CHECKS, ParameterSet
from delaycc.model.symbols import t
from delaycc.output.storage.archive import Entry
from delaycc.output.storage.expressions import (
    assumptions,
    read_assumptions,
    read_shared,
    read_tree,
    shared_parts,
    tree,
    whole_tree,
)
from delaycc.stages.system import System, field_of

# Samples stand in for a function if their spline is this close to it, relative to each state's
# size: a tenth of the default tolerance of a simulation.
_FAITHFUL = 1e-10
_SAMPLE_COUNTS = (2**7 + 1, 2**10 + 1, 2**13 + 1, 2**15 + 1)
# The spline is tested at this fraction of each interval, the golden section. At the midpoints, a
# fast wave could alias just as it does at the samples.
_PROBE = (3 - 5**0.5) / 2


def write_model(model: Model) -> dict[str, Any]:
    """The record of a model. An equation of higher order is kept as one equation."""
    thresholds = states_of(model).thresholds
    shared = {}
    if model.quantities:
        in_events = [expr for event in model.events for expr in expressions_of(event)]
        shared = shared_parts(
            [*model.rhs, *model.quantities.values(), *in_events, *thresholds.values()]
        )
    write = partial(tree, shared=shared)
    # These are left out where they are empty, so that earlier releases can read the rest.
    optional = {
        "shared": [whole_tree(part, shared) for part in shared],
        "quantities": [
            {"name": name, "formula": write(formula)} for name, formula in model.quantities.items()
        ],
        "events": [_write_event(event, write) for event in model.events],
        "thresholds": [
            {"state": name, "zero": write(residual)} for name, residual in thresholds.items()
        ],
        "complex_parts": [[name, *both] for name, both in model.complex_parts.items()],
    }
    equations = [
        {
            "state": name,
            "assumptions": assumptions(model.states[chain[0]]),
            "derivatives": [model.state_names[position] for position in chain[1:]],
            "rhs": write(model.rhs[chain[-1]]),
        }
        for name, chain in states_of(model).chains.items()
    ]
    parameters = [
        {
            "name": symbol.name,
            "assumptions": assumptions(symbol),
            "must_be": parameters_of(model).facts.get(symbol, ()),
            "value": value,
            "definition": tree(model.definitions[symbol]) if symbol in model.definitions else None,
        }
        for symbol, value in model.parameters.items()
    ]
    return {
        "name": model.name,
        "description": model.description,
        "equations": equations,
        "parameters": parameters,
        "history": _write_history(model),
        **{key: entries for key, entries in optional.items() if entries},
    }


def _write_event(event: Event, write: Callable[[sp.Basic], Any]) -> dict[str, Any]:
    return {
        "condition": write(event.condition),
        "assignments": [
            {"state": state.__name__, "value": write(value)}
            for state, value in event.assignments.items()
        ],
        "delay": write(event.delay),
        "priority": None if event.priority is None else write(event.priority),
        **{flag: getattr(event, flag) for flag in FLAGS},
    }


def _write_history(model: Model) -> dict[str, Any] | None:
    history = model.history
    if history is None:
        return None
    if not isinstance(history, tuple):
        history = _sampled(model)
    if isinstance(history, Samples):
        return {"times": history.times, "values": history.values}
    return {"expressions": [tree(expression) for expression in history]}


def _sampled(model: Model) -> tuple[Any, ...]:
    """Samples of a history that is code, over as long a time as the model reads."""
    history = as_history(model, None)
    field = field_of(System(model))
    span = history.span if field.varying else min(history.span, field.reach())
    if span == np.inf and history.constant is None:
        raise ArgumentError(
            "The model's history is code, which a saved file cannot hold, and its delays vary, so "
            "it is not known how far back samples must go. Give the model a number, an expression "
            "in t or samples (times, values), and pass this history to simulate as history=."
        )
    if not span or history.constant is not None:
        return tuple(map(sp.Float, history.function(np.zeros(1))[0]))
    for count in _SAMPLE_COUNTS:
        times = np.linspace(-span, 0, count)
        samples = Samples(times, history.function(times))
        between = times[:-1] + np.diff(times) * _PROBE
        misses = np.abs(Spline(samples)(between) - history.function(between))
        if (misses <= _FAITHFUL * np.abs(samples.values).max(axis=0)).all():
            warn(
                f"The model's history is not an expression, so it is saved as {count} samples back "
                f"to t = {-span:g}. To keep it whole, give it as an expression in t."
            )
            return samples
    raise ArgumentError(
        "The model's history is code, which a saved file cannot hold, and it is too rough to be "
        "saved as samples. Give the model a number, an expression in t (sympy.Piecewise can jump) "
        "or samples (times, values), and pass this history to simulate as history=."
    )


def read_model(entry: Entry) -> Model:
    """The model in a record, which is checked as a newly written model would be."""
    states: dict[str, Any] = {}
    sides = {}
    for equation in entry["equations"].items():
        name = equation["state"].text()
        added = equation["derivatives"].texts()
        equation.require(name not in states, "the only equation of its state")
        states[name] = sp.Function(name, **read_assumptions(equation["assumptions"]))
        states |= {other: sp.Function(other) for other in added}
        sides[sp.Derivative(states[name](t), (t, 1 + len(added)))] = equation["rhs"]
    values, facts = {}, {}
    for parameter in entry["parameters"].items():
        symbol = sp.Symbol(parameter["name"].text(), **read_assumptions(parameter["assumptions"]))
        definition = parameter["definition"]
        values[symbol] = read_tree(definition, {}) if definition else parameter["value"].finite()
        facts[symbol.name] = tuple(fact.text(VALUE_CHECKS) for fact in parameter["must_be"].items())
    read = partial(read_tree, states=states, shared=read_shared(entry["shared"], states))
    quantities = _listed(entry["quantities"])
    model = Model(
        {left: read(rhs) for left, rhs in sides.items()},
        values,
        definitions={item["name"].text(): read(item["formula"]) for item in quantities},
        events=[_read_event(item, states, read) for item in _listed(entry["events"])],
    )
    for item in _listed(entry["thresholds"]):
        states_of(model).thresholds[item["state"].text(states)] = read(item["zero"])
    entry["equations"].require(model.state_names == tuple(states), f"for {model.state_names}")
    parsed = parameters_of(model)
    required = parsed.facts | {parsed.symbols[name]: fact for name, fact in facts.items() if fact}
    complex_parameters = _read_complex_parts(entry["complex_parts"], model)
    parts = parts_of(model)._replace(
        parameters=ParameterSet(
            parsed.symbols, parsed.values, parsed.definitions, required, complex_parameters
        ),
        history=_read_history(entry["history"], model) if entry["history"] else None,
        name=entry["name"].text() if entry["name"] else None,
        description=entry["description"].text() if entry["description"] else None,
    )
    names = parts.system.names.union(states_of(model).complex_parts, complex_parameters)
    return assemble(parts._replace(system=parts.system._replace(names=names)))


def _listed(entry: Entry) -> list[Entry]:
    """The items of a list that is left out when it is empty."""
    return entry.items() if entry else []


def _read_event(entry: Entry, states: Collection[str], read: Callable[..., Any]) -> Event:
    assignments = entry["assignments"].items()
    return Event(
        read(entry["condition"], condition=True),
        {item["state"].text(states): read(item["value"]) for item in assignments},
        delay=read(entry["delay"]),
        priority=read(entry["priority"]) if entry["priority"] else None,
        **{flag: entry[flag].flag() for flag in FLAGS},
    )


def _read_complex_parts(entry: Entry, model: Model) -> dict[str, tuple[str, str]]:
    """Regroup the model's complex states and quantities, and give its complex parameters."""
    states = states_of(model)
    parameters = {}
    for item in _listed(entry):
        name, real, imaginary = item.texts(3)
        both = {real, imaginary}
        item.require(len(both - {name}) == 2, "three different names")
        if both <= parameters_of(model).symbols.keys():
            parameters[name] = (real, imaginary)
        else:
            is_known = both <= states.chains.keys() or both <= states.quantities.keys()
            item.require(is_known, "made of two states, two quantities or two parameters")
            states.regroup({name: (real, imaginary)})
    return parameters


def _read_history(entry: Entry, model: Model) -> Any:
    count = len(model.states)
    scope = Scope(states_of(model), parameters_of(model))
    if not entry["expressions"]:
        times = entry["times"].rising(2)
        return checked_form(scope, (times, entry["values"].array(times.size, count)))
    expressions = [read_tree(item, {}) for item in entry["expressions"].items(count)]
    # A history is evaluated through generated Python, which would name a variable of integration.
    integrals = [one for expression in expressions for one in expression.atoms(sp.Integral)]
    entry.require(all(map(_has_plain_variables, integrals)), "integrated over plain names")
    return checked_form(scope, expressions)


def _has_plain_variables(integral: sp.Integral) -> bool:
    return all(isinstance(v, sp.Symbol) and v.name.isidentifier() for v in integral.variables)
