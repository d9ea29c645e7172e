"""The locked states of two equal units that listen to each other."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.orbits import NEUTRAL, Ring
from delaycc.engine.arrays import Array, frozen
from delaycc.engine.periodic.matching import Matcher
from delaycc.engine.periodic.orbits import Orbit
from delaycc.errors import ConvergenceError, NoCycleError, OutOfRangeError, warn
from delaycc.printing.tables import attribute_table
from delaycc.stages.cycle import profile_of, solved_cycle

if TYPE_CHECKING:
    from delaycc.analysis.coupling.result import Coupling

_SAME = 1e-6  # of the period: states this close in phase difference and in period are one
_EXTRA_SEEDS = (1 / 8, 1 / 4, 3 / 8)  # of the period, for states that averaging does not have
_MARGIN = 4.0  # on the estimate of averaging's error, which knows nothing of shear
_EXPONENTS = 4


@dataclass(frozen=True, eq=False)
class LockedPair:
    """A state in which the second unit leads the first by `phase_difference`, in [0, T).

    `frequency` is the common rate of the phases, which is 1 for free units, and `period` is T over
    it. `exponents` are the leading ones, without the 0 of a shift in time.
    """

    phase_difference: float
    frequency: float
    period: float
    stable: bool
    exponents: Array

    def _repr_html_(self) -> str:
        return attribute_table(self)

    def __repr__(self) -> str:
        return (
            f"<LockedPair: {'stable' if self.stable else 'unstable'}, phase difference "
            f"{self.phase_difference:.6g}, frequency {self.frequency:.8g}>"
        )


def _state(free: float, psi: float, period: float, exponents: Array) -> LockedPair:
    stable = bool((exponents.real * period < -NEUTRAL).all())
    return LockedPair(psi, free / period, period, stable, frozen(exponents))


def with_mirrors(states: Iterable[LockedPair], period: float) -> list[LockedPair]:
    """The states, and those with the units exchanged, by rising phase difference."""
    states = list(states)
    states += [
        replace(state, phase_difference=period - state.phase_difference)
        for state in states
        if 0 < state.phase_difference < period / 2
    ]
    return sorted(states, key=lambda state: (state.phase_difference, state.period))


def averaged_states(interaction: Interaction, strength: float) -> list[LockedPair]:
    """The rest points of ψ' = K (H(−ψ) − H(ψ)), for ψ up to T/2."""
    roots, neutral = interaction.locked()
    if neutral:
        warn(
            "The interaction function is even, so the averaged pair keeps any phase difference. "
            'Only 0 and half a period are listed. Use level="reduced" or "dde" to tell them apart.'
        )
    states, free = [], interaction.period
    for psi in roots:
        rate = -strength * interaction.slope(np.array([psi, -psi])).sum() * (not neutral)
        period = free / (1 + strength * float(interaction.function(psi)[0]))
        states.append(_state(free, psi, period, np.array([rate], dtype=complex)))
    return states


def phase_difference(ring: Ring, orbit: Orbit) -> float:
    """How far the second unit leads, in [0, T), as a share of the orbit's period times T."""
    shape, free = orbit.profile, ring.reduction.period
    if ring.level == "reduced":
        psi = np.diff(shape.mean()[:: ring.signs.size])[0]
    else:
        matcher = Matcher(profile_of(ring.reduction.cycle), ring.scale[: ring.signs.size])
        values = shape(np.arange(matcher.samples) * shape.period / matcher.samples)
        psi = np.diff(matcher.shifts(np.array(np.split(values, 2, axis=1))))[0]
    nearest = round(2 * psi / free) / 2
    return float((nearest * free if abs(psi / free - nearest) < _SAME else psi) % free)


def same_state(ring: Ring, a: Orbit, b: Orbit) -> bool:
    """Whether the orbits are one, up to a shift in time and an exchange of the units."""
    free = ring.reduction.period
    first, second = (abs(phase_difference(ring, orbit) / free - 0.5) for orbit in (a, b))
    return max(abs(first - second), abs(a.profile.period / b.profile.period - 1)) < 10 * _SAME


def _doubtful(ring: Ring, interaction: Interaction, strength: float) -> Array:
    """Phase differences at which the pull that averaging finds is no larger than its error."""
    free, slowest = (
        interaction.period,
        np.abs(solved_cycle(ring.reduction.cycle).others).max(initial=1e-3),
    )
    memory = interaction.delay + free * (1 / (2 * np.pi) - 1 / np.log(slowest))
    psi = free * np.array(_EXTRA_SEEDS)
    pull = np.abs(interaction.function(psi) - interaction.function(-psi))[:, 0] * 2 * np.pi / free
    result: Array = psi[pull <= _MARGIN * abs(strength) * interaction.rate**2 * memory]
    return result


def _locked_orbits(ring: Ring, interaction: Interaction, strength: float) -> list[Orbit]:
    """One of each mirror pair of the orbits that Newton's method finds.

    It follows the averaged pair's states from zero coupling, and also starts from phase
    differences at which averaging may miss one.
    """
    free, found = ring.reduction.period, list[Orbit]()
    for psi in interaction.locked()[0]:
        try:
            found.append(ring.follow([0.0, psi], strength, interaction))
        except (NoCycleError, OutOfRangeError) as error:
            if psi in (0, free / 2):  # the others do end, by merging with these
                warn(f"The {'antiphase' if psi else 'in-phase'} state is left out. {error}")
    for psi in _doubtful(ring, interaction, strength):
        with contextlib.suppress(ConvergenceError):
            orbit = ring.start([0.0, psi], strength)
            if ring.margin(orbit) >= 0:
                found.append(orbit)
    distinct: list[Orbit] = []
    for orbit in found:
        if not any(same_state(ring, orbit, known) for known in distinct):
            distinct.append(orbit)
    return distinct


def locked_states(coupling: Coupling, strength: float, level: str) -> list[LockedPair]:
    free, interaction = coupling.period, coupling._interaction
    if level == "averaged":
        interaction.check_shift(strength)
        return with_mirrors(averaged_states(interaction, strength), free)
    ring, states = coupling._ring(level, 2), []
    for orbit in _locked_orbits(ring, interaction, strength):
        exponents = ring.exponents(ring.linearized(orbit), _EXPONENTS, trivial=True)
        psi = phase_difference(ring, orbit)
        states.append(
            _state(free, min(psi, free - psi), orbit.profile.period / ring.turns, exponents)
        )
    return with_mirrors(states, free)
