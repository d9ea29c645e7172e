"""The stability of the state in which all units are in phase.

If every row of the matrix has the sum g, that state is a periodic orbit of one unit that is
coupled to itself with the strength Kg. A deviation along an eigenvector with the eigenvalue μ obeys

    y' = (DF + Kg D1G) y + Kμ D2G y,

where D1G and D2G are the derivatives by the own and the neighbour's history. A pair has g = 1 and
μ = −1. A diffusive coupling has D1G = −D2G, so that only g − μ counts: an eigenvalue of the
Laplacian, whatever the row sums are.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from delaycc.analysis.coupling.orbits import NEUTRAL, STRENGTH, TOLERANCE
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import stack
from delaycc.errors import ConvergenceError
from delaycc.results import Result
from delaycc.stages.cycle import solved_cycle
from delaycc.stages.system import lowered

if TYPE_CHECKING:
    from delaycc.analysis.coupling.result import Coupling


class InPhase:
    """The in-phase state of units that each get the total strength K g."""

    def __init__(self, coupling: Coupling, level: str, total: float) -> None:
        self._coupling, self._level, self._total = coupling, level, total

    @cached
    def _orbit(self) -> Orbit:
        coupling, ring = self._coupling, self._coupling._ring(self._level, 1)
        if self._total and not coupling._terms.diffusive:
            return ring.follow([0.0], self._total, coupling._interaction)
        free = solved_cycle(coupling.cycle).orbit
        if self._level == "dde":
            return free
        return replace(free, profile=ring.uncoupled([0.0]), scale=ring.scale, winding=ring.winding)

    @property
    def period(self) -> float:
        coupling = self._coupling
        if self._level == "averaged":
            return coupling.period / (1 + self._total * float(coupling.interaction(0.0)))
        return self._orbit.profile.period / coupling._ring(self._level, 1).turns

    @cached
    def _parts(self) -> tuple[LinearDDE, Array]:
        """The entries of DF + Kg D1G and of D2G together, and which are the second."""
        ring, orbit = self._coupling._ring(self._level, 1), self._orbit
        code = lowered(ring.unit.copy(0) + ring.unit.copy(1), tuple(ring.sides(0, 1)))
        twice = orbit.profile.map(lambda series: np.tile(series, 2))

        def linearized(strength: float) -> LinearDDE:
            grid = GridField(
                code.bind({**ring.terms.values, STRENGTH: strength}), orbit.grid.spacing
            )
            error = max(orbit.error, TOLERANCE)
            winding = None if orbit.winding is None else np.tile(orbit.winding, 2)
            return ring.linearized(
                Orbit(grid, twice, np.tile(orbit.scale, 2), error, orbit.numbers, winding)
            )

        # The equations are affine in the strength, so any strength but 0 gives D2G.
        whole, n = linearized(self._total), orbit.profile.size
        layout, theirs = whole.layout, whole.layout.columns >= n
        both = stack([whole.coefficients, (whole if self._total else linearized(1.0)).coefficients])
        coefficients = both.map(lambda series: np.where(
            theirs, series[..., theirs.size :] / (self._total or 1.0), series[..., : theirs.size]
        ))  # fmt: skip
        layout = replace(layout, columns=layout.columns % n, scale=layout.scale[:n])
        return replace(whole, layout=layout, coefficients=coefficients), theirs

    def exponents(self, weight: complex, count: int, trivial: bool = False) -> Array:
        """The leading exponents for Kμ = weight. If μ is complex, for its conjugate too."""
        if self._level == "averaged":
            rate = (weight - self._total) * float(self._coupling._interaction.slope(0.0)[0])
            return np.array([] if trivial else [rate], dtype=complex)
        equation, theirs = self._parts
        own, n = equation.layout, equation.layout.scale.size
        factors = np.where(theirs, weight.real, 1.0)
        entries, rows, columns = np.arange(theirs.size), own.rows, own.columns
        if weight.imag:  # the real and the imaginary part of y, as 2n real states
            k, cross = np.flatnonzero(theirs), np.full(theirs.sum(), weight.imag)
            entries = np.concatenate([entries, entries, k, k])
            factors = np.concatenate([factors, factors, -cross, cross])
            rows = np.concatenate([rows, rows + n, rows[k], rows[k] + n])
            columns = np.concatenate([columns, columns + n, columns[k] + n, columns[k]])
        scale = np.tile(own.scale, 2 if weight.imag else 1)
        transverse = replace(
            equation,
            layout=own.rearranged(entries, rows, columns, scale),
            coefficients=equation.coefficients.map(lambda series: series[..., entries] * factors),
            shifts=np.zeros(entries.size),
        )
        found = self._coupling._ring(self._level, 1).exponents(transverse, count, trivial)
        if not (found.size or trivial):
            raise ConvergenceError(
                "Every transverse multiplier is too close to round-off to be resolved: deviations "
                "all but vanish within one period, so synchrony is stable. Weaken the coupling to "
                "see its exponents."
            )
        return found


class Synchrony(Result):
    """The stability of a network's in-phase state, which has the given `period`.

    `exponents[k]` is the leading exponent of the deviations that belong to `eigenvalues[k]`, least
    stable first. Those are the Laplacian's if `laplacian`, and otherwise the matrix's, without the
    one that moves all units alike. `stable` also requires such common deviations to decay.
    """

    level: str
    period: float
    laplacian: bool
    eigenvalues: Array
    exponents: Array
    stable: bool

    def __init__(
        self, state: InPhase, level: str, laplacian: bool, eigenvalues: Array, weights: Array
    ) -> None:
        # Equal eigenvalues, and the two of a pair, are solved for once.
        upper = weights.real + 1j * np.abs(weights.imag)
        _, first, which = np.unique(
            np.round(upper / (np.abs(upper).max() or 1.0), 12),
            return_index=True,
            return_inverse=True,
        )
        leading = np.array([state.exponents(complex(upper[k]), 1)[0] for k in first])[which]
        leading = leading.real + 1j * np.abs(leading.imag)
        order = np.argsort(-leading.real, kind="stable")
        common = state.exponents(complex(state._total), 1, trivial=True)
        self._set(
            level=level, period=state.period, laplacian=laplacian,
            eigenvalues=frozen(eigenvalues[order]), exponents=frozen(leading[order]),
            stable=bool((np.append(leading, common).real * state.period < -NEUTRAL).all()),
        )  # fmt: skip

    def __repr__(self) -> str:
        return (
            f"<Synchrony: {'stable' if self.stable else 'not stable'}, period {self.period:.8g}, "
            f"leading transverse rate {self.exponents[0].real:.4g}, level {self.level}>"
        )
