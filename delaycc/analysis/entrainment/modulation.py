"""The force that the modulation of parameters amounts to, exactly and to first order."""

from __future__ import annotations

from collections.abc import Mapping

import sympy as sp

from delaycc.codegen.derivation.symbolic import derivative
from delaycc.model.model import Model
from delaycc.model.reads import Rate, is_window
from delaycc.model.symbols import t

# The past has no second derivative to read, so that is a central difference over this part of the
# period. Its error, about 1e-9, touches only the equations of first order.
_SLOPE_STEP = 1e-5


def modulation(
    model: Model, changes: Mapping[sp.Symbol, sp.Expr], strength: sp.Symbol, period: float
) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """What p → p + strength · change adds to each equation, and its slope at the strength 0."""
    # While it is differentiated by, the strength stands as one more read.
    size = sp.Function(strength.name)(t)

    def motion(read: sp.Expr) -> sp.Expr:
        """How a read changes with the strength. It moves along the past if its time does."""
        if read == size:
            return sp.S.One
        if not read.has(size):
            return sp.S.Zero
        if is_window(read):
            integrand, ((lag, low, high),) = read.function, read.limits
            inside = derivative(integrand, motion)
            first, last = (
                integrand.xreplace({lag: end}) * derivative(end, motion) for end in (low, high)
            )
            return last - first + (0 if inside == 0 else sp.Integral(inside, (lag, low, high)))
        if isinstance(read, Rate):
            state, (time,), step = read.args[0].func, read.args[0].args, _SLOPE_STEP * period
            bend = (Rate(state(time + step)) - Rate(state(time - step))) / (2 * step)
            return bend * derivative(time, motion)
        return Rate(read) * derivative(read.args[0], motion)

    moved = {parameter: parameter + size * change for parameter, change in changes.items()}
    terms, slopes = [], []
    for rhs in model.rhs:
        affected = sp.Add(*(term for term in sp.Add.make_args(rhs) if term.has(*moved)))
        changed = affected.xreplace(moved)
        terms.append(changed.xreplace({size: strength}) - affected)
        slopes.append(derivative(changed, motion).xreplace({size: sp.S.Zero}))
    return terms, slopes
