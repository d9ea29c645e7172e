"""Checks on the arguments of entrainment."""

from __future__ import annotations

import math
import reprlib

from delaycc.errors import ArgumentError, LimitError
from delaycc.stages.arguments import real, real_array, whole

# With more cycles or periods than this, a tongue is narrower than an orbit's accuracy.
_MOST_CYCLES = 32


def checked_locking(value: object) -> tuple[int, int]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ArgumentError(
            "locking must be a pair (n, m), for n cycles in m periods of the force, not "
            f"{reprlib.repr(value)}."
        )
    n, m = (whole(part, "Each part of locking", 1) for part in value)
    common = math.gcd(n, m)
    if common > 1:
        raise ArgumentError(f"Give locking in its lowest terms: ({n // common}, {m // common}).")
    if max(n, m) > _MOST_CYCLES:
        raise LimitError(f"Neither part of locking may be above {_MOST_CYCLES}. Ask for less.")
    return n, m


def checked_ratio(value: object, name: str) -> float:
    ratio = real(value, name)
    if ratio <= 0:
        raise ArgumentError(
            f"{name} (the force's frequency over the cycle's) must be positive, not {ratio:g}."
        )
    return ratio


def checked_pair(value: object, name: str) -> tuple[float, float]:
    ends = real_array(value, name)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ArgumentError(
            f"{name} must be (low, high), with low < high, not {reprlib.repr(value)}."
        )
    return float(ends[0]), float(ends[1])


def checked_ratios(value: object) -> tuple[float, float]:
    low, high = checked_pair(value, "ratios")
    return checked_ratio(low, "Each of ratios"), high
