"""Newton's iteration for a forced orbit that is kicked at given times."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.periodic.collocation import Collocation
from delaycc.engine.periodic.iteration import (
    PARAMETER_STEP,
    Diverged,
    Newton,
    Solver,
    require_finite,
)
from delaycc.engine.periodic.layout import layout_of
from delaycc.engine.periodic.mesh import DEGREE, Mesh
from delaycc.engine.periodic.orbits import Family, Orbit, Plane, state_units
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.switched.itinerary import RAMP
from delaycc.engine.switched.kicks import Knots

# Two intervals of a guess become one if their errors are below this part of its swing.
_SMOOTH = 1e-12
# An edge of a guess gives way to a knot that is within this part of an interval beside it.
_GIVES_WAY = 0.3
# An edge that refinement has made is dropped if it is this part of the period from a knot.
_CROWDING = 1e-6


class KickedNewton(Newton):
    """On the ramp of a kick by J, of the width w, the equation is x' = J / w.

    The kicks keep their fractions of the period, but their echoes move when the period changes,
    and the slope jumps at those. So the mesh moves with them, and each node's value follows the
    slope on its own side. A change of the unknowns then still means one at a fixed time.
    With `keep_mesh`, the guess is a solution at these numbers.
    """

    def __init__(
        self,
        family: Family,
        guess: Periodic,
        numbers: Array,
        plane: Plane | None,
        keep_mesh: bool = False,
    ) -> None:
        assert family.kicks is not None
        self._kicks_at = family.kicks
        numbers = np.array(numbers, dtype=float)
        kicks = self._kicks_at(numbers)
        self._knots = Knots.of(kicks, *family.problem(numbers))
        given = guess.retimed(guess.mesh.edges[0] / guess.period, 1.0)
        start = given
        if not keep_mesh:
            mesh = _mesh_for(given, self._knots, state_units(given, family.floor))
            start = Periodic.from_nodes(mesh, kicks.sampled(given, mesh))
        self._kicks = kicks
        self._speeds = np.zeros((start.mesh.nodes.size, start.size))
        super().__init__(family, start, numbers, plane)
        self._guess = given

    def _first_values(self) -> Array:
        return self._kicks.sampled(self._guess, self._unit)

    def _edges(self, numbers: Array, field: Field, period: float) -> Array:
        edges, knots = self._unit.edges, self._knots
        result: Array = edges + np.interp(edges, knots.edges, knots.shifts(period)[0])
        return result

    def _carried(self, values: Array, numbers: Array) -> tuple[Mesh, Array]:
        """The mesh of period 1 for other numbers, and the values at its nodes."""
        field, period = self.family.problem(numbers)
        if not 0 < period < np.inf:
            raise Diverged("Newton's method left the positive periods.")
        mesh = Mesh(self._edges(numbers, field, period))
        return mesh, values + self._speeds * (mesh.nodes - self._unit.nodes)[:, None]

    def _trial(self, values: Array, numbers: Array) -> Orbit:
        return replace(super()._trial(values, numbers), kicks=self._kicks_at(numbers))

    def _residual_at(self, values: Array, numbers: Array) -> tuple[Array, Array]:
        return super()._residual_at(self._carried(values, numbers)[1], numbers)

    def _place(self, values: Array, numbers: Array) -> None:
        field, period = self.family.problem(numbers)
        if period != self._knots.period:
            old = self._knots
            shifts, followed = old.shifts(period)
            self._unit, values = self._carried(values, numbers)
            self._knots = replace(old, edges=old.edges + shifts, period=period)
            if old.crowded or not followed:
                # An echo has passed another edge, so the mesh is made anew.
                function = Periodic.from_nodes(self._unit, values)
                moved, self._knots = self._knots, Knots.of(self._kicks, field, period)
                known = np.append(moved.edges, self._knots.edges)
                apart = np.abs(self._unit.edges[:, None] - known).min(axis=1) > _CROWDING
                self._unit = Mesh(np.union1d(self._knots.edges, self._unit.edges[apart]))
                values = self._kicks.sampled(function, self._unit)
                self._step = max(self._step, float(np.abs(shifts).max()))
        self._speeds = np.zeros_like(values)
        super()._place(values, numbers)

    def remesh(self, mesh: Mesh) -> None:
        if mesh is not self.profile.mesh:
            function = Periodic(self._unit, self.profile.series)
            self._unit = Mesh(mesh.edges / self.profile.period)
            self._step = np.inf
            self._place(self._kicks.sampled(function, self._unit), self.numbers)

    def widths(self, profile: Periodic) -> Array:
        widths = profile.mesh.widths.copy()
        widths[self._kicks.ramps(self._unit)] = RAMP * profile.period
        return widths

    def errors(self) -> Array:
        return np.where(self._unit.widths < 2 * RAMP, 0.0, super().errors())

    def _slopes(self, trial: Orbit) -> Array:
        return self._with_ramps(trial, super()._slopes(trial))

    def _with_ramps(self, trial: Orbit, slopes: Array) -> Array:
        kicks = self._kicks_at(trial.numbers)
        ramps = kicks.jumps(trial.profile, trial.winding).T / (RAMP * trial.profile.period)
        slopes = slopes.reshape(len(slopes), -1, DEGREE).copy()
        slopes[:, kicks.ramps(self._unit)] = ramps[..., None]
        return slopes.reshape(len(slopes), -1)

    def _linearized(self, orbit: Orbit) -> tuple[Array, Collocation, Array]:
        grid, profile, mesh = orbit.grid, orbit.profile, orbit.profile.mesh
        slopes, entries = grid.derivatives(mesh.nodes, orbit.taps(mesh.nodes))
        self._speeds = slopes.T * mesh.period - (0 if orbit.winding is None else orbit.winding)
        layout, entries = self._kicks_at(orbit.numbers).linearized(
            profile, orbit.winding, mesh, layout_of(grid, self.scale), entries
        )
        slopes = self._with_ramps(orbit, slopes)
        require_finite(slopes, entries)
        return slopes, Collocation(mesh, layout, entries), np.empty((0, *self._values.shape))

    def linearize(self) -> tuple[tuple[Array, Array], Array, Solver]:
        """A plane's condition is taken on that plane's own mesh, where a branch measures steps.

        On this mesh its quadrature would differ, since the plane's profile jumps at other times.
        """
        residual, rows, solver = super().linearize()
        if self.plane is None:
            return residual, rows, solver
        normal, unit = self.plane.profile, self._unit
        fractions = normal.mesh.nodes / normal.period
        change = Periodic(unit, self.profile.series)(fractions) - self._guess(fractions)
        exact = normal.mesh.weights @ (normal(normal.mesh.nodes) * change).sum(axis=1)
        here = unit.weights @ (rows[-1] * (self._values - self._guess(unit.nodes))).sum(axis=1)
        offset = (exact - here) * (np.arange(len(rows) + residual[1].size) == len(rows) - 1)
        return residual, rows, lambda forcing, means: solver(forcing, means - offset)

    def _slope_in_number(self, j: int, here: tuple[Array, Array]) -> tuple[Array, Array]:
        """The difference is taken to a side on which no echo meets another edge."""
        step = PARAMETER_STEP * self.family.units * (np.arange(self.numbers.size) == j)
        if not self._knots.shifts(self.family.problem(self.numbers + step)[1])[1]:
            step = -step
        there = self._residual_at(self._values, self.numbers + step)
        return (there[0] - here[0]) / step[j], (there[1] - here[1]) / step[j]

    def tangent(self) -> tuple[Periodic, Array]:
        """The direction of the branch. Its profile jumps at each echo that moves."""
        profile, numbers = super().tangent()
        mesh = profile.mesh
        return Periodic.from_nodes_alone(mesh, profile(mesh.inner_nodes)), numbers


def _mesh_for(guess: Periodic, knots: Knots, scale: Array) -> Mesh:
    """The knots, with those edges of a guess of period 1 that it seems to need."""
    widths, start = guess.mesh.widths, knots.edges[0]
    edges = (guess.mesh.edges[:-1] - start) % 1 + start
    smooth = (guess.tails()[0] / scale).max(axis=1) < _SMOOTH
    needless = smooth & np.roll(smooth, 1) & (np.arange(widths.size) % 2 == 1)
    reach = np.maximum(_GIVES_WAY * np.maximum(widths, np.roll(widths, 1)), _CROWDING)
    apart = np.abs(edges[:, None] - knots.edges).min(axis=1) > reach
    return Mesh(np.union1d(knots.edges, edges[apart & ~needless]))
