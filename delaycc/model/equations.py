"""From equations as users write them to an explicit real system of first order."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import sympy as sp
from sympy.matrices.exceptions import NonInvertibleMatrixError

from delaycc.errors import ModelError, warn
from delaycc.model import definitions
from delaycc.model.canonical import Canonicaliser
from delaycc.model.complex_numbers import Pair, joined, part_names, parts, settled
from delaycc.model.equation_forms import Equation, listed_equations
from delaycc.model.event_checks import canonical_event, complex_targets, warn_of_equalities
from delaycc.model.events import Event, mapped
from delaycc.model.extent import require_shallow
from delaycc.model.forms import RATE, TIME, Form
from delaycc.model.lags import Lag
from delaycc.model.parameters import ParameterSet
from delaycc.model.reads import Rate
from delaycc.model.sharing import SharingTuple, nodes_of, replaced
from delaycc.model.states import States
from delaycc.model.symbols import t
from delaycc.model.written import complex_in
from delaycc.printing.names import listing

_NAMED_I = "For a parameter named I, use sympy.Symbol('I')."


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


class _Sides(NamedTuple):
    """The canonical sides of the differential equation for the written state `name`."""

    name: str
    left: Form
    right: Form

    @property
    def imaginary(self) -> sp.Expr:
        """The imaginary part of their difference, which is 0 in a real equation."""
        return parts(settled(joined(0, parts(self.right.expr)[1] - parts(self.left.expr)[1])))[1]


def first_order(
    given: object,
    parameters: ParameterSet,
    formulas: Mapping[str, sp.Expr],
    events: Sequence[Event],
    history: object,
) -> tuple[FirstOrder, ParameterSet]:
    """The canonical system, and the parameters with the symbols that it uses.

    A state is complex if its history is, or its equation, or a value that an event gives it. That
    may make others complex, so the equations are read again until no more are found.
    """
    equations = listed_equations(given, formulas)
    orders = {equation.state: equation.order for equation in equations}
    written = [state.__name__ for state in orders]
    constants = {*parameters.symbols, *parameters.complex_parts}
    definitions.require_new_names(formulas, set(written), constants)
    complex_states = complex_in(history, written, parameters)
    is_complex = False
    while True:
        states = States(orders, {*constants, *formulas}, complex_states)
        canonical = Canonicaliser(states, parameters, defining=True)
        canonical.is_complex |= is_complex
        for name in definitions.in_order(formulas):
            canonical.define(name, formulas[name])
        sides = [_sides(equation, states, canonical) for equation in equations]
        if canonical.met_imaginary_unit and not canonical.is_complex:
            is_complex = True
            continue
        found = {one.name for one in sides if one.imaginary != 0}
        found |= set(written) & complex_targets(events, canonical)
        if not complex_states:
            _check_meaning_of_i(sides, found, parameters, canonical)
        if found <= complex_states:
            break
        complex_states |= found
    solved = _highest_derivatives(sides, states)
    rhs = []
    for chain in states.chains.values():
        functions = [states.functions[position] for position in chain]
        rhs += [*(function(t) for function in functions[1:]), solved[Rate(functions[-1](t))]]
    if formulas:
        require_shallow(sp.Tuple(*rhs), "An equation, with the definitions that it uses,")
    uses = 0
    for one in sides:
        uses |= one.left.uses | one.right.uses
    checked = []
    for number, event in enumerate(events, 1):
        event, more = canonical_event(event, number, states, parameters, canonical)
        checked.append(mapped(event, lambda expr: replaced(expr, solved)) if more & RATE else event)
        uses |= more
    warn_of_equalities(checked, states, rhs)
    _keep_quantities(formulas, states, constants, canonical, solved)
    lags = [lag for lag in canonical.lags.values() if not all(end.is_number for end in lag.ends)]
    names = ("t", *states.names, *constants, *states.quantities, *states.complex_parts)
    system = FirstOrder(
        states=states,
        rhs=SharingTuple(rhs) if formulas else tuple(rhs),
        lags=tuple(lags),
        names=frozenset((*names, *canonical.bound_names)),
        is_autonomous=not uses & TIME,
        events=tuple(checked),
    )
    return system, parameters.as_used(canonical.used)


def _sides(equation: Equation, states: States, canonical: Canonicaliser) -> _Sides:
    name = equation.state.__name__
    where = f"the equation for {name}"
    if equation.is_threshold:
        condition = sp.Add(equation.left, sp.Mul(-1, equation.right))
        states.thresholds[name] = canonical(condition, where).expr
        return _Sides(name, canonical(sp.Derivative(condition, t), where), Form(sp.S.Zero, 0))
    right = canonical.complex(equation.right, where)
    if equation.left is not None:
        return _Sides(name, canonical.complex(equation.left, where), right)
    rates = _highest(name, states)
    return _Sides(name, Form(Pair(*rates) if len(rates) == 2 else rates[0], 0), right)


def _highest(name: str, states: States) -> list[sp.Expr]:
    """The highest derivative of a written state, or of each of its two parts."""
    chains = [states.chains[part] for part in states.complex_parts.get(name, [name])]
    return [Rate(states.functions[chain[-1]](t)) for chain in chains]


def _check_meaning_of_i(
    sides: list[_Sides], found: Collection[str], parameters: ParameterSet, canonical: Canonicaliser
) -> None:
    """Speak up where SymPy's imaginary unit I seems to stand for a current or another parameter."""
    if not canonical.met_imaginary_unit:
        return
    used = nodes_of(*canonical.used, *parameters.definitions.values())
    if "I" in parameters.symbols and "I" not in {str(node) for node in used if node.is_Symbol}:
        raise ModelError(
            "The equations hold SymPy's I, which is the complex number √−1, and nothing uses "
            f"the parameter I. {_NAMED_I}"
        )
    if found and not any(t in nodes_of(one.imaginary) for one in sides):
        warn(
            f"The equation for {listing(sorted(found))} has a constant complex term, so the state "
            f"is taken as complex. SymPy's I is √−1. {_NAMED_I}"
        )


def _keep_quantities(
    names: Collection[str],
    states: States,
    constants: Collection[str],
    canonical: Canonicaliser,
    solved: Mapping[sp.Expr, sp.Expr],
) -> None:
    """Put each definition's formula in `states`, or the two parts of a complex one."""
    taken = {*names, *constants, *states.names}
    for name in names:
        formula, uses = canonical.defined[name]
        if uses & RATE:
            formula = replaced(formula, solved)
        if isinstance(formula, Pair):
            states.complex_parts[name] = part_names(name, taken)
            states.quantities |= zip(states.complex_parts[name], formula.args, strict=True)
        else:
            states.quantities[name] = formula


def _highest_derivatives(sides: list[_Sides], states: States) -> dict[sp.Expr, sp.Expr]:
    """The formula for each `Rate(x(t))`."""
    solved = {}
    implicit = {}
    unknowns = {}
    for name, left, right in sides:
        # A real state has one rate, and so takes the real parts only.
        rows = zip(_highest(name, states), parts(left.expr), parts(right.expr), strict=False)
        for rate, left_part, right_part in rows:
            if left_part == rate and not right.uses & RATE:
                solved[rate] = right_part
            else:
                unknowns[rate] = sp.Dummy(name)
                implicit[rate] = left_part - right_part
    if implicit:
        known = solved | unknowns
        found = _solve({unknowns[rate]: replaced(rest, known) for rate, rest in implicit.items()})
        solved |= {rate: found[unknown] for rate, unknown in unknowns.items()}
    return solved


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
