"""Sparse Jacobians, by reverse-mode differentiation of the tape."""

from __future__ import annotations

import math
from collections.abc import Sequence

from delaycc.codegen.tape import COMPARISONS, Tape


def partials(tape: Tape, node: int) -> tuple[int, ...]:
    """The node's derivative by each of its arguments, as nodes."""
    op, args, value = tape.nodes[node]
    one, zero, x = tape.one, tape.zero, args[0]
    if op in (*COMPARISONS, "floor"):
        return (zero,)
    if op == "add":
        return one, one
    if op in ("mul", "chain"):
        return args[1], x
    if op == "div":
        return tape.div(one, args[1]), tape.neg(tape.div(node, args[1]))
    if op == "select":
        return zero, tape.select(x, one, zero), tape.select(x, zero, one)
    if op == "pow":
        # n x^(n-1), and not n x^n / x, which is NaN at x = 0.
        lowered = tape.node("pow", x, tape.sub(args[1], one))
        return chain(tape, args[1], lowered), chain(tape, node, tape.node("log", x))
    if op == "atan2":
        radius = tape.add(tape.mul(x, x), tape.mul(args[1], args[1]))
        return tape.div(args[1], radius), tape.neg(tape.div(x, radius))
    if op == "lookup":
        return (tape.lookup(tape.tables[int(value)].derivative(), x),)
    return (_slope(tape, op, x, node),)


def _slope(tape: Tape, op: str, x: int, y: int) -> int:
    """dy/dx for y = op(x)."""
    one, square = tape.one, tape.mul(x, x)

    def inverse(a: int) -> int:
        return tape.div(one, a)

    def inverse_root(a: int) -> int:
        return inverse(tape.node("sqrt", a))

    def bell(sign: int) -> int:
        height = tape.const(sign * 2 / math.sqrt(math.pi))
        return tape.mul(height, tape.node("exp", tape.neg(square)))

    rules = {
        "exp": lambda: y,
        "expm1": lambda: tape.node("exp", x),
        "log": lambda: inverse(x),
        "log1p": lambda: inverse(tape.add(one, x)),
        "sqrt": lambda: tape.div(tape.const(0.5), y),
        "sin": lambda: tape.node("cos", x),
        "cos": lambda: tape.neg(tape.node("sin", x)),
        "tan": lambda: tape.add(one, tape.mul(y, y)),
        "sinh": lambda: tape.node("cosh", x),
        "cosh": lambda: tape.node("sinh", x),
        "tanh": lambda: tape.sub(one, tape.mul(y, y)),
        "asin": lambda: inverse_root(tape.sub(one, square)),
        "acos": lambda: tape.neg(inverse_root(tape.sub(one, square))),
        "atan": lambda: inverse(tape.add(one, square)),
        "asinh": lambda: inverse_root(tape.add(one, square)),
        "acosh": lambda: inverse_root(tape.sub(square, one)),
        "atanh": lambda: inverse(tape.sub(one, square)),
        "erf": lambda: bell(1),
        "erfc": lambda: bell(-1),
    }
    return rules[op]()


def chain(tape: Tape, a: int, b: int) -> int:
    """A product in the chain rule: zero if either factor is, even where the other is not finite.

    So a branch that is not taken, or an exponential that overflows in a sigmoid, adds no NaN.
    """
    if tape.constant(a) is not None or tape.constant(b) is not None:
        return tape.mul(a, b)
    return tape.node("chain", a, b)


def jacobian(tape: Tape, outputs: Sequence[int]) -> list[tuple[int, int, int]]:
    """The entries that are not identically zero, as (output, input, node)."""
    entries = []
    known: dict[int, tuple[int, ...]] = {}
    for row, output in enumerate(outputs):
        weights = {output: tape.one}
        for node in reversed(tape.cone([output])):
            weight = weights.get(node, tape.zero)
            if weight == tape.zero or not tape.varies[node]:
                continue
            op, args, value = tape.nodes[node]
            if op == "input":
                entries.append((row, int(value), weight))
                continue
            if node not in known:
                known[node] = partials(tape, node)
            for argument, partial in zip(args, known[node], strict=True):
                if tape.varies[argument]:
                    term = chain(tape, weight, partial)
                    weights[argument] = tape.add(weights.get(argument, tape.zero), term)
    return entries
