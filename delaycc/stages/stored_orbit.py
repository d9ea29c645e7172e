"""The numbers of a cycle, without the native code that cannot be saved or pickled."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.conserved.quantities import Level, Quantities
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField, with_reach
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.periodic.orbits import Orbit, in_fixed_frame
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.periodic.winding import unwound


@dataclass(frozen=True, eq=False)
class StoredOrbit:
    """An `Orbit` as arrays. Its fields have the same meanings.

    `spacing` is the width of the panels in the quadrature of a distributed delay, and `level` holds
    the values of the conserved quantities.
    """

    profile: Periodic
    scale: Array
    error: float
    spacing: float
    winding: Array | None = None
    generators: tuple[Generator, ...] = ()
    rates: Array = dataclasses.field(default_factory=lambda: np.empty(0))
    free: bool = True
    level: Level | None = None

    @classmethod
    def of(cls, orbit: Orbit) -> StoredOrbit:
        level = orbit.conserved.level if isinstance(orbit.conserved, Quantities) else None
        return cls(
            orbit.profile,
            orbit.scale,
            orbit.error,
            orbit.grid.spacing,
            orbit.winding,
            orbit.generators,
            orbit.rates,
            orbit.free,
            level,
        )

    def on(self, field: Field) -> Orbit:
        """The orbit again. If it rotates, `field` is that of the frame that rotates with it."""
        return Orbit(
            GridField(with_reach(field, self.profile, self.winding), self.spacing),
            self.profile,
            self.scale,
            self.error,
            np.append(self.profile.period, self.rates) if self.free else self.rates,
            self.winding,
            generators=self.generators,
            free=self.free,
            conserved=None if self.level is None else self.level.on(field),
        )

    @property
    def plain(self) -> bool:
        """Whether it has no winding, no symmetry and no conserved quantity."""
        return self.winding is None and not self.generators and self.level is None

    @property
    def rotation(self) -> float:
        """The rate along its first generator, or else the mean rate of its first winding state."""
        if self.rates.any():
            return float(self.rates[self.rates != 0][0])
        if self.winding is None or not self.winding.any():
            return 0.0
        return float(self.winding[self.winding != 0][0]) / self.profile.period

    def states(self, times: Array) -> Array:
        """The solution in the frame at rest, with the shape (*times.shape, n)."""
        return in_fixed_frame(self.generators, self.rates, times, unwound(self, times))
