"""The locked states of a pair along its strength, its delay or a parameter of the coupling."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.analysis.coupling.orbits import STRENGTH, Ring
from delaycc.analysis.coupling.pairs import phase_difference, same_state
from delaycc.analysis.coupling.terms import Terms
from delaycc.engine.arrays import Array, frozen
from delaycc.engine.branches import continuation
from delaycc.engine.branches.continuation import Branch, Point, Steps
from delaycc.engine.branches.orbits import Directed, Orbits
from delaycc.engine.branches.stability import BRANCH_POINT
from delaycc.engine.field import Field
from delaycc.engine.periodic.orbits import Family
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import ArgumentError, ConvergenceError, NoCycleError, OutOfRangeError, warn
from delaycc.model.parameters import name_of
from delaycc.model.reads import reads_of
from delaycc.model.symbols import fresh_name, t
from delaycc.results import Result
from delaycc.stages.arguments import real, real_array

if TYPE_CHECKING:
    from delaycc.analysis.coupling.result import Coupling

_SEEDS = 5  # values at which locked states are sought, to start branches from
_STEPS = Steps(first=0.02, largest=0.05, smallest=1e-5, most=500)
_MERGED = 0.02  # radians from 0 or π, where a branch out of phase is taken to join those
_DEAD = 0.12  # of the free swing, where a branch ends in amplitude death; a step moves it less
_PARTED = 0.1  # radians between the units, at the first state of a branch that splits off


@dataclass(frozen=True, eq=False)
class PairBranch:
    """Locked states in order along one branch. `kinds` names a special point, or is empty."""

    values: Array
    phase_difference: Array
    frequency: Array
    stable: Array
    kinds: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<PairBranch: {self.values.size} states, {self.stable.sum()} of them stable>"


class PairBranches(Result):
    """The `branches` of a pair's locked states over the quantity named `over`.

    `special` lists each fold and change of stability as (kind, value, phase difference).
    """

    coupling: Coupling
    over: str
    span: tuple[float, float]
    strength: float | None
    level: str
    branches: tuple[PairBranch, ...]

    def __init__(
        self, coupling: Coupling, over: Any, span: Any, strength: float | None, level: str
    ) -> None:
        ends, name = real_array(span, "span"), name_of(over) or str(over)
        if ends.shape != (2,) or ends[0] >= ends[1]:
            raise ArgumentError(f"span must be (low, high), with low below high, not {span}.")
        if (name == "strength") != (strength is None):
            raise ArgumentError(
                'Give strength=... when another quantity varies, and leave it out over "strength".'
            )
        if name == "strength" and ends[0] * ends[1] <= 0:
            raise ArgumentError(
                "The span of strengths must not reach 0, where every phase difference is locked. "
                "Start it at a small strength."
            )
        fixed = None if strength is None else nonzero(strength)
        low, high = ends.tolist()
        self._set(
            coupling=coupling, over=name, span=(low, high), strength=fixed, level=level,
            branches=tuple(_Tracer(coupling, name, low, high, fixed, level).branches()),
        )  # fmt: skip

    @property
    def special(self) -> list[tuple[str, float, float]]:
        found = [
            (kind, float(branch.values[k]), float(branch.phase_difference[k]))
            for branch in self.branches
            for k, kind in enumerate(branch.kinds)
            if kind
        ]
        return sorted(found, key=lambda point: point[1:])

    def __repr__(self) -> str:
        return (
            f"<PairBranches: {len(self.branches)} over {self.over} from {self.span[0]:g} to "
            f"{self.span[1]:g}, {len(self.special)} special points, level {self.level}>"
        )


def nonzero(strength: Any) -> float:
    if not (value := real(strength, "strength")):
        raise ArgumentError("Uncoupled units keep any phase difference. Give a strength but 0.")
    return value


def _with_delay_symbol(terms: Terms) -> tuple[Terms, sp.Symbol]:
    """The coupling with a parameter in place of the one delay at which it reads the neighbour."""
    reads = [read for e in terms.expressions for read in reads_of(e)]
    theirs = [read for read in reads if read.has(*terms.others)]
    times = {read.args[0] if isinstance(read, AppliedUndef) else None for read in theirs}
    if len(times) > 1 or None in times:
        raise ArgumentError(
            'The coupling reads the neighbour at more than one delay, so "delay" is ambiguous. '
            "Name the one to vary with dc.couple(..., parameters={d: 1.0}), and pass its name."
        )
    (time,) = times
    symbol = sp.Symbol(fresh_name("d", {*terms.model.names, *map(str, terms.values)}))
    if time != t:
        theirs = [r for r in reads if isinstance(r, AppliedUndef) and r.args[0] == time]
    moved = {read: read.func(t - symbol) for read in theirs}
    expressions = tuple(e.xreplace(moved) for e in terms.expressions)
    return Terms(
        terms.model, expressions, {**terms.values, symbol: 0.0}, (*terms.own, symbol)
    ), symbol


class _Tracer:
    def __init__(
        self, coupling: Coupling, name: str, low: float, high: float, strength: float | None,
        level: str,
    ) -> None:  # fmt: skip
        terms, reduction = coupling._terms, coupling.reduction
        symbols = {symbol.name: symbol for symbol in terms.own} | {"strength": STRENGTH}
        if name == "delay" and name not in symbols:
            terms, symbols[name] = _with_delay_symbol(terms)
        if name not in symbols:
            listed = ", ".join(f'"{one}"' for one in dict.fromkeys(["strength", "delay", *symbols]))
            raise ArgumentError(
                f"Branches run over {listed}, not {name!r}. To vary another number in the "
                "coupling, name it with dc.couple(..., parameters={name: value})."
            )
        self.coupling, self.terms, self.symbol = coupling, terms, symbols[name]
        self.name, self.low, self.high, self.strength = name, low, high, strength
        for value in (low, high):
            self.at(value)  # refuses a negative delay
        self.ring = ring = Ring(reduction, terms, level, 2)
        units = np.array([ring.turns * reduction.period, high - low])
        self.problem = Orbits(
            ring.family(Family(self.field, units, True)),
            ring.scale,
            stability=ring.stability,
        )
        self.found: list[Branch[Directed]] = []

    def at(self, value: float) -> tuple[Coupling, float]:
        """The coupling and the strength at one value of what varies."""
        if self.strength is None:
            return self.coupling, value
        terms, coupling = self.terms, self.coupling
        values = {symbol: terms.values[symbol] for symbol in terms.own} | {self.symbol: value}
        expressions = dict(zip(terms.model.states, terms.expressions, strict=True))
        return type(coupling)(coupling.reduction, expressions, values), self.strength

    def field(self, numbers: Array) -> tuple[Field, float]:
        period, value = numbers.tolist()
        field = self.ring.field({STRENGTH: self.strength or 0.0, self.symbol: value})
        # A step may overshoot a delay of 0. On a periodic orbit, a period more is the same.
        return field.causal(period), period

    def sine(self, point: Point[Directed]) -> float:
        psi = phase_difference(self.ring, point.solution.orbit)
        return math.sin(2 * math.pi * psi / self.coupling.period)

    def swing(self, point: Point[Directed]) -> float:
        shape = point.solution.orbit.profile
        return float((np.ptp(shape(shape.mesh.nodes), axis=0) / self.ring.scale).max())

    def trace(self, start: Point[Directed]) -> None:
        """Add the branch through a point, unless it or its mirror image is known."""
        ring, side = self.ring, self.sine(start)
        limits: dict[str, Callable[[Point[Directed]], float]] = dict(
            continuation.between(self.low, self.high)
        )
        if abs(side) > _MERGED / 1e6:
            limits["merged"] = lambda point: math.copysign(1, side) * self.sine(point) - _MERGED
        if ring.level == "dde":
            limits["dead"] = lambda point: self.swing(point) - _DEAD
        else:
            limits["range"] = lambda point: ring.margin(point.solution.orbit)
        if all(limit(start) >= 0 for limit in limits.values()) and not any(
            same_state(ring, start.solution.orbit, point.solution.orbit)
            for branch in self.found
            for point in continuation.cut(self.problem, branch, start.parameter)
        ):
            self.found.append(branch := continuation.trace(self.problem, start, limits, _STEPS))
            for point in branch.special(BRANCH_POINT) if "merged" not in limits else ():
                self.switch(point)

    def seed(self, value: float) -> None:
        """Trace from the states at one value that grow out of the averaged pair's."""
        coupling, strength = self.at(value)
        ring, free = coupling._ring(self.ring.level, 2), coupling.period
        covered = [
            phase_difference(ring, branch.points[0].solution.orbit)
            for branch in self.found
            if np.ptp(np.sign([point.parameter - value for point in branch.points]))
        ]
        for psi in coupling._interaction.locked()[0]:
            if psi not in (0, free / 2) or psi not in covered:
                with contextlib.suppress(ConvergenceError, NoCycleError, OutOfRangeError):
                    shape = ring.follow([0.0, psi], strength, coupling._interaction).profile
                    self.trace(self.problem.start(shape, np.array([shape.period, value])))

    def switch(self, point: Point[Directed]) -> None:
        """Start on the branch that a state in phase or in antiphase sheds, by parting the units."""
        orbit = point.solution.orbit
        apart, lead = self.ring.parting(orbit.profile), _PARTED * self.coupling.period / (2 * np.pi)
        guess, direction = (
            Periodic(apart.mesh, orbit.profile.series + lead * apart.series),
            (apart, np.zeros(2)),
        )
        with contextlib.suppress(ConvergenceError):
            self.trace(self.problem.start(guess, orbit.numbers, direction))

    def branches(self) -> list[PairBranch]:
        width, free = self.high - self.low, self.coupling.period
        # The last two catch states that exist only at the weak end of a span of strengths.
        for share in [*(np.arange(_SEEDS) + 0.382) / _SEEDS, 1e-3, 1 - 1e-3]:
            self.seed(self.low + share * width)
        if not self.found:
            raise NoCycleError(
                f"No locked state was found for {self.name} from {self.low:g} to {self.high:g}. "
                "Weaken the coupling, or simulate the pair."
            )
        result = []
        for branch in self.found:
            self.report(branch)
            points = branch.points
            psi = np.array([phase_difference(self.ring, p.solution.orbit) for p in points])
            periods = np.array([p.solution.orbit.profile.period for p in points]) / self.ring.turns
            own = PairBranch(
                frozen(np.clip([p.parameter for p in points], self.low, self.high)), frozen(psi),
                frozen(free / periods), frozen([p.stability.stable for p in points]),
                tuple(p.kind for p in points),
            )  # fmt: skip
            result.append(own)
            if abs(self.sine(points[0])) > _MERGED / 2:
                result.append(replace(own, phase_difference=frozen(free - psi)))
        return result

    def report(self, branch: Branch[Directed]) -> None:
        for end, point in zip(branch.ends, (branch.points[0], branch.points[-1]), strict=True):
            if end in (continuation.STALLED, continuation.TOO_LONG, "range"):
                why = "the limit of the reduced equations' amplitudes" if end == "range" else end
                warn(
                    f"A branch stops at {self.name} = {point.parameter:.6g} ({why}), so states "
                    'beyond it are missing. Narrow the span, or try level="dde".'
                )
