"""The one operator that does the linear work:

    M(λ) p = p' + λ p − Σe exp(−λ τe) Ae(t) p(t − τe),

on functions with p(t + T) = ±p(t). Entry e adds Ae times state columns[e] to row rows[e].
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array, cached, sum_into
from delaycc.engine.periodic.mesh import DEGREE, DIFFERENCE, Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.periodic.solvers import Entries, Solve, factor

# Larger patterns take more memory than their cache would save time.
_CACHED_UNKNOWNS = 2000
# The same holds for a collocation with more values than this.
_CACHED_VALUES = 100_000
# The exponential of more than this would overflow in a product.
_LARGEST_EXPONENT = 600.0
# Below this, 1 + x/2 is (exp(x) − 1)/x to round-off.
_SMALL_EXPONENT = 1e-8


def growth(exponent: complex | Array, delays: Array) -> Array:
    """exp(−λτ). It is capped only where a kernel's tail has long since made up for it."""
    power = -exponent * delays
    result: Array = np.exp(power - np.maximum(power.real - _LARGEST_EXPONENT, 0))
    return result


def exposure(rate: complex | Array, delays: Array) -> Array:
    """The integral of exp(rate · s) for s from 0 to each delay."""
    power = np.asarray(rate * delays)
    power = power - np.maximum(power.real - _LARGEST_EXPONENT, 0)
    small = np.abs(power) < _SMALL_EXPONENT
    result: Array = delays * np.where(small, 1 + power / 2, np.expm1(power) / (power + small))
    return result


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the entries of a linear delay equation sit, and the unit of each state."""

    rows: Array
    columns: Array
    delays: Array
    scale: Array

    @cached
    def ratios(self) -> Array:
        """What turns each entry into one between states measured in their units."""
        result: Array = self.scale[self.columns] / self.scale[self.rows]
        return result

    def rearranged(self, entries: Array, rows: Array, columns: Array, scale: Array) -> Layout:
        """Some of the entries, each reading the past as before, at new places among new states."""
        return Layout(rows, columns, self.delays[entries], scale)

    def adjoint_forcing(self, products: Periodic, times: Array, rate: complex) -> Array:
        """Σe exp(−rate · τe) products[e](t + τe), each in its column, of shape (times, states).

        This is how terms z · Ae that are known already enter the adjoint equation.
        """
        adjoint = self.transposed()
        later = products.read(times, np.arange(adjoint.rows.size), adjoint.delays)
        later = later * growth(rate, adjoint.delays)[:, None]
        return sum_into(adjoint.rows, later, self.scale.size).T

    def transposed(self) -> Layout:
        """Rows and columns exchanged. An adjoint has the inverse unit of its state."""
        return Layout(self.columns, self.rows, self.delays, 1 / self.scale)


def adjoint_terms(layout: Layout, shifts: Array) -> tuple[Layout, Array]:
    """The layout and the shifts of the adjoint of y' = Σe Ae(t + shifts[e]) y(t − τe).

    The adjoint is −z' = Σe Ae(t + τe + shifts[e])ᵀ z(t + τe). In reversed time it is a delay
    equation of the same form, with the coefficients Ae(−t). The adjoint equations that a system
    prints come from here too, with expressions as delays and shifts.
    """
    return layout.transposed(), -shifts - layout.delays


def ordinary_solver(mesh: Mesh) -> Collocation:
    """The collocation of p' + λp, for one periodic function with no delayed term."""
    none = np.empty(0, dtype=np.int64)
    layout = Layout(none, none, np.empty(0), np.ones(1))
    return Collocation(mesh, layout, np.empty((0, mesh.nodes.size)))


class Collocation:
    """M(λ) at the nodes of a mesh, given `values` = Ae there, of shape (entries, nodes).

    Functions enter and leave as arrays (nodes, states). Inside, each state is measured in its
    unit and each equation is multiplied by half its interval, so that all entries are of one size.
    """

    def __init__(self, mesh: Mesh, layout: Layout, values: Array) -> None:
        self.mesh, self.layout, self.values = mesh, layout, values
        self.shape = mesh.nodes.size, layout.scale.size
        self._half = (mesh.widths / 2).repeat(DEGREE)

    @cached
    def _parts(self) -> tuple[Array, Array, Array, tuple[Array, Array, Array]]:
        """The entries without a delay, those with one, their delays, and the places of all."""
        count, n = self.shape
        mesh, layout = self.mesh, self.layout
        delayed, instant = np.flatnonzero(layout.delays > 0), np.flatnonzero(layout.delays == 0)
        limits.require(
            count * ((DEGREE + 1) * (n + delayed.size) + instant.size),
            limits.MATRIX_ENTRIES,
            "matrix entries",
            "Loosen tol, or reduce a smaller part of the model. Write an exponential or gamma "
            "kernel that spans many periods as its chain of ordinary differential equations.",
        )
        scaled = -self.values * layout.ratios[:, None] * self._half
        at = np.arange(count) * n
        diagonal = np.arange(count * n)
        nodes, weights = mesh.stencil(mesh.nodes - layout.delays[delayed, None])
        slope_entries = _cached_slope_entries if count * n <= _CACHED_UNKNOWNS else _slope_entries
        rows, columns, slopes = slope_entries(count, n)
        instant_rows = (layout.rows[instant, None] + at).ravel()
        instant_columns = (layout.columns[instant, None] + at).ravel()
        delayed_rows = (layout.rows[delayed, None] + at).repeat(DEGREE + 1)
        delayed_columns = (nodes * n + layout.columns[delayed, None, None]).ravel()
        rows = np.concatenate([rows, instant_rows, diagonal, delayed_rows])
        columns = np.concatenate([columns, instant_columns, diagonal, delayed_columns])
        turns = columns // (count * n)
        columns -= turns * (count * n)
        weights *= scaled[delayed, :, None]
        fixed = np.concatenate([slopes, scaled[instant].ravel()])
        return fixed, weights, layout.delays[delayed, None, None], (rows, columns, -turns)

    def entries(self, exponent: complex = 0.0, twist: int = 1) -> Entries:
        """The sparse matrix of M(exponent), on functions with p(t + T) = twist · p(t)."""
        count, n = self.shape
        fixed, delayed, delays, places = self._parts
        if exponent:
            delayed = delayed * growth(exponent, delays)
        values = np.concatenate([fixed, (exponent * self._half).repeat(n), delayed.ravel()])
        if twist < 0:
            values = np.where(places[2] & 1, -values, values)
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
        scale = self.layout.scale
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
        solve: Solve = factor(
            self.entries(exponent, twist), side / lengths, below / heights[:, None]
        )

        def solution(forcing: Array, means: Array) -> tuple[Array, Array]:
            right = np.hstack([(forcing * into).reshape(len(forcing), size), means / heights])
            if np.iscomplexobj(right) and not isinstance(exponent, complex):
                result = solve(right.T.real).T + 1j * solve(right.T.imag).T
            else:
                result = solve(right.T).T
            return result[:, :size].reshape(-1, *self.shape) * scale, result[:, size:] / lengths

        return solution

    def lagged(self, function: Periodic, factors: Array) -> Array:
        """Σe factors[e] Ae(t) p(t − τe) at the nodes."""
        layout = self.layout
        used = np.flatnonzero(factors)
        taps = function.read(self.mesh.nodes, layout.columns[used], -layout.delays[used])
        terms = factors[used, None] * self.values[used] * taps
        return sum_into(layout.rows[used], terms, self.shape[1]).T

    def slope(self, exponent: complex, function: Periodic) -> Array:
        """M'(λ) p at the nodes. The mean of z · M'(λ) p is the bilinear form of z and p."""
        delays = self.layout.delays
        result: Array = function(self.mesh.nodes)
        return result + self.lagged(function, delays * growth(exponent, delays))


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


@dataclass(frozen=True, eq=False)
class LinearDDE:
    """y' = Σe Ae(t) y(t − τe), where Ae(t) is component e of `coefficients` at t + shifts[e].

    Exponents with a real part below `lowest_rate` have no meaning: see `Field.lowest_rate`.
    `spacing` is the widest panel of a distributed delay's quadrature, and 0 if there is none.
    """

    layout: Layout
    coefficients: Periodic
    shifts: Array
    lowest_rate: float = -np.inf
    spacing: float = 0.0

    @property
    def period(self) -> float:
        return self.coefficients.period

    def at(self, times: Array) -> Array:
        """The coefficients Ae, of shape (entries, times)."""
        return self.coefficients.read(times, np.arange(self.shifts.size), self.shifts)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_last"}

    def on(self, mesh: Mesh) -> Collocation:
        """The collocation on a mesh. The last one is kept if it is small: solves often share it."""
        last: Collocation | None = self.__dict__.get("_last")
        if last is None or last.mesh is not mesh:
            last = Collocation(mesh, self.layout, self.at(mesh.nodes))
            self.__dict__["_last"] = last if last.values.size < _CACHED_VALUES else None
        return last

    @cached
    def adjoint(self) -> LinearDDE:
        """The adjoint equation in reversed time, where it too is a delay equation.

        If z solves −z' + λ z = Σe exp(−λ τe) Ae(t + τe)ᵀ z(t + τe), then z(−t) is a null vector of
        this equation's M(λ). Collocating it anew is accurate at every point, which transposing
        the matrix of M(λ) is not.
        """
        layout, shifts = adjoint_terms(self.layout, self.shifts)
        coefficients = self.coefficients.reversed()
        return replace(self, layout=layout, coefficients=coefficients, shifts=shifts)
