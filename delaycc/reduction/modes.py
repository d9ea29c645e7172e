"""Which Floquet modes a reduction keeps, and whether the others are clearly faster."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

from delaycc.engine.floquet.modes import Mode
from delaycc.errors import ArgumentError
from delaycc.printing.tables import number
from delaycc.reduction.worth import is_slow, is_worth_keeping
from delaycc.stages.arguments import whole
from delaycc.stages.cycle import Cycle, solved_cycle
from delaycc.stages.spectrum import leading_modes

# A mode that is left out should decay this many times as fast as the last one kept.
_CLEAR_GAP = 2.0
# Modes are found only down to about 0.65 of the rate of a kernel's endless tail.
_CLEAR_OF_TAIL = 0.65 * _CLEAR_GAP
# Modes whose decay rates differ by a smaller part than this are equally slow.
_SAME_RATE = 1e-6
# modes="auto" keeps at most this many amplitudes, since a series in more has too many terms.
_MOST_AUTOMATIC = 4
_CHECK = "Check with dc.validate."


def checked_modes(modes: object) -> int | str | None:
    """The argument `modes`: a count, "auto", or None for the slowest mode."""
    if modes is None or (isinstance(modes, str) and modes == "auto"):
        return modes
    return whole(modes, 'modes, if not "auto",' if isinstance(modes, str) else "modes", 0)


def automatic_modes(cycle: Cycle) -> tuple[list[Mode], int, list[str]]:
    """As `choose_modes`, up to the last mode that is worth keeping. That may be none."""
    found, _ = leading_modes(cycle, 4)
    if len(found) >= 4 and is_slow(found[-1]):
        found, _ = leading_modes(cycle, 2 + _MOST_AUTOMATIC)
    count = 0
    for cluster, members in groupby(range(1, len(found)), lambda k: found[k].cluster):
        indices = list(members)
        first = found[indices[0]]
        if not is_slow(first):
            break
        name = f"The mode with the exponent {number(first.exponent, 4)} is slow, but is left out"
        if cluster.defective:
            return found, count, [f"{name}: it has no full set of eigenfunctions. {_CHECK}"]
        if not any(is_worth_keeping(cycle, found[k]) for k in indices):
            continue
        if indices[-1] > _MOST_AUTOMATIC:
            limit = f'modes="auto" keeps at most {_MOST_AUTOMATIC} amplitudes'
            return found, count, [f"{name}: {limit}, and it needs modes={indices[-1]}. {_CHECK}"]
        count = indices[-1]
    if count and count == len(found) - 1:
        return found, count, _tail_notes(cycle, found[count])
    return found, count, []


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
