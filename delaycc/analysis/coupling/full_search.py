"""The locked states of the full pair, sought thoroughly enough to judge other equations by."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from delaycc.analysis.coupling.graphs import Graph
from delaycc.analysis.coupling.kinds import wrapped, wrapped_profile, wrapped_scale
from delaycc.analysis.coupling.orbit_levels import FullLevel
from delaycc.analysis.coupling.orbits import Motif, pair_profile
from delaycc.analysis.coupling.pairs import (
    Candidate,
    is_doubtful,
    locked_orbits,
    phase_difference,
    same_state,
)
from delaycc.analysis.coupling.simulation import simulate_network
from delaycc.engine.arrays import Array
from delaycc.engine.periodic.matching import Matcher
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import ConvergenceError, DelayccError, collected_warnings

# Simulations start at these parts of the period. The others mirror them.
_STARTS = (0.02, 0.17, 0.33, 0.48)
# They last for this many times the time that the coupling takes, but within these many periods.
_RELAXATIONS = 12
_FEWEST_PERIODS, _MOST_PERIODS = 40, 160
_RTOL = 1e-6
# The end of a run is sampled this often in a period, and its period is sought within these factors.
_SAMPLES = 256
_SHORTEST, _LONGEST = 0.55, 1.8
# A run has no period if it misses its own past by more than this part of its swing.
_RECURRENT = 0.15
# A run whose swing has fallen to this part of the free one has died out.
_DEAD = 0.02
# A guess within this part of the half range of a known orbit leads to that orbit.
_KNOWN = 0.05
# The pair is held at these parts of the period, to see between which of them it would lock.
_PINNED = (0.01, *(np.arange(1, 8) / 16), 0.49)
# Two orbits are compared at this many times.
_COMPARED = 256


def distance(states: Callable[[Array], Array], orbit: Orbit) -> float:
    """The largest difference from a full orbit, as a part of each state's half range.

    `states` takes parts of a period to the shape (times, 2n). It is shifted in time to fit best,
    and its units are exchanged if that fits better.
    """
    profile, scale = wrapped_profile(orbit), wrapped_scale(orbit.scale, orbit.winding)
    matcher = Matcher(profile, scale)
    shares = np.arange(_COMPARED) / _COMPARED
    coarse, fine = states(np.arange(matcher.samples) / matcher.samples), states(shares)
    errors = []
    for roll in 0, orbit.profile.size // 2:
        shift = matcher.shifts(wrapped(np.roll(coarse, roll, axis=1), orbit.winding))
        seen = wrapped(np.roll(fine, roll, axis=1), orbit.winding)
        change = seen - profile(shares * profile.period + shift)
        errors.append(np.abs(2 * change / scale).max())
    return float(min(errors))


def full_orbits(
    level: FullLevel, strength: float, guides: Iterable[Candidate]
) -> tuple[list[Orbit], list[str]]:
    """One of each mirror pair of orbits, and why a state in phase or in antiphase is absent.

    Newton's method starts from the averaged pair's states, from the `guides`, from where a pair
    that is held apart changes its mind, and from the ends of short simulations.
    """
    pair = level.pair
    found, absent = locked_orbits(pair, strength)

    def add(guess: Periodic) -> None:
        with contextlib.suppress(ConvergenceError):
            orbit = pair.settle(guess, strength)
            if not any(same_state(pair, orbit, known) for known in found):
                found.append(orbit)

    for guide in guides:
        if _is_new(guide.states, found):
            add(pair_profile(pair.frame, guide.states, guide.state.period))
    for guess in further_guesses(level, strength, found):
        add(guess)
    present = [phase_difference(pair, orbit) for orbit in found]
    return found, [why for psi, why in absent.items() if psi not in present]


def further_guesses(level: FullLevel, strength: float, known: list[Orbit]) -> Iterator[Periodic]:
    """Guesses for orbits that are not `known`. That list may grow while they are being used."""
    yield from _crossings(level.pair, strength, known)
    yield from _simulated_ends(level, strength, known)


def _is_new(states: Callable[[Array], Array], known: list[Orbit]) -> bool:
    return all(distance(states, orbit) > _KNOWN for orbit in known)


def _crossings(pair: Motif, strength: float, known: list[Orbit]) -> Iterator[Periodic]:
    """Guesses where the detuning that holds the pair at a phase difference changes its sign."""
    period = pair.frame.period
    differences = period * np.array(_PINNED)
    if not is_doubtful(pair.interaction, strength, differences).any():
        return
    held = []
    for psi in differences:
        with contextlib.suppress(ConvergenceError):
            held.append((psi, pair.pinned(pair.uncoupled([0.0, psi]), strength).numbers[1]))
    for (low, before), (high, after) in pairwise(held):
        leads = [phase_difference(pair, orbit) for orbit in known]
        if before * after < 0 and not any(low < min(psi, period - psi) < high for psi in leads):
            yield pair.uncoupled([0.0, low + (high - low) * before / (before - after)])


def _simulated_ends(level: FullLevel, strength: float, known: list[Orbit]) -> Iterator[Periodic]:
    """The last period of each short run that nearly repeats, and is near no `known` orbit."""
    frame, interaction = level.frame, level.interaction
    pace = abs(strength) * interaction.rate * frame.period + 1e-300
    periods = np.clip(_RELAXATIONS / pace, _FEWEST_PERIODS, _MOST_PERIODS)
    steps = np.arange(math.ceil((1 + _LONGEST) * _SAMPLES))
    times = (periods + steps / _SAMPLES) * frame.period
    graph = Graph.of(frame.cycle, [[0, 1], [1, 0]], strength, None)
    for start in _STARTS:
        try:
            with collected_warnings():
                phases = [0.0, start * frame.period]
                states = simulate_network(level, graph, times, phases, 0.0, _RTOL)[1]
        except DelayccError:
            # A run that blows up ends in no locked state.
            continue
        guess = _last_period(times, states.reshape(times.size, -1), level.pair)
        if guess is not None and _is_new(partial(level.pair.model_states, guess), known):
            yield guess


def _last_period(times: Array, values: Array, pair: Motif) -> Periodic | None:
    """The end of a run (times, 2n) as a periodic function, if it oscillates and nearly repeats."""
    from scipy.interpolate import CubicSpline

    seen = wrapped(values, pair.winding) / wrapped_scale(pair.scale, pair.winding)
    last = seen[-_SAMPLES:]
    swing = np.ptp(last, axis=0).max()
    offsets = np.arange(round(_SHORTEST * _SAMPLES), len(values) - _SAMPLES)
    misses = [np.abs(seen[-_SAMPLES - k : -k] - last).max() for k in offsets]
    if swing < _DEAD or min(misses) > _RECURRENT * swing:
        return None
    period = times[-1] - times[-1 - offsets[np.argmin(misses)]]
    mesh = Mesh(np.linspace(0, period, 1 + _SAMPLES // 32))
    states = CubicSpline(times, values)(times[-1] - period + mesh.nodes)
    if pair.winding is not None:
        states -= np.outer(mesh.nodes / period, pair.winding)
    return Periodic.from_nodes(mesh, states)
