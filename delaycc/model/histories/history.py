"""A history for a given model. The later stages enter the histories through this function."""

import sympy as sp

from delaycc.model.histories.forms import Scope, build_history, initial_values
from delaycc.model.histories.record import History
from delaycc.model.model import Model, parameters_of, states_of


def as_history(
    model: Model, history: object, start: float = 0.0, initial: dict[int, float] | None = None
) -> History:
    """Any kind of history as a `History` of this model. None gives the model's history.

    An expression is read at t = `start` + σ. In a model with no history, a state that is left out
    is held at its `initial` value.
    """
    default: object = model.history
    if default is None and initial:
        default = {model.state_names[k]: sp.Float(value) for k, value in initial.items()}
    return build_history(Scope(states_of(model), parameters_of(model), default, start), history)


def as_initial(model: Model, initial: object, start: float) -> dict[int, float]:
    """The values that a user gives some states at the start, by position. None gives none."""
    if initial is None:
        return {}
    return initial_values(Scope(states_of(model), parameters_of(model), start=start), initial)
