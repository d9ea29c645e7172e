"""The inner loop of the integrator: adaptive DOP853 steps for a delay equation. All native code."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import EPSILON, Array
from delaycc.engine.integrate.past import Past, Reader, evaluate, value
from delaycc.engine.integrate.switching import (
    CLEAR,
    CROSSED,
    SAME_TIME,
    first_crossing,
    inspect,
    spread,
)
from delaycc.engine.integrate.tableau import (
    DEFECT,
    DENSE,
    ERRORS,
    IN_ORDER,
    NODES,
    STAGES,
    TERMS,
    WEIGHTS,
)
from delaycc.engine.native import helper, inlined, kernel

PAUSED, ARRIVED, STUCK, CHATTERS = range(4)
CLOCK = np.dtype(
    [(name, np.float64) for name in ("time", "step", "longest", "last_switch", "jump")]
    + [(name, np.int64) for name in ("count", "queued", "stop", "steps")]
    + [(name, np.int64) for name in ("work", "culprit", "chatter")]
)
SMOOTH = 99.0  # the level of `jump` where there is no discontinuity
_MOST_SWEEPS = 8  # of a step that is longer than a delay, before it is halved
_SHORT_DELAY = 0.05  # of the step: see `past.evaluate`
_DEFECT_WEIGHT = 0.1  # the dense output is off by about this times the step times its defect
_TINY = 1e-13  # of the largest state
_BARELY = 0.03
_DEEPEST = 1e-200  # of a state's largest size: below this it counts as zero
_MOST_TRIES = 1000  # at one step
_MOST_CHATTER = 400  # switchings in a row with no time between them
_CROWDED = 300  # with this many discontinuities ahead, only those below level 3 are passed on


class Control(NamedTuple):
    """Tolerances and discontinuities. `stops` holds rows (time, level) known from the start."""

    rtol: float
    relative_floor: float
    atol: Array
    max_step: float
    shortest_delay: float
    depth: float
    lags: Array
    stops: Array
    queue: Array


class Work(NamedTuple):
    """The state, the largest size of each state and switch so far, and scratch space.

    `signs` has bit 0 set for a state that has been positive, and bit 1 for negative.
    """

    state: Array
    peaks: Array
    signs: Array
    slopes: Array
    ahead: Array
    weights: Array
    terms: Array


@inlined
def _predict(past: Past, last: int, work: Work, time: float, h: float, smooth: bool) -> None:
    """Open piece `last` with a guess: the piece before it carried on, or else a straight line."""
    c, ratio = past.pieces, h * past.rates[last - 1]
    past.times[last], past.times[last + 1], past.rates[last] = time, time + h, 1 / h
    for i in range(c.shape[1]):
        for k in range(TERMS):
            c[last, i, k] = c[last - 1, i, k] if smooth and ratio < 3 else 0.0
        if smooth and ratio < 3:
            power = 1.0
            for k in range(TERMS):  # Taylor's shift, from θ = 0 to θ = 1
                for j in range(TERMS - 2, k - 1, -1):
                    c[last, i, j] += c[last, i, j + 1]
                c[last, i, k] *= power
                power *= ratio
        c[last, i, 0], c[last, i, 1] = work.state[i], h * work.slopes[0, i]


@inlined
def _close(
    past: Past, last: int, work: Work, control: Control, h: float
) -> tuple[float, int, float]:
    """Write the step's dense output. Returns its error, the worst state, and its change."""
    slopes, terms = work.slopes, work.terms
    error, worst, change = 0.0, 0, 0.0
    for i in range(work.state.size):
        fifth = third = defect = speed = 0.0
        for k in range(TERMS):
            terms[k] = 0.0
        for s in range(5, STAGES):  # stages 1 to 4 have no weight in any of these sums
            rise = h * (slopes[s, i] - slopes[0, i])
            speed = max(speed, abs(slopes[s, i]))
            fifth += ERRORS[0, s] * rise
            third += ERRORS[1, s] * rise
            defect += DEFECT[s] * rise
            for k in range(2, TERMS):
                terms[k] += DENSE[k, s] * rise
        terms[0], terms[1] = work.state[i], h * slopes[0, i]
        size = max(abs(work.state[i]), abs(work.ahead[i]))
        # A population in a deep trough needs all its digits, so a state of one sign gets the floor
        # only in steps that barely change it. That is still enough to get past rounding noise.
        floored = work.signs[i] == 3 or h * speed < _BARELY * size
        floor = control.relative_floor if floored else _DEEPEST
        weight = control.atol[i] + control.rtol * size + floor * work.peaks[i]
        weight = work.weights[i] = max(weight, 1e-300)
        fifth, third = fifth / weight, third / weight
        own = max(abs(defect) * _DEFECT_WEIGHT / weight, 1e-30)
        own = max(own, fifth * fifth / math.sqrt(fifth * fifth + 0.01 * third * third + 1e-300))
        if not math.isfinite(defect + fifth * fifth + third * third + size):
            own = math.inf
        if own > error:
            error, worst = own, i
        middle = end = 0.0
        for k in range(TERMS - 1, -1, -1):
            difference = terms[k] - past.pieces[last, i, k]
            middle, end = middle / 2 + difference, end + difference
            past.pieces[last, i, k] = terms[k]
        change = max(change, max(abs(middle), abs(end)) / weight)
    return error, worst, change


@inlined
def _stages(
    reader: Reader, past: Past, last: int, work: Work, h: float, nudge: float, first: int, end: int
) -> int:
    """Evaluate stages `first` to `end` − 1 of the step that piece `last` will hold."""
    slopes, done = work.slopes, 0
    for s in range(first, end):
        for i in range(work.state.size):
            total = 0.0
            for j in range(s):
                total += WEIGHTS[s, j] * slopes[j, i]
            reader.inputs[i] = work.state[i] + h * total
            if s == 12:
                work.ahead[i] = reader.inputs[i]
        time, bias = past.times[last] + NODES[s] * h, nudge * (1 - 2 * NODES[s])
        done += evaluate(reader, past, last, time, bias, _SHORT_DELAY * h if s else 0.0)
        for i in range(slopes.shape[1]):
            slopes[s, i] = reader.outputs[i]
    return done


@helper
def _first_step(work: Work, span: float, shortest_delay: float) -> float:
    """A hundredth of the quickest time scale in sight. Error control corrects it."""
    h = min(span, max(100 * shortest_delay, 1e-6 * span)) if span < 1e50 else 1.0
    for i in range(work.state.size):
        if work.state[i] != 0 and abs(work.slopes[0, i]) * h > abs(work.state[i]):
            h = max(abs(work.state[i] / work.slopes[0, i]), 1e-30 * h)
    return 0.01 * h


@helper
def _excuse(work: Work, control: Control, i: int, h: float, error: float, refusals: int) -> None:
    """Raise the tolerance of a tiny state that has no digits to keep.

    It is rounding noise if its slope zigzags through a step, and is just leaving zero if shorter
    steps do not help.
    """
    largest = speed = before = 0.0
    for k in range(work.state.size):
        largest = max(largest, work.peaks[k])
    if work.peaks[i] > _TINY * largest:
        return
    for s in range(STAGES):
        speed = max(speed, abs(work.slopes[s, i]))
    zigzags = 0
    for j in range(1, IN_ORDER.size):
        rise = work.slopes[IN_ORDER[j], i] - work.slopes[IN_ORDER[j - 1], i]
        if abs(rise) > 0.1 * speed:
            zigzags, before = zigzags + int(rise * before < 0), rise
    if refusals > 1 and zigzags > 3:
        control.atol[i] += 10 * h * speed
    elif refusals > 4:
        control.atol[i] += error * work.weights[i]


@kernel("the integrator")
def advance(
    reader: Reader,
    past: Past,
    work: Work,
    control: Control,
    clocks: Array,
    end: float,
    steps: int,
    budget: int,
) -> int:
    """Step towards `end`. Pauses when the past is full, or `steps` or `budget` is reached."""
    clock, n = clocks[0], work.state.size
    slopes, queue, stops = work.slopes, control.queue, control.stops
    switched = slopes.shape[1] > n
    reach = control.lags[-1] if control.lags.size else 0.0
    limit, refusals, hops, tries, fresh = math.inf, 0, 0, 0, False
    creep, patience = math.inf, 8.0
    while True:
        time, last = clock.time, clock.count
        margin = SAME_TIME * abs(time)
        while clock.queued and queue[clock.queued - 1, 0] <= time + margin:
            clock.queued -= 1
            clock.jump = min(clock.jump, queue[clock.queued, 1])
        while clock.stop < stops.shape[0] and stops[clock.stop, 0] <= time + margin:
            clock.jump = min(clock.jump, stops[clock.stop, 1])
            clock.stop += 1
        smooth = clock.jump > 3
        if clock.jump < (control.depth if clock.queued < _CROWDED else min(control.depth, 3.0)):
            clock.queued = spread(queue, clock.queued, time, clock.jump, control.lags)
        if end - time <= margin:
            return ARRIVED
        settled = refusals == 0 and hops == 0 and limit == math.inf
        if last >= past.rates.size or (settled and (clock.steps >= steps or clock.work >= budget)):
            return PAUSED
        stop = min(end, queue[clock.queued - 1, 0]) if clock.queued else end
        if clock.stop < stops.shape[0]:
            stop = min(stop, stops[clock.stop, 0])
        if end - stop <= SAME_TIME * abs(end):
            stop = end
        fresh = fresh and clock.jump > 1

        # A step far shorter than this cannot be told from none.
        grain = 8 * EPSILON * max(abs(time), clock.longest if clock.longest else clock.step)
        h = min(clock.step if clock.step else stop - time, control.max_step, limit)
        clipped = h < clock.step
        hop, tries = limit <= patience * grain, tries + 1
        if hop:  # across a switch, in a straight line; further each time that falls short
            h = max(16 * grain, 2 * limit) * (1 << min(hops, 24))
        arrives = time + 1.01 * h >= stop
        clipped = clipped or arrives
        h = stop - time if arrives else (time + h) - time
        if not h > 2 * EPSILON * abs(time) or h < 1e-290 or tries > _MOST_TRIES:
            return STUCK
        nudge = min(0.25 * h, 2 * SAME_TIME * (abs(time) + min(reach, abs(time) + h)))
        overlaps = h > control.shortest_delay
        past.times[last], past.times[last + 1], past.rates[last] = time, time + h, 1 / h
        if overlaps or hop or not fresh:
            _predict(past, last, work, time, h, smooth and fresh and not hop)

        # A step longer than a delay reads its own dense output, and is swept until that settles.
        error, change, sweeps, before = 0.0, 0.0, 0, math.inf
        while True:
            first, count = int(fresh), STAGES if fresh else 1
            if fresh and hop:
                break
            clock.work += _stages(reader, past, last, work, h, nudge, first, count)
            if not fresh:
                fresh = True
                for i in range(n):
                    past.pieces[last, i, 1] = h * slopes[0, i]
                    if not math.isfinite(slopes[0, i]):
                        clock.culprit = i
                        return STUCK
                if clock.step == 0:
                    break
                continue
            error, clock.culprit, change = _close(past, last, work, control, h)
            sweeps += 1
            if not overlaps or change < 0.1 or error == math.inf:
                break
            if sweeps > 1 and change * change < 0.01 * before and change < 0.1 * before:
                break  # the next sweep would change it by less than a hundredth of the tolerance
            if sweeps == _MOST_SWEEPS or change > before:
                error = max(error, 100.0)
                break
            before = change
        if clock.step == 0:
            clock.step = _first_step(work, end - time, control.shortest_delay)
            continue

        verdict = inspect(slopes, n, work.peaks) if switched and not hop else CLEAR
        if verdict == CROSSED:
            _predict(past, last, work, time, h, smooth)
            limit = first_crossing(reader, past, last, slopes, h, max(grain, 4 * EPSILON * h))
            if limit > 0.9 * h:
                limit = 0.5 * h if limit == h else 0.9 * h
            clock.work += 60 * reader.inputs.size
            continue
        if verdict != CLEAR and h > 1e-6 * clock.step and h > 1000 * grain:
            limit = 0.5 * h
            continue
        if error > 1:
            refusals += 1
            clock.step = h * max(0.2, 0.9 / math.sqrt(math.sqrt(math.sqrt(error))))
            if error < math.inf:
                _excuse(work, control, clock.culprit, h, error, refusals)
            continue

        clock.time, clock.count = stop if arrives else time + h, last + 1
        past.times[last + 1] = clock.time
        clock.steps += 1
        for i in range(n):
            work.state[i] = value(past, last, i, time + h) if hop else work.ahead[i]
            work.peaks[i] = max(work.peaks[i], abs(work.state[i]))
            work.signs[i] |= int(work.state[i] > 0) + 2 * int(work.state[i] < 0)
        for i in range(slopes.shape[1]):
            slopes[0, i] = slopes[12, i]
        # Steps towards a switch that stop shrinking are too short to move the state by a digit.
        if limit < 1e-6 * clock.step and not hop:
            creep, patience = h, patience * (4 if h > 0.5 * creep else 1)
        else:
            creep, patience = math.inf, 8.0
        clock.jump, limit, hops = 1.0 if hop else SMOOTH, math.inf, (hops + 1) * int(hop)
        if hop:
            close = time - clock.last_switch < 1e-6 * max(clock.longest, clock.step)
            clock.chatter, clock.last_switch = (clock.chatter + 1) * int(close), clock.time
            if clock.chatter > _MOST_CHATTER:
                return CHATTERS
        else:
            growth = min(0.9 / math.sqrt(math.sqrt(math.sqrt(error))), 6.0)
            if refusals or sweeps > _MOST_SWEEPS - 2:
                growth = min(growth, 1.0)
            clock.step = max(h * growth, clock.step if clipped else 0.0)
            clock.longest = max(clock.longest * 0.999, h)
        refusals = tries = 0
