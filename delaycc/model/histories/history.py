"""Histories: every way to give the states for t <= 0, as one kind of function."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import UndefinedFunction

from delaycc.errors import ModelError
from delaycc.model.canonical import STATE
from delaycc.model.histories.record import History
from delaycc.model.histories.sources import Constant, Formulas, Pointwise, Samples, Spline
from delaycc.model.symbols import t
from delaycc.model.values import evaluate
from delaycc.printing.names import listing

if TYPE_CHECKING:
    from delaycc.model.model import Model

Array = NDArray[np.float64]


def as_history(model: "Model", history: object) -> History:
    """Any kind of history as a `History` of this model. None gives the model's own."""
    if history is None:
        if model.history is None:
            raise ModelError("The model has no history. Give one, such as history=0.5.")
        history = model.history
    return _build(model, _normal_form(model, history))


def normal_history(model: "Model", history: object) -> object:
    """A history that a model can keep. It is checked, and its parameters stay symbols."""
    form = _normal_form(model, history)
    _build(model, form)
    return form


def _normal_form(model: "Model", history: Any) -> object:
    """`Samples`, a tuple with an expression (or None, for the model's own) a state, or as given."""
    states = model._system.states
    if isinstance(history, sp.Lambda) and len(history.variables) == 1:
        history = history(t)
    if isinstance(history, History) or hasattr(history, "__history__"):
        return history
    if callable(history) and not isinstance(history, sp.Basic | UndefinedFunction):
        return history
    written = [chain[0] for chain in states.chains.values()]
    if isinstance(history, Mapping):
        return _expressions(model, states.by_position(history, "The history"))
    if isinstance(history, sp.MatrixBase) and 1 in history.shape:
        history = list(history)
    if not _is_sequence(history):
        return _expressions(model, dict.fromkeys(written, history))
    if len(history) == 2 and all(map(_is_sequence, history)):
        return Samples.checked(*history, count=len(states.names))
    if len(history) not in (len(states.names), len(written)):
        raise ModelError(
            f"The history has {len(history)} values, but the model has {len(states.names)} states "
            f"({listing(states.names)}). Give one value a state, or samples as (times, values)."
        )
    positions = written if len(history) == len(written) else range(len(history))
    return _expressions(model, dict(zip(positions, history, strict=True)))


def _is_sequence(value: object) -> bool:
    if isinstance(value, Sequence | sp.Tuple):
        return not isinstance(value, str | bytes)
    return bool(getattr(value, "ndim", 0) > 0)


def _expressions(model: "Model", given: Mapping[int, object]) -> tuple[sp.Expr | None, ...]:
    names = model.state_names
    result: list[sp.Expr | None] = [None] * len(names)
    for position, form in model._canonical(given, "the history of").items():
        if form.uses & STATE:
            raise ModelError(
                f"The history of {names[position]} is {form.expr}, which holds a state. "
                "Use only numbers, parameters and t."
            )
        result[position] = form.expr
    for chain in model._system.states.chains.values():
        for position in chain[1:]:
            below = result[position - 1]
            if result[position] is None and below is not None:
                result[position] = _slope(below)
    missing = [name for name, expr in zip(names, result, strict=True) if expr is None]
    if missing and model.history is None:
        raise ModelError(f"The history has no value for {listing(missing)}. Give one a state.")
    return tuple(result)


def _slope(expr: sp.Expr) -> sp.Expr:
    """The time derivative between jumps."""
    real = {symbol: sp.Dummy(real=True) for symbol in expr.free_symbols | {t}}
    slope = expr.xreplace(real).diff(real[t]).replace(sp.DiracDelta, lambda *_: sp.S.Zero)
    return slope.xreplace({dummy: symbol for symbol, dummy in real.items()})


def _build(model: "Model", form: Any) -> History:
    names = model.state_names
    if isinstance(form, Samples):
        return History(Spline(form), span=float(form.times[-1] - form.times[0]))
    if isinstance(form, tuple):
        return _from_expressions(model, form)
    if hasattr(form, "__history__"):
        form = form.__history__()
    if not isinstance(form, History):
        form = History(Pointwise(form, names, len(model._system.states.chains) == len(names)))
    start = np.asarray(form.function(np.zeros(1)))
    if start.shape != (1, len(names)):
        raise ModelError(
            f"The history has {start.size} states, but the model has {len(names)} "
            f"({listing(names)}). Use a history of this model."
        )
    if np.iscomplexobj(start) or not np.isfinite(start).all():
        raise ModelError(f"The history is {reprlib.repr(start[0])} at 0. Make it finite and real.")
    result: History = form
    return result


def _from_expressions(model: "Model", exprs: tuple[sp.Expr | None, ...]) -> History:
    own = as_history(model, None) if any(expr is None for expr in exprs) else None
    constants, varying = {}, {}
    for position, expr in enumerate(exprs):
        if expr is not None and expr.has(t):
            varying[position] = expr
        elif expr is not None:
            try:
                constants[position] = evaluate(expr, model.parameters)
            except ModelError as error:
                raise ModelError(f"The history of {model.state_names[position]}: {error}") from None
    if not varying and (own is None or own.constant is not None):
        value = np.zeros(len(exprs)) if own is None else np.array(own.constant)
        value[list(constants)] = list(constants.values())
        value.flags.writeable = False
        return History(Constant(value), constant=value)
    function = Formulas(
        constants, varying, model.parameters, model.state_names, own.function if own else None
    )
    function(np.zeros(1))
    if own is None:
        return History(function, function.breaks())
    return History(function, np.union1d(function.breaks(), own.breaks), own.span)
