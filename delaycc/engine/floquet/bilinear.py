"""The bilinear form between solutions of a linear delay equation and of its adjoint.

For y' = Σe Ae(t) y(t − τe), a history y and an adjoint history z at the phase φ pair as

    ⟨z, y; φ⟩ = z(0) · y(0) + Σe ∫ z(s) · Ae(φ + s) y(s − τe) ds     over 0 < s < τe.

It has no complex conjugate. Most of its uses are between z(s) = exp(−left · s) z(φ + s) and
y(σ) = exp(right · σ) p(φ + σ), with periodic z and p and the rates `left` and `right`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import Array, merge_edges, sum_into
from delaycc.engine.periodic.linear import LinearDDE, exposure, growth, ordinary_solver
from delaycc.engine.periodic.mesh import DEGREE, Mesh
from delaycc.engine.periodic.piecewise import Periodic, adapt, combine

# A delay that passes the reach by this relative amount does so only through rounding.
_ROUNDING = 1e-12
# A pairing that vanishes by symmetry is resolved to this part of the size that it could have had.
_VANISHING = 1e-3

_gauss = cache(legendre.leggauss)


@dataclass(frozen=True, eq=False)
class BilinearForm:
    """The form of one equation, in each of the ways in which it is needed."""

    equation: LinearDDE

    def integrals(self, reach: float = math.inf) -> list[tuple[float, Array]]:
        """The length of each integral that lies within `reach`, and the entries under it."""
        delays = self.equation.layout.delays
        lengths = np.unique(delays[(delays > 0) & (delays <= reach * (1 + _ROUNDING))])
        return [(float(length), np.flatnonzero(delays == length)) for length in lengths]

    def memory(self, p: Periodic, times: Array, left: complex, right: complex) -> Array:
        """m of shape (entries, times), such that integral e has the mean of z · Ae m[e] over φ."""
        layout = self.equation.layout
        factors = exposure(right - left, layout.delays) * growth(right, layout.delays)
        result: Array = factors[:, None] * p.read(times, layout.columns, -layout.delays)
        return result

    def dual(self, p: Periodic, mesh: Mesh, left: complex, right: complex) -> Array:
        """d of shape (nodes, states), such that ⟨z, p⟩ has the mean of z · d over φ.

        For equal rates λ, this is M'(λ) p.
        """
        delays = self.equation.layout.delays
        factors = exposure(right - left, delays) * growth(right, delays)
        result: Array = p(mesh.nodes) + self.equation.on(mesh).lagged(p, factors)
        return result

    def weight(self, z: Periodic, times: Array, rate: complex = 0.0) -> Array:
        """w of shape (times, states), such that ⟨z, p⟩ has the mean of w · p, for equal rates."""
        layout = self.equation.layout
        factors = layout.delays * growth(rate, layout.delays)
        later = self.equation.coefficients.read(times, np.arange(layout.rows.size), layout.delays)
        later = later * z.read(times, layout.rows, layout.delays) * factors[:, None]
        result: Array = z(times) + sum_into(layout.columns, later, z.size).T
        return result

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
        """⟨z, p'; φ⟩ as a function of φ. It is z · p' + J, with

            J(φ) = Σe ∫ exp(κs) ge(φ + s) ds over 0 < s < τe,     κ = right − left,
            ge(t) = exp(−right · τe) z(t) Ae(t) p'(t − τe).

        J solves J' + κJ = Σe exp(κτe) ge(φ + τe) − ge(φ), which is cheaper than a quadrature at
        each φ.
        """
        equation, layout = self.equation, self.equation.layout
        slope = p.derivative()
        used = np.flatnonzero(layout.delays)
        rows, columns, delays = layout.rows[used], layout.columns[used], layout.delays[used]
        rate = right - left
        twist = z.twist * p.twist

        def products(nodes: Array, shifts: Array) -> Array:
            coefficients = equation.coefficients.read(nodes, used, shifts)
            result: Array = z.read(nodes, rows, shifts) * coefficients
            return result * slope.read(nodes, columns, shifts - delays)

        def integral(mesh: Mesh) -> Array:
            now = products(mesh.nodes, np.zeros(used.size)) * growth(right, delays)[:, None]
            forcing = growth(left, delays) @ products(mesh.nodes, delays) - now.sum(axis=0)
            if twist < 0:
                solve = ordinary_solver(mesh).solver(rate, -1)
                means = np.empty((1, 0))
            else:
                # κ may be 0, so the mean of J, which is known, is given as well.
                ones = np.ones((1, mesh.nodes.size, 1))
                solve = ordinary_solver(mesh).solver(rate, 1, ones, ones)
                means = np.array([[exposure(rate, delays) @ now @ mesh.weights]])
            return solve(forcing[None, :, None], means)[0][0, :, 0]

        def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
            adjoint, memory = z(mesh.nodes), integral(mesh)
            direct = adjoint * slope(mesh.nodes)
            fitted = Periodic.from_nodes(mesh, direct.sum(axis=1) + memory, twist)
            size = np.abs(direct).sum(axis=1).max() + np.abs(memory).max()
            largest = np.abs(adjoint * layout.scale).max()
            largest *= np.abs(p(mesh.nodes) / layout.scale).max()
            return fitted, fitted.tails()[0][:, 0] / max(size, _VANISHING * largest / mesh.period)

        return adapt(Mesh(merge_edges(z.mesh.edges, slope.mesh.edges)), attempt, tolerance)[0]

    def quadrature(self, mesh: Mesh) -> tuple[Array, Array, Array, Array]:
        """The integrals at the start of a mesh, as Σk weight[k] z(s[k]) y(−lag[k]).

        Returns the entry, s, the lag and the weight of each term. States are in their units.
        """
        equation, start = self.equation, mesh.edges[0]
        parts = [np.empty((4, 0))]
        for length, entries in self.integrals():
            turns = np.arange(math.ceil(length / mesh.period))[:, None] * mesh.period
            ahead = np.unique(mesh.edges - start + turns)
            origin = np.zeros(1)
            behind = np.unique(length - (mesh.edges[-1] - mesh.edges + turns))
            _, s, weights = gauss_rules(DEGREE, length, (ahead, origin), (behind, origin))
            values = equation.coefficients.read(start + s, entries, equation.shifts[entries])
            values = values * equation.layout.ratios[entries, None] * weights
            nodes = np.tile(s, entries.size)
            parts.append(np.array([entries.repeat(s.size), nodes, length - nodes, values.ravel()]))
        entry, s, lag, weight = np.hstack(parts)
        return entry.astype(np.int64), s, lag, weight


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


def gauss_rules(
    points: int, length: float, *breaks: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """Gauss rules on [0, length], one for each of several owners: (owners, nodes, weights).

    For each pair (edges, origins), the rule of owner p has a panel edge at edges − origins[p].
    """
    abscissas, shares = _gauss(points)
    count = breaks[0][1].size
    owners, cuts = [np.arange(count).repeat(2)], [np.tile([0.0, length], count)]
    for edges, origins in breaks:
        first = np.searchsorted(edges, origins, side="right")
        inside = np.maximum(np.searchsorted(edges, origins + length) - first, 0)
        owner = np.arange(count).repeat(inside)
        owners.append(owner)
        places = np.arange(owner.size) + (first - np.cumsum(inside) + inside)[owner]
        cuts.append(np.clip(edges[places] - origins[owner], 0, length))
    owner, cut = np.concatenate(owners), np.concatenate(cuts)
    order = np.lexsort((cut, owner))
    owner, cut = owner[order], cut[order]
    panels = np.flatnonzero(np.diff(cut) > 0)
    half = np.diff(cut)[panels, None] / 2
    nodes = cut[panels, None] + half * (abscissas + 1)
    return owner[panels].repeat(points), nodes.ravel(), (half * shares).ravel()
