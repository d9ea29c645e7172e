"""The model's states along a solution of the averaged equations, with their forced part."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from delaycc.analysis.entrainment.averaged_series import AveragedSeries
from delaycc.engine.arrays import Array
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.errors import OutOfRangeError
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.system import field_of

# (ψ, R) are followed back at most this many periods, and held constant before that.
_LONGEST_PAST = 10
# The relative tolerance of the slow flow, far below the errors of a series.
_FLOW_TOLERANCE = 1e-10
# Averaging has no meaning where ψ slips at this part of the phase's own rate.
_FASTEST_SLIP = 1.0
# States are rebuilt for this many times at once, which bounds the memory for a large model.
_BATCH = 1024


class Rebuilt:
    """x(t) = U(ψ + speed · t, ψ, R) at the strength 1, where (ψ, R) is `start` at t = 0.

    It holds from `past` before 0, which covers the history, up to `end`.
    """

    def __init__(
        self, frame: Frame, equations: AveragedSeries, ratio: float, start: Array, end: float
    ) -> None:
        self._series = equations.series.truncated(equations.order)
        self._speed = ratio / equations.natural
        self._winding_rates = frame.winding_rates
        reach = field_of(frame.cycle.system).reach()
        self.past = min(reach + frame.period / 2, _LONGEST_PAST * frame.period)
        self._before = _flow(frame, equations, ratio, start, -self.past)
        self._after = _flow(frame, equations, ratio, start, end)
        terms = self._series.small.at(np.array([1.0, self._speed - 1])) @ self._series.states
        # Each harmonic in ψ, state and power of R becomes one component of a function of φ.
        terms = np.moveaxis(terms, 0, 2)
        self._shape = terms.shape[2:]
        self._terms = Periodic(self._series.mesh, terms.reshape(*terms.shape[:2], -1).copy())

    def __call__(self, times: Array) -> Array:
        """The states, with the shape (*times.shape, n)."""
        flat = np.ravel(times)
        batches = [self._states(flat[k : k + _BATCH]) for k in range(0, flat.size, _BATCH)]
        return np.reshape(np.concatenate(batches), (*np.shape(times), self._shape[1]))

    def _states(self, times: Array) -> Array:
        before = self._before(np.clip(times, -self.past, 0))
        slow = np.where(times < 0, before, self._after(np.maximum(times, 0))).T
        phases = slow[:, 0] + self._speed * times
        terms = self._terms(phases).reshape(times.size, *self._shape)
        waves = np.exp(2j * np.pi / self._series.span * slow[:, :1] * np.arange(self._shape[0]))
        powers = self._series.amplitudes.at(slow[:, 1:])
        states: Array = np.einsum("thna,th,ta->tn", terms, waves, powers).real
        if self._winding_rates is not None:
            states = states + np.outer(phases, self._winding_rates)
        return states


def _flow(
    frame: Frame, equations: AveragedSeries, ratio: float, start: Array, end: float
) -> Callable[[Array], Array]:
    """(ψ, R) of shape (1 + modes, times), between t = 0 and `end`, which may be negative."""
    from scipy.integrate import solve_ivp

    def velocity(time: float, slow: Array) -> Array:
        sides = equations.balance(np.append(slow, ratio), 1.0)[0]
        rates: Array = equations.rates(slow[1:], sides[:, None])[:, 0]
        if frame.untrusted(slow[1:]):
            raise OutOfRangeError(
                f"The amplitude leaves the range {frame.range_text} of the isostable series."
            )
        if not abs(rates[0]) < _FASTEST_SLIP:
            raise OutOfRangeError("The series in the strength diverges under this input.")
        return rates

    units = np.append(frame.period, np.full(frame.modes, frame.typical_amplitude))
    run = solve_ivp(
        velocity,
        (0, end),
        start,
        "LSODA",
        dense_output=True,
        rtol=_FLOW_TOLERANCE,
        atol=_FLOW_TOLERANCE * units,
    )
    if not run.success:
        raise OutOfRangeError(f"The averaged equations break down at t = {run.t[-1]:.6g}.")
    solution: Callable[[Array], Array] = run.sol
    return solution
