"""Short simulations of the forced equation, whose ends show its stable states."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from delaycc.analysis.entrainment.forced import Forced
from delaycc.analysis.entrainment.waveform import TURN
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.integrator import Integrator
from delaycc.engine.integrate.past import TERMS, states_at
from delaycc.engine.switched.kicks import Kicks
from delaycc.errors import ConvergenceError, LimitError
from delaycc.model.histories.record import History
from delaycc.stages.runs import stored_history

# A simulation runs for this many cycles, at this tolerance. It is given up after this many steps,
# as when a start far from the cycle makes the equation stiff.
_CYCLES, _RTOL, _MOST_STEPS = 40, 1e-6, 200_000
# Its end is worth trying if it changes by less than this part of its swing in one period. It stops
# early once the change is below the second number, which is looked at this many times.
_SETTLED, _STILL, _LOOKS = 0.05, 1e-4, 4
# Two periods are compared this part of a period before round times, at which a kick may fall. A
# time is read the second part later, so that rounding does not put it before a kick.
_BESIDE, _ROUNDING = 1e-7, 1e-13


class Start(NamedTuple):
    """The free cycle, at a part of the period of ψ, and stretched by a factor about its mean."""

    phase: float
    size: float


# A small and a large start find the states whose basins do not hold the cycle.
STARTS = (
    Start(0.0, 1.0),
    Start(0.5, 1.0),
    Start(0.125, 0.2),
    Start(0.25, 1.0),
    Start(0.625, 1.7),
    Start(0.75, 1.0),
)


def settled(
    forced: Forced, field: Field, period: float, start: Start, kicks: Kicks | None = None
) -> Callable[[Array], Array] | None:
    """The last period of a simulation, as a function of its fractions, if it nearly repeats."""
    frame, beats = forced.frame, forced.locking[1]
    stride = period * max(2, math.ceil(_CYCLES / _LOOKS * frame.period / period))
    fractions = np.linspace(0, 1, 17) + _BESIDE
    jumps = None if kicks is None else kicks.field
    copies = forced.copies
    ramp = copies.slip * forced.locking[0] / period + copies.drift

    def unwound(times: Array) -> Array:
        states = states_at(integrator.past, times.ravel()).reshape(*times.shape, -1)
        result: Array = states - np.multiply.outer(times, ramp)
        return result

    try:
        past, state, _ = stored_history(_history(forced, start), field, _RTOL, math.inf, jumps)
        integrator = Integrator(
            field,
            frame.model.state_names,
            past,
            state,
            rtol=_RTOL,
            observed=jumps,
            max_step=period / (8 * beats),
            stops=force_stops(forced, period / beats, _LOOKS * stride),
        )
        for end in stride * np.arange(1, _LOOKS + 1):
            integrator.forget(integrator.time)
            if not advance(integrator, end, _MOST_STEPS, kicks, period):
                return None
            last = end - period * fractions
            now, before = unwound(last), unwound(last - period)
            # A modulated wave turns at another rate under the force than the frame does.
            angles = copies.angles(before, now)
            for rotation, angle in zip(copies.rotations, angles, strict=True):
                before = rotation.flow(angle, before)
            change = np.abs((now - before) / copies.scale).max()
            if change < _STILL:
                break
    except (ConvergenceError, LimitError):
        return None

    def last_period(shares: Array) -> Array:
        states = unwound(end - period * (1 - np.clip(shares + _ROUNDING, 0, 1 - _ROUNDING)))
        for rotation, angle in zip(copies.rotations, angles, strict=True):
            states = rotation.flow(-angle * shares, states)
        return states

    return last_period if change < _SETTLED else None


def advance(
    integrator: Integrator,
    end: float,
    steps: int,
    kicks: Kicks | None,
    period: float,
    move: Callable[[Array, Array], Array] = np.add,
) -> bool:
    """Go on to `end`, and say whether that took no more than so many steps in all.

    Any `kicks` repeat with the `period`, of which the present time and `end` are then multiples.
    The integrator observes their field, and each takes it to move(state, jump). A kick at `end`
    itself is left for the next call.
    """

    def reach(time: float) -> bool:
        while not integrator.advance(time, steps):
            if integrator.count("steps") >= steps:
                return False
        return True

    if kicks is not None:
        for turn in range(round(integrator.time / period), round(end / period)):
            for k, fraction in enumerate(kicks.fractions):
                time = max((turn + fraction) * period, integrator.time)
                if not reach(time):
                    return False
                outputs = integrator.observe(time)[: kicks.field.function.outputs]
                jump = outputs.reshape(kicks.count, -1)[kicks.blocks[k]]
                integrator.kick(move(integrator.state, jump))
    return reach(end)


def _history(forced: Forced, start: Start) -> History:
    """A state that is positive on the cycle is stretched in its logarithm, and stays positive.

    Nothing is stretched where that would change a conserved quantity, or pass over an event.
    """
    orbit = forced.frame.orbit
    cycle = orbit.profile
    positive = (cycle(cycle.mesh.nodes) > 0).all(axis=0) & (forced.copies.least_swing == 0)
    mean = cycle.mean()
    size = start.size if orbit.conserved is None and orbit.grid.field.events is None else 1.0

    def stretched(sigma: Array) -> Array:
        phi = start.phase * forced.spacing + sigma
        values = cycle(phi)
        result: Array = mean + size * (values - mean)
        if size > 1:
            factors = np.abs(values[:, positive]) / mean[positive]
            result[:, positive] = mean[positive] * factors**size
        if orbit.winding is not None:
            result += np.multiply.outer(phi / cycle.period, orbit.winding)
        return result

    return History(stretched)


def force_stops(forced: Forced, period: float, end: float) -> Array:
    """Rows (time, level) at the edges of the waveform's mesh, so that no step passes a pulse."""
    edges = forced.waveform.mesh.edges[:-1] % TURN / TURN
    times = period * (edges + np.arange(round(end / period))[:, None]).ravel()
    times = times[times > 0]
    return np.column_stack([times, np.full(times.size, TERMS)])
