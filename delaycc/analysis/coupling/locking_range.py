"""The detunings at which a pair has a stable locked state, from the branches of its orbits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from delaycc.analysis.coupling.branches import DETUNING, PairBranch, PairTracer, Sweep
from delaycc.analysis.coupling.orbits import Motif
from delaycc.analysis.coupling.pairing import Pairing
from delaycc.errors import ModelError, NoCycleError, warn

# The branch is sought in a span of so many times the averaged range, and then in wider ones.
_WIDTHS = (3, 12, 48)
# The averaged range may vanish, so it counts as at least this part of what the coupling can do.
_LEAST_WIDTH = 0.1
# No span goes beyond a clock that runs at half or at twice the pace.
_SLOWEST, _FASTEST = -0.5, 1.0
# Ranges that are nearer than this part of the whole are one.
_JOINED = 1e-6


def traced_range(motif: type[Motif], pairing: Pairing, strength: float) -> tuple[float, float]:
    """The ends of the widest range of detuning that stable stretches of branches cover."""
    if pairing.links[0].has_jumps:
        raise ModelError(
            "The folds of a pair with jumps or events are not located, so its locking range is "
            'given only at level="averaged". Check a detuning in it with locked_states.'
        )
    low, high = pairing.locking_range(strength)
    reach = abs(strength) * pairing.rate * pairing.period / (2 * np.pi)
    half = max(high - low, _LEAST_WIDTH * reach) / 2
    for width in _WIDTHS:
        ends = np.clip((low + high) / 2 + width * np.array([-half, half]), _SLOWEST, _FASTEST)
        span = float(ends[0]), float(ends[1])
        ranges = _stable_ranges(
            PairTracer(motif, pairing, Sweep(DETUNING, span, strength)).branches()
        )
        if not ranges:
            raise NoCycleError(
                f"At the strength {strength:g} no stable locked state was found at any detuning. "
                'Look at branches("detuning", span, strength=...), or weaken the coupling.'
            )
        widest = max(ranges, key=lambda one: one[1] - one[0])
        margin = _JOINED * (span[1] - span[0])
        if span[0] + margin < widest[0] and widest[1] < span[1] - margin:
            break
    else:
        warn(
            f"The units lock beyond the detunings from {span[0]:g} to {span[1]:g} that were tried."
        )
    if len(ranges) > 1:
        listed = ", ".join(f"{a:.6g} to {b:.6g}" for a, b in ranges)
        warn(f"The units lock in several ranges of detuning: {listed}. This is the widest.")
    return widest


def _stable_ranges(branches: Sequence[PairBranch]) -> list[tuple[float, float]]:
    """The intervals that the stable stretches cover, in order and apart."""
    stretches = sorted(
        (float(branch.values[rows].min()), float(branch.values[rows].max()))
        for branch in branches
        for stable, rows in branch.stretches()
        if stable
    )
    ranges = stretches[:1]
    for low, high in stretches[1:]:
        if low <= ranges[-1][1] + _JOINED * np.ptp(stretches):
            ranges[-1] = ranges[-1][0], max(high, ranges[-1][1])
        else:
            ranges.append((low, high))
    return ranges
