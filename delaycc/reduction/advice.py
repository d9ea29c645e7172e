"""What to call in place of a reduction whose amplitudes are of no use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from delaycc.engine.floquet.modes import Mode
from delaycc.reduction.worth import is_slow, is_worth_keeping, multiplier_size
from delaycc.stages.cycle import Cycle, solved_cycle, stored_orbit


@dataclass(frozen=True)
class Advice:
    """A `reason`, as a sentence with no full stop, and the calls that suit a cycle."""

    reason: str
    cycle: Cycle

    @property
    def calls(self) -> list[str]:
        """Each call, followed by what it is for."""
        orbit = solved_cycle(self.cycle).orbit
        if orbit.kinked:
            locking = 'dc.entrain(model, waveform).branches(strength, ratios, level="dde")'
        elif orbit.grid.plain and stored_orbit(self.cycle).plain:
            locking = 'dc.entrain(model, waveform, strength_order="auto")'
        else:
            # The series in the strength takes no other kind of cycle.
            locking = "dc.entrain(model, waveform)"
        return [
            f"{locking} for locking",
            'dc.reduce(model, modes="auto") for timing under a weak input',
        ]

    def __str__(self) -> str:
        return f"{self.reason}. Use {', or '.join(self.calls)}. Check with dc.validate."


def advice(cycle: Cycle, found: Sequence[Mode], count: int) -> Advice | None:
    """The advice for keeping `count` amplitudes of `found`, or None if one is worth keeping.

    The modes of symmetries, which share the first one's cluster, are passed over.
    """
    found = [found[0], *(mode for mode in found[1:] if mode.cluster is not found[0].cluster)]
    if not count or any(is_worth_keeping(cycle, found[0], mode) for mode in found[1 : 1 + count]):
        return None
    if is_slow(found[1]):
        return Advice("No mode that is kept is both slow and excited by an input", cycle)
    size = multiplier_size(found[1])
    return Advice(f"No amplitude is slow: the largest multiplier has the size {size:.2g}", cycle)
