"""The one operator that does the linear work:

    M(λ) p = p' + λ p − Σe exp(−λ τe) Ae(t) ((d/dt + λ)^order p)(t − τe),

on functions with p(t + T) = ±p(t). The lags τe may vary with t, and the order is 0 or 1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array, cached, sum_into
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.layout import Layout, growth, layout_of, varying_lags
from delaycc.engine.periodic.mesh import DEGREE, DIFFERENCE, Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.periodic.solvers import Entries, Solve, factor
from delaycc.engine.periodic.terms import Reading, Terms, delayed_reads, neutral_points

# Larger patterns take more memory than their cache would save time.
_CACHED_UNKNOWNS = 2000
# Among so few delayed entries, looking for equal delays costs more than it saves.
_FEW_DELAYS = 4


def collocate(grid: GridField, mesh: Mesh, taps: Array, values: Array, scale: Array) -> Collocation:
    """M(λ) of a field, from its `taps` and the `values` of its Jacobian's entries at the nodes."""
    layout = layout_of(grid, scale)
    if layout.all_plain:
        return Collocation(mesh, layout, values)
    terms = Terms.sampled(mesh, layout, values, ~layout.plain, varying_lags(grid, mesh.nodes, taps))
    return Collocation(mesh, layout, values, [terms])


def ordinary_solver(mesh: Mesh) -> Collocation:
    """The collocation of p' + λp, for one periodic function with no delayed term."""
    none = np.empty(0, dtype=np.int64)
    layout = Layout(none, none, np.empty(0), np.ones(1))
    return Collocation(mesh, layout, np.empty((0, mesh.nodes.size)))


class Collocation:
    """M(λ) at the nodes of a mesh, given `values` = Ae there, of shape (entries, nodes).

    Functions enter and leave as arrays (nodes, states). Inside, each state is measured in its
    unit and each equation is multiplied by half its interval, so that all entries are of one size.

    Entries that are not plain must be among the `terms`. `collocate` and `LinearDDE.on` see to it.
    `local` holds factors (nodes, states) of the units, for states that pass through deep troughs.
    """

    def __init__(
        self,
        mesh: Mesh,
        layout: Layout,
        values: Array,
        terms: Sequence[Terms] = (),
        local: Array | None = None,
    ) -> None:
        self._local = local
        self.units = layout.scale if local is None else layout.scale * local
        self.mesh, self.layout, self.values, self._terms = mesh, layout, values, terms
        self._delays = layout.fixed_lags if terms else layout.delays
        self._plain = np.ones(layout.rows.size, dtype=bool)
        for some in terms:
            self._plain[some.entries] = False
        self.shape = mesh.nodes.size, layout.scale.size
        self._half = (mesh.widths / 2).repeat(DEGREE)

    @cached
    def _parts(self) -> tuple[Array, Array, Array, tuple[Array, Array, Array]]:
        """The plain entries without a delay, those with one, their delays, and all places."""
        count, n = self.shape
        mesh, layout = self.mesh, self.layout
        delays = self._delays
        delayed = np.flatnonzero(self._plain & (delays > 0))
        instant = np.flatnonzero(self._plain & (delays == 0))
        others = sum(terms.projection.nodes.size for terms in self._terms) * (DEGREE + 1)
        limits.require(
            count * ((DEGREE + 1) * (n + delayed.size) + instant.size) + others,
            limits.MATRIX_ENTRIES,
            "matrix entries",
            "Loosen tol, or reduce a smaller part of the model. Write an exponential or gamma "
            "kernel that spans many periods as its chain of ordinary differential equations.",
        )
        scaled = -self.values * layout.ratios[:, None] * self._half
        at = np.arange(count) * n
        diagonal = np.arange(count * n)
        nodes, weights = _stencils(mesh, delays[delayed])
        slope_entries = _cached_slope_entries if count * n <= _CACHED_UNKNOWNS else _slope_entries
        rows, columns, slopes = slope_entries(count, n)
        instant_rows = (layout.rows[instant, None] + at).ravel()
        instant_columns = (layout.columns[instant, None] + at).ravel()
        delayed_rows = (layout.rows[delayed, None] + at).repeat(DEGREE + 1)
        delayed_columns = (nodes * n + layout.columns[delayed, None, None]).ravel()
        more_rows = [terms.rows for terms in self._terms]
        more_columns = [terms.columns for terms in self._terms]
        rows = np.concatenate([rows, instant_rows, diagonal, delayed_rows, *more_rows])
        columns = np.concatenate(
            [columns, instant_columns, diagonal, delayed_columns, *more_columns]
        )
        turns = columns // (count * n)
        columns -= turns * (count * n)
        weights *= scaled[delayed, :, None]
        fixed = np.concatenate([slopes, scaled[instant].ravel()])
        return fixed, weights, delays[delayed, None, None], (rows, columns, -turns)

    def entries(self, exponent: complex = 0.0, twist: int = 1) -> Entries:
        """The sparse matrix of M(exponent), on functions with p(t + T) = twist · p(t)."""
        count, n = self.shape
        fixed, delayed, delays, places = self._parts
        if exponent:
            delayed = delayed * growth(exponent, delays)
        more = [terms.matrix_values(exponent) for terms in self._terms]
        values = np.concatenate([fixed, (exponent * self._half).repeat(n), delayed.ravel(), *more])
        if twist < 0:
            values = np.where(places[2] & 1, -values, values)
        if self._local is not None:
            local = self._local.ravel()
            values = values * (local[places[1]] / local[places[0]])
        return Entries(n, n * count, *places, values)

    def solver(
        self,
        exponent: complex = 0.0,
        twist: int = 1,
        columns: Array | None = None,
        rows: Array | None = None,
        corner: Array | None = None,
    ) -> Callable[[Array, Array], tuple[Array, Array]]:
        """A function from (f, g) to (p, c), where

            M(λ) p + Σj c[j] columns[j] = f,    mean(rows[i] · p) + Σj corner[i, j] c[j] = g[i].

        `columns` and `rows` have the shape (k, nodes, states). f and p have the shape (m, nodes,
        states), and g and c (m, k), for m problems at once.
        """
        scale = self.units
        size = self.shape[0] * self.shape[1]
        into = self._half[:, None] / scale
        if columns is None or rows is None:
            columns = rows = np.empty((0, *self.shape))
        k = len(rows)
        side = (columns * into).reshape(k, size).T
        lengths = np.abs(side).max(axis=0, initial=0) + 1e-300
        below = (rows * scale * self.mesh.weights[:, None]).reshape(k, size)
        below = np.hstack([below, (np.zeros((k, k)) if corner is None else corner) / lengths])
        heights = np.abs(below).max(axis=1, initial=0) + 1e-300
        wide = any(terms.projected for terms in self._terms)
        solve: Solve = factor(
            self.entries(exponent, twist), side / lengths, below / heights[:, None], wide=wide
        )

        def solution(forcing: Array, means: Array) -> tuple[Array, Array]:
            right = np.hstack([(forcing * into).reshape(len(forcing), size), means / heights])
            if np.iscomplexobj(right) and not isinstance(exponent, complex):
                result = solve(right.T.real).T + 1j * solve(right.T.imag).T
            else:
                result = solve(right.T).T
            return result[:, :size].reshape(-1, *self.shape) * scale, result[:, size:] / lengths

        return solution

    def right_side(self, exponent: complex, function: Periodic) -> Array:
        """p' + λ p − M(λ) p at the nodes, which is the sum over the entries."""
        factors = growth(exponent, self.layout.fixed_lags)
        return self.lagged(function, factors, lambda at: delayed_reads(at, function, exponent))

    def slope(self, exponent: complex, function: Periodic) -> Array:
        """M'(λ) p at the nodes. The mean of z · M'(λ) p is the bilinear form of z and p."""

        def reads(at: Reading) -> Array:
            falling: Array = at.lags * delayed_reads(at, function, exponent)
            return falling - neutral_points(at, function, exponent)

        delays = self.layout.fixed_lags
        result: Array = function(self.mesh.nodes)
        return result + self.lagged(function, delays * growth(exponent, delays), reads)

    def lagged(
        self, function: Periodic, factors: Array, reads: Callable[[Reading], Array]
    ) -> Array:
        """Σe Ae(t) ue(t) at the nodes, with the shape (nodes, states).

        For a plain entry, ue is factors[e] p(t − τe). `reads` gives it for the others.
        """
        layout = self.layout
        used = np.flatnonzero(factors * self._plain)
        taps = function.read(self.mesh.nodes, layout.columns[used], -self._delays[used])
        products = factors[used, None] * self.values[used] * taps
        total = sum_into(layout.rows[used], products, self.shape[1]).T
        for terms in self._terms:
            total = total + terms.total(reads(terms.reading), function.twist)
        return total


def _stencils(mesh: Mesh, delays: Array) -> tuple[Array, Array]:
    """The mesh's stencil at each delay from each node. Many entries may share a few delays."""
    if delays.size <= _FEW_DELAYS:
        return mesh.stencil(mesh.nodes - delays[:, None])
    distinct, which = np.unique(delays, return_inverse=True)
    nodes, weights = mesh.stencil(mesh.nodes - distinct[:, None])
    return nodes[which], weights[which]


def _slope_entries(count: int, n: int) -> tuple[Array, Array, Array]:
    """Rows, columns and values of p', on `count` nodes of n states. Columns may be negative."""
    node = np.arange(count)[:, None, None]
    state, point = np.arange(n)[:, None], np.arange(DEGREE + 1)
    parts = np.broadcast_arrays(
        node * n + state,
        (node // DEGREE * DEGREE - 1 + point) * n + state,
        DIFFERENCE[node % DEGREE, point],
    )
    return parts[0].ravel(), parts[1].ravel(), parts[2].ravel()


_cached_slope_entries = lru_cache(maxsize=16)(_slope_entries)
