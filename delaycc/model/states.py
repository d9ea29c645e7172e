"""A model's states, with those that stand for the derivatives in an equation of higher order."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef, UndefinedFunction

from delaycc import limits
from delaycc.errors import ModelError
from delaycc.model.complex_numbers import part_names
from delaycc.model.declaration import plain
from delaycc.model.symbols import fresh_name, stand_in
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


def _name_and_order(key: object) -> tuple[str, int]:
    """The name and the order of derivative in a key, or an empty name if it has none."""
    if isinstance(key, str | sp.Symbol):
        return str(key), 0
    parsed = state_and_order(key)
    return (parsed[0].__name__, parsed[1]) if parsed else ("", 0)


class States:
    """The states in order. `chains[name]` holds the positions of x, x', ... below x's order.

    `written` names the states as the user wrote them. `complex_parts` has the names of the two
    parts of each complex state or definition. Once the model has been made, `quantities` has the
    canonical formula of each real definition, and `thresholds` has an expression that stays 0 for
    each state that a threshold sets.
    """

    def __init__(
        self,
        orders: Mapping[Any, int],
        taken: Collection[str],
        complex_states: Collection[str] = (),
    ) -> None:
        """Take each written function with the order of its equation, and the names to avoid."""
        self.written: tuple[str, ...] = tuple(function.__name__ for function in orders)
        self.complex_parts: dict[str, tuple[str, str]] = {}
        self.quantities: dict[str, sp.Expr] = {}
        self.thresholds: dict[str, sp.Expr] = {}
        used = {"t", *taken, *self.written}
        real_orders: dict[Any, int] = {}
        for function, order in orders.items():
            name = function.__name__
            if name == "t" or name in taken:
                other = "time" if name == "t" else "a parameter"
                raise ModelError(f"{name} is both a state and {other}. Rename one of them.")
            if name in complex_states:
                self.complex_parts[name] = part_names(name, used)
                used.update(self.complex_parts[name])
                real_orders |= {sp.Function(part): order for part in self.complex_parts[name]}
            else:
                real_orders[function] = order
        limits.require(sum(real_orders.values()), limits.STATES, "states", "Use a smaller model.")
        functions: list[Any] = []
        self.chains: dict[str, range] = {}
        for function, order in real_orders.items():
            name = function.__name__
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

    def regroup(self, complex_parts: Mapping[str, tuple[str, str]]) -> None:
        """Take some of the real states or definitions as the parts of complex ones."""
        self.complex_parts |= complex_parts
        wholes = {part: name for name, both in complex_parts.items() for part in both}
        self.written = tuple(dict.fromkeys(wholes.get(name, name) for name in self.written))

    def chain_from(self, name: str) -> range:
        """The positions of a state and of the states that are its derivatives."""
        position = self.positions[name]
        chains = (chain for chain in self.chains.values() if position in chain)
        return range(position, next(chains).stop)

    def complex_positions(self, key: object) -> tuple[int, int] | None:
        """The positions of the two parts of a complex state or of its derivative, or else None."""
        name, order = _name_and_order(key)
        real, imaginary = self.complex_parts.get(name, ("", ""))
        if order >= len(self.chains.get(real, ())):
            return None
        return self.positions[real] + order, self.positions[imaginary] + order

    def index(self, key: object) -> int:
        """The position of a state that is given as x, x(t), "x" or, if added, x(t).diff(t).

        A part of a complex state may also be given as re(E(t)) or im(E(t)).
        """
        if isinstance(key, sp.re | sp.im) and (both := self.complex_positions(key.args[0])):
            return both[1] if isinstance(key, sp.im) else both[0]
        name, order = _name_and_order(key)
        name = stand_in(name, self.names)
        if not name:
            raise ModelError(f"{key!r} is not a state. Name one as x, x(t) or 'x'.")
        if both := self.complex_positions(key):
            real, imaginary = (self.names[position] for position in both)
            raise ModelError(
                f"{key} is complex, and here one real state is needed. Name its real part "
                f"{real!r} or its imaginary part {imaginary!r}."
            )
        if name in self.quantities or self.complex_parts.get(name, [""])[0] in self.quantities:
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
