"""The rules of the derivation, with SymPy expressions as their results."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.codegen.derivation import derivatives
from delaycc.codegen.derivation.series import SeriesPlan, power_terms
from delaycc.codegen.lowering import Lowering
from delaycc.codegen.raising import Raising
from delaycc.codegen.tape import Node, Tape
from delaycc.engine.arrays import Array
from delaycc.engine.series.monomials import Monomials, monomials
from delaycc.model.reads import Rate, is_window


def derivative(expr: sp.Expr, change: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """The first-order change in `expr`, when each outermost read r moves by change(r).

    All quantities are real. A Piecewise is differentiated branch by branch, and the jump of a sign
    or a Heaviside gives a DiracDelta.
    """
    inputs: dict[sp.Expr, int] = {}

    def position(leaf: sp.Expr) -> int | None:
        if isinstance(leaf, AppliedUndef | Rate) or is_window(leaf):
            return inputs.setdefault(leaf, len(inputs))
        return None

    if not expr.has(AppliedUndef):
        return sp.S.Zero
    lowering = Lowering(position)
    entries = derivatives.jacobian(lowering.tape, [lowering(expr)])
    raising = Raising(lowering.tape, lowering.lowered)
    changes = [change(read) for read in inputs]
    return sp.Add(*(raising(node) * changes[k] for _, k, node in entries if changes[k] != 0))


class SymbolicSeries(SeriesPlan):
    """The series rules in one variable, with expressions in place of numbers.

    Numbers on a grid never fall on a kink. Expressions hold there too, so these series keep the
    delta functions of Abs, Max, Min, sign and Heaviside.
    """

    def __init__(self, tape: Tape, outputs: Sequence[int], raising: Raising, order: int) -> None:
        self._raising = raising
        self._basis = monomials(1, order)
        super().__init__(tape, outputs)

    def expand(self, inputs: Sequence[Sequence[sp.Expr]]) -> list[list[sp.Expr]]:
        """The terms of each output from degree 1 up, given those of each input."""
        raising = self._raising
        series = np.full((len(inputs), len(self._basis), 1), sp.S.Zero)
        for position, terms in enumerate(inputs):
            series[position, 1 : 1 + len(terms), 0] = [raising.sealed(term) for term in terms]
        constants = np.array([[raising.sealed(raising(node))] for node in self.nodes])
        outputs = self.run(self._basis, series, constants)[:, 1:, 0]
        return [[raising.unsealed(sp.S(term)) for term in terms] for terms in outputs]

    def _operation(self, node: int) -> Node:
        operation = self._raising.operation(node)
        # The derivatives of a delta function never close, but those beyond the order add nothing.
        if operation.op == "impulse" and operation.value >= self._basis.order:
            return Node("const")
        return operation

    def _terms(self, node: int, series: dict[int, Array], basis: Monomials, degree: int) -> Array:
        op, args, value = self.operations[node]
        if op == "select":
            then, otherwise = (sp.S(series[argument][degree, 0]) for argument in args)
            term = self._raising.select(int(value), then, otherwise)
        else:
            term = super()._terms(node, series, basis, degree)[0, 0]
        if op == "add" and all(self.tape.varies[argument] for argument in args):
            # A sum of several changes stays whole. Its powers would have a great many terms.
            return np.array([[self._raising.placeholder(self._raising.unsealed(sp.S(term)))]])
        # Like terms collect once products are multiplied out, so the size grows polynomially.
        return np.array([[sp.expand_mul(term)]])

    def _power(self, x: Array, exponent: Array, y: Array, basis: Monomials, degree: int) -> Array:
        raising = self._raising
        base = x.copy()
        base[0, 0] = raising.placeholder(raising.unsealed(x[0, 0]))
        return power_terms(base, raising.unsealed(exponent[0]), y, basis, degree)
