"""A network's equations written out in SymPy, unit by unit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import sympy as sp

from delaycc import limits
from delaycc.analysis.coupling.units import Unit
from delaycc.model.model import Model
from delaycc.model.symbols import fresh_name, t
from delaycc.reduction.equations.export import Equations, Export, differential_equations, export_of
from delaycc.reduction.equations.fourier_series import rounded
from delaycc.reduction.result import Reduction, frame_of

if TYPE_CHECKING:
    from delaycc.analysis.coupling.network import Network

_MOST_WRITTEN = 5_000  # units and edges: SymPy takes minutes over more, and nobody reads them


def _variables(network: Network, names: Sequence[str]) -> list[tuple[Any, ...]]:
    """For each unit, the functions name_0, name_1 and so on. None has a parameter's name."""
    limits.require(
        network.size + network.matrix.nnz, _MOST_WRITTEN, "units and edges written out",
        "Export a pair, whose terms are those of any network. network.simulate has no such limit.",
    )  # fmt: skip
    taken = {str(symbol) for symbol in network.coupling._terms.values}
    used, columns = set(names), []
    for name in names:
        while taken.intersection(column := [f"{name}_{i}" for i in range(network.size)]):
            used.add(name := fresh_name(name, used))
        taken.update(column)
        columns.append(map(sp.Function, column))
    return list(zip(*columns, strict=True))


def _neighbours(network: Network, i: int) -> list[tuple[int, sp.Expr]]:
    matrix = network.matrix
    row = slice(matrix.indptr[i], matrix.indptr[i + 1])
    weights = [rounded(network.strength * weight, 15) for weight in matrix.data[row]]
    return list(zip(matrix.indices[row].tolist(), weights, strict=True))


def _sides(network: Network, unit: Unit, variables: Sequence[tuple[Any, ...]]) -> list[sp.Expr]:
    sides = []
    for i, own in enumerate(variables):
        inputs = [
            sp.Add(*(w * unit.read(term, own, variables[j]) for j, w in _neighbours(network, i)))
            for term in network.coupling._terms.expressions
        ]
        changes = {symbol: sp.Float(values[i]) for symbol, values in network._values.items()}
        sides += unit.equations(own, inputs, changes)
    return sides


def full_model(network: Network) -> Model:
    reduction, terms = network.coupling.reduction, network.coupling._terms
    variables = _variables(network, terms.model.state_names)
    sides = _sides(network, Unit.of(reduction, "dde"), variables)
    states = [state for own in variables for state in own]
    return Model(dict(zip(states, sides, strict=True)), terms.values)


def network_equations(
    network: Network, level: str, tol: float, amplitude: float | None
) -> Equations:
    coupling = network.coupling
    reduction, terms = coupling.reduction, coupling._terms
    if level == "averaged":
        network._check_averaging()
        phases = [own[0](t) for own in _variables(network, reduction.variables[:1])]
        series, error = coupling._series(tol)
        sides = [
            sp.Add(rounded(1 + network.detuning[i], 15), *(
                sp.Mul(w, series(phases[j] - phases[i]), evaluate=w == 1)
                for j, w in _neighbours(network, i)
            ))
            for i in range(network.size)
        ]  # fmt: skip
        note = f"Truncation error: at most {error:.1e} of the largest value of H."
        return Equations(differential_equations(phases, sides), error, 0.0, note)
    if level == "dde":
        unit, accuracy = Unit.of(reduction, level), (0.0, 0.0, "Nothing is truncated.")
    else:
        unit, export = _written_unit(reduction, tol, amplitude)
        accuracy = export.error, export.amplitude, export.note()
    variables = _variables(network, [variable.__name__ for variable in unit.variables])
    values = {symbol: rounded(value, 15) for symbol, value in terms.values.items()}
    sides = [side.xreplace(values) for side in _sides(network, unit, variables)]
    return Equations(
        differential_equations([v(t) for own in variables for v in own], sides), *accuracy
    )


def _written_unit(reduction: Reduction, tol: float, amplitude: float | None) -> tuple[Unit, Export]:
    """The reduced unit in Fourier series."""
    model, checked = (
        reduction.system.model,
        export_of(frame_of(reduction), {}, "nonlinear", tol, amplitude),
    )
    marks = [sp.Dummy() for _ in model.states]
    export = Export(frame_of(reduction), marks, "nonlinear", checked.tolerance, checked.amplitude)
    equations = export.equations()
    structure = export.structure(export.write_series, equations.variables)

    def driven(inputs: Sequence[sp.Expr]) -> list[sp.Expr]:
        return [e.rhs.xreplace(dict(zip(marks, inputs, strict=True))) for e in equations]

    outputs = tuple(structure.on_manifold(state(t)) for state in model.states)
    return Unit(model, tuple(v.func for v in equations.variables), outputs, driven), export
