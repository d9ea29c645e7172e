"""The locked states of two units that listen to each other."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from delaycc.analysis.coupling.holding import Holding
from delaycc.analysis.coupling.orbits import Motif
from delaycc.analysis.coupling.pairing import Pairing, around
from delaycc.analysis.coupling.stability import (
    all_decay,
    leading_exponents,
    pair_linearized,
)
from delaycc.engine.arrays import Array
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import ConvergenceError, NoCycleError, OutOfRangeError, warn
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
# Copies are held at these parts of the period, to see between which of them they would lock.
_PINNED = np.array([0.01, *(np.arange(1, 8) / 16), 0.49])


class LockedPair(Result):
    """A state in which two coupled units keep their phase difference.

    Attributes
    ----------
    phase_difference : float
        How far the second unit leads the first, in [0, T), where T is the free period of the
        first. Each unit's phase counts from the zero of its own cycle, as a part of its period.
    frequency : float
        The rate of the first unit's phase, which is 1 when it is free.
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
    """A locked state, and both units' states side by side at parts of its period."""

    state: LockedPair
    states: Callable[[Array], Array]


def averaged_candidates(pairing: Pairing, strength: float) -> list[Candidate]:
    """The rest points of the averaged pair's lead, with both units on their free cycles."""
    if pairing.is_flat and pairing.symmetric:
        warn(
            "The interaction function is even, so the averaged pair keeps any phase "
            'difference. Only 0 and half a period are listed. Use level="reduced" or "dde" to '
            "tell them apart."
        )
    elif pairing.is_flat:
        warn(
            "On average the coupling has the same effect at every phase difference, so it locks "
            'nothing to first order. Use level="reduced" or "dde".'
        )

    def states(psi: float, shares: Array) -> Array:
        first, second = pairing.frames
        later = shares + psi / pairing.period
        return np.hstack([first.cycle(shares * first.period), second.cycle(later * second.period)])

    found = []
    for psi in pairing.locked_leads(strength):
        rate = 0.0 if pairing.is_flat else strength * pairing.pull_slope(psi)
        period = pairing.period / float(pairing.frequency(strength, psi))
        state = locked_pair(pairing.period, psi, period, np.array([rate], dtype=complex))
        found.append(Candidate(state, partial(states, psi)))
    return found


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
    if pair.pairing.symmetric and abs(psi / period - nearest) < _SYMMETRIC:
        psi = nearest * period
    return float(around(psi, period))


def share_gap(first: Array | float, second: Array | float, symmetric: bool) -> Array:
    """How far apart two leads are, as parts of the period. A mirror image is no further."""
    gap = np.abs((np.subtract(first, second) + 0.5) % 1 - 0.5)
    result: Array = np.minimum(gap, share_gap(first, -second, False)) if symmetric else gap
    return result


def same_state(pair: Motif, a: Orbit, b: Orbit) -> bool:
    """Whether the orbits are one, up to a shift in time and an exchange of copies."""
    first, second = (phase_difference(pair, orbit) / pair.frame.period for orbit in (a, b))
    gap = float(share_gap(first, second, pair.pairing.symmetric))
    return max(gap, abs(a.profile.period / b.profile.period - 1)) < _SAME_STATE


def is_doubtful(pairing: Pairing, strength: float, psi: Array) -> Array:
    """At which leads of a symmetric pair the averaged pull is no larger than its error."""
    period = pairing.period
    slowest = np.abs(solved_cycle(pairing.frames[0].cycle).others).max(initial=_FAST_MULTIPLIER)
    memory = pairing.delay + period * (1 / (2 * np.pi) - 1 / np.log(slowest))
    pull = np.abs(pairing.pull(psi)) * 2 * np.pi / period
    # The pull and its error both vanish at 0 and T/2, by symmetry.
    symmetry = np.minimum(1, 2 * np.sin(2 * np.pi * psi / period))
    result: Array = pull <= _SAFETY * abs(strength) * pairing.rate**2 * memory * symmetry
    return result


def add_orbit(pair: Motif, found: list[Orbit], orbit: Orbit) -> None:
    """Add an orbit to those `found`, if it is a locked state of these equations, and a new one."""
    valid = pair.margin(orbit) >= 0 and pair.is_one_to_one(orbit.profile)
    if valid and not any(same_state(pair, orbit, known) for known in found):
        found.append(orbit)


def locked_orbits(
    pair: Motif, strength: float, held: bool = False
) -> tuple[list[Orbit], dict[float, str]]:
    """The orbits that Newton's method finds, without their mirror images.

    It follows the averaged pair's states from zero coupling, and also starts from phase
    differences at which averaging may miss one. Unequal units are `held` apart to find those, and
    copies are on request. With the orbits comes the reason why it lost a symmetric pair's state
    at the phase difference 0 or T/2, if it did.
    """
    pairing = pair.pairing
    found: list[Orbit] = []
    absent = {}
    for psi in pairing.locked_leads(strength):
        try:
            add_orbit(pair, found, pair.follow([0.0, psi], strength))
        except (NoCycleError, OutOfRangeError) as error:
            # The other states are expected to end, by merging with these two.
            if pairing.symmetric and psi in (0, pairing.period / 2):
                absent[psi] = f"The {'antiphase' if psi else 'in-phase'} state is left out. {error}"
    if pairing.symmetric and not held:
        seeds = pairing.period * np.array(_EXTRA_SEEDS)
        doubtful = seeds[is_doubtful(pairing, strength, seeds)]
        guesses: Iterable[Periodic] = [pair.uncoupled([0.0, psi]) for psi in doubtful]
    else:
        guesses = crossings(pair, strength, found)
    for guess in guesses:
        with contextlib.suppress(ConvergenceError):
            add_orbit(pair, found, pair.settle(guess, strength))
    return found, absent


def crossings(pair: Motif, strength: float, known: list[Orbit]) -> Iterator[Periodic]:
    """Guesses at orbits that are not `known`, where a pair that is held apart needs no help.

    The list may grow while they are being used.
    """
    pairing = pair.pairing
    if not pairing.symmetric:
        brackets = Holding.around(pair, strength).brackets()
    # Copies with jumps are slow to pin, and their states are left to averaging and simulation.
    elif not pair.has_jumps and is_doubtful(pairing, strength, pairing.period * _PINNED).any():
        brackets = Holding(pair, strength, pairing.period * _PINNED).brackets()
    else:
        return
    for low, psi, high in brackets:
        leads = np.array([phase_difference(pair, orbit) for orbit in known])
        if pairing.symmetric:
            leads = np.append(leads, -leads)
        if not ((leads - low) % pairing.period < high - low).any():
            yield pair.uncoupled([0.0, psi])


def orbit_candidate(pair: Motif, orbit: Orbit, strength: float) -> Candidate:
    """A periodic orbit of the pair, as a state. That of copies has a phase difference up to T/2."""
    free_period = pair.frame.period
    exponents = leading_exponents(
        pair, pair_linearized(pair, orbit, strength), _EXPONENTS, trivial=True
    )
    psi = phase_difference(pair, orbit)
    if pair.pairing.symmetric:
        psi = min(psi, free_period - psi)
    state = locked_pair(free_period, psi, orbit.profile.period / pair.turns, exponents)
    return Candidate(state, partial(pair.model_states, orbit.profile))
