"""Periodic solutions by Newton's method. Free cycles, forced orbits and branches share it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import EPSILON, Array, cached
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.linear import Collocation, Layout
from delaycc.engine.periodic.piecewise import DEGREE, DIFFERENCE, Mesh, Periodic, adapt
from delaycc.errors import ConvergenceError

_MOST_ITERATIONS = 25
_SMALLEST_DAMPING = 1 / 64
# Newton's method converges quadratically, so after a step this small the error is at round-off.
_LAST_STEP = 1e-7
_ROUGH_STEP = 1e-4  # the same, on a mesh that is about to be refined
_COLLAPSE = 1e-3  # of the guess's size: what is left is an equilibrium, and its period is noise
_PARAMETER_STEP = 1e-6  # of a number's unit, for finite differences


class Diverged(ConvergenceError, internal=True):
    """Newton's method found no periodic solution near the guess."""


class Collapsed(Diverged, internal=True):
    """Newton's method shrank the guess to an equilibrium."""


@dataclass(frozen=True, eq=False)
class Orbit:
    """A periodic solution of `grid`, with the unit of each state and its estimated error.

    `numbers` are those of its family. Where angles wind, the field's states are
    profile(t) + winding · t / period. `breaks` are the fractions of the period at which the field
    jumps in time or the orbit has a kink, and the mesh has an edge just before each.
    """

    grid: GridField
    profile: Periodic
    scale: Array
    error: float
    numbers: Array
    winding: Array | None = None
    breaks: Array | None = None

    def jacobian(self, times: Array) -> Array:
        """The entries of the field's Jacobian along the orbit, with the shape (entries, times)."""
        grid = self.linear_grid
        return grid.derivatives(times, grid.taps(self.profile, times, self.winding))[1]

    @cached
    def linear_grid(self) -> GridField:
        """The grid with panels fine enough for any function that the orbit's mesh resolves."""
        if not self.grid.field.distributed:
            return self.grid
        spacing = min(self.grid.spacing, float(np.mean(self.profile.mesh.widths)))
        return GridField(self.grid.field, spacing)

    @cached
    def kinked(self) -> bool:
        """Whether the orbit crosses a switch, so that the field has no Taylor series along it."""
        grid = self.grid
        if grid.field.kinked_reads:
            return True
        if not grid.field.function.switches:
            return False
        times = fine_times(self.profile)
        sides = grid.switches(times, grid.taps(self.profile, times, self.winding)) > 0
        return bool((sides != sides[:, :1]).any())

    def slope(self, times: Array) -> Array:
        """x' at `times`, from the right-hand side, with the shape (times, states)."""
        return self.grid.values(times, self.grid.taps(self.profile, times, self.winding)).T


@dataclass(frozen=True, eq=False)
class Family:
    """Periodic problems that depend on some unknown numbers, such as the period or a parameter.

    `problem(numbers)` gives the field and the period. A free family is autonomous, so one of its
    numbers is fixed by a phase condition. `units` are the sizes of a large change in each number.
    `floor` is the least unit of each state, for when the guess does not show it. `winding` and
    `breaks(numbers)` are those of its orbits.
    """

    problem: Callable[[Array], tuple[Field, float]]
    units: Array
    free: bool
    floor: Array | None = None
    winding: Array | None = None
    breaks: Callable[[Array], Array] | None = None

    @classmethod
    def cycles(cls, field: Field, period: float) -> Family:
        """The limit cycles of an autonomous field. The one number is the period."""
        return cls(lambda numbers: (field, float(numbers[0])), np.array([period]), free=True)

    @classmethod
    def forced(cls, field: Field, period: float) -> Family:
        """The orbits of a field that has this period in time. There are no numbers."""
        return cls(lambda _: (field, period), np.empty(0), free=False)


@dataclass(frozen=True, eq=False)
class Plane:
    """Continuation's condition mean(profile · (x − guess)) + numbers · (c − guess's c) = 0."""

    profile: Periodic
    numbers: Array


def state_units(shape: Periodic, floor: Array | None = None) -> Array:
    """The size of each state's oscillation, but no less than a thousandth of its value."""
    values = shape(shape.mesh.nodes)
    units: Array = np.maximum(np.ptp(values, axis=0), 1e-3 * np.abs(values).max(axis=0))
    if floor is not None:
        units = np.maximum(units, floor)
    return np.where(units > 0, units, units.max() or 1.0)


def solve_orbit(
    family: Family,
    guess: Periodic,
    numbers: Array,
    tolerance: float,
    plane: Plane | None = None,
) -> Orbit:
    """Solve x' = field on a mesh that is refined until the error is below the tolerance.

    The guess's mesh is stretched to the period, with t = 0 staying at the same fraction of it.
    """
    newton = Newton(family, guess, numbers, plane)

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        newton.remesh(mesh)
        newton.run(_ROUGH_STEP)
        while newton.errors().max() <= max(tolerance, 1e-9):
            newton.run(_LAST_STEP)
            if not newton.refine_quadrature(tolerance):
                break
        return newton.profile, newton.errors()

    _, error = adapt(newton.profile.mesh, attempt, tolerance)
    newton.run(_LAST_STEP)
    if (
        family.free and family.winding is None
    ):  # an oscillation far from zero has that many fewer digits
        values = newton.profile(newton.profile.mesh.nodes)
        swing = np.ptp(values, axis=0) / (np.abs(values).max(axis=0) + 1e-300)
        error = max(error, EPSILON / swing.max())
    error, numbers = max(error, newton.error), newton.numbers
    breaks = None if family.breaks is None else family.breaks(numbers)
    return Orbit(newton.grid, newton.profile, newton.scale, error, numbers, family.winding, breaks)


class Newton:
    """Damped Newton iteration on x' − field = 0 at the nodes, and the conditions on the numbers."""

    def __init__(
        self,
        family: Family,
        guess: Periodic,
        numbers: Array,
        plane: Plane | None = None,
    ) -> None:
        self.family, self.plane, self.winding = family, plane, family.winding
        self.numbers = self._first_numbers = np.array(numbers, dtype=float)
        self._guess = guess.retimed(guess.mesh.edges[0] / guess.period, 1.0)
        self._floor = 1e-3 * state_units(guess) if family.floor is None else family.floor
        self._spacing = float(np.mean(self._guess.mesh.widths))  # in periods
        self._grids: tuple[Field, float, GridField] | None = None
        self.error, self._step = 0.0, np.inf
        self._unit = self._guess.mesh
        self._place(self._guess(self._unit.nodes), self.numbers)
        self._size = np.ptp(self._values, axis=0)
        self.scale = state_units(self.profile, self._floor)

    def _problem(self, values: Array, numbers: Array) -> tuple[GridField, Periodic]:
        field, period = self.family.problem(numbers)
        if not 0 < period < np.inf:
            raise Diverged("Newton's method left the positive periods.")
        if self._grids is None:
            self._grids = field, period, GridField(field, self._spacing * period)
        known, first_period, grid = self._grids
        if field is not known or grid.spacing != self._spacing * first_period:
            grid = GridField(field, self._spacing * first_period)
            self._grids = field, first_period, grid
        return grid, Periodic.from_nodes(Mesh(self._unit.edges * period), values)

    def _place(self, values: Array, numbers: Array) -> None:
        self._values, self.numbers = values, numbers
        self.grid, self.profile = self._problem(values, numbers)

    def _residual(self, values: Array, shape: Periodic, slopes: Array) -> Array:
        inner = values.reshape(-1, DEGREE, values.shape[1])
        rises = inner - np.concatenate([inner[-1:, -1:], inner[:-1, -1:]])
        own = DIFFERENCE[:, 1:] @ rises * (2 / shape.mesh.widths)[:, None, None]
        residual: Array = own.reshape(values.shape) - slopes.T
        return residual if self.winding is None else residual + self.winding / shape.period

    def _residual_at(self, values: Array, numbers: Array) -> Array:
        grid, shape = self._problem(values, numbers)
        return self._residual(
            values,
            shape,
            grid.values(shape.mesh.nodes, grid.taps(shape, shape.mesh.nodes, self.winding)),
        )

    def remesh(self, mesh: Mesh) -> None:
        if mesh is not self.profile.mesh:
            self._unit, self._step = Mesh(mesh.edges / mesh.period), np.inf
            self._spacing = min(self._spacing, 2 / mesh.widths.size)
            self._place(self.profile(mesh.nodes), self.numbers)

    def errors(self) -> Array:
        """Each interval's error, in units that shrink where a state comes close to zero."""
        tail, height = self.profile.tails()
        result: Array = (tail / np.clip(height, 1e-4 * self.scale, self.scale)).max(axis=1)
        return result

    def refine_quadrature(self, tolerance: float) -> bool:
        """Halve the panels of the windows, if that changes the field by more than the tolerance."""
        if not self.grid.field.distributed:
            return False
        nodes, finer = self.profile.mesh.nodes, GridField(self.grid.field, self.grid.spacing / 2)
        coarse, fine = (
            grid.values(nodes, grid.taps(self.profile, nodes, self.winding))
            for grid in (self.grid, finer)
        )
        self.error = float((np.abs(fine - coarse).T / self.scale).max()) * self.profile.period / 6
        if self.error <= max(tolerance, 1e-12) or finer.delays.size > 4000:
            return False
        self._spacing, self._step = self._spacing / 2, np.inf
        self._place(self._values, self.numbers)
        return True

    def linearize(self) -> tuple[Array, Array, Callable[[Array, Array], tuple[Array, Array]]]:
        """The residual, the rows of the conditions, and the solver of the bordered Jacobian."""
        grid, shape, k = self.grid, self.profile, self.numbers.size
        slopes, entries = grid.derivatives(
            shape.mesh.nodes, grid.taps(shape, shape.mesh.nodes, self.winding)
        )
        if not (np.isfinite(slopes).all() and np.isfinite(entries).all()):
            raise Diverged("The right-hand side or its derivative is NaN or infinite on the guess.")
        residual = self._residual(self._values, shape, slopes)
        columns = np.empty((k, *self._values.shape))
        for j, step in enumerate(np.diag(_PARAMETER_STEP * self.family.units)):
            ahead = self._residual_at(self._values, self.numbers + step)
            if self.plane is None:  # the column only steers Newton's method
                columns[j] = (ahead - residual) / step[j]
            else:  # it also gives the tangent, from which folds are found
                behind = self._residual_at(self._values, self.numbers - step)
                columns[j] = (ahead - behind) / (2 * step[j])
        rows, corner = np.empty_like(columns), np.zeros((k, k))
        if self.family.free:
            turning = 0 if self.winding is None else self.winding
            rows[0] = (self._guess.derivative()(self._unit.nodes) + turning) / self.scale**2
        if self.plane is not None:
            direction = self.plane.profile
            rows[-1], corner[-1] = (
                direction(self._unit.nodes * direction.period),
                self.plane.numbers,
            )
        collocation = Collocation(shape.mesh, layout_of(grid, self.scale), entries)
        solver = collocation.solver(0.0, 1, columns, rows, corner)
        return residual, rows, solver

    def tangent(self) -> tuple[Periodic, Array]:
        """The direction of the branch in shape and numbers, scaled so that the plane measures 1."""
        residual, _, solver = self.linearize()
        shape, numbers = solver(0 * residual[None], np.eye(self.numbers.size)[-1:])
        return Periodic.from_nodes(self.profile.mesh, shape[0]), numbers[0]

    def run(self, last_step: float) -> None:
        """Iterate until a step is smaller than `last_step`."""
        for _ in range(_MOST_ITERATIONS):
            if self._step <= last_step:
                return
            with np.errstate(all="ignore"):  # a wild step shows as NaN, and is shortened
                self._iterate()
            self.scale = state_units(self.profile, self._floor)
            shrunk = (np.ptp(self._values, axis=0) <= _COLLAPSE * self._size).all()
            if self.family.free and self.winding is None and shrunk:
                raise Collapsed("Newton's method shrank the guess to an equilibrium.")
        raise Diverged("Newton's method did not converge from the guess.")

    def _iterate(self) -> None:
        residual, rows, solver = self.linearize()
        reference = self._guess(self._unit.nodes)

        def correction(
            residual: Array, values: Array, numbers: Array
        ) -> tuple[Array, Array, float]:
            means = np.einsum("kji,ji,j->k", rows, values - reference, self._unit.weights)
            if self.plane is not None:
                means[-1] += self.plane.numbers @ (numbers - self._first_numbers)
            (shape,), (change,) = solver(-residual[None], -means[None])
            sizes = np.abs(np.append(shape / self.scale, change / self.family.units))
            return shape, change, float(sizes.max())

        shape, change, size = correction(residual, self._values, self.numbers)
        damping = min(1.0, 0.3 / max(np.abs(change / self.family.units).max(initial=0), 1e-300))
        while damping >= _SMALLEST_DAMPING and np.isfinite(size):
            values, numbers = self._values + damping * shape, self.numbers + damping * change
            if size <= _LAST_STEP:
                self._step = size
                return self._place(values, numbers)
            # Deuflhard's test: the next correction, with this Jacobian, must be smaller.
            more, extra, rest = correction(self._residual_at(values, numbers), values, numbers)
            if rest < (1 - damping / 4) * size:
                self._step = np.inf
                if damping == 1 and rest < 0.05 * size:
                    values, numbers = values + more, numbers + extra
                    self._step = rest * np.sqrt(max(1.0, 1 / size)) if rest > 1e-11 else rest
                return self._place(values, numbers)
            damping /= 2
        raise Diverged("Newton's method did not converge from the guess.")


def layout_of(grid: GridField, scale: Array) -> Layout:
    rows, taps = grid.pattern
    return Layout(rows, grid.states[taps], grid.delays[taps], scale)
