"""From SymPy expressions to a tape."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.codegen.removable import bernoulli, sinc, split_gating
from delaycc.codegen.tape import Tape
from delaycc.errors import ModelError
from delaycc.model.reads import Rate
from delaycc.model.symbols import t
from delaycc.model.tables import Lookup
from delaycc.model.values import evaluate

_DIRECT = {
    *("exp", "expm1", "log", "log1p", "erf", "erfc", "floor"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
}
# These functions are written in terms of others, in native code and in exported code alike.
REWRITES: dict[str, Callable[..., sp.Expr]] = {
    "sec": lambda x: 1 / sp.cos(x),
    "csc": lambda x: 1 / sp.sin(x),
    "cot": lambda x: sp.cos(x) / sp.sin(x),
    "sech": lambda x: 1 / sp.cosh(x),
    "csch": lambda x: 1 / sp.sinh(x),
    "coth": lambda x: 1 / sp.tanh(x),
    "acot": lambda x: sp.atan(1 / x),
    "asec": lambda x: sp.acos(1 / x),
    "acsc": lambda x: sp.asin(1 / x),
    "acoth": lambda x: sp.atanh(1 / x),
    "ceiling": lambda x: -sp.floor(-x, evaluate=False),
    "frac": lambda x: x - sp.floor(x),
    "Mod": lambda x, y: x - y * sp.floor(x / y),
    "log2": lambda x: sp.log(x) / sp.log(2),
    "log10": lambda x: sp.log(x) / sp.log(10),
    # Every quantity is real, and SymPy writes these where it does not know that.
    "re": lambda x: x,
    "conjugate": lambda x: x,
    "im": lambda x: sp.S.Zero,
    "UnevaluatedExpr": lambda x: x,
}
# Larger whole powers go to pow(), whose rounding error does not grow with the exponent.
_LARGEST_UNROLLED_POWER = 64
# A factor beyond this size, or below its inverse, is taken to be split off an exponential.
_EXTREME_FACTOR = 1e100


def _rejoined_exponential(product: sp.Expr) -> sp.Expr | None:
    """SymPy splits exp(2000.0*(x - 0.7)) into 1e-608 and exp(2000.0*x), and neither is a double."""
    factor, rest = product.as_coeff_Mul()
    if not factor.is_Float or 1 / _EXTREME_FACTOR < abs(float(factor)) < _EXTREME_FACTOR:
        return None
    others = list(sp.Mul.make_args(rest))
    found = next((other for other in others if isinstance(other, sp.exp)), None)
    if found is None:
        return None
    others.remove(found)
    whole = sp.exp(found.args[0] + sp.log(abs(factor)), evaluate=False)
    return sp.Mul(sp.sign(factor), whole, *others, evaluate=False)


class Lowering:
    """Writes expressions on one tape.

    `position(expression)` gives the input that a state, an integral or a symbol stands for, or
    None if it is no input. `slots` collects the expressions of parameters alone, which are
    evaluated once for each set of values and passed at run time. `lowered` has the node of each
    expression and of each of its parts.
    """

    def __init__(self, position: Callable[[sp.Expr], int | None]) -> None:
        self.tape = Tape()
        self.slots: list[sp.Expr] = []
        self._position = position
        self.lowered: dict[sp.Basic, int] = {}
        self._fixed: dict[sp.Basic, bool] = {}

    def __call__(self, expression: sp.Basic) -> int:
        node = self.lowered.get(expression)
        if node is None:
            node = self.lowered[expression] = self._lower(expression)
        return node

    def copy(
        self, source: Tape, slots: Sequence[sp.Expr], nodes: Sequence[int], inputs: Sequence[int]
    ) -> list[int]:
        """Some nodes of another tape, written on this one. Its input k is ours `inputs[k]`."""
        tape = self.tape
        copies: dict[int, int] = {}
        for node in source.cone(nodes):
            op, args, value = source.nodes[node]
            parts = [copies[argument] for argument in args]
            if op == "input":
                copies[node] = tape.node(op, value=int(inputs[int(value)]))
            elif op == "slot":
                copies[node] = self(slots[int(value)])
            elif op == "lookup":
                copies[node] = tape.lookup(source.tables[int(value)], *parts)
            elif op in ("add", "mul"):
                copies[node] = tape.node(op, *sorted(parts))
            else:
                copies[node] = tape.node(op, *parts, value=value)
        return [copies[node] for node in nodes]

    def _input(self, expression: sp.Basic) -> int | None:
        is_leaf = isinstance(expression, sp.Symbol | AppliedUndef | Rate | sp.Integral)
        return self._position(expression) if is_leaf else None

    def _is_fixed(self, expression: sp.Basic) -> bool:
        """Whether the expression holds only parameters and numbers."""
        fixed = self._fixed.get(expression)
        if fixed is None:
            fixed = self._fixed[expression] = (
                expression != t
                and not isinstance(expression, Lookup)
                and self._input(expression) is None
                and all(map(self._is_fixed, expression.args))
            )
        return fixed

    def _lower(self, e: sp.Basic) -> int:
        tape = self.tape
        if not isinstance(e, sp.Expr):
            return self._truth(e)
        # A definition in an SBML file may be NaN or infinite.
        if e.is_Rational or e.is_Float or e in (sp.nan, sp.oo, -sp.oo):
            return tape.const(float(e))
        position = self._input(e)
        if position is not None:
            return tape.node("input", value=position)
        if e == t:
            return tape.node("time")
        if e.is_Add:
            return reduce(tape.add, map(self, e.args))
        if e.is_Mul:
            return self._product(e)
        if self._is_fixed(e):
            if not e.free_symbols:
                return tape.const(evaluate(e, {}))
            self.slots.append(e)
            return tape.node("slot", value=len(self.slots) - 1)
        if e.is_Pow:
            return self._power(e.base, e.exp)
        if isinstance(e, Lookup):
            return tape.lookup(e.args[0].table, self(e.args[1]))
        return self._function(e)

    def _product(self, e: sp.Expr) -> int:
        tape = self.tape
        joined = _rejoined_exponential(e)
        if joined is not None:
            return self(joined)
        gating = split_gating(e, self._is_fixed)
        if gating is not None:
            argument, factors = gating
            return tape.mul(bernoulli(tape, self(argument)), self(sp.Mul(*factors, evaluate=False)))
        below = [f for f in e.args if f.is_Pow and f.exp.is_Integer and f.exp.is_negative]
        above = [self(f) for f in e.args if f not in below]
        divisors = [self._power(f.base, -f.exp) for f in below]
        return tape.div(reduce(tape.mul, above, tape.one), reduce(tape.mul, divisors, tape.one))

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> int:
        tape = self.tape
        x = self(base)
        value = tape.constant(self(exponent))
        if value is not None and abs(value) <= _LARGEST_UNROLLED_POWER:
            if value.is_integer():
                return tape.power(x, int(value))
            if value == 0.5:
                return tape.node("sqrt", x)
        return tape.node("pow", x, self(exponent))

    def _function(self, e: sp.Expr) -> int:
        tape = self.tape
        name = type(e).__name__
        if name in _DIRECT:
            return tape.node(name, *map(self, e.args))
        if name in REWRITES:
            return self(REWRITES[name](*e.args))
        if name == "Piecewise":
            result = tape.const(math.nan)
            for value, condition in reversed(e.args):
                if condition == sp.true:
                    result = self(value)
                else:
                    result = tape.select(self(condition), self(value), result)
            return result
        if name in ("Max", "Min"):
            return reduce(tape.max if name == "Max" else tape.min, [self(a) for a in e.args])
        if name == "sinc":
            return sinc(tape, self(e.args[0]))
        if name == "Abs":
            return tape.abs(self(e.args[0]))
        if name == "sign":
            return tape.sign(self(e.args[0]))
        if name == "Heaviside":
            return tape.step(*map(self, e.args))
        if name == "DiracDelta":
            raise ModelError(
                f"{e} cannot be used here. An impulse belongs in the forcing of a simulation, as a "
                "term size*DiracDelta(t - time) or size*dc.impulses(period)."
            )
        raise ModelError(
            f"delaycc cannot compile {name} in {e}. Write it with powers, exp, log, erf, the "
            "trigonometric and hyperbolic functions, Abs, Max, Min, Heaviside, sign or Piecewise."
        )

    def _truth(self, e: sp.Basic) -> int:
        tape = self.tape
        if e in (sp.true, sp.false):
            return tape.one if e == sp.true else tape.zero
        if isinstance(e, sp.Not):
            return tape.sub(tape.one, self(e.args[0]))
        if isinstance(e, sp.And):
            return reduce(lambda a, b: tape.select(a, b, tape.zero), map(self, e.args))
        if isinstance(e, sp.Or):
            return reduce(lambda a, b: tape.select(a, tape.one, b), map(self, e.args))
        if isinstance(e, sp.Rel):
            gap = tape.sub(self(e.lhs), self(e.rhs))
            above, from_zero = tape.node("positive", gap), tape.node("nonnegative", gap)
            equal = tape.sub(from_zero, above)
            holds = {">": above, ">=": from_zero, "==": equal}
            fails = {"<=": above, "<": from_zero, "!=": equal}
            return holds[e.rel_op] if e.rel_op in holds else tape.sub(tape.one, fails[e.rel_op])
        if isinstance(e, sp.ITE | sp.Xor | sp.Implies | sp.Equivalent):
            return self(e.to_nnf())
        raise ModelError(f"delaycc cannot compile {e}. Write a condition with <, >, & and |.")
