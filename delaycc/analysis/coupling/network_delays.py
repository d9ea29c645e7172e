"""A delay for each edge of a network, added to those at which the coupling reads the neighbour."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.graphs import Graph, transverse_spectrum
from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.synchrony import InPhase, Synchrony, synchrony_of
from delaycc.analysis.coupling.terms import Terms, renamed
from delaycc.engine.arrays import Array
from delaycc.errors import ArgumentError, ModelError
from delaycc.model.reads import Rate
from delaycc.reduction.frames.frame import Frame

# Units whose inputs in phase differ by a smaller part than this of the largest get the same.
_EQUAL_INPUTS = 1e-9


def delayed_terms(terms: Terms, delay: sp.Expr) -> tuple[sp.Expr, ...]:
    """The coupling's expressions, with everything that they read of the neighbour that earlier."""
    if delay == 0:
        return terms.expressions
    if any(rate.has(*terms.others) for e in terms.expressions for rate in e.atoms(Rate)):
        raise ModelError(
            "delays is not supported for a coupling that reads a derivative of the neighbour. "
            "Write the network as one Model."
        )

    def earlier(state: sp.FunctionClass, time: sp.Expr) -> sp.Expr:
        return state(time - delay)

    functions = {state: partial(earlier, state) for state in terms.others}
    return tuple(renamed(expression, functions) for expression in terms.expressions)


def earlier_amplitudes(frame: Frame, edge_delays: Array) -> Array:
    """exp(−Λd) for each delay, of the shape (delays, modes, modes)."""
    if not frame.modes:
        return np.empty((edge_delays.size, 0, 0))
    return np.ascontiguousarray(frame.coordinates.flow(-edge_delays), dtype=float)


def shifted_synchrony(interaction: Interaction, graph: Graph) -> Synchrony:
    """The in-phase state of φi' = 1 + K Σj Aij H(φj − φi − dij).

    It exists if Σj Aij H(−dij) is the same in all units. Deviations then follow the Laplacian of
    the weights Aij H'(−dij), whose eigenvalues the result has.
    """
    assert graph.edge_delays is not None
    pulls, slopes = graph.matrix.copy(), graph.matrix.copy()
    pulls.data = pulls.data * interaction.function(-graph.edge_delays)[:, 0]
    slopes.data = slopes.data * interaction.slope(-graph.edge_delays)[:, 0]
    sums = pulls.sum(axis=1)
    largest = abs(graph.matrix).sum(axis=1).max() * interaction.rate * interaction.period
    if np.ptp(sums) > _EQUAL_INPUTS * largest:
        raise ArgumentError(
            "With these delays, units in phase get different inputs, so there is no in-phase "
            "state. There is one if all units have the same weights at the same delays, as on a "
            "ring. Simulate the network, and look at its order parameter."
        )
    state = _ShiftedInPhase(interaction.period / (1 + graph.strength * float(sums.mean())))
    _, eigenvalues = transverse_spectrum(slopes, laplacian=True)
    return synchrony_of(state, "averaged", True, eigenvalues, graph.strength)


@dataclass(frozen=True, eq=False)
class _ShiftedInPhase(InPhase):
    """The weights hold H' already, so each eigenvalue is its own exponent."""

    locked_period: float
    total: float = 0.0

    @property
    def period(self) -> float:
        return self.locked_period

    def exponents(self, weight: complex, count: int, trivial: bool = False) -> Array:
        return np.array([] if trivial else [weight], dtype=complex)
