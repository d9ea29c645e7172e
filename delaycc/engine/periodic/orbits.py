"""Periodic orbits, and the families of problems that they solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.linear import Layout
from delaycc.engine.periodic.piecewise import Periodic

# A state's unit is at least this part of its value, and of the unit that it had in the guess, so
# that rounding in a state that hardly moves does not count as a large error.
LEAST_UNIT = 1e-3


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


def state_units(profile: Periodic, floor: Array | None = None) -> Array:
    """The size of each state's oscillation, but no less than a thousandth of its value."""
    values = profile(profile.mesh.nodes)
    units: Array = np.maximum(np.ptp(values, axis=0), LEAST_UNIT * np.abs(values).max(axis=0))
    if floor is not None:
        units = np.maximum(units, floor)
    return np.where(units > 0, units, units.max() or 1.0)


def layout_of(grid: GridField, scale: Array) -> Layout:
    """Where the entries of a field's Jacobian sit, for states with the units `scale`."""
    rows, taps = grid.pattern
    return Layout(rows, grid.states[taps], grid.delays[taps], scale)
