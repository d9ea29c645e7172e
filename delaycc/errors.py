"""Every way in which delaycc refuses or warns."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar


class DelayccError(Exception):
    """The base of every refusal. The message names the cause and the next step."""


class ModelError(DelayccError):
    """A model, history, forcing or coupling is malformed or not supported."""


class ArgumentError(DelayccError, ValueError):
    """An argument has a value that the function cannot use."""


class LimitError(DelayccError):
    """The work is past one of the limits in `delaycc.limits`."""


class NoCycleError(DelayccError):
    """The model has no isolated limit cycle here, or none that is stable."""


class ConvergenceError(DelayccError):
    """A numerical method did not reach its tolerance."""


class OutOfRangeError(DelayccError):
    """A time, state or amplitude lies outside the range that a result covers."""


class DelayccWarning(UserWarning):
    """A result is less accurate or less complete than was asked for."""


_collector: ContextVar[list[str] | None] = ContextVar("delaycc warnings", default=None)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list. `warnings.catch_warnings` is not safe on threads."""
    token = _collector.set(messages := list[str]())
    try:
        yield messages
    finally:
        _collector.reset(token)


def warn(message: str) -> None:
    """Issue a `DelayccWarning` that points at the caller's line, outside this package."""
    if (messages := _collector.get()) is not None:
        messages.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") in ("contextlib", "functools")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DelayccWarning, stacklevel=level)
