"""Events: jumps of the states at the moments when a condition turns true."""

import reprlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from delaycc.errors import ModelError
from delaycc.model.arguments import ExpressionLike, Expressions
from delaycc.model.values import as_expression

FLAGS = ("persistent", "at_start", "late_values")
_EXAMPLE = "dc.Event(v(t) > 1, {v: 0})"


class _Assignments(dict[Any, sp.Expr]):
    """A dict that cannot be changed, and so can be hashed."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)

    def _refuse(self, *_: object, **__: object) -> Any:
        raise TypeError("An event cannot be changed. Make a new one.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse


@dataclass(frozen=True, repr=False)
class Event:
    """When a condition turns true, some states take new values. For `Model(..., events=)`.

    The keywords have the meanings that they have in SBML.

    Attributes
    ----------
    condition : sympy.Boolean
        An inequality in time, states, definitions and parameters, such as ``v(t) > 1``, or several
        that are joined by ``&``, ``|`` and ``~``. It must turn false before it can fire again.
    assignments : mapping
        Some states, each with its new value. All are computed from the states just before.
    delay : float or sympy.Expr
        The time from the trigger to the jump. The default is 0.
    priority : float, sympy.Expr or None
        Of events that are due at one moment, the one with the highest priority goes first.
    persistent : bool
        If False, the jump is called off when the condition turns false before it is made.
    at_start : bool
        If True, it also fires at the start of a run, when the condition holds there.
    late_values : bool
        If True, the new values are computed at the jump, and not at the trigger.

    Raises
    ------
    ModelError
        If the condition is not a condition, or a value is not a number or an expression.

    Examples
    --------
    >>> from delaycc import states, t
    >>> v = states("v")
    >>> Event(v(t) > 1, {v: 0})
    Event(v(t) > 1, {v: 0})
    """

    condition: Boolean
    assignments: Expressions
    _: KW_ONLY
    delay: ExpressionLike = 0
    priority: ExpressionLike | None = None
    persistent: bool = True
    at_start: bool = False
    late_values: bool = False

    def __post_init__(self) -> None:
        _require_condition(self.condition)
        if not isinstance(self.assignments, Mapping):
            raise ModelError(
                f"An event's assignments are {reprlib.repr(self.assignments)}. Give a mapping "
                f"from state to new value, as in {_EXAMPLE}."
            )
        checked: dict[str, object] = {
            "assignments": _Assignments(
                (key, as_expression(value, f"The value that an event gives to {key}"))
                for key, value in self.assignments.items()
            ),
            "delay": as_expression(self.delay, "An event's delay"),
        }
        if self.priority is not None:
            checked["priority"] = as_expression(self.priority, "An event's priority")
        for flag in FLAGS:
            value = getattr(self, flag)
            if not isinstance(value, bool | np.bool_):
                raise ModelError(f"An event's {flag} is {reprlib.repr(value)}. Give True or False.")
            checked[flag] = bool(value)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        values = ", ".join(f"{key}: {value}" for key, value in self.assignments.items())
        options = [
            f", {field.name}={getattr(self, field.name)}"
            for field in fields(self)
            if field.kw_only and getattr(self, field.name) != field.default
        ]
        return f"Event({self.condition}, {{{values}}}{''.join(options)})"


def _require_condition(condition: object) -> None:
    if isinstance(condition, bool | np.bool_):
        raise ModelError(
            f"An event's condition has turned into {condition}. Write an inequality, as in "
            f"{_EXAMPLE}. Python's == compares at once: for an equality, use sympy.Eq."
        )
    if not isinstance(condition, Boolean) or isinstance(condition, sp.Expr):
        raise ModelError(
            f"An event's condition is {reprlib.repr(condition)}, which is neither true nor false. "
            f"Write an inequality, as in {_EXAMPLE}."
        )


def listed_events(given: object) -> list[Event]:
    """The events in a user's argument, which is None, one event or several."""
    if given is None:
        return []
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping | set)
    events: list[Any] = list(given) if several else [given]  # type: ignore[call-overload]
    for event in events:
        if not isinstance(event, Event):
            raise ModelError(f"{reprlib.repr(event)} is not an event. Give events=[{_EXAMPLE}].")
    return events


def expressions_of(event: Event) -> list[sp.Basic]:
    """The condition, the delay, the priority if there is one, and the new values."""
    priority = [] if event.priority is None else [event.priority]
    return [event.condition, event.delay, *priority, *event.assignments.values()]


def mapped(event: Event, change: Callable[[Any], sp.Basic]) -> Event:
    """The event with `change` applied to each of its expressions."""
    return replace(
        event,
        condition=change(event.condition),
        assignments={key: change(value) for key, value in event.assignments.items()},
        delay=change(event.delay),
        priority=None if event.priority is None else change(event.priority),
    )
