"""The order in the strength, as entrainment and coupling both take it, and what it requires."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from delaycc import limits
from delaycc.engine.averaging.drives import Drive
from delaycc.engine.averaging.series import Bandwidth, DrivenSeries, driven_series
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.series.manifold import SlowManifold
from delaycc.errors import ArgumentError, ConvergenceError, ModelError, collected_warnings, warn
from delaycc.reduction.driver import ReductionLike, reduce
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.modes import automatic_modes
from delaycc.reduction.result import Reduction
from delaycc.stages.arguments import real, whole
from delaycc.stages.cycle import Cycle, any_cycle, solved_cycle

DEFAULT_TOLERANCE = 1e-3
# With a larger estimated error than this, a series of a given order gets a warning.
_POOR = 0.05
# So does one whose terms have stopped falling, unless they are below this already.
_HARMLESS = 5e-3
# An automatic order is sought up to this many above the lowest that locks, and then up to that.
_FIRST_REACH, _SECOND_REACH = 3, 7

# A mode that decays by a smaller part than this in a period is one with the multiplier 1.
_NO_DECAY = 1e-6

# The manifold is not extended past this many terms, since the work grows as their square.
_MOST_AMPLITUDE_TERMS = 50
# The order of the isostable frame for each number of amplitudes. It falls, to keep the terms few.
_AMPLITUDE_ORDERS = {1: 10, 2: 4, 3: 3, 4: 2}


class StrengthOrder(NamedTuple):
    """A given `order`, or None for the lowest whose estimated error is within `tolerance`."""

    order: int | None
    tolerance: float

    @property
    def argument(self) -> int | str:
        return self.order or "auto"


class Choice(NamedTuple):
    """An order, and the estimates of the error at it and at the order below."""

    order: int
    error: float
    before: float


def checked_order(order: object, tol: object) -> StrengthOrder | None:
    """The arguments `strength_order` and `tol`. None stands for the paper's first order."""
    if isinstance(order, str) and order == "auto":
        return StrengthOrder(None, DEFAULT_TOLERANCE if tol is None else real(tol, "tol", 1e-10, 1))
    if tol is not None:
        raise ArgumentError('tol chooses the order, so it goes with strength_order="auto".')
    if order is None:
        return None
    given = whole(order, 'strength_order, if not "auto",', 1)
    limits.require(given, limits.STRENGTH_ORDER, "orders in the strength", "Ask for a lower order.")
    return StrengthOrder(given, DEFAULT_TOLERANCE)


def reduction_for(source: ReductionLike, wanted: StrengthOrder | None) -> Reduction:
    """The reduction that was given, or one of the cycle that suits the averaged equations."""
    source = getattr(source, "reduction", source)
    if isinstance(source, Reduction):
        return source
    if wanted is None:
        return reduce(source)
    cycle = any_cycle(source)
    require_series(cycle)
    return invariant_reduction(cycle)


def series_obstacle(cycle: Cycle) -> str:
    """Why a cycle has no series in the strength, as a sentence, or else an empty string."""
    orbit = solved_cycle(cycle).orbit
    if orbit.itinerary is not None:
        return (
            "An input moves the jumps of this cycle, so there is no power series in its strength."
        )
    if orbit.generators:
        return (
            "strength_order is not supported for a cycle with a continuous symmetry, since the "
            "series does not carry the rate at which an input turns it."
        )
    return ""


def special_kind(orbit: Orbit) -> str:
    """What a cycle has beyond plain states at fixed delays, or else an empty string."""
    kinds = {
        "an angle that winds": orbit.winding is not None,
        "a conserved quantity": orbit.conserved is not None,
        "a delay that varies": orbit.grid.field.varying,
        "a neutral term": orbit.grid.field.neutral,
    }
    return next((kind for kind, present in kinds.items() if present), "")


def require_series(cycle: Cycle) -> None:
    obstacle = series_obstacle(cycle)
    if obstacle:
        raise ModelError(
            f'{obstacle} Leave strength_order out, and use level="dde" for more digits.'
        )


def invariant_reduction(cycle: Cycle, highest: int = limits.ORDER) -> Reduction:
    """The modes worth keeping, in the isostable frame at an order up to `highest`.

    If that frame does not exist, it is the phase alone.
    """
    with collected_warnings():
        _, count, _ = automatic_modes(cycle)
    if not count:
        return reduce(cycle, "auto")
    try:
        return reduce(cycle, "auto", "isostable", min(_AMPLITUDE_ORDERS[count], highest))
    except (ModelError, ConvergenceError) as error:
        warn(
            "This cycle has a slow amplitude, but no isostable frame to keep it in. It is slaved, "
            f"which holds only for a very weak input. {error}"
        )
        return reduce(cycle, 0)


def _slowest_exponent(cycle: Cycle) -> float | None:
    """The size of the slowest decay to a cycle that conserves a quantity, or else None."""
    if solved_cycle(cycle).orbit.conserved is None:
        return None
    with collected_warnings():
        found, _, _ = automatic_modes(cycle)
    rates = [abs(mode.exponent.real) for mode in found]
    return min((rate for rate in rates if rate * cycle.period > _NO_DECAY), default=math.inf)


class SeriesSource:
    """The series of one drive, each computed when it is first needed.

    `kinked` says that the drive has a kink in the state, on the cycle. `lowest` is the first order
    at which it can lock.
    """

    def __init__(
        self,
        frame: Frame,
        drive: Drive,
        bandwidth: Bandwidth,
        wanted: StrengthOrder,
        kinked: bool,
        lowest: int = 1,
    ) -> None:
        require_series(frame.cycle)
        self._frame, self._drive, self._bandwidth = frame, drive, bandwidth
        self.wanted, self._lowest = wanted, lowest
        self.kinked = kinked or frame.orbit.kinked
        self._series: dict[int, DrivenSeries] = {}
        if not frame.invariant:
            raise ArgumentError(
                "strength_order needs a reduction whose manifold the free oscillator stays on, "
                "and that of the Floquet frame is only its tangent. Pass the model itself, or "
                'reduce it with modes=0 or frame="isostable".'
            )
        if self.kinked and (wanted.order or 1) > 1:
            raise ModelError(
                "The cycle crosses a kink (Abs, Max, Min or Piecewise) of the model or of the "
                "drive, so there is no power series beyond the first order in the strength. Use "
                'strength_order=1 or level="dde", or smooth the kink.'
            )

    def series(self, order: int) -> DrivenSeries:
        """A series with one order more than this, for its error. At a kink it has no more."""
        if self.kinked:
            reach = 1
        elif self.wanted.order:
            reach = self.wanted.order + 1
        else:
            first = self._lowest + _FIRST_REACH
            reach = 1 + (first if order <= first else self._highest)
        if reach not in self._series:
            frame, manifold = self._frame, self._frame.manifold_to(self._amplitude_order(reach))
            slow = SlowManifold(
                frame.coordinates, manifold, frame.response, winding_rates=frame.winding_rates
            )
            solved, slowest = solved_cycle(frame.cycle), _slowest_exponent(frame.cycle)
            self._series[reach] = driven_series(
                solved, frame.kept, slow, self._drive, self._bandwidth, slowest, reach
            )
        return self._series[reach]

    def _amplitude_order(self, reach: int) -> int:
        """The power of R to compute with.

        Each order in the strength differentiates by R once, and so spoils one more of the highest
        powers. The manifold is extended by as many, as far as that can be afforded.
        """
        variables, order = self._drive.units * self._frame.modes, self._frame.order
        affordable = [
            extended
            for extended in range(order + 1, order + reach + 1)
            if math.comb(variables + extended, variables) <= _MOST_AMPLITUDE_TERMS
        ]
        return max(affordable, default=order + 1)

    @property
    def _highest(self) -> int:
        return min(self._lowest + _SECOND_REACH, limits.STRENGTH_ORDER)

    def choose(self, error_at: Callable[[int], float]) -> Choice:
        """The order to use, given each order's estimated error. That is NaN at a kink."""
        if self.kinked:
            return Choice(1, math.nan, math.inf)
        if self.wanted.order:
            order = self.wanted.order
            return Choice(order, error_at(order), error_at(order - 1) if order > 1 else math.inf)
        tried = [Choice(1, error_at(1), math.inf)]
        while tried[-1].error > self.wanted.tolerance and tried[-1].order < self._highest:
            order = tried[-1].order + 1
            tried.append(Choice(order, error_at(order), tried[-1].error))
        return min(tried, key=lambda choice: choice.error)

    def warn_if_poor(self, choice: Choice, strength: float, measure: str) -> None:
        """Warn if the series does not serve at this strength. Its error is a part of `measure`."""
        limit = _POOR if self.wanted.order else self.wanted.tolerance
        # Terms as large as the whole effect show divergence, even if the last were larger still.
        huge = choice.order > self._lowest and choice.error >= 1
        diverges = huge or choice.error >= max(choice.before, _HARMLESS)
        if not (choice.error > limit or diverges):
            return
        size = f"{choice.error:.1g} of {measure}" if choice.error < 1 else f"more than {measure}"
        if self.wanted.order and not diverges:
            cause, fix = "has not converged yet", "Raise strength_order"
        else:
            cause = "does not converge" if self.wanted.order else f"does not reach tol = {limit:g}"
            fix = 'Lower the strength, keep the slow amplitudes with frame="isostable"'
        if self._frame.modes:
            fix = "Raise the order of the reduction or strength_order, lower the strength"
        warn(
            f"At the strength {strength:g} the series in the strength {cause}: at order "
            f"{choice.order}, the terms that it leaves out come to {size}. {fix}, or use "
            'level="dde".'
        )
