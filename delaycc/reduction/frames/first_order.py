"""The frame of a cycle with jumps, whose equations end at the first order."""

from __future__ import annotations

from dataclasses import dataclass

from delaycc.engine.arrays import Array, cached
from delaycc.engine.switched.resets import MovedResets
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.cycle import Cycle, solved_cycle

# The terms that are left out are about this part of those kept, at this part of the cycle's size.
_SMALL = 0.1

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
        return self._resets.state(phi, amplitudes, sigma)

    @cached
    def _resets(self) -> MovedResets:
        return MovedResets(self.orbit, self)

    def doubtful(self, amplitudes: Array) -> Array:
        return self.beyond(amplitudes)

    def _find_range(self) -> tuple[float, float]:
        return -_SMALL * self.amplitude_unit, _SMALL * self.amplitude_unit

    @property
    def branch_end(self) -> str:
        return f"the amplitude leaves the range {self.range_text} in which it counts as small"
