"""Where the phase of a cycle is 0."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic import landmarks
from delaycc.engine.periodic.orbits import Orbit, raised
from delaycc.engine.roots import sign_changes
from delaycc.engine.search.cycles import SolvedCycle
from delaycc.engine.symmetry.aligning import at_zero_angle, intensities, rotations_of
from delaycc.errors import ArgumentError
from delaycc.model.arguments import StateKey
from delaycc.model.model import Model
from delaycc.stages.arguments import real

# A state whose swing is a smaller part of its size has no crossing that can be placed.
_OSCILLATES = 1e-9
# This many halvings bring a crossing from between two samples to round-off.
_HALVINGS = 52

# A state, ("maximum", state), or a phase.
OriginLike: TypeAlias = StateKey | tuple[Literal["maximum"], StateKey] | float


def with_origin(
    model: Model, solved: SolvedCycle, origin: OriginLike | None, tol: float
) -> SolvedCycle:
    """The cycle with its time counted from the origin, and its angles near 0 there."""
    orbit = solved.orbit
    period = orbit.profile.period
    later = 0.0
    if isinstance(origin, Real) or getattr(origin, "is_number", False):
        later = real(origin, "origin")
        origin = None
    # A state that rotates marks the phase by its intensity.
    rotations = rotations_of(orbit)
    landmark = _landmark(
        model, replace(orbit, profile=intensities(rotations, orbit.profile)), origin
    )
    time = landmark + later
    turns = math.floor((time - orbit.profile.mesh.edges[0]) / period)
    moved = solved.shifted(time - turns * period)
    if rotations:
        moved = SolvedCycle.of(at_zero_angle(moved.orbit), tol)
    if orbit.winding is None:
        return moved
    profile = raised(moved.orbit.profile, turns * orbit.winding - _excess(orbit, landmark))
    return replace(moved, orbit=replace(moved.orbit, profile=profile))


def _excess(orbit: Orbit, time: float) -> Array:
    """The translations and whole turns that part the states at some time from 0."""
    state = orbit.unwound(np.array(time))
    excess = np.zeros(state.size)
    for generator in orbit.generators:
        if generator.matrix is None:
            lead = np.argmax(generator.offset != 0)
            excess += state[lead] / generator.offset[lead] * generator.offset
    if orbit.slip is not None:
        lead = np.argmax(orbit.slip != 0)
        excess += np.round((state - excess)[lead] / orbit.slip[lead]) * orbit.slip
    return excess


def _landmark(model: Model, orbit: Orbit, origin: OriginLike | None) -> float:
    """The time of the event that marks phase 0."""
    profile = orbit.profile
    if origin is None and not orbit.free:
        return 0.0
    values = profile(profile.mesh.nodes)
    swing = np.ptp(values, axis=0)
    # A state that decays to zero is rounding noise, far below the unit that the solver gave it.
    oscillates = swing > _OSCILLATES * np.maximum(np.abs(values).max(axis=0), orbit.scale)
    # An angle marks the phase by its value, unless a symmetry leaves that free.
    winds = np.zeros(profile.size, dtype=bool) if orbit.slip is None else orbit.slip != 0
    for generator in orbit.generators:
        winds &= generator.offset == 0
    at_maximum = False
    if isinstance(origin, tuple) and len(origin) == 2 and origin[0] == "maximum":
        at_maximum = True
        origin = origin[1]
    if origin is not None:
        state = model.index(origin)
    elif oscillates[0] or winds[0]:
        state = 0
    else:
        state = int(np.argmax(winds if winds.any() else swing * oscillates))
    name = model.state_names[state]
    if at_maximum and orbit.winding is not None and orbit.winding[state]:
        raise ArgumentError(f'{name} winds, so it has no maximum. Pass origin="{name}".')
    if winds[state]:
        return _passage(orbit, state)
    if not oscillates[state]:
        raise ArgumentError(f"{name} is constant on the cycle. Take the origin from another state.")
    if at_maximum:
        return landmarks.maximum(profile, state)[0]
    return landmarks.rise_before_maximum(profile, state)


def _passage(orbit: Orbit, state: int) -> float:
    """The last time at which an angle that winds is 0."""
    assert orbit.winding is not None
    turn = orbit.winding[state]
    times = landmarks.fine_times(orbit.profile)
    # After these turns the angle is below 0 at some time in the period, and never again later.
    turns = math.ceil(-(orbit.unwound(times)[:, state] / turn).min()) - 1
    times = np.append(times, times[1:] + orbit.profile.period) + turns * orbit.profile.period
    low, high = sign_changes(lambda at: orbit.unwound(at)[None, :, state], times, _HALVINGS)
    return float((low + high).max() / 2)
