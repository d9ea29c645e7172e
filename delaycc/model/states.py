"""A model's states, with those that stand for the derivatives in an equation of higher order."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from delaycc import limits
from delaycc.errors import ModelError
from delaycc.model.declaration import plain
from delaycc.model.symbols import fresh_name
from delaycc.printing.names import listing, suggestion


def is_time(expr: object) -> bool:
    """Whether `expr` is a symbol named t, whatever its assumptions."""
    return isinstance(expr, sp.Symbol) and expr.name == "t"


def state_and_order(key: Any) -> tuple[Any, int] | None:
    """The function and the order of derivative in x, "x", x(t) or x(t).diff(t, k), or None."""
    order = 0
    if isinstance(key, sp.Derivative) and all(
        is_time(variable) and count.is_Integer for variable, count in key.variable_count
    ):
        order = int(key.derivative_count)
        key = key.expr
    if isinstance(key, AppliedUndef) and len(key.args) == 1 and is_time(key.args[0]):
        return key.func, order
    if isinstance(key, str) and key:
        return sp.Function(str(key)), 0
    return (plain(key), 0) if isinstance(key, UndefinedFunction) else None


class States:
    """The states in order. `chains[name]` holds the positions of x, x', ... below x's order.

    `quantities` has the canonical formula of each definition, once the model has been made.
    """

    def __init__(self, orders: Mapping[Any, int], taken: Collection[str]) -> None:
        """Take each written function with the order of its equation, and the names to avoid."""
        limits.require(sum(orders.values()), limits.STATES, "states", "Use a smaller model.")
        used = {"t", *taken, *(function.__name__ for function in orders)}
        functions: list[Any] = []
        self.chains: dict[str, range] = {}
        for function, order in orders.items():
            name = function.__name__
            if name == "t" or name in taken:
                other = "time" if name == "t" else "a parameter"
                raise ModelError(f"{name} is both a state and {other}. Rename one of them.")
            self.chains[name] = range(len(functions), len(functions) + order)
            functions.append(function)
            stem = re.split(r"(?<=.)[\d_]", name)[0]
            for k in range(1, order):
                added = fresh_name(f"{stem}{'d' * k}ot{name[len(stem) :]}", used)
                used.add(added)
                functions.append(sp.Function(added))
        self.functions = tuple(functions)
        self.names: tuple[str, ...] = tuple(function.__name__ for function in functions)
        self.positions = {name: position for position, name in enumerate(self.names)}
        self.quantities: dict[str, sp.Expr] = {}

    def chain_from(self, name: str) -> range:
        """The positions of a state and of the states that are its derivatives."""
        position = self.positions[name]
        chains = (chain for chain in self.chains.values() if position in chain)
        return range(position, next(chains).stop)

    def index(self, key: object) -> int:
        """The position of a state that is given as x, x(t), "x" or, if added, x(t).diff(t)."""
        if isinstance(key, str | sp.Symbol):
            name, order = str(key), 0
        elif parsed := state_and_order(key):
            name, order = parsed[0].__name__, parsed[1]
        else:
            raise ModelError(f"{key!r} is not a state. Name one as x, x(t) or 'x'.")
        if name in self.quantities:
            raise ModelError(
                f"{name} is a definition, not a state: its value follows from its formula. "
                f"Name one of the states ({listing(self.names)})."
            )
        if name not in self.positions:
            raise ModelError(f"The model has no state {name}. {suggestion(name, self.names)}")
        if order >= len(self.chains.get(name, [0])):
            raise ModelError(f"{key} is not a state. {suggestion(name, self.names)}")
        return self.positions[name] + order

    def by_position(self, given: Mapping[Any, object], what: str) -> dict[int, object]:
        """A user's mapping from states, keyed by position."""
        result: dict[int, object] = {}
        for key, value in given.items():
            position = self.index(key)
            if position in result:
                raise ModelError(f"{what} names {self.names[position]} twice. Keep one entry.")
            result[position] = value
        return result
