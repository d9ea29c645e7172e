"""How a cycle shows that it is close to a homoclinic or a heteroclinic orbit."""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.piecewise import Periodic

# A cycle rests if it stays within this share of the states' units for the second of its period.
_NEAR, _STAY = 1e-2, 0.1
_SAMPLES = 400


def stays_at_rest(profile: Periodic, scale: Array) -> bool:
    """Whether a cycle lingers at its slowest point. The slow part of a canard moves on."""
    times = np.linspace(0, profile.period, _SAMPLES, endpoint=False)
    states = profile(times) / scale
    slowest = np.abs(profile.derivative()(times) / scale).max(axis=1).argmin()
    return bool((np.abs(states - states[slowest]).max(axis=1) < _NEAR).mean() > _STAY)
