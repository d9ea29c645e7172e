"""The inputs of a tape that are read as angles, through a periodic function or a sawtooth."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from delaycc.codegen.tape import Tape
from delaycc.model.values import evaluate

# The period of each operation in its argument. `floor` is what makes Mod and frac periodic.
_PERIODS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi, "floor": 1.0}


class Angle(NamedTuple):
    """An input, and how many periods of some operation pass for each unit of it."""

    place: int
    frequency: sp.Expr

    def turn(self, parameters: Mapping[sp.Symbol, float]) -> float:
        """How far the input moves in one period."""
        frequency = abs(evaluate(self.frequency, parameters))
        return 1 / frequency if 0 < frequency < math.inf else math.inf


def angles_of(tape: Tape, slots: Sequence[sp.Expr]) -> set[Angle]:
    """The inputs that are terms, with a fixed factor, in the argument of a periodic operation."""
    periodic = [node for node in tape.nodes if node.op in _PERIODS and tape.varies[node.args[0]]]
    pending = {node.args[0]: sp.Float(1 / _PERIODS[node.op]) for node in periodic}
    found = set()

    def fixed(node: int) -> sp.Expr | None:
        op, _, value = tape.nodes[node]
        return sp.Float(value) if op == "const" else slots[int(value)] if op == "slot" else None

    # A node comes after its arguments, so one pass backwards reaches each of them once.
    for node in range(max(pending, default=-1), -1, -1):
        if node not in pending or not tape.varies[node]:
            continue
        frequency = pending[node]
        op, args, value = tape.nodes[node]
        if op == "input":
            found.add(Angle(int(value), frequency))
        elif op == "add":
            pending |= {term: pending.get(term, frequency) for term in args}
        elif op in ("mul", "div"):
            for term, other in (args, args[::-1]) if op == "mul" else (args,):
                factor = fixed(other)
                if factor is not None:
                    scaled = frequency * factor if op == "mul" else frequency / factor
                    pending.setdefault(term, scaled)
    return found
