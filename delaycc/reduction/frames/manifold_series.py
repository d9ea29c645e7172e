"""The slow manifold W, order by order.

Solutions are x(t) = W(φ + t, c exp(λt)) with W = Σα c^α Wα(φ). With α·λ for the rate of a term,

    M(α·λ) Wα = the term α of the right-hand side, with Wα left out.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from delaycc.engine.arrays import Array, merge_edges
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.manifold import read_manifold
from delaycc.engine.series.monomials import Monomials, monomials
from delaycc.reduction.frames.isostable_terms import Obstacle, TermSolver


class ManifoldSeries:
    """The `terms` Wα up to `degree`, and a `mesh` that resolves them."""

    def __init__(
        self, orbit: Orbit, equation: LinearDDE, modes: Sequence[Mode], solver: TermSolver
    ) -> None:
        self.orbit, self.grid, self.modes = orbit, orbit.linear_grid, len(modes) - 1
        self.winding_rates = None if orbit.winding is None else orbit.winding / equation.period
        self._equation, self._solver = equation, solver
        self._diagonal = Coordinates(modes[1:], real=False)
        self.terms = [orbit.profile, *(mode.profile for mode in modes[1:])]
        self.degree = 1
        known = [equation.coefficients, *(f for m in modes for f in (m.profile, m.adjoint))]
        self.mesh = Mesh(merge_edges(*(function.mesh.edges for function in known)))

    def add_degree(self) -> None:
        degree = self.degree + 1
        terms = self._solver.terms(degree)
        if not self.grid.field.supports(min(term.rate.real for term in terms)):
            raise Obstacle(
                f"terms of order {degree} decay about as fast as the kernel's endless tail"
            )

        def solve(mesh: Mesh) -> list[list[Periodic]]:
            forcing = self.right_hand_side(degree, mesh.nodes, False)[0]
            found: dict[int, Periodic] = {}
            for k, mirror, rate, twist in terms:
                found[k] = (
                    found[mirror].map(np.conj)
                    if mirror in found
                    else self._solver.solve(
                        self._equation.on(mesh), rate, twist, forcing[:, k].T, degree
                    )
                )
            return [list(found.values())]

        self.mesh = self._solver.refine(
            self.mesh, degree, solve, [self.terms], self._equation.layout.scale
        )
        self.degree = degree

    def taps(self, basis: Monomials, times: Array) -> Array:
        """What the field reads of the known terms, as series (taps, monomials, points) in c."""
        grid, terms = self.grid, self.terms[: len(basis)]
        return read_manifold(
            grid, terms, grid.size, self._diagonal, basis, times, self.winding_rates
        )

    def right_hand_side(self, degree: int, times: Array, derivatives: bool) -> tuple[Array, Array]:
        """The series up to a degree of the field on the known terms, and of its Jacobian."""
        basis = monomials(self._diagonal.count, degree)
        values, entries = self.grid.series(basis, times, self.taps(basis, times), derivatives)
        if not (np.isfinite(values).all() and np.isfinite(entries).all()):
            raise Obstacle(f"the terms of order {degree} are infinite or NaN on the cycle")
        return values, entries
