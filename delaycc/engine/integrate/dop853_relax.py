"""Giving up relative accuracy for a state that has no digits to keep. All native code.

A state that leaves zero as a high power of time has the same relative error in a step of any
length, and so has one that is the rounding error of others. Each needs an absolute tolerance. A
state that is tiny only by its unit must not get one, and neither must one that runs into a pole.
"""

from __future__ import annotations

import math

from delaycc.engine.arrays import Array
from delaycc.engine.integrate.dop853_control import ENDLESS
from delaycc.engine.integrate.dop853_step import NOISY, Work
from delaycc.engine.integrate.past import Past
from delaycc.engine.integrate.stepper import Record
from delaycc.engine.integrate.tableau import IN_ORDER, STAGES
from delaycc.engine.native import helper

# A state is leaving zero if its size and its first slope are below this share of the step's rise.
_LEAVING = 0.1
# It is let go in a step below this share of the usual ones, or of this many resolutions.
_INSTANT_SHARE = 1e-9
_INSTANT_RESOLUTIONS = 3e4
# If it is tiny beside the other states, so many rejections in a row are enough.
_FUTILE_REJECTIONS = 5
# Only a state below this share of the largest one can be the rounding error of the others.
NOISE_LEVEL = 1e-13
# A smooth slope does not turn this often in a step, by more than this share of its range each time.
_NOISY_TURNS = 4
_LEAST_TURN = 0.1
# A fast signal does, so a state is first taken for noise only in a step below this share of the
# usual ones or of the time left. No run could afford steps that short.
_NOISY_SHARE = 1e-7
# Noise is given a tolerance of this many times what it can add up to in a step.
_NOISE_MARGIN = 10
# Towards a pole, the slope grows by at least this factor in each of so many shrinking steps.
_STEEPENING = 1.02
_STEEPENING_STEPS = 6


@helper
def relax_tolerance(
    past: Past,
    last: int,
    work: Work,
    atol: Array,
    control: Record,
    h: float,
    error: float,
    span: float,
) -> None:
    """Raise the worst state's `atol` after a rejected step h, with `span` left of the run."""
    i = control.worst_state
    if _nears_pole(past, last, i):
        return
    largest = 0.0
    for k in range(work.state.size):
        largest = max(largest, work.peaks[k])
    low, high = math.inf, -math.inf
    for s in range(STAGES):
        low = min(low, work.slopes[s, i])
        high = max(high, work.slopes[s, i])
    rise = h * max(high, -low)
    tiny = work.peaks[i] <= NOISE_LEVEL * largest
    # A step that is too long for a stiff state also rises out of all proportion, but to both sides.
    one_sided = h * min(high, -low) < _LEAVING * rise
    short = h < _NOISY_SHARE * max(control.longest, span if span < ENDLESS else 0.0)
    if tiny and (short or work.signs[i] >= NOISY) and _zigzags(work.slopes, i, high - low):
        work.signs[i] |= NOISY
        atol[i] += _NOISE_MARGIN * h * (high - low)
    elif max(abs(work.state[i]), h * abs(work.slopes[0, i])) < _LEAVING * rise:
        usual = control.longest
        if control.stable_step > 0:
            # Implicit steps pass over the fast time scales, and reach times at which any step is an
            # instant. If the state was not near zero, its rise is that of a step gone astray.
            usual = min(usual, control.stable_step)
            earlier = abs(past.pieces[max(last - 2, 0), i, 0])
            if earlier > max(NOISE_LEVEL * largest, _LEAVING * abs(work.state[i])):
                return
        instant = max(_INSTANT_SHARE * usual, _INSTANT_RESOLUTIONS * control.resolution)
        futile = control.rejections >= _FUTILE_REJECTIONS and rise < NOISE_LEVEL * largest
        if h < instant or (tiny and futile and one_sided):
            atol[i] += error * work.tolerances[i]
        if h < instant:
            _let_followers_go(work, atol, h)


@helper
def _let_followers_go(work: Work, atol: Array, h: float) -> None:
    """Let go of every state that leaves zero in an instant h, by next to nothing beside another.

    A stimulus may set a long cascade moving. One rejection for each state would use up the step.
    """
    fastest = 0.0
    for i in range(work.state.size):
        fastest = max(fastest, abs(work.slopes[0, i]))
    for i in range(work.state.size):
        rise = 0.0
        for s in range(STAGES):
            rise = max(rise, h * abs(work.slopes[s, i]))
        leaving = max(work.peaks[i], h * abs(work.slopes[0, i])) < _LEAVING * rise
        if leaving and rise < NOISE_LEVEL * h * fastest:
            atol[i] = max(atol[i], rise)


@helper
def _nears_pole(past: Past, last: int, i: int) -> bool:
    """Whether state i grew steadily steeper in the pieces before `last`, while they shrank."""
    first = last - _STEEPENING_STEPS
    if first < 0 or past.rates[last - 1] <= past.rates[first]:
        return False
    before = 0.0
    for k in range(first, last):
        slope = abs(past.pieces[k, i, 1]) * past.rates[k]
        if slope <= _STEEPENING * before:
            return False
        before = slope
    return True


@helper
def _zigzags(slopes: Array, i: int, spread: float) -> bool:
    """Whether the slope of state i, which has this range, keeps turning in the step."""
    turns = 0
    last_rise = 0.0
    for j in range(1, IN_ORDER.size):
        rise = slopes[IN_ORDER[j], i] - slopes[IN_ORDER[j - 1], i]
        if abs(rise) > _LEAST_TURN * spread:
            if last_rise != 0 and (rise > 0) != (last_rise > 0):
                turns += 1
            last_rise = rise
    return turns >= _NOISY_TURNS
