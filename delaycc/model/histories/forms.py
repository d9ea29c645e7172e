"""From every way to give the states for t <= 0 to a normal form, and from that to a `History`.

The normal form is what a model keeps. It is `Samples`, or a tuple with one expression for each
state, or the user's function or result as it was given, or a dict with one of those for each
state's name. Parameters stay symbols in it, so that it follows their values.
"""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from delaycc.errors import ModelError
from delaycc.model.canonical import STATE, canonical_forms
from delaycc.model.histories.formulas import formula_history, merged
from delaycc.model.histories.matching import checked_columns
from delaycc.model.histories.record import History
from delaycc.model.histories.sources import Constant, Joined, Part, Pointwise, Samples, Spline
from delaycc.model.history_kinds import is_function, is_result, is_samples, is_sequence
from delaycc.model.parameters import ParameterSet
from delaycc.model.states import States
from delaycc.model.symbols import t
from delaycc.model.thresholds import with_thresholds_met
from delaycc.model.values import evaluate
from delaycc.model.written import real_history, real_initial
from delaycc.printing.names import listing


class Scope(NamedTuple):
    """What a history may refer to. `default` is the model's history, or None.

    `start` is the t of an expression at σ = 0.
    """

    states: States
    parameters: ParameterSet
    default: object = None
    start: float = 0.0


def build_history(scope: Scope, history: object) -> History:
    """Any kind of history as a `History`. None gives the default."""
    if history is None:
        if scope.default is None:
            raise ModelError("The model has no history. Give one, such as history=0.5.")
        history = scope.default
    built = _from_normal_form(scope, _normal_form(scope, history))
    return with_thresholds_met(scope.states, scope.parameters, built, scope.start)


def checked_form(scope: Scope, history: object) -> Any:
    """The normal form of a history, which has been evaluated once to check it."""
    form = _normal_form(scope, history)
    _from_normal_form(scope, form)
    return form


def initial_values(scope: Scope, initial: Any) -> dict[int, float]:
    """The user's values at the start, by position. A mapping may leave states out."""
    given = _by_position(scope.states, real_initial(scope.states, initial), "initial")
    values = {}
    for position, expr in _canonical(scope, given, "the initial value of").items():
        values[position] = evaluate(expr.subs(t, scope.start), scope.parameters.by_name)
    return values


def _normal_form(scope: Scope, history: Any) -> object:
    """The normal form. In a tuple of expressions, None leaves a state to the default."""
    names = scope.states.names
    history = real_history(scope.states, history)
    if is_result(history) or is_function(history):
        return history
    if is_samples(history) and not all(map(is_samples, history)):
        return Samples.checked(*history, count=len(names))
    given = _by_position(scope.states, history, "The history")
    others = {}
    for position, entry in given.items():
        if is_samples(entry):
            others[position] = Samples.checked(*entry, count=1)  # type: ignore[misc]
        elif is_result(entry) or is_function(entry):
            others[position] = entry  # type: ignore[assignment]
    exprs = _expressions(scope, {k: entry for k, entry in given.items() if k not in others})
    entries = [others.get(position, expr) for position, expr in enumerate(exprs)]
    for chain in scope.states.chains.values():
        for position in chain[1:]:
            if entries[position] is None and position - 1 in others:
                raise ModelError(
                    f"The history of {names[position - 1]} is not an expression, so its derivative "
                    f"is not known. Give {names[position]} a history too."
                )
    missing = [name for name, entry in zip(names, entries, strict=True) if entry is None]
    if missing and scope.default is None:
        raise ModelError(f"The history has no value for {listing(missing)}. Give one a state.")
    if others:
        return {name: e for name, e in zip(names, entries, strict=True) if e is not None}
    return exprs


def _by_position(states: States, given: Any, what: str) -> dict[int, object]:
    """The entries of a mapping or a sequence, or one entry for every written state."""
    if isinstance(given, Mapping):
        return states.by_position(given, what)
    if isinstance(given, sp.MatrixBase) and 1 in given.shape:
        given = list(given)
    written = [chain[0] for chain in states.chains.values()]
    if not is_sequence(given):
        return dict.fromkeys(written, given)
    if len(given) not in (len(states.names), len(written)):
        raise ModelError(
            f"{what} has {len(given)} values, but the model has {len(states.names)} states "
            f"({listing(states.names)}). Give one value a state, or a mapping from some states."
        )
    positions = written if len(given) == len(written) else range(len(given))
    return dict(zip(positions, given, strict=True))


def _canonical(scope: Scope, given: Mapping[int, Any], what: str) -> dict[int, sp.Expr]:
    """Canonical expressions that hold no state."""
    given = {
        position: entry(t) if isinstance(entry, sp.Lambda) and len(entry.variables) == 1 else entry
        for position, entry in given.items()
    }
    forms = canonical_forms(scope.states, scope.parameters, given, what)
    for position, form in forms.items():
        if form.uses & STATE:
            raise ModelError(
                f"{what.capitalize()} {scope.states.names[position]} is {form.expr}, which holds "
                "a state. Use only numbers, parameters and t."
            )
    return {position: form.expr for position, form in forms.items()}


def _expressions(scope: Scope, given: Mapping[int, object]) -> tuple[sp.Expr | None, ...]:
    """One expression for each state. An added state takes the derivative of the one before it."""
    result = _canonical(scope, given, "the history of")
    for chain in scope.states.chains.values():
        for position in chain[1:]:
            if position not in result and position - 1 in result:
                result[position] = _slope(result[position - 1])
    return tuple(result.get(position) for position in range(len(scope.states.names)))


def _slope(expr: sp.Expr) -> sp.Expr:
    """The time derivative between jumps."""
    real = {symbol: sp.Dummy(real=True) for symbol in expr.free_symbols | {t}}
    slope = expr.xreplace(real).diff(real[t]).replace(sp.DiracDelta, lambda *_: sp.S.Zero)
    return slope.xreplace({dummy: symbol for symbol, dummy in real.items()})


def _from_normal_form(scope: Scope, form: Any) -> History:
    names = scope.states.names
    if isinstance(form, Samples):
        return _from_samples(form)
    if isinstance(form, tuple):
        form = {name: expr for name, expr in zip(names, form, strict=True) if expr is not None}
    if isinstance(form, dict):
        parts = _parts(scope, form)
        whole = tuple(form) == names and len(parts) == 1 and len(names) == len(parts[0].positions)
        formulas = whole and all(isinstance(entry, sp.Expr) for entry in form.values())
        history = parts[0].history if formulas else _joined(scope, parts)
    elif is_result(form):
        history = _matched(scope, _from_result(form))
    else:
        is_first_order = len(scope.states.chains) == len(names)
        history = History(Pointwise(form, names, spread=is_first_order))
    # A history that cannot be evaluated is refused now, and not during a simulation.
    start = np.asarray(history.function(np.zeros(1)))
    if start.shape != (1, len(names)):
        raise _other_model(start.size, names)
    if np.iscomplexobj(start) or not np.isfinite(start).all():
        raise ModelError(f"The history is {reprlib.repr(start[0])} at 0. Make it finite and real.")
    return history


def _other_model(count: int, names: Sequence[str]) -> ModelError:
    return ModelError(
        f"The history has {count} states, but the model has {len(names)} "
        f"({listing(names)}). Use a history of this model."
    )


def _from_samples(samples: Samples) -> History:
    spline = Spline(samples)
    return History(spline, spline.cubics.corners, -float(spline.knots[0]), knots=spline.knots)


def _from_result(result: Any) -> History:
    history: History = result.__history__() if hasattr(result, "__history__") else result
    if history.states is not None:
        count = np.size(history.function(np.zeros(1)))
        if count != len(history.states):
            raise ModelError(f"The history names {len(history.states)} states, but has {count}.")
    return history


def _matched(scope: Scope, history: History) -> History:
    """A result's history with the model's states. The default gives any that it lacks."""
    names, given = scope.states.names, history.states
    if given is None or tuple(given) == names:
        return history
    columns = checked_columns(given, names, "The history")
    if columns is not None:
        return _joined(scope, [Part(history, columns, range(len(names)))])
    if scope.default is None or not set(given) < set(names):
        raise _other_model(len(given), names)
    positions = [scope.states.positions[name] for name in given]
    return _joined(scope, [Part(history, range(len(given)), positions)])


def _parts(scope: Scope, entries: Mapping[str, Any]) -> list[Part]:
    """The parts of a history that has an entry for each of some states."""
    parameters, positions = scope.parameters.by_name, scope.states.positions
    parts = []
    constants: dict[str, float] = {}
    varying: dict[str, sp.Expr] = {}
    for name, entry in entries.items():
        if not isinstance(entry, sp.Expr):
            parts.append(_one_state(entry, name, positions[name]))
        elif entry.has(t):
            varying[name] = entry
        else:
            try:
                constants[name] = evaluate(entry, parameters)
            except ModelError as error:
                raise ModelError(f"The history of {name}: {error}") from None
    if constants:
        history = _constant(np.array(list(constants.values())))
        parts.append(Part(history, range(len(constants)), [positions[name] for name in constants]))
    if varying:
        history = formula_history(varying, parameters, scope.start)
        parts.append(Part(history, range(len(varying)), [positions[name] for name in varying]))
    return parts


def _one_state(entry: Any, name: str, position: int) -> Part:
    """Samples, a function or a result, as the history of one state."""
    if isinstance(entry, Samples):
        return Part(_from_samples(entry), [0], [position])
    if not is_result(entry):
        return Part(History(Pointwise(entry, (name,), spread=True)), [0], [position])
    history = _from_result(entry)
    if history.states is not None and name in history.states:
        return Part(history, [history.states.index(name)], [position])
    if np.size(history.function(np.zeros(1))) > 1:
        raise ModelError(f"The result that is given as the history of {name} has no such state.")
    return Part(history, [0], [position])


def _constant(value: Any) -> History:
    value.flags.writeable = False
    return History(Constant(value), constant=value)


def _joined(scope: Scope, parts: list[Part]) -> History:
    """One history from its parts. The default gives the states that none of them has."""
    names = scope.states.names
    missing = sorted(set(range(len(names))).difference(*(part.positions for part in parts)))
    if missing:
        parts = [*parts, *_default_parts(scope, missing)]
    function = Joined(parts, len(names))
    histories = [part.history for part in parts]
    if all(history.constant is not None for history in histories):
        return _constant(function(np.zeros(1))[0])
    return History(
        function,
        breaks=np.unique(np.concatenate([history.breaks for history in histories])),
        span=min(history.span for history in histories),
        time=next((history.time for history in histories if history.time is not None), None),
        knots=merged(history.knots for history in histories),
        unfinished=next((one.unfinished for one in histories if one.unfinished is not None), None),
    )


def _default_parts(scope: Scope, positions: list[int]) -> list[Part]:
    """The default history of some states. Its entries for the others need not be valid here."""
    names = scope.states.names
    default = scope.default
    if type(default) is tuple:
        default = dict(zip(names, default, strict=True))
    if isinstance(default, dict):
        missing = [names[position] for position in positions if names[position] not in default]
        if missing:
            raise ModelError(f"The history has no value for {listing(missing)}. Give one a state.")
        return _parts(scope, {names[position]: default[names[position]] for position in positions})
    return [Part(build_history(scope._replace(default=None), default), positions, positions)]
