"""The locked states of a pair along its strength, its detuning or a number in its coupling."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import sympy as sp

from delaycc.analysis.bifurcations.branch import Branch
from delaycc.analysis.coupling.motifs import OUT_OF_RANGE
from delaycc.analysis.coupling.orbits import STRENGTH, Motif
from delaycc.analysis.coupling.pair_code import SPEED
from delaycc.analysis.coupling.pairing import Pairing
from delaycc.analysis.coupling.pairs import phase_difference, same_state, share_gap
from delaycc.analysis.coupling.stability import linearized, pair_linearized, turn_multipliers
from delaycc.analysis.coupling.stepped import STEPS_WITH_JUMPS, SteppedOrbits
from delaycc.engine.arrays import Array
from delaycc.engine.branches import continuation
from delaycc.engine.branches.continuation import Point, Steps
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.branches.stability import BRANCH_POINT, Stability
from delaycc.engine.field import Field
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import (
    ArgumentError,
    ConvergenceError,
    ModelError,
    NoCycleError,
    OutOfRangeError,
    warn,
)
from delaycc.progress import progress_bar

M = TypeVar("M", bound=Motif)
# Branches start from the locked states at these parts of the span. The first five avoid round
# values, and the last two catch states that exist only at the weak end of a span of strengths.
SEEDS = (*(np.arange(5) + 0.382) / 5, 1e-3, 1 - 1e-3)
_STEPS = Steps(first=0.05, largest=0.1, smallest=1e-5, most=500)
# This part of the span is a large change. A step then covers at most a twentieth of the span, so
# that it passes over no stretch of another stability that would show in a figure.
_SPAN_UNIT = 0.5
# A branch out of phase ends this many radians from 0 or π, where it joins the states there.
MERGING = 0.02
MERGED = "joins the states in phase or in antiphase"
# Within this many radians, a phase difference is 0 or π but for rounding.
_SYMMETRIC = 2e-8
# The first state of a branch that splits off has the units this many radians further apart.
_PARTED = 0.1
# A seed within this part of the period from a known branch's lead would lead to that branch.
_COVERED = 0.01
# A branch that is back at its first value may have closed. It may pass there this often.
_RETURNED = "back at the first value"
_MOST_RETURNS = 12
DETUNING = "detuning"


class PairBranch(Branch):
    """A pair's locked states in order along one branch. It has all that a `Branch` has.

    Attributes
    ----------
    phase_difference : ndarray
        How far the second unit leads the first at each point, in [0, T).
    frequency : ndarray
        The rate of the first unit's phase at each point, which is 1 when it is free.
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
    branches: Sequence[PairBranch],
    name: str,
    span: tuple[float, float],
    period: float,
    symmetric: bool = True,
) -> tuple[PairBranch, ...]:
    """Each branch, followed by its mirror image if that is another. It warns of early ends."""
    if not branches:
        remedy = "Weaken the coupling" if symmetric else "Compare the detuning with locking_range"
        raise NoCycleError(
            f"No locked state was found for {name} from {span[0]:g} to {span[1]:g}. "
            f"{remedy}, or simulate the pair."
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
        if (
            symmetric
            and abs(math.sin(2 * math.pi * branch.phase_difference[0] / period)) > MERGING / 2
        ):
            results.append(replace(branch, phase_difference=period - branch.phase_difference))
    return tuple(results)


def varied(pairing: Pairing, name: str) -> tuple[Pairing, sp.Symbol]:
    """The pair with a symbol for the quantity `name`, and that symbol."""
    parameters = pairing.links[0].terms.parameters
    symbols = {symbol.name: symbol for symbol in parameters} | {"strength": STRENGTH}
    if name == DETUNING:
        return replace(pairing, symmetric=False), SPEED
    if name in symbols:
        return pairing, symbols[name]
    if name == "delay":
        delayed = pairing.with_terms(lambda terms: terms.with_delay_symbol()[0])
        return delayed, delayed.links[0].terms.parameters[-1]
    names = dict.fromkeys(["strength", "delay", *symbols, DETUNING])
    listed = ", ".join(f'"{one}"' for one in names)
    raise ArgumentError(
        f"Branches run over {listed}, not {name!r}. To vary another number in the "
        "coupling, name it with dc.couple(..., parameters={name: value})."
    )


class PairTracer(Generic[M]):
    """Follows the locked states of a pair of one kind of `motif` over a sweep."""

    def __init__(self, motif: type[M], pairing: Pairing, sweep: Sweep) -> None:
        self.name, (self.low, self.high), self.strength = sweep
        self.period = pairing.period
        self.pairing, self.symbol = varied(pairing, self.name)
        self.pair = motif(self.pairing, 2)
        self._pairs: dict[float, M] = {}
        # This refuses a negative delay before any work is done.
        for value in sweep.span:
            self.pair_at(value)
        if self.symbol == SPEED and self.pairing.frames[1].orbit.conserved is not None:
            raise ModelError(
                "The detuning of a unit with a conserved quantity can be varied only at "
                'level="averaged". Couple units with other parameters, and ask for locked_states.'
            )
        family = self.pair.family(
            self._field, self.pair.turns * self.period, _SPAN_UNIT * (self.high - self.low)
        )
        kind = SteppedOrbits if self.pair.has_jumps else Orbits
        self._steps = STEPS_WITH_JUMPS if self.pair.has_jumps else _STEPS
        self.problem = kind(family, self.pair.scale, stability=self._stability)
        self.found: list[continuation.Curve[OrbitWithTangent]] = []
        self._results: list[PairBranch] = []

    def branches(self) -> tuple[PairBranch, ...]:
        """Every branch that is found, each followed by its mirror image if that is another."""
        self.search()
        return self.results()

    def search(self) -> None:
        """Trace the branches that grow out of the averaged pair's states."""
        values = [self.low + share * (self.high - self.low) for share in SEEDS]
        if self.symbol == SPEED and self.strength is not None:
            # The span may be far wider than the range in which the units lock.
            middle = sum(self.pairing.locking_range(self.strength)) / 2
            values.insert(0, float(np.clip(middle, values[-2], values[-1])))
        with progress_bar(None, "Following branches", len(values), unit="seeds") as bar:
            for value in values:
                pair, strength = self.pair_at(value)
                for psi in pair.pairing.locked_leads(strength):
                    self.seed(value, psi)
                bar.update()

    def results(self) -> tuple[PairBranch, ...]:
        span = self.low, self.high
        return with_mirror_images(
            self._results, self.name, span, self.period, self.pairing.symmetric
        )

    def pair_at(self, value: float) -> tuple[M, float]:
        """The pair and its strength at one value of the quantity that varies."""
        if self.strength is None:
            return self.pair, value
        if value not in self._pairs:
            if self.symbol == SPEED:
                pairing = self.pairing.detuned(value)
            else:
                pairing = self.pairing.with_terms(lambda one: one.with_value(self.symbol, value))
            self._pairs[value] = self.pair.at(pairing)
        return self._pairs[value], self.strength

    def orbits_near(self, value: float) -> list[Orbit]:
        """The orbits at about one value, on the branches that are known. Each takes one solve."""
        found = []
        for branch in self.found:
            for a, b in pairwise(branch.points):
                if (a.parameter <= value) != (b.parameter <= value):
                    part = (value - a.parameter) / (b.parameter - a.parameter)
                    near = a
                    with contextlib.suppress(ConvergenceError):
                        near = self.problem.advance(a, part * self.problem.gap(a, b).along)
                    found.append(near.solution.orbit)
        return found

    def seed(self, value: float, psi: float) -> None:
        """Trace from the state that grows out of free units with this lead, unless it is known."""
        if not self._covers(value, psi / self.period):
            pair, strength = self.pair_at(value)
            with contextlib.suppress(ConvergenceError, NoCycleError, OutOfRangeError):
                self.add(pair.follow([0.0, psi], strength), value)

    def add(self, orbit: Orbit, value: float) -> None:
        """Trace the branch through an orbit of the pair at one value, unless it is known."""
        if self.pair.is_one_to_one(orbit.profile):
            self._trace(self.problem.start(orbit.profile, np.append(orbit.numbers, value)))

    def _covers(self, value: float, share: float) -> bool:
        """Whether a known branch passes this value with about this lead, in periods."""
        symmetric = self.pairing.symmetric
        for branch in self._results:
            shares = np.unwrap(branch.phase_difference / self.period, period=1)
            if not self._may_hold(branch, share):
                continue
            for k in np.flatnonzero(np.diff(np.sign(branch.values - value))):
                part = (value - branch.values[k]) / (branch.values[k + 1] - branch.values[k])
                there = shares[k] + part * (shares[k + 1] - shares[k])
                if share_gap(there, share, symmetric) < _COVERED:
                    return True
        return False

    def _may_hold(self, branch: PairBranch, share: float) -> bool:
        """Copies that are in phase or in antiphase are so all along their branch."""
        first = float(branch.phase_difference[0]) / self.period
        return not self.pairing.symmetric or first == share or not {first, share} & {0, 0.5}

    def _field(self, numbers: Array) -> Field:
        value = float(numbers[-1])
        if self.symbol == SPEED:
            value = self.pairing.detuned(value).speed
        field = self.pair.field({STRENGTH: self.strength or 0.0, self.symbol: value}, numbers)
        # A step may overshoot a delay of 0. On a periodic orbit, a period more is the same.
        return field.causal(float(numbers[0]))

    def _stability(self, orbit: Orbit) -> Stability:
        if self.pair.has_jumps:
            value = float(np.clip(orbit.numbers[-1], self.low, self.high))
            pair, strength = self.pair_at(value)
            equation = pair_linearized(pair, orbit, strength)
        else:
            equation = linearized(orbit)
        return Stability.of_multipliers(turn_multipliers(self.pair, equation, 2, True))

    def _sine(self, point: Point[OrbitWithTangent]) -> float:
        """The sine of the phase difference, which is 0 in phase and in antiphase."""
        psi = phase_difference(self.pair, point.solution.orbit)
        return math.sin(2 * math.pi * psi / self.period)

    def _trace(self, start: Point[OrbitWithTangent]) -> None:
        """Add the branch through a point, unless it or its mirror image is known."""
        side = self._sine(start)
        symmetric = self.pairing.symmetric
        limits: dict[str, Callable[[Point[OrbitWithTangent]], float]] = {}
        limits.update(continuation.between(self.low, self.high))
        if symmetric and abs(side) > _SYMMETRIC:
            limits[MERGED] = lambda point: math.copysign(1, side) * self._sine(point) - MERGING
        reason, margin = self.pair.branch_limit()
        limits[reason] = lambda point: margin(point.solution.orbit)
        if not all(limit(start) >= 0 for limit in limits.values()) or self._is_known(start):
            return
        if symmetric:
            branch = continuation.trace(self.problem, start, limits, self._steps)
        else:
            branch = self._loop(start, limits)
        self.found.append(branch)
        self._results.append(self._result(branch))
        if symmetric and MERGED not in limits and not self.pair.has_jumps:
            for point in branch.special(BRANCH_POINT):
                self._switch(point.solution.orbit)

    def _loop(
        self, start: Point[OrbitWithTangent], limits: continuation.Limits[OrbitWithTangent]
    ) -> continuation.Curve[OrbitWithTangent]:
        """The branch through a point, which may come back to it shifted in time."""
        ahead, last = self._onward(start, limits)
        if last == continuation.CLOSED:
            return continuation.Curve(tuple(ahead), (last, last))
        behind, first = self._onward(self.problem.reverse(start), limits)
        return continuation.Curve(
            (*map(self.problem.reverse, behind[:0:-1]), *ahead), (first, last)
        )

    def _onward(
        self, start: Point[OrbitWithTangent], limits: continuation.Limits[OrbitWithTangent]
    ) -> tuple[list[Point[OrbitWithTangent]], str]:
        """The points along the tangent, and why they end."""

        def beyond(side: float, point: Point[OrbitWithTangent]) -> float:
            return side * (point.parameter - start.parameter)

        points = [start]
        for _ in range(_MOST_RETURNS):
            back = dict(limits)
            back[_RETURNED] = partial(beyond, math.copysign(1, points[-1].slope))
            piece = continuation.trace(self.problem, points[-1], back, self._steps, both=False)
            points += piece.points[1:]
            if piece.ends[1] != _RETURNED:
                return points, piece.ends[1]
            if same_state(self.pair, points[-1].solution.orbit, start.solution.orbit):
                points[-1] = replace(points[-1], parameter=start.parameter)
                return points, continuation.CLOSED
        return points, continuation.TOO_LONG

    def _is_known(self, start: Point[OrbitWithTangent]) -> bool:
        share = phase_difference(self.pair, start.solution.orbit) / self.period
        return any(
            same_state(self.pair, start.solution.orbit, point.solution.orbit)
            for branch, result in zip(self.found, self._results, strict=True)
            if self._may_hold(result, share)
            for point in continuation.cut(self.problem, branch, start.parameter)
        )

    def _switch(self, orbit: Orbit) -> None:
        """Start on the branch that a state in phase or in antiphase sheds, by parting the units."""
        apart = self.pair.parting(orbit.profile)
        lead = _PARTED * self.period / (2 * np.pi)
        guess = Periodic(apart.mesh, orbit.profile.series + lead * apart.series)
        with contextlib.suppress(ConvergenceError):
            self._trace(self.problem.start(guess, orbit.numbers, (apart, 0 * orbit.numbers)))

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
            frequency=self.period / periods,
        )
