"""The averaged equations, to first order in the strength K:

    φi' = 1 + detuning_i + K Σj Aij H(φj − φi − dij).

These are the paper's. `AveragedNetwork` has those with amplitudes, and those of second order.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.export import (
    unit_variables,
    weighted_neighbours,
    written_delays,
    written_number,
)
from delaycc.analysis.coupling.graphs import Graph
from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.level import InitialValueProblem, Level
from delaycc.analysis.coupling.synchrony import InPhase
from delaycc.analysis.coupling.wiring import phase_field
from delaycc.analysis.variables import Phases
from delaycc.engine.arrays import Array
from delaycc.engine.integrate.history import constant_past
from delaycc.errors import warn
from delaycc.model.symbols import t
from delaycc.reduction.equations.export import Equations, differential_equations

# A delay stands for a phase shift only while the coupling moves a phase by fewer radians within it.
_SMALL_SLIP = 0.1
# At this relative change in a frequency or a parameter, the second order that detuning leaves out
# is about a tenth of the first.
_SLIGHT_CHANGE = 0.1


def check_detuning(graph: Graph) -> None:
    """Warn if the units differ by too much for the first order in their parameters."""
    nominal = graph.cycle.system.parameters
    changes = {"frequency": np.abs(graph.detuning).max()}
    for name, values in graph.given.items():
        changes[name] = np.abs(values / nominal[name] - 1).max() if nominal[name] else 0.0
    name = max(changes, key=changes.__getitem__)
    if not changes[name] <= _SLIGHT_CHANGE:
        warn(
            f"A unit's {name} is {changes[name]:.0%} from that of the reduced cycle, and the "
            'averaged equations keep only the first order in it. Compare with level="dde".'
        )


def check_averaging(interaction: Interaction, strength: float, edge_delay: float = 0.0) -> None:
    """Warn if H may not describe what a unit gets at this total strength."""
    if interaction.has_jumps:
        warn(
            "The cycle has jumps, so H may have a corner where the units jump together. The "
            "exponent of a state there is a mean of the two sides, and may depend on the order "
            'of the jumps. Compare with level="dde".'
        )
    delay = interaction.delay + edge_delay
    slip = abs(strength) * interaction.rate * delay
    if slip > _SMALL_SLIP:
        warn(
            f"The averaged equations treat the coupling's delay {delay:.4g} as a phase "
            f"shift, which holds only while strength × delay is small. Here the coupling moves "
            f'a phase by up to {slip:.2g} radians within the delay. Use level="reduced" or '
            '"dde", which keep the delay.'
        )


class AveragedLevel(Level):
    def __init__(self, interaction: Interaction) -> None:
        self.interaction = interaction
        self.variables = Phases(interaction.frame)

    def check_strength(self, strength: float) -> None:
        check_averaging(self.interaction, strength)

    def check_network(self, graph: Graph) -> None:
        check_averaging(self.interaction, graph.largest_input, graph.longest_delay)
        check_detuning(graph)

    def in_phase(self, total: float) -> InPhase:
        return _AveragedInPhase(self.interaction, total)

    def problem(
        self, graph: Graph, phases: Array, amplitudes: Array, rtol: float
    ) -> InitialValueProblem:
        field = phase_field(self.interaction.function, graph, graph.detuning)
        return InitialValueProblem(field, constant_past(phases, 1.0), phases, corotating=True)

    def equations(self, graph: Graph, tol: float, amplitude: float | None) -> Equations:
        variables = unit_variables(self.interaction.terms, graph, self.variables.names)
        phases = [phase(t) for (phase,) in variables]
        series, error = self.interaction.series(tol)
        sides = []
        for i, phase in enumerate(phases):
            pulls = [
                sp.Mul(weight, series(phases[j] - phase - delay), evaluate=weight == 1)
                for (j, weight), delay in zip(
                    weighted_neighbours(graph, i), written_delays(graph, i), strict=True
                )
            ]
            sides.append(sp.Add(written_number(1 + graph.detuning[i]), *pulls))
        note = f"Truncation error: at most {error:.1e} of the largest value of H."
        return Equations(differential_equations(phases, sides), error, 0.0, note)


def _locked_period(interaction: Interaction, strength: float, psi: float) -> float:
    return interaction.period / (1 + strength * float(interaction.function(psi)[0]))


@dataclass(frozen=True, eq=False)
class _AveragedInPhase(InPhase):
    interaction: Interaction
    total: float

    @property
    def period(self) -> float:
        return _locked_period(self.interaction, self.total, 0.0)

    def exponents(self, weight: complex, count: int, trivial: bool = False) -> Array:
        rate = (weight - self.total) * float(self.interaction.slope(0.0)[0])
        return np.array([] if trivial else [rate], dtype=complex)
