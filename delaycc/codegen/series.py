"""The tape in truncated power series arithmetic.

Let D multiply each term of a series by its degree. If y = f(x), then D y = f'(x) D x, so the terms
of degree d of y follow from those of f'(x) below d. The tape gets nodes for f'(x), for their own
derivatives, and so on until the set closes (sin needs cos, which needs sin). One rule then serves
every function, and degree d costs a number of products that is polynomial in d.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from delaycc.codegen.derivatives import partials
from delaycc.codegen.tape import COMPARISONS, Tape
from delaycc.engine.arrays import Array
from delaycc.engine.series.monomials import Monomials

_ALGEBRAIC = ("input", "add", "mul", "chain", "div", "select", "pow", "floor", *COMPARISONS)


class SeriesPlan:
    """The nodes that the series of `outputs` need. Their constant terms come from native code."""

    def __init__(self, tape: Tape, outputs: Sequence[int]) -> None:
        self.tape, self.outputs = tape, outputs
        self.slopes: dict[int, tuple[int, ...]] = {}
        needed: set[int] = set()
        fresh = list(outputs)
        while fresh:
            nodes = [node for node in tape.cone(fresh) if node not in needed]
            needed.update(nodes)
            fresh = []
            for node in nodes:
                op, args, _ = tape.nodes[node]
                if not tape.varies[node]:
                    continue
                if op == "pow" and tape.varies[args[1]]:
                    by_base = tape.div(tape.mul(args[1], node), args[0])
                    self.slopes[node] = by_base, tape.mul(node, tape.node("log", args[0]))
                elif op == "lookup":
                    raise NotImplementedError("A table of the state has no power series.")
                elif op not in _ALGEBRAIC:
                    self.slopes[node] = partials(tape, node)
                fresh += self.slopes.get(node, ())
        self.nodes = sorted(needed)

    def run(self, basis: Monomials, inputs: Array, constants: Array) -> Array:
        """The series of the outputs, of shape (outputs, terms, points).

        `inputs` has the shape (inputs, terms, points), and `constants` (nodes, points).
        """
        tape = self.tape
        values = np.zeros((len(self.nodes), *inputs.shape[1:]), dtype=inputs.dtype)
        values[:, 0] = constants
        series = dict(zip(self.nodes, values, strict=True))
        varying = [node for node in self.nodes if tape.varies[node]]
        with np.errstate(all="ignore"):  # a branch that is not taken may be NaN
            for degree in range(1, basis.order + 1):
                terms = basis.of_degree(degree)
                for node in varying:
                    op, _, value = tape.nodes[node]
                    series[node][terms] = (
                        inputs[int(value), terms]
                        if op == "input"
                        else self._terms(node, series, basis, degree)
                    )
        return np.array([series[output] for output in self.outputs])

    def _terms(self, node: int, series: dict[int, Array], basis: Monomials, degree: int) -> Array:
        """The node's terms of one degree. They are still zero in `series` when this is called."""
        op, args, _ = self.tape.nodes[node]
        terms, y = basis.of_degree(degree), series[node]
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
            result = _power_terms(a, float(b[0, 0].real), y, basis, degree)
        else:
            result = y[terms]
        return result


def _power_terms(x: Array, exponent: float, y: Array, basis: Monomials, degree: int) -> Array:
    """Terms of y = x^exponent, from x D y = exponent y D x.

    That divides by x. A whole exponent is multiplied out instead, since x may then pass zero.
    """
    if exponent.is_integer() and exponent >= 0 and not (x[0].real > 0.1 * abs(x[0]).max()).all():
        known = basis.up_to(degree)
        power, square = np.zeros_like(x[: len(known)]), x[: len(known)]
        power[0] = 1
        for bit in reversed(f"{int(exponent):b}"):
            power = known.multiply(power, square) if bit == "1" else power
            square = known.multiply(square, square)
        return power[basis.of_degree(degree)]
    result = basis.product(x, y, degree, (exponent, -1)) / (degree * x[0])
    vanishes = (x[0] == 0) & ((degree < exponent) | ~x.any(axis=0))
    return np.where(vanishes, 0, result)
