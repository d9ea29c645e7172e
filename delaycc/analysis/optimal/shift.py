"""`optimal_shift`: the stimulus of least energy that shifts the phase of the full equation."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np
import sympy as sp

from delaycc.analysis.optimal.lever import Bounds, BoundsLike, Lever
from delaycc.analysis.optimal.results import OptimalShift
from delaycc.analysis.optimal.steering import Steering
from delaycc.analysis.phases import asymptotic_phase
from delaycc.analysis.progress import progress_bar
from delaycc.engine.arrays import Array
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ConvergenceError, OutOfRangeError, collected_warnings, warn
from delaycc.model.arguments import ParameterKey, StateKey
from delaycc.model.symbols import t
from delaycc.reduction.driver import ReductionLike, reduce
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.arguments import real
from delaycc.stages.cycle import any_cycle
from delaycc.stages.simulation import simulate

# The design is corrected until the full equation lands within the first part of the period. One
# that gets no nearer than the second is refused.
_AIM, _ACCEPTED = 5e-5, 1e-3
# It is also corrected until the amplitudes are this near to those that it expects.
_AMPLITUDE_AIM = 2e-3
_MOST_CORRECTIONS = 16
# After a failure, these parts of the design's reach are tried, to name the nearest shift.
_RETREATS = (0.8, 0.5, 0.25)
# An amplitude above this part of the oscillation's size is not near 0.
_LEFT_OVER = 0.05
_RTOL = 1e-10
# With this many digits, a double comes back unchanged from printed code.
_DIGITS = 17
# The energy is summed over this many times the design's steps.
_FINENESS = 64


class _Trial(NamedTuple):
    """A stimulus, its energy, and its outcomes in the design's equations and in the full one."""

    signal: sp.Expr
    energy: float
    expected: Array
    outcome: Array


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
    steering = Steering(lever, phase, duration, limits, shift)
    experiment = _Experiment(floquet, lever, steering, limits, phase, duration)
    best = _corrected(experiment, shift, progress)
    if best is None or abs(best.outcome[0] - shift) > _ACCEPTED * cycle.period:
        nearest = _nearest(experiment, shift, best, progress)
        within = " within the bounds" if bounds is not None else ""
        raise OutOfRangeError(
            f"No stimulus on {lever.name}{within} was found that shifts the phase by {shift:g} in "
            f"the time {duration:g}. The nearest shift that one reached is {nearest:.4g}. Ask for "
            f"that, or lengthen the duration{', or widen the bounds' if within else ''}. A shift "
            f"of {shift - math.copysign(cycle.period, shift):.4g} ends at the same phase."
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


class _Experiment(NamedTuple):
    """The design of a stimulus, and its trial on the full equation."""

    floquet: Reduction
    lever: Lever
    steering: Steering
    bounds: Bounds
    phase: float
    duration: float

    def trial(self, aim: Array, offsets: Array) -> _Trial | None:
        """The design for an outcome, if the full equation adds the `offsets` to the design's.

        It is None if the full equation does not come back to the cycle.
        """
        terms, expected = self.steering.design(aim - offsets)
        waves = (sp.cos(sp.Float(k * math.pi / self.duration) * t) for k in range(terms.size))
        series = sp.Add(*map(sp.Mul, terms.tolist(), waves))
        values = self.steering.values(terms, _FINENESS)
        lasts = (t >= 0) & (t < sp.Float(self.duration, _DIGITS))
        clipped = self.bounds.clipped(series, values)
        signal = sp.Piecewise((clipped, lasts), (0, True), evaluate=False)
        energy = self.duration * float(np.mean(np.clip(values, *self.bounds) ** 2))
        with contextlib.suppress(ConvergenceError, OutOfRangeError), collected_warnings():
            return _Trial(signal, energy, expected, self._outcome(signal, expected[0] + offsets[0]))
        return None

    def _outcome(self, signal: sp.Expr, near: float) -> Array:
        """The full equation's advance, of all that are periods apart the one `near`, and its R."""
        floquet, frame = self.floquet, frame_of(self.floquet)
        start, forcing = floquet.cycle.history(self.phase), self.lever.forcing(signal)
        run = simulate(floquet, [self.duration], start, forcing, _RTOL)
        expected = self.phase + self.duration + near
        lasting = asymptotic_phase(floquet, run, "direct")
        advance = near + math.remainder(lasting - expected, frame.period)
        located = floquet.track(run)
        turns = np.nan_to_num(np.round((expected - located.phase[0]) / frame.period))
        amplitudes = located.amplitude.ravel() * frame.coordinates.twists ** (turns % 2)
        return np.append(advance, amplitudes / frame.amplitude_unit)


def _corrected(experiment: _Experiment, shift: float, progress: bool | None) -> _Trial | None:
    """The trial that comes nearest to the shift, by Broyden's method on the design's offsets."""
    period = experiment.lever.period
    units = np.append(period, np.ones(experiment.floquet.modes))
    aim = np.append(shift, np.zeros(units.size - 1))
    # The last offsets that led back to the cycle are at first those that ask for no stimulus.
    offsets, safe = np.zeros(units.size), aim
    inverse = -np.eye(units.size)
    last_error = None
    trials = []
    with progress_bar(progress, "optimal shift", unit="trials") as bar:
        for _ in range(_MOST_CORRECTIONS):
            trial = experiment.trial(aim, offsets)
            bar.update()
            if trial is None:
                offsets = (offsets + safe) / 2
                continue
            trials.append(trial)
            error = np.nan_to_num(trial.outcome - trial.expected - offsets) / units
            # Past the design's own reach, new offsets change nothing any more.
            settled = abs(error[0]) < _AIM or abs(trial.outcome[0] - shift) < _AIM * period
            if settled and np.abs(error[1:]).max(initial=0) < _AMPLITUDE_AIM:
                if abs(trial.outcome[0] - shift) < _ACCEPTED * period:
                    return trial
                break
            if last_error is not None:
                step, change = (offsets - safe) / units, error - last_error
                inverse += np.outer(step - inverse @ change, change) / (change @ change + 1e-300)
            safe, last_error = offsets, error
            offsets = offsets - inverse @ error * units
    return min(trials, key=lambda trial: abs(trial.outcome[0] - shift), default=None)


def _nearest(
    experiment: _Experiment, shift: float, failed: _Trial | None, progress: bool | None
) -> float:
    """The nearest shift that can be reached, after the trial for one has `failed`.

    The design's equations are least accurate at their limit, so smaller shifts may go further.
    """
    reach, reached = (shift, 0.0) if failed is None else (failed.expected[0], failed.outcome[0])
    for share in _RETREATS:
        if (reached - share * reach) * reach >= 0:
            break
        trial = _corrected(experiment, share * reach, progress)
        if trial is not None and abs(trial.outcome[0] - shift) < abs(reached - shift):
            reached = trial.outcome[0]
    return float(reached)
