"""Why a solution cannot be carried on, in the user's terms."""

from __future__ import annotations

from delaycc.engine.arrays import Array
from delaycc.engine.integrate.past import Past
from delaycc.engine.integrate.stepper import DEEPEST_TROUGH, Failure
from delaycc.errors import ConvergenceError

# A state below this share of its peak is lost in the rounding error of that peak.
ROUNDING_FLOOR = 1e-15
# A state has blown up if it grew by the second of these in the recent steps, and is either huge or
# rising that many times faster than it has on average.
_HUGE = 1e100
_BLOW_UP_GROWTH = 1e3
_RECENT_STEPS = 2000
# So has one that is about to overflow, however slowly it got there.
_OVERFLOWING = 1e290


class Breakdown(ConvergenceError, internal=True):
    """The solution cannot be carried past some time."""


class Forgotten(Breakdown, internal=True):
    """A lag has grown so suddenly that it reads a part of the solution which was dropped."""


def why_stuck(
    failure: Failure, name: str, past: Past, state: Array, peaks: Array, start: float
) -> str:
    """Why a stepper is stuck at the end of the `past`. `name` is that of the state at fault."""
    i, finite = failure
    time = past.times[-1]
    where = f"at t = {time:.6g}, where {name} = {state[i]:.6g}"
    size = abs(float(state[i]))
    earlier = abs(float(past.pieces[max(0, past.rates.size - _RECENT_STEPS), i, 0]))
    # A state that has merely risen from zero has grown as much, but has not steepened.
    slope = abs(float(past.pieces[-1, i, 1])) * float(past.rates[-1])
    rise = slope * float(time - start)
    steep = rise > _BLOW_UP_GROWTH * size and size >= peaks[i]
    grown = size > _BLOW_UP_GROWTH * earlier
    if size > _OVERFLOWING or (grown and (steep or size > _HUGE)):
        return f"The solution blows up {where}. Check the signs in the model, and the history."
    if not finite:
        return (
            f"The right-hand side for {name} is NaN or infinite {where}. Look for a division "
            "by zero, or a root, logarithm or real power of a negative number."
        )
    if size < ROUNDING_FLOOR * peaks[i] and rise < peaks[i]:
        return (
            f"{name} dies out in a finite time, {where}, and the automatic tolerance cannot "
            "follow it to zero. Give a small atol, such as 1e-12 of its usual size."
        )
    return (
        f"The step size fell to nothing {where}: the solution or its slope blows up there. "
        "Look for a denominator that passes through zero, or loosen rtol and atol."
    )


def too_deep(name: str) -> str:
    """What is wrong when a state grows again from a trough in which its digits were lost."""
    return (
        f"{name} fell below {DEEPEST_TROUGH:g} of its peak, where its digits are lost, and then "
        "grew again. If it grew from what was left, as a population does, the solution is wrong "
        f"from there on. Write the model for log {name}."
    )


def sliding(time: float) -> Breakdown:
    """The error for a solution that crosses a switch again and again."""
    return Breakdown(
        f"At t = {time:.6g} the solution slides along a switch (Heaviside, sign or "
        "Piecewise), crossing it without end. Replace the jump with a steep tanh."
    )
