"""Units on a graph, and their solution in time."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

import delaycc
from delaycc.analysis.coupling.export import full_model
from delaycc.analysis.coupling.graphs import (
    Graph,
    PerUnit,
    transverse_spectrum,
)
from delaycc.analysis.coupling.levels import DEFAULT_LEVEL, Levels
from delaycc.analysis.coupling.network_levels import network_level
from delaycc.analysis.coupling.simulation import simulate_network
from delaycc.analysis.coupling.synchrony import Synchrony, synchrony_of
from delaycc.analysis.paths import Paths
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError
from delaycc.model.model import Model
from delaycc.printing.latex import aligned
from delaycc.reduction.equations.export import EXPORT_TOLERANCE, Equations
from delaycc.results import Result
from delaycc.stages.arguments import output_times, real

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Network(Result):
    """Unit i gets strength · Σj matrix[i, j] · G(unit i, unit j). Made by `Coupling.network`.

    Attributes
    ----------
    coupling : Coupling
        The terms G.
    matrix : scipy.sparse.csr_array
        The weights.
    nodes : tuple
        The names of the units, in the order of the rows.
    strength : float
        The factor on all weights.
    """

    coupling: delaycc.Coupling
    matrix: csr_array
    nodes: tuple[Hashable, ...]
    strength: float
    _graph: Graph
    _levels: Levels

    @property
    def size(self) -> int:
        """The number of units."""
        return self._graph.size

    @property
    def parameters(self) -> Mapping[str, Array]:
        """The values in each unit of the parameters that were given."""
        return MappingProxyType(self._graph.given)

    @cached
    def detuning(self) -> Array:
        """φ' − 1 of each uncoupled unit, to first order in its parameters, from the adjoint."""
        return frozen(self._graph.detuning)

    @cached
    def model(self) -> Model:
        """The whole network as one delay equation, with the states x_0, x_1 and so on."""
        return full_model(self._levels.terms, self._graph)

    def simulate(
        self,
        times: ArrayLike,
        phases: PerUnit,
        amplitudes: PerUnit = 0,
        *,
        level: str = "averaged",
        rtol: float = 1e-7,
    ) -> NetworkTrajectory:
        """Integrate from units that run freely until t = 0.

        Parameters
        ----------
        times : array_like
            The times of the output, from 0 on.
        phases, amplitudes : float, array_like or dict
            Where the units are at t = 0: one value for all, one for each, or a dict by node.
        level : {"averaged", "reduced", "dde"}
            The equations to use.
        rtol : float
            The integrator's tolerance.

        Returns
        -------
        NetworkTrajectory
            The phases and the states of all units.

        Raises
        ------
        OutOfRangeError
            If an amplitude grows until the reduced equations break down.
        """
        level = self._levels.name(level)
        chosen = network_level(self._levels, level, self._graph)
        rtol = real(rtol, "rtol", 1e-13, 0.1)
        at = frozen(output_times(times))
        phase, rest = simulate_network(chosen, self._graph, at, phases, amplitudes, rtol)
        reduction = self.coupling.reduction
        return NetworkTrajectory(reduction, level, at, phase, rest, chosen.variables, self)

    def synchrony(self, level: str = DEFAULT_LEVEL) -> Synchrony:
        """The stability of the state with all units in phase, from the graph's eigenvalues.

        Parameters
        ----------
        level : {"averaged", "reduced", "dde"}
            The equations to use: by default "reduced", or "averaged" with a `strength_order`.

        Returns
        -------
        Synchrony
            The leading exponent for each eigenvalue.

        Raises
        ------
        ArgumentError
            If there is no such state, because the units or the sums of their inputs differ.
        """
        level = self._levels.name(level)
        chosen = network_level(self._levels, level, self._graph)
        if self._graph.varied:
            raise ArgumentError(
                "Units whose parameters differ have no in-phase state. Leave the parameters out, "
                "or simulate the network and look at its order parameter."
            )
        laplacian = self._levels.terms.diffusive
        row_sum, eigenvalues = transverse_spectrum(self.matrix, laplacian)
        chosen.check_network(self._graph)
        with one_blas_thread():
            state = chosen.in_phase(self.strength * row_sum)
            return synchrony_of(state, level, laplacian, eigenvalues, self.strength)

    def equations(
        self,
        level: str = DEFAULT_LEVEL,
        *,
        tol: float = EXPORT_TOLERANCE,
        amplitude: float | None = None,
    ) -> Equations:
        """The equations of every unit, in SymPy.

        Parameters
        ----------
        level : {"averaged", "reduced", "dde"}
            The equations to write: by default "reduced", or "averaged" with a `strength_order`.
        tol, amplitude : float
            Where the Fourier series are cut, as for `Reduction.equations`.

        Returns
        -------
        Equations
            Those of unit 0, then those of unit 1, and so on.

        Raises
        ------
        LimitError
            If the network is too large to write out.
        """
        level = self._levels.name(level)
        chosen = network_level(self._levels, level, self._graph)
        chosen.check_network(self._graph)
        return chosen.equations(self._graph, tol, amplitude)

    def latex(
        self,
        level: str = DEFAULT_LEVEL,
        *,
        tol: float = EXPORT_TOLERANCE,
        amplitude: float | None = None,
    ) -> str:
        """The equations of every unit, for pdflatex and amsmath.

        Parameters
        ----------
        level, tol, amplitude
            As for `equations`.

        Returns
        -------
        str
            The aligned equations, with a note on their error.
        """
        equations = self.equations(level, tol=tol, amplitude=amplitude)
        return aligned(equations, [equations.note])

    def _summary(self) -> str:
        return f"{self.size} units, {self.matrix.nnz} edges, strength {self.strength:g}"


class NetworkTrajectory(Paths):
    """A network's solution. Made by `Network.simulate`.

    Attributes
    ----------
    network : Network
        What was simulated.
    reduction : Reduction
        That of one free unit.
    level : str
        The equations that were used.
    t : ndarray
        The times.
    phase : ndarray
        The unwrapped phases, of the shape (times, units). At the level "dde" they are fitted to
        the states over the period around each time.
    """

    network: Network

    @cached
    def order_parameter(self) -> Array:
        """r(t) = |mean over the units of exp(2πi φ / T)|: 1 in phase, near 0 when spread out."""
        turns = np.exp(2j * np.pi * self.phase / self.reduction.period)
        return frozen(np.abs(turns.mean(axis=1)))

    def _summary(self) -> str:
        return (
            f"{self.phase.shape[1]} units at {self.t.size} times up to {self.t[-1]:g}, "
            f"level {self.level}, ending at r = {self.order_parameter[-1]:.4f}"
        )
