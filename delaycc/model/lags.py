"""Delays and windows: from the times that a user writes to lags behind t, and their checks."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.errors import ModelError
from delaycc.model.sharing import nodes_of, replaced, written_length
from delaycc.model.symbols import t
from delaycc.model.values import evaluate

# A delay with more parts than this is not multiplied out to see whether t cancels in it.
_LONGEST_EXPANDED = 200


class Lag(NamedTuple):
    """A delay (one end) or a window (two ends), with the user's term and its place.

    Only an end that is constant is listed. A neutral delay is that of a derivative.
    """

    ends: tuple[sp.Expr, ...]
    source: sp.Expr
    where: str
    neutral: bool = False

    def check(self, values: Mapping[sp.Symbol, float]) -> None:
        """Refuse values for which the lag is negative or the window is reversed."""
        try:
            start, *rest = (evaluate(end, values) for end in self.ends)
        except ModelError as error:
            raise ModelError(f"The delay of {self.source} in {self.where}: {error}") from None
        if start < 0:
            lag = self.ends[0]
            if isinstance(self.source, sp.Integral):
                fix = f"Its lags start at {start:g}: keep the window at or before t."
            elif lag.is_number:
                fix = f"Did you mean {self.source.func(t + lag)}?"
            else:
                fix = f"Its delay {lag} is {start:g}, and a delay cannot be negative."
            raise ModelError(f"{self.source} in {self.where} looks into the future. {fix}")
        if self.neutral and start == 0:
            raise ModelError(
                f"The derivative of {self.source} in {self.where} is at the delay 0, which makes "
                "the equation implicit. Give it a positive delay, or write the derivative at t."
            )
        if rest and (rest[0] < start or start == float("inf")):
            raise ModelError(
                f"The window of {self.source} in {self.where} runs from the lag {start:g} to "
                f"{rest[0]:g}. Choose parameters for which it starts before it ends."
            )


def has_explicit_time(expr: sp.Basic) -> bool:
    """Whether t appears outside the times at which states are read."""
    calls = [node for node in nodes_of(expr) if isinstance(node, AppliedUndef)]
    return t in nodes_of(replaced(expr, {call: sp.Dummy() for call in calls}))


def lag_of(time: sp.Expr, call: sp.Expr, where: str) -> tuple[sp.Expr, sp.Expr]:
    """`time`, written as t - d where that leaves no explicit time in d, and d."""
    terms = sp.Add.make_args(time)
    delay = sp.Add(t, *[-term for term in terms])
    if t not in nodes_of(delay):
        return (time if t in terms else t - delay), delay
    if t not in nodes_of(time):
        raise ModelError(
            f"{call} in {where} is at a fixed time. For a delay, write {call.func}(t - tau)."
        )
    if written_length(delay) <= _LONGEST_EXPANDED and has_explicit_time(delay):
        expanded = sp.expand(delay)
        if not has_explicit_time(expanded):
            return t - expanded, expanded
    return time, delay


def window_in_lags(
    body: sp.Expr,
    variable: sp.Symbol,
    low: sp.Expr,
    high: sp.Expr,
    lag: sp.Symbol,
    constant: Callable[[sp.Expr], float | None],
) -> tuple[sp.Expr, sp.Expr, sp.Expr, sp.Expr]:
    """Change the variable of ∫ body du, from low to high, to the lag s at which states are read.

    With a state read at the time c u + r, the lag is s = t - c u - r. The result is (h, a, b, k)
    for the integral k ∫ h ds from a to b, with a <= b. `constant` gives the value of an
    expression of parameters, and None for one that varies. Where the ends move, the user's
    limits are taken to rise.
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
    steepness = constant(slope)
    falls = slope.could_extract_minus_sign() if steepness is None else steepness < 0
    direction = 1 if falls else -1
    start, end = (
        direction * end if end.is_infinite else sp.expand(t - rest - slope * end)
        for end in (low, high)
    )
    scale = -1 / slope
    first, last = constant(start), constant(end)
    if _is_reversed(first, last, constant(end - start) if first is None else None, direction):
        start, end = end, start
        scale = -scale
    inverse = {variable: (t - rest - lag) / slope}
    reads = {other: sp.expand(other.xreplace(inverse)) for other in times}
    if times:
        # This is set directly, so that it is exact even if the slope is a Float.
        reads[time] = t - lag
    return body.xreplace(inverse | reads), start, end, scale


def _is_reversed(
    first: float | None, last: float | None, width: float | None, direction: int
) -> bool:
    """Whether the first lag is the longer one. None stands for what varies."""
    if first is not None and last is not None:
        width = 0 if first == last else last - first
    elif first == 0 or last == math.inf:
        return False
    elif last == 0 or first == math.inf:
        return True
    return width < 0 if width else direction < 0
