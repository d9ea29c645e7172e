"""Maxima and level crossings of periodic functions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from delaycc.engine.arrays import Array, subdivide
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.periodic.winding import Wound, unwound
from delaycc.engine.roots import newton, sign_changes

# An interval gets twice as many samples as its polynomial can have turning points.
_SAMPLES = 32
# From within a sample's spacing, this many steps of Newton's method reach round-off.
_NEWTON_STEPS = 3
# Sampling can misrank peaks of nearly equal height, so this many are refined.
_PEAKS = 4
# Peaks whose heights differ by a smaller part differ only by rounding, and the first is taken.
_SAME_HEIGHT = 1e-14
# This many halvings place a turning point so closely that its value is at round-off.
_HALVINGS = 28


def fine_times(function: Periodic) -> Array:
    """Times over one period, both ends included, that show every feature of the function."""
    return subdivide(function.mesh.edges, np.full(function.mesh.widths.size, _SAMPLES))


def maximum(function: Periodic, component: int) -> tuple[float, float]:
    """The time and the value of the largest value of a real component, over the mesh's period."""
    scalar = function.map(lambda series: series[..., component : component + 1])
    times = fine_times(scalar)
    values = scalar(times)[:, 0]
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    peaks = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    peaks = peaks[np.argsort(-values[peaks], kind="stable")[:_PEAKS]]
    gaps = np.diff(times)
    low, high = times[peaks] - gaps[peaks - 1], times[peaks] + gaps[peaks % gaps.size]
    # At a maximum, minus the slope rises through 0.
    descent = scalar.derivative().map(np.negative)
    best, _ = newton(_with_slope(descent), times[peaks], _NEWTON_STEPS, within=(low, high))
    best = np.concatenate([best, times[peaks[:1]]])
    heights = scalar(best)[:, 0]
    k = int(np.argmax(heights >= heights.max() - _SAME_HEIGHT * abs(heights.max())))
    return float(best[k]), float(heights[k])


def extrema(function: Periodic) -> tuple[Array, Array]:
    """The least and the largest value of each component."""
    negated = function.map(np.negative)
    columns = range(function.size)
    return (
        np.array([-maximum(negated, i)[1] for i in columns]),
        np.array([maximum(function, i)[1] for i in columns]),
    )


def ranges(orbit: Wound) -> tuple[Array, Array]:
    """The `extrema` of an orbit. Those of a state that winds are over the period from time 0."""
    least, largest = extrema(orbit.profile)
    if orbit.winding is None:
        return least, largest
    period = orbit.profile.period
    slope = orbit.profile.derivative()
    times = np.unique(np.append(fine_times(slope) % period, [0, period]))
    speeds = orbit.winding / period
    winds = orbit.winding != 0
    turning, _ = sign_changes(lambda at: (slope(at) + speeds).T[winds], times, _HALVINGS)
    values = unwound(orbit, np.append(turning, [0, period]))
    return np.where(winds, values.min(axis=0), least), np.where(winds, values.max(axis=0), largest)


def rise_before_maximum(function: Periodic, component: int) -> float:
    """The time of a component's last upward crossing of its mean before its maximum."""
    scalar = function.map(lambda series: series[..., component : component + 1])
    level = scalar.mean()[0]
    peak, _ = maximum(scalar, 0)
    times = fine_times(scalar)
    values = scalar(times)[:, 0] - level
    values[-1] = values[0]
    rises = np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0))
    k = rises[np.argmin((peak - times[rises]) % scalar.period)]
    low, high = times[k], times[k + 1]
    start = low - values[k] * (high - low) / (values[k + 1] - values[k])
    time, _ = newton(_with_slope(scalar, level), start, _NEWTON_STEPS, within=(low, high))
    return float(time)


def _with_slope(scalar: Periodic, level: float = 0.0) -> Callable[[Array], tuple[Array, Array]]:
    """The map from times to f − level and f', for a function f with one component."""
    series = np.concatenate([scalar.series, scalar.derivative().series], axis=2)
    both = Periodic(scalar.mesh, series, scalar.twist)

    def evaluate(times: Array) -> tuple[Array, Array]:
        value, slope = both(times).T
        return value - level, slope

    return evaluate
