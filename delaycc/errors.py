"""Every way in which delaycc refuses or warns."""

import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import ClassVar


class DelayccError(Exception):
    """The base of every refusal. The message names the cause and the next step.

    Examples
    --------
    >>> import delaycc as dc
    >>> try:
    ...     dc.load_model("no_such_model")
    ... except dc.DelayccError as error:
    ...     print(type(error).__name__)
    ModelError
    """

    # An internal kind keeps its true module and name here, because pickle needs them.
    _home: ClassVar[tuple[str, str] | None] = None

    def __init_subclass__(cls, *, internal: bool = False) -> None:
        """An `internal` kind lets one routine catch another's failure.

        It means nothing to users, so a traceback shows it under the name of its documented base.
        """
        if internal:
            cls._home = (cls.__module__, cls.__name__)
            base = cls.__bases__[0]
            cls.__name__ = base.__name__
            cls.__qualname__ = base.__qualname__
            cls.__module__ = base.__module__

    def __reduce__(self) -> str | tuple[object, ...]:
        if self._home is None:
            return super().__reduce__()
        return _unpickled, (*self._home, self.args)


def _unpickled(module: str, name: str, args: tuple[object, ...]) -> Exception:
    """An error of an internal kind from another process, with the message that it had there."""
    error: Exception = Exception.__new__(getattr(importlib.import_module(module), name), *args)
    return error


class ModelError(DelayccError):
    """A model, history, forcing or coupling is malformed or not supported."""


class ArgumentError(DelayccError, ValueError):
    """An argument has a value that the function cannot use. It is a `ValueError` too."""


class LimitError(DelayccError):
    """The work is past one of the limits in `delaycc.limits`.

    The message gives the size that is needed, the limit, and a way to need less.
    """


class NoCycleError(DelayccError):
    """The model has no isolated limit cycle here, or none that is stable.

    The message says what the solution does instead, such as decay, blow up or wander.
    """


class ConvergenceError(DelayccError):
    """A numerical method did not reach its tolerance."""


class OutOfRangeError(DelayccError):
    """A time, state or amplitude lies outside the range that a result covers."""


class FileAccessError(DelayccError, OSError):
    """A file cannot be read or written. It is an `OSError` too."""


class FileFormatError(DelayccError):
    """A file is not one that `save` wrote, or is damaged, or is from a later release."""


class CheckpointError(DelayccError):
    """A file is not a checkpoint of this sweep."""


class MissingExtraError(DelayccError, ImportError):
    """An optional package is not installed. It is an `ImportError` too."""


class WorkersLostError(DelayccError):
    """The workers of a sweep ended, or could not run its chunks."""


class DelayccWarning(UserWarning):
    """A result is less accurate or less complete than was asked for.

    To have these raised as errors, call `warnings.simplefilter("error", DelayccWarning)`.
    """


_collector: ContextVar[list[str] | None] = ContextVar("delaycc warnings", default=None)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list. `warnings.catch_warnings` is not safe on threads."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def warn(message: str) -> None:
    """Issue a `DelayccWarning` that points at the caller's line, outside this package."""
    messages = _collector.get()
    if messages is not None:
        messages.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") in ("contextlib", "functools")
    ):
        frame = frame.f_back
        level += 1
    warnings.warn(message, DelayccWarning, stacklevel=level)
