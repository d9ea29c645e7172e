"""Isostable coordinates: the slow manifold W, and the responses Z and I on it, order by order.

Solutions are x(t) = W(θ + t, c exp(λt)) with W = Σα c^α Wα(θ). With α·λ for the rate of a term,

    M(α·λ) Wα = the term α of the right-hand side, with Wα left out.

The response of the coordinate with rate λj (0 for the phase) solves the adjoint equation along
those solutions. Its term α needs the adjoint of M(λj − α·λ).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array, merge_edges
from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.engine.floquet.modes import Mode, plain
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.manifold import SlowManifold, read_manifold
from delaycc.engine.series.monomials import monomials
from delaycc.reduction.frames.isostable_terms import Obstacle, TermSolver


class IsostableSeries:
    """The series up to `order`, which grows as far as it is asked to and can.

    `obstacle` says what stopped it, if anything did.
    """

    def __init__(self, orbit: Orbit, equation: LinearDDE, modes: Sequence[Mode]) -> None:
        solver = TermSolver(equation, modes)
        self._coordinates = solver.coordinates
        self._manifold = ManifoldSeries(orbit, equation, modes, solver)
        self._responses = ResponseSeries(self._manifold, equation, modes, solver)
        self.obstacle: str | None = None

    @property
    def order(self) -> int:
        return self._responses.degree

    def extend(self, order: int) -> None:
        """Add terms up to `order`, or until an obstacle. The manifold's come first."""
        if self.obstacle is not None:
            return
        try:
            while self._manifold.degree < order:
                self._manifold.add_degree()
        except Obstacle as obstacle:
            self.obstacle = str(obstacle)
        try:
            self._responses.extend(min(order, self._manifold.degree))
        except Obstacle as obstacle:
            self.obstacle = str(obstacle)

    def truncated(self, order: int) -> SlowManifold:
        count = len(monomials(self._coordinates.count, order))
        responses = [row[k] for k in range(count) for row in self._responses.terms]
        return SlowManifold(
            self._coordinates,
            Expansion.of(self._coordinates, order, self._manifold.terms[:count]),
            Expansion.of(self._coordinates, order, responses, rows=True),
        )


class ManifoldSeries:
    """The `terms` Wα up to `degree`, and a `mesh` that resolves them."""

    def __init__(
        self, orbit: Orbit, equation: LinearDDE, modes: Sequence[Mode], solver: TermSolver
    ) -> None:
        self.grid = orbit.linear_grid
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

    def right_hand_side(self, degree: int, times: Array, derivatives: bool) -> tuple[Array, Array]:
        """The series up to a degree of the field on the known terms, and of its Jacobian."""
        basis = monomials(self._diagonal.count, degree)
        terms = self.terms[: len(basis)]
        taps = read_manifold(self.grid, terms, self.grid.size, self._diagonal, basis, times)
        values, entries = self.grid.series(basis, times, taps, derivatives)
        if not (np.isfinite(values).all() and np.isfinite(entries).all()):
            raise Obstacle(f"the terms of order {degree} are infinite or NaN on the cycle")
        return values, entries


class ResponseSeries:
    """The `terms` up to `degree` of the response of each mode's coordinate.

    They are solved in reversed time, in which the adjoint equation is a delay equation.
    """

    def __init__(
        self,
        manifold: ManifoldSeries,
        equation: LinearDDE,
        modes: Sequence[Mode],
        solver: TermSolver,
    ) -> None:
        self._manifold, self._equation = manifold, equation
        self._modes, self._solver = modes, solver
        self.terms = [[mode.adjoint] for mode in modes]
        self.degree = 0
        self._backward = Mesh(-manifold.mesh.edges[::-1])
        self._sampled: tuple[Mesh, Array, Array] | None = None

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
        self._backward = self._solver.refine(self._backward, degree, solve, self.terms, scale)
        for row in self.terms:
            row[first:] = [term.reversed() for term in row[first:]]

    def _solve_degree(self, degree: int, backward: Mesh) -> list[list[Periodic]]:
        """The terms of one degree for each mode, in reversed time, on one mesh."""
        layout, coordinates = self._equation.layout, self._solver.coordinates
        basis = monomials(coordinates.count, degree)
        terms = self._solver.terms(degree)
        first = terms[0].place
        mirrors = [0, *(1 + coordinates.mirror)]
        mesh, entries, sampled = self._samples(backward)
        found: list[dict[int, Periodic]] = [{} for _ in self._modes]
        for j, mode in enumerate(self._modes):
            for k, term in enumerate(self.terms[j]):
                if np.isnan(sampled[j, k, 0, 0]):
                    sampled[j, k] = term(mesh.points.ravel()).T
            known = np.concatenate(
                [sampled[j, :first], np.zeros_like(sampled[j, first : len(basis)])]
            )
            products = basis.product(known[:, layout.rows], entries, degree)
            for k, mirror, rate, twist in terms:
                if mirror in found[mirrors[j]]:
                    found[j][k] = found[mirrors[j]][mirror].map(np.conj)
                    continue
                shift = plain(mode.rate - rate)
                twist *= mode.twist
                product = Periodic.from_points(mesh, products[k - first].T, twist)
                forcing = layout.adjoint_forcing(product, -backward.nodes, shift)
                if degree == 1 and twist > 0 and abs(shift) * mesh.period < 1:
                    term = self._solve_beside_zero(mesh, backward, shift, forcing, mode, k, product)
                else:
                    term = self._solver.solve(
                        self._equation.adjoint.on(backward), shift, twist, forcing, degree
                    )
                found[j][k] = term
        return [list(row.values()) for row in found]

    def _samples(self, backward: Mesh) -> tuple[Mesh, Array, Array]:
        """The mesh in forward time, and at its points the Jacobian's series and the responses'."""
        mesh = Mesh(-backward.edges[::-1])
        if self._sampled is None or self._sampled[0] is not backward:
            manifold = self._manifold
            entries = manifold.right_hand_side(manifold.degree, mesh.points.ravel(), True)[1]
            entries = entries.swapaxes(0, 1)
            shape = len(self._modes), len(entries), manifold.grid.size, mesh.points.size
            self._sampled = backward, entries, np.full(shape, np.nan, dtype=entries.dtype)
        return mesh, *self._sampled[1:]

    def _solve_beside_zero(
        self,
        mesh: Mesh,
        backward: Mesh,
        shift: complex,
        forcing: Array,
        mode: Mode,
        k: int,
        product: Periodic,
    ) -> Periodic:
        """A response's linear term, where M(shift) is singular or nearly so.

        The free multiple of the phase response is fixed by ⟨response, ∂W/∂θ⟩ being independent of
        the amplitude. The mean over θ of that pairing's term in c_k is set to zero.
        """
        equation, layout, nodes = self._equation, self._equation.layout, mesh.nodes
        tangent, slope = self._modes[0].profile, self._modes[k].profile.derivative()
        form = BilinearForm(equation)
        known = mode.adjoint(nodes) * form.dual(slope, mesh, mode.rate, self._modes[k].rate)
        changed = product(nodes).T * form.memory(tangent, nodes, shift, 0.0)
        known = known.sum(axis=1) + changed.sum(axis=0)
        row = Periodic.from_nodes(mesh, form.dual(tangent, mesh, shift, 0.0))
        column = tangent(-backward.nodes) / layout.scale**2
        solver = equation.adjoint.on(backward).solver(
            shift, 1, column[None], row(-backward.nodes)[None]
        )
        mean = np.array([[-(mesh.weights @ known)]])
        return Periodic.from_nodes(backward, solver(forcing[None], mean)[0][0])
