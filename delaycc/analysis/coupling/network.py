"""Coupled units on a weighted graph."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from delaycc.analysis.coupling.export import full_model, network_equations
from delaycc.analysis.coupling.graphs import adjacency, per_unit, transverse_spectrum
from delaycc.analysis.coupling.simulation import NetworkTrajectory, simulate_network
from delaycc.analysis.coupling.synchrony import InPhase, Synchrony
from delaycc.analysis.coupling.units import LEVELS
from delaycc.analysis.sensitivity import period_sensitivity
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, warn
from delaycc.model.model import Model
from delaycc.printing.latex import aligned
from delaycc.reduction.equations.export import EXPORT_TOLERANCE, Equations
from delaycc.results import Result
from delaycc.stages.arguments import choice, output_times, real

if TYPE_CHECKING:
    from delaycc.analysis.coupling.result import Coupling

# Of a frequency or a parameter. The second order, which detuning leaves out, is then about a
# tenth of the first.
_SLIGHT = 0.1


class Network(Result):
    """Unit i gets strength · Σj matrix[i, j] · G(unit i, unit j). Made by `Coupling.network`.

    `nodes` names the units in the order of the rows.
    """

    coupling: Coupling
    matrix: Any
    nodes: tuple[Any, ...]
    strength: float
    _given: dict[str, Array]
    _values: dict[sp.Symbol, Array]

    def __init__(self, coupling: Coupling, graph: Any, strength: float, parameters: Any) -> None:
        model, (matrix, nodes) = coupling.system.model, adjacency(graph)
        if not isinstance(parameters, Mapping | None):
            raise ArgumentError(
                "parameters must map a parameter of the model to its value in each unit, as in "
                '{"tau": [1.0, 1.01]}.'
            )
        given = {}
        for key, values in (parameters or {}).items():
            symbol = model.parameter(key)
            if symbol in model.definitions:
                raise ArgumentError(
                    f"{symbol} is defined as {model.definitions[symbol]}. Vary a parameter of that."
                )
            given[symbol.name] = frozen(per_unit(values, f"The parameter {symbol}", nodes))
        self._set(
            coupling=coupling, matrix=matrix, nodes=nodes, strength=real(strength, "strength"),
            _given=given, _values=_unit_values(model, given),
        )  # fmt: skip

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    def parameters(self) -> Mapping[str, Array]:
        """The values in each unit of the parameters that were given."""
        return MappingProxyType(self._given)

    @cached
    def detuning(self) -> Array:
        """φ' − 1 of each uncoupled unit, to first order in its parameters, from the adjoint."""
        nominal, total = self.coupling.system.parameters, np.zeros(self.size)
        if self._values:
            slopes = period_sensitivity(self.coupling.cycle)
            for name, values in self._given.items():
                total -= slopes[name] * (values - nominal[name]) / self.coupling.period
        return frozen(total)

    @cached
    def model(self) -> Model:
        """The whole network as one delay equation, with the states x_0, x_1 and so on."""
        return full_model(self)

    def simulate(
        self, times: ArrayLike, phases: Any, amplitudes: Any = 0, *, level: str = "averaged",
        rtol: float = 1e-7,
    ) -> NetworkTrajectory:  # fmt: skip
        """Integrate from units that run freely until t = 0, ending at (phases, amplitudes)."""
        choice(level, "level", LEVELS)
        tolerance = real(rtol, "rtol", 1e-13, 0.1)
        return simulate_network(self, output_times(times), phases, amplitudes, level, tolerance)

    def synchrony(self, level: str = "reduced") -> Synchrony:
        """The stability of the state with all units in phase, from the graph's eigenvalues."""
        choice(level, "level", LEVELS)
        if self._values:
            raise ArgumentError(
                "Units whose parameters differ have no in-phase state. Leave the parameters out, "
                "or simulate the network and look at its order parameter."
            )
        laplacian = self.coupling._terms.diffusive
        total, eigenvalues = transverse_spectrum(self.matrix, laplacian)
        if level == "averaged":
            self._check_averaging()
        weights = self.strength * (-eigenvalues if laplacian else eigenvalues)
        with one_blas_thread():
            state = InPhase(self.coupling, level, self.strength * total)
            return Synchrony(state, level, laplacian, eigenvalues, weights)

    def equations(
        self, level: str = "reduced", *, tol: float = EXPORT_TOLERANCE,
        amplitude: float | None = None,
    ) -> Equations:  # fmt: skip
        """The equations of every unit. `tol` and `amplitude` are those of `Reduction.equations`."""
        return network_equations(self, choice(level, "level", LEVELS), tol, amplitude)

    def latex(
        self, level: str = "reduced", *, tol: float = EXPORT_TOLERANCE,
        amplitude: float | None = None,
    ) -> str:  # fmt: skip
        """`equations` for pdflatex and amsmath."""
        equations = self.equations(level, tol=tol, amplitude=amplitude)
        return aligned(equations, [equations.note])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "model"}

    def __repr__(self) -> str:
        return f"<Network: {self.size} units, {self.matrix.nnz} edges, strength {self.strength:g}>"

    def _check_averaging(self) -> None:
        coupling, nominal = self.coupling, self.coupling.system.parameters
        coupling._interaction.check_shift(self.strength * abs(self.matrix).sum(axis=1).max())
        changes = {"frequency": np.abs(self.detuning).max()}
        for name, values in self._given.items():
            changes[name] = np.abs(values / nominal[name] - 1).max() if nominal[name] else 0.0
        name = max(changes, key=changes.__getitem__)
        if not changes[name] <= _SLIGHT:
            warn(
                f"A unit's {name} is {changes[name]:.0%} from that of the reduced cycle, and the "
                'averaged equations keep only the first order in it. Compare with level="dde".'
            )


def _unit_values(model: Model, given: Mapping[str, Array]) -> dict[sp.Symbol, Array]:
    """The values in each unit of every parameter that is not the model's, derived ones too."""
    rows = zip(*(values.tolist() for values in given.values()), strict=True)
    units = [model.with_parameters(dict(zip(given, row, strict=True))).parameters for row in rows]
    columns = {symbol: np.array([unit[symbol] for unit in units]) for symbol in model.parameters}
    return {s: values for s, values in columns.items() if (values != model.parameters[s]).any()}
