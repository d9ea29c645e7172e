"""The frame of a cycle with jumps, whose equations end at the first order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.switched.saltation import Saltation
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.cycle import Cycle, solved_cycle

# The terms that are left out are about this part of those kept, at this part of the cycle's size.
_SMALL = 0.1
# The sides of a reset are read this part of the period from it, clear of the modes' ramps.
_BESIDE = 1e-9

NO_SERIES = (
    "a deviation moves the time of each jump, so near one the states and the responses are not "
    "power series in the amplitude"
)


def has_jumps(cycle: Cycle) -> bool:
    """Whether the state or its rate jumps on the cycle."""
    return solved_cycle(cycle).orbit.itinerary is not None


@dataclass(frozen=True, eq=False)
class FirstOrderFrame(Frame):
    """φ' = 1 + Z(φ) · f and R' = ΛR + I(φ) · f, on the manifold X0(φ) + Σ Rj qj(φ).

    To this order the Floquet and the isostable coordinates are the same.
    """

    invariant = False
    range_title = "Taken as small"
    legend = "Z and I are the responses of the phase and the amplitude to the forcing."

    @property
    def label(self) -> str:
        return "first order"

    def _shown_state(self, phi: Array, amplitudes: Array, sigma: Array | float) -> Array:
        """The states, with each reset at the time to which the amplitudes move it.

        Between the two times the states go on from the other side. A delay that reads the reset
        would otherwise be wrong at the first order.
        """
        times, sizes = phi + sigma, self.coordinates.advanced(amplitudes, sigma)
        states = self.state(times, sizes)
        for time, postponement in self._resets:
            turns = np.round((times - time) / self.period)
            since = times - time - turns * self.period
            signs = np.where(turns[..., None] % 2, self.coordinates.twists, 1)
            late = (signs * self.coordinates.advanced(sizes, -since)) @ postponement
            between = (since >= 0) != (since >= late)
            # A reset that is late leaves the states on the side before it.
            side = times - since - np.sign(late) * _BESIDE * self.period
            slope = self._slope(side, np.zeros(self.modes))
            if self.winding_rates is not None:
                slope = slope + self.winding_rates
            moved = self.state(side, sizes) + slope * (times - side)[..., None]
            states = np.where(between[..., None], moved, states)
        return states

    @cached
    def _slope(self) -> Expansion:
        return self.manifold.by_phase()

    @cached
    def _resets(self) -> list[tuple[float, Array]]:
        """The time of each reset, and how much later it comes for a unit of each amplitude."""
        orbit, itinerary = self.orbit, self.orbit.itinerary
        assert itinerary is not None
        saltation = Saltation(orbit.grid, orbit.profile, orbit.winding, itinerary)
        result = []
        for jump in itinerary.jumps:
            causes = [cause for cause in jump.causes if cause.event is not None]
            if not causes:
                continue
            read = saltation.postponement(causes[0])
            phi, ages = np.full(read.lags.size, jump.time), read.lags + _BESIDE * self.period
            on_cycle = self.state(phi, np.zeros(self.modes), -ages)
            deviations = np.array(
                [self.state(phi, R, -ages) - on_cycle for R in np.eye(self.modes)]
            )
            result.append(
                (jump.time, deviations[:, np.arange(ages.size), read.states] @ read.sizes)
            )
        return result

    def _find_range(self) -> tuple[float, float]:
        return -_SMALL * self.amplitude_unit, _SMALL * self.amplitude_unit

    @property
    def branch_end(self) -> str:
        return f"the amplitude leaves the range {self.range_text} in which it counts as small"
