"""Periodic solutions by Newton's method. Free cycles, forced orbits and branches share it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import EPSILON, Array, cached
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.landmarks import fine_times
from delaycc.engine.linear import Collocation, Layout, LinearDDE
from delaycc.engine.periodic import DEGREE, DIFFERENCE, Mesh, Periodic, adapt, approximate
from delaycc.errors import ConvergenceError

_MOST_ITERATIONS = 25
_SMALLEST_DAMPING = 1 / 64
# Newton's method converges quadratically, so after a step this small the error is at round-off.
_LAST_STEP = 1e-7
_ROUGH_STEP = 1e-4  # the same, on a mesh that is about to be refined
_COLLAPSE = 1e-3  # of the guess's size: what is left is an equilibrium, and its period is noise
_PARAMETER_STEP = 1e-6  # of a number's unit, for finite differences


class Diverged(ConvergenceError):
    """Newton's method found no periodic solution near the guess."""


class Collapsed(Diverged):
    """Newton's method shrank the guess to an equilibrium."""


@dataclass(frozen=True, eq=False)
class Orbit:
    """A periodic solution of `grid`, with the unit of each state and its estimated error."""

    grid: GridField
    shape: Periodic
    scale: Array
    error: float
    numbers: Array

    @cached
    def linear_grid(self) -> GridField:
        """The grid with panels fine enough for any function that the orbit's mesh resolves."""
        if not self.grid.field.windows:
            return self.grid
        spacing = min(self.grid.spacing, float(np.mean(self.shape.mesh.widths)))
        return GridField(self.grid.field, spacing)

    @cached
    def kinked(self) -> bool:
        """Whether the orbit crosses a switch, so that the field has no Taylor series along it."""
        grid = self.grid
        if any(window.kinked for window in grid.field.windows):
            return True
        if not grid.field.function.switches:
            return False
        times = fine_times(self.shape)
        sides = grid.switches(times, grid.taps(self.shape, times)) > 0
        return bool((sides != sides[:, :1]).any())

    def slope(self, times: Array) -> Array:
        """x' at `times`, from the right-hand side, with the shape (times, states)."""
        return self.grid.values(times, self.grid.taps(self.shape, times)).T


@dataclass(frozen=True, eq=False)
class Family:
    """Periodic problems that depend on some unknown numbers, such as the period or a parameter.

    `problem(numbers)` gives the field and the period. A free family is autonomous, so one of its
    numbers is fixed by a phase condition. `units` are the sizes of a large change in each number.
    `floor` is the least unit of each state, for when the guess does not show it.
    """

    problem: Callable[[Array], tuple[Field, float]]
    units: Array
    free: bool
    floor: Array | None = None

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
    """The condition mean(shape · (x − guess)) + numbers · (c − guess's c) = 0, for continuation."""

    shape: Periodic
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
    drift: Array | None = None,
) -> Orbit:
    """Solve x' = field on a mesh that is refined until the error is below the tolerance.

    The guess's mesh is stretched to the period, with t = 0 staying at the same fraction of it.
    With `drift`, the field's states are x + drift · t / period: use it for an angle that winds.
    """
    newton = Newton(family, guess, numbers, plane, drift)

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        newton.remesh(mesh)
        newton.run(_ROUGH_STEP)
        while newton.errors().max() <= max(tolerance, 1e-9):
            newton.run(_LAST_STEP)
            if not newton.refine_quadrature(tolerance):
                break
        return newton.shape, newton.errors()

    _, error = adapt(newton.shape.mesh, attempt, tolerance)
    newton.run(_LAST_STEP)
    if family.free and drift is None:  # an oscillation far from zero has that many fewer digits
        values = newton.shape(newton.shape.mesh.nodes)
        swing = np.ptp(values, axis=0) / (np.abs(values).max(axis=0) + 1e-300)
        error = max(error, EPSILON / swing.max())
    return Orbit(newton.grid, newton.shape, newton.scale, max(error, newton.error), newton.numbers)


class Newton:
    """Damped Newton iteration on x' − field = 0 at the nodes, and the conditions on the numbers."""

    def __init__(
        self,
        family: Family,
        guess: Periodic,
        numbers: Array,
        plane: Plane | None = None,
        drift: Array | None = None,
    ) -> None:
        self.family, self.plane, self.drift = family, plane, drift
        self.numbers = self._first_numbers = np.array(numbers, dtype=float)
        self._guess = guess.retimed(guess.mesh.edges[0] / guess.period, 1.0)
        self._floor = 1e-3 * state_units(guess) if family.floor is None else family.floor
        self._spacing = float(np.mean(self._guess.mesh.widths))  # in periods
        self._grids: tuple[Field, float, GridField] | None = None
        self.error, self._step = 0.0, np.inf
        self._unit = self._guess.mesh
        self._place(self._guess(self._unit.nodes), self.numbers)
        self._size = np.ptp(self._values, axis=0)
        self.scale = state_units(self.shape, self._floor)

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
        self.grid, self.shape = self._problem(values, numbers)

    def _residual(self, values: Array, shape: Periodic, slopes: Array) -> Array:
        inner = values.reshape(-1, DEGREE, values.shape[1])
        rises = inner - np.concatenate([inner[-1:, -1:], inner[:-1, -1:]])
        own = DIFFERENCE[:, 1:] @ rises * (2 / shape.mesh.widths)[:, None, None]
        residual: Array = own.reshape(values.shape) - slopes.T
        return residual if self.drift is None else residual + self.drift / shape.period

    def _residual_at(self, values: Array, numbers: Array) -> Array:
        grid, shape = self._problem(values, numbers)
        return self._residual(
            values,
            shape,
            grid.values(shape.mesh.nodes, grid.taps(shape, shape.mesh.nodes, self.drift)),
        )

    def remesh(self, mesh: Mesh) -> None:
        if mesh is not self.shape.mesh:
            self._unit, self._step = Mesh(mesh.edges / mesh.period), np.inf
            self._spacing = min(self._spacing, 2 / mesh.widths.size)
            self._place(self.shape(mesh.nodes), self.numbers)

    def errors(self) -> Array:
        """Each interval's error, in units that shrink where a state comes close to zero."""
        tail, height = self.shape.tails()
        result: Array = (tail / np.clip(height, 1e-4 * self.scale, self.scale)).max(axis=1)
        return result

    def refine_quadrature(self, tolerance: float) -> bool:
        """Halve the panels of the windows, if that changes the field by more than the tolerance."""
        if not self.grid.field.windows:
            return False
        nodes, finer = self.shape.mesh.nodes, GridField(self.grid.field, self.grid.spacing / 2)
        coarse, fine = (
            grid.values(nodes, grid.taps(self.shape, nodes, self.drift))
            for grid in (self.grid, finer)
        )
        self.error = float((np.abs(fine - coarse).T / self.scale).max()) * self.shape.period / 6
        if self.error <= max(tolerance, 1e-12) or finer.delays.size > 4000:
            return False
        self._spacing, self._step = self._spacing / 2, np.inf
        self._place(self._values, self.numbers)
        return True

    def linearize(self) -> tuple[Array, Array, Callable[[Array, Array], tuple[Array, Array]]]:
        """The residual, the rows of the conditions, and the solver of the bordered Jacobian."""
        grid, shape, k = self.grid, self.shape, self.numbers.size
        slopes, entries = grid.derivatives(
            shape.mesh.nodes, grid.taps(shape, shape.mesh.nodes, self.drift)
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
            turning = 0 if self.drift is None else self.drift
            rows[0] = (self._guess.derivative()(self._unit.nodes) + turning) / self.scale**2
        if self.plane is not None:
            direction = self.plane.shape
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
        return Periodic.from_nodes(self.shape.mesh, shape[0]), numbers[0]

    def run(self, last_step: float) -> None:
        """Iterate until a step is smaller than `last_step`."""
        for _ in range(_MOST_ITERATIONS):
            if self._step <= last_step:
                return
            with np.errstate(all="ignore"):  # a wild step shows as NaN, and is shortened
                self._iterate()
            self.scale = state_units(self.shape, self._floor)
            shrunk = (np.ptp(self._values, axis=0) <= _COLLAPSE * self._size).all()
            if self.family.free and self.drift is None and shrunk:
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


def variational_equation(orbit: Orbit, tolerance: float, drift: Array | None = None) -> LinearDDE:
    """The equation for small deviations from an orbit."""
    grid, shape = orbit.linear_grid, orbit.shape

    def entries(times: Array) -> Array:
        values = grid.derivatives(times, grid.taps(shape, times, drift))[1].T
        if not np.isfinite(values).all():
            raise ConvergenceError(
                "The derivative of the right-hand side is infinite or NaN on the cycle, as that of "
                "sqrt(x) is at 0, so the cycle has no linearization. Smooth that term."
            )
        return values

    layout = layout_of(grid, orbit.scale)
    layout = layout_of(
        grid, _balanced(layout, np.abs(entries(shape.mesh.nodes)).max(axis=0), shape)
    )

    def errors(fitted: Periodic) -> Array:
        # An error in A acts through its integral, and one in a large A relative to A.
        tail, height = fitted.tails()
        reach = np.maximum(height, 1 / (fitted.mesh.widths[:, None] * layout.ratios))
        result: Array = (tail / reach).max(axis=1, initial=0)
        return result

    coefficients, _ = approximate(entries, shape.mesh, tolerance, errors)
    shifts = np.zeros(layout.rows.size)
    return LinearDDE(layout, coefficients, shifts, grid.field.lowest_rate, grid.widest_panel)


def _balanced(layout: Layout, sizes: Array, shape: Periodic) -> Array:
    """Units for deviations. A state that rests at zero has no unit from the cycle.

    It gets the size at which it would move another state by that state's unit in a period.
    """
    scale = layout.scale.copy()
    resting = np.abs(shape.series).max(axis=(0, 1)) < 1e-6 * scale
    for _ in range(int(resting.sum())):
        acts = resting[layout.columns] & ~resting[layout.rows] & (sizes > 0)
        if not acts.any():
            break
        units = np.full(scale.size, np.inf)
        np.minimum.at(units, layout.columns[acts], scale[layout.rows[acts]] / sizes[acts])
        scale = np.where(np.isfinite(units), units / shape.period, scale)
        resting &= ~np.isfinite(units)
    return scale
