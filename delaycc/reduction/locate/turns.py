"""The whole turns by which the angles of a cycle may differ, without changing the state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.search.shifts import TURNS, Probe

# An angle's turn is sought among the parts of its winding, down to one in so many.
_MOST_TURNS = 12
# No angle has a turn of this many of its units, so a field that ignores it ignores any shift.
_ODD_SHIFT = 0.5**0.5


@dataclass(frozen=True, eq=False)
class Turns:
    """`each` has the turn of each state, or 0 where the state cannot be turned on its own.

    `together` is the shift of all states in one period, and `units` is one radian of each state
    that winds, or 0. All three have the shape (n,).
    """

    each: Array
    together: Array
    units: Array

    @classmethod
    def of(cls, orbit: Orbit, swinging: bool = False) -> Turns:
        """The turns that the field ignores.

        A cycle that neither winds nor rotates gets none, unless angles that are only `swinging`
        count. They never do beside events, which may tell one turn from the next.
        """
        each = np.zeros(orbit.profile.size)
        swinging = swinging and orbit.grid.field.events is None
        if orbit.winding is None and not orbit.generators and not swinging:
            return cls(each, each, each)
        winding = np.zeros_like(each) if orbit.winding is None else orbit.winding
        together = orbit.slip if orbit.free else winding
        together = np.zeros_like(each) if together is None else together
        probe = Probe.near(orbit)
        for state in np.flatnonzero(probe.read):
            each[state] = _turn(probe, int(state), abs(together[state]))
        return cls(each, together, np.where(each > 0, each, np.abs(winding)) / (2 * np.pi))

    def nearest(self, differences: Array) -> Array:
        """The whole turns nearest to some differences of states, of the shape (..., n)."""
        shifts = np.zeros_like(differences)
        bound = np.flatnonzero((self.together != 0) & (self.each == 0))
        if bound.size:
            lead = bound[0]
            shifts += np.round(differences[..., lead, None] / self.together[lead]) * self.together
        angles = self.each > 0
        turns = self.each[angles]
        shifts[..., angles] += turns * np.round((differences - shifts)[..., angles] / turns)
        return shifts


def _turn(probe: Probe, state: int, slip: float) -> float:
    """The least shift of one state that the field ignores, or 0 if there is none."""
    direction = np.zeros(probe.read.size)
    direction[state] = 1
    if probe.ignores(_ODD_SHIFT * probe.path.scale * direction):
        return probe.turn_along(direction) or 0.0
    parts = slip / np.arange(_MOST_TURNS, 0, -1) if slip else ()
    return next((float(turn) for turn in (*parts, *TURNS) if probe.ignores(turn * direction)), 0.0)
