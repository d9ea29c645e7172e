"""Units that follow a positive state through a deep trough.

Where x falls by many decades, deviations from the orbit fall with it, and the response to a kick
rises as 1/x. A linear problem keeps its digits there only if deviations are measured in x(t). A
profile shows by itself that it has such a state, so a saved cycle needs nothing more.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.piecewise import Periodic

# A trough is deep below this part of the peak. Above it, one unit for the whole period will do.
DEEP = 1e-9
# A polynomial keeps about 13 digits of each value, if log x changes by no more over its interval.
WIDEST_FALL = 4.0
# A mesh that was made for that change may exceed it by this factor, since log x is not linear.
_FALL_MARGIN = 1.5


def deep_states(profile: Periodic) -> Array:
    """Which states are positive, have a deep trough, and keep their digits all through it."""
    means = profile.series[:, 0]
    least = means.min(axis=0)
    deep: Array = (least > 0) & (least < DEEP * means.max(axis=0))
    if deep.any():
        values = profile(profile.mesh.points)
        gentle = values.max(axis=1) < np.exp(_FALL_MARGIN * WIDEST_FALL) * values.min(axis=1)
        deep &= gentle.all(axis=0)
    return deep


@dataclass(frozen=True, eq=False)
class LocalUnits:
    """Factors of the states' units: `heights` to a `power`, which is −1 for an adjoint."""

    heights: Periodic
    power: int = 1

    @classmethod
    def of(cls, profile: Periodic) -> LocalUnits | None:
        """Each deep state over its peak, and 1 for the others. It is None if no state is deep."""
        deep = deep_states(profile)
        if not deep.any():
            return None
        series = np.zeros_like(profile.series)
        series[:, 0] = 1
        series[..., deep] = profile.series[..., deep] / profile.series[:, 0, deep].max(axis=0)
        return cls(Periodic(profile.mesh, series))

    def __call__(self, times: Array) -> Array:
        """The factors, with the shape (times, states)."""
        result: Array = self.heights(times) ** self.power
        return result

    def ratios(self, rows: Array, columns: Array, lags: Array, times: Array) -> Array:
        """The factor of columns[e] at t − lags[e] over that of rows[e] at t, as (times, e)."""
        read = self.heights.read(times, columns, -lags).T
        result: Array = (read / self.heights(times)[:, rows]) ** self.power
        return result

    def levelled(self, function: Periodic) -> Periodic:
        """A function with each interval over the factors at its middle, to judge its error by."""
        factors = self(function.mesh.middles)
        return replace(function, series=function.series / factors[:, None])

    def shifted(self, origin: float) -> LocalUnits:
        return replace(self, heights=self.heights.shifted(origin))

    def of_adjoint(self) -> LocalUnits:
        """The inverse factors, in reversed time."""
        return LocalUnits(self.heights.reversed(), -self.power)
