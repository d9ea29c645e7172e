"""The surface of periodic orbits in two parameters, and the way back to it from a guess."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.orbits import Change, Orbits, unit_mesh
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic


def place_of(orbit: Orbit) -> Change:
    """The orbit as a change from zero."""
    return Change(Periodic(unit_mesh(orbit.profile), orbit.profile.series), orbit.numbers)


def combined(mesh: Mesh, changes: Sequence[Change], weights: Sequence[float] | Array) -> Change:
    """Σj weights[j] · changes[j], on a mesh of period 1."""
    values = np.tensordot(weights, [one.profile(mesh.nodes) for one in changes], axes=1)
    numbers = np.asarray(weights) @ [one.numbers for one in changes]
    return Change(Periodic.from_nodes(mesh, values), numbers)


def moved(orbit: Orbit, changes: Sequence[Change], weights: Sequence[float] | Array) -> Change:
    """The orbit plus Σj weights[j] · changes[j], on its own mesh."""
    here = place_of(orbit)
    return combined(here.profile.mesh, [here, *changes], [1.0, *weights])


class Chart:
    """Coordinates on the surface of a family whose last two numbers are parameters.

    A guess is brought to the surface with its parameters on a `line` (a unit vector, in their
    units), and within the plane normal to `normal`.
    """

    def __init__(self, space: Orbits, line: Array, normal: Change) -> None:
        self._space = space
        self._line = line * space.family.units[-2:]
        heading = np.append(
            normal.numbers[:-2], normal.numbers[-2:] / space.family.units[-2:] @ line
        )
        self._normal = Change(normal.profile, heading)

    @classmethod
    def tangent_to(cls, space: Orbits, basis: Sequence[Change]) -> Chart:
        """The chart from two orthonormal tangents. It is regular where the surface folds, too."""
        shadows = np.array([one.numbers[-2:] for one in basis]) / space.family.units[-2:]
        mixtures, _, directions = np.linalg.svd(shadows)
        return cls(space, directions[1], combined(basis[0].profile.mesh, basis, mixtures[:, 1]))

    def orbit_near(self, guess: Change, refit: bool = False) -> Orbit:
        """The orbit with the coordinates of the guess. With `refit` it gets a new mesh."""
        section, numbers = self._section(guess)
        orbit = section.on_plane(guess.profile, numbers, self._normal, refit)
        return replace(orbit, numbers=self._whole(guess, orbit.numbers))

    def tangent_near(self, guess: Change) -> tuple[Orbit, Change]:
        """The same, with the unit tangent along which the parameters stay on the line."""
        section, numbers = self._section(guess)
        found = section.start(guess.profile, numbers, self._normal).solution
        orbit = replace(found.orbit, numbers=self._whole(guess, found.orbit.numbers))
        slopes = np.append(found.numbers[:-1], found.numbers[-1] * self._line)
        return orbit, Change(found.profile, slopes)

    def _whole(self, guess: Change, numbers: Array) -> Array:
        return np.append(numbers[:-1], guess.numbers[-2:] + numbers[-1] * self._line)

    def _section(self, guess: Change) -> tuple[Orbits, Array]:
        """The branch whose parameter is the distance along the line, and the guess's numbers."""
        family = self._space.family
        breaks = family.breaks
        section = replace(
            family,
            problem=lambda numbers: family.problem(self._whole(guess, numbers)),
            units=np.append(family.units[:-2], 1.0),
            breaks=None if breaks is None else lambda numbers: breaks(self._whole(guess, numbers)),
        )
        return replace(self._space, family=section), np.append(guess.numbers[:-2], 0.0)
