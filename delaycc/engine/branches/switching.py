"""The direction in which a new branch of orbits leaves a period doubling or a branch point."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.orbits import Change, Orbits, unit_mesh
from delaycc.engine.floquet.modes import null_space
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.newton import Newton
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.periodic.variational import variational_equation

# A direction only gives a guess for Newton's method, so it is resolved this closely.
_ROUGH = 1e-6
# A generic function has this many harmonics.
_HARMONICS = 6
# The phases of two cycles are matched among this many.
_PHASES = 256


def generic_profile(mesh: Mesh, scale: Array, twist: int = 1) -> Periodic:
    """A smooth function with no symmetry, which only by chance is normal to a given one."""
    random = np.random.default_rng(0)
    rates = np.arange(_HARMONICS) + (0.5 if twist < 0 else 0.0)
    weights = random.normal(size=(_HARMONICS, scale.size, 2)) @ [1, 1j] / (1 + rates[:, None])
    waves = np.exp(2j * np.pi * np.outer(mesh.nodes / mesh.period, rates))
    return Periodic.from_nodes(mesh, (waves @ weights).real * scale, twist)


def generic_change(mesh: Mesh, scale: Array, units: Array) -> Change:
    """The same with a change in each number."""
    return Change(
        generic_profile(mesh, scale), np.random.default_rng(1).normal(size=units.size) * units
    )


def doubling_direction(orbit: Orbit) -> Periodic:
    """The solution v(t + T) = −v(t) of the variational equation over 2T, with any size."""
    equation = variational_equation(orbit, max(_ROUGH, orbit.error))
    mesh, scale = orbit.profile.mesh, equation.layout.scale
    row, border = generic_profile(mesh, 1 / scale, -1), generic_profile(mesh, scale, -1)
    return null_space(equation, 0.0, [row], _ROUGH, borders=[border])[0][0].doubled()


def crossing_direction(orbits: Orbits, orbit: Orbit, neighbours: Sequence[Orbit]) -> Change:
    """The unit vector at a branch point that lies in the plane of both branches, normal to the old.

    `neighbours` are the orbits before and after it on the old branch, or one of them. All have the
    numbers of the family. The Jacobian with the old tangent as its last row is singular, and one
    step of inverse iteration gives its null vector.
    """
    mesh = unit_mesh(orbit.profile)
    values, numbers = np.zeros((mesh.nodes.size, orbit.profile.size)), np.zeros(orbit.numbers.size)
    for sign, neighbour in zip((-1, 1), neighbours, strict=False):
        other = _in_phase(neighbour, orbit, orbits.scale) if orbit.free else neighbour
        chord = orbits.chord(mesh, orbit, other)
        chord *= sign / np.linalg.norm(chord)
        values += chord[: values.size].reshape(values.shape)
        numbers += chord[values.size :]
    values *= orbits.scale / np.sqrt(mesh.weights)[:, None]
    old = Change(Periodic.from_nodes(mesh, values), numbers * orbits.family.units)
    newton = Newton(orbits.family, orbit.profile, orbit.numbers, orbits.plane(old))
    (_, excess), rows, solver = newton.linearize()
    force = generic_profile(mesh, orbits.scale)(mesh.nodes)
    (motion,), (border,) = solver(force[None], np.zeros((1, len(rows) + excess.size)))
    return orbits.normalized(Change(Periodic.from_nodes(mesh, motion), border[: len(rows)]))


def _in_phase(orbit: Orbit, reference: Orbit, scale: Array) -> Orbit:
    """The cycle with the origin of time at which it is most like another."""
    fractions = np.arange(_PHASES) / _PHASES
    ours, theirs = (
        one.profile(fractions * one.profile.period) / scale for one in (orbit, reference)
    )
    ours, theirs = ours - ours.mean(axis=0), theirs - theirs.mean(axis=0)
    likeness = [np.vdot(np.roll(ours, -k, axis=0), theirs) for k in range(_PHASES)]
    return orbit.shifted(float(fractions[np.argmax(likeness)]) * orbit.profile.period)
