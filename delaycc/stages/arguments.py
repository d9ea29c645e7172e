"""Checks on plain arguments, shared by all the stages."""

from __future__ import annotations

import math
import numbers
import reprlib
from collections.abc import Collection

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.errors import ArgumentError


def _shown(value: object) -> str:
    """The value in a few characters, for a message."""
    try:
        return reprlib.repr(value)
    except ValueError:
        # Python refuses to write out a whole number with thousands of digits.
        return "a number with thousands of digits"


def real_array(value: object, name: str) -> Array:
    """Finite real numbers, of any shape."""
    try:
        if isinstance(value, str | bytes) or np.iscomplexobj(np.asarray(value)):
            raise TypeError
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ArgumentError(f"{name} must be real numbers, not {_shown(value)}.") from None
    except OverflowError:
        raise ArgumentError(f"{name} is too large to compute with: {_shown(value)}.") from None
    if not np.isfinite(array).all():
        raise ArgumentError(f"{name} must be finite, but is {_shown(value)}.")
    return array


def real(value: object, name: str, low: float = -math.inf, high: float = math.inf) -> float:
    """One finite real number, from `low` to `high`."""
    array = real_array(value, name)
    if array.ndim:
        raise ArgumentError(f"{name} must be one number, not {_shown(value)}.")
    if not low <= array <= high:
        span = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ArgumentError(f"{name} must be {span}, not {float(array):g}.")
    return float(array)


def whole(value: object, name: str, low: int) -> int:
    """One whole number, `low` or more."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise ArgumentError(f"{name} must be a whole number, {low} or more, not {_shown(value)}.")
    return int(value)


def choice(value: object, name: str, allowed: Collection[str]) -> str:
    """One of the `allowed` words."""
    if not isinstance(value, str) or value not in allowed:
        listed = " or ".join(f'"{one}"' for one in allowed)
        raise ArgumentError(f"{name} must be {listed}, not {_shown(value)}.")
    return value


def output_times(times: object, start: float = 0.0) -> Array:
    """The times of a simulation: from `start` on, and never falling."""
    array = np.atleast_1d(real_array(times, "times"))
    if array.ndim != 1 or not array.size:
        raise ArgumentError("times must be a list of times, such as np.linspace(0, 100, 1001).")
    if array[0] < start:
        raise ArgumentError(
            f"The simulation starts at t = {start:.15g}, so it has no output at {array[0]:.15g}."
        )
    if (np.diff(array) < 0).any():
        raise ArgumentError("times must be in rising order. Sort them.")
    return array
