"""Which Floquet modes a reduction keeps, and whether the others are clearly faster."""

from __future__ import annotations

from collections.abc import Sequence

from delaycc.engine.floquet.modes import Mode
from delaycc.errors import ArgumentError
from delaycc.printing.tables import number
from delaycc.stages.cycle import Cycle, solved_cycle
from delaycc.stages.spectrum import leading_modes

# A mode that is left out should decay this many times as fast as the last one kept.
_CLEAR_GAP = 2.0
# Modes are found only down to about 0.65 of the rate of a kernel's endless tail.
_CLEAR_OF_TAIL = 0.65 * _CLEAR_GAP
# Modes whose decay rates differ by a smaller part than this are equally slow.
_SAME_RATE = 1e-6


def choose_modes(cycle: Cycle, wanted: int | None) -> tuple[list[Mode], int, list[str]]:
    """The leading modes, how many amplitudes to keep, and notes on that choice.

    The modes start with the trivial one, and go beyond those kept if the cycle has more.
    """
    found, reason = leading_modes(cycle, max(4, 2 + (wanted or 0)))
    available = len(found) - 1
    if wanted is not None:
        count = wanted
    elif available:
        count = 2 if found[1].rate.imag else 1
    else:
        note = (
            f"The cycle has no amplitude mode that can be computed, because {reason}. "
            "The reduction keeps the phase alone."
        )
        return found, 0, [note] if reason else []
    if wanted is not None and wanted > available:
        why = f"the others are left out because {reason}" if reason else "there are no others"
        raise ArgumentError(
            f"modes={count} is more than the {available} amplitude modes that this cycle has; "
            f"{why}. Keep fewer."
        )
    if not count:
        return found, count, []
    if count >= available:
        return found, count, _tail_notes(cycle, found[count])
    if found[count + 1].conjugate:
        rate = found[count].rate
        raise ArgumentError(
            f"modes={count} would split the complex pair {rate.real:.5g} ± "
            f"{rate.imag:.5g}i. Use modes={count + 1} or modes={count - 1}."
        )
    return found, count, _gap_notes(found, count)


def _gap_notes(found: Sequence[Mode], count: int) -> list[str]:
    last, following = found[count], found[count + 1]
    gap = following.rate.real / last.rate.real
    if gap >= _CLEAR_GAP:
        return []
    # The next mode is best kept with its pair, and with the copies that a symmetry makes.
    more = sum(mode.rate.real >= following.rate.real * (1 + _SAME_RATE) for mode in found[1:])
    return [
        f"The first mode left out (exponent {number(following.exponent, 4)}) is not "
        f"clearly faster than the last one kept ({number(last.exponent, 4)}): the gap is "
        f"only a factor of {gap:.3g}. Try modes={more}, and check with dc.validate."
    ]


def _tail_notes(cycle: Cycle, last: Mode) -> list[str]:
    if solved_cycle(cycle).equation.lowest_rate <= _CLEAR_OF_TAIL * last.rate.real:
        return []
    return [
        "The kernel's endless tail does not fade clearly faster than the last mode kept "
        f"({number(last.exponent, 4)}), so modes as slow may be missing. Write the "
        "kernel as its chain of ordinary differential equations, and check with dc.validate."
    ]
