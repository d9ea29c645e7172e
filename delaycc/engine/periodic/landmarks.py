"""Maxima and level crossings of periodic functions."""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array, subdivide
from delaycc.engine.periodic.piecewise import Periodic

_SAMPLES = 32  # for each interval: twice what its polynomial can turn in
_NEWTON_STEPS = 3  # from within a sample's spacing, these reach round-off


def fine_times(function: Periodic) -> Array:
    """Times over one period, both ends included, that show every feature of the function."""
    return subdivide(function.mesh.edges, np.full(function.mesh.widths.size, _SAMPLES))


def maximum(function: Periodic, component: int) -> tuple[float, float]:
    """The time and the value of the largest value of a real component, over the mesh's period."""
    own = function.map(lambda series: series[..., component : component + 1])
    times = fine_times(own)
    values = own(times)[:, 0]
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    peaks = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    peaks = peaks[np.argsort(-values[peaks], kind="stable")[:4]]  # sampling can misrank close peaks
    gaps = np.diff(times)
    low, high = times[peaks] - gaps[peaks - 1], times[peaks] + gaps[peaks % gaps.size]
    slope = own.derivative()
    both = Periodic(
        own.mesh, np.concatenate([slope.series, slope.derivative().series], 2), own.twist
    )
    best = times[peaks]
    for _ in range(_NEWTON_STEPS):
        first, second = both(best).T
        best = np.clip(best - first / np.where(second < 0, second, -np.inf), low, high)
    best = np.concatenate([best, times[peaks[:1]]])
    heights = own(best)[:, 0]
    k = int(np.argmax(heights >= heights.max() - 1e-14 * abs(heights.max())))
    return float(best[k]), float(heights[k])


def extrema(function: Periodic) -> tuple[Array, Array]:
    """The least and the largest value of each component."""
    negated = function.map(np.negative)
    columns = range(function.size)
    return (
        np.array([-maximum(negated, i)[1] for i in columns]),
        np.array([maximum(function, i)[1] for i in columns]),
    )


def rise_before_maximum(function: Periodic, component: int) -> float:
    """The time of a component's last upward crossing of its mean before its maximum."""
    own = function.map(lambda series: series[..., component : component + 1])
    level, (peak, _) = own.mean()[0], maximum(own, 0)
    times = fine_times(own)
    values = own(times)[:, 0] - level
    values[-1] = values[0]
    rises = np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0))
    k = rises[np.argmin((peak - times[rises]) % own.period)]
    low, high = times[k], times[k + 1]
    time = low - values[k] * (high - low) / (values[k + 1] - values[k])
    both = Periodic(own.mesh, np.concatenate([own.series, own.derivative().series], axis=2))
    for _ in range(_NEWTON_STEPS):
        value, slope = both(time)
        time = min(max(time - (value - level) / slope, low), high) if slope > 0 else time
    return float(time)
