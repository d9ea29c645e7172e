"""Branches of forced orbits that are kicked at given times."""

from __future__ import annotations

from dataclasses import dataclass

from delaycc.engine.arrays import Array
from delaycc.engine.branches.orbits import Orbits
from delaycc.engine.periodic.piecewise import Periodic


@dataclass(frozen=True, eq=False)
class KickedOrbits(Orbits):
    """The family has `kicks`, whose iteration makes the mesh anew for each orbit."""

    def _refitted(self, profile: Periodic, numbers: Array) -> Periodic:
        return profile
