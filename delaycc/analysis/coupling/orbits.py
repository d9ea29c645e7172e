"""Periodic orbits of one or two coupled units."""

from __future__ import annotations

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.kinds import GENERIC_DIFFERENCES, side_by_side
from delaycc.analysis.coupling.terms import Terms
from delaycc.analysis.coupling.units import Unit
from delaycc.analysis.variables import Variables
from delaycc.codegen.fields import FieldCode, lowered
from delaycc.engine.arrays import Array, cached
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.newton import solve_orbit
from delaycc.engine.periodic.orbits import Conserved, Family, Orbit, Plane
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.engine.search.cycles import orbit_jumps
from delaycc.errors import ConvergenceError, ModelError, NoCycleError, OutOfRangeError
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.cycle import profile_of

STRENGTH = sp.Dummy("K")
# The second unit runs faster by this part. It is 0 except while the phase difference is pinned.
_DETUNING = sp.Dummy("detuning")
# The tables of the reduced equations allow orbits and their Jacobians no smaller error.
TOLERANCE = 1e-9
# A multiplier below this has lost its digits to the error of the Jacobian.
SMALLEST_MULTIPLIER = 1e-9
# The orbits of pinned and of free units only serve as guesses, so they may be less accurate.
_PINNED_TOLERANCE = 1e-7
_FREE_TOLERANCE = 1e-8
# A step in strength may move a phase by this many radians, within a delay plus T/2π.
_SLIP_PER_STEP = 0.3
# The orbit is taken to end where the step falls to this part of the first.
_SHORTEST_STEP = 1e-3
# Parts of the whole strength that are this close differ by rounding.
_ROUNDING = 1e-9


class Motif(ABC):
    """`count` = 1 unit that is its own neighbour, or 2 that are each other's.

    An orbit has the variables of one unit after the other. It covers `turns` turns of the cycle,
    and gains `winding` over them. One turn multiplies a unit's variables by `signs`.
    """

    variables_of: ClassVar[type[Variables]]

    def __init__(self, interaction: Interaction, count: int) -> None:
        self.require_supported(interaction)
        self.interaction = interaction
        self.frame = interaction.frame
        self.terms = interaction.terms
        self.count = count
        self.unit = self.unit_of(self.frame)
        self.scale = np.tile(self.variables_of(self.frame).scale, count)
        self.turns = 1
        self.signs = np.ones(len(self.unit.variables))
        self.winding: Array | None = None
        self.conserved: Conserved | None = None
        refuse_jumps(self.frame, self.terms)

    @staticmethod
    @abstractmethod
    def require_supported(interaction: Interaction) -> None:
        """Refuse a kind of cycle or of coupling whose orbits these equations do not give."""

    @staticmethod
    @abstractmethod
    def unit_of(frame: Frame) -> Unit:
        """The equations of one unit for native code, at full accuracy."""

    @abstractmethod
    def uncoupled(self, phases: Sequence[float]) -> Periodic:
        """The profile of free units that have these phases at t = 0."""

    @abstractmethod
    def free_orbit(self) -> Orbit:
        """The cycle of one free unit."""

    @abstractmethod
    def lead(self, profile: Periodic) -> float:
        """The phase by which the second unit leads the first, up to whole periods."""

    @abstractmethod
    def model_states(self, profile: Periodic, shares: Array) -> Array:
        """The model's states of all units, (times, count · n), at these parts of one turn."""

    @abstractmethod
    def margin(self, orbit: Orbit) -> float:
        """How far an orbit stays inside the range in which the equations hold."""

    @abstractmethod
    def branch_limit(self) -> tuple[str, Callable[[Orbit], float]]:
        """A reason for a branch to end, and a function that is positive until it does."""

    @abstractmethod
    def worth_resolving(self, equation: LinearDDE, count: int) -> int:
        """How many of the `count` leading multipliers a first estimate shows to be of use."""

    def sides(self, receiver: int, sender: int) -> list[sp.Expr]:
        """The equations of the unit `receiver`, which listens to the unit `sender`."""
        ends = self.unit.copy(receiver), self.unit.copy(sender)
        inputs = [STRENGTH * self.unit.read(term, *ends) for term in self.terms.expressions]
        return self.unit.equations(ends[0], inputs)

    @cached
    def _code(self) -> FieldCode:
        units = range(self.count)
        variables = [variable for k in units for variable in self.unit.copy(k)]
        sides = [side * (1 + k * _DETUNING) for k in units for side in self.sides(k, units[-1] - k)]
        events = [event for k in units for event in self.unit.events(self.unit.copy(k))]
        return lowered(tuple(variables), tuple(sides), tuple(events))

    def field(self, changes: Mapping[sp.Symbol, float]) -> Field:
        return self._code.bind({**self.terms.values, _DETUNING: 0.0, **changes})

    def family(self, family: Family) -> Family:
        """The family with its winding, and with sizes for variables that may well be constant."""
        conserved = self.conserved
        if conserved is not None:
            family = replace(family, floor=self.scale, conserved=conserved.on)
        if self.winding is None:
            return family
        return replace(family, floor=self.scale, winding=self.winding)

    def parting(self, profile: Periodic) -> Periodic:
        """The change in a pair's profile when the second unit's lead grows by 1."""
        slope = profile.derivative().series
        if self.winding is not None:
            slope[:, 0] += self.winding / profile.period
        return Periodic(profile.mesh, slope * np.repeat([-0.5, 0.5], self.signs.size))

    def _solve(self, guess: Periodic, strength: float) -> Orbit:
        family = self.family(Family.cycles(self.field({STRENGTH: strength}), guess.period))
        return solve_orbit(family, guess, np.array([guess.period]), TOLERANCE)

    def pinned(self, guess: Periodic, strength: float) -> Orbit:
        """A pair's orbit with the guess's phase difference. Its numbers are (period, detuning)."""

        def detuned(numbers: Array) -> tuple[Field, float]:
            return self.field({STRENGTH: strength, _DETUNING: numbers[1]}), float(numbers[0])

        family = self.family(Family(detuned, np.array([guess.period, 1.0]), True))
        plane = Plane(self.parting(guess).map(lambda s: s / self.scale**2), np.zeros(2))
        return solve_orbit(family, guess, np.array([guess.period, 0.0]), _PINNED_TOLERANCE, plane)

    def settle(self, guess: Periodic, strength: float) -> Orbit:
        """The orbit near a guess.

        What holds a pair's phase difference may be as weak as the error of the guess, so Newton's
        method may be singular there. The pair is first solved with the difference pinned.
        """
        if self.count == 2:
            with contextlib.suppress(ConvergenceError):
                guess = self.pinned(guess, strength).profile
        return self._solve(guess, strength)

    def start(self, phases: Sequence[float], strength: float) -> Orbit:
        """The orbit near free units at these phases."""
        return self.settle(self.uncoupled(phases), strength)

    def follow(self, phases: Sequence[float], strength: float) -> Orbit:
        """The orbit that grows out of free units at these phases, as the strength grows from 0."""
        time = self.interaction.delay + self.frame.period / (2 * np.pi)
        slip = abs(strength) * self.interaction.rate * time
        step = first = 1 / math.ceil(slip / _SLIP_PER_STEP + _ROUNDING)
        profile: Periodic | None = None
        reached = 0.0
        while True:
            share = 1.0 if reached + step > 1 - _ROUNDING else reached + step
            at = share * strength
            try:
                orbit = self.start(phases, at) if profile is None else self._solve(profile, at)
            except ConvergenceError:
                step /= 3
                if step < _SHORTEST_STEP * first:
                    raise NoCycleError(
                        f"The locked state could be followed from zero coupling only up to a total "
                        f"strength of {reached * strength:.4g}, not to {strength:.4g}. It ends "
                        "there, at a fold or in amplitude death. Weaken the coupling, or "
                        "simulate the network."
                    ) from None
                continue
            if self.margin(orbit) < 0:
                raise OutOfRangeError(
                    f"At a total strength of {at:.4g} the locked state's amplitudes are at the end "
                    f"of the range {self.frame.range_text} in which the reduced "
                    'equations hold. Weaken the coupling, or use level="dde".'
                )
            if share == 1:
                return orbit
            profile = orbit.profile
            reached = share
            step = min(2 * step, max(first, reached / 4))


def free_units(frame: Frame, phases: Sequence[float]) -> Periodic:
    """The states of uncoupled units that have these phases at t = 0, side by side."""
    cycle = profile_of(frame.cycle)
    scale = np.tile(frame.orbit.scale, len(phases))

    if frame.orbit.winding is not None or frame.orbit.itinerary is not None:
        return side_by_side(frame.orbit, phases)

    def states(times: Array) -> Array:
        return np.hstack([cycle(times + phase) for phase in phases])

    return approximate(states, cycle.mesh, _FREE_TOLERANCE, lambda fit: fit.errors(scale))[0]


def pair_profile(frame: Frame, states: Callable[[Array], Array], period: float) -> Periodic:
    """A guess for a full pair's orbit, from its states at parts of this period."""
    mesh = profile_of(frame.cycle).retimed(0.0, period).mesh
    values = states(mesh.nodes / period)
    if frame.orbit.winding is not None:
        values = values - np.outer(mesh.nodes / period, np.tile(frame.orbit.winding, 2))
    return Periodic.from_nodes(mesh, values)


def _free_pair(frame: Frame, grid: GridField, share: float) -> Orbit:
    """Free units a part of the period apart, as an orbit of the coupling's `grid`."""
    winding = None if frame.orbit.winding is None else np.tile(frame.orbit.winding, 2)
    profile = free_units(frame, [0, share * frame.period])
    return Orbit(grid, profile, np.ones(profile.size), np.inf, np.empty(0), winding)


def jumps_on_cycle(frame: Frame, terms: Terms) -> bool:
    """Whether the coupling is discontinuous between units on the cycle."""
    if not terms.field.function.switches:
        return False
    grid = GridField(terms.field, frame.period / 4)
    return any(orbit_jumps(_free_pair(frame, grid, share)) for share in GENERIC_DIFFERENCES)


def crosses_switch(frame: Frame, terms: Terms) -> bool:
    """Whether the coupling has a kink or a jump between units on the cycle."""
    if not (terms.field.function.switches or terms.field.kinked_reads):
        return False
    grid = GridField(terms.field, frame.period / 4)
    return any(
        replace(frame.orbit, grid=grid, profile=free_units(frame, [0, share * frame.period])).kinked
        for share in (*GENERIC_DIFFERENCES, 0.5)
    )


def refuse_jumps(frame: Frame, terms: Terms) -> None:
    if jumps_on_cycle(frame, terms):
        raise ModelError(
            "The coupling jumps on the cycle, at a Heaviside, sign or Piecewise, so a locked "
            "state has no linearization. Replace the jump with a steep tanh, use "
            'level="averaged" with the phase alone, or simulate a network.'
        )
