"""Discontinuities: those that delays carry forward, and those of Heaviside, Abs and their kin.

A discontinuity has a level, the order of the derivative that jumps. Each delay passes it on one
level higher. The queue holds those still to come as rows (time, level), the earliest last.
"""

from __future__ import annotations

from delaycc.engine.arrays import EPSILON, Array
from delaycc.engine.integrate.past import Past, Reader, evaluate, value
from delaycc.engine.integrate.tableau import DEFECT, ERRORS, IN_ORDER, NODES, STAGES
from delaycc.engine.native import helper, inlined

SAME_TIME = 16 * EPSILON  # relative: sums of delays that differ by less are one time
_RESOLVED = 1e-4  # a switch needs no accuracy, only enough samples to show each change of sign
CLEAR, CROSSED, UNSURE = 0, 1, 2


@helper
def spread(queue: Array, size: int, time: float, level: float, lags: Array) -> int:
    """Queue what a discontinuity at `time` gives rise to. Returns the new size of the queue."""
    for j in range(lags.size - 1, -1, -1):
        when = time + lags[j]
        margin = SAME_TIME * (abs(time) + lags[j])
        at = size
        while at > 0 and queue[at - 1, 0] < when - margin:
            at -= 1
        if at > 0 and queue[at - 1, 0] <= when + margin:
            queue[at - 1, 1] = min(queue[at - 1, 1], level + 1)
        elif size < queue.shape[0] and lags[j] > margin:  # if it is full, error control copes
            for k in range(size, at, -1):
                queue[k, 0], queue[k, 1] = queue[k - 1, 0], queue[k - 1, 1]
            queue[at, 0], queue[at, 1] = when, level + 1
            size += 1
    return size


@inlined
def _side(g: float) -> int:
    return int(g > 0) - int(g < 0)


@helper
def inspect(slopes: Array, n: int, peaks: Array) -> int:
    """Whether a switch changed sign in a step, or may have. Columns from n on are switches."""
    verdict = CLEAR
    for i in range(n, slopes.shape[1]):
        least, most, at = abs(slopes[0, i]), abs(slopes[0, i]), 0
        error = defect = 0.0  # two estimates, since either one may vanish by chance
        for s in range(STAGES):
            if _side(slopes[s, i]) != _side(slopes[0, i]):
                return CROSSED
            error += ERRORS[0, s] * slopes[s, i]
            defect += DEFECT[s] * (slopes[s, i] - slopes[0, i])
        for j in range(IN_ORDER.size):
            height = abs(slopes[IN_ORDER[j], i])
            most = max(most, height)
            if height < least:
                least, at = height, j
        if most > peaks[i]:
            peaks[i] = most
        # It may touch zero between two samples if it turns near zero, or flattens at an end.
        turns = 0 < at < IN_ORDER.size - 1
        if not turns:
            end, beside = IN_ORDER[at], IN_ORDER[at - 1 if at else 1]
            gap = abs(NODES[beside] - NODES[end])
            turns = abs(slopes[beside, i]) - least < 0.3 * gap * (most - least)
        grazes = turns and least < 0.1 * (most - least)
        if grazes or max(abs(error), 0.1 * abs(defect)) > _RESOLVED * peaks[i]:
            verdict = UNSURE
    return verdict


@helper
def first_crossing(
    reader: Reader, past: Past, last: int, slopes: Array, step: float, nudge: float
) -> float:
    """How far the predicted piece `last` runs before a switch changes sign, by bisection."""
    n, start = past.pieces.shape[1], past.times[last]
    low, high = 0.0, step
    while high - low > nudge:
        # Walk in from the left at first, since a switch may change sign and then change back.
        trial = min(low + step / 8, (low + high) / 2) if high == step else (low + high) / 2
        for i in range(n):
            reader.inputs[i] = value(past, last, i, start + trial)
        evaluate(reader, past, last, start + trial, 0.0, 0.0)
        same = True
        for i in range(n, slopes.shape[1]):
            same = same and _side(reader.outputs[i]) == _side(slopes[0, i])
        if same:
            low = trial
        else:
            high = trial
    return step if high == step else low
