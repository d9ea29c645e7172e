"""What a continuous symmetry needs of SymPy: the turning frame of a model, and of a force on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.codegen.fields import FieldCode, lowered
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.integrate.history import fit_past
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.search.guess import Guess
from delaycc.engine.search.recurrence import Return
from delaycc.engine.search.structure import Structure
from delaycc.engine.search.views import recurrences_in
from delaycc.engine.symmetry.algebra import finite_sample
from delaycc.engine.symmetry.finding import is_equivariant
from delaycc.engine.symmetry.rigid import turning_of
from delaycc.engine.symmetry.rotation import Rotation
from delaycc.engine.symmetry.watching import Watcher
from delaycc.model.corotating import corotating, in_turning_frame, rotated
from delaycc.model.histories.record import History
from delaycc.model.model import Model
from delaycc.model.sharing import holds, nodes_of, replaced
from delaycc.model.symbols import t
from delaycc.stages.stored_orbit import StoredOrbit
from delaycc.stages.system import System, field_of

# One period that a user gives may be rough, so it is fitted loosely. It is modulated if its
# intensities swing by more than the second share, and its states miss their start by the third.
_HISTORY_FIT = 1e-3
_MODULATED = 1e-2
_CLOSES = 0.05


def turning_model(
    model: Model, generators: Sequence[Generator], rates: Sequence[float] | Array
) -> tuple[Model, tuple[sp.Symbol, ...]]:
    """The model in the frame of an orbit's `grid`, and the new parameter for each rate of it.

    That frame turns with the rotations among the generators. A translation needs no frame, since
    it is part of the orbit's winding.
    """
    turning = [k for k, generator in enumerate(generators) if generator.matrix is not None]
    if not turning:
        return model, ()
    rotations = [Rotation.of(generators[k]) for k in turning]
    return corotating(model, rotations, [float(rates[k]) for k in turning])


def turning_field(system: System, generators: Sequence[Generator]) -> Callable[[Array], Field]:
    """The field of `turning_model` as a function of the rates. It is derived when first used."""
    turning = [k for k, generator in enumerate(generators) if generator.matrix is not None]

    @cache
    def derived() -> tuple[FieldCode, Model, tuple[sp.Symbol, ...]]:
        model, symbols = turning_model(system.model, generators, np.zeros(len(generators)))
        return lowered(model.states, model.rhs), model, symbols

    def field_at(rates: Array) -> Field:
        if not turning:
            return field_of(system)
        code, model, symbols = derived()
        values = dict(zip(symbols, rates[turning].tolist(), strict=True))
        return code.bind({**model.parameters, **values})

    return field_at


def watcher(system: System) -> Watcher:
    """What finds the rotations of a system for one search."""
    return Watcher(field_of(system), partial(turning_field, system))


def rotation_rate(system: System, stored: StoredOrbit) -> float:
    """The rate at which an orbit turns. A rotating wave is a plain cycle, known by its form."""
    if stored.generators or stored.winding is not None:
        return stored.rotation
    turning = turning_of(stored.on(field_of(system)))
    return 0.0 if turning is None else turning.rate


def modulated_guess(
    system: System, history: Callable[[Array], Array], period: float
) -> Guess | None:
    """The last period of a history as a guess, if the model has a rotation and it is modulated."""
    past, _ = fit_past(history, np.empty(0), period, _HISTORY_FIT)
    peaks = np.abs(past.pieces[:, :, 0]).max(axis=0)
    first, last = history(np.array([-period, 0.0]))
    if (np.abs(last - first) <= _CLOSES * peaks).all():
        return None
    view = watcher(system).view(past, -period, peaks)
    if view is None:
        return None
    seen = recurrences_in(view, past, -period, 0.0, peaks)
    if (np.ptp(seen.values, axis=0) <= _MODULATED * seen.size).all():
        return None
    return view.guess(seen, Return(-period, 0.0, loops=1, miss=0.0))


def followed(system: System, stored: StoredOrbit, columns: Sequence[int]) -> Guess:
    """A modulated wave of another system as a guess. Its state i is the orbit's `columns[i]`."""
    profile = stored.profile.map(lambda series: np.ascontiguousarray(series[:, :, columns]))
    rotations = tuple(
        Rotation(one.offset[columns], one.matrix[np.ix_(columns, columns)])
        for one in map(Rotation.of, stored.generators)
    )
    return Guess(profile, turning_field(system, rotations), None, rotations, stored.rates)


def for_system(wave: Guess, system: System, structure: Structure) -> Guess | None:
    """The guess in the turning frame of another system, if that has the same symmetry."""
    grid = GridField(field_of(system))
    if not all(is_equivariant(grid, Rotation.of(one), wave.profile) for one in wave.generators):
        return None
    return structure.completed(replace(wave, field_at=turning_field(system, wave.generators)))


def turned_history(history: History, generator: Generator, angle: float) -> History:
    """The history after the rotation by an angle."""
    rotation = Rotation.of(generator)
    function = partial(_turned, history.function, rotation, angle)
    constant = None if history.constant is None else rotation.flow(angle, history.constant)
    return replace(history, function=function, constant=constant)


def _turned(
    function: Callable[[Array], Array], rotation: Rotation, angle: float, times: Array
) -> Array:
    return rotation.flow(angle, function(times))


def turning_force(
    model: Model,
    terms: Sequence[sp.Expr],
    generator: Generator,
    rate: sp.Expr,
    angle: sp.Expr = sp.S.Zero,
) -> tuple[sp.Expr, ...]:
    """exp(−θG) times a canonical forcing, with the states that it reads taken from the frame.

    The frame has the `angle` θ now, and turns at the `rate`. A forcing that keeps the symmetry does
    not depend on θ, so leave it at 0. Added to the equations of `turning_model`, the result gives
    the forced model in that frame.
    """
    rotation = Rotation.of(generator)
    return rotated(rotation, -angle, in_turning_frame(terms, model.states, rotation, rate, angle))


def keeps_symmetry(
    model: Model, terms: Sequence[sp.Expr], generator: Generator, orbit: Orbit
) -> bool:
    """Whether a canonical forcing is equivariant, as a modulated pump is and injected light is not.

    Each function of time or of unknown symbols in it is taken as arbitrary, so that a pulse counts
    whenever it comes. The states are sampled near the orbit.
    """
    parameters = {symbol: model.parameters[symbol] for symbol in model.parameters}
    random = np.random.default_rng(0)
    arbitrary = {
        part: sp.Float(random.uniform(0.5, 1.0)) for part in _inputs(terms, set(parameters))
    }
    steady = tuple(_outside_reads(term, arbitrary) for term in terms)
    grid = GridField(lowered(model.states, steady).bind(parameters))
    function = finite_sample(grid, orbit.profile(0.0), orbit.scale)
    return function is not None and is_equivariant(grid, Rotation.of(generator), function)


def _inputs(terms: Sequence[sp.Expr], known: set[sp.Symbol]) -> list[sp.Expr]:
    """The largest parts of some terms that read no state, and depend on time or unknown symbols."""
    bound = {node.limits[0][0] for node in nodes_of(*terms) if isinstance(node, sp.Integral)}
    found: dict[sp.Expr, None] = {}
    pending = list(terms)
    while pending:
        node = pending.pop()
        if isinstance(node, AppliedUndef):
            continue
        if isinstance(node, sp.Expr) and not holds(node, AppliedUndef) and not node.has(*bound):
            if node.free_symbols - known:
                found[node] = None
        else:
            pending.extend(node.args)
    return list(found)


def _outside_reads(term: sp.Expr, rule: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    """The term with the rule applied, but not to the time at which a state is read."""
    unknown = {part: value for part, value in rule.items() if part != t and part.is_Symbol}
    calls = [node for node in nodes_of(term) if isinstance(node, AppliedUndef)]
    return replaced(term, rule | {call: replaced(call, unknown) for call in calls})
