"""What coupled units need where a cycle winds, conserves a quantity, rotates or jumps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.terms import Terms, renamed
from delaycc.analysis.invariance import differ, reads_angle, turned_states
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.local_units import deep_states
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Conserved, Orbit, raised
from delaycc.engine.periodic.piecewise import Periodic, stack
from delaycc.errors import ModelError
from delaycc.model.events import Event
from delaycc.model.model import Model
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.conserving import require_conserving

# A coupling is tried at these phase differences, as parts of the period. They have no symmetry.
GENERIC_DIFFERENCES = (0.11, 0.37, 0.71)
# The cosine of an angle that winds is fitted on a mesh that is finer by this factor.
_FINER = 4
# Edges of two units' meshes are merged if they are closer than this part of the least interval.
_NARROWEST = 0.05


def require_couplable(frame: Frame, terms: Terms) -> None:
    """Refuse a coupling under which the units have no equations in their phases alone."""
    orbit, model = frame.orbit, terms.model
    require_conserving(frame.cycle, terms.expressions, "coupling")
    if orbit.trivial > 1:
        driven = np.array([term != 0 for term in terms.expressions])
        units = model.states, terms.others
        if turned_states(orbit)[driven].any() or reads_angle(
            orbit, terms.expressions, units, terms.values
        ):
            raise ModelError(
                "This cycle is a modulated wave, with a phase and an angle, and the coupling "
                "depends on the angle. Locking of both is not supported. Read only what the "
                "symmetry leaves alone, such as an intensity, and drive only such states. Or write "
                "the pair as one model, for dc.simulate and dc.limit_cycle."
            )
    elif orbit.winding is not None and not _is_periodic(orbit, terms):
        names = ", ".join(model.state_names[k] for k in np.flatnonzero(orbit.winding))
        raise ModelError(
            f"The coupling changes when {names} of one unit gains a whole turn, so it is no "
            "function of the two phases. Make it periodic, as in sin(other(x)(t) - x(t)), or write "
            "the pair as one model."
        )


def _is_periodic(orbit: Orbit, terms: Terms) -> bool:
    assert orbit.winding is not None
    grid = GridField(terms.field, orbit.grid.spacing)
    times, winding = orbit.profile.mesh.nodes, np.tile(orbit.winding, 2)
    for share in GENERIC_DIFFERENCES:
        pair = side_by_side(orbit, [0, share * orbit.profile.period])
        turns = [np.kron(counts, orbit.winding) for counts in ((0, 0), (1, 0), (0, 1))]
        plain, *turned = (
            grid.values(times, grid.taps(raised(pair, turn), times, winding)) for turn in turns
        )
        if any(differ(plain, values) for values in turned):
            return False
    return True


def side_by_side(orbit: Orbit, phases: Sequence[float]) -> Periodic:
    """The profile of free units that have these phases at t = 0."""
    if orbit.itinerary is not None:
        # Each jump keeps its edge.
        return stack([orbit.shifted(phase).profile for phase in phases])
    period = orbit.profile.period
    edges = np.sort(np.subtract.outer(orbit.profile.mesh.edges, phases).ravel() % period)
    edges = np.append(edges, period)
    least = _NARROWEST * orbit.profile.mesh.widths.min()
    mesh = Mesh(
        np.concatenate([[0], edges[:-1][(np.diff(edges) > least) & (edges[:-1] > least)], [period]])
    )
    times = mesh.points.ravel()
    ramp = 0.0 if orbit.winding is None else np.outer(times / period, orbit.winding)
    return Periodic.from_points(mesh, np.hstack([orbit.unwound(times + p) - ramp for p in phases]))


def reduced_obstacle(frame: Frame, terms: Terms) -> str:
    """Why coupled units have no reduced equations, as a clause. It is empty if they have."""
    if frame.orbit.itinerary is not None:
        return "the responses of a cycle with jumps are discontinuous"
    if frame.orbit.trivial > 1:
        return "the angles of a modulated wave are not carried"
    if terms.field.neutral:
        return "the coupling reads a delayed derivative"
    return ""


def full_obstacle(frame: Frame) -> str:
    """Why the full pair's orbits cannot be solved for, as a clause. It is empty if they can."""
    if frame.orbit.generators:
        return "each unit turns along a symmetry at a rate of its own"
    if frame.orbit.itinerary is not None:
        return "the orbits of a pair with jumps or events are not solved for"
    if frame.orbit.winding is None and deep_states(frame.orbit.profile).any():
        return "a state falls by too many decades (write the model for its logarithm)"
    return ""


def unit_events(
    model: Model,
    variables: tuple[sp.FunctionClass, ...],
    changes: dict[sp.Symbol, sp.Expr] | None = None,
) -> list[Event]:
    """The model's events, for a unit whose states are `variables` and whose parameters change."""
    names = dict(zip(model.states, variables, strict=True))

    def copied(expression: object) -> sp.Expr:
        return renamed(sp.S(expression), names).xreplace(changes or {})

    return [
        Event(
            copied(event.condition),
            {names[key]: copied(value) for key, value in event.assignments.items()},
            delay=copied(event.delay),
            priority=None if event.priority is None else copied(event.priority),
            persistent=event.persistent,
            at_start=event.at_start,
            late_values=event.late_values,
        )
        for event in model.events
    ]


def wrapped(states: Array, winding: Array | None) -> Array:
    """States (..., n) with each angle that winds as a cosine, and then as a sine at the end."""
    if winding is None:
        return states
    angles = np.flatnonzero(winding)
    radians = 2 * np.pi * states[..., angles] / winding[angles]
    result = np.concatenate([states, np.sin(radians)], axis=-1)
    result[..., angles] = np.cos(radians)
    return result


def wrapped_scale(scale: Array, winding: Array | None) -> Array:
    """The range of each of the `wrapped` states."""
    if winding is None:
        return scale
    return np.append(np.where(winding, 2.0, scale), np.full(np.count_nonzero(winding), 2.0))


def wrapped_profile(orbit: Orbit) -> Periodic:
    """The `wrapped` states of an orbit, which are periodic."""
    if orbit.winding is None:
        return orbit.profile
    mesh = orbit.profile.mesh.split(_FINER)
    return Periodic.from_points(mesh, wrapped(orbit.unwound(mesh.points.ravel()), orbit.winding))


def with_winding(profile: Periodic, winding: Array | None, shares: Array) -> Array:
    """The states (times, n) at these parts of the profile's period."""
    values = profile(shares * profile.period)
    return values if winding is None else values + np.outer(shares, winding)


@dataclass(frozen=True, eq=False)
class ConservedByEach:
    """The quantities of a `free` unit, which each of so many coupled `units` keeps on its own."""

    free: Orbit
    quantities: Conserved
    units: int

    @property
    def count(self) -> int:
        return self.units * self.quantities.count

    @property
    def has_memory(self) -> bool:
        return self.quantities.has_memory

    def on(self, field: Field) -> ConservedByEach:
        return self

    def gradients(self, orbit: Orbit, times: Array) -> Array:
        blocks = [
            np.kron(row, self.quantities.gradients(unit, times))
            for row, unit in zip(np.eye(self.units), self._parts(orbit), strict=True)
        ]
        return np.concatenate(blocks)

    def excess(self, orbit: Orbit) -> Array:
        return np.concatenate([self.quantities.excess(unit) for unit in self._parts(orbit)])

    def _parts(self, orbit: Orbit) -> list[Orbit]:
        return [
            replace(self.free, profile=replace(orbit.profile, series=series))
            for series in np.split(orbit.profile.series, self.units, axis=-1)
        ]
