"""Periodic orbits of one or two coupled units."""

from __future__ import annotations

import contextlib
import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Self

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.kinds import GENERIC_DIFFERENCES
from delaycc.analysis.coupling.pair_code import SPEED, STRENGTH, PairCode
from delaycc.analysis.coupling.pairing import Pairing
from delaycc.analysis.coupling.terms import Terms
from delaycc.analysis.coupling.units import Unit
from delaycc.analysis.variables import Variables
from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import Array, cached
from delaycc.engine.field import Field
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.newton import solve_orbit
from delaycc.engine.periodic.orbits import Conserved, Family, Orbit, Plane
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.cycles import orbit_jumps
from delaycc.engine.switched.itinerary import TOGETHER
from delaycc.errors import ConvergenceError, ModelError, NoCycleError, OutOfRangeError
from delaycc.reduction.frames.frame import Frame

__all__ = ["STRENGTH", "TOLERANCE", "Motif", "crosses_switch", "jumps_on_cycle", "refuse_jumps"]

# The tables of the reduced equations allow orbits and their Jacobians no smaller error.
TOLERANCE = 1e-9
# A multiplier below this has lost its digits to the error of the Jacobian.
SMALLEST_MULTIPLIER = 1e-9
# Pinned orbits only serve as guesses. Their error may be this part of the radians by which the
# coupling moves a phase in a period, within these bounds.
_PINNED_SHARE = 1e-3
_PINNED_TOLERANCES = 1e-7, 1e-4
# A step in strength may move a phase by this many radians, within a delay plus T/2π.
_SLIP_PER_STEP = 0.3
# The orbit is taken to end where the step falls to this part of the first.
_SHORTEST_STEP = 1e-3
# With jumps a step fails where they change their order, and shorter ones only creep up to there.
_SHORTEST_WITH_JUMPS = 0.2
# A pair with jumps is pinned up to this often, while the next change of its lead is between these
# parts of the period. A larger one is aimed at no state near the guess.
_MOST_PINS = 4
_NEAR_LEAD, _FAR_LEAD = 1e-3, 0.1
# Parts of the whole strength that are this close differ by rounding.
_ROUNDING = 1e-9


class Motif(ABC):
    """`count` = 1 unit that is its own neighbour, or 2 that are each other's.

    An orbit has the variables of one unit after the other. It covers `turns` turns of the cycles,
    and gains `winding` over them. One turn multiplies the variables by `signs`. Its numbers are the
    period, and then its rate along each of the `generators`, which is about that in `rates`.

    Phases are in the time of the first unit, whose `frame`, `terms` and `unit` stand for all if
    they are copies.
    """

    variables_of: ClassVar[type[Variables]]

    def __init__(self, pairing: Pairing, count: int) -> None:
        links = pairing.links[:count]
        for link in links:
            self.require_supported(link)
            refuse_jumps(link.frame, link.terms, link.neighbour)
        self.pairing = pairing
        self.count = count
        self.frames = pairing.frames[:count]
        self.frame = links[0].frame
        self.terms = links[0].terms
        scales = [self.variables_of(frame).scale for frame in self.frames]
        self.scale = np.concatenate(scales)
        # This is the number of the unit that each variable belongs to.
        self.owners = np.repeat(np.arange(count), [scale.size for scale in scales])
        self.has_jumps = any(frame.orbit.itinerary is not None for frame in self.frames)
        self.turns = 1
        self.signs = np.ones(self.scale.size)
        self.winding: Array | None = None
        self.conserved: Conserved | None = None
        self.generators: tuple[Generator, ...] = ()
        self.rates = np.empty(0)
        self._changes: dict[sp.Symbol, float] = {}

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
        """The profile of free units with these phases at t = 0, at the pace of the first."""

    @abstractmethod
    def is_one_to_one(self, profile: Periodic) -> bool:
        """Whether the units go round equally often."""

    @abstractmethod
    def free_orbit(self) -> Orbit:
        """The cycle of one free unit."""

    @abstractmethod
    def lead(self, profile: Periodic) -> float:
        """The phase by which the second unit leads the first, up to whole periods."""

    @abstractmethod
    def model_states(self, profile: Periodic, shares: Array) -> Array:
        """The model's states of all units, side by side, at these parts of one turn."""

    @abstractmethod
    def margin(self, orbit: Orbit) -> float:
        """How far an orbit stays inside the range in which the equations hold."""

    @abstractmethod
    def branch_limit(self) -> tuple[str, Callable[[Orbit], float]]:
        """A reason for a branch to end, and a function that is positive until it does."""

    @abstractmethod
    def worth_resolving(self, equation: LinearDDE, count: int) -> int:
        """How many of the `count` leading multipliers a first estimate shows to be of use."""

    @cached
    def code(self) -> PairCode:
        units = {frame: self.unit_of(frame) for frame in dict.fromkeys(self.frames)}
        terms = [link.terms for link in self.pairing.links[: self.count]]
        return PairCode([units[frame] for frame in self.frames], terms)

    @property
    def unit(self) -> Unit:
        return self.code.units[0]

    def sides(self, receiver: int, sender: int) -> list[sp.Expr]:
        """The equations of the copy `receiver`, which listens to the copy `sender`."""
        ends = self.unit.copy(receiver), self.unit.copy(sender)
        inputs = [STRENGTH * self.unit.read(term, *ends) for term in self.terms.expressions]
        return self.unit.equations(ends[0], inputs)

    @cached
    def _lowered(self) -> FieldCode:
        return self.code.lowered()

    def at(self, pairing: Pairing) -> Self:
        """The same code for a pair with another speed, or other values in its coupling."""
        _ = self._lowered
        changed = copy.copy(self)
        changed.pairing = pairing
        changed.terms = terms = pairing.links[0].terms
        vars(changed)["_changes"] = {symbol: terms.values[symbol] for symbol in terms.parameters}
        return changed

    def values(self, numbers: Array) -> dict[sp.Symbol, float]:
        """The parameters of the code, for an orbit with these numbers."""
        return {**self.code.values, SPEED: self.pairing.speed, **self._changes}

    def field(self, changes: Mapping[sp.Symbol, float], numbers: Array) -> Field:
        return self._lowered.bind({**self.values(numbers), **changes})

    def numbers(self, period: float, *more: float) -> Array:
        """A guess at the numbers of an orbit, followed by `more`."""
        return np.array([period, *self.rates, *more])

    def family(self, field: Callable[[Array], Field], period: float, *units: float) -> Family:
        """The orbits of `field(numbers)`. `units` are large changes in any further numbers."""
        sizes = np.array([period, *np.full(self.rates.size, 1 / period), *units])
        plain = self.winding is None and self.conserved is None and not self.generators
        return Family(
            lambda numbers: (field(numbers), float(numbers[0])),
            sizes,
            free=True,
            # These variables may well be constant, and then show no size.
            floor=None if plain else self.scale,
            winding=self.winding,
            generators=self.generators,
            conserved=None if self.conserved is None else self.conserved.on,
        )

    def parting(self, profile: Periodic) -> Periodic:
        """The change in a pair's profile when the second unit's lead grows by 1."""
        slope = profile.derivative().series
        # A reset has no slope to speak of.
        slope[profile.mesh.widths < TOGETHER * profile.period] = 0
        if self.winding is not None:
            slope[:, 0] += self.winding / profile.period
        return Periodic(profile.mesh, slope * (self.owners - 0.5))

    def solve(self, guess: Periodic, strength: float, speed: float | None = None) -> Orbit:
        """The orbit that Newton's method finds from a close guess."""
        changes = {STRENGTH: strength, SPEED: speed or self.pairing.speed}
        numbers = self.numbers(guess.period)
        fixed = self.field(changes, numbers)
        family = self.family(
            lambda at: self.field(changes, at) if self.generators else fixed, guess.period
        )
        return solve_orbit(family, guess, numbers, TOLERANCE)

    def pinned(
        self, guess: Periodic, strength: float, speed: float | None = None, exact: bool = False
    ) -> Orbit:
        """A pair's orbit with the guess's lead. Its last number is the speed that this takes.

        The search starts from the given `speed`, or from that at which free units keep in step.
        Unless it is to be `exact`, the orbit is only good enough for a guess.
        """

        def field(numbers: Array) -> Field:
            if not numbers[-1] > 0:
                raise ConvergenceError("No speed of the second unit holds this phase difference.")
            return self.field({STRENGTH: strength, SPEED: numbers[-1]}, numbers)

        numbers = self.numbers(guess.period, speed or 1 / self.pairing.ratio)
        plane = Plane(self.parting(guess).map(lambda s: s / self.scale**2), np.zeros(numbers.size))
        family = self.family(field, guess.period, 1.0)
        tolerance = TOLERANCE
        if not exact:
            slip = abs(strength) * self.pairing.rate * self.frame.period
            tolerance = float(np.clip(_PINNED_SHARE * slip, *_PINNED_TOLERANCES))
        return solve_orbit(family, guess, numbers, tolerance, plane)

    def settle(self, guess: Periodic, strength: float, speed: float | None = None) -> Orbit:
        """The orbit near a guess.

        What holds a pair's phase difference may be as weak as the error of the guess, so Newton's
        method may be singular there. The pair is first solved with the difference pinned.
        """
        speed = speed or self.pairing.speed
        if self.count == 2 and self.has_jumps:
            guess = self._in_order(guess, strength, speed)
        elif self.count == 2:
            with contextlib.suppress(ConvergenceError):
                guess = self.pinned(guess, strength, speed).profile
        return self.solve(guess, strength, speed)

    def _in_order(self, guess: Periodic, strength: float, speed: float) -> Periodic:
        """A guess whose jumps are in the orbit's order, which Newton's method cannot change.

        The pair is pinned at one lead after another, by the secant method on the speed it needs.
        """
        period = self.frame.period
        lead = self.lead(guess)
        if self.pairing.symmetric and abs(math.sin(2 * math.pi * lead / period)) < _NEAR_LEAD:
            return guess
        slope = -strength * float(self.pairing.pull_slope(lead)) / self.pairing.ratio
        last = None
        for _ in range(_MOST_PINS):
            try:
                orbit = self.pinned(guess, strength, speed)
            except ConvergenceError:
                return guess
            excess = float(orbit.numbers[-1]) - speed
            if last is not None:
                slope = (excess - last[1]) / (lead - last[0])
            if abs(excess) <= _NEAR_LEAD * period * abs(slope):
                break
            if abs(excess) > _FAR_LEAD * period * abs(slope):
                raise ConvergenceError("No locked state is near this phase difference.")
            last = lead, excess
            lead -= excess / slope
            guess = self.uncoupled([0.0, lead])
        return orbit.profile

    def follow(self, phases: Sequence[float], strength: float) -> Orbit:
        """The orbit that grows out of free units at these phases, as the strength grows from 0.

        The detuning grows in proportion, so that the averaged pair would stay at these phases.
        """
        time = self.pairing.delay + self.frame.period / (2 * np.pi)
        slip = abs(strength) * self.pairing.rate * time
        step = first = 1 / math.ceil(slip / _SLIP_PER_STEP + _ROUNDING)
        profile: Periodic | None = None
        reached = 0.0
        while True:
            share = 1.0 if reached + step > 1 - _ROUNDING else reached + step
            at = share * strength
            speed = (1 + share * self.pairing.detuning) / self.pairing.ratio
            try:
                if profile is None:
                    orbit = self.settle(self.uncoupled(phases), at, speed)
                else:
                    orbit = self.solve(profile, at, speed)
            except ConvergenceError:
                step /= 3
                if step < (_SHORTEST_WITH_JUMPS if self.has_jumps else _SHORTEST_STEP) * first:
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


def jumps_on_cycle(frame: Frame, terms: Terms, neighbour: Frame | None = None) -> bool:
    """Whether the coupling is discontinuous between units on their cycles."""
    if not terms.field.function.switches:
        return False
    interaction = Interaction(frame, terms, neighbour)
    return any(orbit_jumps(interaction.free_pair(share)) for share in GENERIC_DIFFERENCES)


def crosses_switch(frame: Frame, terms: Terms) -> bool:
    """Whether the coupling has a kink or a jump between units on the cycle."""
    if not (terms.field.function.switches or terms.field.kinked_reads):
        return False
    interaction = Interaction(frame, terms)
    return any(interaction.free_pair(share).kinked for share in (*GENERIC_DIFFERENCES, 0.5))


def refuse_jumps(frame: Frame, terms: Terms, neighbour: Frame | None = None) -> None:
    if jumps_on_cycle(frame, terms, neighbour):
        raise ModelError(
            "The coupling jumps on the cycle, at a Heaviside, sign or Piecewise, so a locked "
            "state has no linearization. Replace the jump with a steep tanh, use "
            'level="averaged" with the phase alone, or simulate a network.'
        )
