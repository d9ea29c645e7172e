"""`entrain`: from any earlier stage to an `Entrainment`."""

from __future__ import annotations

from collections.abc import Sequence

from delaycc.analysis.entrainment.arguments import (
    checked_locking,
)
from delaycc.analysis.entrainment.result import Entrainment
from delaycc.analysis.entrainment.waveform import WaveformLike
from delaycc.analysis.strength_order import checked_order, invariant_reduction, reduction_for
from delaycc.errors import collected_warnings, warn
from delaycc.progress import clocked
from delaycc.reduction.driver import ReductionLike, reduce
from delaycc.reduction.result import Reduction
from delaycc.stages.cycle import Cycle, any_cycle, solved_cycle


def _default_reduction(cycle: Cycle) -> Reduction:
    """The reduction for a call that chose none. Its answers are checked, and replaced if wrong."""
    orbit = solved_cycle(cycle).orbit
    if orbit.trivial > 1:
        # Only on an invariant manifold does the angle of a modulated wave drop out.
        return invariant_reduction(cycle)
    if orbit.itinerary is not None:
        # To first order the amplitude does not act on the phase, and its range would cut branches.
        return reduce(cycle, 0)
    with collected_warnings() as warnings:
        reduction = reduce(cycle)
    for message in warnings:
        # Without a series to recommend, the advice on a poor reduction would be this very call.
        if "dc.entrain(" not in message or "strength_order" in message:
            warn(message)
    return reduction


@clocked
def entrain(
    reduction: ReductionLike,
    waveform: WaveformLike,
    *,
    locking: Sequence[int] = (1, 1),
    strength_order: int | str | None = None,
    tol: float | None = None,
) -> Entrainment:
    """Prepare to find how an oscillator locks to a periodic force.

    Parameters
    ----------
    reduction : Reduction, Cycle, Model or str
        The oscillator. Anything but a reduction is reduced with the defaults, or with
        modes="auto" if there is a `strength_order`. With neither, an answer that fails its check
        is replaced by the full equation's.
    waveform : mapping
        A 2π-periodic expression in `dc.theta` for each forced state. It may hold states and
        parameters too. A parameter p as the key becomes p + strength · waveform.
        `DiracDelta(theta - a)` is an impulse in each period. It is a delta function of theta, so it
        moves a state by strength / Ω, for the angular frequency Ω = 2π · ratio / T.
    locking : pair of int
        (n, m), for n cycles in m periods of the force.
    strength_order : int or "auto", optional
        The order in the strength of the averaged equations, in which every mode that is left out
        is then slaved. It needs a reduction with modes=0 or in the isostable frame. "auto" takes,
        at each strength, the lowest order that meets `tol`. By default they are the equations of
        Kotani et al., of first order, whose states have no forced part.
    tol : float, optional
        The error that "auto" aims for, as a part of the tongue's width. It is 1e-3 by default.

    Returns
    -------
    Entrainment

    Raises
    ------
    ModelError
        If the waveform is not periodic in theta or not finite, or if it changes a conserved
        quantity or breaks the symmetry of a modulated wave.

    Examples
    --------
    >>> import sympy as sp
    >>> from delaycc import theta
    >>> entrainment = entrain("mackey_glass", {"x": sp.sin(theta)}, strength_order=3)
    >>> states = entrainment.locked_states(0.02, 1.005)
    >>> [state.stable for state in states]
    [False, True]
    >>> states.confirmed
    True
    """
    checked_locking(locking)
    chosen = isinstance(getattr(reduction, "reduction", reduction), Reduction)
    wanted = checked_order(strength_order, tol)
    if not chosen and not wanted:
        reduction = _default_reduction(any_cycle(reduction))
    reduction = reduction_for(reduction, wanted)
    return Entrainment(
        reduction, waveform, locking, strength_order=strength_order, tol=tol, chosen=chosen
    )
