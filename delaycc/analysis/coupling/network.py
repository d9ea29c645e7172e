"""Units on a graph, and their solution in time."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

import delaycc
from delaycc.analysis.coupling.export import full_model
from delaycc.analysis.coupling.graphs import (
    Graph,
    PerUnit,
    transverse_spectrum,
)
from delaycc.analysis.coupling.levels import AVERAGED, DEFAULT_LEVEL, REDUCED, Levels
from delaycc.analysis.coupling.network_delays import shifted_synchrony
from delaycc.analysis.coupling.network_levels import (
    first_order_level,
    network_level,
    with_common_delay,
)
from delaycc.analysis.coupling.network_noise import Draw, averaged_path, full_path
from delaycc.analysis.coupling.simulation import simulate_network
from delaycc.analysis.coupling.synchrony import Synchrony, synchrony_of
from delaycc.analysis.defaults import Default
from delaycc.analysis.noise.result import Noise
from delaycc.analysis.noise.sources import NoiseLike
from delaycc.analysis.paths import Paths
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError
from delaycc.model.model import Model
from delaycc.printing.latex import aligned
from delaycc.progress import clocked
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
    def delays(self) -> csr_array:
        """What each edge adds to the delays at which the coupling reads the neighbour."""
        edge_delays = self.matrix.copy()
        given = self._graph.edge_delays
        edge_delays.data = frozen(np.zeros(edge_delays.nnz)) if given is None else given
        return edge_delays

    @cached
    def _folded(self) -> tuple[Levels, Graph]:
        return with_common_delay(self._levels, self._graph)

    @cached
    def detuning(self) -> Array:
        """φ' − 1 of each uncoupled unit, to first order in its parameters, from the adjoint."""
        return frozen(self._graph.detuning)

    @cached
    def model(self) -> Model:
        """The whole network as one delay equation, with the states x_0, x_1 and so on."""
        return full_model(self._levels.terms, self._graph)

    @clocked
    def simulate(
        self,
        times: ArrayLike,
        phases: PerUnit,
        amplitudes: PerUnit = 0,
        *,
        level: str = "averaged",
        rtol: float = 1e-7,
        noise: NoiseLike | Noise | None = None,
        seed: int | None = None,
        step: float | None = None,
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
            The integrator's tolerance, where there is no noise.
        noise : mapping or Noise, optional
            White noise, independent in each unit: the strengths as `dc.noise` takes them, or its
            result, for another calculus or a process that a unit's states share.
        seed : int, optional
            Makes a noisy path repeatable. Without it one is drawn, which the result keeps.
        step : float, optional
            The fixed step of a noisy path. The default suits the cycle and the coupling.

        Returns
        -------
        NetworkTrajectory
            The phases and the states of all units.

        Raises
        ------
        OutOfRangeError
            If an amplitude grows until the reduced equations break down.
        """
        levels, graph = self._folded
        level = levels.name(level)
        rtol = real(rtol, "rtol", 1e-13, 0.1)
        at = frozen(output_times(times))
        reduction = self.coupling.reduction
        if noise is None:
            if seed is not None or step is not None:
                raise ArgumentError('seed and step go with noise, such as noise={"x": 0.01}.')
            chosen = network_level(levels, level, graph)
            phase, rest = simulate_network(chosen, graph, at, phases, amplitudes, rtol)
            return NetworkTrajectory(reduction, level, at, phase, rest, chosen.variables, self)

        if level == REDUCED:
            raise ArgumentError('A noisy network is simulated at level="averaged" or "dde".')
        if level == AVERAGED:
            first_order_level(levels, "A noisy network")
        draw = Draw.of(reduction, noise, seed, step)
        path = averaged_path if level == AVERAGED else full_path
        variables, phase, rest = path(levels.interaction, graph, at, (phases, amplitudes), draw)
        entropy = cast(int, draw.seeds.entropy)
        return NetworkTrajectory(reduction, level, at, phase, rest, variables, self, entropy)

    def synchrony(self, level: str = DEFAULT_LEVEL) -> Synchrony:
        """The stability of the state with all units in phase, from the graph's eigenvalues.

        Parameters
        ----------
        level : {"averaged", "reduced", "dde"}
            The equations to use: by default "reduced", or "averaged" with a `strength_order`.
            Delays that differ between edges allow only "averaged", which is then the default.

        Returns
        -------
        Synchrony
            The leading exponent for each eigenvalue.

        Raises
        ------
        ArgumentError
            If there is no such state, because the units or the sums of their inputs differ.
        """
        levels, graph = self._folded
        asked, level = level, levels.name(level)
        if graph.varied:
            raise ArgumentError(
                "Units whose parameters differ have no in-phase state. Leave the parameters out, "
                "or simulate the network and look at its order parameter."
            )
        if graph.edge_delays is not None:
            if level != AVERAGED and not isinstance(asked, Default):
                raise ArgumentError(
                    "With delays that differ between edges, the graph's modes do not separate "
                    'the deviations at this level. Use level="averaged", or simulate the network.'
                )
            first_order_level(levels, "Synchrony with unequal delays").check_network(graph)
            return shifted_synchrony(levels.interaction, graph)
        chosen = network_level(levels, level, graph)
        laplacian = levels.terms.diffusive
        row_sum, eigenvalues = transverse_spectrum(self.matrix, laplacian)
        chosen.check_network(graph)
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
        levels, graph = self._folded
        level = levels.name(level)
        chosen = network_level(levels, level, graph)
        chosen.check_network(graph)
        return chosen.equations(graph, tol, amplitude)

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
    seed : int or None
        The seed that repeats a noisy path.
    """

    network: Network
    seed: int | None = None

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
