"""`optimal_shift`: the stimulus of least energy that shifts the phase of the full equation."""

from __future__ import annotations

import math

import numpy as np

from delaycc.analysis.optimal.landing import ACCEPTED, Landing
from delaycc.analysis.optimal.lever import Bounds, BoundsLike, Lever
from delaycc.analysis.optimal.results import OptimalShift
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import OutOfRangeError, collected_warnings, warn
from delaycc.model.arguments import ParameterKey, StateKey
from delaycc.progress import progress_bar
from delaycc.reduction.driver import ReductionLike, reduce
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.arguments import real
from delaycc.stages.cycle import any_cycle

# An amplitude above this part of the oscillation's size is not near 0.
_LEFT_OVER = 0.05


@one_blas_thread()
def optimal_shift(
    reduction: ReductionLike,
    target: StateKey | ParameterKey,
    shift: float,
    duration: float,
    bounds: BoundsLike | None = None,
    *,
    phase: float = 0.0,
    progress: bool | None = None,
) -> OptimalShift:
    """Design the stimulus of least energy that shifts the phase, and leaves the amplitudes near 0.

    It is designed on the phase and amplitude equations of lowest order, and then corrected until
    the full equation lands on the target.

    Parameters
    ----------
    reduction : Reduction, Cycle, System, Model or str
        The oscillator. The amplitudes are those of the reduction, or else of the slowest mode.
    target : str, state or Symbol
        The state that is pushed, or the parameter to which the stimulus is added.
    shift : float
        The lasting advance, in units of time. A delay is negative.
    duration : float
        How long the stimulus lasts.
    bounds : (float or None, float or None), optional
        Its least and its largest value. Light has (0, None).
    phase : float
        The phase on the cycle at which it begins.
    progress : bool, optional
        Whether to show a progress bar. By default, long work in a terminal or a notebook has one.

    Returns
    -------
    OptimalShift

    Raises
    ------
    OutOfRangeError
        If no stimulus was found that reaches the shift. The message has the nearest that one did.
    ModelError
        If the phase does not respond to the target, or a force on it changes a conserved quantity.

    Warns
    -----
    DelayccWarning
        If an amplitude of over 5% of the oscillation is left.

    Examples
    --------
    >>> best = optimal_shift("circadian", "M", shift=3, duration=48)
    >>> round(best.shift, 2)
    3.0
    """
    shift, phase = real(shift, "shift"), real(phase, "phase")
    duration, limits = real(duration, "duration", 1e-300), Bounds.checked(bounds)
    cycle = any_cycle(reduction)
    # The gap between the modes does not matter here, since the full equation has the last word.
    with collected_warnings():
        floquet = reduce(cycle, reduction.modes if isinstance(reduction, Reduction) else None)
    lever = Lever.of(frame_of(floquet), target)
    with progress_bar(progress, "optimal shift", unit="trials") as bar:
        best = Landing(floquet, lever, limits, phase, duration, shift, bar.update).nearest()
    if best is None or abs(best.outcome[0] - shift) > ACCEPTED * cycle.period:
        nearest = 0.0 if best is None else best.outcome[0]
        within, remedy = " within the bounds", "lengthen the duration, or widen the bounds"
        if bounds is None:
            within = ""
            remedy = "lengthen the duration. That is where the search stopped, and no proven limit"
        raise OutOfRangeError(
            f"No stimulus on {lever.name}{within} was found that shifts the phase by {shift:g} in "
            f"the time {duration:g}. The nearest shift that one reached is {nearest:.4g}. Ask for "
            f"that, or {remedy}. A shift of {shift - math.copysign(cycle.period, shift):.4g} ends "
            "at the same phase."
        )
    amplitude = float(np.linalg.norm(best.outcome[1:])) if floquet.modes else math.nan
    if floquet.modes and not amplitude < _LEFT_OVER:
        size = "too large to locate" if math.isnan(amplitude) else f"{amplitude:.2g} of its size"
        warn(
            f"The stimulus leaves the oscillation with a deviation that is {size}, so the shift is "
            "complete only once that has decayed. Lengthen the duration, or widen the bounds."
        )
    return OptimalShift(
        cycle,
        lever.name,
        best.signal,
        lever.forcing(best.signal),
        best.energy,
        phase,
        duration,
        shift,
        float(best.outcome[0]),
        amplitude,
    )
