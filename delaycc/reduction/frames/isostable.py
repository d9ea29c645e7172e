"""The isostable frame, in which φ is the asymptotic phase and R decays exactly exponentially."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from delaycc import limits
from delaycc.engine.arrays import cached
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.floquet.pairing import Pairing
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.response_forcing import turns_back
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ConvergenceError, ModelError
from delaycc.reduction.frames.angles import angles_of
from delaycc.reduction.frames.floquet import PAPER_ORDER, floquet_frame
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.frames.isostable_series import IsostableSeries
from delaycc.reduction.frames.isostable_terms import Obstacle, TermSolver
from delaycc.reduction.frames.manifold_series import ManifoldSeries
from delaycc.reduction.frames.validity import (
    TRUSTED_RESIDUAL,
    Residual,
    directions,
    natural_amplitude,
    residual_range,
)
from delaycc.reduction.locate.scan import Scan
from delaycc.reduction.locate.searches import NearestPointSearch, Search
from delaycc.stages.cycle import Cycle, solved_cycle

# The search for an order ends after this many in a row that do not lower the residual.
_FRUITLESS_ORDERS = 5


@dataclass(frozen=True, eq=False)
class IsostableFrame(Frame):
    """The manifold and the responses are series in R, which `IsostableSeries` computes.

    Their range ends where the manifold no longer solves the delay equation closely.
    """

    range_title = "Series trusted"
    range_remedy = "Raise the order"
    legend = "Z and I are the responses of the phase and the amplitude to the forcing."

    @property
    def label(self) -> str:
        return f"isostable, order {self.order}"

    def _find_range(self) -> tuple[float, float]:
        return residual_range(self.orbit, self, TRUSTED_RESIDUAL)

    @property
    def series_range(self) -> tuple[float, float]:
        return self.amplitude_range

    @property
    def typical_amplitude(self) -> float:
        return min(self.amplitude_unit, max(map(abs, self.amplitude_range)) or math.inf)

    def search(self, pairing: Pairing, scan: Scan) -> Search:
        return NearestPointSearch(pairing, scan, self.typical_amplitude, self.amplitude_range)

    @property
    def why_unlocated(self) -> str:
        return (
            f"it has no phase with an amplitude in {self.range_text}, where the series of order "
            f"{self.order} can be trusted"
        )

    def manifold_to(self, order: int) -> Expansion:
        solved = solved_cycle(self.cycle)
        solver = TermSolver(solved.equation, self.kept)
        series = ManifoldSeries(solved.orbit, solved.equation, self.kept, solver)
        with contextlib.suppress(Obstacle):
            while series.degree < order:
                series.add_degree()
        return Expansion.of(self.coordinates, series.degree, series.terms)

    @cached
    def floquet(self) -> Frame:
        with one_blas_thread():
            return floquet_frame(self.cycle, self.kept, PAPER_ORDER)

    @cached
    def coefficients(self) -> Mapping[str, float]:
        return self.saved.coefficients or self.floquet.coefficients


class Goal(NamedTuple):
    """The relative residual to reach at an amplitude. None is a third of the cycle's own size."""

    tolerance: float
    amplitude: float | None


def isostable_frame(cycle: Cycle, kept: Sequence[Mode], order: int) -> tuple[Frame, list[str]]:
    """The frame at `order`, or else at the highest order that exists, with a note that says so."""
    series = _series(cycle, kept)
    frame = _frame_up_to(order, series, cycle, kept)
    if frame.order == order:
        return frame, []
    return frame, [f"The isostable series stops at order {frame.order}, because {series.obstacle}."]


def isostable_frame_meeting(goal: Goal, cycle: Cycle, kept: Sequence[Mode], highest: int) -> Frame:
    """The frame at the lowest order, up to `highest`, that meets the goal."""
    series = _series(cycle, kept)
    modes = len(kept) - 1
    best_residual, best_order = math.inf, 0
    for order in range(1, highest + 1):
        too_long = math.comb(order + modes, order) > limits.SERIES_TERMS
        if too_long or order > best_order + _FRUITLESS_ORDERS:
            break
        frame = _frame_up_to(order, series, cycle, kept)
        if frame.order < order:
            break
        size = natural_amplitude(frame) / 3 if goal.amplitude is None else goal.amplitude
        residual = float(Residual(frame.orbit, frame)(size * directions(modes)).max())
        if residual <= goal.tolerance:
            return frame
        if residual < best_residual:
            best_residual, best_order = residual, order
    why = f" The series ends there because {series.obstacle}." if series.obstacle else ""
    raise ConvergenceError(
        f"No order reaches tol = {goal.tolerance:g} at the amplitude {size:.4g}: the best residual "
        f"is {best_residual:.2g}, at order {best_order} of {series.order}.{why} The series has a "
        "finite radius, so ask for a smaller amplitude or a larger tol."
    )


def _series(cycle: Cycle, kept: Sequence[Mode]) -> IsostableSeries:
    solved = solved_cycle(cycle)
    if solved.orbit.kinked:
        raise ModelError(
            "The cycle crosses a kink of the model (Abs, Max, Min or Piecewise), so it has no "
            'power series. Use frame="floquet", or smooth the kink.'
        )
    if turns_back(solved.equation):
        raise ModelError(
            "A delay grows faster than time on part of this cycle, so the time that it reads turns "
            "back. The phase response has a square-root kink there, and its terms in the amplitude "
            'are infinite, so there is no isostable frame. Use frame="floquet".'
        )
    return IsostableSeries(solved.orbit, solved.equation, kept, angles_of(cycle, len(kept) - 1))


def _frame_up_to(order: int, series: IsostableSeries, cycle: Cycle, kept: Sequence[Mode]) -> Frame:
    """Extend the series toward `order`, and give the frame at the order that it reaches."""
    series.extend(order)
    if series.order < 1:
        raise ConvergenceError(
            f'There is no isostable frame here, because {series.obstacle}. Use frame="floquet", or '
            "keep fewer modes."
        )
    terms = series.truncated(series.order)
    return IsostableFrame(
        terms.coordinates,
        terms.manifold,
        terms.response,
        cycle,
        tuple(kept),
        series.order,
        winding_rates=terms.winding_rates,
        angles=series.angles(series.order),
    )
