"""A rotation's action on expressions, and a model in the frame that turns with it.

With x(t) = exp(ωtG) y(t), the states y obey the same equations, but for two changes. A state at an
earlier time is turned back by the angle that the frame has covered since, and ω (G y + g) is taken
from the right-hand side.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef

from delaycc.model.model import Model, assemble, parts_of
from delaycc.model.parameters import ParameterSet
from delaycc.model.reads import Rate
from delaycc.model.sharing import nodes_of
from delaycc.model.symbols import t

States = Sequence[sp.FunctionClass]
# A projection's diagonal is this close to 1 only if it is 1.
_ROUNDING = 1e-14


class Rotating(Protocol):
    """The generator G (x − centre) + drift, with exp(θG) = I + Σ (cos(mθ) − 1) P + sin(mθ) J.

    `planes` lists each m with its P and J.
    """

    @property
    def planes(self) -> list[tuple[int, NDArray[Any], NDArray[Any]]]: ...

    @property
    def centre(self) -> NDArray[Any]: ...

    @property
    def drift(self) -> NDArray[Any]: ...


def rotated(rotation: Rotating, angle: sp.Expr, vector: Sequence[sp.Expr]) -> tuple[sp.Expr, ...]:
    """exp(θG) v. A force enters the turning frame as this, with minus the frame's angle."""
    return tuple(_rotated(rotation, angle, i, vector.__getitem__) for i in range(len(vector)))


def flowed(rotation: Rotating, angle: sp.Expr, state: Sequence[sp.Expr]) -> tuple[sp.Expr, ...]:
    """The state after the rotation by an angle."""
    return tuple(_flowed(rotation, angle, i, state.__getitem__) for i in range(len(state)))


def in_turning_frame(
    expressions: Sequence[sp.Expr],
    states: States,
    rotation: Rotating,
    rate: sp.Expr,
    angle: sp.Expr = sp.S.Zero,
) -> tuple[sp.Expr, ...]:
    """Canonical expressions in x, written for y, where x(s) = exp((angle + rate (s − t)) G) y(s).

    So `angle` is the frame's at the present time. An invariant expression does not depend on it.
    """
    index = {state: i for i, state in enumerate(states)}
    new: dict[sp.Basic, sp.Expr] = {}

    def read(call: sp.Expr, slope: bool) -> sp.Expr:
        time = new[call.args[0]]
        turned = angle - rate * sp.Add(t, *[-term for term in sp.Add.make_args(time)])

        def value(j: int) -> sp.Expr:
            return states[j](time)

        def derivative(j: int) -> sp.Expr:
            return Rate(value(j)) + rate * _velocity(rotation, j, value)

        if slope:
            return _rotated(rotation, turned, index[call.func], derivative)
        return _flowed(rotation, turned, index[call.func], value)

    for node in nodes_of(*expressions):
        if isinstance(node, Rate):
            new[node] = read(node.args[0], slope=True)
        elif isinstance(node, AppliedUndef) and node.func in index:
            new[node] = read(node, slope=False)
        else:
            args = tuple(new[arg] for arg in node.args)
            new[node] = node if args == node.args else node.func(*args)
    return tuple(new[expression] for expression in expressions)


def corotating(
    model: Model, rotations: Sequence[Rotating], rates: Sequence[float]
) -> tuple[Model, tuple[sp.Symbol, ...]]:
    """An equivariant model in the turning frame, and its new parameter for each rate.

    The states keep their names, and there is no history.
    """
    parts = parts_of(model)
    states, rhs, names = model.states, model.rhs, model.names
    symbols = []
    for rotation in rotations:
        name = next(name for name in _rate_names(len(names)) if name not in names)
        names |= {name}
        rate = sp.Symbol(name, real=True)
        symbols.append(rate)
        rhs = tuple(
            term - rate * _velocity(rotation, i, lambda j: states[j](t))
            for i, term in enumerate(in_turning_frame(rhs, states, rotation, rate))
        )
    old = parts.parameters
    parameters = ParameterSet(
        old.symbols | {symbol.name: symbol for symbol in symbols},
        old.values | dict(zip(symbols, map(float, rates), strict=True)),
        old.definitions,
        old.facts,
    )
    system = parts.system._replace(rhs=rhs, names=names)
    turning = assemble(parts._replace(system=system, parameters=parameters, history=None))
    return turning, tuple(symbols)


def _rate_names(count: int) -> list[str]:
    return ["Omega", *(f"Omega_{k}" for k in range(2, count + 2))]


def _number(value: float) -> sp.Expr:
    whole = round(value)
    is_whole = abs(value - whole) < _ROUNDING * abs(whole) or value == 0
    return sp.Integer(whole) if is_whole else sp.Float(float(value))


def _rotated(
    rotation: Rotating, angle: sp.Expr, i: int, component: Callable[[int], sp.Expr]
) -> sp.Expr:
    """Component i of exp(θG) v."""
    factors = {i: sp.S.One}
    for m, projection, quarter in rotation.planes:
        for j in np.flatnonzero((projection[i] != 0) | (quarter[i] != 0)).tolist():
            along, across = _number(projection[i, j]), _number(quarter[i, j])
            change = along * sp.cos(m * angle) - along + across * sp.sin(m * angle)
            factors[j] = factors.get(j, sp.S.Zero) + change
    return sp.Add(*(factor * component(j) for j, factor in factors.items()))


def _flowed(
    rotation: Rotating, angle: sp.Expr, i: int, component: Callable[[int], sp.Expr]
) -> sp.Expr:
    """Component i of the state after the rotation."""
    about = _rotated(rotation, angle, i, lambda j: component(j) - _number(rotation.centre[j]))
    return about + _number(rotation.centre[i]) + angle * _number(rotation.drift[i])


def _velocity(rotation: Rotating, i: int, component: Callable[[int], sp.Expr]) -> sp.Expr:
    """Component i of G x + g."""
    terms = [
        m * _number(quarter[i, j]) * (component(j) - _number(rotation.centre[j]))
        for m, _, quarter in rotation.planes
        for j in np.flatnonzero(quarter[i]).tolist()
    ]
    return sp.Add(*terms, _number(rotation.drift[i]))
