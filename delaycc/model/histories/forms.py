"""From every way to give the states for t <= 0 to a normal form, and from that to a `History`.

The normal form is what a model keeps. It is `Samples`, or a tuple with one expression for each
state, or the user's function or result as it was given. Parameters stay symbols in it, so that it
follows their values.
"""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.core.function import UndefinedFunction

from delaycc.errors import ModelError
from delaycc.model.canonical import STATE, canonical_forms
from delaycc.model.histories.record import History
from delaycc.model.histories.sources import Constant, Formulas, Pointwise, Samples, Spline
from delaycc.model.parameters import ParameterSet
from delaycc.model.states import States
from delaycc.model.symbols import t
from delaycc.model.values import evaluate
from delaycc.printing.names import listing


class Scope(NamedTuple):
    """What a history may refer to. `default` is the model's history in normal form, or None."""

    states: States
    parameters: ParameterSet
    default: object = None


def build_history(scope: Scope, history: object) -> History:
    """Any kind of history as a `History`. None gives the default."""
    if history is None:
        if scope.default is None:
            raise ModelError("The model has no history. Give one, such as history=0.5.")
        history = scope.default
    return _from_normal_form(scope, _normal_form(scope, history))


def checked_form(scope: Scope, history: object) -> Any:
    """The normal form of a history, which has been evaluated once to check it."""
    form = _normal_form(scope, history)
    _from_normal_form(scope, form)
    return form


def _normal_form(scope: Scope, history: Any) -> object:
    """The normal form. In a tuple of expressions, None leaves a state to the default."""
    states = scope.states
    if isinstance(history, sp.Lambda) and len(history.variables) == 1:
        history = history(t)
    if isinstance(history, History) or hasattr(history, "__history__"):
        return history
    if callable(history) and not isinstance(history, sp.Basic | UndefinedFunction):
        return history
    if isinstance(history, Mapping):
        return _expressions(scope, states.by_position(history, "The history"))
    if isinstance(history, sp.MatrixBase) and 1 in history.shape:
        history = list(history)
    written = [chain[0] for chain in states.chains.values()]
    if not _is_sequence(history):
        return _expressions(scope, dict.fromkeys(written, history))
    if len(history) == 2 and all(map(_is_sequence, history)):
        return Samples.checked(*history, count=len(states.names))
    if len(history) not in (len(states.names), len(written)):
        raise ModelError(
            f"The history has {len(history)} values, but the model has {len(states.names)} states "
            f"({listing(states.names)}). Give one value a state, or samples as (times, values)."
        )
    positions = written if len(history) == len(written) else range(len(history))
    return _expressions(scope, dict(zip(positions, history, strict=True)))


def _is_sequence(value: object) -> bool:
    if isinstance(value, Sequence | sp.Tuple):
        return not isinstance(value, str | bytes)
    return bool(getattr(value, "ndim", 0) > 0)


def _expressions(scope: Scope, given: Mapping[int, object]) -> tuple[sp.Expr | None, ...]:
    """One expression for each state. An added state takes the derivative of the one before it."""
    names = scope.states.names
    result: list[sp.Expr | None] = [None] * len(names)
    forms = canonical_forms(scope.states, scope.parameters, given, "the history of")
    for position, form in forms.items():
        if form.uses & STATE:
            raise ModelError(
                f"The history of {names[position]} is {form.expr}, which holds a state. "
                "Use only numbers, parameters and t."
            )
        result[position] = form.expr
    for chain in scope.states.chains.values():
        for position in chain[1:]:
            below = result[position - 1]
            if result[position] is None and below is not None:
                result[position] = _slope(below)
    missing = [name for name, expr in zip(names, result, strict=True) if expr is None]
    if missing and scope.default is None:
        raise ModelError(f"The history has no value for {listing(missing)}. Give one a state.")
    return tuple(result)


def _slope(expr: sp.Expr) -> sp.Expr:
    """The time derivative between jumps."""
    real = {symbol: sp.Dummy(real=True) for symbol in expr.free_symbols | {t}}
    slope = expr.xreplace(real).diff(real[t]).replace(sp.DiracDelta, lambda *_: sp.S.Zero)
    return slope.xreplace({dummy: symbol for symbol, dummy in real.items()})


def _from_normal_form(scope: Scope, form: Any) -> History:
    if isinstance(form, Samples):
        return History(Spline(form), span=float(form.times[-1] - form.times[0]))
    if isinstance(form, tuple):
        return _from_expressions(scope, form)
    if hasattr(form, "__history__"):
        form = form.__history__()
    names = scope.states.names
    if isinstance(form, History):
        history = form
    else:
        is_first_order = len(scope.states.chains) == len(names)
        history = History(Pointwise(form, names, spread=is_first_order))
    start = np.asarray(history.function(np.zeros(1)))
    if start.shape != (1, len(names)):
        raise ModelError(
            f"The history has {start.size} states, but the model has {len(names)} "
            f"({listing(names)}). Use a history of this model."
        )
    if np.iscomplexobj(start) or not np.isfinite(start).all():
        raise ModelError(f"The history is {reprlib.repr(start[0])} at 0. Make it finite and real.")
    return history


def _from_expressions(scope: Scope, exprs: tuple[sp.Expr | None, ...]) -> History:
    names = scope.states.names
    parameters = scope.parameters.by_name
    default = build_history(scope, None) if any(expr is None for expr in exprs) else None
    constants: dict[int, float] = {}
    varying: dict[int, sp.Expr] = {}
    for position, expr in enumerate(exprs):
        if expr is not None and expr.has(t):
            varying[position] = expr
        elif expr is not None:
            try:
                constants[position] = evaluate(expr, parameters)
            except ModelError as error:
                raise ModelError(f"The history of {names[position]}: {error}") from None
    if not varying and (default is None or default.constant is not None):
        value = np.zeros(len(exprs)) if default is None else np.array(default.constant)
        value[list(constants)] = list(constants.values())
        value.flags.writeable = False
        return History(Constant(value), constant=value)
    base = None if default is None else default.function
    function = Formulas(constants, varying, parameters, names, base)
    # An expression that NumPy cannot evaluate is refused now, and not during a simulation.
    function(np.zeros(1))
    if default is None:
        return History(function, function.breaks())
    return History(function, np.union1d(function.breaks(), default.breaks), default.span)
