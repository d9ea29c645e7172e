"""Periodic orbits, and the families of problems that they solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.periodic.winding import unwound
from delaycc.engine.switched.detection import itinerary_of
from delaycc.engine.switched.itinerary import Itinerary
from delaycc.engine.switched.kicks import Kicks

# A state's unit is at least this part of its value, and of the unit that it had in the guess, so
# that rounding in a state that hardly moves does not count as a large error.
LEAST_UNIT = 1e-3
# Windings that differ by a smaller part differ only by rounding.
_SAME_WINDING = 1e-13


class Conserved(Protocol):
    """Some quantities Q that a field conserves, each with the value at which it is held."""

    @property
    def count(self) -> int: ...

    @property
    def has_memory(self) -> bool:
        """Whether some Q depends on the past, and not on the present state alone."""

    def on(self, field: Field) -> Conserved:
        """The same quantities for other values of the parameters."""

    def gradients(self, orbit: Orbit, times: Array) -> Array:
        """z of shape (count, times, states), such that a force f changes Q at the rate z · f."""

    def excess(self, orbit: Orbit) -> Array:
        """The mean of Q over a period, less its value. The orbit need not solve its equation."""


@dataclass(frozen=True, eq=False)
class Orbit:
    """A periodic solution of `grid`, with the unit of each state and its estimated error.

    `numbers` are those of its family. Where angles wind, the field's states are
    profile(t) + winding · t / period. `breaks` are the fractions of the period at which the field
    jumps in time or the orbit has a kink, and the mesh has an edge just before each.

    The orbit moves along each of the `generators` at one of the `rates`. The motion along a
    translation is part of the winding. For any other generator, `grid` is the field in the frame
    that rotates with it. An orbit that is not `free` has no phase of its own: it is forced, or is
    nothing but that motion. The `conserved` quantities have their values on it. At its
    `kicks`, the states jump.
    """

    grid: GridField
    profile: Periodic
    scale: Array
    error: float
    numbers: Array
    winding: Array | None = None
    breaks: Array | None = None
    generators: tuple[Generator, ...] = ()
    free: bool = True
    conserved: Conserved | None = None
    kicks: Kicks | None = None

    @property
    def rates(self) -> Array:
        first = int(self.free)
        return self.numbers[first : first + len(self.generators)]

    @property
    def trivial(self) -> int:
        """How many multipliers are 1 by symmetry, that of time included."""
        return int(self.free) + len(self.generators)

    @property
    def unit_multipliers(self) -> int:
        """How many multipliers of the variational equation are 1, with the conserved ones."""
        return self.trivial + (0 if self.conserved is None else self.conserved.count)

    @property
    def drift(self) -> Array:
        """The velocity along the translations among the generators, of shape (n,)."""
        total = np.zeros(self.profile.size)
        for generator, rate in zip(self.generators, self.rates, strict=True):
            if generator.matrix is None:
                total += rate * generator.offset
        return total

    @property
    def slip(self) -> Array | None:
        """The winding less the motion along translations, which is the winding of the family."""
        if self.winding is None:
            return None
        rest = self.winding - self.drift * self.profile.period
        rest[np.abs(rest) <= _SAME_WINDING * np.abs(self.winding)] = 0
        return rest if rest.any() else None

    def motions(self, times: Array) -> Array:
        """The directions in which the orbit is free to move, of shape (trivial, times, n).

        The first is that of time: x' without the motion along the generators, or that motion if
        there is no other. Each further one is G x + g.
        """
        along = [generator(self.unwound(times)) for generator in self.generators]
        if self.free:
            return np.array([self.slope(times) - self.drift, *along])
        return np.array([np.tensordot(self.rates, along, axes=1), *along[1:]])

    def shifted(self, origin: float) -> Orbit:
        """The same orbit, with the time `origin` as its new zero."""
        profile = self.profile.shifted(origin)
        if self.winding is not None:
            profile = raised(profile, self.winding * origin / profile.period)
        return replace(self, profile=profile)

    def unwound(self, times: Array) -> Array:
        """The states of `grid`, which are the profile and its winding, as (*times.shape, n)."""
        return unwound(self, times)

    def states(self, times: Array) -> Array:
        """The solution in the frame at rest, with the shape (*times.shape, n)."""
        return in_fixed_frame(self.generators, self.rates, times, self.unwound(times))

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
    def itinerary(self) -> Itinerary | None:
        """Its jumps, if a switch that depends on the state or an event causes any."""
        return itinerary_of(self.grid, self.profile, self.taps)

    @cached
    def kinked(self) -> bool:
        """Whether the orbit crosses a switch, so that the field has no Taylor series along it."""
        grid = self.grid
        if grid.field.kinked_reads or self.itinerary is not None:
            return True
        if not grid.field.function.switches:
            return False
        times = fine_times(self.profile)
        sides = grid.switches(times, self.taps(times)) > 0
        return bool((sides != sides[:, :1]).any())

    def taps(self, times: Array) -> Array:
        """What the field reads of the orbit, with the shape (taps, times)."""
        return self.grid.taps(self.profile, times, self.winding)

    def slope(self, times: Array) -> Array:
        """x' at `times`, from the right-hand side, with the shape (times, states)."""
        return self.grid.values(times, self.taps(times)).T


@dataclass(frozen=True, eq=False)
class Family:
    """Periodic problems that depend on some unknown numbers, such as the period or a parameter.

    `problem(numbers)` gives the field and the period. A free family is autonomous, so one of its
    numbers is fixed by a phase condition. `units` are the sizes of a large change in each number.
    `floor` is the least unit of each state, for when the guess does not show it. `winding`,
    `breaks(numbers)` and `kicks(numbers)` are those of its orbits.

    The numbers begin with the period, if the family is free, and then the rate along each of the
    `generators`, which a phase condition fixes. `problem` gives the field in the frame that rotates
    at those rates, except along translations, whose motion is added to the winding.
    `conserved(field)` gives the quantities that the orbits hold at their values. With `layers`,
    the orbits have steep parts, which Newton's method moves as a whole.
    """

    problem: Callable[[Array], tuple[Field, float]]
    units: Array
    free: bool
    floor: Array | None = None
    winding: Array | None = None
    breaks: Callable[[Array], Array] | None = None
    generators: tuple[Generator, ...] = ()
    conserved: Callable[[Field], Conserved] | None = None
    kicks: Callable[[Array], Kicks] | None = None
    layers: bool = False

    def winding_at(self, numbers: Array, period: float) -> Array | None:
        """The whole winding of an orbit, with its motion along translations."""
        total = self.winding
        for generator, rate in zip(self.generators, numbers[int(self.free) :], strict=False):
            if generator.matrix is None:
                motion = rate * period * generator.offset
                total = motion if total is None else total + motion
        return total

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
    """Continuation's condition mean(profile · (x − guess)) + numbers · (c − guess's c) = 0.

    On an orbit with jumps, both may be 0. The condition is then that the `crossing`, which is a
    switch and a fraction of the period, is one at which that switch passes zero.
    """

    profile: Periodic
    numbers: Array
    crossing: tuple[int, float] | None = None


def in_fixed_frame(
    generators: tuple[Generator, ...], rates: Array, times: Array, states: Array
) -> Array:
    """States (*times.shape, n) in the frame that rotates along the generators, seen from rest."""
    for generator, rate in zip(generators, rates, strict=True):
        if generator.matrix is not None:
            states = generator.flow(rate * times, states)
    return states


def raised(profile: Periodic, shift: Array | float) -> Periodic:
    """The profile plus a constant, of shape (n,)."""
    series = profile.series.copy()
    series[:, 0] += shift
    return replace(profile, series=series)


def state_units(profile: Periodic, floor: Array | None = None) -> Array:
    """The size of each state's oscillation, but no less than a thousandth of its value."""
    values = profile(profile.mesh.nodes)
    units: Array = np.maximum(np.ptp(values, axis=0), LEAST_UNIT * np.abs(values).max(axis=0))
    if floor is not None:
        units = np.maximum(units, floor)
    return np.where(units > 0, units, units.max() or 1.0)
