"""The size and the sign of a Floquet mode."""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.landmarks import fine_times, maximum
from delaycc.engine.periodic.piecewise import Periodic

# A state takes part in a mode if it moves by this part of the most active one, each in its unit.
_TAKES_PART = 1e-6
# States whose sizes differ by a smaller part count as equal, and the first of them leads.
_SAME_SIZE = 1e-3
# A smaller relative difference is within a mode's error, and must not decide its sign or phase.
_TIE = 1e-9
# A symmetric cycle repeats its maximum to this relative error, at most so many times in a period.
_SAME_MAXIMUM = 1e-7
_MOST_REPEATS = 12
# A maximum below this part of the largest size is a zero that the mode only touches.
_NEVER_POSITIVE = 1e-6


def normalized(profile: Periodic, cycle: Periodic, scale: Array) -> Periodic:
    """The mode with a maximum of 1 in its leading state, and the sign that enlarges the cycle.

    The leading state is the first, or the largest if the first takes no part in the mode.
    """
    values = profile(fine_times(profile))
    sizes = np.abs(values).max(axis=0)
    activity = sizes / scale
    takes_part = activity > _TAKES_PART * activity.max()
    sizes = np.where(takes_part, sizes, 0.0)
    lead = 0 if takes_part[0] else int(np.argmax(sizes >= (1 - _SAME_SIZE) * sizes.max()))
    leading = profile.map(lambda series: series[..., lead : lead + 1])
    if np.iscomplexobj(values):
        peak = _complex_peak(leading)
        return profile.map(lambda series: series / peak)
    if profile.twist < 0:
        factor = 1 / _twisted_peak(leading)
    else:
        swing = cycle(profile.mesh.nodes)[:, lead] - cycle.mean()[lead]
        factor = 1 / _real_peak(leading, swing, scale[lead])
    return profile.map(lambda series: series * factor)


def _complex_peak(leading: Periodic) -> complex:
    """The value at the first maximum of the modulus after phase 0, or at 0 if that is constant."""
    mesh = leading.mesh.split(2)
    squared = np.abs(leading(mesh.points.ravel())) ** 2
    time, height = maximum(Periodic.from_points(mesh, squared), 0)
    if np.ptp(squared) < _TIE * height:
        return complex(leading(0.0)[0])
    parts = np.concatenate([np.arange(k) / k for k in range(1, _MOST_REPEATS + 1)])
    copies = (time + leading.period * parts) % leading.period
    repeats = np.abs(leading(copies)[:, 0]) ** 2 > (1 - _SAME_MAXIMUM) * height
    return complex(leading(copies[repeats].min())[0])


def _twisted_peak(leading: Periodic) -> float:
    """The extreme value in the first period, of a function that changes sign with each period."""
    up_time, up = maximum(leading, 0)
    down_time, down = maximum(leading.map(np.negative), 0)
    time, height = (up_time, up) if up > down else (down_time + leading.period, down)
    return height if time // leading.period % 2 == 0 else -height


def _real_peak(leading: Periodic, swing: Array, unit: float) -> float:
    """The maximum if the mode overlaps positively with the cycle's `swing`, or else the minimum.

    `swing` is the state less its mean, at the nodes. With no overlap, the larger extreme is taken.
    """
    _, up = maximum(leading, 0)
    _, down = maximum(leading.map(np.negative), 0)
    largest = max(up, down)
    overlap = leading.mesh.weights @ (leading(leading.mesh.nodes)[:, 0] * swing)
    decided = abs(overlap) > _TIE * largest * unit
    positive = overlap > 0 if decided else up >= down * (1 - _TIE)
    height = up if positive else down
    if height < _NEVER_POSITIVE * largest:
        height = largest
    return height if positive else -height
