"""How a neutral equation passes a discontinuity on, and a jump of the state most of all.

A jump is the limit of a steep ramp. Its `ramp` is the state's displacement r(λ) as λ goes from 0 to
1, at Chebyshev points, with the shape (POINTS, n). If the equation is x' = f + C x'(t − τ), a ramp
r comes back after τ as the ramp e with

    de/dλ = C(x + e(λ), x(t − τ) + r(λ)) dr/dλ,      e(0) = 0.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from delaycc.engine.arrays import EPSILON, Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.failures import Breakdown
from delaycc.engine.integrate.store import Store
from delaycc.engine.integrate.watch.breaks import Arrival
from delaycc.engine.reads.computed import ComputedDelay
from delaycc.engine.reads.moving import MovingWindow
from delaycc.errors import warn

# These many points follow a ramp along which a state grows by a factor of about e^15.
POINTS = 33
_NODES = chebyshev.chebpts2(POINTS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, POINTS - 1))
_DERIVATIVE = 2 * chebyshev.chebval(_NODES, chebyshev.chebder(_TO_SERIES)).T
_INTEGRAL = chebyshev.chebval(_NODES, chebyshev.chebint(_TO_SERIES, lbnd=-1)).T / 2
# The equation for a ramp is iterated at most this often, until it changes by this share.
_MOST_ITERATIONS = 200
_CONVERGED = 1e-14
# A ramp is read as this many times steeper than the solution.
_STEEPNESS = 1e6
# An equation is linear in a delayed derivative if its bend is below this share of its terms.
_LINEAR = 1e-9
# A history jumps where two pieces part by this share of rtol, which is well above the error of
# their fit, and by more than a fit rounds. Both are relative to the peak.
_JUMP_SHARE = 0.02
_LEAST_JUMP = 1e-11
# A gain counts as at least this, since it may vanish at one instant while its slope does not.
_LEAST_GAIN = 0.1
# It is found by changing a derivative by this share of its usual size.
_NUDGE = 1e-6
# The rate of a lag is found by differences over this share of it, with an error of order 4.
_DIFFERENCE_STEP = 1e-4
_OFFSETS = np.array([-2.0, -1.0, 1.0, 2.0])
_DIFFERENCE = np.array([1.0, -8.0, 8.0, -1.0]) / 12


def straight(jump: Array) -> Array:
    """The ramp of a jump that is given to the state from outside."""
    return np.outer((_NODES + 1) / 2, jump)


def stored_ramp(store: Store, k: int, rtol: float) -> Array | None:
    """The ramp of the jump at the start of piece k of a history, if there is one."""
    if k == 0:
        return None
    times, rates, pieces = store.arrays
    powers = ((times[k] - times[k - 1]) * rates[k - 1]) ** np.arange(pieces.shape[2])
    jump = pieces[k, :, 0] - pieces[k - 1] @ powers
    jump[np.abs(jump) <= max(_JUMP_SHARE * rtol, _LEAST_JUMP) * store.peaks] = 0.0
    return straight(jump) if jump.any() else None


class Echoes:
    """The neutral reads of a `field`, whose head h belongs to the read `head_reads[h]`."""

    def __init__(self, field: Field, head_reads: list[ComputedDelay | MovingWindow]) -> None:
        self._field = field
        self._head_reads = head_reads
        self._warned = False

    def slopes(self, arrival: Arrival) -> tuple[Array, Array]:
        """The inputs at which an arrival is read as a derivative, and their states."""
        slopes = self._field.slopes
        if arrival.head is not None:
            return self._computed(arrival.head, order=1)
        if slopes is None:
            return np.empty(0, dtype=int), np.empty(0, dtype=int)
        chosen = slopes.lags == arrival.lag
        return slopes.places[chosen], slopes.states[chosen]

    def gain(self, arrival: Arrival, time: float, inputs: Array, peaks: Array) -> float:
        """A bound on |C|, with states measured in their peaks. It is 0 for another kind of read."""
        places, states = self.slopes(arrival)
        if not places.size:
            return 0.0
        scales = np.where(peaks > 0, peaks, 1.0)
        # A usual slope is about the peak in the time since the break.
        elapsed = (time - arrival.source.time) or 1.0
        nudges = _NUDGE * (np.abs(inputs[places]) + scales[states] / elapsed)
        nudged = np.tile(inputs[:, None], places.size + 1)
        nudged[places, np.arange(places.size)] += nudges
        slopes = self._field.function.values(np.full(places.size + 1, time), nudged)[: scales.size]
        coefficients = np.abs(slopes[:, :-1] - slopes[:, -1:]) / nudges
        gain = float((coefficients @ scales[states] / scales).max())
        return max(gain, _LEAST_GAIN) if np.isfinite(gain) else 1.0

    def ramp(self, arrivals: list[Arrival], time: float, inputs: Array) -> Array | None:
        """The ramp that some arrivals cause, if any. `inputs` are the field's just after them."""
        along = np.tile(inputs, (POINTS, 1))
        push = np.zeros_like(along)
        for arrival in arrivals:
            ramp = arrival.source.ramp
            if ramp is None:
                continue
            places, states = self._values(arrival)
            along[:, places] += (ramp - ramp[-1])[:, states]
            places, states = self.slopes(arrival)
            if ramp[:, states].any():
                speed = self._speed(arrival, time)
                if speed is None:
                    self._warn(time, "the delay of that derivative is not a smooth function of t")
                    return None
                push[:, places] += (_DERIVATIVE @ ramp)[:, states] / speed
        return self._solve(time, along, push) if push.any() else None

    def _solve(self, time: float, along: Array, push: Array) -> Array | None:
        """The ramp e, by Picard's iteration. Both arrays have the shape (POINTS, inputs)."""
        n = self._field.size
        state = along[0, :n].copy()

        def slopes(factor: float) -> Array:
            inputs = (along + factor * push).T
            return self._field.function.values(np.full(POINTS, time), inputs)[:n].T

        # The push is made large beside the other terms, so that their rounding does not show.
        steep = _STEEPNESS * max(1.0, np.abs(slopes(0.0)).max() / np.abs(push).max())
        ramp: Array = np.zeros((POINTS, n))
        for _ in range(_MOST_ITERATIONS):
            along[:, :n] = state + ramp
            base = slopes(0.0)
            rise = slopes(steep) - base
            bend = np.abs(slopes(-2 * steep) - base + 2 * rise)
            if not (bend <= _LINEAR * (np.abs(base) + np.abs(rise))).all():
                self._warn(time, "the equation is not linear in that derivative")
                return None
            earlier = ramp
            ramp = np.asarray(_INTEGRAL @ rise / steep)
            rounding = EPSILON * (np.abs(state) + 4 * np.abs(base).max(axis=0) / steep)
            if (np.abs(ramp - earlier) <= _CONVERGED * np.abs(ramp).max(axis=0) + rounding).all():
                return ramp
        raise Breakdown(
            f"At t = {time:.6g} a jump of the state comes back through a delayed derivative, and "
            "grows without bound. Make the jump smaller, or replace it with a smooth pulse."
        )

    def _values(self, arrival: Arrival) -> tuple[Array, Array]:
        """The inputs at which an arrival is read as a state, and their states."""
        if arrival.head is not None:
            return self._computed(arrival.head, order=0)
        fixed = self._field.fixed
        places = np.flatnonzero((fixed.lags == arrival.lag) & (fixed.sources >= 0))
        return places, fixed.sources[places]

    def _computed(self, head: int, order: int) -> tuple[Array, Array]:
        read = self._head_reads[head]
        if isinstance(read, ComputedDelay) and read.order == order:
            return np.array([read.place]), np.array([read.state])
        return np.empty(0, dtype=int), np.empty(0, dtype=int)

    def _speed(self, arrival: Arrival, time: float) -> float | None:
        """How fast the time that is read moves on, or None if the ramp has no limit there."""
        if arrival.head is None:
            return 1.0
        read = self._head_reads[arrival.head]
        assert isinstance(read, ComputedDelay)
        if read.arguments.size or not arrival.forward:
            return None
        step = _DIFFERENCE_STEP * (time - arrival.source.time)
        values = read.lag.values(time + step * _OFFSETS, np.empty((0, _OFFSETS.size)))
        if np.ptp(np.sign(values[1:]), axis=1).any():
            return None
        return float(1 - values[0] @ _DIFFERENCE / step)

    def _warn(self, time: float, reason: str) -> None:
        if not self._warned:
            warn(
                f"At t = {time:.6g} a delayed derivative reads a jump of the state, but {reason}, "
                "so the jump has no defined effect. It is left out, and only the derivative on "
                "each side is read. Replace the jump with a smooth pulse."
            )
        self._warned = True
