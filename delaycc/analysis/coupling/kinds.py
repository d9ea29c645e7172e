"""What coupled units need where a cycle winds, conserves a quantity, rotates or jumps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.analysis.coupling.terms import Terms, renamed
from delaycc.analysis.invariance import differ, reads_angle, turned_states
from delaycc.engine.arrays import Array, cached
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.fourier import harmonics
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.periodic.local_units import deep_states
from delaycc.engine.periodic.matching import Matcher
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Conserved, Orbit, raised
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.symmetry.rotation import Rotation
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
# The conserved quantities of this many profiles are kept.
_REMEMBERED = 16


def require_couplable(frame: Frame, sender: Frame, terms: Terms) -> None:
    """Refuse a coupling under which the units have no equations in their phases alone."""
    require_conserving(frame.cycle, terms.expressions, "coupling")
    orbits = frame.orbit, sender.orbit
    driven = np.array([term != 0 for term in terms.expressions])
    turned = frame.orbit.trivial > 1 and turned_states(frame.orbit)[driven].any()
    for k, (orbit, model) in enumerate(zip(orbits, (terms.model, terms.sender), strict=True)):
        if orbit.trivial > 1:
            if turned or _reads_angle(orbit, terms, terms.others if k else model.states):
                raise ModelError(
                    "This cycle is a modulated wave, with a phase and an angle, and the coupling "
                    "depends on the angle. Locking of both is not supported. Read only what the "
                    "symmetry leaves alone, such as an intensity, and drive only such states. Or "
                    "write the pair as one model, for dc.simulate and dc.limit_cycle."
                )
        elif orbit.winding is not None and not _is_periodic(orbits, k, terms):
            names = ", ".join(model.state_names[i] for i in np.flatnonzero(orbit.winding))
            raise ModelError(
                f"The coupling changes when {names} of one unit gains a whole turn, so it is no "
                "function of the two phases. Make it periodic, as in sin(other(x)(t) - x(t)), or "
                "write the pair as one model."
            )


def _reads_angle(orbit: Orbit, terms: Terms, states: Sequence[sp.FunctionClass]) -> bool:
    """Whether the terms depend on the angle of the unit that has these states."""
    calls = sorted(sp.Tuple(*terms.expressions).atoms(AppliedUndef), key=str)
    random = np.random.default_rng(0)
    held = {call: sp.Float(random.uniform(0.5, 1)) for call in calls if call.func not in states}
    expressions = [expression.xreplace(held) for expression in terms.expressions]
    return reads_angle(orbit, expressions, [states], terms.values)


def _is_periodic(orbits: Sequence[Orbit], unit: int, terms: Terms) -> bool:
    """Whether the terms stay the same when the angles of one unit gain a turn."""
    grid = GridField(terms.field, orbits[0].grid.spacing)
    times, winding = orbits[0].profile.mesh.nodes, joint_winding(orbits)
    assert winding is not None
    turn = winding * (unit_of_states(orbits) == unit)
    for share in GENERIC_DIFFERENCES:
        pair = side_by_side(orbits, [0, share])
        plain, turned = (
            grid.values(times, grid.taps(profile, times, winding))
            for profile in (pair, raised(pair, turn))
        )
        if differ(plain, turned):
            return False
    return True


def unit_of_states(orbits: Sequence[Orbit]) -> Array:
    """The number of the unit that each state belongs to, when these are side by side."""
    return np.repeat(np.arange(len(orbits)), [orbit.profile.size for orbit in orbits])


def joint_winding(orbits: Sequence[Orbit], drift: bool = True) -> Array | None:
    """The winding of units side by side, with or without their `drift` along translations."""
    parts = [orbit.winding if drift else orbit.slip for orbit in orbits]
    if all(part is None for part in parts):
        return None
    pairs = zip(orbits, parts, strict=True)
    return np.concatenate([np.zeros(o.profile.size) if w is None else w for o, w in pairs])


def joint_generators(orbits: Sequence[Orbit]) -> tuple[Generator, ...]:
    """The symmetries of units side by side, each of which moves one unit alone."""
    units = unit_of_states(orbits)
    found = []
    for k, orbit in enumerate(orbits):
        embedding = np.eye(units.size)[:, units == k]
        for generator in orbit.generators:
            matrix = generator.matrix
            if matrix is not None:
                matrix = embedding @ matrix @ embedding.T
            found.append(Generator(embedding @ generator.offset, matrix))
    return tuple(found)


def side_by_side(orbits: Sequence[Orbit], shares: Sequence[float]) -> Periodic:
    """The profile of free units that are at these parts of their periods at t = 0.

    All are stretched to the period of the first. Each keeps its mesh's edges, and so its jumps.
    """
    meshes = [orbit.profile.mesh for orbit in orbits]
    edges = [mesh.edges / mesh.period - share for mesh, share in zip(meshes, shares, strict=True)]
    ends = np.append(np.sort(np.concatenate(edges) % 1), 1)
    least = _NARROWEST * min(mesh.widths.min() / mesh.period for mesh in meshes)
    kept = ends[:-1][(np.diff(ends) > least) & (ends[:-1] > least)]
    mesh = Mesh(np.concatenate([[0], kept, [1]]) * meshes[0].period)
    times = mesh.points.ravel() / mesh.period
    columns = []
    for orbit, share in zip(orbits, shares, strict=True):
        ramp = 0.0 if orbit.winding is None else share * orbit.winding
        columns.append(orbit.profile((times + share) * orbit.profile.period) + ramp)
    return Periodic.from_points(mesh, np.hstack(columns))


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
    if not frame.orbit.free:
        return "the cycle is nothing but a motion along its symmetry"
    plain = frame.orbit.winding is None and frame.orbit.itinerary is None
    if plain and deep_states(frame.orbit.profile).any():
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


@dataclass(frozen=True, eq=False)
class View:
    """What repeats in each period of an `orbit`'s states, whatever their frame and their turns.

    An angle that winds is seen as a cosine, and then as a sine at the end. A state that a symmetry
    rotates is seen as its amplitude, and one that it shifts is not seen.
    """

    orbit: Orbit

    def __call__(self, states: Array) -> Array:
        """The view of states (..., n)."""
        for rotation in map(Rotation.of, self.orbit.generators):
            states = np.where(
                rotation.turns, rotation.amplitudes(states) if rotation.planes else 0, states
            )
            states = np.where(rotation.drift, 0.0, states)
        slip = self.orbit.slip
        if slip is None:
            return states
        angles = np.flatnonzero(slip)
        radians = 2 * np.pi * states[..., angles] / slip[angles]
        result = np.concatenate([states, np.sin(radians)], axis=-1)
        result[..., angles] = np.cos(radians)
        return result

    @cached
    def scale(self) -> Array:
        """The range of each component."""
        slip, scale = self.orbit.slip, self.orbit.scale
        if slip is None:
            return scale
        return np.append(np.where(slip, 2.0, scale), np.full(np.count_nonzero(slip), 2.0))

    @cached
    def profile(self) -> Periodic:
        """The view of the orbit itself."""
        orbit = self.orbit
        if orbit.winding is None and not orbit.generators:
            return orbit.profile
        mesh = orbit.profile.mesh.split(_FINER)
        return Periodic.from_points(mesh, self(orbit.unwound(mesh.points.ravel())))

    @cached
    def matcher(self) -> Matcher:
        return Matcher(self.profile, self.scale)

    @cached
    def shares(self) -> Array:
        """The parts of a period at which `share` and `turns_once` need the states."""
        return np.arange(self.matcher.samples) / self.matcher.samples

    def share(self, states: Array) -> float:
        """The part of its period by which the orbit must be advanced to fit the states best."""
        return float(self.matcher.shifts(self(states))) / self.orbit.profile.period

    def turns_once(self, states: Array) -> bool:
        """Whether the states go round once in their period, by their strongest harmonic."""
        free = self.profile(self.shares * self.profile.period)
        strongest = [
            np.linalg.norm(harmonics(values / self.scale)[1:], axis=1).argmax()
            for values in (self(states), free)
        ]
        return strongest[0] in (0, strongest[1])


def with_winding(profile: Periodic, winding: Array | None, shares: Array) -> Array:
    """The states (times, n) at these parts of the profile's period."""
    values = profile(shares * profile.period)
    return values if winding is None else values + np.outer(shares, winding)


@dataclass(frozen=True, eq=False)
class ConservedByEach:
    """The quantities of some `free` units, which each of them keeps on its own when coupled."""

    free: tuple[Orbit, ...]

    @property
    def count(self) -> int:
        return sum(orbit.conserved.count for orbit in self.free if orbit.conserved)

    @property
    def has_memory(self) -> bool:
        return any(orbit.conserved.has_memory for orbit in self.free if orbit.conserved)

    def on(self, field: Field) -> ConservedByEach:
        return self

    def gradients(self, orbit: Orbit, times: Array) -> Array:
        return np.concatenate(
            [
                quantities.gradients(unit, times) @ np.eye(states.size)[states]
                for quantities, unit, states in self._parts(orbit)
            ]
        )

    def excess(self, orbit: Orbit) -> Array:
        # Newton's method asks again for one profile, as it varies the numbers of the field.
        key = orbit.profile.mesh.edges.tobytes() + orbit.profile.series.tobytes()
        known = self._recent.get(key)
        if known is None:
            if len(self._recent) >= _REMEMBERED:
                self._recent.clear()
            parts = [quantities.excess(unit) for quantities, unit, _ in self._parts(orbit)]
            known = self._recent[key] = np.concatenate(parts)
        return known

    @cached
    def _recent(self) -> dict[bytes, Array]:
        return {}

    def _parts(self, orbit: Orbit) -> Iterator[tuple[Conserved, Orbit, Array]]:
        """The quantities of each unit that has any, its part of the orbit, and its states."""
        units = unit_of_states(self.free)
        for k, free in enumerate(self.free):
            if free.conserved is not None:
                profile = replace(orbit.profile, series=orbit.profile.series[..., units == k])
                yield free.conserved, replace(free, profile=profile), units == k
