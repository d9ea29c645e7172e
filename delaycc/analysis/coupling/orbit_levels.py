"""The levels that keep the coupling's delays, and whose locked states are periodic orbits."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar

from delaycc.analysis.coupling.doubled import DoubledInPhase
from delaycc.analysis.coupling.export import Accuracy, full_model, network_equations
from delaycc.analysis.coupling.graphs import Graph
from delaycc.analysis.coupling.level import InitialValueProblem, PairLevel
from delaycc.analysis.coupling.motifs import FullMotif, ReducedMotif
from delaycc.analysis.coupling.orbits import Motif
from delaycc.analysis.coupling.pairing import Pairing
from delaycc.analysis.coupling.pairs import Candidate, locked_orbits, orbit_candidate
from delaycc.analysis.coupling.synchrony import InPhase, InPhaseOrbit
from delaycc.analysis.coupling.units import Unit, full_unit, written_unit
from delaycc.analysis.coupling.wiring import wired_field
from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array, cached
from delaycc.engine.field import Field
from delaycc.errors import warn
from delaycc.model.histories.record import History
from delaycc.reduction.equations.export import Equations
from delaycc.stages.runs import stored_history

# With at least this many steps in a period, none can leap over a whole feature of the responses.
_STEPS_PER_PERIOD = 4


class OrbitLevel(PairLevel):
    """A level whose orbits are those of its `motif`. Averaging only guides their search.

    Networks and synchrony are those of copies of the pair's first unit.
    """

    motif: ClassVar[type[Motif]]

    def __init__(self, pairing: Pairing) -> None:
        self.pairing = pairing
        self.interaction = pairing.links[0]
        self.frame = self.interaction.frame
        self.variables = self.motif.variables_of(self.frame)

    @abstractmethod
    def _written_unit(self, tol: float, amplitude: float | None) -> tuple[Unit, Accuracy]:
        """A unit for people to read, and how accurate it is."""

    def _field(self, graph: Graph) -> Field:
        return wired_field(self.motif.unit_of(self.frame), self.interaction.terms, graph)

    @cached
    def _single(self) -> Motif:
        return self.motif(self.pairing, 1)

    @cached
    def pair(self) -> Motif:
        return self.motif(self.pairing, 2)

    def candidates(self, strength: float) -> list[Candidate]:
        orbits, absent = locked_orbits(self.pair, strength)
        for why in absent.values():
            warn(why)
        return [orbit_candidate(self.pair, orbit, strength) for orbit in orbits]

    def in_phase(self, total: float) -> InPhase:
        return InPhaseOrbit(self._single, total)

    def problem(
        self, graph: Graph, phases: Array, amplitudes: Array, rtol: float
    ) -> InitialValueProblem:
        def history(sigma: Array) -> Array:
            earlier = amplitudes
            if self.frame.modes:
                earlier = self.frame.coordinates.advanced(amplitudes, sigma[:, None])
            return self.variables.at_point(phases + sigma[:, None], earlier).reshape(sigma.size, -1)

        self.variables.require_valid(phases, amplitudes)
        field = self._field(graph)
        past, state, _ = stored_history(History(history), field, rtol)
        return InitialValueProblem(field, past, state, self.frame.period / _STEPS_PER_PERIOD)

    def equations(self, graph: Graph, tol: float, amplitude: float | None) -> Equations:
        unit, accuracy = self._written_unit(tol, amplitude)
        return network_equations(unit, self.interaction.terms, graph, accuracy)


class ReducedLevel(OrbitLevel):
    """Phases and amplitudes, not averaged."""

    motif = ReducedMotif

    def check_network(self, graph: Graph) -> None:
        self.motif.require_supported(self.interaction)

    def _written_unit(self, tol: float, amplitude: float | None) -> tuple[Unit, Accuracy]:
        unit, export = written_unit(self.frame, tol, amplitude)
        return unit, (export.error, export.amplitude, export.note())


class FullLevel(OrbitLevel):
    """The delay equation itself."""

    motif = FullMotif

    @cached
    def pair(self) -> FullMotif:
        return FullMotif(self.pairing, 2)

    def in_phase(self, total: float) -> InPhase:
        if self.frame.orbit.itinerary is None and not self.frame.orbit.generators:
            return super().in_phase(total)
        return DoubledInPhase(self._single, self.pair, total)

    def _field(self, graph: Graph) -> Field:
        terms = self.interaction.terms
        # The loop over the edges locates no events or jumps, so such units make one model.
        jumps = terms.model.events or self.frame.orbit.itinerary is not None
        if not (jumps or terms.field.varying or terms.field.neutral):
            return super()._field(graph)
        model = full_model(terms, graph)
        return lowered(model.states, model.rhs, model.events).bind(model.parameters)

    def _written_unit(self, tol: float, amplitude: float | None) -> tuple[Unit, Accuracy]:
        return full_unit(self.frame.model), (0.0, 0.0, "Nothing is truncated.")
