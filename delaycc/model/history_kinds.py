"""Telling apart the kinds of thing that a user may give as a history."""

from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.core.function import UndefinedFunction

from delaycc.model.histories.record import History


def is_result(value: object) -> bool:
    """Whether it is a `History`, or a result that can give one."""
    return isinstance(value, History) or hasattr(value, "__history__")


def is_function(value: object) -> bool:
    """Whether it is a Python function, which no SymPy object counts as."""
    return callable(value) and not isinstance(value, sp.Basic | UndefinedFunction)


def is_samples(value: Any) -> bool:
    """Whether it is a pair of sequences, as (times, values) is."""
    return is_sequence(value) and len(value) == 2 and all(map(is_sequence, value))


def is_sequence(value: object) -> bool:
    """Whether it has entries by position, as a list or an array has, and is not text."""
    if isinstance(value, Sequence | sp.Tuple):
        return not isinstance(value, str | bytes)
    return bool(getattr(value, "ndim", 0) > 0)
