"""Continuation of a limit cycle in one parameter."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import overload

import numpy as np

from delaycc import limits
from delaycc.analysis.bifurcations.born import born_branch
from delaycc.analysis.bifurcations.branch import Branch, special_rows
from delaycc.analysis.bifurcations.cycle_rows import Row, error_at, exponents_at, row_at
from delaycc.analysis.bifurcations.special import SpecialPoint, special_point
from delaycc.analysis.bifurcations.varying import Varying, bounds_about
from delaycc.analysis.entrainment.branches import LockedBranch
from delaycc.analysis.entrainment.states import LockedState
from delaycc.analysis.entrainment.switching import born_locked_branch
from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.branches.births import CyclePoint
from delaycc.engine.branches.continuation import CLOSED, STALLED
from delaycc.engine.branches.cycles import (
    HIGH,
    LONG_PERIOD,
    LOW,
    RIPPLES,
    CycleTracer,
)
from delaycc.engine.branches.stability import BRANCH_POINT, HOPF, PERIOD_DOUBLING
from delaycc.engine.search.cycles import SolvedCycle
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import (
    ConvergenceError,
    warn,
)
from delaycc.model.arguments import ParameterKey
from delaycc.printing.tables import html_table
from delaycc.progress import progress_bar
from delaycc.stages.arguments import whole
from delaycc.stages.cycle import Cycle, CycleLike, any_cycle
from delaycc.stages.system import System

# A cycle gets a warning if its error is above the first of these, which rounding alone can reach,
# and is also this many times its tolerance.
_INACCURATE = 1e-7
_SHORTFALL = 100
# A branch that ends for any other reason gets a warning.
_PROPER_ENDS = (LOW, HIGH, CLOSED, BRANCH_POINT, HOPF, PERIOD_DOUBLING, LONG_PERIOD)
# Values of the parameter are the same if they differ by less than this share of its range.
_SAME_VALUE = 1e-9
# A notebook's table lists this many special points.
_IN_TABLE = 20


class CycleBranch(Branch):
    """Limit cycles along one parameter, as `continue_cycle` finds them.

    Each array has a row for each of the m points, in order along the branch.

    Attributes
    ----------
    system : System
        The system, with the parameters of the cycle from which the branch was followed.
    parameter : str
        The name of the parameter that varies.
    values, period : ndarray, shape (m,)
        The parameter and the period.
    minimum, maximum : ndarray, shape (m, n)
        The extrema of each state. At a Hopf point both are the equilibrium.
    exponents : ndarray of complex, shape (m, 4)
        The Floquet exponents: 0, and then the others by falling real part. Those that are not
        resolved are NaN, and so are all at a Hopf point.
    stable : ndarray of bool, shape (m,)
        Whether the cycle is stable. It is False at each special point.
    kinds : tuple of str
        The name of each special point, and "" for the others.
    cycles : tuple of Cycle or None
        The cycle itself, or None at a Hopf point.
    warnings : tuple of str
        What each cycle and its reduction warned of, or "".
    ends : tuple of str
        Why the branch ends before its first point, and after its last.
    folds, period_doublings, torus_points, hopf_points : ndarray
        The parameter at each bifurcation of that kind, sorted.
    """

    system: System
    period: Array
    minimum: Array
    maximum: Array
    exponents: Array
    cycles: tuple[Cycle | None, ...]
    warnings: tuple[str, ...]
    _coefficients: dict[str, Array]

    @cached
    def coefficients(self) -> Mapping[str, Array]:
        """Those of `reduce`, by name, of shape (m,). They are NaN where the cycle is not stable."""
        columns = {name: frozen(column) for name, column in self._coefficients.items()}
        return MappingProxyType(columns)

    @property
    def multipliers(self) -> Array:
        """The Floquet multipliers exp(exponent · period), of shape (m, 4)."""
        result: Array = np.exp(self.exponents * self.period[:, None])
        return result

    @property
    def rotation(self) -> Array:
        """The `rotation` of each cycle, of shape (m,). It is NaN at a Hopf point."""
        return np.array([np.nan if cycle is None else cycle.rotation for cycle in self.cycles])

    @property
    def special(self) -> tuple[SpecialPoint, ...]:
        """Every bifurcation, in order along the branch."""
        return tuple(
            special_point(
                self,
                row,
                self.system,
                self._solution(row),
                self.period[row],
                beside=self._beside(row),
            )
            for row in special_rows(self)
        )

    def _beside(self, row: int) -> tuple[Cycle, ...]:
        """The nearest cycles before and after a row. A step may have ended right on its point."""
        apart = np.abs(self.values - self.values[row]) > _SAME_VALUE * np.ptp(self.values)
        before, after = np.flatnonzero(apart[:row]), row + np.flatnonzero(apart[row:])
        cycles = [self.cycles[k] for k in (*before[-1:], *after[:1])]
        return tuple(cycle for cycle in cycles if cycle is not None)

    def _solution(self, row: int) -> Cycle | Array | None:
        """The cycle in a row, or the equilibrium, or None if what is left is a steady rotation."""
        if self.cycles[row] is not None:
            return self.cycles[row]
        rests = not any(cycle.rotation for cycle in self._beside(row))
        return self.minimum[row] if rests and (self.minimum == self.maximum)[row].all() else None

    def _repr_html_(self) -> str:
        rows = [
            (point.kind, f"{point.value:.10g}", f"{point.period:.10g}")
            for point in self.special[:_IN_TABLE]
        ]
        head = ("point", self.parameter, "period") if rows else ()
        return html_table(f"CycleBranch: {self._extent()}", rows, head)


@overload
def continue_cycle(
    cycle: LockedState,
    parameter: ParameterKey,
    bounds: Sequence[float],
    *,
    modes: int | None = None,
    order: int = 3,
    progress: bool | None = None,
) -> LockedBranch: ...
@overload
def continue_cycle(
    cycle: CycleLike | SpecialPoint,
    parameter: ParameterKey,
    bounds: Sequence[float],
    *,
    modes: int | None = None,
    order: int = 3,
    progress: bool | None = None,
) -> CycleBranch: ...
@one_blas_thread()
def continue_cycle(
    cycle: CycleLike | SpecialPoint | LockedState,
    parameter: ParameterKey,
    bounds: Sequence[float],
    *,
    modes: int | None = None,
    order: int = 3,
    progress: bool | None = None,
) -> CycleBranch | LockedBranch:
    """Follow a cycle both ways, through folds, while a parameter stays within bounds.

    Folds, period doublings, torus points and branch points are located, and so is the Hopf point
    at which a branch ends. A branch that stops early gives a warning, and keeps its points.
    Conserved quantities have the values that the cycle's history gives them at each parameter.

    Parameters
    ----------
    cycle : Cycle, SpecialPoint, or anything that `limit_cycle` takes
        The cycle to start from, stable or not. From a Hopf point, a period doubling or a branch
        point, the branch that is born there is followed, and begins with that point. If it crosses
        a branch point to both sides of the parameter, the point is in its middle. The same holds
        for a `LockedState` of these kinds, whose parameter is "ratio".
    parameter : str or Symbol
        The parameter to vary, which may be a delay.
    bounds : (float, float)
        The range of the parameter. It must hold the cycle's value.
    modes : int, optional
        The number of modes in the reduction of each stable cycle, as in `reduce`. With 0, no
        cycle is reduced, which is quicker.
    order : int, default 3
        The order of those reductions.
    progress : bool, optional
        Whether to show a progress bar. By default, long work in a terminal or a notebook has one.

    Returns
    -------
    CycleBranch or LockedBranch
        The cycles in order along the branch, with their bifurcations.

    Raises
    ------
    ArgumentError
        If `bounds` are not two different values about the cycle's, or no branch of cycles is born
        at the point.
    ModelError
        If the model has no such parameter, or that changes the cycle's symmetry, the turn of its
        angles or the number of its conserved quantities.
    ConvergenceError
        If the branch cannot be started from this cycle.

    Examples
    --------
    >>> continue_cycle("hutchinson", "r", (1, 2)).hopf_points.round(10)
    array([1.57079633])
    """
    if isinstance(cycle, LockedState):
        return born_locked_branch(cycle, parameter, bounds)
    limits.require(whole(order, "order", 1), limits.ORDER, "orders of the series", "Ask for less.")
    modes = None if modes is None else whole(modes, "modes", 0)
    with progress_bar(progress, "continuation") as bar:
        if isinstance(cycle, SpecialPoint):
            varying = Varying(cycle.system, [parameter])
            points, ends, tol = born_branch(cycle, varying, bounds, bar.update)
        else:
            start = any_cycle(cycle)
            varying, tol = Varying(start.system, [parameter]), start.tol
            points, ends = _follow(start, varying, bounds, bar.update)
    (name,) = varying.names
    rows = []
    with progress_bar(progress, "reductions", len(points)) as bar:
        for point in points:
            rows.append(row_at(varying.system_at(point.parameter), point, tol, modes, order))
            bar.update()
    _warn_of_shortfalls(name, points, ends, tol)
    return CycleBranch(
        system=varying.system,
        parameter=name,
        ends=ends,
        values=np.array([point.parameter for point in points]),
        period=np.array([point.period for point in points]),
        kinds=tuple(point.kind for point in points),
        exponents=np.array([exponents_at(point) for point in points]),
        minimum=np.array([row.minimum for row in rows]),
        maximum=np.array([row.maximum for row in rows]),
        stable=np.array([row.stable for row in rows]),
        cycles=tuple(row.cycle for row in rows),
        warnings=tuple(row.warnings for row in rows),
        _coefficients=_coefficient_columns(rows),
    )


def _follow(
    start: Cycle, varying: Varying, bounds: Sequence[float], tick: Callable[[], object]
) -> tuple[list[CyclePoint], tuple[str, str]]:
    """The points of the branch through a cycle, and why it ends before and after them."""
    (name,), (value,) = varying.names, varying.values
    low, high = bounds_about(bounds, name, value, "cycle")
    guess_at = varying.guesses(start, (low, high))
    try:
        return CycleTracer(guess_at, value, low, high, start.tol, tick).run()
    except ConvergenceError as error:
        raise ConvergenceError(
            f"The cycle cannot be followed from {name} = {value:g}. {error}"
        ) from None


def _warn_of_shortfalls(
    name: str, points: list[CyclePoint], ends: tuple[str, str], tol: float
) -> None:
    """Warn of an end that is neither a bound nor a bifurcation, and of inaccurate cycles."""
    for end, point in zip(ends, (points[0], points[-1]), strict=True):
        if end == RIPPLES:
            warn(
                f"The branch stops at {name} = {point.parameter:.8g}, where the neutral terms "
                "hardly damp rapid ripples any more. Once they amplify them, no cycle is stable."
            )
        elif end == STALLED and _has_jumps(point):
            warn(
                f"The branch stops early ({end}) at {name} = {point.parameter:.8g}, with period "
                f"{point.period:.6g}. The cycle may gain or lose a jump there, by grazing a "
                "switch. Use dc.limit_cycle to find what lies beyond."
            )
        elif end not in _PROPER_ENDS:
            warn(
                f"The branch stops early ({end}) at {name} = {point.parameter:.8g}, with period "
                f"{point.period:.6g}. It may go on: the cycle may be close to an equilibrium, or "
                "too steep, or the model may have no meaning beyond that value."
            )
    worst = max(points, key=error_at)
    error = error_at(worst)
    if error > max(_INACCURATE, _SHORTFALL * tol):
        warn(f"The cycles' estimated error reaches {error:.1g}, at {name} = {worst.parameter:.8g}.")


def _has_jumps(point: CyclePoint) -> bool:
    return isinstance(point.solution, SolvedCycle) and point.solution.orbit.itinerary is not None


def _coefficient_columns(rows: list[Row]) -> dict[str, Array]:
    names = sorted({name for row in rows for name in row.coefficients})
    return {name: np.array([row.coefficients.get(name, np.nan) for row in rows]) for name in names}
