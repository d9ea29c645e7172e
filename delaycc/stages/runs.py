"""Running the integrator to given times. The full and the reduced equations share this."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.history import constant_past, fit_past
from delaycc.engine.integrate.integrator import Integrator, states_at, window_tail
from delaycc.engine.integrate.past import Past
from delaycc.errors import ArgumentError, LimitError, ModelError, OutOfRangeError
from delaycc.model.histories.record import History
from delaycc.stages.arguments import real, real_array

TIGHTEST_RTOL = 1e-14  # rounding in the dense output allows no less
_STEPS_BEFORE_FORECAST = 1_000_000
_LEAST_FORCED_STEPS = 100  # or a solution at rest could step over a pulse without seeing it


@dataclass(frozen=True)
class Tolerances:
    rtol: float
    atol: Any
    max_step: float

    @classmethod
    def checked(cls, rtol: Any, atol: Any, max_step: Any, size: int) -> Tolerances:
        if atol is not None:
            atol = real_array(atol, "atol")
            if atol.shape not in ((), (size,)) or (atol < 0).any():
                raise ArgumentError(f"atol must be one number or {size}, and none negative.")
            atol = np.broadcast_to(atol, (size,))
        step = math.inf if max_step in (None, math.inf) else real(max_step, "max_step", 1e-300)
        least = 0.0 if atol is not None and (atol > 0).all() else 1e-16
        return cls(max(real(rtol, "rtol", least, 0.5), TIGHTEST_RTOL), atol, step)

    def step_limit(self, end: float, forced: bool) -> float:
        if math.isfinite(self.max_step):
            limits.require(end / self.max_step, limits.STEPS, "steps", "Raise max_step.")
        return min(self.max_step, end / _LEAST_FORCED_STEPS if forced and end else math.inf)


def stored_history(history: History, field: Field, rtol: float) -> tuple[Past, Array, Array]:
    """The history as pieces, its value at 0, and the times at which it is not smooth."""
    reach = field.reach(window_tail(rtol))
    state = np.array(history.function(np.zeros(1))[0], dtype=float)
    if history.constant is not None or reach == 0:
        return constant_past(state, reach or 1.0), state, np.empty(0)
    if history.span < reach * (1 - 1e-9):
        raise ModelError(
            f"The history goes back {history.span:g}, but the model reads {reach:g} into the past. "
            "Give a longer history."
        )
    past, rough = fit_past(history.function, history.breaks, min(reach, history.span), rtol)
    return past, state, rough


@dataclass(frozen=True, eq=False)
class Dense:
    """A stored solution. `last` is its final value, after any impulse at that time."""

    past: Past
    last: Array

    def __call__(self, times: Any, start: float = 0.0) -> Array:
        """The solution, with the shape (*times.shape, n), no earlier than `start`."""
        times = real_array(times, "The time")
        first, end = max(start, self.past.times[0]), self.past.times[-1]
        slack = 1e-13 * max(abs(end), abs(self.past.times[0]))
        if (outside := (times < first - slack) | (times > end + slack)).any():
            raise OutOfRangeError(
                f"This trajectory covers t = {first:g} to {end:g}, so it has no value at "
                f"{times[outside][0]:g}. Simulate for longer, and with dense=True."
            )
        values = states_at(self.past, times.ravel())
        values[times.ravel() >= end] = self.last
        return values.reshape(*times.shape, self.last.size)


def run(
    integrator: Integrator,
    times: Array,
    impulses: Mapping[float, Callable[[Array], Array]],
    dense: bool,
    cancelled: Sized = (),
) -> tuple[Array, Dense]:
    """The states at `times`, and what is stored at the end. An impulse maps a state to the next."""
    end, done = float(times[-1]), 0
    limits.require(
        times.size * integrator.state.size,
        limits.STORED_NUMBERS,
        "numbers of output",
        "Ask for fewer times.",
    )
    values = np.empty((times.size, integrator.state.size))
    for stop in sorted({*impulses, end}):
        arrived = False
        while not arrived and not cancelled:
            arrived = integrator.advance(stop)
            reached = stop if arrived else integrator.time
            ready = int(np.searchsorted(times, reached, side="left"))
            values[done:ready], done = states_at(integrator.past, times[done:ready]), ready
            if not dense:
                integrator.forget(integrator.time)
            steps = integrator.count("steps")
            if steps >= limits.STEPS or (
                steps > _STEPS_BEFORE_FORECAST and steps * (end / reached) > 10 * limits.STEPS
            ):
                raise LimitError(
                    f"{steps:,} steps reached only t = {reached:g} of {end:g}, and the limit is "
                    f"{limits.STEPS:,} steps. Simulate a shorter time, loosen rtol, or remove the "
                    "model's fastest time scale."
                )
        if stop in impulses:
            integrator.kick(impulses[stop](integrator.state))
    values[done:] = integrator.state
    past = Past(*(np.array(part) for part in integrator.past))
    past.times[-1] = end
    return values, Dense(past, integrator.state.copy())
