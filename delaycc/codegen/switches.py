"""The switches of a tape: nodes whose sign changes wherever its outputs are not smooth."""

from __future__ import annotations

import math
from collections.abc import Iterable

from delaycc.codegen.tape import SWITCHES, Tape

# These are spelled out in comparisons, but are continuous wherever their arguments are.
_KINKS = ("abs", "max", "min")


def switch_of(tape: Tape, node: int) -> int | None:
    """The node whose sign changes where this one operation jumps, or None if it is smooth."""
    op, args, _ = tape.nodes[node]
    if op in (*SWITCHES, "atan2"):
        return args[0]
    if op == "floor":
        return tape.node("sin", tape.mul(tape.const(math.pi), args[0]))
    return None


def switches_of(tape: Tape, nodes: Iterable[int]) -> list[int]:
    """The distinct switches of some operations."""
    found = (switch_of(tape, node) for node in nodes)
    return list(dict.fromkeys(switch for switch in found if switch is not None))


def jumps_of(tape: Tape, outputs: Iterable[int]) -> list[int]:
    """The switches at which the outputs may jump. Every Piecewise is taken to be able to."""
    seen = set(outputs)
    pending = list(seen)
    while pending:
        node = pending.pop()
        meaning = tape.meaning(node)
        for argument in meaning.args if meaning.op in _KINKS else tape.nodes[node].args:
            if argument not in seen:
                seen.add(argument)
                pending.append(argument)
    return switches_of(tape, sorted(seen))
