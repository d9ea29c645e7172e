"""How long each DOP853 step is: error control, and the approach to a switch. All native code.

After a step h whose error is e tolerances, the next is 0.9 h e^(−1/8), within limits. A step in
which a switch changes sign is cut back to end just before it. Once the switch is as near as the
time can resolve, one Euler step crosses it.
"""

from __future__ import annotations

import math

import numpy as np

from delaycc.engine.arrays import EPSILON, Array
from delaycc.engine.integrate.stepper import STRETCH, Record
from delaycc.engine.native import helper

CONTROLLER = np.dtype(
    [
        # The step that the error control proposes, or 0 before the first one.
        ("proposed", np.float64),
        # The longest of the recent steps, and the shortest time that can be told from none.
        ("longest", np.float64),
        ("resolution", np.float64),
        # The longest stable explicit step, as the last implicit one found it, or 0 before any.
        ("stable_step", np.float64),
        # The longest step that stays short of a switch, or infinity if none is in sight.
        ("switch_distance", np.float64),
        # The last step if it was a short one towards a switch, or else infinity.
        ("last_approach", np.float64),
        # A switch is crossed from this many resolutions away.
        ("crossing_range", np.float64),
        # When a switch was last crossed, and how many crossings in a row took next to no time.
        ("last_crossing", np.float64),
        ("quick_crossings", np.int64),
        # How many of the last steps in a row were Euler steps across a switch.
        ("crossings", np.int64),
        # How often the present step was tried, and how often its error was too large.
        ("attempts", np.int64),
        ("rejections", np.int64),
        # The state with the largest error.
        ("worst_state", np.int64),
        # Whether the present step is an Euler step across a switch.
        ("crossing", np.bool_),
        # Whether it ends on a discontinuity or at the end of the run.
        ("arrives", np.bool_),
        # Whether something other than its error set its length.
        ("clipped", np.bool_),
        # Whether the field's NaNs are being repaired, as `dop853_zero` does.
        ("repaired", np.bool_),
    ],
    align=True,
)

# These are the usual safety factor and limits on the ratio of one step to the one before.
_SAFETY = 0.9
_LEAST_RATIO = 0.2
_MOST_RATIO = 6.0
# The longest step fades by this factor at each step, so that it follows the solution's time scale.
_FADING = 0.999
# Times that differ by less than this share cannot be told apart after a few roundings.
_RESOLUTION = 8 * EPSILON
# The reciprocal of a shorter step is about to overflow.
_SHORTEST_STEP = 1e-290
# A step that was tried this often will never be accepted.
_MOST_ATTEMPTS = 1000
# A time below this share of an ordinary step, or of the whole run, is next to none.
_INSTANT = 1e-6
# A delay that vanishes sets no time scale, so this share of the run is taken. A far shorter step
# would meet the rounding of a slope that starts at zero, and never get past it.
_WITHOUT_DELAY = 1e-3

# The first step is this share of the quickest time scale in sight, but need not be below a delay.
_FIRST_SHARE = 0.01
# A longer span stands for a run without an end, and says nothing about the time scale.
ENDLESS = 1e50
# A state that starts next to zero shortens the first step by no more than this factor.
_MOST_FIRST_CUT = 1e-6
# Nor is the first step below this share of |t|, so that the clock can resolve it.
_LEAST_FIRST_STEP = 1e-9

# A switch is crossed from this many resolutions away. The range grows by the factor after it
# whenever the steps towards the switch stop shrinking, being too short to move the state.
_CROSSING_RANGE = 8.0
_RANGE_GROWTH = 4
# An Euler step that falls short of the switch is doubled, at most this often.
_MOST_DOUBLINGS = 24
# A crossing is located on a prediction, so the next try covers at most this share of the step.
_MOST_OF_CROSSED_STEP = 0.9
# A watched solution crosses often, so its next few tries aim at this share of the distance.
_JUST_SHORT = 1 - 1e-5
_AIMED_ATTEMPTS = 3
# A step of fewer resolutions than this is not halved to look for a switch that may have crossed.
_FINEST_SEARCH = 1000
# So many crossings with next to no time between them show that the solution slides along a switch.
_MOST_QUICK_CROSSINGS = 400


def new_controllers() -> Array:
    """An array that holds one `CONTROLLER` record, as it is before the first step."""
    controllers = np.zeros(1, dtype=CONTROLLER)
    controllers["last_crossing"] = -math.inf
    return controllers


@helper
def resume(control: Record) -> None:
    """Forget any step that was under way, since the state may have jumped."""
    control.switch_distance = control.last_approach = math.inf
    control.crossing_range = _CROSSING_RANGE
    control.crossings = control.attempts = control.rejections = 0


@helper
def between_steps(control: Record) -> bool:
    """Whether no step is being retried and no switch is being crossed, so that a pause is free."""
    untroubled = control.rejections == 0 and control.crossings == 0
    return bool(untroubled and control.switch_distance == math.inf)


@helper
def first_step(state: Array, slope: Array, time: float, end: float, shortest_delay: float) -> float:
    """A hundredth of the quickest time scale in sight. Error control corrects it."""
    span = end - time
    scale = 1.0
    if span < ENDLESS:
        least = _INSTANT if shortest_delay else _WITHOUT_DELAY
        scale = min(span, max((1 / _FIRST_SHARE) * shortest_delay, least * span))
    for i in range(state.size):
        if state[i] != 0 and abs(slope[i]) * scale > abs(state[i]):
            scale = max(abs(state[i] / slope[i]), _MOST_FIRST_CUT * scale)
    return max(_FIRST_SHARE * scale, _LEAST_FIRST_STEP * abs(time))


@helper
def choose_step(control: Record, time: float, stop: float, max_step: float) -> float:
    """The length of the next attempt, which ends no later than `stop`, or 0 if there is none."""
    usual = control.longest if control.longest > 0 else control.proposed
    control.resolution = _RESOLUTION * max(abs(time), usual)
    control.attempts += 1
    h: float = control.proposed if control.proposed != 0 else stop - time
    h = min(h, max_step, control.switch_distance)
    control.clipped = h < control.proposed
    control.crossing = control.switch_distance <= control.crossing_range * control.resolution
    if control.crossing:
        h = 2 * max(_CROSSING_RANGE * control.resolution, control.switch_distance)
        h *= 1 << min(control.crossings, _MOST_DOUBLINGS)
    control.arrives = time + STRETCH * h >= stop
    if control.arrives:
        control.clipped = True
        h = stop - time
    else:
        # This rounds the step to one that the time can take exactly.
        h = (time + h) - time
    moves = h > 2 * EPSILON * abs(time) and h >= _SHORTEST_STEP
    return h if moves and control.attempts <= _MOST_ATTEMPTS else 0.0


@helper
def approach_switch(control: Record, h: float, distance: float, watched: bool) -> None:
    """Cut back a step that crossed a switch. The `distance` to it is h if it was not found."""
    if distance == h:
        control.switch_distance = 0.5 * h
    elif watched and 1 < control.attempts <= _AIMED_ATTEMPTS:
        control.switch_distance = _JUST_SHORT * distance
    else:
        control.switch_distance = min(distance, _MOST_OF_CROSSED_STEP * h)


@helper
def can_halve(control: Record, h: float) -> bool:
    """Whether a step is long enough to be halved in search of a switch that may have crossed."""
    return bool(h > _INSTANT * control.proposed and h > _FINEST_SEARCH * control.resolution)


@helper
def _ratio(error: float) -> float:
    """0.9 error^(−1/8). Three square roots are quicker than a power."""
    return _SAFETY / math.sqrt(math.sqrt(math.sqrt(error)))


@helper
def reject(control: Record, h: float, error: float) -> None:
    """Propose a shorter step after one whose error was too large."""
    control.rejections += 1
    control.proposed = h * max(_LEAST_RATIO, _ratio(error))


@helper
def accept(control: Record, h: float, error: float, may_grow: bool) -> None:
    """Propose the next step after an ordinary one."""
    if control.switch_distance < _INSTANT * control.proposed:
        if h > 0.5 * control.last_approach:
            control.crossing_range *= _RANGE_GROWTH
        control.last_approach = h
    else:
        control.last_approach = math.inf
        control.crossing_range = _CROSSING_RANGE
    most = _MOST_RATIO if may_grow and control.rejections == 0 else 1.0
    least_step = control.proposed if control.clipped else 0.0
    control.proposed = max(h * min(_ratio(error), most), least_step)
    control.longest = max(control.longest * _FADING, h)
    control.switch_distance = math.inf
    control.crossings = control.attempts = control.rejections = 0


@helper
def accept_crossing(control: Record, start: float, end: float) -> bool:
    """Take note of an Euler step across a switch. Returns whether the solution is chattering."""
    crossings = control.crossings + 1
    resume(control)
    control.crossings = crossings
    if start - control.last_crossing < _INSTANT * max(control.longest, control.proposed):
        control.quick_crossings += 1
    else:
        control.quick_crossings = 0
    control.last_crossing = end
    return bool(control.quick_crossings > _MOST_QUICK_CROSSINGS)
