"""Locked states that differ only by whole turns of an angle, or by a rotation, are one state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.symmetry.aligning import nearest_angle
from delaycc.engine.symmetry.rotation import Rotation
from delaycc.reduction.locate.turns import Turns


@dataclass(frozen=True, eq=False)
class Copies:
    """How a cycle's states repeat. The arrays have the shape (n,).

    The states gain `slip` in each cycle, and `drift` in a unit of time along translations. Only a
    modulated wave has `rotations`: the angle of a rigid rotation is its phase, which the force
    locks. A state that winds has a `least_swing` of two radians, which its cosine would have.
    """

    turns: Turns
    slip: Array
    drift: Array
    rotations: tuple[Rotation, ...]
    rates: Array
    least_swing: Array
    scale: Array

    @classmethod
    def of(cls, cycle: Orbit) -> Copies:
        turns = Turns.of(cycle)
        generators = cycle.generators if cycle.free else ()
        least_swing = 2 * turns.units
        return cls(
            turns=turns,
            slip=turns.together,
            drift=cycle.drift if cycle.free else np.zeros_like(cycle.scale),
            rotations=tuple(map(Rotation.of, generators)),
            rates=cycle.rates[: len(generators)],
            least_swing=least_swing,
            scale=np.maximum(cycle.scale, least_swing),
        )

    @property
    def winds(self) -> bool:
        return bool(self.slip.any())

    @property
    def periods(self) -> Array:
        """The least shift of each state that changes nothing, or 0."""
        return np.where(self.turns.each > 0, self.turns.each, np.abs(self.slip))

    def angles(self, values: Array, reference: Array) -> list[float]:
        """The angle of each rotation that brings values (times, n) nearest to a reference."""
        found = []
        for rotation in self.rotations:
            found.append(float(nearest_angle(rotation, values, reference, self.scale)))
            values = rotation.flow(found[-1], values)
        return found

    def nearest(self, values: Array, reference: Array) -> Array:
        """The copy of some values (times, n) that is nearest to a reference."""
        if self.periods.any():
            values = values - self.turns.nearest((values - reference).mean(axis=0))
        for rotation, angle in zip(self.rotations, self.angles(values, reference), strict=True):
            values = rotation.flow(angle, values)
        return values

    def delayed(self, values: Array, samples: int, cycles: int) -> Array:
        """The periodic part of an orbit of so many cycles, delayed by some of its samples."""
        rolled: Array = np.roll(values, samples, axis=0)
        return np.asarray(rolled - self.slip * cycles * samples / len(values))
