"""The starting value of a delay that a threshold sets, as in ∫ v(x(s)) ds = a from t − τ to t.

The model holds the derivative of that condition, which keeps it true if it is true at the start.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import sympy as sp

from delaycc.errors import ModelError
from delaycc.model.histories.record import Array, History
from delaycc.model.parameters import ParameterSet
from delaycc.model.reads import Rate, delay_of, reads_of
from delaycc.model.sharing import replaced
from delaycc.model.states import States
from delaycc.model.symbols import t
from delaycc.model.values import evaluate

# The integral and the delay are found to this relative accuracy, a few hundred roundings.
_ACCURACY = 1e-13
# The quadrature may split the window into this many pieces, beside those between known breaks.
_MOST_PIECES = 200
# The search for the delay doubles its first guess this many times, which covers any unit of time.
_DOUBLINGS = 60
# Thresholds that depend on each other's delays are solved in turn, at most this many times over.
_ROUNDS = 50


def with_thresholds_met(
    states: States, parameters: ParameterSet, history: History, start: float = 0.0
) -> History:
    """The history, with each threshold's delay moved by a constant to meet it at the start."""
    if not states.thresholds:
        return history
    first = history.function(np.zeros(1))[0]
    shift = np.zeros(len(first))
    past = _Past(states, parameters.by_name, history, start, shift)
    for _ in range(_ROUNDS):
        before = shift.copy()
        for name in states.thresholds:
            past.meet(name, first[states.positions[name]])
        is_still = np.abs(shift - before) <= _ACCURACY * np.abs(first + shift)
        if len(states.thresholds) == 1 or is_still.all():
            break
    else:
        raise ModelError(
            "The thresholds cannot all be met at the start. Give their delays values in the "
            "history that are nearer to the solution."
        )
    if (np.abs(shift) <= _ACCURACY * np.abs(first)).all():
        return history
    constant = None if history.constant is None else history.constant + shift
    return replace(history, function=_Shifted(history.function, shift), constant=constant)


@dataclass(frozen=True, eq=False)
class _Shifted:
    """A history's function plus a constant for each state."""

    function: Callable[[Array], Array]
    shift: Array

    def __call__(self, sigma: Array) -> Array:
        return self.function(sigma) + self.shift


@dataclass(frozen=True, eq=False)
class _Past:
    """Evaluates canonical expressions at the start, on a history that is moved by `shift`."""

    states: States
    parameters: Mapping[sp.Symbol, float]
    history: History
    start: float
    shift: Array

    def meet(self, name: str, given: float) -> None:
        """Set the shift of one delay, whose value in the history is `given`."""
        from scipy.optimize import brentq

        position = self.states.positions[name]

        def residual(delay: float) -> float:
            self.shift[position] = delay - given
            return self.value(self.states.thresholds[name])

        guess = given + self.shift[position]
        low = 0.0
        high = min(guess if guess > 0 else 1.0, self.history.span)
        sign = np.sign(residual(low))
        for _ in range(_DOUBLINGS):
            if sign * residual(high) <= 0:
                residual(brentq(residual, low, high, xtol=1e-300, rtol=_ACCURACY / 10))
                return
            if high == self.history.span:
                break
            low, high = high, min(2 * high, self.history.span)
        raise ModelError(
            f"The threshold for {name} is not reached by any delay from 0 to {high:g} on this "
            "history. Give a longer history, or one on which the integral grows to the threshold."
        )

    def value(self, expr: sp.Expr) -> float:
        numbers = {read: sp.Float(self._read(read)) for read in reads_of(expr)}
        return evaluate(replaced(expr, {**numbers, t: sp.Float(self.start)}), self.parameters)

    def _read(self, read: sp.Expr) -> float:
        if isinstance(read, Rate):
            raise ModelError(f"A threshold holds the derivative {read}. Write it with states only.")
        if isinstance(read, sp.Integral):
            return self._window(read)
        return float(self._state(self.value(delay_of(read)))[self.states.index(read.func)])

    def _state(self, lag: float) -> Array:
        state: Array = self.history.function(np.array([-lag]))[0] + self.shift
        return state

    def _window(self, window: sp.Integral) -> float:
        from scipy.integrate import quad

        lag, *ends = window.limits[0]
        low, high = map(self.value, ends)
        reads = reads_of(window.function)
        sliding = {read: sp.Dummy() for read in reads if delay_of(read) == lag}
        numbers = {read: sp.Float(self._read(read)) for read in reads if read not in sliding}
        body = replaced(window.function, {**numbers, **sliding, t: sp.Float(self.start)})
        columns = [self.states.index(read.func) for read in sliding]
        symbols = [*sliding.values(), lag]
        known = {s: self.parameters[s] for s in body.free_symbols if s not in symbols}
        has_kernel = body.has(lag)

        @cache
        def integrand(*values: float) -> float:
            return evaluate(body, known | dict(zip(symbols, values, strict=True)))

        breaks = [-time for time in self.history.breaks if low < -time < high < np.inf]
        result = quad(
            lambda s: integrand(*self._state(s)[columns], s if has_kernel else 0.0),
            low,
            high,
            points=breaks or None,
            epsabs=0,
            epsrel=_ACCURACY,
            limit=_MOST_PIECES + len(breaks),
            full_output=True,
        )
        return float(result[0])
