"""The bilinear form between solutions of a linear delay equation and of its adjoint.

For y' = Σe Ae(t) y(t − τe), a history y and an adjoint history z at the phase φ pair as

    ⟨z, y; φ⟩ = z(0) · y(0) + Σe ∫ z(s) · Ae(φ + s) y(s − τe) ds     over 0 < s < τe.

It has no complex conjugate. Most of its uses are between z(s) = exp(−left · s) z(φ + s) and
y(σ) = exp(right · σ) p(φ + σ), with periodic z and p and the rates `left` and `right`.

A lag that varies is τe(φ + s), so the integral is over all s > 0 that read the history. A neutral
entry Ae y'(t − τe), with Ce = Ae / (1 − τe'), gives

    −z(0) · Ce(φ) y(−τe) − ∫ (z(s) · Ce(φ + s))' y(s − τe) ds,

whose integrals are the entries of `LinearDDE.by_parts`. So the form never needs a history's slope,
and z(0) is the response to a jump that comes back after each lag, as the jump from a force does.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array, merge_edges, sum_into
from delaycc.engine.floquet.gauss import gauss_rules
from delaycc.engine.periodic.collocation import ordinary_solver
from delaycc.engine.periodic.layout import exposure, growth
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import DEGREE, LEFT_SIDE, Mesh
from delaycc.engine.periodic.piecewise import Periodic, adapt, combine
from delaycc.engine.periodic.terms import Projection, Reading, delayed_reads, neutral_points

# A delay that passes the reach by this relative amount does so only through rounding.
_ROUNDING = 1e-12
# A pairing that vanishes by symmetry is resolved to this part of the size that it could have had.
_VANISHING = 1e-3


class Quadrature(NamedTuple):
    """The form as Σk weight[k] ((−d/ds)^order z)(s[k]) y(−lag[k]), with states in their units.

    Term k takes component rows[k] of z, and component columns[k] of y.
    """

    rows: Array
    columns: Array
    orders: Array
    s: Array
    lag: Array
    weight: Array


@dataclass(frozen=True, eq=False)
class BilinearForm:
    """The form of one equation, in each of the ways in which it is needed."""

    equation: LinearDDE

    def integrals(self, reach: float = math.inf) -> list[tuple[float, Array]]:
        """The greatest length of each integral that lies within `reach`, and the entries under it.

        The entries are those of `equation.by_parts`, and share one lag.
        """
        lags = self.equation.by_parts.lags
        # The bound on a varying lag has a margin, so only its least value can show it out of reach.
        within = (lags.longest > 0) & (lags.shortest <= reach * (1 + _ROUNDING))
        groups = lags.layout.groups(np.flatnonzero(within))
        found = [(float(lags.longest[entries[0]]), entries) for entries in groups]
        return sorted(found, key=lambda integral: integral[0])

    def delayed(self, p: Periodic, times: Array, rate: complex) -> Array:
        """What each entry reads of exp(rate · σ) p(t + σ), with the shape (entries, times)."""
        layout = self.equation.layout
        if not layout.all_plain:
            return delayed_reads(self._reading(times), p, rate)
        factors = growth(rate, layout.delays)
        result: Array = factors[:, None] * p.read(times, layout.columns, -layout.delays)
        return result

    def memory(self, p: Periodic, times: Array, left: complex, right: complex) -> Array:
        """m of shape (entries, times), such that entry e adds the mean of z · Ae m[e] over φ."""
        layout = self.equation.layout
        if not layout.all_plain:
            return _memory_reads(p, left, right, self._reading(times))
        factors = exposure(right - left, layout.delays) * growth(right, layout.delays)
        result: Array = factors[:, None] * p.read(times, layout.columns, -layout.delays)
        return result

    def _reading(self, times: Array) -> Reading:
        entries = np.arange(self.equation.layout.rows.size)
        lags = self.equation.lags(entries[:, None], times)
        return Reading.of(self.equation.layout, entries, times - lags, lags)

    def dual(self, p: Periodic, mesh: Mesh, left: complex, right: complex) -> Array:
        """d of shape (nodes, states), such that ⟨z, p⟩ has the mean of z · d over φ.

        For equal rates λ, this is M'(λ) p.
        """
        delays = self.equation.layout.fixed_lags
        factors = exposure(right - left, delays) * growth(right, delays)
        reads = partial(_memory_reads, p, left, right)
        result: Array = p(mesh.nodes) + self.equation.on(mesh).lagged(p, factors, reads)
        return result

    def weight(
        self, z: Periodic, times: Array, rate: complex = 0.0, mesh: Mesh | None = None
    ) -> Array:
        """w of shape (times, states), such that ⟨z, p⟩ has the mean of w · p, for equal rates.

        Where a lag grows faster than time, w is infinite at some times. So unless all entries are
        plain it is projected on a `mesh`, by default that of z, whose nodes then give that mean.
        """
        layout = self.equation.layout
        if not layout.all_plain:
            backward = (mesh or z.mesh).mirrored()
            values = self.equation.adjoint.on(backward).slope(rate, z.reversed())
            early = LEFT_SIDE * backward.period
            return Periodic.from_nodes_alone(backward, values, z.twist)(early - times)
        factors = layout.delays * growth(rate, layout.delays)
        later = self.equation.coefficients.read(times, np.arange(layout.rows.size), layout.delays)
        later = later * z.read(times, layout.rows, layout.delays) * factors[:, None]
        result: Array = z(times) + sum_into(layout.columns, later, z.size).T
        return result

    def adjoint_forcing(self, products: Periodic, backward: Mesh, rate: complex) -> Array:
        """What known terms products[e] = z · Ae add to the adjoint equation at that rate.

        The shape is (nodes, states), on a mesh in reversed time. For a plain entry it is
        exp(−rate · τe) products[e](t + τe), in the entry's column.
        """
        equation, layout = self.equation, self.equation.layout
        if layout.all_plain:
            return layout.adjoint_forcing(products, -backward.nodes, rate)
        panels = equation.panels(np.arange(layout.rows.size), backward.mirrored())
        entries, times = panels.entries[:, None], panels.times
        values = products.each(entries, times)
        if layout.orders.any():
            mesh = products.mesh
            speeds = equation.lags.speeds(np.arange(layout.rows.size), mesh.points[..., None])
            ratios = products(mesh.points) / np.where(layout.orders, speeds, 1.0)
            fitted = Periodic.from_points(mesh, ratios, products.twist)
            slopes = rate * fitted.each(entries, times) - fitted.derivative().each(entries, times)
            values = np.where(layout.orders[entries], slopes, values)
        projection = Projection.onto(backward, panels.lags - times, panels.weights)
        values = values * growth(rate, panels.lags)
        return projection(values, layout.columns[panels.entries], layout.scale.size, products.twist)

    def biorthonormal(
        self, adjoints: Sequence[Periodic], modes: Sequence[Periodic], rate: complex, mesh: Mesh
    ) -> list[Periodic]:
        """The combinations of some adjoints of one rate for which ⟨zi, pj⟩ = δij."""
        left = np.array([z(mesh.nodes) for z in adjoints])
        right = np.array([self.dual(p, mesh, rate, rate) for p in modes])
        gram = np.einsum("itk,jtk,t->ij", left, right, mesh.weights)
        return combine(adjoints, np.linalg.inv(gram).T)

    def with_slope(
        self, z: Periodic, p: Periodic, left: complex, right: complex, tolerance: float
    ) -> Periodic:
        """⟨z, p'; φ⟩ as a function of φ."""
        height = np.abs(p(p.mesh.nodes) / self.equation.layout.scale).max() / p.period
        return self.paired(z, p.derivative(), left, right, tolerance, height)

    def paired(
        self,
        z: Periodic,
        p: Periodic,
        left: complex,
        right: complex,
        tolerance: float,
        height: float,
    ) -> Periodic:
        """⟨z, p; φ⟩ as a function of φ. It is z · p, less the neutral point terms, plus

            J(φ) = Σe ∫ exp(κs) ge(φ + s) ds over 0 < s < τe,     κ = right − left,
            ge(t) = exp(−right · τe) z(t) Ae(t) p(t − τe).

        J solves J' + κJ = Σe exp(κτe) ge(φ + τe) − ge(φ), which is cheaper than a quadrature at
        each φ. Where a lag varies, the first of those terms is projected, as in the adjoint.
        `height` is the size that p could have had, in the states' units.
        """
        equation = self.equation.by_parts
        layout = equation.layout
        used = np.flatnonzero(equation.lags.longest)
        rate = right - left
        twist = z.twist * p.twist

        def products(entries: Array, times: Array, lags: Array, orders: Array | int) -> Array:
            adjoint = z.each(layout.rows[entries], times)
            if np.any(orders):
                falling = left * adjoint - z.derivative().each(layout.rows[entries], times)
                adjoint = np.where(orders, falling, adjoint)
            result: Array = adjoint * equation.each(entries, times)
            return result * p.each(layout.columns[entries], times - lags)

        def plain_terms(mesh: Mesh) -> tuple[Array, Array]:
            delays = layout.delays[used]

            def at(shifts: Array) -> Array:
                nodes = mesh.nodes
                values: Array = z.read(nodes, layout.rows[used], shifts)
                values = values * equation.coefficients.read(nodes, used, shifts)
                return values * p.read(nodes, layout.columns[used], shifts - delays)

            now = at(np.zeros(used.size)) * growth(right, delays)[:, None]
            forcing = growth(left, delays) @ at(delays) - now.sum(axis=0)
            return forcing, exposure(rate, delays) @ now @ mesh.weights

        def projected_terms(mesh: Mesh) -> tuple[Array, Array]:
            panels = equation.panels(used, mesh)
            entries, times, lags = panels.entries[:, None], panels.times, panels.lags
            values = products(entries, times, lags, layout.orders[entries])
            now, rows = values * growth(right, lags), np.zeros_like(panels.entries)
            enters = Projection.onto(mesh, times - lags, panels.weights)
            leaves = Projection.onto(mesh, times, panels.weights)
            forcing = enters(values * growth(left, lags), rows, 1, twist)
            forcing = forcing - leaves(now, rows, 1, twist)
            return forcing[:, 0], (exposure(rate, lags) * now * panels.weights).sum() / mesh.period

        def integral(mesh: Mesh) -> Array:
            forcing, mean = plain_terms(mesh) if layout.all_plain else projected_terms(mesh)
            if twist < 0:
                solve = ordinary_solver(mesh).solver(rate, -1)
                means = np.empty((1, 0))
            else:
                # κ may be 0, so the mean of J, which is known, is given as well.
                ones = np.ones((1, mesh.nodes.size, 1))
                solve = ordinary_solver(mesh).solver(rate, 1, ones, ones)
                means = np.array([[mean]])
            return solve(forcing[None, :, None], means)[0][0, :, 0]

        def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
            adjoint, memory = z(mesh.nodes), integral(mesh)
            if layout.orders.any():
                neutral = np.flatnonzero(layout.orders)[:, None]
                lags = equation.lags(neutral, mesh.nodes)
                points = products(neutral, mesh.nodes, lags, 0) * growth(right, lags)
                memory = memory - points.sum(axis=0)
            direct = adjoint * p(mesh.nodes)
            fitted = Periodic.from_nodes(mesh, direct.sum(axis=1) + memory, twist)
            size = np.abs(direct).sum(axis=1).max() + np.abs(memory).max()
            largest = np.abs(adjoint * layout.scale).max() * height
            return fitted, fitted.tails()[0][:, 0] / max(size, _VANISHING * largest)

        start = Mesh(merge_edges(z.mesh.edges, p.mesh.edges))
        return adapt(start, attempt, tolerance, self.equation.adjoint.finest)[0]

    def quadrature(self, mesh: Mesh) -> Quadrature:
        """The whole form at the start of a mesh, for functions that the mesh resolves."""
        equation, start = self.equation.by_parts, mesh.edges[:1]
        layout, lags = equation.layout, equation.lags
        parts = [np.empty((5, 0))]

        def add(entries: Array, orders: Array, s: Array, weights: Array) -> None:
            entry, times = entries[:, None], start + s
            values = equation.each(entry, times) * layout.ratios[entry] * weights
            fields = entry, orders[:, None], s, lags(entry, times) - s, values
            parts.append(np.reshape(np.broadcast_arrays(*fields), (5, -1)))

        for length, entries in self.integrals():
            edges = mesh.repeated(start[0] - length, start[0] + length)
            behind = np.sort(lags.readers(entries[0], edges)[1])
            _, s, weights = gauss_rules(DEGREE, length, (edges, start), (behind, start))
            reads = s < lags(entries[0], start + s)
            add(entries, layout.orders[entries], s[reads], weights[reads])
        neutral = np.flatnonzero(layout.orders)
        add(neutral, np.zeros_like(neutral), np.zeros(1), -np.ones(1))
        entry, orders, s, lag, weight = np.hstack(parts)
        # The first terms of the form are z(0) y(0), one for each state.
        states = np.arange(layout.scale.size)
        now = np.zeros(states.size)
        return Quadrature(
            np.append(states, layout.rows[entry.astype(np.int64)]),
            np.append(states, layout.columns[entry.astype(np.int64)]),
            np.append(now, orders),
            np.append(now, s),
            np.append(now, lag),
            np.append(now + 1, weight),
        )


def _memory_reads(p: Periodic, left: complex, right: complex, reading: Reading) -> Array:
    """How far what is read of p falls from the rate `left` to `right`, over their difference."""
    reads: Array = exposure(right - left, reading.lags) * delayed_reads(reading, p, right)
    return reads - neutral_points(reading, p, left)


def along_flow(
    delays: Array, rates: Array, history: Callable[[Array], Array], nodes: Array, shares: Array
) -> Array:
    """The form for a mean over φ, where z(s) · Ae(s) is a sum of terms that grow as exp(rate · s).

    `history(ages)` gives y(−age) for each entry, already multiplied by those terms at s = 0, with
    the shape (any, entries, rates, angles). An entry with the delay 0 stands for z(0) · y(0). The
    `nodes` and `shares` are a quadrature on [0, 1].
    """
    lengths = np.where(delays > 0, delays, 1.0)[:, None]
    parts = (
        history((1 - node) * delays)
        * (growth(-rates, node * delays[:, None]) * share * lengths)[..., None]
        for node, share in zip(nodes, shares, strict=True)
    )
    return np.asarray(sum(part.sum(axis=1) for part in parts))
