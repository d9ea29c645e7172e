"""The states about a cycle with resets, with each reset at the time to which a deviation moves it.

Between its time on the cycle and its moved time, the states go on from the other side. A delay
that reads the reset would otherwise be wrong at the first order.
"""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.series.manifold import SlowManifold
from delaycc.engine.switched.saltation import Saltation

# The sides of a reset are read this part of the period from it, clear of the modes' ramps.
_BESIDE = 1e-9


class MovedResets:
    """The resets of an orbit, on a manifold that is linear in its amplitudes."""

    def __init__(self, orbit: Orbit, frame: SlowManifold) -> None:
        assert orbit.itinerary is not None
        timing = Saltation(orbit, orbit.itinerary)
        self._frame, self._period = frame, orbit.profile.period
        self._speed = frame.manifold.by_phase()
        # These are the time of each reset, and how much later a unit of each amplitude makes it.
        self._resets: list[tuple[float, Array]] = []
        for jump in orbit.itinerary.jumps:
            causes = [cause for cause in jump.causes if cause.event is not None]
            if not causes:
                continue
            read = timing.postponement(causes[0])
            phi, ages = np.full(read.lags.size, jump.time), read.lags + _BESIDE * self._period
            on_cycle = frame.state(phi, np.zeros(frame.modes), -ages)
            modes = np.array([frame.state(phi, R, -ages) - on_cycle for R in np.eye(frame.modes)])
            self._resets.append(
                (jump.time, modes[:, np.arange(ages.size), read.states] @ read.sizes)
            )

    def state(self, phi: Array, amplitudes: Array, sigma: Array | float) -> Array:
        """As `SlowManifold.state`."""
        frame, coordinates = self._frame, self._frame.coordinates
        times, sizes = phi + sigma, coordinates.advanced(amplitudes, sigma)
        states = frame.state(times, sizes)
        for time, postponement in self._resets:
            turns = np.round((times - time) / self._period)
            since = times - time - turns * self._period
            signs = np.where(turns[..., None] % 2, coordinates.twists, 1)
            late = (signs * coordinates.advanced(sizes, -since)) @ postponement
            between = (since >= 0) != (since >= late)
            # A reset that is late leaves the states on the side before it.
            side = times - since - np.sign(late) * _BESIDE * self._period
            speed = self._speed(side, np.zeros(frame.modes))
            if frame.winding_rates is not None:
                speed = speed + frame.winding_rates
            moved = frame.state(side, sizes) + speed * (times - side)[..., None]
            states = np.where(between[..., None], moved, states)
        return states
