"""Running the integrator to given times. The full and the reduced equations share this."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.discontinuities import SAME_TIME
from delaycc.engine.integrate.history import constant_past, fit_past, probe_times
from delaycc.engine.integrate.integrator import Breakdown, Integrator
from delaycc.engine.integrate.lowering import window_tail
from delaycc.engine.integrate.past import TERMS, Past, states_at
from delaycc.engine.integrate.stepper import STRETCH
from delaycc.engine.integrate.store import OpenPast
from delaycc.errors import ArgumentError, LimitError, ModelError, OutOfRangeError, warn
from delaycc.model.histories.formulas import Formulas
from delaycc.model.histories.record import History
from delaycc.stages.arguments import real, real_array

# Rounding in the dense output allows no tighter tolerance, so a smaller one is raised to this.
TIGHTEST_RTOL = 1e-14
# An rtol outside this range is taken for a mistake, though it may be 0 beside a positive atol.
_LEAST_RTOL = 1e-16
_MOST_RTOL = 0.5
# A forced run takes at least this many steps, or a solution at rest could step over a pulse.
_LEAST_FORCED_STEPS = 100
# After this many steps, a run is refused if its pace would exceed the limit by the factor below.
_STEPS_BEFORE_FORECAST = 1_000_000
_FORECAST_MARGIN = 10
# Likewise for the stored numbers, once they fill this share of their limit.
_STORED_BEFORE_FORECAST = 0.1
# A solution of more bytes than this stays in the integrator's arrays, whose unused part was never
# touched and takes no memory. A copy would double what it takes.
_LARGEST_COPY = 2**26
# A history may be short of the field's reach by this share, as when its times were written out.
_SPAN_ROUNDING = 1e-9
# An impulse reads a delayed state just before any jump, so this share more of a result is kept.
_JUMP_MARGIN = 1e-3
# A history whose derivative is read is fitted this much more closely.
_SLOPE_FIT = 1e-2
# A time may lie outside a stored solution by this share, which a sum of times can lose.
_TIME_ROUNDING = 1e-13


@dataclass(frozen=True)
class Tolerances:
    """The accuracy that a user asked for. `atol` is None, or has one value for each state."""

    rtol: float
    atol: Array | None
    max_step: float

    @classmethod
    def checked(
        cls, rtol: float, atol: ArrayLike | None, max_step: float | None, size: int
    ) -> Tolerances:
        """The user's arguments, for a system with `size` states."""
        absolute = None
        least_rtol = _LEAST_RTOL
        if atol is not None:
            absolute = real_array(atol, "atol")
            if absolute.shape not in ((), (size,)) or (absolute < 0).any():
                raise ArgumentError(f"atol must be one number or {size}, and none negative.")
            absolute = np.broadcast_to(absolute, (size,))
            if (absolute > 0).all():
                least_rtol = 0.0
        step = math.inf if max_step in (None, math.inf) else real(max_step, "max_step", 1e-300)
        relative = real(rtol, "rtol", least_rtol, _MOST_RTOL)
        return cls(max(relative, TIGHTEST_RTOL), absolute, step)

    def step_limit(self, duration: float, forced: bool) -> float:
        """The longest step of a run of this duration."""
        if math.isfinite(self.max_step):
            limits.require(duration / self.max_step, limits.STEPS, "steps", "Raise max_step.")
        if forced and duration > 0:
            return min(self.max_step, duration / _LEAST_FORCED_STEPS)
        return self.max_step


def stored_history(
    history: History,
    field: Field,
    rtol: float,
    max_step: float = math.inf,
    *observed: Field | None,
) -> tuple[Past, Array, Array]:
    """The history as pieces, its value at 0, and the times at which it is not smooth.

    It covers what the `field` and the `observed` ones are known to read, and keeps any pulse of
    `max_step`. Where a lag varies, an `Integrator` can fetch more of it from the pieces.
    """
    fields = [field, *(one for one in observed if one is not None)]
    reach = max(one.reach(window_tail(rtol)) for one in fields)
    state = np.array(history.function(np.zeros(1))[0], dtype=float)
    varying = any(one.varying for one in fields)
    if history.constant is not None or (reach == 0 and not varying):
        return constant_past(state, reach or 1.0), state, np.empty(0)
    if any(one.neutral for one in fields):
        rtol *= _SLOPE_FIT
    # A function of the user's may have changed since the last run, but a formula cannot have.
    fitted = _fitted_once if isinstance(history.function, Formulas) else _fitted
    fit = partial(fitted, history, tuple(field.breakpoints().tolist()), rtol, max_step)
    if varying:
        # The longest lag of a cycle says nothing about what this solution will read.
        needed = max(one.with_longest(0.0).reach(window_tail(rtol)) for one in fields)
        reach = max(needed, min(reach, history.span))
    if len(fields) > 1 and history.span >= reach * (1 - _SPAN_ROUNDING):
        reach = min(reach * (1 + _JUMP_MARGIN), history.span) if history.span < math.inf else reach
    if reach > 0:
        past, rough = fit(0.0, reach)
    else:
        past, rough = constant_past(state, 1.0)._replace(times=np.zeros(2)), np.empty(0)
    return OpenPast.of(past, fit) if varying else past, state, rough


def _fitted(
    history: History,
    breakpoints: tuple[float, ...],
    rtol: float,
    max_step: float,
    known: float,
    reach: float,
) -> tuple[Past, Array]:
    """The pieces of a history from σ = −reach to −known, and the σ at which it is rough there.

    Where some is `known` already, they stop short at the history's end.
    """
    if known >= history.span * (1 - _SPAN_ROUNDING):
        raise ModelError(f"The history goes back only {history.span:g}. Give a longer one.")
    if not known and history.span < reach * (1 - _SPAN_ROUNDING):
        raise ModelError(
            f"The history goes back {history.span:g}, but the model reads {reach:g} into the past. "
            "Give a longer history, or check the delay's value and its unit."
        )
    reach = min(reach, history.span)
    probes = probe_times(reach, breakpoints, history.knots, max_step)
    breaks = np.append(history.breaks, -known) if known else np.asarray(history.breaks)
    past, rough = fit_past(history.function, breaks, reach, rtol, probes)
    if not known:
        return past, rough
    count = max(1, int(np.argmin(np.abs(past.times + known))))
    older = Past(past.times[: count + 1], past.rates[:count], past.pieces[:count])
    return older, rough[rough <= -known * (1 - _SPAN_ROUNDING)]


# Fitting a history takes longer than a short run, and a loop of runs often starts from the same.
_fitted_once = lru_cache(maxsize=4)(_fitted)


@dataclass(frozen=True, eq=False)
class Dense:
    """A stored solution. `last` is its final value, after any impulse at that time."""

    past: Past
    last: Array

    def __call__(self, times: ArrayLike, start: float = 0.0) -> Array:
        """The solution, with the shape (*times.shape, n), no earlier than `start`."""
        times = real_array(times, "The time")
        first = max(start, self.past.times[0])
        end = self.past.times[-1]
        slack = _TIME_ROUNDING * max(abs(end), abs(self.past.times[0]))
        outside = (times < first - slack) | (times > end + slack)
        if outside.any():
            raise OutOfRangeError(
                f"This trajectory covers t = {first:g} to {end:g}, so it has no value at "
                f"{times[outside][0]:g}. Simulate for longer, and with dense=True."
            )
        values = states_at(self.past, times.ravel())
        values[times.ravel() >= end] = self.last
        return values.reshape(*times.shape, self.last.size)

    def of_states(self, columns: Sequence[int]) -> Dense:
        """The solution of the states in some columns, in that order."""
        if list(columns) == list(range(self.last.size)):
            return self
        pieces = np.ascontiguousarray(self.past.pieces[:, columns])
        return Dense(self.past._replace(pieces=pieces), self.last[columns])

    def up_to(self, time: float) -> Dense:
        """The solution up to a time that it covers, as a function of σ = t − time."""
        state = self(time, -np.inf)
        count = max(1, int(np.searchsorted(self.past.times[:-1], time)))
        edges = np.append(self.past.times[:count] - time, 0.0)
        return Dense(Past(edges, self.past.rates[:count], self.past.pieces[:count]), state)


def run(
    integrator: Integrator,
    times: Array,
    impulses: Mapping[float, Callable[[Array], Array]],
    dense: bool,
    cancelled: threading.Event | None = None,
    hopeless: Callable[[Array], bool] | None = None,
    sampled: Callable[[Array], None] | None = None,
) -> tuple[Array, Dense]:
    """The states at `times`, and what is stored at the end. An impulse maps a state to the next.

    The states have the shape (times, n). Once `cancelled` is set, the run ends with a
    `CancelledError`. It ends with a `Breakdown` if the state is `hopeless` when the integrator
    pauses on its way. `sampled` is called with each batch of the times, while their past is stored.
    """
    end = float(times[-1])
    limits.require(
        times.size * integrator.state.size,
        limits.STORED_NUMBERS,
        "numbers of output",
        "Ask for fewer times.",
    )
    if dense and math.isfinite(integrator.max_step):
        integrator.reserve(int((end - integrator.time) / (STRETCH * integrator.max_step)))
    values = np.empty((times.size, integrator.state.size))
    done = 0

    def sample(ready: int) -> Array:
        at = integrator.beside_jumps(times[done:ready])
        values[done:ready] = states_at(integrator.past, at)
        if sampled is not None:
            sampled(at)
        return at

    # A time waits until no event can fall within its rounding any more.
    delay = 4 * SAME_TIME if integrator.jumps_by_itself else 0.0
    for stop in sorted({*impulses, end}):
        arrived = False
        while not arrived:
            if cancelled is not None and cancelled.is_set():
                raise CancelledError
            arrived = integrator.advance(stop)
            reached = stop if arrived else integrator.time
            settled = reached - delay * abs(reached)
            if times[done] < settled:
                ready = int(times.searchsorted(settled))
                sample(ready)
                done = ready
            if not dense:
                integrator.forget(integrator.time, min(integrator.time, settled))
            if reached < end:
                if hopeless is not None and hopeless(integrator.state):
                    raise Breakdown(f"At t = {reached:.6g} the solution has run out of range.")
                _require_progress(integrator, end, dense)
        if stop in impulses:
            integrator.kick(impulses[stop](integrator.state))
    if delay or sampled is not None:
        at_end = sample(times.size) >= min(integrator.time, end)
        values[done:][at_end] = integrator.state
    else:
        values[done:] = integrator.state
    if integrator.lost_trough:
        warn(integrator.lost_trough)
    edges, rates, pieces = integrator.past
    if pieces.nbytes <= _LARGEST_COPY:
        pieces = pieces.copy()
    past = Past(np.append(edges[:-1], end), rates.copy(), pieces)
    return values, Dense(past, integrator.state.copy())


def _require_progress(integrator: Integrator, end: float, dense: bool) -> None:
    """Refuse a run that has used up its steps, or is bound to use up those or its memory."""
    steps, reached = integrator.count("steps"), integrator.time
    share_done = (reached - integrator.start) / (end - integrator.start)
    hopeless = (
        steps > _STEPS_BEFORE_FORECAST and steps > _FORECAST_MARGIN * limits.STEPS * share_done
    )
    if steps >= limits.STEPS or hopeless:
        raise LimitError(
            f"{steps:,} steps reached only t = {reached:g} of {end:g}, and the limit is "
            f"{limits.STEPS:,} steps. Simulate a shorter time, loosen rtol, or remove the "
            "model's fastest time scale."
        )
    share_stored = steps * integrator.state.size * TERMS / limits.STORED_NUMBERS
    if dense and share_stored > max(_STORED_BEFORE_FORECAST, _FORECAST_MARGIN * share_done):
        raise LimitError(
            f"At t = {reached:g} of {end:g}, the solution already takes {share_stored:.0%} of the "
            f"limit of {limits.STORED_NUMBERS:,} stored numbers. Pass dense=False, loosen rtol, or "
            "simulate a shorter time."
        )
