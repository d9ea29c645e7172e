"""The angle of a wave: setting it to 0 at the phase 0, and measuring that of a history."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.periodic.landmarks import extrema, ranges
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.periodic.winding import Wound
from delaycc.engine.symmetry.rotation import Rotation

# With several harmonics, the best of this many angles for each is refined by Newton's method.
_TRIAL_ANGLES = 16
_NEWTON_STEPS = 5
# A smaller angle in a period is rounding, and its rate is 0.
_NO_TURN = 1e-13


class Moving(Wound, Protocol):
    """An orbit, or its stored numbers."""

    @property
    def generators(self) -> tuple[Generator, ...]: ...

    @property
    def rates(self) -> Array: ...


def rotations_of(orbit: Moving) -> tuple[Rotation, ...]:
    """The rotations in whose frame an orbit is given. Translations are part of its winding."""
    return tuple(Rotation.of(one) for one in orbit.generators if one.matrix is not None)


def seen_from_rest(
    orbit: Moving | None, times: Array, vectors: Array, adjoint: bool = False
) -> Array:
    """Deviations (*times.shape, n) in an orbit's frame, or else adjoints, in the frame at rest."""
    if orbit is None:
        return vectors
    for generator, rate in zip(orbit.generators, orbit.rates, strict=True):
        if generator.matrix is not None:
            rotation = Rotation.of(generator)
            vectors = (rotation.rotate_adjoint if adjoint else rotation.rotate)(
                rate * times, vectors
            )
    return vectors


def intensities(rotations: tuple[Rotation, ...], profile: Periodic) -> Periodic:
    """The profile, with its squared amplitude in place of each state that turns."""
    if not rotations:
        return profile
    # A square has twice the degree, and so needs a finer mesh.
    mesh = profile.mesh.split(2)
    states = profile(mesh.points.ravel())
    values = states
    for rotation in rotations:
        values = np.where(rotation.turns, rotation.amplitudes(states) ** 2, values)
    return Periodic.from_points(mesh, values)


def torus_ranges(orbit: Moving) -> tuple[Array, Array]:
    """The least and the largest value of each state, over all phases and all angles."""
    rotations = rotations_of(orbit)
    if not rotations:
        return ranges(orbit)
    least, largest = extrema(intensities(rotations, orbit.profile))
    radii = np.sqrt(np.abs(largest))
    for rotation in rotations:
        least = np.where(rotation.turns, rotation.centre - radii, least)
        largest = np.where(rotation.turns, rotation.centre + radii, largest)
    return least, largest


def at_zero_angle(orbit: Orbit) -> Orbit:
    """The orbit, turned so that its first field is real and positive at t = 0."""
    profile = orbit.profile
    for rotation in rotations_of(orbit):
        states = profile(profile.mesh.nodes)
        gauge = rotation.gauge(states, orbit.scale)
        if gauge is not None:
            angle = float(gauge.angle(profile(0.0)))
            if rotation.drift.any():
                # Whole turns bring a state that the rotation shifts back to near 0.
                lead = int(np.argmax(rotation.drift != 0))
                turns = (profile(0.0)[lead] / rotation.drift[lead] - angle) / (2 * np.pi)
                angle += 2 * np.pi * round(turns)
            profile = rotation.turned(-angle, profile)
    numbers = np.where(np.abs(orbit.numbers) * profile.period < _NO_TURN, 0.0, orbit.numbers)
    numbers[: int(orbit.free)] = profile.period
    return replace(orbit, profile=profile, numbers=numbers)


def nearest_angle(rotation: Rotation, reference: Array, states: Array, scale: Array) -> Array:
    """The angle θ by which `reference` must turn to come nearest to `states`.

    Both are samples of a history, with the shape (..., m, n), and the result has the shape (...).
    It minimizes Σ |phasor − exp(imθ) phasor of the reference|² / scale², over the planes, samples
    and states, and lies in [−π, π]. For a translation it is the mean shift along it.
    """
    if not rotation.planes:
        direction = rotation.drift / scale
        shifts = ((states - reference) / scale).mean(axis=-2)
        result: Array = shifts @ direction / (direction @ direction)
        return result
    reference, states = np.broadcast_arrays(reference, states)
    products = rotation.phasors(states) * rotation.phasors(reference).conj() / scale**2
    overlaps = np.moveaxis(products.sum(axis=(-2, -1)), 0, -1)
    harmonics = np.array([m for m, _, _ in rotation.planes])
    trials = np.linspace(-np.pi, np.pi, _TRIAL_ANGLES * harmonics.max(), endpoint=False)
    angles = trials[(overlaps @ np.exp(-1j * np.outer(harmonics, trials))).real.argmax(axis=-1)]
    for _ in range(_NEWTON_STEPS):
        turned = overlaps * np.exp(-1j * harmonics * np.asarray(angles)[..., None])
        angles = angles + (turned.imag @ harmonics) / (turned.real @ harmonics**2 + 1e-300)
    return np.asarray(np.angle(np.exp(1j * angles)))
