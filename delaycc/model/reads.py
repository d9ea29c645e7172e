"""The ways in which a canonical expression reads the past."""

from collections.abc import Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.model.sharing import holds, nodes_of
from delaycc.model.symbols import t
from delaycc.model.values import evaluate


class Rate(sp.Function):  # type: ignore[misc]
    """`Rate(x(time))` is the derivative x' at that time, with no factor from the chain rule."""

    nargs = 1

    def _eval_derivative(self, variable: sp.Expr) -> sp.Expr:
        """A change of the time moves it by the next derivative. It is independent of x(time)."""
        call, _ = _call_and_primes(self)
        moved = call.args[0].diff(variable) if isinstance(call, AppliedUndef) else sp.S.Zero
        return Rate(self) * moved

    def _sympystr(self, printer: Any) -> str:
        call, primes = _call_and_primes(self)
        if not isinstance(call, AppliedUndef):
            return f"({printer._print(call)}){primes}"
        return f"{call.func.__name__}{primes}({printer._print(call.args[0])})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        call, primes = _call_and_primes(self)
        whole = printer._print(call)
        if isinstance(call, AppliedUndef):
            name, bracket, time = whole.partition(r"{\left(")
            text = f"{{{name}}}{primes}{bracket}{time}"
        else:
            text = rf"{{\left({whole}\right){primes}}}"
        return f"{text}^{{{exp}}}" if exp else text


def _call_and_primes(read: sp.Expr) -> tuple[sp.Expr, str]:
    """What is inside any number of rates, and a prime for each."""
    primes = ""
    while isinstance(read, Rate):
        (read,) = read.args
        primes += "'"
    return read, primes


def delay_of(call: sp.Expr) -> sp.Expr:
    """t − time, for a canonical x(time) or its `Rate`. It is s for x(t - s) under an integral."""
    call, _ = _call_and_primes(call)
    return sp.Add(t, *[-term for term in sp.Add.make_args(call.args[0])])


def is_fixed(read: sp.Expr) -> bool:
    """Whether the delay of a call or a `Rate` is constant, or both ends of a window are."""
    lags = read.limits[0][1:] if isinstance(read, sp.Integral) else [delay_of(read)]
    return not any(t in nodes_of(lag) for lag in lags)


def is_present(call: sp.Expr, parameters: Mapping[sp.Symbol, float]) -> bool:
    """Whether a call always reads the present state, as x(t - tau) does when tau is 0."""
    return is_fixed(call) and evaluate(delay_of(call), parameters) == 0


def is_window(expr: sp.Basic) -> bool:
    """Whether `expr` is a distributed delay: an integral with a state in it."""
    return isinstance(expr, sp.Integral) and holds(expr, AppliedUndef)


def reads_of(expr: sp.Basic) -> list[sp.Expr]:
    """The distinct calls x(time), their rates and the windows in `expr`, not looking inside any."""
    found = []
    seen = set()
    pending = [expr]
    while pending:
        node = pending.pop()
        if node in seen:
            continue
        seen.add(node)
        if isinstance(node, AppliedUndef | Rate) or is_window(node):
            found.append(node)
        else:
            pending.extend(reversed(node.args))
    return found
