"""The asymptotic phase: that of the point on the cycle with which a history ends up in step."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from delaycc import limits
from delaycc.engine.arrays import Array
from delaycc.engine.floquet.pairing import Histories, Pairing
from delaycc.engine.integrate.integrator import Breakdown, Integrator, states_at, window_tail
from delaycc.errors import NoCycleError, OutOfRangeError, warn
from delaycc.model.histories.history import as_history
from delaycc.reduction.driver import reduce
from delaycc.reduction.frames.floquet import floquet_frame
from delaycc.reduction.locate.locator import Locator
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.arguments import choice
from delaycc.stages.cycle import Cycle, as_cycle, solved_cycle
from delaycc.stages.runs import stored_history
from delaycc.stages.spectrum import checked_adjoint, trivial_mode
from delaycc.stages.system import field_of

_RTOL, _CHECK_RTOL = 1e-12, 1e-11  # the run that counts, and the one that shows its error
_NEAR = 1e-3  # of the oscillation: from here on the phase's error, the square, falls steadily
_ARRIVED = 1e-6  # of the oscillation: the square of this is below the integrator's own error
_SETTLED = 1e-9  # of the period: a change in the phase over one relaxation time
# A solution gets this many periods or relaxation times, whichever is longer, to come near the
# cycle, and more for as long as its oscillation keeps growing, up to a further factor.
_PERIODS, _RELAXATIONS, _EXTENSION = 2000, 100, 100
_AT_REST = 1e-9  # of each state's unit: a smaller swing is an equilibrium
_INACCURATE, _MEANINGLESS = 1e-6, 1e-2  # errors, of the period, to warn of and to refuse


def asymptotic_phase(reduction: Any, history: Any, method: str = "estimate") -> float:
    """The asymptotic phase Φ of a history, in [0, T).

    "estimate" locates the history. In the Floquet frame it then adds the correction of order R²
    of Kotani et al.; in the isostable frame the phase is already Φ. "direct" integrates the delay
    equation until it reaches the cycle, and works anywhere in the cycle's basin.

    >>> round(asymptotic_phase("gene", 9, method="direct"), 6)
    1.031797
    """
    if choice(method, "method", ("estimate", "direct")) == "direct":
        cycle = as_cycle(reduction)
        return _wrapped(_direct(cycle, history), cycle.period)
    own = reduction if isinstance(reduction, Reduction) else reduce(reduction)
    found = own.locate(history)
    correction = frame_of(own).phase_correction
    if correction is None:
        return found.phase
    shift = correction(np.array([found.phase]), np.atleast_2d(found.amplitude))
    return _wrapped(found.phase + float(shift[0]), own.period)


def _wrapped(phase: float, period: float) -> float:
    """The phase in [0, T). One that is below 0 by no more than its error is 0."""
    phase %= period
    return 0.0 if phase > period * (1 - _SETTLED) else phase


class _Run:
    """A free solution, which can be carried on and compared with the cycle."""

    def __init__(self, cycle: Cycle, locator: Locator, start: tuple[Any, ...], rtol: float) -> None:
        past, state, rough = start
        self._cycle, self._locator, system = cycle, locator, cycle.system
        self._solver = Integrator(
            field_of(system), system.model.state_names, past, state, rtol=rtol, rough=rough,
            max_step=cycle.period / 4,
        )  # fmt: skip

    def phase_at(self, time: float) -> tuple[float, float]:
        """φ − t at a later time, and the distance from the cycle. Both are NaN far from it."""
        solver, period = self._solver, self._cycle.period
        try:
            while not solver.advance(time):
                solver.forget(solver.time - period)
                limits.require(
                    solver.count("steps") + 1, limits.STEPS, "steps",
                    "The cycle attracts too slowly: use the estimate in the isostable frame.",
                )  # fmt: skip
        except Breakdown as error:
            raise OutOfRangeError(
                f"This history is outside the cycle's basin, so it has no asymptotic phase. {error}"
            ) from None
        here = Histories(solver.past, np.array([time]), solver.state[None])
        points, distances, *_ = self._locator(here)
        return float(points[0, 0]) - math.fmod(time, period), float(distances[0])

    def swing(self) -> float:
        """The largest range of a state over the last period, in that state's unit."""
        times = self._solver.time - np.linspace(0, self._cycle.period, 400)
        ranges: Array = np.ptp(states_at(self._solver.past, times), axis=0)
        return float((ranges / solved_cycle(self._cycle).orbit.scale).max())


def _direct(cycle: Cycle, history: Any) -> float:
    """Integrate, and read the phase from the orthogonality condition once it no longer changes."""
    if not cycle.stable:
        raise NoCycleError(
            "This cycle is unstable, so it has no basin and no asymptotic phase. Use a stable one."
        )
    solved, field, period = solved_cycle(cycle), field_of(cycle.system), cycle.period
    start = stored_history(as_history(cycle.system.model, history), field, _CHECK_RTOL)
    frame = floquet_frame(cycle, [checked_adjoint(trivial_mode(cycle))], 1)
    pairing = Pairing(solved, frame, field.reach(window_tail(_CHECK_RTOL)), 1.0)
    locator = Locator(pairing, pairing, 1.0, None)
    decay = -math.log(np.abs(solved.others).max(initial=1e-300))
    stride = period * math.ceil(max(1 / max(decay, 1e-12), pairing.reach / period))

    def apart(a: float, b: float) -> float:
        return abs(math.remainder(a - b, period)) / period

    run = _Run(cycle, locator, start, _RTOL)
    patience = max(_PERIODS * period, _RELAXATIONS * stride)
    time, phase, distance, swing, quiet = 0.0, math.nan, math.nan, math.inf, 0
    while quiet < 2 and not distance < max(_ARRIVED / 10, cycle.error):
        near = distance < _NEAR
        time += stride if near else max(stride, period * (time / period // 4))
        before, (phase, distance) = (phase, distance), run.phase_at(time)
        settled = apart(phase, before[0]) < _SETTLED or distance < max(_ARRIVED, 100 * cycle.error)
        quiet = quiet + 1 if distance < _NEAR and settled else 0
        last, swing = swing, run.swing()
        progress = (swing > 1.01 * last and swing > _AT_REST) or distance < 0.9 * before[1] < _NEAR
        if time > patience * (_EXTENSION if progress else 1):
            fate = (
                "rests at an equilibrium" if swing < _AT_REST
                else "is on another attractor, or leaves one too slowly to tell"
            )  # fmt: skip
            raise OutOfRangeError(
                f"This history has no asymptotic phase: after {time / period:.0f} periods its "
                f"solution has not reached the cycle, and {fate}. Give a history in the cycle's "
                "basin; dc.simulate shows where this one goes."
            )
    error = apart(phase, _Run(cycle, locator, start, _CHECK_RTOL).phase_at(time)[0])
    if not error < _MEANINGLESS:
        raise OutOfRangeError(
            "This history is on the edge of the cycle's basin, such as at an unstable equilibrium, "
            "so rounding errors decide its phase. Move it away from there."
        )
    if (error := error + cycle.error * time / period) > _INACCURATE:
        warn(
            f"The asymptotic phase may be off by {error * period:.1g}: errors add up over the "
            f"{time / period:.0f} periods that the solution takes to reach the cycle."
        )
    return phase
