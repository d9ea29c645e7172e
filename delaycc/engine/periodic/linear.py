"""A linear delay equation with periodic coefficients and lags, and its adjoint."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.periodic.collocation import Collocation, ordinary_solver
from delaycc.engine.periodic.lags import Lags
from delaycc.engine.periodic.layout import Layout, growth
from delaycc.engine.periodic.local_units import LocalUnits
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.periodic.terms import Panels, Projection, Reading, Terms
from delaycc.errors import ModelError

__all__ = [
    "Collocation",
    "Layout",
    "LinearDDE",
    "adjoint_terms",
    "growth",
    "ordinary_solver",
]

# A collocation with more values than this takes more memory than keeping it would save time.
_CACHED_VALUES = 100_000
# Only a jump keeps the error of a fit above this part of the function's size.
_UNRESOLVED = 1e-3
# On an interval of this part of a quadrature's panel, polynomials begin to tell its nodes apart.
_FINEST_OF_PANEL = 0.25
# A mesh whose intervals are wider than this part of the period has not closed in on anything.
_COARSE = 0.02


def _jumps(function: Periodic) -> bool:
    """Whether a fitted function jumps, at an edge or in an interval that it never resolved."""
    tail, height = function.tails()
    return function.jumps or bool((tail > _UNRESOLVED * height.max(axis=0)).any())


def adjoint_terms(layout: Layout, shifts: Array) -> tuple[Layout, Array]:
    """The layout and the shifts of the adjoint of y' = Σe Ae(t + shifts[e]) y(t − τe).

    The adjoint is −z' = Σe Ae(t + τe + shifts[e])ᵀ z(t + τe). In reversed time it is a delay
    equation of the same form, with the coefficients Ae(−t). The adjoint equations that a system
    prints come from here too, with expressions as delays and shifts.
    """
    return layout.transposed(), -shifts - layout.fixed_lags


@dataclass(frozen=True, eq=False)
class LinearDDE:
    """y' = Σe Ae(t) y^(order)(t − τe(t)), with the entries of `layout`.

    Ae(t) is component e of `coefficients` at t + shifts[e].
    Exponents with a real part below `lowest_rate` have no meaning: see `Field.lowest_rate`.
    `spacing` is the widest panel of a distributed delay's quadrature, and 0 if there is none.
    Component j of `varying_lags` is the layout's varying lag number j. `moving_window` says that
    some of those are the nodes of a quadrature. `local` scales the units through deep troughs.
    `singular` is the error of the coefficients' integral, if no mesh could fit them at a cusp.
    """

    layout: Layout
    coefficients: Periodic
    shifts: Array
    lowest_rate: float = -np.inf
    spacing: float = 0.0
    varying_lags: Periodic | None = None
    moving_window: bool = False
    local: LocalUnits | None = None
    singular: float = 0.0

    @property
    def period(self) -> float:
        return self.coefficients.period

    @cached
    def lags(self) -> Lags:
        return Lags(self.layout, self.varying_lags)

    def at(self, times: Array) -> Array:
        """The coefficients Ae, of shape (entries, times)."""
        return self.coefficients.read(times, np.arange(self.shifts.size), self.shifts)

    def each(self, entries: Array, times: Array) -> Array:
        """Ae(t), for entries and times that broadcast together."""
        return self.coefficients.each(entries, times + self.shifts[entries])

    def shifted(self, origin: float) -> LinearDDE:
        """The same equation, with the time `origin` as its new zero."""
        lags = None if self.varying_lags is None else self.varying_lags.shifted(origin)
        local = None if self.local is None else self.local.shifted(origin)
        coefficients = self.coefficients.shifted(origin)
        return replace(self, coefficients=coefficients, varying_lags=lags, local=local)

    def units(self, mesh: Mesh) -> Array:
        """The unit of each state, in a shape that broadcasts to (nodes, states)."""
        scale = self.layout.scale
        return scale if self.local is None else scale * self.local(mesh.nodes)

    def in_squared_units(self, function: Periodic) -> Periodic:
        """An adjoint times the squares of the units, which gives it the units of a deviation."""
        if self.local is None:
            return function.map(lambda series: series * self.layout.scale**2)
        mesh = function.mesh
        return Periodic.from_nodes(mesh, function(mesh.nodes) * self.units(mesh) ** 2)

    def errors(self, solution: Periodic) -> Array:
        """The estimated error of a solution in each of its intervals."""
        levelled = solution if self.local is None else self.local.levelled(solution)
        return levelled.errors(self.layout.scale)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_last"}

    def on(self, mesh: Mesh) -> Collocation:
        """The collocation on a mesh. The last one is kept if it is small: solves often share it."""
        last: Collocation | None = self.__dict__.get("_last")
        if last is None or last.mesh is not mesh:
            nodes = mesh.inner_nodes if self.coefficients.jumps else mesh.nodes
            values = mesh.unrounded(self.at(nodes).T).T
            terms = [] if self.layout.all_plain else self._terms(mesh, values)
            local = None if self.local is None else self.local(mesh.nodes)
            last = Collocation(mesh, self.layout, values, terms, local)
            self.__dict__["_last"] = last if last.values.size < _CACHED_VALUES else None
        return last

    @property
    def finest(self) -> float:
        """The width below which a mesh would resolve a quadrature's nodes, and not a solution."""
        return 0.0

    def graded(self, mesh: Mesh, tolerance: float) -> Mesh:
        """The mesh, with edges that close in on any kinks that all solutions are known to have."""
        return mesh

    def panels(self, entries: Array, mesh: Mesh) -> Panels:
        """Gauss rules over a period, on which those entries and what they read are smooth."""
        return Panels.of(self.lags, entries, mesh, self.coefficients.mesh.edges)

    def _terms(self, mesh: Mesh, values: Array) -> list[Terms]:
        """Neutral terms are projected, and the others that are not plain are sampled."""
        layout, terms = self.layout, []
        sampled = ~layout.plain & (layout.orders == 0)
        if self.varying_lags is not None and sampled.any():
            lags = self.varying_lags(mesh.inner_nodes).T
            terms.append(Terms.sampled(mesh, layout, values, sampled, lags))
        if layout.orders.any():
            panels = self.panels(np.flatnonzero(layout.orders), mesh)
            entries, times = panels.entries, panels.times
            reading = Reading.of(layout, entries, times - panels.lags, panels.lags)
            projection = Projection.onto(mesh, times, panels.weights)
            coefficients = self.each(entries[:, None], times)
            terms.append(Terms(mesh, layout, entries, coefficients, reading, projection))
        return terms

    @cached
    def by_parts(self) -> LinearDDE:
        """The entries as they act on an adjoint z, with no derivative left on y.

        For Ce = Ae / (1 − τe'), a neutral entry has ∫ z Ae y'(t − τe) dt = −∫ (z Ce)' y(t − τe) dt.
        So it becomes Ce, whose order of 1 now stands for −z', and a new last entry −Ce' of order 0.
        """
        layout = self.layout
        neutral = np.flatnonzero(layout.orders)
        if not neutral.size:
            return self
        if _jumps(self.coefficients.map(lambda series: series[..., neutral])):
            raise ModelError(
                "The factor of a delayed derivative jumps on this orbit, as at the kink of an Abs, "
                "so the response to a kick jumps at endlessly many phases. Smooth that term."
            )
        varies = (layout.varying[neutral] >= 0).any()
        mesh = self.coefficients.mesh.split(2 if varies else 1)
        times = mesh.points.ravel()
        values = self.at(times)
        speeds = self.lags.speeds(neutral[:, None], times)
        if speeds.min() <= 0:
            raise ModelError(
                "The delay of a neutral term grows as fast as time, or faster, on part of this "
                "orbit, so the response to a kick is infinite at some phases. Make that delay "
                "vary less."
            )
        values[neutral] /= speeds
        fitted = Periodic.from_points(mesh, values.T)
        series = np.concatenate([fitted.series, -fitted.derivative().series[..., neutral]], axis=2)
        entries = np.append(np.arange(layout.rows.size), neutral)
        wider = layout.rearranged(
            entries, layout.rows[entries], layout.columns[entries], layout.scale
        )
        return replace(
            self,
            layout=replace(wider, orders=np.append(layout.orders, np.zeros_like(neutral))),
            coefficients=Periodic(mesh, series),
            shifts=np.zeros(entries.size),
        )

    @cached
    def adjoint(self) -> LinearDDE:
        """The adjoint equation in reversed time, where it too is a delay equation.

        If z solves −z' + λ z = Σe exp(−λ τe) Ae(t + τe)ᵀ z(t + τe), then z(−t) is a null vector of
        this equation's M(λ). Collocating it anew is accurate at every point, which transposing
        the matrix of M(λ) is not. Use only `layout`, `period`, `finest`, `graded`, `errors`
        and `on`.
        """
        forward = self.by_parts
        layout, shifts = adjoint_terms(forward.layout, forward.shifts)
        coefficients = forward.coefficients.reversed()
        # The derivative of a steep coefficient is a spike, which sampling could miss.
        projected = ~layout.plain | (np.arange(layout.rows.size) >= self.layout.rows.size)
        rest = self.lowest_rate, self.spacing
        local = None if self.local is None else self.local.of_adjoint()
        return _Adjoint(
            layout,
            coefficients,
            shifts,
            *rest,
            local=local,
            singular=self.singular,
            forward=forward,
            projected=projected,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Adjoint(LinearDDE):
    """An adjoint in reversed time, whose entries are those of `forward` transposed.

    Where a lag varies, the term at the time u is the sum of z(t) Ae(t) / |1 − τe'(t)| over all t
    with t − τe(t) = u. It is projected, which takes only integrals over t, and those are regular.
    """

    forward: LinearDDE
    projected: Array

    @property
    def finest(self) -> float:
        # Each node of a window that turns back leaves a kink, which the integral does not have.
        turns = self.forward.moving_window and self.forward.lags.turning_points.size
        return _FINEST_OF_PANEL * self.spacing if turns else 0.0

    def graded(self, mesh: Mesh, tolerance: float) -> Mesh:
        if self.finest:
            return mesh
        if self.singular and self.shifts.any():
            # A mode's mesh closes in on its singularities, and an adjoint's lie a delay earlier.
            mesh = mesh.no_narrower(_COARSE * self.period)
        return mesh.with_edges(-self.forward.lags.kink_edges(tolerance))

    def _terms(self, mesh: Mesh, values: Array) -> list[Terms]:
        forward = self.forward
        panels = forward.panels(np.flatnonzero(self.projected), mesh.mirrored())
        entries, times = panels.entries, panels.times
        reading = Reading.of(self.layout, entries, -times, panels.lags)
        projection = Projection.onto(mesh, panels.lags - times, panels.weights)
        coefficients = forward.each(entries[:, None], times)
        return [Terms(mesh, self.layout, entries, coefficients, reading, projection)]
