"""From a tape back to SymPy, for people to read.

A node that was lowered from an expression is raised as that expression. A node that the derivation
added is built from its arguments. While it is built, each sum and function that the user wrote is
sealed in a placeholder, so that SymPy collects like terms and never multiplies that sum out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import sympy as sp

from delaycc.codegen.tape import Node, Tape
from delaycc.model.tables import lookup

# A whole number below this is shown as one, even where the user wrote it as a float.
_LARGEST_WHOLE = 1e6
# The numbers that the rules of differentiation bring in, other than whole ones.
_EXACT = {0.5: sp.S.Half, 2 / math.sqrt(math.pi): 2 / sp.sqrt(sp.pi)}
_FUNCTIONS: dict[str, Callable[..., sp.Expr]] = {
    "abs": sp.Abs,
    "step": sp.Heaviside,
    "max": sp.Max,
    "min": sp.Min,
    "expm1": lambda x: sp.exp(x) - 1,
    "log1p": lambda x: sp.log(1 + x),
}


class Raising:
    """Reads nodes of one tape as expressions. `lowered` has the node of each known expression."""

    def __init__(self, tape: Tape, lowered: Mapping[sp.Basic, int]) -> None:
        self._tape = tape
        self._written: dict[int, sp.Expr] = {}
        self._conditions: dict[int, sp.Basic] = {}
        for expression, node in lowered.items():
            known = self._written if isinstance(expression, sp.Expr) else self._conditions
            known.setdefault(node, expression)
        self._raised: dict[int, sp.Expr] = {}
        self._placeholders: dict[sp.Expr, sp.Dummy] = {}
        self._contents: dict[sp.Dummy, sp.Expr] = {}

    def __call__(self, node: int) -> sp.Expr:
        # A long sum is a deep chain of nodes, so this walk keeps its own stack.
        pending = [node]
        while pending:
            missing = [part for part in self._parts(pending[-1]) if part not in self._raised]
            if missing:
                pending += missing
                continue
            ready = pending.pop()
            if ready not in self._raised:
                self._raised[ready] = self._build(ready)
        return self.unsealed(self._raised[node])

    def sealed(self, expression: sp.Expr) -> sp.Expr:
        """The expression as a product of powers of numbers, parameters and placeholders."""
        if expression.is_Mul:
            return sp.Mul(*map(self.sealed, expression.args))
        if expression.is_Pow:
            return self.placeholder(expression.base) ** expression.exp
        return self.placeholder(expression)

    def placeholder(self, expression: sp.Expr) -> sp.Expr:
        """One symbol for the whole expression. A number or a parameter stands for itself."""
        if expression.is_Atom:
            return expression
        if expression not in self._placeholders:
            symbol = self._placeholders[expression] = sp.Dummy()
            self._contents[symbol] = expression
        return self._placeholders[expression]

    def unsealed(self, expression: sp.Expr) -> sp.Expr:
        """The expression with the contents of its placeholders put back."""
        if expression.is_Atom:
            return self._contents.get(expression, expression)
        joined = expression.replace(lambda part: part.is_Mul, _joined_powers)
        return joined.xreplace(self._contents)

    def select(self, condition: int, then: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
        """`then` where the node `condition` holds, and `otherwise` elsewhere."""
        return _piecewise(self._conditions[condition], then, otherwise)

    def operation(self, node: int) -> Node:
        """What the node means to a reader. The arguments leave out the condition of a select."""
        meaning = self._tape.meaning(node)
        if meaning.op != "select":
            return meaning
        condition, then, otherwise = meaning.args
        if self._tape.nodes[condition].op == "seam":
            # Both sides are one function, and the first is its closed form.
            return Node("add", (then, self._tape.zero))
        return Node("select", (then, otherwise), condition)

    def _parts(self, node: int) -> tuple[int, ...]:
        """The nodes that must be raised before this one."""
        if node in self._written:
            return ()
        return self._tape.factors.get(node) or self.operation(node).args

    def _build(self, node: int) -> sp.Expr:
        op, _, value = self.operation(node)
        parts = [self._raised[part] for part in self._parts(node)]
        if op == "const" and value.is_integer() and abs(value) < _LARGEST_WHOLE:
            return sp.Integer(int(value))
        if node in self._written:
            return self.sealed(self._written[node])
        if op == "const":
            return sp.Mul(*parts) if parts else _EXACT.get(value, sp.Float(value))
        if op == "add":
            return _sum(*parts)
        if op in ("mul", "chain"):
            return _product(*parts)
        if op == "div":
            return _product(parts[0], 1 / parts[1])
        if op == "select":
            return self.select(int(value), *parts)
        arguments = [self.unsealed(part) for part in parts]
        if op == "pow":
            return self.placeholder(arguments[0]) ** arguments[1]
        if op == "impulse":
            return self.sealed(sp.DiracDelta(*arguments, int(value)))
        if op == "lookup":
            return self.sealed(lookup(self._tape.tables[int(value)], *arguments))
        return self.sealed((_FUNCTIONS.get(op) or getattr(sp, op))(*arguments))


def _joined_powers(product: sp.Expr) -> sp.Expr:
    """The product with one power of each base. SymPy alone leaves x^n / x, which is NaN at 0."""
    bases = [factor.as_base_exp()[0] for factor in product.args]
    if len(set(bases)) == len(bases):
        return product
    return sp.Mul(*[base**exponent for base, exponent in product.as_powers_dict().items()])


def _piecewise(condition: sp.Basic, then: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
    rest = otherwise.args if isinstance(otherwise, sp.Piecewise) else [(otherwise, True)]
    return sp.Piecewise((then, condition), *rest)


def _sum(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """a + b, as one Piecewise if both start with the same condition."""
    if not (isinstance(a, sp.Piecewise) and isinstance(b, sp.Piecewise)):
        return a + b
    first, second = a.args[0], b.args[0]
    if first.cond != second.cond:
        return a + b
    rest = _sum(sp.Piecewise(*a.args[1:]), sp.Piecewise(*b.args[1:]))
    return _piecewise(first.cond, _sum(first.expr, second.expr), rest)


def _product(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """a · b, taken inside a Piecewise, so that a branch that is not taken adds no NaN."""
    for pieces, factor in ((a, b), (b, a)):
        if isinstance(pieces, sp.Piecewise):
            return sp.Piecewise(*[(_product(value, factor), when) for value, when in pieces.args])
    return a * b
