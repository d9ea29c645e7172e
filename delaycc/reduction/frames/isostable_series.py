"""Isostable coordinates: the slow manifold W, and the responses Z and I on it, order by order.

Solutions are x(t) = W(θ + t, c exp(λt)) with W = Σα c^α Wα(θ). With α·λ for the rate of a term,

    M(α·λ) Wα = the term α of the right-hand side, with Wα left out.

The response of the coordinate with rate λj (0 for the phase) solves the adjoint equation along
those solutions. Its term α needs the adjoint of M(λj − α·λ).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from delaycc.engine.arrays import Array, merge_edges
from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.engine.floquet.modes import Mode, plain
from delaycc.engine.periodic.linear import Collocation, LinearDDE
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Mesh, Periodic, adapt
from delaycc.engine.periodic.solvers import Singular
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.manifold import SlowManifold, read_manifold
from delaycc.engine.series.monomials import monomials

# A rate this close to an exponent, as a part of the slowest decay rate, is a resonance. The term
# would be a hundred times its neighbours, and the series of no use beyond tiny amplitudes.
_RESONANT = 1e-2
_TOLERANCE = 1e-9  # of each term; the errors of lower terms are in it too
_DECADES = 285  # a term must stay this near 1, to keep its digits and leave room for products
_UNRESOLVED = 1e-5  # a term with a larger error ends the series


class _Stop(Exception):
    """The series cannot go on to this degree. The message says why."""


class IsostableSeries:
    """The series up to `order`, which grows as far as it is asked to and can.

    `obstacle` says what stopped it, if anything did.
    """

    def __init__(self, orbit: Orbit, equation: LinearDDE, modes: Sequence[Mode]) -> None:
        self._grid, self._equation, self._modes = orbit.linear_grid, equation, modes
        self._coordinates = Coordinates(modes[1:])
        self._diagonal = Coordinates(modes[1:], real=False)
        self._slowest = float(np.abs(self._coordinates.rates.real).min())
        self._tolerance = max(_TOLERANCE, 100 * modes[0].cluster.tolerance)
        self._manifold = [orbit.profile, *(mode.profile for mode in modes[1:])]
        self._responses = [[mode.adjoint] for mode in modes]
        meshes = [
            equation.coefficients.mesh,
            *(f.mesh for m in modes for f in (m.profile, m.adjoint)),
        ]
        self._mesh = Mesh(merge_edges(*(mesh.edges for mesh in meshes)))
        self._backward = Mesh(-self._mesh.edges[::-1])
        self._sampled: tuple[Mesh, Array, Array] | None = None
        self.order, self._degree = 0, 1
        # About how much larger a term is than the one before it.
        self._growth = min(_size(mode.profile, equation.layout.scale) for mode in modes[1:])
        self.obstacle: str | None = None

    def extend(self, order: int) -> None:
        try:
            while self._degree < order and self.obstacle is None:
                self._add_to_manifold(self._degree + 1)
                self._degree += 1
        except _Stop as stop:
            self.obstacle = str(stop)
        try:
            self._sampled = None
            while self.order < min(order, self._degree):
                self._add_to_responses(self.order + 1)
                self.order += 1
        except _Stop as stop:
            self.obstacle, self._degree = str(stop), self.order

    def truncated(self, order: int) -> SlowManifold:
        count = len(monomials(self._coordinates.count, order))
        responses = [row[k] for k in range(count) for row in self._responses]
        return SlowManifold(
            self._coordinates,
            Expansion.of(self._coordinates, order, self._manifold[:count]),
            Expansion.of(self._coordinates, order, responses, rows=True),
        )

    def _terms(self, degree: int) -> list[tuple[int, int, complex, int]]:
        """For each monomial of a degree: its index, its conjugate's, its rate and its twist."""
        own, basis = self._coordinates, monomials(self._coordinates.count, degree)
        result = []
        for k in range(len(basis))[basis.of_degree(degree)]:
            power = basis.exponents[k]
            mirror = basis.index[tuple(power[own.mirror])]
            rate = power @ own.rates
            result.append(
                (
                    k,
                    mirror,
                    plain(rate.real if mirror == k else rate),
                    int(np.prod(own.twists**power)),
                )
            )
        return result

    def _series(self, degree: int, times: Array, derivatives: bool) -> tuple[Array, Array]:
        basis = monomials(self._coordinates.count, degree)
        terms, size = self._manifold[: len(basis)], self._grid.size
        taps = read_manifold(self._grid, terms, size, self._diagonal, basis, times)
        values, entries = self._grid.series(basis, times, taps, derivatives)
        if not (np.isfinite(values).all() and np.isfinite(entries).all()):
            raise _Stop(f"the terms of order {degree} are infinite or NaN on the cycle")
        return values, entries

    def _refine(
        self,
        mesh: Mesh,
        degree: int,
        solve: Callable[[Mesh], list[list[Periodic]]],
        known: Sequence[list[Periodic]],
        scale: Array,
    ) -> Mesh:
        """Run `solve` on finer meshes until it is accurate, and add its terms to `known`."""
        found: list[list[Periodic]] = []
        first = np.log10([_size(earlier[0], scale) * scale for earlier in known])
        if np.abs(degree * np.log10(self._growth) + np.append(first, 0)).max() > _DECADES:
            raise _Stop(
                f"in the model's units the terms of order {degree} are outside the range of "
                "floating point numbers; rescale the states to go further"
            )

        def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
            found[:] = solve(mesh)
            errors = np.zeros(mesh.widths.size)
            for terms, earlier in zip(found, known, strict=True):
                tails, heights = np.array([term.tails() for term in terms]).swapaxes(0, 1) / scale
                # Terms that vanish are noise, so measure them against what the last ones suggest.
                floor = _size(earlier[-1], scale) * self._growth
                errors = np.maximum(
                    errors, tails.max(axis=(0, 2)) / max(heights.max(), 1e-3 * floor, 1e-300)
                )
            return found[0][0], errors

        last, error = adapt(mesh, attempt, self._tolerance)
        if not error < max(_UNRESOLVED, self._tolerance):
            raise _Stop(f"rounding errors swamp the terms of order {degree}")
        for terms, earlier in zip(found, known, strict=True):
            earlier += terms
        return last.mesh

    def _add_to_manifold(self, degree: int) -> None:
        terms = self._terms(degree)
        if not self._grid.field.supports(min(rate.real for _, _, rate, _ in terms)):
            raise _Stop(f"terms of order {degree} decay about as fast as the kernel's endless tail")

        def solve(mesh: Mesh) -> list[list[Periodic]]:
            forcing = self._series(degree, mesh.nodes, False)[0]
            found: dict[int, Periodic] = {}
            for k, mirror, rate, twist in terms:
                found[k] = (
                    found[mirror].map(np.conj)
                    if mirror in found
                    else self._solve(self._equation.on(mesh), rate, twist, forcing[:, k].T, degree)
                )
            return [list(found.values())]

        self._mesh = self._refine(
            self._mesh, degree, solve, [self._manifold], self._equation.layout.scale
        )

    def _add_to_responses(self, degree: int) -> None:
        adjoint, layout = self._equation.adjoint, self._equation.layout
        basis, terms = monomials(self._coordinates.count, degree), self._terms(degree)
        first = terms[0][0]
        mirrors = [0, *(1 + self._coordinates.mirror)]
        if not self._grid.field.supports(
            min(mode.rate.real for mode in self._modes) + self._slowest
        ):
            raise _Stop("the responses decay about as fast as the kernel's endless tail")

        def solve(backward: Mesh) -> list[list[Periodic]]:
            mesh, entries, sampled = self._samples(backward)
            found: list[dict[int, Periodic]] = [{} for _ in self._modes]
            for j, mode in enumerate(self._modes):
                for k, term in enumerate(self._responses[j]):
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
                    shift, twist = plain(mode.rate - rate), twist * mode.twist
                    product = Periodic.from_points(mesh, products[k - first].T, twist)
                    forcing = layout.adjoint_forcing(product, -backward.nodes, shift)
                    if degree == 1 and twist > 0 and abs(shift) * mesh.period < 1:
                        term = self._solve_beside_zero(
                            mesh, backward, shift, forcing, mode, k, product
                        )
                    else:
                        term = self._solve(adjoint.on(backward), shift, twist, forcing, degree)
                    found[j][k] = term
            return [list(row.values()) for row in found]

        if self._sampled is None:
            self._backward = Mesh(merge_edges(-self._mesh.edges[::-1], self._backward.edges))
        self._backward = self._refine(
            self._backward, degree, solve, self._responses, adjoint.layout.scale
        )
        for row in self._responses:
            row[first:] = [term.reversed() for term in row[first:]]

    def _samples(self, backward: Mesh) -> tuple[Mesh, Array, Array]:
        """The mesh in forward time, and at its points the Jacobian's series and the responses'."""
        mesh = Mesh(-backward.edges[::-1])
        if self._sampled is None or self._sampled[0] is not backward:
            entries = self._series(self._degree, mesh.points.ravel(), True)[1].swapaxes(0, 1)
            shape = len(self._modes), len(entries), self._grid.size, mesh.points.size
            self._sampled = backward, entries, np.full(shape, np.nan, dtype=entries.dtype)
        return mesh, *self._sampled[1:]

    def _solve(
        self, collocation: Collocation, rate: complex, twist: int, forcing: Array, degree: int
    ) -> Periodic:
        """M(rate) p = forcing, unless the rate is at or near a Floquet exponent."""
        mesh, scale = collocation.mesh, collocation.layout.scale
        resonance = _Stop(
            f"a term of order {degree} has the rate {rate:.6g}, which is in resonance with a "
            "Floquet exponent"
        )
        # Inverse iteration: it grows by 1 / (the distance to the nearest exponent) at each turn.
        probe = np.random.default_rng(0).normal(size=scale.size) * scale
        probe = np.outer(
            1 + np.sin(7 * mesh.nodes / mesh.period) + np.cos(23 * mesh.nodes / mesh.period), probe
        )
        try:
            solver = collocation.solver(rate, twist)
        except Singular:
            raise resonance from None
        values, probe = solver(np.array([forcing, probe]), np.empty((2, 0)))[0]
        for threshold in (0.03, 0.3, 1.0, 1.0):
            probe = probe / np.abs(probe / scale).max()
            slope = collocation.slope(rate, Periodic.from_nodes(mesh, probe, twist))
            probe = solver(slope[None], np.empty((1, 0)))[0][0]
            if np.abs(probe / scale).max() * _RESONANT * self._slowest < threshold:
                return Periodic.from_nodes(mesh, values, twist)
        raise resonance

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


def _size(function: Periodic, scale: Array) -> float:
    return float((np.abs(function.series).sum(axis=1) / scale).max())
