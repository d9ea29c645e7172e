"""The locked states of a pair along its strength, its delay or a parameter of the coupling."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from delaycc.analysis.bifurcations.branch import Branch
from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.motifs import OUT_OF_RANGE
from delaycc.analysis.coupling.orbits import STRENGTH, Motif
from delaycc.analysis.coupling.pairs import phase_difference, same_state
from delaycc.analysis.coupling.stability import linearized, turn_multipliers
from delaycc.analysis.coupling.terms import Terms
from delaycc.engine.arrays import Array
from delaycc.engine.branches import continuation
from delaycc.engine.branches.continuation import Point, Steps
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.branches.stability import BRANCH_POINT, Stability
from delaycc.engine.field import Field
from delaycc.engine.periodic.orbits import Family, Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import ArgumentError, ConvergenceError, NoCycleError, OutOfRangeError, warn

# Branches start from the locked states at these parts of the span. The first five avoid round
# values, and the last two catch states that exist only at the weak end of a span of strengths.
SEEDS = (*(np.arange(5) + 0.382) / 5, 1e-3, 1 - 1e-3)
_STEPS = Steps(first=0.02, largest=0.05, smallest=1e-5, most=500)
# A branch out of phase ends this many radians from 0 or π, where it joins the states there.
MERGING = 0.02
MERGED = "joins the states in phase or in antiphase"
# Within this many radians, a phase difference is 0 or π but for rounding.
_SYMMETRIC = 2e-8
# The first state of a branch that splits off has the units this many radians further apart.
_PARTED = 0.1


class PairBranch(Branch):
    """A pair's locked states in order along one branch. It has all that a `Branch` has.

    Attributes
    ----------
    phase_difference : ndarray
        How far the second unit leads the first at each point, in [0, T).
    frequency : ndarray
        The common rate of the phases at each point, which is 1 for free units.
    """

    phase_difference: Array
    frequency: Array


class Sweep(NamedTuple):
    """A `span` of the quantity `name`, at a `strength` that is None if it is what varies."""

    name: str
    span: tuple[float, float]
    strength: float | None

    @property
    def strongest(self) -> float:
        return max(self.span, key=abs) if self.strength is None else self.strength


def with_mirror_images(
    branches: Sequence[PairBranch], name: str, span: tuple[float, float], period: float
) -> tuple[PairBranch, ...]:
    """Each branch, followed by its mirror image if that is another. It warns of early ends."""
    if not branches:
        raise NoCycleError(
            f"No locked state was found for {name} from {span[0]:g} to {span[1]:g}. "
            "Weaken the coupling, or simulate the pair."
        )
    results = []
    for branch in branches:
        for end, value in zip(branch.ends, branch.values[[0, -1]], strict=True):
            if end in (continuation.STALLED, continuation.TOO_LONG, OUT_OF_RANGE):
                warn(
                    f"A branch stops at {name} = {value:.6g} ({end}), so states "
                    'beyond it are missing. Narrow the span, or try level="dde".'
                )
        results.append(branch)
        if abs(math.sin(2 * math.pi * branch.phase_difference[0] / period)) > MERGING / 2:
            results.append(replace(branch, phase_difference=period - branch.phase_difference))
    return tuple(results)


def _varied(terms: Terms, name: str) -> tuple[Terms, sp.Symbol]:
    """The coupling with a symbol for the quantity `name`, and that symbol."""
    symbols = {symbol.name: symbol for symbol in terms.parameters} | {"strength": STRENGTH}
    if name in symbols:
        return terms, symbols[name]
    if name == "delay":
        return terms.with_delay_symbol()
    listed = ", ".join(f'"{one}"' for one in dict.fromkeys(["strength", "delay", *symbols]))
    raise ArgumentError(
        f"Branches run over {listed}, not {name!r}. To vary another number in the "
        "coupling, name it with dc.couple(..., parameters={name: value})."
    )


class PairTracer:
    """Follows the locked states of a pair of one kind of `motif` over a sweep."""

    def __init__(self, motif: type[Motif], interaction: Interaction, sweep: Sweep) -> None:
        name, span, strength = sweep
        self.name = name
        self.low, self.high = span
        self.strength = strength
        self.frame = interaction.frame
        self.terms, self.symbol = _varied(interaction.terms, name)
        if strength is not None:
            # This refuses a negative delay before any work is done.
            for value in span:
                self.terms.with_value(self.symbol, value)
            interaction = Interaction(self.frame, self.terms)
        self.pair = motif(interaction, 2)
        sizes = np.array([self.pair.turns * self.frame.period, self.high - self.low])
        family = self.pair.family(Family(self._field, sizes, True))
        self.problem = Orbits(family, self.pair.scale, stability=self._stability)
        self.found: list[continuation.Curve[OrbitWithTangent]] = []

    def branches(self) -> tuple[PairBranch, ...]:
        """Every branch that is found, each followed by its mirror image if that is another."""
        self.search()
        return self.results()

    def search(self) -> None:
        """Trace the branches that grow out of the averaged pair's states."""
        for share in SEEDS:
            self._seed(self.low + share * (self.high - self.low))

    def results(self) -> tuple[PairBranch, ...]:
        found = [self._result(branch) for branch in self.found]
        return with_mirror_images(found, self.name, (self.low, self.high), self.frame.period)

    def pair_at(self, value: float) -> tuple[Motif, float]:
        """The pair and its strength at one value of the quantity that varies."""
        if self.strength is None:
            return self.pair, value
        interaction = Interaction(self.frame, self.terms.with_value(self.symbol, value))
        return type(self.pair)(interaction, 2), self.strength

    def orbits_at(self, value: float) -> list[Orbit]:
        """The orbits at one value, on the branches that are known."""
        return [
            point.solution.orbit
            for branch in self.found
            for point in continuation.cut(self.problem, branch, value)
        ]

    def add(self, orbit: Orbit, value: float) -> None:
        """Trace the branch through an orbit of the pair at one value, unless it is known."""
        self._trace(self.problem.start(orbit.profile, np.array([orbit.profile.period, value])))

    def _field(self, numbers: Array) -> tuple[Field, float]:
        period, value = numbers.tolist()
        field = self.pair.field({STRENGTH: self.strength or 0.0, self.symbol: value})
        # A step may overshoot a delay of 0. On a periodic orbit, a period more is the same.
        return field.causal(period), period

    def _stability(self, orbit: Orbit) -> Stability:
        return Stability.of_multipliers(turn_multipliers(self.pair, linearized(orbit), 2, True))

    def _sine(self, point: Point[OrbitWithTangent]) -> float:
        """The sine of the phase difference, which is 0 in phase and in antiphase."""
        psi = phase_difference(self.pair, point.solution.orbit)
        return math.sin(2 * math.pi * psi / self.frame.period)

    def _seed(self, value: float) -> None:
        """Trace from the states at one value that grow out of the averaged pair's."""
        pair, strength = self.pair_at(value)
        covered = [
            phase_difference(pair, branch.points[0].solution.orbit)
            for branch in self.found
            if np.ptp(np.sign([point.parameter - value for point in branch.points]))
        ]
        for psi in pair.interaction.locked_differences()[0]:
            if psi not in (0, self.frame.period / 2) or psi not in covered:
                with contextlib.suppress(ConvergenceError, NoCycleError, OutOfRangeError):
                    self.add(pair.follow([0.0, psi], strength), value)

    def _trace(self, start: Point[OrbitWithTangent]) -> None:
        """Add the branch through a point, unless it or its mirror image is known."""
        side = self._sine(start)
        limits: dict[str, Callable[[Point[OrbitWithTangent]], float]] = {}
        limits.update(continuation.between(self.low, self.high))
        if abs(side) > _SYMMETRIC:
            limits[MERGED] = lambda point: math.copysign(1, side) * self._sine(point) - MERGING
        reason, margin = self.pair.branch_limit()
        limits[reason] = lambda point: margin(point.solution.orbit)
        if not all(limit(start) >= 0 for limit in limits.values()) or self._is_known(start):
            return
        branch = continuation.trace(self.problem, start, limits, _STEPS)
        self.found.append(branch)
        if MERGED not in limits:
            for point in branch.special(BRANCH_POINT):
                self._switch(point.solution.orbit)

    def _is_known(self, start: Point[OrbitWithTangent]) -> bool:
        known = self.orbits_at(start.parameter)
        return any(same_state(self.pair, start.solution.orbit, orbit) for orbit in known)

    def _switch(self, orbit: Orbit) -> None:
        """Start on the branch that a state in phase or in antiphase sheds, by parting the units."""
        apart = self.pair.parting(orbit.profile)
        lead = _PARTED * self.frame.period / (2 * np.pi)
        guess = Periodic(apart.mesh, orbit.profile.series + lead * apart.series)
        with contextlib.suppress(ConvergenceError):
            self._trace(self.problem.start(guess, orbit.numbers, (apart, np.zeros(2))))

    def _result(self, branch: continuation.Curve[OrbitWithTangent]) -> PairBranch:
        orbits = [point.solution.orbit for point in branch.points]
        periods = np.array([orbit.profile.period for orbit in orbits]) / self.pair.turns
        return PairBranch(
            parameter=self.name,
            values=np.clip([point.parameter for point in branch.points], self.low, self.high),
            stable=np.array([point.stability.stable for point in branch.points]),
            kinds=tuple(point.kind for point in branch.points),
            ends=branch.ends,
            phase_difference=np.array([phase_difference(self.pair, orbit) for orbit in orbits]),
            frequency=self.frame.period / periods,
        )
