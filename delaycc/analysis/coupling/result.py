"""`couple`, what it returns, and the results that point back at that."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from delaycc import limits
from delaycc.analysis.bifurcations.branch import special_rows
from delaycc.analysis.coupling.averaged import AveragedLevel
from delaycc.analysis.coupling.branches import PairBranch, PairTracer
from delaycc.analysis.coupling.export import full_model
from delaycc.analysis.coupling.graphs import (
    Graph,
    GraphLike,
    PerUnit,
    UnitParameters,
    transverse_spectrum,
)
from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.level import Level
from delaycc.analysis.coupling.orbit_levels import FullLevel, OrbitLevel, ReducedLevel
from delaycc.analysis.coupling.pairs import LockedPair, with_mirrors
from delaycc.analysis.coupling.simulation import simulate_network
from delaycc.analysis.coupling.synchrony import Synchrony, synchrony_of
from delaycc.analysis.coupling.terms import CouplingLike, Terms
from delaycc.analysis.paths import OfReduction, Paths
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError
from delaycc.model.arguments import ParameterKey, ParameterValues
from delaycc.model.model import Model
from delaycc.model.parameters import name_of
from delaycc.model.pickling import portable
from delaycc.model.symbols import fresh_name
from delaycc.printing.latex import aligned
from delaycc.reduction.driver import ReductionLike, as_reduction
from delaycc.reduction.equations.export import EXPORT_TOLERANCE, Equations
from delaycc.reduction.result import Reduction, frame_of
from delaycc.results import Result
from delaycc.stages.arguments import choice, output_times, real, real_array, whole

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ORBIT_LEVELS: dict[str, type[OrbitLevel]] = {"reduced": ReducedLevel, "dde": FullLevel}


def couple(
    reduction: ReductionLike, coupling: CouplingLike, parameters: ParameterValues | None = None
) -> Coupling:
    """Couple copies of an oscillator.

    Parameters
    ----------
    reduction : Reduction, or any earlier stage
        The oscillator.
    coupling : mapping
        For each coupled state, the term that one neighbour adds to its equation at unit strength.
        It may read the unit's states and the neighbour's, `other(x)`, at any delays.
    parameters : mapping, optional
        The values of the parameters in the terms that are not the model's.

    Returns
    -------
    Coupling
        The interaction function, a pair's locked states, and the way to networks.

    Raises
    ------
    ModelError
        If a term has an unknown name or depends on t itself, or none reads the neighbour.

    Examples
    --------
    >>> from delaycc import other, t
    >>> round(float(couple("cubic", {"x": other("x")(t - 1)}).interaction(0)), 6)
    -0.809675
    """
    return Coupling(as_reduction(reduction), coupling, parameters)


class Coupling(OfReduction):
    """How a unit acts on another. Made by `couple`, whose arguments it takes.

    A `level` is "averaged" (the phases alone, φi' = 1 + K Σj Aij H(φj − φi)), "reduced" (phases
    and amplitudes, not averaged, with the coupling's delays kept) or "dde".

    Attributes
    ----------
    reduction : Reduction
        That of one free unit.
    """

    _terms: Terms
    _interaction: Interaction
    _levels: dict[str, Level]

    def __init__(
        self, reduction: Reduction, terms: CouplingLike, parameters: ParameterValues | None = None
    ) -> None:
        checked = Terms.of(reduction.system.model, terms, parameters)
        interaction = Interaction(frame_of(reduction), checked)
        levels: dict[str, Level] = {"averaged": AveragedLevel(interaction)}
        levels.update({name: kind(interaction) for name, kind in _ORBIT_LEVELS.items()})
        self._set(reduction=reduction, _terms=checked, _interaction=interaction, _levels=levels)

    @property
    def terms(self) -> Mapping[str, sp.Expr]:
        """The expression that is added to the equation of each coupled state, by its name."""
        pairs = zip(self.system.model.state_names, self._terms.expressions, strict=True)
        return MappingProxyType({name: term for name, term in pairs if term != 0})

    @property
    def parameters(self) -> Mapping[str, float]:
        """The parameters of the coupling alone, by name."""
        return MappingProxyType({s.name: self._terms.values[s] for s in self._terms.parameters})

    def interaction(self, psi: ArrayLike) -> Array:
        """H(ψ): how much faster a unit runs, at unit strength, whose neighbour leads it by ψ.

        Parameters
        ----------
        psi : array_like
            Phase differences, in units of time.

        Returns
        -------
        ndarray
            H, in the shape of `psi`.
        """
        result: Array = self._interaction.function(real_array(psi, "psi"))[..., 0][()]
        return result

    def series(self, psi: sp.Expr | None = None, *, tol: float = EXPORT_TOLERANCE) -> sp.Expr:
        """H as a Fourier series.

        Parameters
        ----------
        psi : expression, optional
            Its argument, by default the symbol psi.
        tol : float
            The error at which the series is cut, as a part of the largest value of H.

        Returns
        -------
        expression
            A sum of sines and cosines.
        """
        write, _ = self._interaction.series(tol)
        return write(self._interaction.psi if psi is None else sp.sympify(psi, strict=True))

    @one_blas_thread()
    def synchrony_exponents(self, strength: float, level: str = "reduced", count: int = 4) -> Array:
        """The exponents of a difference between two units in phase.

        The in-phase state is the one that grows out of the free cycle with the strength.

        Parameters
        ----------
        strength : float
            The factor on the coupling's terms.
        level : {"averaged", "reduced", "dde"}
            The equations to use.
        count : int
            How many to give, if the equations have so many that are large enough to resolve.

        Returns
        -------
        ndarray of complex
            The exponents, leading first.

        Raises
        ------
        NoCycleError
            If the in-phase state ends at a smaller strength.
        OutOfRangeError
            If its amplitudes leave the range of the reduced equations.
        """
        strength = real(strength, "strength")
        count = whole(count, "count", 1)
        limits.require(count, limits.EXPONENTS, "exponents", "Ask for fewer.")
        chosen = self._level(level)
        chosen.check_strength(strength)
        # With a diffusive coupling, only the difference of the two weights counts.
        if self._terms.diffusive:
            return chosen.in_phase(0.0).exponents(-2 * strength, count)
        return chosen.in_phase(strength).exponents(-strength, count)

    @one_blas_thread()
    def locked_states(self, strength: float, level: str = "reduced") -> list[LockedPair]:
        """The locked states of two equal units, stable or not.

        Parameters
        ----------
        strength : float
            The factor on the coupling's terms. It must not be 0.
        level : {"averaged", "reduced", "dde"}
            The equations to use.

        Returns
        -------
        list of LockedPair
            The states, by rising phase difference.
        """
        strength = _nonzero(strength)
        chosen = self._level(level)
        chosen.check_strength(strength)
        return with_mirrors(chosen.locked_states(strength), self.period)

    @one_blas_thread()
    def branches(
        self,
        over: ParameterKey,
        span: tuple[float, float],
        *,
        strength: float | None = None,
        level: str = "reduced",
    ) -> PairBranches:
        """Follow the locked states of two equal units as one quantity varies.

        Parameters
        ----------
        over : str or symbol
            "strength", "delay" (at which the neighbour is read), or a parameter of the coupling.
        span : (float, float)
            Its lowest and its highest value.
        strength : float, optional
            The factor on the coupling's terms. It is needed unless it is what varies.
        level : {"reduced", "dde"}
            The equations to use.

        Returns
        -------
        PairBranches
            The branches, with their folds and changes of stability.

        Raises
        ------
        NoCycleError
            If no locked state is found in the span.
        """
        motif = _ORBIT_LEVELS[choice(level, "level", _ORBIT_LEVELS)].motif
        name = name_of(over) or str(over)
        ends = _checked_span(span, name, strength)
        fixed = None if strength is None else _nonzero(strength)
        found = PairTracer(motif, self._interaction, name, ends, fixed).branches()
        return PairBranches(self, name, ends, fixed, level, found)

    def network(
        self, graph: GraphLike, strength: float, parameters: UnitParameters | None = None
    ) -> Network:
        """Put units on a graph.

        Parameters
        ----------
        graph : array_like, sparse matrix or NetworkX graph
            A[i, j], or an edge from j to i, weighs what unit i gets from unit j.
        strength : float
            The factor on all weights.
        parameters : mapping, optional
            For a parameter of the model, its value in each unit, as a sequence or a dict by node.

        Returns
        -------
        Network
            The units, ready to simulate, analyse or export.
        """
        checked = Graph.of(self.cycle, graph, strength, parameters)
        return Network(self, checked.matrix, checked.nodes, checked.strength, checked)

    def pair(self, strength: float, parameters: UnitParameters | None = None) -> Network:
        """The network of two units that listen to each other.

        Parameters
        ----------
        strength, parameters
            As for `network`.

        Returns
        -------
        Network
            The two units.
        """
        return self.network([[0, 1], [1, 0]], strength, parameters)

    def _level(self, name: str) -> Level:
        return self._levels[choice(name, "level", self._levels)]

    def __reduce__(self) -> tuple[Any, ...]:
        return portable(Coupling, self.reduction, dict(self.terms), dict(self.parameters))

    def _summary(self) -> str:
        return ", ".join(f"{name} gets {term}" for name, term in self.terms.items())

    def _repr_latex_(self) -> str:
        name = sp.Function(fresh_name("H", self.system.model.names))
        return aligned([sp.Eq(name(self._interaction.psi), self.series(), evaluate=False)])


def psi_symbol(coupling: Coupling) -> sp.Symbol:
    """The symbol that stands for a phase difference in this coupling's formulas."""
    return coupling._interaction.psi


def _nonzero(strength: float) -> float:
    value = real(strength, "strength")
    if not value:
        raise ArgumentError("Uncoupled units keep any phase difference. Give a strength but 0.")
    return value


def _checked_span(span: ArrayLike, name: str, strength: float | None) -> tuple[float, float]:
    ends = real_array(span, "span")
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise ArgumentError(f"span must be (low, high), with low below high, not {span!s}.")
    if (name == "strength") != (strength is None):
        raise ArgumentError(
            'Give strength=... when another quantity varies, and leave it out over "strength".'
        )
    if name == "strength" and ends[0] * ends[1] <= 0:
        raise ArgumentError(
            "The span of strengths must not reach 0, where every phase difference is locked. "
            "Start it at a small strength."
        )
    return float(ends[0]), float(ends[1])


class PairBranches(Result):
    """A pair's locked states over one quantity. Made by `Coupling.branches`.

    Attributes
    ----------
    coupling : Coupling
        How the two units act on each other.
    over : str
        The name of the quantity that varies.
    span : (float, float)
        Its lowest and its highest value.
    strength : float or None
        The strength, or None if that is what varies.
    level : str
        The equations that were used.
    branches : tuple of PairBranch
        Each branch, and its mirror image if that is another.
    """

    coupling: Coupling
    over: str
    span: tuple[float, float]
    strength: float | None
    level: str
    branches: tuple[PairBranch, ...]

    @property
    def special(self) -> list[tuple[str, float, float]]:
        """Each fold and change of stability as (kind, value, phase difference), by value."""
        found = [
            (branch.kinds[k], float(branch.values[k]), float(branch.phase_difference[k]))
            for branch in self.branches
            for k in special_rows(branch)
        ]
        return sorted(found, key=lambda point: point[1:])

    def _summary(self) -> str:
        return (
            f"{len(self.branches)} over {self.over} from {self.span[0]:g} to {self.span[1]:g}, "
            f"{len(self.special)} special points, level {self.level}"
        )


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

    coupling: Coupling
    matrix: csr_array
    nodes: tuple[Hashable, ...]
    strength: float
    _graph: Graph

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
        return full_model(self.coupling._terms, self._graph)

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
        chosen = self.coupling._level(level)
        rtol = real(rtol, "rtol", 1e-13, 0.1)
        at = frozen(output_times(times))
        phase, rest = simulate_network(chosen, self._graph, at, phases, amplitudes, rtol)
        reduction = self.coupling.reduction
        return NetworkTrajectory(reduction, level, at, phase, rest, chosen.variables, self)

    def synchrony(self, level: str = "reduced") -> Synchrony:
        """The stability of the state with all units in phase, from the graph's eigenvalues.

        Parameters
        ----------
        level : {"averaged", "reduced", "dde"}
            The equations to use.

        Returns
        -------
        Synchrony
            The leading exponent for each eigenvalue.

        Raises
        ------
        ArgumentError
            If there is no such state, because the units or the sums of their inputs differ.
        """
        chosen = self.coupling._level(level)
        if self._graph.varied:
            raise ArgumentError(
                "Units whose parameters differ have no in-phase state. Leave the parameters out, "
                "or simulate the network and look at its order parameter."
            )
        laplacian = self.coupling._terms.diffusive
        row_sum, eigenvalues = transverse_spectrum(self.matrix, laplacian)
        chosen.check_network(self._graph)
        with one_blas_thread():
            state = chosen.in_phase(self.strength * row_sum)
            return synchrony_of(state, level, laplacian, eigenvalues, self.strength)

    def equations(
        self,
        level: str = "reduced",
        *,
        tol: float = EXPORT_TOLERANCE,
        amplitude: float | None = None,
    ) -> Equations:
        """The equations of every unit, in SymPy.

        Parameters
        ----------
        level : {"averaged", "reduced", "dde"}
            The equations to write.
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
        chosen = self.coupling._level(level)
        chosen.check_network(self._graph)
        return chosen.equations(self._graph, tol, amplitude)

    def latex(
        self,
        level: str = "reduced",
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
