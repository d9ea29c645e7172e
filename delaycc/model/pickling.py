"""Pickles that another process can open, though they hold functions from a model file."""

import io
import pickle
from collections.abc import Callable
from typing import Any

import sympy as sp
from sympy.core.function import UndefinedFunction

from delaycc.errors import ModelError


def portable(build: Callable[..., object], *args: object) -> tuple[Any, ...]:
    """A result for `__reduce__` that calls `build(*args)`. Local functions go by value."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, UndefinedFunction):
                return _function, (item.__name__, item._kwargs)
            return super().reducer_override(item)

    stream = io.BytesIO()
    try:
        Pickler(stream, pickle.HIGHEST_PROTOCOL).dump(args)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise ModelError(
            f"A Python function in the model or its history cannot be pickled ({error}). "
            "Give the history as an expression in t, or as samples."
        ) from None
    return _rebuild, (build, stream.getvalue())


def _function(name: str, assumptions: dict[str, Any]) -> Any:
    return sp.Function(name, **assumptions)


def _rebuild(build: Callable[..., object], payload: bytes) -> object:
    return build(*pickle.loads(payload))
