"""The speed of the second unit's clock that holds a pair at each phase difference.

The pair has a locked state wherever that is its true speed, and folds where it is stationary.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from delaycc.analysis.coupling.orbits import Motif
from delaycc.errors import ConvergenceError

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

# A whole period is sampled at these parts of it, which avoid the places where jumps coincide.
_SHARES = (np.arange(12) + 0.382) / 12
# A fold is looked at more closely if it is within this part of the range of the true speed. That
# is done so many times, and not at a lead within the last part of the period from a known one.
_NEAR_FOLD = 0.05
_REFINEMENTS = 3
_SAME_LEAD = 1e-4


class Holding:
    """`excess[lead]` is by how much the speed that holds a lead exceeds the pair's own."""

    def __init__(self, pair: Motif, strength: float, leads: Iterable[float]) -> None:
        self.pair = pair
        self.strength = strength
        self.excess: dict[float, float] = {}
        for lead in leads:
            self._hold(lead)

    @classmethod
    def around(cls, pair: Motif, strength: float) -> Holding:
        """Samples of a whole period, and more of them where two states may hide beside a fold."""
        period = pair.frame.period
        held = cls(pair, strength, period * _SHARES)
        for _ in range(_REFINEMENTS if len(held.excess) > 2 else 0):
            spline = held._spline()
            for lead in spline.derivative().roots(extrapolate=False):
                near = abs(spline(lead)) < _NEAR_FOLD * np.ptp(list(held.excess.values()))
                if near and np.abs(spline.x - lead).min() > _SAME_LEAD * period:
                    held._hold(float(lead))
        return held

    def brackets(self) -> list[tuple[float, float, float]]:
        """Each lead at which the excess seems to vanish, between the samples on either side."""
        if len(self.excess) < 2:
            return []
        spline = self._spline()
        found = []
        for lead in spline.roots(extrapolate=False):
            k = np.clip(np.searchsorted(spline.x, lead), 1, spline.x.size - 1)
            low, high = spline.x[k - 1 : k + 1]
            if spline(low) * spline(high) < 0:
                found.append((float(low), float(lead), float(high)))
        return found

    def _hold(self, lead: float) -> None:
        pair = self.pair
        with contextlib.suppress(ConvergenceError):
            orbit = pair.pinned(pair.uncoupled([0.0, lead]), self.strength)
            reached = pair.lead(orbit.profile) % pair.frame.period
            self.excess[reached] = float(orbit.numbers[-1]) - pair.pairing.speed

    def _spline(self) -> CubicSpline:
        from scipy.interpolate import CubicSpline

        leads = sorted(self.excess)
        values = [self.excess[lead] for lead in leads]
        if self.pair.pairing.symmetric:
            return CubicSpline(leads, values)
        closed = [*leads, leads[0] + self.pair.frame.period]
        return CubicSpline(closed, [*values, values[0]], bc_type="periodic")
