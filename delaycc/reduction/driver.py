"""`reduce`: from a model or a cycle to its phase-amplitude equations, stage by stage."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile
from typing import TypeAlias

from delaycc import limits
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, ModelError, NoCycleError, warn
from delaycc.printing.tables import number
from delaycc.progress import clocked
from delaycc.reduction.frames.first_order import NO_SERIES, has_jumps
from delaycc.reduction.frames.floquet import floquet_frame
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.frames.isostable import Goal, isostable_frame, isostable_frame_meeting
from delaycc.reduction.modes import automatic_modes, checked_modes, choose_modes, with_angles
from delaycc.reduction.result import Reduction
from delaycc.stages.arguments import choice, real, whole
from delaycc.stages.cycle import Cycle, CycleLike, any_cycle, solved_cycle
from delaycc.stages.spectrum import Spectrum, checked_adjoint

# A reduction, a later result that has one, or anything that `reduce` takes.
ReductionLike: TypeAlias = Reduction | CycleLike

FRAMES = ("floquet", "isostable")
_DEFAULT_ORDER = 3
_HIGHEST_AUTOMATIC_ORDER = 20
# The default residual for order="auto". It is far below the error of leaving modes out.
_AUTOMATIC_TOLERANCE = 1e-4

_log = logging.getLogger("delaycc")


@clocked
@one_blas_thread()
def reduce(
    cycle: CycleLike,
    modes: int | str | None = None,
    frame: str = "floquet",
    order: int | str = _DEFAULT_ORDER,
    *,
    tol: float | None = None,
    amplitude: float | None = None,
) -> Reduction:
    """Reduce a stable limit cycle, or the model that has it, to phase-amplitude equations.

    Each stage is logged with its time, at the level INFO on the "delaycc" logger.

    Parameters
    ----------
    cycle : Cycle, System, Model or str
        The cycle, or anything from which `limit_cycle` finds it.
    modes : int or "auto", optional
        The number of amplitudes. By default the slowest mode is kept, with both halves of a complex
        pair. 0 gives the phase alone. "auto" keeps the modes that are slow and that an input
        excites, which may be none, and at most four.
    frame : {"floquet", "isostable"}
        The coordinates: those of Kotani et al., or the asymptotic phase and isostables.
    order : int or "auto"
        The highest power of the amplitude in a series. In the isostable frame, "auto" takes the
        lowest at which the relative residual is within `tol` up to `amplitude`. A cycle with jumps
        has the first order only, which the default then gives.
    tol : float, optional
        The residual for `order="auto"`, by default 1e-4.
    amplitude : float, optional
        The amplitude for `order="auto"`, by default a third of the cycle's.

    Returns
    -------
    Reduction
        The reduced equations, to simulate, export and analyse.

    Raises
    ------
    NoCycleError
        If no cycle is found, or it is unstable.
    ArgumentError
        If `modes` splits a complex pair, or is more than the cycle has.
    ModelError
        If the isostable frame is asked of a cycle that crosses a kink, or whose delay grows as fast
        as time; or if an order above the first is asked of a cycle with jumps.
    ConvergenceError
        If the isostable series does not exist, or no order meets `tol`.

    Examples
    --------
    >>> reduce("gene").coefficients["a0"].__round__(6)
    0.330995
    """
    with _stage("arguments"):
        wanted = checked_modes(modes)
        highest, goal = _checked_arguments(wanted, frame, order, tol, amplitude)
    with _stage("cycle"):
        stable = _stable_cycle(cycle)
    with _stage("modes"):
        found, count, mode_notes = (
            automatic_modes(stable) if isinstance(wanted, str) else choose_modes(stable, wanted)
        )
        _require_terms(count, highest, goal)
    with _stage("responses"):
        kept = [checked_adjoint(mode) for mode in found[: 1 + count]]
    with _stage("frame"):
        numbers, frame_notes = _build_frame(frame, stable, kept, highest, goal)
        if has_jumps(stable) and (count or wanted is None):
            frame_notes += _jump_notes(frame, highest)

    notes = [*mode_notes, *frame_notes, *_kink_notes(numbers)]
    for note in notes:
        warn(note)
    usable = list(takewhile(lambda mode: not mode.cluster.defective, found))
    return Reduction(
        Spectrum(stable, with_angles(stable, usable)), frame, numbers.order, numbers, notes
    )


def as_reduction(source: ReductionLike) -> Reduction:
    """The reduction of a later result, or the default one of an earlier."""
    source = getattr(source, "reduction", source)
    return source if isinstance(source, Reduction) else reduce(source)


@contextmanager
def _stage(name: str) -> Iterator[None]:
    """Log the time that a stage takes. A handler can tell these records by their `stage`."""
    start = time.perf_counter()
    yield
    _log.info("reduce: %s took %.3f s", name, time.perf_counter() - start, extra={"stage": name})


def _checked_arguments(
    modes: int | str | None,
    frame: str,
    order: int | str,
    tol: float | None,
    amplitude: float | None,
) -> tuple[int, Goal | None]:
    """The highest order of the series, and with order="auto" the goal that chooses a lower one."""
    choice(frame, "frame", FRAMES)
    automatic = isinstance(order, str) and order == "auto"
    has_goal = automatic or tol is not None or amplitude is not None
    if has_goal and not (automatic and frame == "isostable"):
        raise ArgumentError('tol, amplitude and order="auto" go together, with frame="isostable".')
    if automatic:
        highest = _HIGHEST_AUTOMATIC_ORDER
        goal = Goal(
            real(_AUTOMATIC_TOLERANCE if tol is None else tol, "tol", 1e-14, 1),
            None if amplitude is None else real(amplitude, "amplitude", 1e-300),
        )
    else:
        highest, goal = whole(order, "order", 1), None
    limits.require(highest, limits.ORDER, "orders of the series", "Ask for a lower order.")
    if isinstance(modes, int):
        limits.require(modes, limits.EXPONENTS, "exponents", "Keep fewer modes.")
        _require_terms(modes, highest, goal)
    return highest, goal


def _require_terms(modes: int, highest: int, goal: Goal | None) -> None:
    """Refuse a series with too many terms. The search for a goal stops at that limit by itself."""
    order = highest if goal is None else 1
    advice = f"Lower the order, or keep fewer than {modes} modes; modes=0 is the phase alone."
    limits.require(
        math.comb(modes + order, modes), limits.SERIES_TERMS, "terms in each series", advice
    )


def _stable_cycle(source: CycleLike) -> Cycle:
    cycle = any_cycle(source)
    if not cycle.stable:
        multiplier = solved_cycle(cycle).others[0]
        raise NoCycleError(
            f"This cycle is unstable, with the multiplier {number(multiplier, 5)}, so "
            "solutions do not stay near it and it has no reduction. Reduce a stable cycle: "
            "dc.limit_cycle with no guess finds one."
        )
    return cycle


def _build_frame(
    name: str, cycle: Cycle, kept: Sequence[Mode], highest: int, goal: Goal | None
) -> tuple[Frame, list[str]]:
    """The frame that the user named, and notes on it. With no amplitude, all frames are one."""
    if has_jumps(cycle):
        return floquet_frame(cycle, kept, 1), []
    if name == "floquet" or len(kept) == 1:
        return floquet_frame(cycle, kept, highest), []
    if goal is None:
        return isostable_frame(cycle, kept, highest)
    return isostable_frame_meeting(goal, cycle, kept, highest), []


def _jump_notes(frame: str, highest: int) -> list[str]:
    """The note that the default order gives only the first. Any other higher order is refused."""
    if highest == 1:
        return []
    if frame != "floquet" or highest != _DEFAULT_ORDER:
        raise ModelError(
            f"A cycle with jumps has no terms beyond the first order, because {NO_SERIES}. Use "
            "order=1, or replace each jump by a steep smooth function."
        )
    return [
        "The cycle has jumps, so the equations are those of the first order, with no nonlinear "
        f"term: {NO_SERIES}."
    ]


def _kink_notes(frame: Frame) -> list[str]:
    if has_jumps(frame.cycle) or not frame.orbit.kinked:
        return []
    return [
        "The cycle crosses a kink of the model. The estimated error of the cycle, the modes "
        f"and the responses is {frame.mode_error:.1g}."
    ]
