"""A guess at a cycle, with all that is known of its winding, symmetries and conserved values."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.periodic.orbits import Conserved, Family, Orbit, state_units
from delaycc.engine.periodic.piecewise import Periodic


@dataclass(frozen=True, eq=False)
class Guess:
    """The states are profile(t) + winding · t / period, moved along the generators at the rates.

    `field_at(rates)` is the field in the frame that rotates at those rates. `winding` is a shift
    that leaves it alone. With a `turn`, the motion along the generators is all that there is, and
    the period is the time that the first takes for that angle. `floor` is the `Family`'s.
    `solution` maps times to the simulated states from which the profile was fitted, if it was.
    """

    profile: Periodic
    field_at: Callable[[Array], Field]
    winding: Array | None = None
    generators: tuple[Generator, ...] = ()
    rates: Array = dataclasses.field(default_factory=lambda: np.empty(0))
    turn: float | None = None
    conserved: Conserved | None = None
    floor: Array | None = None
    solution: Callable[[Array], Array] | None = None

    @classmethod
    def plain(cls, field: Field, profile: Periodic) -> Guess:
        return cls(profile, lambda _: field)

    @classmethod
    def of(cls, orbit: Orbit, field_at: Callable[[Array], Field]) -> Guess:
        """An orbit as the guess for a nearby field."""
        period = orbit.profile.period
        turn = None if orbit.free else abs(float(orbit.rates[0])) * period
        floor = None if orbit.winding is None and orbit.free else orbit.scale
        return cls(
            orbit.profile,
            field_at,
            orbit.slip,
            orbit.generators,
            orbit.rates,
            turn,
            orbit.conserved,
            floor,
        )

    @property
    def numbers(self) -> Array:
        """Those of its family."""
        return np.append(self.profile.period, self.rates) if self.turn is None else self.rates

    def family(self) -> Family:
        """The cycles of its kind."""
        free = self.turn is None
        held = None
        if self.conserved is not None:
            held = self.conserved.on(self.field_at(self.rates))

        def problem(numbers: Array) -> tuple[Field, float]:
            if self.turn is None:
                return self.field_at(numbers[1:]), float(numbers[0])
            return self.field_at(numbers), self.turn / (abs(float(numbers[0])) + 1e-300)

        # A large change in a rate turns the orbit by one radian more in a period.
        units = np.full(self.numbers.size, 1 / self.profile.period)
        for j, generator in enumerate(self.generators, int(free)):
            if generator.matrix is None and free:
                scale = state_units(self.profile, self.floor)
                units[j] /= np.abs(generator.offset / scale).max()
        if free:
            units[0] = self.profile.period
        return Family(
            problem,
            units,
            free,
            self.floor,
            self.winding,
            generators=self.generators,
            conserved=None if held is None else lambda _: held,
        )

    def as_orbit(self, error: float) -> Orbit:
        """The guess as it is, for when it is known to be within `error` of a solution."""
        family = self.family()
        period = self.profile.period
        field = self.field_at(self.rates)
        return Orbit(
            GridField(field, period / 4),
            self.profile,
            state_units(self.profile, self.floor),
            error,
            self.numbers,
            family.winding_at(self.numbers, period),
            generators=self.generators,
            free=family.free,
            conserved=None if family.conserved is None else family.conserved(field),
        )
