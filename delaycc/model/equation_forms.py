"""The forms in which users write equations, brought to one equation for each state."""

import reprlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Set
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.errors import ModelError
from delaycc.model.states import state_and_order
from delaycc.printing.names import listing

_FORMS = "Give a mapping {x: right-hand side}, or a list of sympy.Eq(x(t).diff(t), ...)."


class Equation(NamedTuple):
    """An equation of some order for `state`. A left side of None is its highest derivative.

    In a threshold the sides are equal themselves, and their derivatives give the equation.
    """

    state: Any
    order: int
    left: sp.Expr | None
    right: object
    is_threshold: bool = False


def listed_equations(given: object, defined: Collection[str]) -> list[Equation]:
    """The equation of each state, in order. `defined` are the names of the definitions."""
    equations = _from_mapping(given) if isinstance(given, Mapping) else _from_list(given, defined)
    if not equations:
        raise ModelError(f"The model has no equations. {_FORMS}")
    return equations


def _from_mapping(given: Mapping[Any, object]) -> list[Equation]:
    equations = []
    names = set()
    for key, right in given.items():
        parsed = state_and_order(key)
        if parsed is None and isinstance(key, sp.Symbol):
            raise ModelError(
                f"The state {key} is a Symbol. Make it with dc.states({key.name!r}), "
                f"and write {key}(t) in the equations."
            )
        if parsed is None:
            raise ModelError(f"{key!r} is not a state. Use x, x(t) or x(t).diff(t) as a key.")
        state, order = parsed
        if state.__name__ in names:
            raise ModelError(f"There are two equations for {state}. Keep one.")
        names.add(state.__name__)
        if isinstance(right, sp.Eq) and not order:
            equations.append(Equation(state, 1, right.lhs, right.rhs, is_threshold=True))
        else:
            equations.append(Equation(state, max(order, 1), None, right))
    return equations


def _from_list(given: object, defined: Collection[str]) -> list[Equation]:
    sides = list(_sides(given))
    functions: dict[str, Any] = {}
    orders: dict[str, int] = {}
    found = []
    for left, right in sides:
        derivatives = [*_derivatives(left), *_derivatives(right)]
        derivatives = [pair for pair in derivatives if pair[0].__name__ not in defined]
        for function, order in derivatives:
            functions.setdefault(function.__name__, function)
            orders[function.__name__] = max(order, orders.get(function.__name__, 0))
        found.append([(function.__name__, order) for function, order in derivatives])
    choices = [[name for name, order in named if order == orders[name]] for named in found]
    known = {*orders, *defined}
    for row, (left, right) in enumerate(sides):
        if not found[row]:
            delays = _unknown_delays(left, right, known)
            choices[row] = list(delays)
            functions |= delays
            orders |= dict.fromkeys(delays, 1)
    if len(sides) != len(orders):
        raise ModelError(
            f"There are {len(sides)} equations for the derivatives of {len(orders)} states "
            f"({listing(orders)}). Give one equation for each state."
        )
    names = _assign_states(choices, orders)
    return [
        Equation(functions[name], orders[name], left, right, is_threshold=not named)
        for name, (left, right), named in zip(names, sides, found, strict=True)
    ]


def _unknown_delays(left: sp.Expr, right: sp.Expr, known: Collection[str]) -> dict[str, Any]:
    """The functions that an equation with no derivative may set: those in an integral's ends."""
    ends = sp.Tuple(*(integral.limits for integral in sp.Tuple(left, right).atoms(sp.Integral)))
    calls = sorted(ends.atoms(AppliedUndef), key=str)
    delays = {call.name: call.func for call in calls if call.name not in known}
    if not delays:
        raise ModelError(
            f"The equation {left} = {right} has no derivative of a state at t. Write "
            "x(t).diff(t), not x.diff(t), and give an algebraic relation in definitions=."
        )
    return delays


def _assign_states(choices: list[list[str]], names: Iterable[str]) -> list[str]:
    """The state that each equation is for, given those whose highest derivatives it holds.

    The equations with the fewest choices go first, and each takes its first choice that is still
    free. An equation that is left with none takes a state that is left over.
    """
    assigned: dict[int, str] = {}
    free = dict.fromkeys(names)
    for row in sorted(range(len(choices)), key=lambda row: len(choices[row])):
        available = [name for name in choices[row] if name in free]
        if available:
            assigned[row] = available[0]
            del free[available[0]]
    left_over = iter(free)
    return [assigned.get(row) or next(left_over) for row in range(len(choices))]


def _sides(given: object) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """The two sides of each scalar equation. A lone expression is equal to zero."""
    if isinstance(given, Set | sp.Set):
        raise ModelError(
            "The equations are in a set, which has no order. Put them in a list: [eq1, eq2]."
        )
    if isinstance(given, sp.Eq) and given.lhs.is_Matrix:
        left, right = (sp.Matrix(side.doit(deep=False)) for side in given.args)
        if left.shape != right.shape:
            raise ModelError(f"The sides of {given} differ in shape. Make them the same.")
        yield from zip(left, right, strict=True)
    elif isinstance(given, sp.Eq):
        yield given.lhs, given.rhs
    elif isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping):
        for item in given:
            yield from _sides(item)
    elif isinstance(given, sp.Expr):
        yield given, sp.S.Zero
    elif given is True or given is False or given is sp.true or given is sp.false:
        raise ModelError(
            f"An equation has turned into {given}. Write sympy.Eq(left, right) in place of "
            "left == right, and x(t).diff(t) in place of x.diff(t). Look for a NaN in it too."
        )
    else:
        raise ModelError(f"{reprlib.repr(given)} is not an equation. {_FORMS}")


def _derivatives(side: sp.Expr) -> list[tuple[Any, int]]:
    """The function and order of each derivative of a state at t, the highest first."""
    found: list[tuple[Any, int]] = []
    for derivative in side.atoms(sp.Derivative):
        plain = isinstance(derivative.expr, AppliedUndef)
        parts = [derivative] if plain else derivative.doit().atoms(sp.Derivative)
        found += filter(None, map(state_and_order, parts))
    return sorted(found, key=lambda parsed: (-parsed[1], parsed[0].__name__))
