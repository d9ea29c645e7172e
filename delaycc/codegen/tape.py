"""The neutral form under every back end: straight-line code in which no operation repeats.

A node is an index into `Tape.nodes`, and each node refers only to earlier ones. Leaves are
`const` (a number), `time`, `input` and `slot` (run-time data). `lookup` holds a table's index.
Truth values are the numbers 0 and 1, and NaN passes through them, so that no comparison hides it.
`impulse` is the derivative of the delta function of the order that it holds. It is printed, and
never compiled.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from delaycc.model.tables import Table

SWITCHES = ("positive", "nonnegative")
# A seam is "positive" between two formulas for one smooth function, so it is no switch.
COMPARISONS = (*SWITCHES, "seam")


class Node(NamedTuple):
    op: str
    args: tuple[int, ...] = ()
    value: float = 0


class Tape:
    """A growing list of nodes. Asking twice for the same operation gives the same node."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.tables: list[Table] = []
        # This says for each node whether it depends on an input.
        self.varies: list[bool] = []
        # These are the factors of each constant that is a product, from which it prints exactly.
        self.factors: dict[int, tuple[int, int]] = {}
        self._meanings: dict[int, Node] = {}
        self._known: dict[Node, int] = {}
        self.zero = self.const(0.0)
        self.one = self.const(1.0)

    def node(self, op: str, *args: int, value: float = 0) -> int:
        key = Node(op, args, value)
        index = self._known.get(key)
        if index is None:
            index = self._known[key] = len(self.nodes)
            self.nodes.append(key)
            self.varies.append(op == "input" or any(self.varies[a] for a in args))
        return index

    def const(self, value: float) -> int:
        return self.node("const", value=float(value))

    def constant(self, node: int) -> float | None:
        """The node's value, if it is a literal number."""
        return self.nodes[node].value if self.nodes[node].op == "const" else None

    def add(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return a if b == self.zero else b
        return self.node("add", min(a, b), max(a, b))

    def sub(self, a: int, b: int) -> int:
        return self.add(a, self.neg(b))

    def neg(self, a: int) -> int:
        return self.mul(self.const(-1), a)

    def mul(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return self.zero
        if self.one in (a, b):
            return a if b == self.one else b
        x, y = self.constant(a), self.constant(b)
        if x is not None and y is not None:
            count = len(self.nodes)
            product = self.const(x * y)
            if product == count:
                self.factors[product] = a, b
            return product
        return self.node("mul", min(a, b), max(a, b))

    def div(self, a: int, b: int) -> int:
        return a if b == self.one else self.node("div", a, b)

    def power(self, a: int, exponent: int) -> int:
        """A whole power, by repeated squaring."""
        if exponent < 0:
            return self.div(self.one, self.power(a, -exponent))
        if exponent < 2:
            return a if exponent else self.one
        half = self.power(a, exponent // 2)
        return self.mul(self.mul(half, half), a if exponent % 2 else self.one)

    def select(self, condition: int, then: int, otherwise: int) -> int:
        return self.node("select", condition, then, otherwise)

    def sign(self, x: int) -> int:
        both = self.add(self.node("positive", x), self.node("nonnegative", x))
        return self._named(self.sub(both, self.one), "sign", x)

    def abs(self, x: int) -> int:
        return self._named(self.mul(self.sign(x), x), "abs", x)

    def step(self, x: int, at_zero: int) -> int:
        """Heaviside's function."""
        rest = self.mul(self.node("nonnegative", x), at_zero)
        return self._named(self.select(self.node("positive", x), self.one, rest), "step", x)

    def max(self, a: int, b: int) -> int:
        return self._named(self.select(self.node("positive", self.sub(b, a)), b, a), "max", a, b)

    def min(self, a: int, b: int) -> int:
        return self._named(self.select(self.node("positive", self.sub(b, a)), a, b), "min", a, b)

    def meaning(self, node: int) -> Node:
        """The node, or the function with a kink or a jump that it spells out in comparisons."""
        return self._meanings.get(node) or self.nodes[node]

    def _named(self, node: int, function: str, *args: int) -> int:
        if self.constant(node) is None:
            self._meanings.setdefault(node, Node(function, args))
        return node

    def lookup(self, table: Table, argument: int) -> int:
        self.tables.append(table)
        return self.node("lookup", argument, value=len(self.tables) - 1)

    def cone(self, outputs: Iterable[int]) -> list[int]:
        """The nodes that the outputs need, in the order of evaluation."""
        seen = set(outputs)
        stack = list(seen)
        while stack:
            for argument in self.nodes[stack.pop()].args:
                if argument not in seen:
                    seen.add(argument)
                    stack.append(argument)
        return sorted(seen)
