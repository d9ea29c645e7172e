"""`reduce`: choose the modes, and build the frame."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, TypeAlias

from delaycc import limits
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, ConvergenceError, ModelError, NoCycleError, warn
from delaycc.printing.tables import number
from delaycc.reduction.frames import validity
from delaycc.reduction.frames.floquet import floquet_frame
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.frames.isostable import IsostableFrame
from delaycc.reduction.frames.isostable_series import IsostableSeries, require_some_order
from delaycc.reduction.result import Reduction
from delaycc.stages.arguments import choice, real, whole
from delaycc.stages.cycle import Cycle, CycleLike, as_cycle, solved_cycle
from delaycc.stages.spectrum import Spectrum, checked_adjoint, leading_modes

# A reduction, a later result that has one, or anything that `reduce` takes.
ReductionLike: TypeAlias = Reduction | CycleLike

FRAMES = ("floquet", "isostable")
CLEAR_GAP = 2.0  # a mode left out must decay this many times as fast as the last one kept
_CLEAR_OF_TAIL = 0.65 * CLEAR_GAP  # modes are found down to about 0.65 of the tail's rate
_HIGHEST_AUTOMATIC_ORDER = 20
_SAME_RATE = 1e-6  # modes whose decay rates differ by less are equally slow


@one_blas_thread()
def reduce(
    cycle: Any,
    modes: int | None = None,
    frame: str = "floquet",
    order: int | str = 3,
    *,
    tol: float | None = None,
    amplitude: float | None = None,
) -> Reduction:
    """Reduce a stable limit cycle, or the model that has it, to phase-amplitude equations.

    `modes` counts the amplitudes; by default the slowest mode is kept, both halves of a pair.
    `frame` is "floquet", the coordinates of Kotani et al., or "isostable". `order` is the highest
    power of the amplitude in a series. In the isostable frame, `order="auto"` takes the lowest at
    which the relative residual is within `tol` (1e-4) up to `amplitude` (a third of the cycle's).

    >>> reduce("gene").coefficients["a0"].__round__(6)
    0.330995
    """
    choice(frame, "frame", FRAMES)
    automatic = isinstance(order, str) and order == "auto"
    if (automatic or tol is not None or amplitude is not None) and not (
        automatic and frame == "isostable"
    ):
        raise ArgumentError('tol, amplitude and order="auto" go together, with frame="isostable".')
    highest = _HIGHEST_AUTOMATIC_ORDER if automatic else whole(order, "order", 1)
    limits.require(highest, limits.ORDER, "orders of the series", "Ask for a lower order.")
    if modes is not None:
        limits.require(whole(modes, "modes", 0), limits.EXPONENTS, "exponents", "Keep fewer modes.")
        _require_terms(modes, 1 if automatic else highest)
    own = as_cycle(cycle)
    if not own.stable:
        multiplier = solved_cycle(own).others[0]
        raise NoCycleError(
            f"This cycle is unstable, with the multiplier {number(multiplier, 5)}, so "
            "solutions do not stay near it and it has no reduction. Reduce a stable cycle: "
            "dc.limit_cycle with no guess finds one."
        )
    notes: list[str] = []
    found, count = _choose_modes(own, modes, notes)
    _require_terms(count, 1 if automatic else highest)
    kept, solved = [checked_adjoint(mode) for mode in found[: 1 + count]], solved_cycle(own)
    if frame == "floquet" or not count:
        numbers = floquet_frame(own, kept, highest)
    else:
        goal = (
            (real(1e-4 if tol is None else tol, "tol", 1e-14, 1), amplitude) if automatic else None
        )
        numbers = _isostable(own, kept, highest, goal, notes)
        highest = numbers.manifold.basis.order
    if solved.orbit.kinked:
        error = max(own.error, *(max(m.cluster.error, m.cluster.adjoints[1]) for m in kept))
        notes.append(
            "The cycle crosses a kink of the model. The estimated error of the cycle, the modes "
            f"and the responses is {error:.1g}."
        )
    for note in notes:
        warn(note)
    usable = list(takewhile(lambda mode: not mode.cluster.defective, found))
    return Reduction(Spectrum(own, usable), frame, highest, numbers, notes)


def as_reduction(source: ReductionLike) -> Reduction:
    """The reduction of a later result, or the default one of an earlier."""
    source = getattr(source, "reduction", source)
    return source if isinstance(source, Reduction) else reduce(source)


def _require_terms(modes: int, order: int) -> None:
    advice = f"Lower the order, or keep fewer than {modes} modes; modes=0 is the phase alone."
    limits.require(
        math.comb(modes + order, modes), limits.SERIES_TERMS, "terms in each series", advice
    )


def _choose_modes(cycle: Cycle, wanted: int | None, notes: list[str]) -> tuple[list[Mode], int]:
    """The leading modes, with at least one more than is kept, and how many amplitudes to keep."""
    found, reason = leading_modes(cycle, max(4, 2 + (wanted or 0)))
    count = wanted
    if count is None:
        count = 0 if len(found) == 1 else 2 if found[1].rate.imag else 1
        if not count and reason:
            notes.append(
                f"The cycle has no amplitude mode that can be computed, because {reason}. "
                "The reduction keeps the phase alone."
            )
    elif count >= len(found):
        why = f"the others are left out because {reason}" if reason else "there are no others"
        raise ArgumentError(
            f"modes={count} is more than the {len(found) - 1} amplitude modes that this cycle has; "
            f"{why}. Keep fewer."
        )
    if 0 < count < len(found) - 1:
        last, following = found[count], found[count + 1]
        if following.conjugate:
            raise ArgumentError(
                f"modes={count} would split the complex pair {last.rate.real:.5g} ± "
                f"{last.rate.imag:.5g}i. Use modes={count + 1} or modes={count - 1}."
            )
        if (gap := following.rate.real / last.rate.real) < CLEAR_GAP:
            # The next mode is best kept with its pair, and with the copies that a symmetry makes.
            more = sum(m.rate.real >= following.rate.real * (1 + _SAME_RATE) for m in found[1:])
            notes.append(
                f"The first mode left out (exponent {number(following.exponent, 4)}) is not "
                f"clearly faster than the last one kept ({number(last.exponent, 4)}): the gap is "
                f"only a factor of {gap:.3g}. Try modes={more}, and check with dc.validate."
            )
    elif (
        count and solved_cycle(cycle).equation.lowest_rate > _CLEAR_OF_TAIL * found[count].rate.real
    ):
        notes.append(
            "The kernel's endless tail does not fade clearly faster than the last mode kept "
            f"({number(found[count].exponent, 4)}), so modes as slow may be missing. Write the "
            "kernel as its chain of ordinary differential equations, and check with dc.validate."
        )
    return found, count


def _isostable(
    cycle: Cycle,
    modes: Sequence[Mode],
    order: int,
    goal: tuple[float, float | None] | None,
    notes: list[str],
) -> Frame:
    """The isostable frame at `order`, or at the lowest order up to it that meets a goal."""
    orbit = solved_cycle(cycle).orbit
    if orbit.kinked:
        raise ModelError(
            "The cycle crosses a kink of the model (Abs, Max, Min or Piecewise), so it has no "
            'power series. Use frame="floquet", or smooth the kink.'
        )
    series = IsostableSeries(orbit, solved_cycle(cycle).equation, modes)

    def frame_at(order: int) -> Frame:
        terms = series.truncated(order)
        return IsostableFrame(
            terms.coordinates, terms.manifold, terms.response, cycle, tuple(modes), order
        )

    if goal is None:
        series.extend(order)
        require_some_order(series)
        if series.order < order:
            notes.append(
                f"The isostable series stops at order {series.order}, because {series.obstacle}."
            )
        return frame_at(series.order)
    (tolerance, amplitude), best = goal, (math.inf, 0)
    for trial in range(1, order + 1):
        if math.comb(trial + len(modes) - 1, trial) > limits.SERIES_TERMS or trial > best[1] + 5:
            break
        series.extend(trial)
        require_some_order(series)
        if series.order < trial:
            break
        frame = frame_at(trial)
        size = (
            validity.natural_amplitude(frame) / 3
            if amplitude is None
            else real(amplitude, "amplitude", 1e-300)
        )
        residual = float(
            validity.Residual(orbit, frame)(size * validity.directions(len(modes) - 1)).max()
        )
        if residual <= tolerance:
            return frame
        best = min(best, (residual, trial))
    why = f" The series ends there because {series.obstacle}." if series.obstacle else ""
    raise ConvergenceError(
        f"No order reaches tol = {tolerance:g} at the amplitude {size:.4g}: the best residual is "
        f"{best[0]:.2g}, at order {best[1]} of {series.order}.{why} The series has a finite "
        "radius, so ask for a smaller amplitude or a larger tol."
    )
