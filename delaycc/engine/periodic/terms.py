"""Delayed terms on a mesh, for entries that read a derivative or whose lags vary.

A term is either sampled at the nodes, or projected onto the polynomials that the nodes determine.
For a smooth term the two agree. But a projection needs only integrals against those polynomials,
and so it also serves the adjoint, whose terms are infinite where the time that is read turns back.
Nor can it magnify a rough derivative, as sampling can each time that a neutral term passes one on.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import Array, cached
from delaycc.engine.periodic.lags import Lags
from delaycc.engine.periodic.layout import Layout, growth
from delaycc.engine.periodic.mesh import DEGREE, LEFT_SIDE, Mesh
from delaycc.engine.periodic.piecewise import Periodic

# Two polynomials of a mesh meet on each panel, and near a turning point one has twice its degree.
_NODES, _WEIGHTS = legendre.leggauss(3 * DEGREE // 2)


@dataclass(frozen=True, eq=False)
class Panels:
    """Gauss rules over one period. Panel k is for the entry entries[k].

    `times`, `weights` and `lags` have the shape (panels, points). On a panel, both t and t − τe(t)
    stay within one interval of the mesh for which it was made.
    """

    entries: Array
    times: Array
    weights: Array
    lags: Array

    @classmethod
    def of(cls, lags: Lags, entries: Array, mesh: Mesh, kinks: Array) -> Panels:
        """The panels of some entries, at least one. They also end at the times `kinks`."""
        shared = mesh.with_edges(np.append(kinks, lags.turning_points))
        owners, starts, widths = [], [], []
        for group in lags.layout.groups(entries):
            cuts = shared.with_edges(lags.readers(group[0], mesh.edges[:-1])[1]).edges
            owners.append(group.repeat(cuts.size - 1))
            starts.append(np.tile(cuts[:-1], group.size))
            widths.append(np.tile(np.diff(cuts), group.size))
        owner, half = np.concatenate(owners), np.concatenate(widths)[:, None] / 2
        times = np.concatenate(starts)[:, None] + half * (_NODES + 1)
        return cls(owner, times, half * _WEIGHTS, lags(owner[:, None], times))


@dataclass(frozen=True, eq=False)
class Projection:
    """Takes values at points to a mesh's nodes. Block k adds shares[k] @ values[k] to nodes[k].

    The shapes are (blocks, r) and (blocks, r, points). Block k lies turns[k] periods later.
    """

    count: int
    nodes: Array
    shares: Array
    turns: Array

    @classmethod
    def onto(cls, mesh: Mesh, times: Array, weights: Array) -> Projection:
        """The projection of Σ weights · values · δ(t − times), with each row in one interval."""
        intervals = mesh.intervals(times.mean(axis=1))
        turns, within = np.divmod(intervals, mesh.widths.size)
        nodes = within[:, None] * DEGREE + np.arange(DEGREE)
        # The nodes' quadrature is exact for two such polynomials, so they are orthogonal.
        shares = mesh.node_polynomials(intervals, times).swapaxes(1, 2) * weights[:, None]
        shares /= mesh.period * mesh.weights[nodes][..., None]
        return cls(mesh.nodes.size, nodes, shares, turns)

    def __call__(self, values: Array, rows: Array, size: int, twist: int) -> Array:
        """The sum with the shape (nodes, size), in which block k adds to the component rows[k]."""
        parts = np.einsum("krq,kq->kr", self.shares, values)
        if twist < 0:
            parts = np.where(self.turns[:, None] & 1, -parts, parts)
        total = np.zeros((self.count, size), dtype=parts.dtype)
        np.add.at(total, (self.nodes, rows[:, None]), parts)
        return total


class Reading(NamedTuple):
    """Points at which entries read the past. The four arrays broadcast together."""

    columns: Array
    orders: Array
    sources: Array
    lags: Array

    @classmethod
    def of(cls, layout: Layout, entries: Array, sources: Array, lags: Array) -> Reading:
        """Row k of the sources and the lags is for the entry entries[k]."""
        return cls(layout.columns[entries, None], layout.orders[entries, None], sources, lags)


def delayed_reads(reading: Reading, p: Periodic, rate: complex) -> Array:
    """exp(−λτ) (d/dt + λ)^order p at the sources, for the rate λ."""
    columns, orders, sources, lags = reading
    reads = p.each(columns, sources)
    if orders.any():
        reads = np.where(orders > 0, p.derivative().each(columns, sources) + rate * reads, reads)
    result: Array = growth(rate, lags) * reads
    return result


def neutral_points(reading: Reading, p: Periodic, rate: complex) -> Array | float:
    """exp(−λτ) p at the sources of neutral entries, for the rate λ, and 0 at the others."""
    columns, orders, sources, lags = reading
    if not orders.any():
        return 0.0
    result: Array = orders * growth(rate, lags) * p.each(columns, sources)
    return result


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms Ae y^(order)(source) at some points, and the projection that takes them to nodes.

    Block k is for the entry entries[k], and its sources lie within one interval. The `values` of Ae
    have the shape (blocks, points). In a matrix, rows and columns count nodes and then states, and
    the columns run on into other periods.
    """

    mesh: Mesh
    layout: Layout
    entries: Array
    values: Array
    reading: Reading
    projection: Projection

    @classmethod
    def sampled(
        cls, mesh: Mesh, layout: Layout, values: Array, chosen: Array, lags: Array
    ) -> Terms:
        """The entries where `chosen` is true, from all Ae and the varying lags at the nodes."""
        count = mesh.nodes.size
        used = np.flatnonzero(chosen)
        entries, nodes = used.repeat(count), np.tile(np.arange(count), used.size)
        varying = np.vstack([np.maximum(lags, 0), np.zeros(count)])[layout.varying[used]]
        behind = (layout.fixed_lags[used, None] + varying).reshape(-1, 1)
        early = LEFT_SIDE * mesh.period * layout.orders[entries, None]
        reading = Reading.of(layout, entries, mesh.nodes[nodes, None] - behind - early, behind)
        same = Projection(count, nodes[:, None], np.ones((nodes.size, 1, 1)), np.zeros_like(nodes))
        return cls(mesh, layout, entries, values[used].reshape(-1, 1), reading, same)

    @property
    def projected(self) -> bool:
        return bool(self.projection.nodes.shape[1] > 1)

    @cached
    def _intervals(self) -> Array:
        return self.mesh.intervals(self.reading.sources.mean(axis=1))

    @cached
    def _polynomials(self) -> tuple[Array, Array]:
        return self.mesh.point_polynomials(self._intervals, self.reading.sources)

    @property
    def rows(self) -> Array:
        rows = self.projection.nodes * self.layout.scale.size + self.layout.rows[self.entries, None]
        result: Array = rows.repeat(DEGREE + 1)
        return result

    @property
    def columns(self) -> Array:
        projection = self.projection
        first = self._intervals * DEGREE - 1 - projection.turns * projection.count
        nodes = first[:, None] + np.arange(DEGREE + 1)
        columns = nodes * self.layout.scale.size + self.reading.columns
        result: Array = columns.repeat(projection.nodes.shape[1], axis=0).ravel()
        return result

    def matrix_values(self, exponent: complex) -> Array:
        """What the terms give to a collocation of M(exponent), at their `rows` and `columns`."""
        reads, slopes = self._polynomials
        if self.reading.orders.any():
            reads = np.where(self.reading.orders[..., None] > 0, slopes + exponent * reads, reads)
        factors = self.values * self.layout.ratios[self.entries, None]
        factors = factors * growth(exponent, self.reading.lags)
        half = self.mesh.widths[self.projection.nodes // DEGREE, None] / 2
        result: Array = -half * (self.projection.shares @ (factors[..., None] * reads))
        return result.ravel()

    def total(self, reads: Array, twist: int) -> Array:
        """Σe Ae · reads at the nodes, with the shape (nodes, states)."""
        rows = self.layout.rows[self.entries]
        return self.projection(self.values * reads, rows, self.layout.scale.size, twist)
