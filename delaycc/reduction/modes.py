"""Which Floquet modes a reduction keeps, and whether the others are clearly faster."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby

from delaycc.engine.floquet.modes import Mode
from delaycc.errors import ArgumentError
from delaycc.printing.tables import number
from delaycc.reduction.advice import Advice, advice
from delaycc.reduction.worth import SLOW_MULTIPLIER, is_slow, is_worth_keeping
from delaycc.stages.arguments import whole
from delaycc.stages.cycle import Cycle, solved_cycle, symmetry_modes
from delaycc.stages.spectrum import leading_modes

# A mode that is left out should decay this many times as fast as the last one kept.
_CLEAR_GAP = 2.0
# Modes are found only down to about 0.65 of the rate of a kernel's endless tail.
_CLEAR_OF_TAIL = 0.65 * _CLEAR_GAP
# Modes whose decay rates differ by a smaller part than this are equally slow.
_SAME_RATE = 1e-6
# modes="auto" keeps at most this many amplitudes, since a series in more has too many terms.
_MOST_AUTOMATIC = 4
# So many modes are computed at first, and so many if the last of those is still slow.
_FIRST_LOOK, _MOST_EXAMINED = 4, 2 + _MOST_AUTOMATIC
# Jumps give multipliers of 0, and the mode of one below this is nearly parallel to theirs.
_NEARLY_ERASED = 1e-5
_AS_CHAIN = (
    "Write the kernel as its chain of ordinary differential equations, and check with dc.validate."
)


def checked_modes(modes: object) -> int | str | None:
    """The argument `modes`: a count, "auto", or None for the slowest mode."""
    if modes is None or (isinstance(modes, str) and modes == "auto"):
        return modes
    return whole(modes, 'modes, if not "auto",' if isinstance(modes, str) else "modes", 0)


def without_angles(cycle: Cycle, modes: Sequence[Mode]) -> list[Mode]:
    """The modes of a spectrum less those of its symmetries, so that the amplitudes start at 1."""
    return [modes[0], *modes[solved_cycle(cycle).orbit.trivial :]]


def with_angles(cycle: Cycle, found: Sequence[Mode]) -> list[Mode]:
    """The modes of a whole spectrum again."""
    return [*symmetry_modes(cycle), *found[1:]]


def _leading(cycle: Cycle, count: int) -> tuple[list[Mode], str | None]:
    """`leading_modes`, with those of the symmetries neither counted nor returned."""
    found, reason = leading_modes(cycle, count + solved_cycle(cycle).orbit.trivial - 1)
    return without_angles(cycle, found), reason


def automatic_modes(cycle: Cycle) -> tuple[list[Mode], int, list[str]]:
    """As `choose_modes`, up to the last mode that is worth keeping. That may be none."""
    found, reason = _leading(cycle, _FIRST_LOOK)
    if not reason and is_slow(found[-1]):
        found, _ = _leading(cycle, _MOST_EXAMINED)
    count, notes = automatic_count(cycle, found)
    if solved_cycle(cycle).equation.lowest_rate * cycle.period > math.log(SLOW_MULTIPLIER):
        notes.append(
            f"The kernel's endless tail fades slowly, so slow modes may be missing. {_AS_CHAIN}"
        )
    return found, count, notes


def automatic_count(cycle: Cycle, found: Sequence[Mode]) -> tuple[int, list[str]]:
    """How many of these modes "auto" keeps, in whole clusters, and a note if it had to stop."""
    count = 0
    for cluster, members in groupby(range(1, len(found)), lambda k: found[k].cluster):
        indices = list(members)
        if not any(is_worth_keeping(cycle, found[0], found[k]) for k in indices):
            continue
        if cluster.defective:
            why = "it is repeated and has no full set of eigenfunctions"
        elif indices[-1] > _MOST_AUTOMATIC:
            why = (
                f'modes="auto" keeps at most {_MOST_AUTOMATIC} amplitudes, and this one needs '
                f"modes={indices[-1]}"
            )
        else:
            count = indices[-1]
            continue
        exponent = number(found[indices[0]].exponent, 4)
        return count, [
            f"The mode with the exponent {exponent} is slow, but is left out because {why}. "
            "Check with dc.validate."
        ]
    return count, []


def choose_modes(cycle: Cycle, wanted: int | None) -> tuple[list[Mode], int, list[str]]:
    """The leading modes, how many amplitudes to keep, and notes on that choice.

    The modes are that of time and the amplitudes', and go beyond those kept if the cycle has more.
    """
    found, reason = _leading(cycle, max(_FIRST_LOOK, 2 + (wanted or 0)))
    available = len(found) - 1
    if wanted is not None:
        count = wanted
    elif available and _is_nearly_erased(cycle, found[1]):
        note = (
            "The jumps all but erase every deviation in one period, so the reduction keeps the "
            "phase alone. An amplitude would cancel against the erased ones, and be far too large."
        )
        return found, 0, [note]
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
    return found, count, _gap_notes(cycle, found, count)


def _is_nearly_erased(cycle: Cycle, mode: Mode) -> bool:
    jumps = solved_cycle(cycle).orbit.itinerary is not None
    return jumps and mode.rate.real * cycle.period < math.log(_NEARLY_ERASED)


def _gap_notes(cycle: Cycle, found: Sequence[Mode], count: int) -> list[str]:
    last, following = found[count], found[count + 1]
    gap = following.rate.real / last.rate.real
    if gap >= _CLEAR_GAP:
        return []
    if is_worth_keeping(cycle, found[0], following):
        # The next mode is best kept with its pair, and with the copies that a symmetry makes.
        more = sum(mode.rate.real >= following.rate.real * (1 + _SAME_RATE) for mode in found[1:])
        remedy = f"Try modes={more}, and check with dc.validate."
    else:
        remedy = str(advice(cycle, found, count) or Advice("Keeping it would add little", cycle))
    return [
        f"The first mode left out (exponent {number(following.exponent, 4)}) is not "
        f"clearly faster than the last one kept ({number(last.exponent, 4)}): the gap is "
        f"only a factor of {gap:.3g}. {remedy}"
    ]


def _tail_notes(cycle: Cycle, last: Mode) -> list[str]:
    if solved_cycle(cycle).equation.lowest_rate <= _CLEAR_OF_TAIL * last.rate.real:
        return []
    return [
        "The kernel's endless tail does not fade clearly faster than the last mode kept "
        f"({number(last.exponent, 4)}), so modes as slow may be missing. {_AS_CHAIN}"
    ]
