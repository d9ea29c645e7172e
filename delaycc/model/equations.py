"""From equations as users write them to an explicit system of first order."""

import reprlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence, Set
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.exceptions import NonInvertibleMatrixError

from delaycc.errors import ModelError
from delaycc.model import definitions
from delaycc.model.canonical import RATE, TIME, Canonicaliser, Form
from delaycc.model.event_checks import canonical_event
from delaycc.model.events import Event, mapped
from delaycc.model.lags import Lag
from delaycc.model.parameters import ParameterSet
from delaycc.model.reads import Rate
from delaycc.model.sharing import replaced
from delaycc.model.states import States, state_and_order
from delaycc.model.symbols import t
from delaycc.printing.names import listing

_FORMS = "Give a mapping {x: right-hand side}, or a list of sympy.Eq(x(t).diff(t), ...)."


class FirstOrder(NamedTuple):
    """The part of a model that does not change with the values of its parameters.

    `lags` are the delays and windows that depend on parameters, to be checked when those change.
    """

    states: States
    rhs: tuple[sp.Expr, ...]
    lags: tuple[Lag, ...]
    names: frozenset[str]
    is_autonomous: bool
    events: tuple[Event, ...] = ()


class _Equation(NamedTuple):
    """An equation for `state`. A left side of None is the state's highest derivative."""

    state: Any
    left: sp.Expr | None
    right: object


def first_order(
    given: object,
    parameters: ParameterSet,
    formulas: Mapping[str, sp.Expr],
    events: Sequence[Event],
) -> tuple[FirstOrder, ParameterSet]:
    """The canonical system, and the parameters with the symbols that it uses."""
    if isinstance(given, Mapping):
        equations, orders = _from_mapping(given)
    else:
        equations, orders = _from_list(given, formulas)
    if not equations:
        raise ModelError(f"The model has no equations. {_FORMS}")
    definitions.require_new_names(formulas, {f.__name__ for f in orders}, parameters.symbols)
    states = States(orders, {*parameters.symbols, *formulas})
    canonical = Canonicaliser(states, parameters, defining=True)
    for name in definitions.in_order(formulas):
        canonical.define(name, formulas[name])
    solved, uses = _highest_derivatives(equations, states, canonical)
    rhs = []
    for chain in states.chains.values():
        functions = [states.functions[position] for position in chain]
        rhs += [*(function(t) for function in functions[1:]), solved[Rate(functions[-1](t))]]
    checked = []
    for number, event in enumerate(events, 1):
        event, more = canonical_event(event, number, states, parameters, canonical)
        checked.append(mapped(event, lambda expr: replaced(expr, solved)) if more & RATE else event)
        uses |= more
    for name in formulas:
        form = canonical(sp.Symbol(name), f"the definition of {name}")
        states.quantities[name] = replaced(form.expr, solved) if form.uses & RATE else form.expr
    lags = [lag for lag in canonical.lags.values() if not all(end.is_number for end in lag.ends)]
    names = ("t", *states.names, *parameters.symbols, *formulas, *canonical.bound_names)
    system = FirstOrder(
        states=states,
        rhs=tuple(rhs),
        lags=tuple(lags),
        names=frozenset(names),
        is_autonomous=not uses & TIME,
        events=tuple(checked),
    )
    return system, parameters.as_used(canonical.used)


def _highest_derivatives(
    equations: list[_Equation], states: States, canonical: Canonicaliser
) -> tuple[dict[sp.Expr, sp.Expr], int]:
    """The formula for each `Rate(x(t))`, and the bits for what the equations depend on."""
    solved = {}
    implicit = {}
    unknowns = {}
    uses = 0
    for state, left, right in equations:
        name = state.__name__
        rate = Rate(states.functions[states.chains[name][-1]](t))
        where = f"the equation for {name}"
        right_form = canonical(right, where)
        left_form = Form(rate, 0) if left is None else canonical(left, where)
        uses |= right_form.uses | left_form.uses
        if left_form.expr == rate and not right_form.uses & RATE:
            solved[rate] = right_form.expr
        else:
            unknowns[rate] = sp.Dummy(name)
            implicit[rate] = left_form.expr - right_form.expr
    if implicit:
        known = solved | unknowns
        found = _solve({unknowns[rate]: replaced(rest, known) for rate, rest in implicit.items()})
        solved |= {rate: found[unknown] for rate, unknown in unknowns.items()}
    return solved, uses


def _from_mapping(given: Mapping[Any, object]) -> tuple[list[_Equation], dict[Any, int]]:
    equations = []
    orders = {}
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
        orders[state] = max(order, 1)
        equations.append(_Equation(state, None, right))
    return equations, orders


def _from_list(given: object, defined: Collection[str]) -> tuple[list[_Equation], dict[Any, int]]:
    sides = list(_sides(given))
    functions: dict[str, Any] = {}
    orders: dict[str, int] = {}
    found = []
    for left, right in sides:
        derivatives = [*_derivatives(left), *_derivatives(right)]
        derivatives = [found for found in derivatives if found[0].__name__ not in defined]
        if not derivatives:
            raise ModelError(
                f"The equation {left} = {right} has no derivative of a state at t. Write "
                "x(t).diff(t), not x.diff(t), and give an algebraic relation in definitions=."
            )
        for function, order in derivatives:
            functions.setdefault(function.__name__, function)
            orders[function.__name__] = max(order, orders.get(function.__name__, 0))
        found.append([(function.__name__, order) for function, order in derivatives])
    if len(sides) != len(orders):
        raise ModelError(
            f"There are {len(sides)} equations for the derivatives of {len(orders)} states "
            f"({listing(orders)}). Give one equation for each state."
        )
    choices = [[name for name, order in named if order == orders[name]] for named in found]
    equations = [
        _Equation(functions[name], left, right)
        for name, (left, right) in zip(_assign_states(choices, orders), sides, strict=True)
    ]
    return equations, {eq.state: orders[eq.state.__name__] for eq in equations}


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


def _solve(residuals: dict[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """Solve M r + f = 0 for the highest derivatives r."""
    rates = list(residuals)
    zero = dict.fromkeys(rates, sp.S.Zero)
    unknowns = {rate: residual.free_symbols & zero.keys() for rate, residual in residuals.items()}
    edges = [(rate, other) for rate in rates for other in unknowns[rate]]
    solved: dict[sp.Symbol, sp.Expr] = {}
    for block in sp.utilities.iterables.connected_components((rates, edges)):
        system = sp.Matrix([residuals[rate] for rate in block])
        mass = system.jacobian(block)
        try:
            if mass.has(*block):
                raise NonInvertibleMatrixError
            rest = -system.xreplace(zero)
            solution = rest / mass[0] if len(block) == 1 and mass[0] != 0 else _quotient(mass, rest)
        except NonInvertibleMatrixError:
            raise ModelError(
                f"The equations cannot be solved for the highest derivative of "
                f"{listing(rate.name for rate in block)}. They must be linear in these "
                "derivatives, and determine each of them."
            ) from None
        solved.update(zip(block, solution, strict=True))
    return solved


def _quotient(mass: sp.Matrix, rest: sp.Matrix) -> sp.Matrix:
    """M⁻¹ f. Cramer's rule divides by det M alone; a pivot could vanish though M is regular."""
    if all(entry.is_Number for entry in mass):
        return mass.inv() * rest
    determinant = mass.det(method="berkowitz")
    if sp.expand(determinant) == 0:
        raise NonInvertibleMatrixError
    return mass.adjugate() * rest / determinant
