"""The functions behind a `History`. Each takes times of shape (m,) to states of shape (m, n)."""

import contextlib
import copy
import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from delaycc.errors import DelayccError, ModelError, OutOfRangeError
from delaycc.model.histories.record import History
from delaycc.model.pickling import portable
from delaycc.model.splines import Cubics, cubics_through
from delaycc.printing.names import listing

Array = NDArray[np.float64]

# Samples may fall short of a delay by this share of their span, which is rounding in their times.
_ROUNDING = 1e-9


def _holds_text(array: NDArray[Any]) -> bool:
    if array.dtype == object:
        return any(isinstance(item, str) for item in array.flat)
    return array.dtype.kind in "SU"


def _real_array(value: object, what: str) -> Array:
    """`value` as finite real numbers. Text is refused, though NumPy would parse it."""
    try:
        given = np.asarray(value)
        array = None if _holds_text(given) else given.astype(complex)
    except (TypeError, ValueError):
        array = None
    if array is None:
        raise ModelError(f"{what} is {reprlib.repr(value)}. Give real numbers.")
    if not np.isfinite(array).all() or array.imag.any():
        raise ModelError(f"{what} is {reprlib.repr(value)}. Give finite real numbers.")
    return np.array(array.real)


@dataclass(frozen=True, eq=False)
class Constant:
    """The same state at every time."""

    value: Array

    def __call__(self, sigma: Array) -> Array:
        return np.tile(self.value, (len(sigma), 1))


class Samples(NamedTuple):
    """Rising times of shape (m,), of which the last is σ = 0, and states of shape (m, n)."""

    times: Array
    values: Array

    @classmethod
    def checked(cls, *pair: object, count: int) -> "Samples":
        """A read-only copy of a user's (times, values) for `count` states."""
        times = _real_array(pair[0], "The history's array of times")
        values = _real_array(pair[1], "The history's array of values")
        if times.ndim != 1 or len(times) < 2 or not (np.diff(times) > 0).all():
            raise ModelError(
                "A history given as (times, values) needs two or more times that rise strictly."
            )
        if count == 1 and values.ndim == 1:
            values = values[:, None]
        if values.shape != (len(times), count):
            raise ModelError(
                f"The history's values have the shape {values.shape}. Give {(len(times), count)}: "
                "a row for each time, and a column for each state."
            )
        times.flags.writeable = False
        values.flags.writeable = False
        return cls(times, values)


@dataclass(frozen=True, eq=False)
class Spline:
    """The cubic spline through samples, broken at their corners. It does not extrapolate."""

    samples: Samples

    @cached_property
    def knots(self) -> Array:
        """The σ of the samples."""
        return np.asarray(self.samples.times - self.samples.times[-1])

    @cached_property
    def cubics(self) -> Cubics:
        return cubics_through(self.knots, self.samples.values)

    def __call__(self, sigma: Array) -> Array:
        span = self.samples.times[-1] - self.samples.times[0]
        if len(sigma) and np.min(sigma) < -span * (1 + _ROUNDING):
            raise OutOfRangeError(
                f"The history is needed at {np.min(sigma):g}, but its samples go back to "
                f"{-span:g}. Give samples that cover the longest delay."
            )
        piece = np.searchsorted(self.knots[1:-1], sigma, side="right")
        terms = np.moveaxis(self.cubics.coefficients[piece], -1, 0)
        values = polynomial.polyval((sigma - self.knots[piece])[:, None], terms, tensor=False)
        return np.where((sigma == 0)[:, None], self.samples.values[-1], values)


@dataclass(frozen=True, eq=False)
class Pointwise:
    """A user's function of one time. If `spread`, a lone number stands for every state."""

    function: Callable[[float], object]
    names: tuple[str, ...]
    spread: bool

    def __call__(self, sigma: Array) -> Array:
        times = np.asarray(sigma, dtype=float).tolist()
        with np.errstate(all="ignore"):
            returned = [self._at(time) for time in times]
        # Checking all the values at once is far quicker. One by one, the culprit can be named.
        with contextlib.suppress(ModelError):
            values = _real_array(returned, "The history")
            if values.size == len(times) * len(self.names):
                return values.reshape(len(times), len(self.names))
        return np.array([self._checked(*pair) for pair in zip(times, returned, strict=True)])

    def _at(self, time: float) -> object:
        try:
            # A function may hand out the same array each time, with new values in it.
            return copy.copy(self.function(time))
        except DelayccError:
            raise
        except Exception as error:
            # The cause is kept, because its traceback shows the line in the user's function.
            raise ModelError(
                f"The history function at {time:g} raised {type(error).__name__}: {error}. "
                "It must take one time, at or before 0, and return the states."
            ) from error

    def _checked(self, time: float, returned: object) -> Array:
        what = f"The history function at {time:g}"
        value = _real_array(returned, what)
        if not (value.size == len(self.names) or (value.ndim == 0 and self.spread)):
            raise ModelError(
                f"{what} returns {value.size} values, but it stands for {len(self.names)} "
                f"states ({listing(self.names)}). Return one value a state."
            )
        return np.broadcast_to(value.ravel(), len(self.names))

    def __reduce__(self) -> tuple[Any, ...]:
        return portable(Pointwise, self.function, self.names, self.spread)


class Part(NamedTuple):
    """Some `columns` of a history, which give the states at some `positions` of another."""

    history: History
    columns: Sequence[int]
    positions: Sequence[int]


@dataclass(frozen=True, eq=False)
class Joined:
    """`count` states, each from one of the parts."""

    parts: Sequence[Part]
    count: int

    def __call__(self, sigma: Array) -> Array:
        result = np.empty((len(sigma), self.count))
        for history, columns, positions in self.parts:
            result[:, positions] = np.asarray(history.function(sigma))[:, columns]
        return result
