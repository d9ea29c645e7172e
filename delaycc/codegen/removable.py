"""Quotients that are 0/0 at one point and smooth through it.

As typed, they are NaN at that point, and their Taylor terms are rounding noise near it. A gating
rate like (V + 40)/(1 − exp(−(V + 40)/10)) is recognized in a product, and computed as a multiple of
B(w) = w/(exp(w) − 1).
"""

from __future__ import annotations

import cmath
import math
import random
from collections.abc import Callable, Iterable
from functools import reduce

import sympy as sp
from numpy.polynomial import Polynomial
from sympy.core.function import AppliedUndef

from delaycc.codegen.tape import Tape

# Beyond this |w| the quotient loses under half a digit at each order of its series.
_NEAR = 3.0
# With this many levels, the continued fraction reaches round-off up to _NEAR.
_DEPTH = 12
# SymPy's arithmetic on floats leaves an exact ratio off by no more than this relative error.
_SAME = 1e-12


def bernoulli(tape: Tape, w: int) -> int:
    """B(w). Near 0 it is z coth z − z, for z = w/2 and z coth z = 1 + z²/(3 + z²/(5 + ...))."""
    above, below = Polynomial([2 * _DEPTH + 1]), Polynomial([1])
    for level in range(2 * _DEPTH - 1, 0, -2):
        above, below = level * above + Polynomial([0, 0.25]) * below, above
    even = tape.div(_even(tape, w, above.coef), _even(tape, w, below.coef))
    near = tape.sub(even, tape.mul(tape.const(0.5), w))
    return _joined(tape, w, near, tape.div(w, tape.node("expm1", w)))


def sinc(tape: Tape, w: int) -> int:
    near = _even(tape, w, [(-1) ** k / math.factorial(2 * k + 1) for k in range(2 * _DEPTH)])
    return _joined(tape, w, near, tape.div(tape.node("sin", w), w))


def _even(tape: Tape, w: int, coefficients: Iterable[float]) -> int:
    """The polynomial in w², by Horner's rule."""
    square = tape.mul(w, w)
    terms = [tape.const(term) for term in coefficients]
    return reduce(lambda total, term: tape.add(tape.mul(total, square), term), reversed(terms))


def _joined(tape: Tape, w: int, near: int, far: int) -> int:
    return tape.select(tape.node("seam", tape.sub(tape.mul(w, w), tape.const(_NEAR**2))), far, near)


def split_gating(
    product: sp.Expr, is_fixed: Callable[[sp.Basic], bool]
) -> tuple[sp.Expr, list[sp.Expr]] | None:
    """w and some factors, such that the product is B(w) times those factors."""
    for divisor in product.args:
        if not (divisor.is_Pow and divisor.exp == -1 and divisor.base.is_Add):
            continue
        found = _vanishing(divisor.base, is_fixed)
        if found is None:
            continue
        w, size = found
        for factor in product.args:
            ratio = None if factor.is_Pow or is_fixed(factor) else _ratio(factor, w, is_fixed)
            if ratio is not None:
                others = [other for other in product.args if other not in (factor, divisor)]
                return w, [ratio / size, *others]
    return None


def _vanishing(e: sp.Expr, is_fixed: Callable[[sp.Basic], bool]) -> tuple[sp.Expr, sp.Expr] | None:
    """w and a, if the sum is a · (exp(w) − 1)."""
    if len(e.args) != 2:
        return None
    constant, term = e.args if is_fixed(e.args[0]) else e.args[::-1]
    if not is_fixed(constant) or is_fixed(term):
        return None
    weight, rest = (-term / constant).as_coeff_Mul()
    factors = sp.Mul.make_args(rest)
    if weight > 0 and all(isinstance(factor, sp.exp) for factor in factors):
        return sp.Add(sp.log(weight), *(factor.args[0] for factor in factors)), -constant
    return None


def _ratio(factor: sp.Expr, w: sp.Expr, is_fixed: Callable[[sp.Basic], bool]) -> sp.Expr | None:
    """factor / w, if it holds only parameters and numbers."""
    reads = sorted(w.atoms(AppliedUndef, sp.Integral), key=sp.default_sort_key)
    names = {read: sp.Dummy() for read in reads}
    factor, w = factor.xreplace(names), w.xreplace(names)
    variables = [name for name in names.values() if w.has(name)]
    if not variables:
        return None
    ratio = sp.factor_terms(factor.diff(variables[0])) / sp.factor_terms(w.diff(variables[0]))
    if ratio.has(*names.values()) or not is_fixed(ratio):
        return None
    # The slopes are in this ratio. Two random points show whether the values are too.
    symbols = sorted(factor.free_symbols | w.free_symbols, key=str)
    draw = random.Random(0)
    for _ in range(2):
        point = {symbol: sp.Float(draw.uniform(1, 2)) for symbol in symbols}
        try:
            one, other = (complex(side.xreplace(point)) for side in (factor, ratio * w))
        except TypeError:
            # It holds a table, which SymPy cannot evaluate.
            return None
        if not cmath.isclose(one, other, rel_tol=_SAME):
            return None
    return ratio
