"""`validate`: the input, the full equation's solution, and the levels to hold against it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable

import numpy as np
import sympy as sp

from delaycc import limits
from delaycc.analysis.phases import relaxation_periods
from delaycc.analysis.strength_order import require_series, series_obstacle, special_kind
from delaycc.analysis.validation.directions import responsive_direction
from delaycc.analysis.validation.measure import StateMeasure
from delaycc.analysis.validation.periodic_input import periodic_input
from delaycc.analysis.validation.result import ACCURATE, PHASE_ONLY, Validation, name_of
from delaycc.analysis.validation.series import SeriesTrial
from delaycc.analysis.validation.trial import RTOL, Trial, in_isostable_frame
from delaycc.engine.arrays import Array
from delaycc.engine.integrate.integrator import Breakdown
from delaycc.errors import ArgumentError, collected_warnings
from delaycc.model.arguments import ForcingLike
from delaycc.model.histories.record import History
from delaycc.model.symbols import t
from delaycc.progress import clocked
from delaycc.reduction.driver import ReductionLike, reduce
from delaycc.reduction.equations.export import frequency_number
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.arguments import real, whole
from delaycc.stages.conserving import require_conserving
from delaycc.stages.forcing import perturbation
from delaycc.stages.simulation import simulate

# The runs that choose the default input need only the size of the deviation.
_ROUGH_RTOL = 1e-7
# 599 is prime, so the times fall at all phases of a whole number of periods.
_TIMES = 600
# Locating is slow, so one in so many times is kept, beside those of each level's worst state.
_KEPT_EVERY = 4
# The default run lasts so many relaxation times, within these bounds on its number of periods.
_RELAXATIONS = 5
_PERIODS = (20, 200)
# The default input moves the solution about this part of the oscillation away from the cycle,
# where the levels differ clearly, unless it would change the phase's rate by more than the second.
_DEVIATION, _PHASE_RATE = 0.2, 0.2
# On a cycle with jumps, an input is not too strong while this share of the times is located.
_MOSTLY = 0.9
# The default input fills no more than this part of the range of an isostable series.
_OF_RANGE = 0.6


@clocked
def validate(
    reduction: ReductionLike,
    forcing: ForcingLike | None = None,
    *,
    duration: float | None = None,
    phase: float = 0.0,
    orders: Iterable[int] | None = None,
    strength_orders: Iterable[int] | None = None,
    period: float | None = None,
    tol: float = ACCURATE,
) -> Validation:
    """Drive the full equation and several reductions with one input, and measure their errors.

    The levels are the phase alone, the Floquet frame of Kotani et al., the isostable frame at each
    of `orders`, and the reduction itself. A periodic input adds the averaged equations at each of
    `strength_orders`: with the amplitudes that modes="auto" keeps and the other modes slaved.
    Those describe an input that has always been on, so each is held against a solution of the full
    equation that starts from its own history.

    Parameters
    ----------
    reduction : Reduction, Cycle, System, Model or str
        The reduction, or anything that `reduce` takes.
    forcing : mapping, optional
        The term that is added to each state's equation. By default it is a resonant sine of
        moderate strength, which keeps any conserved quantity.
    duration : float, optional
        The length of the runs. By default it covers the transient.
    phase : float
        The phase on the cycle at which all runs start.
    orders : iterable of int, optional
        The orders of the isostable frame. By default they are 2 and 4, and for one mode also 8.
    strength_orders : iterable of int, optional
        The orders in the strength. By default they are 2, 4 and 6, or 1 and 2 where amplitudes are
        kept. There are none by default if `orders` is given, or if the cycle has angles, conserved
        quantities, or varying or neutral delays.
    period : float, optional
        The period of the forcing. By default it is read from its sines, cosines and `Mod`.
    tol : float
        The state error up to which a level is accurate enough to be recommended.

    Returns
    -------
    Validation
        The errors, and a `recommendation`. A level that fails has NaN for its errors, and a note
        that says why.

    Raises
    ------
    ArgumentError
        If `strength_orders` or `period` is given for a forcing that is not periodic.
    ModelError
        If the forcing changes a conserved quantity, or if `strength_orders` or `period` is given
        for a cycle that has no series in the strength.

    Examples
    --------
    >>> errors = validate("cubic", orders=[6]).errors
    >>> errors["isostable, order 6"]["state"] < errors["phase only"]["state"] / 10
    True
    """
    reduced = reduction if isinstance(reduction, Reduction) else reduce(reduction)
    cycle, model = reduced.cycle, reduced.system.model
    wanted = _checked_orders(orders, "orders", limits.ORDER)
    in_strength = _checked_orders(strength_orders, "strength_orders", limits.STRENGTH_ORDER)
    tol = real(tol, "tol", 0)
    start = cycle.history(phase)
    if duration is None:
        periods = math.ceil(_RELAXATIONS * relaxation_periods(cycle))
        duration = cycle.period * np.clip(periods, *_PERIODS)
    times = np.linspace(0, real(duration, "duration", 1e-300), _TIMES)
    floquet = _in_floquet_frame(reduced)
    measure = StateMeasure.of(cycle)
    series = {
        order: in_isostable_frame(reduced, floquet.modes, order)
        for order in _isostable_orders(reduced, floquet, wanted)
    }
    # For the other kinds, a series in the strength is compared only if it is asked for.
    usual = not (series_obstacle(cycle) or special_kind(frame_of(floquet).orbit))
    if forcing is None:
        # Where these are the only series to compare, the input keeps within their range.
        only = () if usual else series.values()
        ends = [
            abs(end) for one in only if isinstance(one, Reduction) for end in one.amplitude_range
        ]
        forcing = _moderate_sine(floquet, times, start, measure, min(ends, default=math.inf))
    # Naming every state says that each is meant as it is, so a doubt is raised only once.
    terms = dict(zip(model.state_names, perturbation(model, forcing), strict=True))
    require_conserving(cycle, list(terms.values()))
    inputs = {name: term for name, term in terms.items() if term != 0}
    periodic = None
    if in_strength or period is not None:
        require_series(cycle)
    by_default = orders is None and strength_orders is None and usual
    if in_strength or period is not None or by_default:
        periodic = periodic_input(cycle, terms, period, required=bool(in_strength))
    truth = simulate(cycle, times, start, terms, RTOL)

    trial = Trial(truth, terms, phase, measure)
    runs = [trial.run(PHASE_ONLY, floquet, "phase")]
    if floquet.modes:
        runs.append(trial.run(name_of(floquet), floquet))
        runs += [trial.run(f"isostable, order {order}", built) for order, built in series.items()]
    if periodic:
        runs += SeriesTrial(trial, floquet, periodic).runs(in_strength)
    worst = [np.argmax(np.nan_to_num(run.state)) for run in runs]
    kept = np.union1d(np.arange(0, _TIMES, _KEPT_EVERY), np.append(worst, _TIMES - 1))
    levels = tuple(run.level(kept) for run in runs)
    shown = simulate(cycle, times[kept], start, terms, RTOL)
    return Validation(reduced, inputs, shown, shown.t, levels, tol)


def _checked_orders(orders: Iterable[int] | None, name: str, limit: int) -> set[int] | None:
    if orders is None:
        return None
    if not isinstance(orders, Iterable):
        raise ArgumentError(f"{name} must be a list, such as [2, 4, 8], not {orders!r}.")
    wanted = {whole(order, "An order", 1) for order in orders}
    limits.require(max(wanted, default=0), limit, "orders of the series", "Ask for lower ones.")
    return wanted


def _isostable_orders(reduced: Reduction, floquet: Reduction, wanted: set[int] | None) -> list[int]:
    """Those that are wanted or else the default ones, and that of the reduction itself."""
    if not floquet.modes:
        return []
    if wanted is None:
        wanted = {2, 4, 8} if floquet.modes == 1 else {2, 4}
        # A cycle with jumps has no terms beyond the first order.
        if frame_of(floquet).orbit.itinerary is not None:
            wanted = set()
    if frame_of(reduced).series_range is not None:
        wanted = wanted | {reduced.order}
    return sorted(wanted)


def _in_floquet_frame(reduction: Reduction) -> Reduction:
    """The reduction of the same modes in the Floquet frame, or for none that of the slowest."""
    frame = frame_of(reduction)
    if frame.modes and frame.floquet is frame:
        return reduction
    # The user has already had those warnings that concern their reduction.
    with collected_warnings():
        return reduce(reduction.cycle, reduction.modes or None)


def _moderate_sine(
    floquet: Reduction, times: Array, start: History, measure: StateMeasure, limit: float
) -> dict[str, sp.Expr]:
    """A sine at the cycle's frequency, in the first direction to which the phase responds.

    It keeps the amplitudes well below the `limit`.
    """
    cycle, names = floquet.cycle, floquet.system.model.state_names
    direction, response = responsive_direction(floquet, measure.half_ranges())
    wave = sp.sin(frequency_number(2 * np.pi / cycle.period) * t)

    def sine(strength: float) -> dict[str, sp.Expr]:
        push = float(f"{strength:.1e}") * wave
        return {name: direction.get(i, sp.S.Zero) * push for i, name in enumerate(names)}

    strongest = _PHASE_RATE / response
    strength = strongest / 100
    for _ in range(3):
        deviation = math.inf
        with contextlib.suppress(Breakdown), collected_warnings():
            run = simulate(cycle, times[::7], start, sine(strength), _ROUGH_RTOL)
            found = floquet.track(run)
            # Beside a jump, a few times have no location however weak the input is.
            jumps = frame_of(floquet).orbit.itinerary is not None
            if found.valid.mean() >= (_MOSTLY if jumps else 1):
                angles = None if found.theta is None else found.theta.reshape(run.t.size, -1)
                nearest = frame_of(floquet).at_rest(
                    np.nan_to_num(found.phase), np.zeros(floquet.modes), angles=angles
                )
                deviation = measure(nearest, run, measure.half_ranges(run))[found.valid].max()
                if floquet.modes:
                    largest = np.nanmax(np.abs(found.amplitude))
                    deviation = max(deviation, _DEVIATION * largest / (_OF_RANGE * limit))
        strength = min(strongest, strength * np.clip(_DEVIATION / deviation, 0.2, 10))
    return sine(strength)
