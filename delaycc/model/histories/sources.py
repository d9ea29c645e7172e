"""The functions behind a `History`. Each takes times of shape (m,) to states of shape (m, n)."""

import itertools
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from delaycc.errors import DelayccError, ModelError, OutOfRangeError
from delaycc.model.pickling import portable
from delaycc.model.symbols import t
from delaycc.printing.names import listing

Array = NDArray[np.float64]

# Samples may fall short of a delay by this share of their span, which is rounding in their times.
_ROUNDING = 1e-9
# Generated code prints a Float with its own digits, and a double needs 17 to come back unchanged.
_DIGITS = 17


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
    """The not-a-knot cubic spline through samples. It does not extrapolate."""

    samples: Samples

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        times, values = self.samples
        return CubicSpline(times - times[-1], values)

    def __call__(self, sigma: Array) -> Array:
        span = self.samples.times[-1] - self.samples.times[0]
        if len(sigma) and np.min(sigma) < -span * (1 + _ROUNDING):
            raise OutOfRangeError(
                f"The history is needed at {np.min(sigma):g}, but its samples go back to "
                f"{-span:g}. Give samples that cover the longest delay."
            )
        return np.asarray(self._spline(sigma))


@dataclass(frozen=True, eq=False)
class Pointwise:
    """A user's function of one time. If `spread`, a lone number stands for every state."""

    function: Callable[[float], object]
    names: tuple[str, ...]
    spread: bool

    def __call__(self, sigma: Array) -> Array:
        result = np.empty((len(sigma), len(self.names)))
        for row, time in enumerate(np.asarray(sigma, dtype=float).tolist()):
            what = f"The history function at {time:g}"
            try:
                with np.errstate(all="ignore"):
                    returned = self.function(time)
            except DelayccError:
                raise
            except Exception as error:
                # The cause is kept, because its traceback shows the line in the user's function.
                raise ModelError(
                    f"{what} raised {type(error).__name__}: {error}. "
                    "It must take one time, at or before 0, and return the states."
                ) from error
            value = _real_array(returned, what)
            if not (value.size == len(self.names) or (value.ndim == 0 and self.spread)):
                raise ModelError(
                    f"{what} returns {value.size} values, but the model has {len(self.names)} "
                    f"states ({listing(self.names)}). Return one value a state."
                )
            result[row] = value.ravel()
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return portable(Pointwise, self.function, self.names, self.spread)


class Formulas:
    """Numbers and expressions in t for the states at some positions, and `base` for the others."""

    def __init__(
        self,
        constants: dict[int, float],
        varying: dict[int, sp.Expr],
        parameters: Mapping[sp.Symbol, float],
        names: tuple[str, ...],
        base: Callable[[Array], Array] | None,
    ) -> None:
        self._constants = constants
        self._names = names
        self._base = base
        self._varying = {place: _numeric(expr, parameters) for place, expr in varying.items()}

    @cached_property
    def _functions(self) -> dict[sp.Expr, Any]:
        return {
            expr: sp.lambdify(t, expr, ["scipy", "numpy"], docstring_limit=0)
            for expr in set(self._varying.values())
        }

    def __call__(self, sigma: Array) -> Array:
        sigma = np.asarray(sigma, dtype=float)
        shape = len(sigma), len(self._names)
        result = np.empty(shape) if self._base is None else np.array(self._base(sigma))
        result[:, list(self._constants)] = list(self._constants.values())
        for position, expr in self._varying.items():
            try:
                with np.errstate(all="ignore"):
                    column = np.asarray(self._functions[expr](sigma), dtype=complex)
            except (NameError, NotImplementedError, TypeError, ValueError):
                raise ModelError(
                    f"The history of {self._names[position]}, {expr}, cannot be evaluated with "
                    "NumPy. Give it as a Python function of time, or as samples (times, values)."
                ) from None
            bad = np.broadcast_to(~np.isfinite(column) | (column.imag != 0), sigma.shape)
            if bad.any():
                raise ModelError(
                    f"The history of {self._names[position]}, {expr.evalf(6)}, is not a finite "
                    f"real number at t = {sigma[bad][0]:g}. Define it for all t <= 0."
                )
            result[:, position] = column.real
        return result

    def breaks(self) -> Array:
        """The times before 0 at which a switch, kink or step changes, if it is linear in t."""
        switches = []
        for expr in set(self._varying.values()):
            switches += [node.args[0] for node in expr.atoms(sp.Heaviside, sp.Abs, sp.sign)]
            for node in expr.atoms(sp.Max, sp.Min, sp.Rel):
                switches += [a - b for a, b in itertools.combinations(node.args, 2)]
        roots = []
        for switch in switches:
            slope = switch.diff(t)
            if slope.is_number and slope != 0:
                roots.append(float(-switch.subs(t, 0) / slope))
        return np.unique([root for root in roots if -np.inf < root < 0])

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_functions"}


def _numeric(expr: sp.Expr, parameters: Mapping[sp.Symbol, float]) -> sp.Expr:
    """`expr` in t alone, with steps that have already been taken at their own time."""
    expr = expr.replace(
        lambda node: isinstance(node, sp.Heaviside) and node.args[1] == sp.S.Half,
        lambda node: sp.Heaviside(node.args[0], 1),
    )
    numbers = {symbol: parameters[symbol] for symbol in expr.free_symbols - {t}}
    numbers |= {number: number for number in expr.atoms(sp.Float)}
    return expr.xreplace({key: sp.Float(value, _DIGITS) for key, value in numbers.items()})
