"""How the printed derivation writes its functions, their derivatives and its integrals.

The cycle is written with the model's own states. The deviation from it is q, and the adjoint is
z; with several states they are q_x, z_x and so on. If the model uses one of our names, then ours
gets an accent.
"""

from __future__ import annotations

from typing import Any

import sympy as sp

from delaycc.model.model import Model
from delaycc.model.reads import Rate
from delaycc.model.symbols import fresh_name

_TIME = sp.Dummy("u")
# The order of a higher derivative is written as a number.
_MOST_PRIMES = 3


class Prime(sp.Subs):  # type: ignore[misc]
    """SymPy's form for a derivative at some time, printed as x'(time), x''(time) and so on."""

    def _primed(self, printer: Any, bracket: str) -> tuple[str, int, str] | None:
        """The printed name, the order and the printed time, while it is one function's."""
        derivative = self.expr
        if not isinstance(derivative, sp.Derivative) or derivative.expr.args != self.variables:
            return None
        whole = printer._print(derivative.expr.func(*self.point, evaluate=False))
        name, _, time = whole.partition(bracket)
        return name, int(derivative.derivative_count), bracket + time

    def _sympystr(self, printer: Any) -> str:
        parts = self._primed(printer, "(")
        if parts is None:
            return str(printer._print_Subs(self))
        name, order, time = parts
        primes = "'" * order if order <= _MOST_PRIMES else f"^({order})"
        return name + primes + time

    def _latex(self, printer: Any) -> str:
        parts = self._primed(printer, r"{\left(")
        if parts is None:
            return str(printer._print_Subs(self))
        name, order, time = parts
        primes = r"\prime" * order if order <= _MOST_PRIMES else f"({order})"
        return f"{{{name}}}^{{{primes}}}{time}"


def derivative_at(function: sp.FunctionClass, order: int, time: sp.Expr) -> sp.Expr:
    """A derivative of a function at a time, as the canonical form writes it."""
    read = function(time)
    for _ in range(order):
        read = Rate(read)
    return read


def with_primes(expr: sp.Expr) -> sp.Expr:
    """The expression with a `Prime` for each `Rate`, so that SymPy can evaluate it."""

    def primed(inner: sp.Expr) -> sp.Expr:
        if isinstance(inner, Prime):
            return Prime(inner.expr.diff(_TIME), _TIME, *inner.point)
        return Prime(inner.func(_TIME).diff(_TIME), _TIME, *inner.args)

    return expr.replace(Rate, primed) if expr.has(Rate) else expr


def integral(body: sp.Expr, variable: sp.Symbol, *window: sp.Expr) -> sp.Expr:
    """An integral over a window. Its numerical factor goes outside, so that like terms collect."""
    factor, rest = body.as_coeff_Mul()
    if factor == 0:
        return sp.S.Zero
    return factor * sp.Integral(rest, (variable, *window))


def companions(model: Model, letter: str) -> list[sp.FunctionClass]:
    """A new function for each state."""
    taken = set(model.names)
    stem = fresh_name(letter, taken)
    if len(model.states) == 1:
        return [sp.Function(stem)]
    functions = []
    for state in model.state_names:
        name = fresh_name(f"{stem}_{state}", taken)
        taken.add(name)
        functions.append(sp.Function(name))
    return functions
