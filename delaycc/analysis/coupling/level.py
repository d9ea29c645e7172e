"""What the equations of coupled units can be asked, at any level."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

from delaycc.analysis.coupling.graphs import Graph
from delaycc.analysis.coupling.pairs import Candidate
from delaycc.analysis.coupling.synchrony import InPhase
from delaycc.analysis.variables import Variables
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.past import Past
from delaycc.reduction.equations.export import Equations


class InitialValueProblem(NamedTuple):
    """A network for the integrator. If it is `corotating`, a phase is held as φ − t."""

    field: Field
    past: Past
    state: Array
    max_step: float = math.inf
    corotating: bool = False


class Level(Protocol):
    """The equations of coupled units, each of which has these `variables`."""

    variables: Variables

    def check_network(self, graph: Graph) -> None:
        """Warn if the equations do not hold for this network."""
        return

    @abstractmethod
    def in_phase(self, total: float) -> InPhase:
        """The in-phase state of units that each get this total strength."""

    @abstractmethod
    def problem(
        self, graph: Graph, phases: Array, amplitudes: Array, rtol: float
    ) -> InitialValueProblem:
        """Units that run freely up to `phases` (units,) and `amplitudes` (units, modes)."""

    @abstractmethod
    def equations(self, graph: Graph, tol: float, amplitude: float | None) -> Equations:
        """The network's equations in SymPy, unit by unit."""


class PairLevel(Level, ABC):
    """A level that also has the locked states of two equal units."""

    def check_strength(self, strength: float) -> None:
        """Warn if the equations may not hold for a unit that gets this total strength."""
        return

    def check_accuracy(self) -> None:
        """Warn if the equations are a series that misses the accuracy which was asked for."""
        return

    @abstractmethod
    def candidates(self, strength: float) -> list[Candidate]:
        """A pair's locked states with phase differences up to T/2."""
