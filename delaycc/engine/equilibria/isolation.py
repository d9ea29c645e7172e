"""What keeps an equilibrium from being isolated, or from having a linearization."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.conserved.quantities import Quantities
from delaycc.engine.equilibria.linearization import Linearization
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.search.shifts import TURNS, Probe
from delaycc.engine.search.structure import Structure, constant
from delaycc.engine.symmetry.finding import find_rotations

# With each equation in units of its rate, a smaller singular value is zero.
_SINGULAR = 1e-10
# A rotation moves a state if its speed there is above this share of the scale.
_MOVES = 1e-8
# An equilibrium is on a switch if pushes of this share of the scale, so many of them, cross it.
_PUSH, _PUSHES = 1e-9, 8
# Across a kink or a jump, a term changes by more than this share of its equation's rate.
_BREAK = 1e-5


@dataclass(frozen=True, eq=False)
class Isolation:
    """The `conserved` quantities and the `generators` of symmetries that each give a root at 0."""

    conserved: Quantities | None = None
    generators: tuple[Generator, ...] = ()

    @property
    def held(self) -> int:
        return 0 if self.conserved is None else self.conserved.count

    @property
    def zeros(self) -> int:
        return self.held + len(self.generators)


def nullity(linear: Linearization) -> int:
    """The number of directions in which the state can move and stay at rest, to first order."""
    values = np.linalg.svd(linear.jacobian() / linear.rates[:, None], compute_uv=False)
    return int((values < _SINGULAR).sum())


def isolation_at(linear: Linearization, structure: Structure, seen: Array) -> Isolation:
    """The structure at an equilibrium. `seen` (points, n) are states of the history's solution."""
    directions = nullity(linear)
    if not directions:
        return Isolation()
    state, scale = linear.state, linear.layout.scale
    conserved = structure.look(insist=True).conserved(seen)
    if conserved is not None and conserved.count >= directions:
        return Isolation(conserved if conserved.count == directions else None)
    generators = [
        Generator(one) for one in structure.translations(constant(scale, 1 / linear.rate))
    ]
    generators += [
        rotation
        for rotation in find_rotations(linear.grid.field, state, scale)
        if np.abs(rotation(state) / scale).max() > _MOVES
    ]
    found = Isolation(conserved, tuple(generators))
    return found if found.zeros <= directions else replace(found, conserved=None)


def probe_at(linear: Linearization) -> Probe:
    """The field near an equilibrium, to tell which shifts of the states it ignores."""
    profile = constant(linear.state, 1 / linear.rate)
    return Probe.near(Orbit(linear.grid, profile, linear.layout.scale, np.inf, np.empty(0)))


def turns_at(linear: Linearization) -> Array:
    """The turn of each state that is an angle in one of the usual units, and 0 for the others."""
    probe = probe_at(linear)
    turns = np.zeros(linear.size)
    for i, direction in enumerate(np.eye(linear.size)):
        ignored = [turn for turn in TURNS if probe.ignores(turn * direction)]
        # A state that ignores turns of every kind is no angle.
        turns[i] = ignored[0] if 0 < len(ignored) < len(TURNS) else 0.0
    return turns


def _pushed(linear: Linearization) -> tuple[GridField, Array, Array]:
    """The grid, and times and taps a little to either side of the equilibrium."""
    grid = linear.grid
    pushes = np.random.default_rng(0).uniform(-1, 1, (grid.states.size, _PUSHES))
    units = linear.layout.scale[grid.states] * linear.rate**grid.orders
    taps = grid.at_rest(linear.state) + _PUSH * units[:, None] * np.hstack([pushes, -pushes])
    return grid, np.zeros(taps.shape[1]), taps


def on_switch(linear: Linearization) -> bool:
    """Whether some formula of the field changes at the equilibrium."""
    if not linear.grid.field.function.switches:
        return False
    grid, times, taps = _pushed(linear)
    return bool(np.ptp(np.sign(grid.switches(times, taps)), axis=1).any())


def is_broken(linear: Linearization) -> bool:
    """Whether the field has a kink or a jump at the equilibrium, or an event is about to fire."""
    field = linear.grid.field
    if not (on_switch(linear) or field.kinked_reads):
        return False
    grid, times, taps = _pushed(linear)
    values, entries = grid.derivatives(times, taps)
    layout = linear.layout
    bends = np.bincount(layout.rows, np.ptp(entries, axis=1) * layout.ratios, linear.size)
    changes = (bends + np.ptp(values, axis=1) / layout.scale) / linear.rates
    if field.events is not None:
        events = GridField(replace(field, function=field.events.function), grid.spacing)
        if np.ptp(events.values(times, taps)[field.events.truths], axis=1).any():
            return True
    return not (changes <= _BREAK).all()


def sets_off_event(linear: Linearization) -> bool:
    """Whether an event's condition holds there, so that a solution meets it on its way."""
    field, grid = linear.grid.field, linear.grid
    if field.events is None:
        return False
    events = GridField(replace(field, function=field.events.function), grid.spacing)
    values = events.values(np.zeros(1), grid.at_rest(linear.state))[:, 0]
    changes = values[field.events.values] != linear.state[field.events.targets]
    return bool((values[field.events.truths][field.events.owners] * changes).any())
