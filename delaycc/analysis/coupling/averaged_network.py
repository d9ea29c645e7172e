"""A network averaged to first or second order in the strength K, with the modes left out slaved:

    (φi, Ri)' = (1 + detuning_i, ΛRi) + K Σj Aij H(ψij)
                + K² [Σjk Aij Aik P(ψij, ψik) + Σjk Aij Ajk Q(ψij, ψjk)],

where ψij = φj − φi. If amplitudes are kept, H, P and Q are also series in those of their units.
"""

from __future__ import annotations

import numpy as np

from delaycc.analysis.coupling.averaged import check_detuning
from delaycc.analysis.coupling.averaged_network_export import averaged_equations
from delaycc.analysis.coupling.averaged_network_synchrony import AveragedInPhase
from delaycc.analysis.coupling.graphs import Graph
from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.level import InitialValueProblem
from delaycc.analysis.coupling.network_delays import earlier_amplitudes
from delaycc.analysis.coupling.synchrony import InPhase
from delaycc.analysis.coupling.three_phase import NetworkSeries
from delaycc.analysis.variables import Phases, PhasesAndAmplitudes, Variables
from delaycc.engine.arrays import Array
from delaycc.engine.averaging.network_field import EdgeLags, averaged_field
from delaycc.engine.integrate.history import constant_past
from delaycc.errors import ArgumentError, ModelError, warn
from delaycc.reduction.equations.export import Equations, export_of

# The next order would have terms in four phases.
HIGHEST_ORDER = 2
# The terms that are left out get a warning if they may be a larger part than this of the first.
_POOR = 0.05
# Running an amplitude back by more e-folds than this magnifies its forced part too much.
_LONGEST_DECAY = 1.0


class AveragedAmplitudes(PhasesAndAmplitudes):
    """The (φ, R) of the frame, without their ripple over a cycle."""

    level = "averaged"


class AveragedNetwork:
    """The averaged equations of a network, as a `Level` has them, at the `order` 1 or 2."""

    def __init__(self, interaction: Interaction, order: int) -> None:
        frame = interaction.frame
        self.order = order
        self.variables: Variables = AveragedAmplitudes(frame) if frame.modes else Phases(frame)
        self._interaction = interaction
        self._series = NetworkSeries(frame, interaction.terms, order)
        if not 1 <= order <= HIGHEST_ORDER:
            raise ArgumentError(
                f"A network is averaged to order 1 or {HIGHEST_ORDER} in the strength, not "
                f'{order}. Use strength_order={HIGHEST_ORDER}, or level="dde".'
            )
        if self._series.obstacle:
            raise ModelError(
                f"For a cycle with {self._series.obstacle}, strength_order is supported for a pair "
                'of equal units, but not for a network. Leave it out, or use level="dde".'
            )
        if not frame.invariant:
            raise ArgumentError(
                "An averaged network cannot keep the amplitudes of the Floquet frame, whose "
                'manifold the free oscillator leaves. Reduce with modes=0 or frame="isostable".'
            )
        if order > 1 and self._series.kinked:
            raise ModelError(
                "The cycle crosses a kink (Abs, Max, Min or Piecewise) of the model or of the "
                "coupling, so a network has no terms of second order in the strength. Use "
                'strength_order=1 or level="dde", or smooth the kink.'
            )

    def check_network(self, graph: Graph) -> None:
        """Warn if the units differ too much, or the second order is not small beside the first."""
        check_detuning(graph)
        if graph.edge_delays is not None:
            self._check_delays(graph)
        share = graph.largest_input * self._series.second_order_share()
        # The terms of each order are taken to be smaller than the last by the same factor.
        if share > _POOR ** (1 / self.order):
            size = f"{share:.0%} of" if share < 1 else "larger than"
            fixes = ["Lower the strength"]
            if self.order < HIGHEST_ORDER:
                fixes.append(f"use strength_order={HIGHEST_ORDER}")
            if not self.variables.modes:
                fixes.append('keep the slow amplitudes with frame="isostable"')
            warn(
                f"Where a unit gets the total strength {graph.largest_input:.3g}, the terms of "
                f"second order are {size} those of the first, so the averaged network of order "
                f'{self.order} may be far off. {", ".join(fixes)}, or use level="dde".'
            )

    def _check_delays(self, graph: Graph) -> None:
        """Warn if the slow flow does too much within the longest delay of an edge."""
        longest, frame = graph.longest_delay, self._interaction.frame
        slip = graph.largest_input * self._interaction.rate * longest
        if slip**self.order > _POOR:
            warn(
                f"The averaged network treats the delay {longest:.4g} of an edge as a phase shift, "
                f"but the coupling moves a phase by up to {slip:.2g} radians within it. Use "
                'level="reduced" or "dde", which keep the delay.'
            )
        decay = longest * np.abs(frame.coordinates.rates.real).max(initial=0)
        if decay > _LONGEST_DECAY:
            warn(
                f"An amplitude decays by the factor {np.exp(-decay):.2g} within the delay "
                f"{longest:.4g} of an edge, so its past does not follow from its present value. "
                'Reduce with modes=0, or use level="reduced" or "dde".'
            )

    def in_phase(self, total: float) -> InPhase:
        """The in-phase state of units that each get this total strength."""
        return AveragedInPhase(self._interaction.frame, self._series.terms, total)

    def problem(
        self, graph: Graph, phases: Array, amplitudes: Array, rtol: float
    ) -> InitialValueProblem:
        """Units that run freely up to `phases` (units,) and `amplitudes` (units, modes)."""
        decay = self._interaction.frame.coordinates.linear
        weights = graph.strength * graph.matrix
        series = self._series
        edge_lags = None
        if graph.edge_delays is not None:
            edge_lags = EdgeLags(
                graph.edge_delays, earlier_amplitudes(self._interaction.frame, graph.edge_delays)
            )
        field = averaged_field(
            series.terms, decay, weights, graph.detuning, series.scale, rtol, edge_lags
        )
        state = series.averaged(graph, np.column_stack([phases, amplitudes]), edge_lags).ravel()
        return InitialValueProblem(field, constant_past(state, 1.0), state, corotating=True)

    def equations(self, graph: Graph, tol: float, amplitude: float | None) -> Equations:
        """The network's equations in SymPy, unit by unit."""
        export = export_of(self._interaction.frame, {}, "nonlinear", tol, amplitude)
        return averaged_equations(self._series.terms, self._interaction.terms, graph, export)
