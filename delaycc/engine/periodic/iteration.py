"""Newton's iteration for a periodic solution on one mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField, with_reach
from delaycc.engine.periodic.border import conserved_border, phase_rows
from delaycc.engine.periodic.collocation import Collocation, collocate
from delaycc.engine.periodic.mesh import DEGREE, DIFFERENCE, Mesh
from delaycc.engine.periodic.orbits import LEAST_UNIT, Family, Orbit, Plane, state_units
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import ConvergenceError

Solver = Callable[[Array, Array], tuple[Array, Array]]

# Sizes of steps and errors are in the units of the states and of the family's numbers.

# A guess that needs more iterations, or more damping, is too far from any solution.
_MOST_ITERATIONS = 25
_SMALLEST_DAMPING = 1 / 64
# A step changes no number by more than this, since the period or a parameter acts very nonlinearly.
_LONGEST_STEP = 0.3
# Newton's method converges quadratically, so after a step this small the error is at round-off.
LAST_STEP = 1e-7
# A second correction that is below this part of the first is taken too, with the same Jacobian.
_FAST_CONTRACTION = 0.05
# A correction below this is rounding noise, and says nothing about the rate of convergence.
_NOISY_STEP = 1e-11
# An oscillation that shrinks to this part of the guess is an equilibrium, and its period is noise.
_COLLAPSE = 1e-3
# Finite differences in a number take this step, which balances truncation against rounding.
PARAMETER_STEP = 1e-6
# Where a state comes close to zero its error is relative to its value, down to this many units.
_LEAST_HEIGHT = 1e-4
# The quadrature of a window is not refined past this error, which is that of rounding its sum.
_QUADRATURE_NOISE = 1e-12
# Nor is it refined past this many taps, each of which is a delayed term in the Jacobian.
_MOST_TAPS = 4000


class Diverged(ConvergenceError, internal=True):
    """Newton's method found no periodic solution near the guess."""


class Collapsed(Diverged, internal=True):
    """Newton's method shrank the guess to an equilibrium."""


def require_finite(*arrays: Array) -> None:
    if not all(np.isfinite(values).all() for values in arrays):
        raise Diverged("The right-hand side or its derivative is NaN or infinite on the guess.")


class Newton:
    """Damped Newton iteration on x' − field = 0 at the nodes, and the conditions on the numbers.

    Each step solves for a change δx, of profile (nodes, states), and δc in the k numbers:

        M(0) δx + Σj δc[j] ∂(x' − field)/∂c[j] = −(x' − field).

    A free family adds the phase condition mean(guess' · (x − guess) / scale²) = 0, each generator
    adds the same with G guess + g for guess', and a `plane` adds its condition. Each conserved
    quantity adds the condition that it has its value, and an unknown force along its gradient. On a
    periodic solution that force must vanish, and `leak` is what is left of it.

    The mesh is kept in units of the period, and stretches with it.
    """

    def __init__(
        self,
        family: Family,
        guess: Periodic,
        numbers: Array,
        plane: Plane | None = None,
    ) -> None:
        self.family = family
        self.plane = plane
        self.numbers = self._first_numbers = np.array(numbers, dtype=float)
        self._guess = guess.retimed(guess.mesh.edges[0] / guess.period, 1.0)
        self._floor = LEAST_UNIT * state_units(guess) if family.floor is None else family.floor
        # This is the width of a quadrature panel, in periods.
        self._spacing = float(np.mean(self._guess.mesh.widths))
        self._grids: tuple[Field, float, GridField] | None = None
        self.error = 0.0
        self.leak = 0.0
        self._step = np.inf
        self._unit = self._guess.mesh
        self.scale = state_units(guess, self._floor)
        self._place(self._first_values(), self.numbers)
        self._size = np.ptp(self._values, axis=0)
        self.scale = state_units(self.profile, self._floor)

    def _first_values(self) -> Array:
        return self._guess(self._unit.nodes)

    def _edges(self, numbers: Array, field: Field, period: float) -> Array:
        """The edges of the mesh, in periods."""
        return self._unit.edges

    def _slopes(self, trial: Orbit) -> Array:
        """The field at the nodes, with the shape (states, nodes)."""
        return trial.slope(trial.profile.mesh.nodes).T

    def _linearized(self, orbit: Orbit) -> tuple[Array, Collocation, Array]:
        """The same with M(0), and the rows of any conditions that a subclass adds."""
        grid, mesh = orbit.grid, orbit.profile.mesh
        taps = orbit.taps(mesh.nodes)
        slopes, entries = grid.derivatives(mesh.nodes, taps)
        require_finite(slopes, entries)
        none = np.empty((0, *self._values.shape))
        return slopes, collocate(grid, mesh, taps, entries, self.scale), none

    def _trial(self, values: Array, numbers: Array) -> Orbit:
        """The function with these values at the nodes, as an orbit that need not be a solution."""
        family = self.family
        field, period = family.problem(numbers)
        if not 0 < period < np.inf:
            raise Diverged("Newton's method left the positive periods.")
        profile = Periodic.from_nodes(Mesh(self._edges(numbers, field, period) * period), values)
        winding = family.winding_at(numbers, period)
        known, first_period, grid = self._grids or (None, period, None)
        if grid is None or field is not known or grid.spacing != self._spacing * first_period:
            grid = GridField(with_reach(field, profile, winding), self._spacing * first_period)
            self._grids = field, first_period, grid
        return Orbit(
            grid,
            profile,
            self.scale,
            np.inf,
            numbers,
            winding,
            generators=family.generators,
            free=family.free,
            conserved=None if family.conserved is None else family.conserved(field),
        )

    def _place(self, values: Array, numbers: Array) -> None:
        self._values, self.numbers = values, numbers
        self.orbit = self._trial(values, numbers)
        self.grid, self.profile = self.orbit.grid, self.orbit.profile

    def widths(self, profile: Periodic) -> Array:
        """The true widths of a trial's intervals. Its edges are rounded anew for each period."""
        return self._unit.widths * profile.period

    def _residual(self, values: Array, trial: Orbit, slopes: Array) -> tuple[Array, Array]:
        """x' − field at the nodes, and the excess of each conserved quantity."""
        profile = trial.profile
        inner = values.reshape(-1, DEGREE, values.shape[1])
        rises = inner - np.concatenate([inner[-1:, -1:], inner[:-1, -1:]])
        derivative = DIFFERENCE[:, 1:] @ rises * (2 / self.widths(profile))[:, None, None]
        residual: Array = derivative.reshape(values.shape) - profile.mesh.unrounded(slopes.T)
        if trial.winding is not None:
            residual += trial.winding / profile.period
        return residual, np.empty(0) if trial.conserved is None else trial.conserved.excess(trial)

    def _residual_at(self, values: Array, numbers: Array) -> tuple[Array, Array]:
        trial = self._trial(values, numbers)
        return self._residual(values, trial, self._slopes(trial))

    def remesh(self, mesh: Mesh) -> None:
        if mesh is not self.profile.mesh:
            self._unit = Mesh(mesh.edges / mesh.period)
            self._step = np.inf
            self._spacing = min(self._spacing, 2 / mesh.widths.size)
            self._place(self.profile(mesh.nodes), self.numbers)

    def errors(self) -> Array:
        """Each interval's error, in units that shrink where a state comes close to zero."""
        return self._errors_of(self.profile)

    def forecast(self, mesh: Mesh) -> Array:
        """The errors to expect on a finer mesh, from the field along the present iterate."""
        return self._errors_of(self.profile.with_slopes(mesh, self.orbit.slope(mesh.nodes)))

    def _errors_of(self, profile: Periodic) -> Array:
        tail, height = profile.tails()
        result: Array = (tail / np.clip(height, _LEAST_HEIGHT * self.scale, self.scale)).max(axis=1)
        return result

    def refine_quadrature(self, tolerance: float) -> bool:
        """Halve the panels of the windows, if that changes the field by more than the tolerance."""
        if not self.grid.field.distributed:
            return False
        nodes = self.profile.mesh.nodes
        finer = GridField(self.grid.field, self.grid.spacing / 2)
        coarse, fine = (
            grid.values(nodes, grid.taps(self.profile, nodes, self.orbit.winding))
            for grid in (self.grid, finer)
        )
        # An error in the slope moves the state for about one radian, a sixth of the period.
        self.error = float((np.abs(fine - coarse).T / self.scale).max()) * self.profile.period / 6
        if self.error <= max(tolerance, _QUADRATURE_NOISE) or finer.delays.size > _MOST_TAPS:
            return False
        self._spacing /= 2
        self._step = np.inf
        self._place(self._values, self.numbers)
        return True

    def linearize(self) -> tuple[tuple[Array, Array], Array, Solver]:
        """The residual, the rows of the numbers' conditions, and the bordered Jacobian's solver.

        The border holds the numbers first, and then the conserved quantities.
        """
        orbit = replace(self.orbit, scale=self.scale)
        slopes, collocation, added = self._linearized(orbit)
        unknown = self.numbers.size
        k = unknown - len(added)
        residual = self._residual(self._values, orbit, slopes)
        total = k + residual[1].size
        columns = np.empty((total, *self._values.shape))
        corner = np.zeros((total, total))
        for j in range(unknown):
            columns[j], corner[k:, j] = self._slope_in_number(j, residual)
        rows = np.empty_like(columns)
        rows[: orbit.trivial] = phase_rows(self.family, self._guess, self._unit.nodes, self.scale)
        if self.plane is not None:
            direction = self.plane.profile
            rows[k - 1] = direction(self._unit.nodes * direction.period)
            corner[k - 1, :unknown] = self.plane.numbers
        rows[k:unknown] = added
        if orbit.conserved is not None:
            columns[unknown:], rows[unknown:] = conserved_border(orbit, collocation)
        return residual, rows[:k], collocation.solver(0.0, 1, columns, rows, corner)

    def _slope_in_number(self, j: int, here: tuple[Array, Array]) -> tuple[Array, Array]:
        """The derivative of both parts of the residual by one number."""
        step = PARAMETER_STEP * self.family.units * (np.arange(self.numbers.size) == j)
        ahead = self._residual_at(self._values, self.numbers + step)
        # The column only steers Newton's method, so a one-sided difference will do.
        behind = here
        length = step[j]
        if self.plane is not None:
            # The column also gives the tangent, from which folds are found.
            behind = self._residual_at(self._values, self.numbers - step)
            length = 2 * step[j]
        return (ahead[0] - behind[0]) / length, (ahead[1] - behind[1]) / length

    def tangent(self) -> tuple[Periodic, Array]:
        """The direction of the branch in profile and numbers, scaled so that the plane gives 1."""
        (residual, excess), rows, solver = self.linearize()
        k = len(rows)
        motion, numbers = solver(0 * residual[None], np.eye(k + excess.size)[k - 1 : k])
        return Periodic.from_nodes(self.profile.mesh, motion[0]), numbers[0, :k]

    def run(self, last_step: float) -> None:
        """Iterate until a step is smaller than `last_step`."""
        for _ in range(_MOST_ITERATIONS):
            if self._step <= last_step:
                return
            # A wild step shows as NaN, and is shortened.
            with np.errstate(all="ignore"):
                self._iterate()
            self.scale = state_units(self.profile, self._floor)
            shrunk = (np.ptp(self._values, axis=0) <= _COLLAPSE * self._size).all()
            if self.family.free and self.family.winding is None and shrunk:
                raise Collapsed("Newton's method shrank the guess to an equilibrium.")
        raise Diverged("Newton's method did not converge from the guess.")

    def _iterate(self) -> None:
        residual, rows, solver = self.linearize()
        reference = self._guess(self._unit.nodes)

        def correction(
            residual: tuple[Array, Array], values: Array, numbers: Array
        ) -> tuple[Array, Array, float]:
            means = np.einsum("kji,ji,j->k", rows, values - reference, self._unit.weights)
            if self.plane is not None:
                means[-1] += self.plane.numbers @ (numbers - self._first_numbers)
            (motion,), (border,) = solver(-residual[0][None], -np.append(means, residual[1])[None])
            change, forces = np.split(border, [numbers.size])
            self.leak = float(np.abs(forces).max(initial=0))
            sizes = np.abs(np.append(motion / self.scale, change / self.family.units))
            return motion, change, float(sizes.max())

        motion, change, size = correction(residual, self._values, self.numbers)
        largest = np.abs(change / self.family.units).max(initial=0)
        damping = min(1.0, _LONGEST_STEP / max(largest, 1e-300))
        while damping >= _SMALLEST_DAMPING and np.isfinite(size):
            values, numbers = self._values + damping * motion, self.numbers + damping * change
            if size <= LAST_STEP:
                self._step = size
                self._place(values, numbers)
                return
            # Deuflhard's test: the next correction, with this Jacobian, must be smaller.
            more, extra, rest = correction(self._residual_at(values, numbers), values, numbers)
            if rest < (1 - damping / 4) * size:
                self._step = np.inf
                if damping == 1 and rest < _FAST_CONTRACTION * size:
                    values, numbers = values + more, numbers + extra
                    self._step = rest * np.sqrt(max(1.0, 1 / size)) if rest > _NOISY_STEP else rest
                self._place(values, numbers)
                return
            damping /= 2
        raise Diverged("Newton's method did not converge from the guess.")
