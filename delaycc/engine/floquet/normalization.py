"""The size and the sign of a Floquet mode."""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.landmarks import fine_times, maximum
from delaycc.engine.periodic.piecewise import Periodic

_TAKES_PART = 1e-6  # of the most active state, each in its own unit


def normalized(shape: Periodic, cycle: Periodic, scale: Array) -> Periodic:
    """The mode with a maximum of 1 in its leading state, and the sign that enlarges the cycle."""
    times = fine_times(shape)
    values = shape(times)
    activity = np.abs(values).max(axis=0) / scale
    takes_part = activity > _TAKES_PART * activity.max()
    sizes = np.abs(values).max(axis=0) * takes_part
    lead = 0 if takes_part[0] else int(np.argmax(sizes >= (1 - 1e-3) * sizes.max()))
    own = shape.map(lambda series: series[..., lead : lead + 1])
    if np.iscomplexobj(values):
        modulus = np.abs(own(shape.mesh.split(2).points.ravel())) ** 2
        time, height = maximum(Periodic.from_points(shape.mesh.split(2), modulus), 0)
        if np.ptp(modulus) < 1e-9 * height:
            time = 0.0
        else:  # a symmetric cycle repeats its maximum: take the first after phase 0
            parts = np.concatenate([np.arange(k) / k for k in range(1, 13)])
            copies = (time + shape.period * parts) % shape.period
            time = float(copies[np.abs(own(copies)[:, 0]) ** 2 > (1 - 1e-7) * height].min())
        factor = own(time)[0]
        return shape.map(lambda series: series / factor)
    (up_time, up), (down_time, down) = maximum(own, 0), maximum(own.map(np.negative), 0)
    if shape.twist < 0:  # it takes both signs alike: put the maximum in the first period
        time, height = (up_time, up) if up > down else (down_time + shape.period, down)
        sign = 1 if time // shape.period % 2 == 0 else -1
        return shape.map(lambda series: series * (sign / height))
    nodes, weights = shape.mesh.nodes, shape.mesh.weights
    swing = cycle(nodes)[:, lead] - cycle.mean()[lead]
    overlap = weights @ (own(nodes)[:, 0] * swing)
    decided = abs(overlap) > 1e-9 * max(up, down) * scale[lead]
    positive = overlap > 0 if decided else up >= down * (1 - 1e-9)
    height = up if positive else down
    if height < 1e-6 * max(up, down):  # it is never positive: its largest size is then 1
        height = max(up, down)
    return shape.map(lambda series: series * ((1 if positive else -1) / height))
