"""A model in a saved file."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy as sp

from delaycc.errors import ArgumentError, warn
from delaycc.model.histories.forms import Scope, checked_form
from delaycc.model.histories.history import as_history
from delaycc.model.histories.sources import Samples, Spline
from delaycc.model.model import Model, assemble, parameters_of, parts_of, states_of
from delaycc.model.parameters import VALUE_CHECKS, ParameterSet
from delaycc.model.symbols import t
from delaycc.output.storage.archive import Entry
from delaycc.output.storage.expressions import assumptions, read_assumptions, read_tree, tree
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
    equations = [
        {
            "state": name,
            "assumptions": assumptions(model.states[chain[0]]),
            "derivatives": [model.state_names[position] for position in chain[1:]],
            "rhs": tree(model.rhs[chain[-1]]),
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
    span = min(history.span, field_of(System(model)).reach())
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
    model = Model({left: read_tree(rhs, states) for left, rhs in sides.items()}, values)
    entry["equations"].require(model.state_names == tuple(states), f"for {model.state_names}")
    parsed = parameters_of(model)
    required = parsed.facts | {parsed.symbols[name]: fact for name, fact in facts.items() if fact}
    parts = parts_of(model)._replace(
        parameters=ParameterSet(parsed.symbols, parsed.values, parsed.definitions, required),
        history=_read_history(entry["history"], model) if entry["history"] else None,
        name=entry["name"].text() if entry["name"] else None,
        description=entry["description"].text() if entry["description"] else None,
    )
    return assemble(parts)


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
