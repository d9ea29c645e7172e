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
from delaycc.errors import ConvergenceError, LimitError
from delaycc.model.histories.record import History
from delaycc.stages.runs import stored_history

# A simulation runs for this many cycles, at this tolerance. It is given up after this many steps,
# as when a start far from the cycle makes the equation stiff.
_CYCLES, _RTOL, _MOST_STEPS = 40, 1e-6, 200_000
# Its end is worth trying if it changes by less than this part of its swing in one period. It stops
# early once the change is below the second number, which is looked at this many times.
_SETTLED, _STILL, _LOOKS = 0.05, 1e-4, 4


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
    forced: Forced, field: Field, period: float, start: Start
) -> Callable[[Array], Array] | None:
    """The last period of a simulation, as a function of its fractions, if it nearly repeats."""
    frame, beats = forced.frame, forced.locking[1]
    stride = period * max(2, math.ceil(_CYCLES / _LOOKS * frame.period / period))
    fractions = np.linspace(0, 1, 17)
    copies = forced.copies
    ramp = copies.slip * forced.locking[0] / period + copies.drift

    def unwound(times: Array) -> Array:
        states = states_at(integrator.past, times.ravel()).reshape(*times.shape, -1)
        result: Array = states - np.multiply.outer(times, ramp)
        return result

    try:
        past, state, _ = stored_history(_history(forced, start), field, _RTOL)
        integrator = Integrator(
            field,
            frame.model.state_names,
            past,
            state,
            rtol=_RTOL,
            max_step=period / (8 * beats),
            stops=_stops(forced, period / beats, _LOOKS * stride),
        )
        for end in stride * np.arange(1, _LOOKS + 1):
            integrator.forget(integrator.time)
            while not integrator.advance(end, _MOST_STEPS):
                if integrator.count("steps") >= _MOST_STEPS:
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
        states = unwound(end - period * (1 - shares))
        for rotation, angle in zip(copies.rotations, angles, strict=True):
            states = rotation.flow(-angle * shares, states)
        return states

    return last_period if change < _SETTLED else None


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


def _stops(forced: Forced, period: float, end: float) -> Array:
    """Rows (time, level) at the edges of the waveform's mesh, so that no step passes a pulse."""
    edges = forced.waveform.mesh.edges[:-1] % TURN / TURN
    times = period * (edges + np.arange(round(end / period))[:, None]).ravel()
    times = times[times > 0]
    return np.column_stack([times, np.full(times.size, TERMS)])
