"""Newton's iteration for a forced orbit with kicks or steep layers, on a mesh that moves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.periodic.breaks import edges_at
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
from delaycc.engine.switched.layers import LayerMotion, speeds_of
from delaycc.engine.switched.windows import slopes_across_jumps

# An edge that refinement has made is dropped if it is this part of the period from a knot.
_CROWDING = 1e-7
# Two intervals of a guess become one if their errors are below this part of its swing.
_SMOOTH = 1e-13
# An edge of a guess gives way to a knot that is within this part of an interval beside it.
_GIVES_WAY = 0.3
# A step is short if it moves no echo by this part of the period.
_SHORT = 1e-3


class MovingNewton(Newton):
    """When a step δx moves the edges by s, the new iterate is x + δx + x' s at the time t + s.

    To first order that is x + δx, so the linear problems are the usual ones. Edges move for two
    reasons. The echoes of a kick, at which the slope jumps, move when the period changes. And if
    the family has `layers`, each moves as a whole, which x + δx could do only within its width.

    On the ramp of a kick by J, of the width w, the equation is x' = J / w. With `keep_mesh`, the
    guess is a solution at these numbers.
    """

    def __init__(
        self,
        family: Family,
        guess: Periodic,
        numbers: Array,
        plane: Plane | None,
        keep_mesh: bool = False,
    ) -> None:
        self.family = family
        numbers = np.array(numbers, dtype=float)
        self._kicks = None if family.kicks is None else family.kicks(numbers)
        self._knots = self._knots_at(numbers)
        start = given = guess.retimed(guess.mesh.edges[0] / guess.period, 1.0)
        if not keep_mesh:
            mesh = _mesh_for(given, self._knots.edges, state_units(given, family.floor))
            start = Periodic.from_nodes(mesh, self._sampled(given, mesh))
        # These hold the slope at the nodes and the motion of layers, from one linearization on.
        self._speeds = np.zeros((1, 1))
        self._motion: LayerMotion | None = None
        self._trusted = False
        super().__init__(family, start, numbers, plane)
        self._guess = given

    def _knots_at(self, numbers: Array) -> Knots:
        field, period = self.family.problem(numbers)
        if self._kicks is not None:
            return Knots.of(self._kicks, field, period)
        edges = np.empty(0) if self.family.breaks is None else edges_at(self.family.breaks(numbers))
        return Knots(edges, np.zeros(edges.size), period, crowded=False)

    def _sampled(self, function: Callable[[Array], Array], mesh: Mesh) -> Array:
        return function(mesh.nodes) if self._kicks is None else self._kicks.sampled(function, mesh)

    def _first_values(self) -> Array:
        return self._sampled(self._guess, self._unit)

    def _edges(self, numbers: Array, field: Field, period: float) -> Array:
        return self._trial_mesh.edges

    def _carry(self, values: Array, numbers: Array) -> Array:
        """Move the trial mesh for a step to these values and numbers, and give its own values."""
        period = self.family.problem(numbers)[1]
        if not 0 < period < np.inf:
            raise Diverged("Newton's method left the positive periods.")
        edges, knots = self._unit.edges, self._knots
        if knots.edges.size:
            edges = edges + np.interp(edges, knots.edges, knots.shifts(period)[0])
        if self._motion is not None:
            edges = self._motion.moved(edges, values - self._values)
        self._trial_mesh = Mesh(edges)
        moves = self._trial_mesh.nodes - self._unit.nodes
        return np.asarray(values + self._speeds * moves[:, None])

    def _trial(self, values: Array, numbers: Array) -> Orbit:
        kicks = None if self.family.kicks is None else self.family.kicks(numbers)
        return replace(super()._trial(values, numbers), kicks=kicks)

    def _residual_at(self, values: Array, numbers: Array) -> tuple[Array, Array]:
        """Once an echo has left its edge, a node reads the wrong side of a kick.

        That error would dwarf a short step, which is therefore taken on trust.
        """
        residual, excess = self._carried_residual(values, numbers)
        knots, period = self._knots, self.family.problem(numbers)[1]
        short = knots.lags.max(initial=0) * abs(1 / period - 1 / knots.period) < _SHORT
        self._trusted = short and (knots.crowded or not knots.shifts(period)[1])
        return (0 * residual if self._trusted else residual), excess

    def _carried_residual(self, values: Array, numbers: Array) -> tuple[Array, Array]:
        return super()._residual_at(self._carry(values, numbers), numbers)

    def _place(self, values: Array, numbers: Array) -> None:
        values, old = self._carry(values, numbers), self._knots
        self._unit, period = self._trial_mesh, self.family.problem(numbers)[1]
        if period != old.period and old.lags.any():
            shifts, followed = old.shifts(period)
            self._knots = replace(old, edges=old.edges + shifts, period=period)
            if old.crowded or not followed:
                values = self._remade(values, numbers)
                self._step = max(self._step, float(np.abs(shifts).max()))
        if self._trusted:
            self._step, self._trusted = np.inf, False
        self._trial_mesh, self._speeds, self._motion = self._unit, np.zeros((1, 1)), None
        super()._place(values, numbers)

    def _remade(self, values: Array, numbers: Array) -> Array:
        """Make the mesh anew, since an echo has passed another edge, and give the values on it."""
        function = Periodic.from_nodes(self._unit, values)
        moved, self._knots = self._knots, self._knots_at(numbers)
        known = np.append(moved.edges, self._knots.edges)
        apart = np.abs(self._unit.edges[:, None] - known).min(axis=1) > _CROWDING
        self._unit = Mesh(np.union1d(self._knots.edges, self._unit.edges[apart]))
        return self._sampled(function, self._unit)

    def remesh(self, mesh: Mesh) -> None:
        if mesh is not self.profile.mesh:
            function = Periodic(self._unit, self.profile.series)
            self._unit = Mesh(mesh.edges / self.profile.period)
            self._step = np.inf
            self._spacing = min(self._spacing, 2 / mesh.widths.size)
            self._speeds, self._motion = np.zeros((1, 1)), None
            self._place(self._sampled(function, self._unit), self.numbers)

    def widths(self, profile: Periodic) -> Array:
        widths = self._trial_mesh.widths * profile.period
        if self._kicks is not None:
            widths[self._kicks.ramps(self._unit)] = RAMP * profile.period
        return widths

    def errors(self) -> Array:
        return np.where(self._unit.widths < 2 * RAMP, 0.0, super().errors())

    def refine_quadrature(self, tolerance: float) -> bool:
        """With kicks the windows are exact already. Their fixed rule gives only the Jacobian."""
        return self._kicks is None and super().refine_quadrature(tolerance)

    def _slopes(self, trial: Orbit) -> Array:
        if trial.kicks is None:
            return super()._slopes(trial)
        slopes = slopes_across_jumps(trial)
        jumps = trial.kicks.jumps(trial).T
        slopes = slopes.reshape(len(slopes), -1, DEGREE).copy()
        slopes[:, trial.kicks.ramps(self._unit)] = jumps[..., None] / (RAMP * trial.profile.period)
        return slopes.reshape(len(slopes), -1)

    def _linearized(self, orbit: Orbit) -> tuple[Array, Collocation, Array]:
        grid, profile, mesh = orbit.grid, orbit.profile, orbit.profile.mesh
        self._trial_mesh = self._unit
        self._speeds = speeds_of(Periodic(self._unit, profile.series))
        if self.family.layers:
            self._motion = LayerMotion(self._unit, self._speeds, self.scale, self._knots.edges)
        if orbit.kicks is None:
            return super()._linearized(orbit)
        entries = grid.derivatives(mesh.nodes, orbit.taps(mesh.nodes))[1]
        layout, entries = orbit.kicks.linearized(orbit, layout_of(grid, self.scale), entries)
        slopes = self._slopes(orbit)
        require_finite(slopes, entries)
        return slopes, Collocation(mesh, layout, entries), np.empty((0, *self._values.shape))

    def linearize(self) -> tuple[tuple[Array, Array], Array, Solver]:
        """A plane's condition is taken as a branch measures it, whatever the mesh is here.

        With layers the plane is smooth, and each profile needs its own mesh. Otherwise the plane's
        profile jumps, and needs its own.
        """
        residual, rows, solver = super().linearize()
        if self.plane is None:
            return residual, rows, solver
        normal, unit = self.plane.profile, self._unit

        def projection(function: Periodic) -> float:
            mesh = function.mesh if self.family.layers else normal.mesh
            return float(mesh.weights @ (normal(mesh.nodes) * function(mesh.nodes)).sum(axis=1))

        exact = projection(Periodic(unit, self.profile.series)) - projection(self._guess)
        here = unit.weights @ (rows[-1] * (self._values - self._guess(unit.nodes))).sum(axis=1)
        offset = (exact - here) * (np.arange(len(rows) + residual[1].size) == len(rows) - 1)
        return residual, rows, lambda forcing, means: solver(forcing, means - offset)

    def _slope_in_number(self, j: int, here: tuple[Array, Array]) -> tuple[Array, Array]:
        """The difference is taken to a side on which no echo meets another edge."""
        step = PARAMETER_STEP * self.family.units * (np.arange(self.numbers.size) == j)
        if not self._knots.shifts(self.family.problem(self.numbers + step)[1])[1]:
            step = -step
        there = self._carried_residual(self._values, self.numbers + step)
        return (there[0] - here[0]) / step[j], (there[1] - here[1]) / step[j]

    def tangent(self) -> tuple[Periodic, Array]:
        """The direction of the branch. Its profile jumps at each echo that moves."""
        profile, numbers = super().tangent()
        mesh = profile.mesh
        return Periodic.from_nodes_alone(mesh, profile(mesh.inner_nodes)), numbers


def _mesh_for(guess: Periodic, knots: Array, scale: Array) -> Mesh:
    """The knots, with those edges of a guess of period 1 that it seems to need."""
    widths, edges = guess.mesh.widths, guess.mesh.edges[:-1]
    smooth = (guess.tails()[0] / scale).max(axis=1) < _SMOOTH
    needless = smooth & np.roll(smooth, 1) & (np.arange(widths.size) % 2 == 1)
    needless |= np.roll(widths, 1) < 2 * RAMP
    if not knots.size:
        edges = edges[~needless]
        return Mesh(np.append(edges, edges[0] + 1))
    edges = (edges - knots[0]) % 1 + knots[0]
    reach = np.maximum(_GIVES_WAY * np.maximum(widths, np.roll(widths, 1)), _CROWDING)
    apart = np.abs(edges[:, None] - knots).min(axis=1) > reach
    return Mesh(np.union1d(knots, edges[apart & ~needless]))
