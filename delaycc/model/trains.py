"""Endless trains of impulses, inside SymPy expressions."""

from __future__ import annotations

from typing import Any

import sympy as sp

from delaycc.errors import ModelError
from delaycc.model.arguments import ExpressionLike
from delaycc.model.symbols import t
from delaycc.model.values import as_expression


class Train(sp.Function):  # type: ignore[misc]
    """`Train(u, period)` is u less the nearest of 0, period, 2·period and so on.

    It rises through zero with slope 1 at each of those, so its `DiracDelta` is a train of unit
    impulses. Whatever looks for a `DiracDelta` thus finds a train too.
    """

    nargs = 2
    is_real = True

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        time, period = (printer._print(part) for part in self.args)
        text = rf"\left({time}\right) \bmod {period}"
        return rf"\left({text}\right)^{{{exp}}}" if exp else text


def impulses(period: ExpressionLike, first: ExpressionLike = 0) -> sp.Expr:
    """An endless train of unit impulses in `t`, for use in a forcing.

    Multiply it by the size of the jumps. That may depend on `t` and on the states, which are read
    just before each impulse.

    Parameters
    ----------
    period : float or sympy.Expr
        The time between impulses: a positive number, or an expression of parameters.
    first : float or sympy.Expr, optional
        The time of the first impulse.

    Returns
    -------
    sympy.Expr
        The sum of `DiracDelta(t - first - k*period)` over k = 0, 1, 2 and so on.

    Raises
    ------
    ModelError
        If the period is not positive, or either argument is not a finite real constant.

    Examples
    --------
    >>> from delaycc import Model, simulate
    >>> x = sp.Function("x")
    >>> harvest = {x: -x(t) / 2 * impulses(1, first=1)}
    >>> simulate(Model({x: 0}, history=8), [0.5, 1, 3], forcing=harvest)["x"].tolist()
    [8.0, 4.0, 1.0]
    """
    spacing = _constant(period, "The period of the impulses")
    if spacing.is_positive is False:
        raise ModelError(f"The period of the impulses is {spacing}. Give a positive one.")
    return sp.DiracDelta(Train(t - _constant(first, "The time of the first impulse"), spacing))


def _constant(value: object, what: str) -> sp.Expr:
    expr = as_expression(value, what)
    if expr.has(t) or (expr.is_number and not expr.is_real):
        raise ModelError(
            f"{what} is {expr}. Give a finite real number, or an expression of parameters."
        )
    return expr
