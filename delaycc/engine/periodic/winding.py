"""Functions that are periodic but for a shift in each period, as an angle that winds is."""

from __future__ import annotations

from typing import Protocol

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.piecewise import Periodic


class Wound(Protocol):
    """A profile and its winding."""

    @property
    def profile(self) -> Periodic: ...

    @property
    def winding(self) -> Array | None: ...


def unwound(orbit: Wound, times: Array) -> Array:
    """profile(t) + winding · t / period, with the shape (*times.shape, n)."""
    values = orbit.profile(times)
    if orbit.winding is None:
        return values
    result: Array = values + times[..., None] * (orbit.winding / orbit.profile.period)
    return result
