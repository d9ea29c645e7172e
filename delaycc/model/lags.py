"""Delays and windows: from the times that a user writes to lags behind t, and their checks."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.errors import ModelError
from delaycc.model.symbols import t
from delaycc.model.values import evaluate


class Lag(NamedTuple):
    """A delay (one end) or a window (two ends), with the user's term and its place."""

    ends: tuple[sp.Expr, ...]
    source: sp.Expr
    where: str

    def check(self, values: Mapping[sp.Symbol, float]) -> None:
        """Refuse values for which the lag is negative or the window is reversed."""
        try:
            start, *rest = (evaluate(end, values) for end in self.ends)
        except ModelError as error:
            raise ModelError(f"The delay of {self.source} in {self.where}: {error}") from None
        if start < 0:
            lag = self.ends[0]
            if rest:
                fix = f"Its lags start at {start:g}: keep the window at or before t."
            elif lag.is_number:
                fix = f"Did you mean {self.source.func(t + lag)}?"
            else:
                fix = f"Its delay {lag} is {start:g}, and a delay cannot be negative."
            raise ModelError(f"{self.source} in {self.where} looks into the future. {fix}")
        if rest and (rest[0] < start or start == float("inf")):
            raise ModelError(
                f"The window of {self.source} in {self.where} runs from the lag {start:g} to "
                f"{rest[0]:g}. Choose parameters for which it starts before it ends."
            )


def refuse_varying(source: sp.Expr, where: str, *, state: bool, time: bool) -> None:
    """Refuse a delay that depends on the state or on time."""
    if state or time:
        raise ModelError(
            f"{source} in {where} has a {'state-dependent' if state else 'time-varying'} delay, "
            "which is not supported yet. Make the delay a number or an expression of parameters."
        )


def lag_of(time: sp.Expr, call: sp.Expr, where: str) -> tuple[sp.Expr, sp.Expr]:
    """`time` written as t - d, and d. If d is not constant, then t is left in it."""
    terms = sp.Add.make_args(time)
    rest = [term for term in terms if term != t]
    if len(rest) < len(terms) and not any(term.has(t) for term in rest if term.args):
        return time, sp.Add(*[-term for term in rest])
    if not time.has(t):
        raise ModelError(
            f"{call} in {where} is at a fixed time. For a delay, write {call.func}(t - tau)."
        )
    delay = sp.expand(t - time)
    return t - delay, delay


def window_in_lags(
    body: sp.Expr,
    variable: sp.Symbol,
    low: sp.Expr,
    high: sp.Expr,
    lag: sp.Symbol,
    constant: Callable[[sp.Expr], float],
) -> tuple[sp.Expr, sp.Expr, sp.Expr, sp.Expr]:
    """Change the variable of ∫ body du, from low to high, to the lag s at which states are read.

    With a state read at the time c u + r, the lag is s = t - c u - r. The result is (h, a, b, k)
    for the integral k ∫ h ds from a to b, with a <= b. `constant` gives the value of an
    expression of parameters, and refuses any other.
    """
    times = [call.args[0] for call in body.atoms(AppliedUndef) if call.args]
    times = [time for time in times if time.has(variable)]
    if times:
        time = min(times, key=sp.default_sort_key)
    elif low.is_infinite:
        time = t + variable - high
    else:
        time = t - variable + low
    slope = sp.expand(time.diff(variable))
    rest = time.xreplace({variable: sp.S.Zero})
    if slope.has(variable) or constant(slope) == 0:
        raise ModelError(
            f"The time {time} under an integral is not linear in {variable}. "
            "Change the variable, so that the states are read at t - s."
        )
    direction = -1 if constant(slope) > 0 else 1
    start, end = (
        direction * end if end.is_infinite else sp.expand(t - rest - slope * end)
        for end in (low, high)
    )
    scale = -1 / slope
    first, last = constant(start), constant(end)
    if first > last or (first == last and direction < 0):
        start, end = end, start
        scale = -scale
    inverse = {variable: (t - rest - lag) / slope}
    reads = {other: sp.expand(other.xreplace(inverse)) for other in times}
    if times:
        # This is set directly, so that it is exact even if the slope is a Float.
        reads[time] = t - lag
    return body.xreplace(inverse | reads), start, end, scale
