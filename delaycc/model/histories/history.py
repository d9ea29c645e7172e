"""A history for a given model. The later stages enter the histories through this function."""

from delaycc.model.histories.forms import Scope, build_history
from delaycc.model.histories.record import History
from delaycc.model.model import Model, parameters_of, states_of


def as_history(model: Model, history: object) -> History:
    """Any kind of history as a `History` of this model. None gives the model's history."""
    return build_history(Scope(states_of(model), parameters_of(model), model.history), history)
