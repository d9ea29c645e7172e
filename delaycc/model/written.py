"""From values for the states that a user wrote to values for the model's real states.

The two differ where a state is complex, and where a threshold sets a delay, which needs no history.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from delaycc.errors import ModelError
from delaycc.model.canonical import Canonicaliser
from delaycc.model.complex_numbers import Pair
from delaycc.model.history_kinds import is_function, is_result, is_samples, is_sequence
from delaycc.model.parameters import ParameterSet
from delaycc.model.states import States, state_and_order
from delaycc.model.values import as_expression

# A function is asked for its values at these times, to see which of them are complex.
_PROBES = (0.0, -1e-3)


def split(states: States, given: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """A user's mapping from states, with an entry for each part of a complex state."""
    if not states.complex_parts:
        return given
    entries: dict[int, Any] = {}
    for key, value in given.items():
        if positions := states.complex_positions(key):
            new = dict(zip(positions, _two_parts(value, f"The value for {key}"), strict=True))
        else:
            new = {states.index(key): value}
        if new.keys() & entries.keys():
            raise ModelError(f"{key} is named twice, as a whole or by its parts. Keep one entry.")
        entries |= new
    return {states.names[position]: value for position, value in entries.items()}


def real_history(states: States, history: Any) -> Any:
    """A history in which every state is real, and each threshold's delay has some value."""
    if not (states.complex_parts or states.thresholds) or is_result(history):
        return history
    if is_function(history):
        return history if isinstance(history, _Rows) else _Rows(history, states)
    if is_samples(history) and not all(map(is_samples, history)):
        times, values = history
        with contextlib.suppress(TypeError, ValueError):
            values = _real_columns(states, np.asarray(values).reshape(len(times), -1))
        return times, values
    entries = _by_name(states, history)
    if entries is None:
        return history
    named = {states.names[states.index(key)] for key in entries}
    return {**entries, **{name: 0 for name in states.thresholds if name not in named}}


def real_initial(states: States, initial: Any) -> Any:
    """Values at the start, in which every state is real."""
    if not (states.complex_parts or states.thresholds):
        return initial
    entries = _by_name(states, initial)
    positions = range(len(states.names)) if entries is None else map(states.index, entries)
    for name in (states.names[position] for position in positions):
        if name in states.thresholds:
            raise ModelError(
                f"initial gives {name} a value, but that follows from its threshold and the "
                "history. Give a mapping that leaves it out."
            )
    return initial if entries is None else entries


def complex_in(history: Any, names: Sequence[str], parameters: ParameterSet) -> set[str]:
    """Those of the written states to which a history gives complex values."""
    if history is None or is_result(history):
        return set()
    if isinstance(history, Mapping):
        keys = [state_and_order(key.name if type(key) is sp.Symbol else key) for key in history]
        entries = zip(keys, history.values(), strict=True)
        pairs = [(key[0].__name__, entry) for key, entry in entries if key]
    elif is_function(history) or (is_samples(history) and not all(map(is_samples, history))):
        found = _complex_columns(history)
        return {n for n, is_complex in zip(names, found, strict=False) if is_complex}
    elif is_sequence(history):
        pairs = list(zip(names, history, strict=False))
    else:
        pairs = [(names[0], history)] if len(names) == 1 else []
    return {name for name, entry in pairs if name in names and _is_complex(entry, parameters)}


def _is_complex(entry: Any, parameters: ParameterSet) -> bool:
    """Whether one state's history is complex. What is wrong with it is reported later."""
    if isinstance(entry, int | float) or is_result(entry):
        return False
    if is_function(entry) or is_samples(entry):
        return any(_complex_columns(entry))
    try:
        expr = as_expression(entry, "A history")
        if not (parameters.complex_parts or expr.has(sp.I)):
            return False
        canonical = Canonicaliser(States({}, ()), parameters)
        return isinstance(canonical.complex(expr, "a history").expr, Pair)
    except ModelError:
        return False


def _complex_columns(source: Any) -> list[bool]:
    """For each column of some samples or of a function's value, whether it is ever complex."""
    try:
        with np.errstate(all="ignore"):
            if not is_function(source):
                rows = np.asarray(source[1])
            elif np.iscomplexobj(source(_PROBES[0])):
                rows = np.array([source(time) for time in _PROBES])
            else:
                return []
        return [bool(column.imag.any()) for column in rows.reshape(len(rows), -1).T]
    except Exception:
        # The user's function may raise anything, and the history's own check will show it.
        return []


def _by_name(states: States, given: Any) -> Mapping[Any, Any] | None:
    """A mapping, a sequence or one value for all, by real state. None if it is by position."""
    if isinstance(given, Mapping):
        return split(states, given)
    if isinstance(given, sp.MatrixBase) and 1 in given.shape:
        given = list(given)
    if not is_sequence(given):
        given = [given for name in states.written if name not in states.thresholds]
    names = _layout(states, len(given))
    return None if names is None else split(states, dict(zip(names, given, strict=True)))


def _layout(states: States, count: int) -> list[str] | None:
    """The written states that `count` values are for, with or without the thresholds' delays."""
    if count == len(states.written):
        return list(states.written)
    free = [name for name in states.written if name not in states.thresholds]
    return free if count == len(free) else None


def _real_columns(states: States, rows: Any) -> Any:
    """Rows with a column for each written state, as rows with one for each real state."""
    names = _layout(states, rows.shape[1])
    if names is None or len(states.chains) < len(states.names):
        return rows
    result = np.zeros((len(rows), len(states.names)))
    for name, column in zip(names, rows.T, strict=True):
        if positions := states.complex_positions(name):
            result[:, positions] = np.column_stack([column.real, column.imag])
        elif column.imag.any():
            raise ModelError(f"The history of {name} is complex, but {name} is a real state.")
        else:
            result[:, states.index(name)] = column.real
    return result


@dataclass(frozen=True)
class _Rows:
    """A user's function of time for all the written states, as one for the real states."""

    function: Callable[[float], Any]
    states: States

    def __call__(self, time: float) -> Any:
        value = np.asarray(self.function(time))
        if value.ndim == 0:
            value = np.full(len(self.states.written), value)
        return _real_columns(self.states, value.reshape(1, -1))[0]


@dataclass(frozen=True)
class _PartOf:
    """The real or the imaginary part of a user's function of time."""

    function: Callable[[float], Any]
    part: Callable[[Any], Any]

    def __call__(self, time: float) -> Any:
        return self.part(self.function(time))


def _two_parts(value: Any, what: str) -> tuple[Any, Any]:
    if is_result(value):
        return value, value
    if is_function(value):
        return _PartOf(value, np.real), _PartOf(value, np.imag)
    if is_samples(value):
        return (value[0], np.real(value[1])), (value[0], np.imag(value[1]))
    if isinstance(value, sp.Lambda) and len(value.variables) == 1:
        value = value(sp.Symbol("t"))
    expr = as_expression(value, what)
    return sp.re(expr, evaluate=False), sp.im(expr, evaluate=False)
