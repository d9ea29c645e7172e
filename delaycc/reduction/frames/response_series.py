"""The responses on the slow manifold, order by order.

The response of the coordinate with the rate λj (0 for a phase) solves the adjoint equation along
the solutions on the manifold. Its term α needs the adjoint of M(λj − α·λ).

Where a quantity Q is conserved, the rates depend on it: φ' = 1 + aQ and c' = (λ + bQ) c. With z for
the gradient of Q, the whole adjoints are then Z − t a z and exp(−λt) (I − t b c z). So the series
of z is solved too, and it forces the others through the derivative of its equation by the rate.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array, merge_edges
from delaycc.engine.floquet.modes import Mode, plain
from delaycc.engine.floquet.trivial import ShearedCluster
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.monomials import monomials
from delaycc.engine.series.response_forcing import Products, Samples
from delaycc.reduction.frames.angles import Angles
from delaycc.reduction.frames.isostable_terms import Obstacle, Term, TermSolver
from delaycc.reduction.frames.manifold_series import ManifoldSeries
from delaycc.reduction.frames.normalized import NormalizedTerms

# Two modes have one rate if they differ by less than this part of the slowest.
_SAME_RATE = 1e-7


class _Row(NamedTuple):
    """The rate and the twist of one response, and the row of its complex conjugate."""

    rate: complex
    twist: int
    mirror: int


class ResponseSeries:
    """The `terms` up to `degree` of the response of each mode's coordinate.

    The rows are those of `modes`, then the angles', and then the gradients of any conserved
    quantities. They are solved in reversed time, in which the adjoint equation is a delay equation.
    """

    def __init__(
        self,
        manifold: ManifoldSeries,
        equation: LinearDDE,
        modes: Sequence[Mode],
        solver: TermSolver,
        angles: Angles | None = None,
    ) -> None:
        self._manifold, self._equation = manifold, equation
        self._modes, self._solver = modes, solver
        cluster = modes[0].cluster
        self._gradients = cluster.gradients if isinstance(cluster, ShearedCluster) else ()
        phases = [*modes, *(() if angles is None else angles.modes)]
        self.terms = [[mode.adjoint] for mode in phases] + [[z] for z in self._gradients]
        self._conserved = range(len(phases), len(self.terms))
        mirrors = [0, *(1 + solver.coordinates.mirror)]
        self._rows = [_Row(m.rate, m.twist, k) for m, k in zip(modes, mirrors, strict=True)]
        self._rows += [_Row(0.0, 1, j) for j in range(len(modes), len(self.terms))]
        # These are the numbers a, by the row, and b, by the row and then by the amplitude.
        self._phase_shear: dict[int, Array] = {}
        self._rate_shear: list[dict[int, Array]] = [{} for _ in self._rows]
        if isinstance(cluster, ShearedCluster):
            rows = [0, *range(len(modes), len(phases))]
            self._phase_shear = dict(zip(rows, cluster.shear, strict=True))
        self._normalized = NormalizedTerms(equation, modes, angles, self._gradients)
        self.degree = 0
        self._backward = Mesh(-manifold.mesh.edges[::-1])
        self._sampled: Samples | None = None

    def extend(self, degree: int) -> None:
        """Add terms up to a degree that the manifold has reached."""
        self._sampled = None
        while self.degree < degree:
            self._add_degree(self.degree + 1)
            self.degree += 1

    def _add_degree(self, degree: int) -> None:
        fastest = min(mode.rate.real for mode in self._modes)
        if not self._manifold.grid.field.supports(fastest + self._solver.slowest):
            raise Obstacle("the responses decay about as fast as the kernel's endless tail")
        if self._sampled is None:
            edges = merge_edges(-self._manifold.mesh.edges[::-1], self._backward.edges)
            self._backward = Mesh(edges)
        first = len(self.terms[0])
        solve = partial(self._solve_degree, degree)
        scale = self._equation.adjoint.layout.scale
        self._backward = self._solver.refine(
            self._backward, degree, solve, self.terms, scale, len(self._modes)
        )
        for row in self.terms:
            row[first:] = [term.reversed() for term in row[first:]]

    def _solve_degree(self, degree: int, backward: Mesh) -> list[list[Periodic]]:
        """The terms of one degree for each row, in reversed time, on one mesh."""
        if self._sampled is None or self._sampled.backward is not backward:
            self._sampled = Samples(self._manifold, self._equation, backward)
        samples = self._sampled
        terms = self._solver.terms(degree)
        found: list[dict[int, Periodic]] = [{} for _ in self._rows]
        # What the gradients' terms of this degree and the last add to the others, by their places.
        secular: dict[int, Array] = {}
        for j in [*self._conserved, *range(self._conserved.start)]:
            if self._gradients and j == 0:
                secular = self._secular(samples, degree, found)
            row = self._rows[j]
            products = samples.products(j, self.terms[j], degree)
            for term in terms:
                if term.mirror in found[row.mirror]:
                    found[j][term.place] = found[row.mirror][term.mirror].map(np.conj)
                else:
                    found[j][term.place] = self._solve_term(j, term, degree, products, secular)
        return [list(row.values()) for row in found]

    def _solve_term(
        self, j: int, term: Term, degree: int, products: Products, secular: dict[int, Array]
    ) -> Periodic:
        row, backward = self._rows[j], products.samples.backward
        shift, twist = plain(row.rate - term.rate), row.twist * term.twist
        forcing = products.forcing(term.place, shift, twist)
        if j in self._phase_shear:
            forcing = forcing - np.tensordot(self._phase_shear[j], secular[term.place], 1)
        basis = monomials(self._solver.coordinates.count, degree)
        power = basis.powers[term.place]
        for k, shear in self._rate_shear[j].items():
            if degree > 1 and power[k]:
                forcing = forcing - np.tensordot(shear, secular[basis.lowered(power, k)], 1)

        if self._gradients:
            is_singular = abs(shift) < _SAME_RATE * self._solver.slowest
        else:
            is_singular = abs(shift) * backward.period < 1
        if degree == 1 and twist > 0 and is_singular:
            solved, shear = self._normalized.solve(
                self.terms[j][0], row.rate, term.place, products, forcing
            )
            if self._gradients:
                self._rate_shear[j][term.place - 1] = shear
            return solved
        collocation = self._equation.adjoint.on(backward)
        return self._solver.solve(collocation, shift, twist, forcing, degree)

    def _secular(
        self, samples: Samples, degree: int, found: list[dict[int, Periodic]]
    ) -> dict[int, Array]:
        """The derivative by the rate of the gradients' equations, as (quantities, nodes, n)."""
        collocation = self._equation.adjoint.on(samples.backward)
        conserved = self._manifold.orbit.conserved
        assert conserved is not None
        parts: dict[int, list[Array]] = {}
        for j in self._conserved:
            for lower in range(max(1, degree - 1), degree + 1):
                products = samples.products(j, self.terms[j], lower)
                for k, _, rate, twist in self._solver.terms(lower):
                    z = found[j][k] if lower == degree else self.terms[j][k].reversed()
                    if conserved.has_memory:
                        slope = collocation.slope(-rate, z) - products.slope(k, -rate, twist)
                    else:
                        slope = z(samples.backward.nodes)
                    parts.setdefault(k, []).append(slope if np.imag(rate) else slope.real)
        return {k: np.array(slopes) for k, slopes in parts.items()}
