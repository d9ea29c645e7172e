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
    """The base of every refusal. The message names the cause and the next step."""

    _home: ClassVar[tuple[str, str] | None] = None

    def __init_subclass__(cls, *, internal: bool = False) -> None:
        """An `internal` kind lets one routine catch another's failure.

        It means nothing to users, so a traceback shows it under the name of its documented base.
        """
        if internal:
            cls._home, base = (cls.__module__, cls.__name__), cls.__bases__[0]
            cls.__name__, cls.__qualname__ = base.__name__, base.__qualname__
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
    """An argument has a value that the function cannot use."""


class LimitError(DelayccError):
    """The work is past one of the limits in `delaycc.limits`."""


class NoCycleError(DelayccError):
    """The model has no isolated limit cycle here, or none that is stable."""


class ConvergenceError(DelayccError):
    """A numerical method did not reach its tolerance."""


class OutOfRangeError(DelayccError):
    """A time, state or amplitude lies outside the range that a result covers."""


class FileAccessError(DelayccError, OSError):
    """A file cannot be read or written."""


class FileFormatError(DelayccError):
    """A file is not one that `save` wrote, or is damaged, or is from a later release."""


class CheckpointError(DelayccError):
    """A file is not a checkpoint of this sweep."""


class MissingExtraError(DelayccError, ImportError):
    """An optional package is not installed."""


class WorkersLostError(DelayccError):
    """The workers of a sweep ended, or could not run its chunks."""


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
