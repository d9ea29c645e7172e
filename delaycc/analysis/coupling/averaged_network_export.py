"""An averaged network written out in SymPy, with its terms in two and three phases as series."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from delaycc import limits
from delaycc.analysis.coupling.export import (
    unit_variables,
    weighted_neighbours,
    written_delays,
    written_number,
)
from delaycc.analysis.coupling.graphs import Graph
from delaycc.analysis.coupling.network_delays import earlier_amplitudes
from delaycc.analysis.coupling.terms import Terms
from delaycc.engine.arrays import Array
from delaycc.engine.averaging.network_terms import MOTIFS, NetworkTerms, PhaseTerm
from delaycc.model.symbols import t
from delaycc.reduction.equations.export import (
    Equations,
    Export,
    differential_equations,
    frequency_number,
)
from delaycc.reduction.equations.fourier_series import digits_for, rounded

# SymPy takes about a minute over this many sines and cosines, and nobody reads them.
_MOST_WAVES = 100_000
# Dropped terms may use this part of the tolerance. The rest is for the rounding of those kept.
_DROPPED_SHARE = 0.8
# With delays on the edges, Q has a second part, in proportion to the first delay.
_MOTIFS = (*MOTIFS, MOTIFS[-1])


class _Wave(NamedTuple):
    """coefficient · R^powers · function(ω harmonics · ψ)."""

    coefficient: sp.Expr
    powers: tuple[int, ...]
    function: sp.FunctionClass
    harmonics: list[int]


def averaged_equations(
    terms: NetworkTerms, coupling: Terms, graph: Graph, export: Export
) -> Equations:
    """The equations of all units, to the tolerance and for the amplitudes of `export`."""
    frame = export.frame
    variables = [[v(t) for v in unit] for unit in unit_variables(coupling, graph, frame.variables)]
    listed = terms.present
    if graph.edge_delays is not None and terms.chain is not None:
        listed.append(terms.lag)
    shortened = [
        [_shortened(term, row, export) for row in range(1 + frame.modes)] for term in listed
    ]
    _require_readable(graph, [sum(len(waves) for waves, _ in rows) for rows in shortened])
    frequency = frequency_number(terms.pair.frequency)
    decay = [[written_number(rate) for rate in row] for row in frame.coordinates.linear]
    sides = []
    for i, (_, *amplitudes) in enumerate(variables):
        parts = [[written_number(1 + graph.detuning[i])]]
        parts += [list(map(sp.Mul, row, amplitudes)) for row in decay]
        for number, (rows, listeners) in enumerate(zip(shortened, _MOTIFS, strict=False)):
            for units, product, edge_delays in _walks(graph, i, listeners):
                members = [variables[unit] for unit in units]
                if frame.modes and edge_delays[0]:
                    (flow,) = earlier_amplitudes(frame, np.array([float(edge_delays[0])]))
                    earlier = sp.Matrix(flow).applyfunc(written_number) * sp.Matrix(members[1][1:])
                    members[1] = [members[1][0], *earlier]
                weight = product * edge_delays[0] if number == len(MOTIFS) else product
                for part, (waves, _) in zip(parts, rows, strict=True):
                    series = _written(waves, members, listeners, edge_delays, frequency)
                    part.append(sp.Mul(weight, series, evaluate=weight == 1 or not series.is_Add))
        sides += [sp.Add(*part) for part in parts]

    error = max(error for rows in shortened for _, error in rows)
    names = "H" if terms.fork is None else "each of H, P and Q"
    note = f"Truncation error: at most {error:.1e} of the largest value of {names}"
    note += f", for amplitudes up to {export.amplitude:g}." if frame.modes else "."
    unknowns = [variable for unit in variables for variable in unit]
    amplitude = export.amplitude if frame.modes else 0.0
    return Equations(differential_equations(unknowns, sides), error, amplitude, note)


def _require_readable(graph: Graph, lengths: Sequence[int]) -> None:
    """Refuse a graph on which H, P and Q, with so many waves each, would be too long."""
    degrees = np.diff(graph.matrix.indptr).astype(np.int64)
    chains = degrees[graph.matrix.indices].sum()
    walks = degrees.sum(), degrees @ degrees, chains, chains
    limits.require(
        sum(int(count) * length for count, length in zip(walks, lengths, strict=False)),
        _MOST_WAVES,
        "sines and cosines written out",
        "Raise tol, or export three units, whose terms are those of any network.",
    )


class _Walk(NamedTuple):
    """A motif on the graph: its units, the product of its weights, and the delay of each edge."""

    units: list[int]
    weight: sp.Expr
    edge_delays: list[sp.Expr]


def _walks(graph: Graph, first: int, listeners: Sequence[int]) -> list[_Walk]:
    """Each way to lay a motif on the graph from one unit."""
    walks = [_Walk([first], sp.S.One, [])]
    for listener in listeners:
        walks = [
            _Walk([*units, j], product * weight, [*edge_delays, delay])
            for units, product, edge_delays in walks
            for (j, weight), delay in zip(
                weighted_neighbours(graph, units[listener]),
                written_delays(graph, units[listener]),
                strict=True,
            )
        ]
    return walks


def _written(
    waves: Sequence[_Wave],
    members: Sequence[Sequence[sp.Expr]],
    listeners: Sequence[int],
    edge_delays: Sequence[sp.Expr],
    frequency: sp.Expr,
) -> sp.Expr:
    """A series in the variables of a motif's members. Where two are one unit, terms merge."""
    angles = [
        members[k + 1][0] - members[listener][0] - edge_delays[k]
        for k, listener in enumerate(listeners)
    ]
    amplitudes = [amplitude for member in members for amplitude in member[1:]]
    functions: dict[tuple[object, ...], sp.Expr] = {}
    total = []
    for wave in waves:
        key = wave.function, *wave.harmonics
        if key not in functions:
            angle = sp.Add(*(k * psi for k, psi in zip(wave.harmonics, angles, strict=True)))
            functions[key] = wave.function(frequency * angle, evaluate=angle == 0)
        powers = map(sp.Pow, amplitudes, wave.powers)
        total.append(sp.Mul(wave.coefficient, functions[key], *powers))
    return sp.Add(*total)


def _shortened(term: PhaseTerm, row: int, export: Export) -> tuple[list[_Wave], float]:
    """The fewest waves that meet the tolerance in one equation, and their relative error."""
    spectrum = term.coefficients[:, row].reshape(len(term.basis), -1)
    # The first half of the flattened harmonics is the mirror image of the second.
    middle = spectrum.shape[1] // 2
    harmonics = term.harmonics.reshape(term.angles, -1)[:, middle:]
    half = 2 * spectrum[:, middle:]
    half[:, 0] = half[:, 0].real / 2
    parts = np.stack([half.real, -half.imag])
    sizes = np.abs(parts) * export.amplitude ** term.basis.degrees[:, None]
    sizes /= _largest_value(term, row, export.amplitude) or 1.0
    order = np.argsort(sizes, axis=None)
    dropped = order[np.cumsum(sizes.ravel()[order]) <= _DROPPED_SHARE * export.tolerance]
    error = float(sizes.ravel()[dropped].sum())
    parts.ravel()[dropped] = 0
    waves = []
    for kind, power, k in np.argwhere(parts).tolist():
        exact = float(parts[kind, power, k])
        number = rounded(exact, digits_for(export.tolerance))
        error += abs(float(number) / exact - 1) * float(sizes[kind, power, k])
        function = sp.sin if kind else sp.cos
        waves.append(_Wave(number, term.basis.powers[power], function, harmonics[:, k].tolist()))
    return waves, error


def _largest_value(term: PhaseTerm, row: int, amplitude: float) -> float:
    """A lower bound on the function's size, from amplitudes that are zero in all but one place."""
    axes = amplitude * np.eye(term.basis.variables)
    points: Array = np.vstack([np.zeros((1, len(axes))), axes, -axes])
    spectra = np.tensordot(term.basis.at(points), term.coefficients[:, row], axes=1)
    return float(np.abs(np.fft.fftn(spectra, axes=range(1, spectra.ndim))).max())
