"""The averaged level of two equal units, to any order in the strength."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.export import unit_variables, written_number
from delaycc.analysis.coupling.graphs import Graph
from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.level import InitialValueProblem, PairLevel
from delaycc.analysis.coupling.pair_equations import PairEquations
from delaycc.analysis.coupling.pair_equilibria import (
    estimated_error,
    locked_points,
    symmetric_point,
)
from delaycc.analysis.coupling.pair_export import native_sides, written_equations
from delaycc.analysis.coupling.pairs import Candidate, locked_pair
from delaycc.analysis.coupling.partner import pair_source
from delaycc.analysis.coupling.synchrony import InPhase
from delaycc.analysis.coupling.three_phase import NetworkSeries
from delaycc.analysis.strength_order import Choice, StrengthOrder
from delaycc.analysis.variables import PhasesAndAmplitudes
from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.integrate.history import constant_past
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import warn
from delaycc.reduction.equations.export import Equations

# With no strength to go by, an automatic order suits a coupling that changes φ' by about this much.
_TYPICAL_EFFECT = 0.05


class PairSeries:
    """A pair's series, and the order to use at each strength."""

    def __init__(self, interaction: Interaction, wanted: StrengthOrder) -> None:
        self.interaction = interaction
        self.source = pair_source(interaction, wanted)
        # A pair's averaged variables differ from its true ones as those of any network do.
        self.as_network = NetworkSeries(interaction.frame, interaction.terms, 2)
        self._choices: dict[float, Choice] = {}

    @one_blas_thread()
    def _of_order(self, order: int) -> PairEquations:
        return PairEquations.of(self.interaction.frame, self.source.series(order), order)

    def choice(self, strength: float) -> Choice:
        """The order at a strength, with its estimated error."""
        if not strength:
            return Choice(self.source.wanted.order or 1, 0.0, math.inf)
        if strength not in self._choices:
            self._choices[strength] = self.source.choose(
                lambda order: estimated_error(self._of_order(order), strength)
            )
        return self._choices[strength]

    def equations(self, strength: float | None) -> PairEquations:
        """An automatic order is chosen for `strength`, or else for a typical one."""
        if self.source.wanted.order:
            return self._of_order(self.source.wanted.order)
        if strength is None:
            strength = _TYPICAL_EFFECT * 2 * np.pi / self.interaction.period
            strength /= self.interaction.rate or 1.0
        return self._of_order(self.choice(strength).order)

    def warn_if_poor(self, strength: float) -> None:
        if self.equations(strength).locks:
            self.source.warn_if_poor(self.choice(strength), strength, "the coupling's effect")


@dataclass(frozen=True, eq=False)
class SlavedStates(PhasesAndAmplitudes):
    """The variables of a pair whose states have the part that the coupling forces."""

    equations: PairEquations
    strength: float

    level = "averaged"

    def states(self, phase: Array, rest: Array) -> Array:
        states = self.equations.states(phase, rest, self.strength)
        if self.frame.winding_rates is not None:
            states = states + np.multiply.outer(phase, self.frame.winding_rates)
        return frozen(states)


class SeriesLevel(PairLevel):
    """The series at one `strength`. It serves only a pair whose units each get just that."""

    def __init__(self, series: PairSeries, strength: float) -> None:
        self._series, self._strength = series, strength
        self._equations = series.equations(strength)
        self.interaction = series.interaction
        self.variables = SlavedStates(self._equations.frame, self._equations, strength)

    def check_accuracy(self) -> None:
        self._series.warn_if_poor(self._strength)

    def check_network(self, graph: Graph) -> None:
        self.check_accuracy()

    def candidates(self, strength: float) -> list[Candidate]:
        equations, free_period = self._equations, self.interaction.period
        points, notes = locked_points(equations, strength)
        for note in notes:
            warn(note)
        found = []
        for point in points:
            period = free_period / equations.frequency(point)
            state = locked_pair(free_period, float(point[0]), period, equations.exponents(point))
            found.append(Candidate(state, partial(self._rebuilt, point)))
        return found

    def _rebuilt(self, point: Array, shares: Array) -> Array:
        phases = np.add.outer(shares * self.interaction.period, [0, point[0]])
        amplitudes = np.tile(point[1:-1], shares.size).reshape(*phases.shape, self.variables.modes)
        return self.variables.states(phases, amplitudes).reshape(shares.size, -1)

    def in_phase(self, total: float) -> InPhase:
        return _SeriesInPhase(self._equations, self._strength)

    def problem(
        self, graph: Graph, phases: Array, amplitudes: Array, rtol: float
    ) -> InitialValueProblem:
        names = self.variables.names
        units = [tuple(sp.Function(f"{name}[{k}]") for name in names) for k in range(2)]
        sides = native_sides(self._equations, units, self._strength)
        field = lowered(units[0] + units[1], tuple(sides)).bind({})
        start = self.variables.at_point(phases, amplitudes)
        if self._equations.order > 1:
            start = self._series.as_network.averaged(graph, start)
        state = start.ravel()
        return InitialValueProblem(field, constant_past(state, 1.0), state, corotating=True)

    def equations(self, graph: Graph, tol: float, amplitude: float | None) -> Equations:
        units = unit_variables(self.interaction.terms, graph, self.variables.names)
        strength = written_number(self._strength)
        return written_equations(self._equations, units, strength, tol, amplitude)


@dataclass(frozen=True, eq=False)
class _SeriesInPhase(InPhase):
    """A pair has one kind of difference and one of shared deviation, so the weight is implied."""

    equations: PairEquations
    total: float

    @cached
    def _point(self) -> Array:
        return symmetric_point(self.equations, 0.0, self.total)

    @property
    def period(self) -> float:
        return self.equations.frame.period / self.equations.frequency(self._point)

    def exponents(self, weight: complex, count: int, trivial: bool = False) -> Array:
        return self.equations.exponents(self._point, 1 if trivial else -1)[:count]
