"""The linear terms: the rules of differentiation, and the sparse Jacobian in reverse mode."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

from delaycc.codegen.tape import COMPARISONS, Tape


def partials(tape: Tape, node: int) -> tuple[int, ...]:
    """The derivative by each argument of the node's meaning, as nodes."""
    op, args, value = tape.meaning(node)
    one, zero = tape.one, tape.zero
    x = args[0]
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
        # This is n x^(n-1), and not n x^n / x, which is NaN at x = 0.
        lowered = tape.node("pow", x, tape.sub(args[1], one))
        return chain(tape, args[1], lowered), chain(tape, node, tape.node("log", x))
    if op == "atan2":
        radius = tape.add(tape.mul(x, x), tape.mul(args[1], args[1]))
        return tape.div(args[1], radius), tape.neg(tape.div(x, radius))
    if op in ("max", "min"):
        second_is_larger = tape.step(tape.sub(args[1], x), zero)
        slopes = tape.sub(one, second_is_larger), second_is_larger
        return slopes if op == "max" else slopes[::-1]
    if op == "impulse":
        return (tape.node("impulse", x, value=value + 1),)
    if op == "lookup":
        return (tape.lookup(tape.tables[int(value)].derivative(), x),)
    return (_slope(tape, op, x, node),)


def _slope(tape: Tape, op: str, x: int, y: int) -> int:
    """dy/dx for y = op(x)."""
    one = tape.one
    square = tape.mul(x, x)

    def inverse(a: int) -> int:
        return tape.div(one, a)

    def inverse_root(a: int) -> int:
        return inverse(tape.node("sqrt", a))

    def bell() -> int:
        return tape.mul(tape.const(2 / math.sqrt(math.pi)), tape.node("exp", tape.neg(square)))

    rules: dict[str, Callable[[], int]] = {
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
        "erf": bell,
        "erfc": lambda: tape.neg(bell()),
        "abs": lambda: tape.sign(x),
        "sign": lambda: tape.mul(tape.const(2), tape.node("impulse", x)),
        "step": lambda: tape.node("impulse", x),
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
    """The entries that are not identically zero, as (output, input, node).

    An output's weight on a node is its derivative by that node. Each node, from the last to the
    first, hands its weight on to its arguments, times its partial derivatives.
    """
    entries = []
    known: dict[int, list[tuple[int, int]]] = {}
    for row, output in enumerate(outputs):
        weights = {output: tape.one}
        for node in reversed(tape.cone([output])):
            weight = weights.get(node, tape.zero)
            if weight == tape.zero or not tape.varies[node]:
                continue
            op, args, value = tape.meaning(node)
            if op == "input":
                entries.append((row, int(value), weight))
                continue
            if node not in known:
                known[node] = list(zip(args, partials(tape, node), strict=True))
            for argument, slope in known[node]:
                if tape.varies[argument]:
                    term = chain(tape, weight, slope)
                    weights[argument] = tape.add(weights.get(argument, tape.zero), term)
    return entries


def between_jumps(
    tape: Tape, entries: Sequence[tuple[int, int, int]]
) -> list[tuple[int, int, int]]:
    """The entries of a Jacobian with each delta function as 0, which it is away from its jump."""
    replaced = {node: tape.zero for node, (op, _, _) in enumerate(tape.nodes) if op == "impulse"}
    if not replaced:
        return list(entries)
    # The chain rule puts a delta function only into sums and products.
    rebuild: dict[str, Callable[[int, int], int]] = {
        "add": tape.add,
        "mul": tape.mul,
        "chain": partial(chain, tape),
    }
    for node in tape.cone(node for _, _, node in entries):
        op, args, _ = tape.nodes[node]
        if op in rebuild and any(argument in replaced for argument in args):
            replaced[node] = rebuild[op](*(replaced.get(argument, argument) for argument in args))
    kept = [(row, source, replaced.get(node, node)) for row, source, node in entries]
    return [entry for entry in kept if entry[2] != tape.zero]
