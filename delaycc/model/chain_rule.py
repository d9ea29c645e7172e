"""The time derivative of a canonical expression."""

from collections.abc import Callable

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.model.complex_numbers import Pair, joined
from delaycc.model.reads import Rate, delay_of
from delaycc.model.sharing import nodes_of, replaced
from delaycc.model.symbols import t


def time_derivative(expr: sp.Expr) -> sp.Expr:
    """d/dt of `expr`, in which each x(time) gives `Rate(x(time))` times the rate of that time.

    The result is not canonical yet. Where SymPy knows no derivative, it holds a `Derivative`.
    """
    return _Differentiation({t: sp.S.One})(expr)


def differentiated_call(expr: sp.Expr) -> tuple[sp.Expr, int] | None:
    """(x(time), k), if `expr` is one of SymPy's ways to write x's k-th derivative at that time."""
    derivative = expr.expr if isinstance(expr, sp.Subs) else expr
    if not (isinstance(derivative, sp.Derivative) and isinstance(derivative.expr, AppliedUndef)):
        return None
    call = derivative.expr
    variables, counts = zip(*derivative.variable_count, strict=True)
    if call.args != variables or not counts[0].is_Integer:
        return None
    if derivative is expr:
        return call, int(counts[0])
    return (call.func(*expr.point), int(counts[0])) if variables == expr.variables else None


class _Differentiation:
    """The derivative along a motion in which the parts in `known` have the given rates."""

    def __init__(self, known: dict[sp.Basic, sp.Expr]) -> None:
        self._known = known

    def __call__(self, expr: sp.Expr) -> sp.Expr:
        if expr not in self._known:
            self._known[expr] = self._of(expr)
        return self._known[expr]

    def _of(self, expr: sp.Expr) -> sp.Expr:
        if not expr.args:
            return sp.S.Zero
        if isinstance(expr, AppliedUndef | Rate):
            return Rate(expr) * self(t - delay_of(expr))
        if isinstance(expr, Pair):
            return joined(*map(self, expr.args))
        if isinstance(expr, sp.Integral):
            return self._integral(expr) if t in nodes_of(expr) else sp.S.Zero
        if isinstance(expr, sp.Piecewise):
            return sp.Piecewise(*((self(value), test) for value, test in expr.args))
        if expr.is_Add:
            return sp.Add(*map(self, expr.args))
        return _through_function(expr, self)

    def _integral(self, expr: sp.Integral) -> sp.Expr:
        """Leibniz's rule for ∫ B ds from a to b, with t − s held so that no x(t − s) moves.

        The derivative is ∫ (∂t + ∂s) B ds + B(a) (1 − a') − B(b) (1 − b').
        """
        *inner, (lag, start, end) = expr.limits
        body = sp.Integral(expr.function, *inner) if inner else expr.function
        inside = _Differentiation({t: sp.S.One, lag: sp.S.One})(body)
        result = sp.S.Zero if inside == 0 else sp.Integral(inside, (lag, start, end))
        for sign, edge in ((1, start), (-1, end)):
            # A kernel has died away at an infinite end.
            if not edge.is_infinite:
                result += sign * replaced(body, {lag: edge}) * (1 - self(edge))
        return result


def _through_function(expr: sp.Expr, rate_of: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """The chain rule for one function of real arguments."""
    moving = {arg: sp.Dummy(real=True) for arg in expr.args if rate_of(arg) != 0}
    if not moving:
        return sp.S.Zero
    outer = expr.func(*(moving.get(arg, arg) for arg in expr.args))
    back = {dummy: arg for arg, dummy in moving.items()}
    terms = []
    for arg, dummy in moving.items():
        slope = outer.diff(dummy)
        if any(isinstance(node, sp.Derivative) for node in nodes_of(slope)):
            return sp.Derivative(expr, t, evaluate=False)
        terms.append(replaced(slope, back) * rate_of(arg))
    return sp.Add(*terms)
