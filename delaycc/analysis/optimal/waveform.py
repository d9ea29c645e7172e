"""`optimal_waveform`: the periodic input that entrains best, held against the full equation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import sympy as sp

from delaycc.analysis.entrainment import entrain
from delaycc.analysis.entrainment.arguments import checked_locking
from delaycc.analysis.optimal.lever import Bounds, BoundsLike, Lever
from delaycc.analysis.optimal.results import MEANINGS, OptimalWaveform
from delaycc.analysis.optimal.shaping import POWER, Shape, Shaping
from delaycc.analysis.phases import relaxation_periods
from delaycc.engine.arrays import Array
from delaycc.engine.periodic.fourier import harmonics
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import (
    ArgumentError,
    ConvergenceError,
    DelayccError,
    OutOfRangeError,
    collected_warnings,
    warn,
)
from delaycc.model.arguments import ParameterKey, StateKey
from delaycc.model.symbols import theta
from delaycc.progress import clocked
from delaycc.reduction.driver import ReductionLike, reduce
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.arguments import choice, real
from delaycc.stages.cycle import Cycle, any_cycle

# The default strength changes the phase's rate by this part, over the periods that a deviation
# lasts. The first order then errs by about as much.
_WEAK = 0.003
# A ratio belongs to the simplest resonance within this part of it.
_NEAR_RESONANCE = 0.12
_MOST_CYCLES = 12
# A larger difference between the prediction and the full equation gets a warning.
_DOUBTFUL = 0.1
# A smaller term of a waveform is rounding.
_ROUNDING = 1e-10


@clocked
@one_blas_thread()
def optimal_waveform(
    reduction: ReductionLike,
    target: StateKey | ParameterKey,
    goal: Literal["range", "speed"] = "range",
    ratio: float = 1,
    *,
    bounds: BoundsLike | None = None,
    zero_mean: bool = False,
    penalty: float = 0.0,
    strength: float | None = None,
    locking: Sequence[int] | None = None,
    check: bool = True,
) -> OptimalWaveform:
    """Design the periodic input that entrains best, with the mean square 1/2 of a sine.

    The design is that for a weak input, from the phase response.

    Parameters
    ----------
    reduction : Reduction, Cycle, System, Model or str
        The oscillator.
    target : str, state or Symbol
        The state that is pushed, or the parameter that is modulated.
    goal : {"range", "speed"}
        The widest range of frequencies that lock, or the fastest approach to the locked phase.
    ratio : float
        The force's frequency over the cycle's. It sets the resonance, and for "speed" the detuning.
    bounds : (float or None, float or None), optional
        The least and the largest value of the waveform. Light has (0, None).
    zero_mean : bool
        Whether the waveform's mean is 0, as a balance of charge demands.
    penalty : float
        The weight of the mean square of the oscillator's amplitude, against the goal. Both count as
        parts of what they are with no penalty, so 1 weighs them equally.
    strength : float, optional
        The strength at which the goal's value is given, and at which a detuning is overcome. By
        default it is weak, or twice what the detuning needs.
    locking : pair of int, optional
        (n, m), for n cycles in m periods of the force. By default it is the simplest near `ratio`.
    check : bool
        Whether to measure the goal's value in the full equation.

    Returns
    -------
    OptimalWaveform

    Raises
    ------
    OutOfRangeError
        If no waveform within the bounds has that power, or locks at that ratio. The message has the
        nearest that can be reached.
    ModelError
        If the phase does not respond to the target, or `entrain` would refuse a force on it.

    Warns
    -----
    DelayccWarning
        If the full equation's value is over 10% from the prediction, or cannot be found.

    Examples
    --------
    >>> best = optimal_waveform("mackey_glass", "x", "range")
    >>> best.predicted > best.sine and abs(best.measured / best.predicted - 1) < 0.01
    True
    """
    choice(goal, "goal", MEANINGS)
    ratio, penalty = real(ratio, "ratio", 1e-300), real(penalty, "penalty", 0, 1e6)
    n, m = _resonance(ratio) if locking is None else checked_locking(locking)
    limits = Bounds.checked(bounds)
    _require_power(limits, zero_mean)
    cycle = any_cycle(reduction)
    frame = frame_of(_with_amplitudes(reduction, cycle) if penalty else reduce(cycle, modes=0))
    shaping = Shaping(Lever.of(frame, target), (n, m), limits, bool(zero_mean), None)
    if shaping.terms.size < 2:
        raise OutOfRangeError(
            f"The response to {shaping.lever.name} has no harmonic that a force meets at the "
            f"locking {n}:{m}, so a weak one cannot lock there. Choose another ratio or target."
        )
    detuning = ratio * n / m - 1 if goal == "speed" else 0.0
    if strength is None:
        strength = _default_strength(shaping, cycle, detuning)
    strength = real(strength, "strength", 1e-300)
    if goal == "speed":
        shaping = replace(shaping, pull=detuning / strength)
    shape = _designed(shaping, penalty, strength, ratio)
    values = np.clip(shape.raw, *limits)
    sine = np.sin(2 * np.pi * np.arange(values.size) / values.size)
    # A sine in θ meets the phase's response only if one cycle falls in each locking.
    predicted, of_sine = (strength * _gain(shaping, one) for one in (values, sine * (n == 1)))
    result = OptimalWaveform(
        shaping.lever.name,
        limits.clipped(_series(shape.raw, n), shape.raw),
        goal,
        (n, m),
        ratio,
        strength,
        predicted,
        math.nan,
        of_sine,
    )
    return replace(result, measured=_measured(cycle, result, shaping, values)) if check else result


def _resonance(ratio: float) -> tuple[int, int]:
    for total in range(2, 2 * _MOST_CYCLES + 1):
        n = min(range(1, total), key=lambda n: abs(ratio * n / (total - n) - 1))
        if abs(ratio * n / (total - n) - 1) <= _NEAR_RESONANCE:
            return n, total - n
    raise ArgumentError(f"The ratio {ratio:g} is near no simple resonance. Give locking=(n, m).")


def _require_power(bounds: Bounds, zero_mean: bool) -> None:
    """Refuse bounds within which no waveform that varies has the power of a sine."""
    low, high = bounds
    least = float(np.clip(0, low, high)) ** 2
    if zero_mean and not low < 0 < high:
        raise OutOfRangeError(
            f"No waveform from {low:g} to {high:g} has the mean 0. The nearest mean is "
            f"{np.clip(0, low, high):g}. Leave out zero_mean, or let the bounds have both signs."
        )
    most = -low * high if zero_mean else max(low**2, high**2)
    if not least < POWER < most:
        nearest = least if least >= POWER else most
        raise OutOfRangeError(
            f"A waveform has the mean square 1/2, and the nearest within these bounds is "
            f"{nearest:g}. The bounds are those of the waveform, which the strength multiplies: "
            f"scale them by a factor {'below' if least >= POWER else 'above'} "
            f"{math.sqrt(POWER / nearest):.4g}, and divide the strength by it."
        )


def _with_amplitudes(source: ReductionLike, cycle: Cycle) -> Reduction:
    """The user's reduction, or if that has no amplitude to penalize, that of the slowest mode."""
    if isinstance(source, Reduction) and source.modes:
        return source
    with collected_warnings():
        slowest = reduce(cycle)
    if not slowest.modes:
        raise ArgumentError("This cycle has no amplitude to penalize. Leave out the penalty.")
    return slowest


def _default_strength(shaping: Shaping, cycle: Cycle, detuning: float) -> float:
    weak = _WEAK / np.abs(shaping.lever.responses[:, 0]).max() / max(relaxation_periods(cycle), 1)
    reach = shaping.pulls()[detuning > 0] if detuning else 0.0
    needed = 2 * detuning / reach if detuning * reach > 0 else 0.0
    return float(f"{max(weak, needed):.1e}")


def _designed(shaping: Shaping, penalty: float, strength: float, ratio: float) -> Shape:
    shape = shaping.best()
    if shape is None and shaping.pull is not None:
        n, m = shaping.locking
        low, high = (m / n * (1 + strength * pull) for pull in shaping.pulls())
        raise OutOfRangeError(
            f"No waveform of this power within the bounds locks well at the ratio {ratio:g}. At "
            f"the strength {strength:g}, the ratios that can lock lie between {low:.7g} and "
            f"{high:.7g}. Ask for one well inside, or change the strength or the bounds."
        )
    if shape is not None and penalty:
        shape = shaping.penalized(shape, penalty)
    if shape is None:
        raise ConvergenceError(
            "No waveform was found that meets the constraints. Widen the bounds, or lower the "
            "penalty."
        )
    return shape


def _gain(shaping: Shaping, values: Array) -> float:
    """The goal's value for a waveform, at the strength 1."""
    n, m = shaping.locking
    effect = shaping.effect(values)
    if shaping.pull is None:
        return float(np.ptp(effect)) * m / n
    excess = effect - shaping.pull
    after = np.roll(excess, -1)
    falls = np.flatnonzero((excess >= 0) & (after < 0))
    slopes = shaping.effect(values, 1)
    share = excess[falls] / (excess - after)[falls]
    return float(
        np.max((share - 1) * slopes[falls] - share * np.roll(slopes, -1)[falls], initial=0)
    )


def _series(values: Array, cycles: int) -> sp.Expr:
    """The Fourier series in θ of some values at equal steps of `cycles` · θ."""
    terms = harmonics(values)
    least = _ROUNDING * np.abs(terms).max()
    return sp.Add(
        *(
            sp.Float(size) * wave(k * cycles * theta)
            for wave, sizes in ((sp.cos, terms.real), (sp.sin, -terms.imag))
            for k, size in enumerate(sizes.tolist())
            if abs(size) > least
        )
    )


def _measured(cycle: Cycle, design: OptimalWaveform, shaping: Shaping, values: Array) -> float:
    """The goal's value in the full equation. It warns if that is far from the prediction."""
    n, m = design.locking
    meaning = MEANINGS[design.goal]
    try:
        entrainment = entrain(reduce(cycle, modes=0), design, locking=design.locking)
        if design.goal == "speed":
            states = entrainment.locked_states(design.strength, design.ratio, "dde")
            rates = (-float(state.exponents[0].real) for state in states if state.stable)
            found = max(rates, default=0.0)
        else:
            middle = m / n * (1 + design.strength * shaping.effect(values).mean())
            ratios = max(middle - 2 * design.predicted, middle / 2), middle + 2 * design.predicted
            locked = entrainment.branches(design.strength, ratios, "dde").stable_ratios()
            found = sum(high - low for low, high in locked)
    except DelayccError as error:
        warn(f"The {meaning} was not found in the full equation, so it is unchecked. {error}")
        return math.nan
    if abs(found - design.predicted) > _DOUBTFUL * design.predicted:
        warn(
            f"At the strength {design.strength:g}, the {meaning} is {found:.4g} in the full "
            f"equation, against the predicted {design.predicted:.4g}. The waveform is the best "
            "only for a weak input: lower the strength or the detuning, or give a penalty."
        )
    return float(found)
