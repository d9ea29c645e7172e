"""The nonlinear terms: the tape in truncated power series arithmetic.

Let D multiply each term of a series by its degree. If y = f(x), then D y = f'(x) D x, so the terms
of degree d of y follow from those of f'(x) below d. The tape gets nodes for f'(x), for their own
derivatives, and so on until the set closes (sin needs cos, which needs sin). One rule then serves
every function, and degree d costs a number of products that is polynomial in d.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from delaycc.codegen.derivation import derivatives
from delaycc.codegen.tape import COMPARISONS, Node, Tape
from delaycc.engine.arrays import Array
from delaycc.engine.series.monomials import Monomials

_ALGEBRAIC = ("input", "add", "mul", "chain", "div", "select", "pow", "floor", *COMPARISONS)
# A base that stays above this share of its largest size is safe to divide by.
_CLEAR_OF_ZERO = 0.1


class SeriesPlan:
    """The nodes that the series of `outputs` need. Their constant terms are given to `run`."""

    def __init__(self, tape: Tape, outputs: Sequence[int]) -> None:
        self.tape, self.outputs = tape, outputs
        # Only the nodes that have terms above degree 0 have an operation.
        self.operations: dict[int, Node] = {}
        self.slopes: dict[int, tuple[int, ...]] = {}
        needed: set[int] = set()
        pending = list(outputs)
        while pending:
            node = pending.pop()
            if node in needed:
                continue
            needed.add(node)
            operation = self._operation(node) if tape.varies[node] else Node("const")
            op, args, _ = operation
            if op == "const":
                continue
            self.operations[node] = operation
            if op == "pow" and tape.varies[args[1]]:
                by_base = tape.div(tape.mul(args[1], node), args[0])
                self.slopes[node] = by_base, tape.mul(node, tape.node("log", args[0]))
            elif op == "lookup":
                raise NotImplementedError("A table of the state has no power series.")
            elif op not in _ALGEBRAIC:
                self.slopes[node] = derivatives.partials(tape, node)
            pending += [*args, *self.slopes.get(node, ())]
        self.nodes = sorted(needed)

    def run(self, basis: Monomials, inputs: Array, constants: Array) -> Array:
        """The series of the outputs, of shape (outputs, terms, points).

        `inputs` has the shape (inputs, terms, points), and `constants` (nodes, points).
        """
        values = np.zeros((len(self.nodes), *inputs.shape[1:]), dtype=inputs.dtype)
        values[:, 0] = constants
        series = dict(zip(self.nodes, values, strict=True))
        varying = sorted(self.operations)
        # A branch that is not taken may be NaN.
        with np.errstate(all="ignore"):
            for degree in range(1, basis.order + 1):
                terms = basis.of_degree(degree)
                for node in varying:
                    op, _, value = self.operations[node]
                    series[node][terms] = (
                        inputs[int(value), terms]
                        if op == "input"
                        else self._terms(node, series, basis, degree)
                    )
        return np.array([series[output] for output in self.outputs])

    def _operation(self, node: int) -> Node:
        return self.tape.nodes[node]

    def _terms(self, node: int, series: dict[int, Array], basis: Monomials, degree: int) -> Array:
        """The node's terms of one degree. They are still zero in `series` when this is called."""
        op, args, _ = self.operations[node]
        terms = basis.of_degree(degree)
        y = series[node]
        a, b = series[args[0]], series[args[-1]]
        result: Array
        if node in self.slopes:
            result = y[terms]
            for argument, slope in zip(args, self.slopes[node], strict=True):
                result = result + basis.product(series[argument], series[slope], degree, (1, 0))
            result = result / degree
        elif op == "add":
            result = a[terms] + b[terms]
        elif op in ("mul", "chain"):
            if not self.tape.varies[args[0]]:
                result = a[0] * b[terms]
            elif not self.tape.varies[args[1]]:
                result = a[terms] * b[0]
            else:
                result = basis.product(a, b, degree)
            if op == "chain":
                result = np.where(a.any(axis=0) & b.any(axis=0), result, 0)
        elif op == "div":
            result = (a[terms] - basis.product(y, b, degree)) / b[0]
        elif op == "select":
            result = np.where(a[0] != 0, series[args[1]][terms], b[terms])
        elif op == "pow":
            result = self._power(a, b[0], y, basis, degree)
        else:
            result = y[terms]
        return result

    def _power(self, x: Array, exponent: Array, y: Array, basis: Monomials, degree: int) -> Array:
        """`power_terms`, which divides by x, and what replaces it where x may pass zero."""
        n = float(exponent[0].real)
        if n.is_integer() and n >= 0 and not (x[0].real > _CLEAR_OF_ZERO * abs(x[0]).max()).all():
            known = basis.up_to(degree)
            return _whole_power(x[: len(known)], int(n), known)[basis.of_degree(degree)]
        vanishes = (x[0] == 0) & ((degree < n) | ~x.any(axis=0))
        return np.where(vanishes, 0, power_terms(x, n, y, basis, degree))


def power_terms(x: Array, exponent: float, y: Array, basis: Monomials, degree: int) -> Array:
    """The terms of one degree of y = x^exponent, from x D y = exponent y D x."""
    result: Array = basis.product(x, y, degree, (exponent, -1)) / (degree * x[0])
    return result


def _whole_power(x: Array, exponent: int, basis: Monomials) -> Array:
    """The series of x^exponent, by repeated squaring."""
    power = np.zeros_like(x)
    power[0] = 1
    for bit in reversed(f"{exponent:b}"):
        if bit == "1":
            power = basis.multiply(power, x)
        x = basis.multiply(x, x)
    return power
