"""The locked states of two equal units that listen to each other."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.orbits import Motif
from delaycc.analysis.coupling.stability import all_decay, leading_exponents, linearized
from delaycc.engine.arrays import Array
from delaycc.engine.periodic.orbits import Orbit
from delaycc.errors import ConvergenceError, NoCycleError, OutOfRangeError
from delaycc.reduction.frames.frame import Frame
from delaycc.results import Result
from delaycc.stages.cycle import solved_cycle

# A phase difference within this part of the period from 0 or T/2 is exactly that, by symmetry.
_SYMMETRIC = 1e-6
# States within this part of the period, in phase difference and in period, are one.
_SAME_STATE = 10 * _SYMMETRIC
# States that averaging does not have are sought at these parts of the period.
_EXTRA_SEEDS = (1 / 8, 1 / 4, 3 / 8)
# The estimate of averaging's error knows nothing of shear, so it is taken this many times.
_SAFETY = 4.0
# A cycle's memory is taken to be at least that of a mode with this multiplier.
_FAST_MULTIPLIER = 1e-3
_EXPONENTS = 4


class LockedPair(Result):
    """A state in which two coupled units keep their phase difference.

    Attributes
    ----------
    phase_difference : float
        How far the second unit leads the first, in [0, T), where T is the free period.
    frequency : float
        The common rate of the phases, which is 1 for free units.
    period : float
        T over `frequency`.
    stable : bool
        Whether every deviation decays, but for a shift in time.
    exponents : ndarray of complex
        The leading Floquet exponents, without the 0 of a shift in time.
    confirmed : bool or None
        Whether the full equation has this state, with this stability. None if that was not checked.
    error : float or None
        How far the units' states are from those of the full equation's nearest such state, as a
        part of the half range. It is infinite if there is none, and None if that was not checked.
    """

    phase_difference: float
    frequency: float
    period: float
    stable: bool
    exponents: Array
    confirmed: bool | None = None
    error: float | None = None

    def _summary(self) -> str:
        mark = ", not confirmed by the full equation" if self.confirmed is False else ""
        return (
            f"{'stable' if self.stable else 'unstable'}, phase difference "
            f"{self.phase_difference:.6g}, frequency {self.frequency:.8g}{mark}"
        )


class Candidate(NamedTuple):
    """A locked state, and the model's states of both units, (times, 2n), at parts of its period."""

    state: LockedPair
    states: Callable[[Array], Array]


def on_the_cycle(frame: Frame, state: LockedPair) -> Candidate:
    """A state of equations that keep both units on the free cycle."""

    def states(shares: Array) -> Array:
        phases = np.add.outer(shares * frame.period, [0, state.phase_difference])
        return frame.cycle(phases).reshape(shares.size, -1)

    return Candidate(state, states)


def locked_pair(free_period: float, psi: float, period: float, exponents: Array) -> LockedPair:
    return LockedPair(psi, free_period / period, period, all_decay(exponents, period), exponents)


def with_mirrors(states: Sequence[LockedPair], period: float) -> list[LockedPair]:
    """The states, and those with the units exchanged, by rising phase difference."""
    mirrors = [
        replace(state, phase_difference=period - state.phase_difference)
        for state in states
        if 0 < state.phase_difference < period / 2
    ]
    return sorted([*states, *mirrors], key=lambda state: (state.phase_difference, state.period))


def phase_difference(pair: Motif, orbit: Orbit) -> float:
    """How far the second unit leads, in [0, T), as a share of the orbit's period times T."""
    period = pair.frame.period
    psi = pair.lead(orbit.profile)
    nearest = round(2 * psi / period) / 2
    if abs(psi / period - nearest) < _SYMMETRIC:
        psi = nearest * period
    return float(psi % period)


def same_state(pair: Motif, a: Orbit, b: Orbit) -> bool:
    """Whether the orbits are one, up to a shift in time and an exchange of the units."""
    period = pair.frame.period
    first, second = (abs(phase_difference(pair, orbit) / period - 0.5) for orbit in (a, b))
    return max(abs(first - second), abs(a.profile.period / b.profile.period - 1)) < _SAME_STATE


def is_doubtful(interaction: Interaction, strength: float, psi: Array) -> Array:
    """At which phase differences the pull that averaging finds is no larger than its error."""
    period = interaction.period
    slowest = np.abs(solved_cycle(interaction.frame.cycle).others).max(initial=_FAST_MULTIPLIER)
    memory = interaction.delay + period * (1 / (2 * np.pi) - 1 / np.log(slowest))
    pull = np.abs(interaction.odd_part(psi)) * 2 * np.pi / period
    # The pull and its error both vanish at 0 and T/2, by symmetry.
    symmetry = np.minimum(1, 2 * np.sin(2 * np.pi * psi / period))
    result: Array = pull <= _SAFETY * abs(strength) * interaction.rate**2 * memory * symmetry
    return result


def locked_orbits(pair: Motif, strength: float) -> tuple[list[Orbit], dict[float, str]]:
    """One of each mirror pair of the orbits that Newton's method finds.

    It follows the averaged pair's states from zero coupling, and also starts from phase
    differences at which averaging may miss one. With the orbits comes the reason why it lost the
    state at the phase difference 0 or T/2, if it did.
    """
    found = []
    absent = {}
    for psi in pair.interaction.locked_differences()[0]:
        try:
            found.append(pair.follow([0.0, psi], strength))
        except (NoCycleError, OutOfRangeError) as error:
            # The other states are expected to end, by merging with these two.
            if psi in (0, pair.frame.period / 2):
                absent[psi] = f"The {'antiphase' if psi else 'in-phase'} state is left out. {error}"
    seeds = pair.frame.period * np.array(_EXTRA_SEEDS)
    for psi in seeds[is_doubtful(pair.interaction, strength, seeds)]:
        with contextlib.suppress(ConvergenceError):
            orbit = pair.start([0.0, psi], strength)
            if pair.margin(orbit) >= 0:
                found.append(orbit)
    distinct: list[Orbit] = []
    for orbit in found:
        if not any(same_state(pair, orbit, known) for known in distinct):
            distinct.append(orbit)
    return distinct, absent


def orbit_candidate(pair: Motif, orbit: Orbit) -> Candidate:
    """A periodic orbit of the pair, as a state with a phase difference up to T/2."""
    free_period = pair.frame.period
    exponents = leading_exponents(pair, linearized(orbit), _EXPONENTS, trivial=True)
    psi = phase_difference(pair, orbit)
    period = orbit.profile.period / pair.turns
    state = locked_pair(free_period, min(psi, free_period - psi), period, exponents)
    return Candidate(state, partial(pair.model_states, orbit.profile))
