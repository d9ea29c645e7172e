"""Continuation of a bifurcation in two parameters."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, overload

import numpy as np

from delaycc.analysis.bifurcations.branch import Branch, special_rows
from delaycc.analysis.bifurcations.equilibrium_branches import EARLY_ENDS, warn_of_shortfalls
from delaycc.analysis.bifurcations.equilibrium_curves import (
    equilibrium_curve_at,
    follow_equilibrium_curve,
)
from delaycc.analysis.bifurcations.orbit_curves import CycleCurve
from delaycc.analysis.bifurcations.special import SpecialPoint, special_point
from delaycc.analysis.bifurcations.varying import ON_BOUND, bounds_about
from delaycc.analysis.entrainment.locked_curves import (
    LockedCurve,
    as_equilibrium,
    locked_curve,
    strength_bounds,
)
from delaycc.analysis.entrainment.states import LockedState
from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import CLOSED, FOLD, STALLED
from delaycc.engine.branches.cycles import LONG_PERIOD, UNRESOLVED, VANISHED
from delaycc.engine.branches.stability import HOPF, PERIOD_DOUBLING, TORUS
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, ConvergenceError, warn
from delaycc.model.arguments import ParameterKey
from delaycc.printing.tables import html_table
from delaycc.progress import progress_bar
from delaycc.stages.arguments import real_array
from delaycc.stages.cycle import Cycle
from delaycc.stages.system import System

# A notebook's table lists this many special points.
_IN_TABLE = 20
# A curve whose cycles have a larger error than this gets a warning.
_INACCURATE = 1e-7
# This says what each early end of a curve of cycles means.
_EARLY_ENDS = EARLY_ENDS | {
    STALLED: "It may go on: the cycle may be close to an equilibrium or too steep, or a second "
    "multiplier may be critical.",
    UNRESOLVED: "The cycle is too steep or too unstable for its multipliers to be trusted.",
    LONG_PERIOD: "The period grows without bound, as it does beside a homoclinic orbit.",
    VANISHED: "The cycle is about to shrink into an equilibrium or into a cycle half as long, so "
    "the curve ends a little further on, on a curve of Hopf points or of period doublings.",
}


class BifurcationCurve(Branch):
    """One kind of bifurcation in two parameters, as `continue_bifurcation` finds it.

    Each array has a row for each of the m points, in order along the curve. `curve["tau"]` gives
    the values of either parameter by its name.

    Attributes
    ----------
    system : System
        The system, with the parameters of the point from which the curve was followed.
    kind : str
        "Hopf", "fold", "period doubling" or "torus".
    parameter, free_parameter : str
        The parameter that was given bounds, and that of the branch on which the point was found.
    values, free_values : ndarray, shape (m,)
        Their values.
    period : ndarray, shape (m,)
        The period of the cycle, or 2π/ω at a Hopf point. It is NaN at a fold of equilibria.
    lyapunov : ndarray, shape (m,)
        The first Lyapunov coefficient on a curve of Hopf points, and otherwise NaN.
    angle : ndarray, shape (m,)
        The argument of the critical multiplier, from 0 to π. It is NaN for equilibria.
    states : ndarray of shape (m, n), or None
        The equilibria, on a curve of them.
    cycles : tuple of Cycle
        The cycles, on a curve of them. Otherwise it is empty.
    stable : ndarray of bool, shape (m,)
        Whether all roots or multipliers but the critical ones are stable, so that the bifurcation
        is one of an attractor. It is False at each special point.
    kinds : tuple of str
        The name of each special point, such as "generalized Hopf", and "" for the others.
    ends : tuple of str
        Why the curve ends before its first point, and after its last.
    """

    system: System
    kind: str
    free_parameter: str
    free_values: Array
    period: Array
    lyapunov: Array
    angle: Array
    states: Array | None
    cycles: tuple[Cycle, ...]

    @property
    def parameters(self) -> dict[str, Array]:
        """The values of both parameters, by name."""
        return {self.free_parameter: self.free_values, self.parameter: self.values}

    @property
    def frequency(self) -> Array:
        """The angular frequency 2π / period, of shape (m,)."""
        return 2 * np.pi / self.period

    @property
    def special(self) -> tuple[SpecialPoint, ...]:
        """Every point of codimension two, in order. Each has both values in its `parameters`."""
        return tuple(
            special_point(
                self,
                row,
                self.system,
                self.cycles[row] if self.states is None else self.states[row],
                self.period[row],
                self.lyapunov[row],
                {self.free_parameter: float(self.free_values[row])},
            )
            for row in special_rows(self)
        )

    @one_blas_thread()
    def at(self, value: float) -> list[float]:
        """The free parameter at each point of the curve where `parameter` has a value.

        Parameters
        ----------
        value : float
            The value of the parameter that was given bounds.

        Returns
        -------
        list of float
            The values in rising order, each solved anew. It is empty if the curve is never there.

        Raises
        ------
        ConvergenceError
            If a point cannot be solved, as may happen right beside a singular end.
        """
        wanted = real_array(value, "value")
        if wanted.ndim:
            raise ArgumentError(f"value must be one number, not {reprlib.repr(value)}.")
        value = float(wanted)
        if self.states is not None:
            pairs = np.column_stack([self.free_values, self.values])
            rates = np.nan_to_num(self.frequency)
            names = self.free_parameter, self.parameter
            track = equilibrium_curve_at(self.system, *names, pairs, self.states, rates, value)
            return sorted(track.parameters[:, 0].tolist())
        sides = np.sign(self.values - value)
        rows = np.flatnonzero(sides[: -1 if self.ends[1] == CLOSED else None] == 0)
        crossed = np.flatnonzero(sides[:-1] * sides[1:] < 0)
        solved = [self._between(int(row), value) for row in crossed]
        return sorted(self.free_values[rows].tolist() + solved)

    def _between(self, row: int, value: float) -> float:
        """The free parameter at a value between a row and the next, on a curve of cycles."""
        rises = np.diff(self.values, prepend=np.nan, append=np.nan)

        def drawback(k: int) -> tuple[bool, bool, float]:
            # From a turning point, the value lies ahead in both directions.
            turns = not rises[k] * rises[k + 1] > 0
            return turns, bool(self.kinds[k]), abs(self.values[k] - value)

        cycle = self.cycles[min((row, row + 1), key=drawback)]
        names = self.free_parameter, self.parameter
        bounds = float(self.values.min()), float(self.values.max())
        free_range = np.median(np.abs(self.free_values))
        return CycleCurve(self.kind, cycle, names, bounds, float(free_range)).free_value_at(value)

    def __getitem__(self, parameter: ParameterKey) -> Array:
        name = self.system.model.parameter(parameter).name
        if name not in self.parameters:
            raise ArgumentError(
                f"The curve varies {self.free_parameter} and {self.parameter}, not {name}."
            )
        return self.parameters[name]

    def _extent(self) -> str:
        span = f"{self.free_values.min():.6g} to {self.free_values.max():.6g}"
        return f"{self.kind}, {super()._extent()}, {self.free_parameter} from {span}"

    def _repr_html_(self) -> str:
        named = [(self.kinds[row], row) for row in special_rows(self)[:_IN_TABLE]]
        named = [(f"end: {self.ends[0]}", 0), *named, (f"end: {self.ends[1]}", -1)]
        rows = [
            (text, f"{self.free_values[k]:.10g}", f"{self.values[k]:.10g}") for text, k in named
        ]
        head = "point", self.free_parameter, self.parameter
        return html_table(f"BifurcationCurve: {self._extent()}", rows, head)


@overload
def continue_bifurcation(
    point: SpecialPoint,
    parameter: ParameterKey,
    bounds: Sequence[float],
    *,
    free_bounds: Sequence[float] | None = None,
    progress: bool | None = None,
) -> BifurcationCurve: ...
@overload
def continue_bifurcation(
    point: LockedState,
    parameter: ParameterKey,
    bounds: Sequence[float],
    *,
    progress: bool | None = None,
) -> BifurcationCurve | LockedCurve: ...
@one_blas_thread()
def continue_bifurcation(
    point: SpecialPoint | LockedState,
    parameter: ParameterKey,
    bounds: Sequence[float],
    *,
    free_bounds: Sequence[float] | None = None,
    progress: bool | None = None,
) -> BifurcationCurve | LockedCurve:
    """Follow a bifurcation both ways in two parameters: that of its branch, and a second one.

    The curve passes turning points in either parameter, and may close. One that stops early gives
    a warning, and keeps its points.

    Parameters
    ----------
    point : SpecialPoint or LockedState
        A Hopf point, a fold, a period doubling or a torus point, from the `special` of a branch of
        equilibria, of cycles or of locked states. For the last, the second parameter is "strength".
    parameter : str or Symbol
        The second parameter, which may be a delay.
    bounds : (float, float)
        Its range, which must hold the point's value. The first parameter has no bounds.
    free_bounds : (float, float), optional
        Bounds for the first parameter after all, on a curve of cycles, whose points are costly.
    progress : bool, optional
        Whether to show a progress bar. By default, long work in a terminal or a notebook has one.

    Returns
    -------
    BifurcationCurve or LockedCurve
        The points in order, with those of codimension two in `special`. A `LockedCurve`, which is
        that of a locked state whose level is not "averaged", names them in its `kinds`.

    Raises
    ------
    ArgumentError
        If the point is of another kind, `parameter` is its own, or `bounds` do not hold its value.
    ModelError
        If the model has no such parameter, or that changes its structure, or the cycle has jumps.
    ConvergenceError
        If the curve cannot be started.

    Examples
    --------
    >>> import delaycc as dc
    >>> hopf = dc.continue_equilibrium("mackey_glass", "tau", (0, 1)).special[0]
    >>> round(continue_bifurcation(hopf, "beta", (1.5, 3)).at(2.5)[0], 10)
    0.361739471
    """
    if isinstance(point, LockedState):
        bounds = strength_bounds(point, parameter, bounds)
        if point.level != "averaged":
            with progress_bar(progress, "continuation") as bar:
                return locked_curve(point, bounds, bar.update)
        point, parameter = as_equilibrium(point)
    _require_curve(point)
    system = point.system
    name = system.model.parameter(parameter).name
    if name == point.parameter:
        raise ArgumentError(
            f"The point was found by varying {name}, so the curve needs another parameter."
        )
    limits = bounds_about(bounds, name, system.parameters[name], "point", ON_BOUND)
    free_limits = None
    if free_bounds is not None:
        free_limits = bounds_about(free_bounds, point.parameter, point.value, "point", ON_BOUND)
    follow = _of_equilibria if point.cycle is None else partial(_of_cycles, free_bounds=free_limits)
    with progress_bar(progress, "continuation") as bar:
        try:
            columns = follow(point, name, limits, bar.update)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"The {point.kind} at {point.parameter} = {point.value:g} cannot be followed in "
                f"{name}. {error}"
            ) from None
    return BifurcationCurve(
        system=system, kind=point.kind, parameter=name, free_parameter=point.parameter, **columns
    )


def _require_curve(point: object) -> None:
    if not isinstance(point, SpecialPoint):
        raise ArgumentError(
            f"Expected one point of a branch, such as branch.special[0], not {reprlib.repr(point)}."
        )
    if point.kind not in (HOPF, FOLD, PERIOD_DOUBLING, TORUS):
        raise ArgumentError(
            f'A point of the kind "{point.kind}" cannot be followed in two parameters. Hopf '
            "points, folds, period doublings and torus points can."
        )
    if point.cycle is None and point.state is None:
        raise ArgumentError(
            "This is the Hopf point of a steady rotation. Follow that rotation with "
            "dc.continue_cycle, and start from the torus point that it has here."
        )


def _of_equilibria(
    point: SpecialPoint, name: str, bounds: tuple[float, float], tick: Callable[[], object]
) -> dict[str, Any]:
    assert point.state is not None
    frequency = point.frequency if point.kind == HOPF else 0.0
    free_range = float(np.ptp(point.branch.values))
    track = follow_equilibrium_curve(
        point.system, point.state, frequency, point.parameter, name, bounds, tick, free_range
    )
    warn_of_shortfalls(track, [point.parameter, name], "curve")
    with np.errstate(divide="ignore"):
        period = 2 * np.pi / track.frequency
    return {
        "free_values": track.parameters[:, 0],
        "values": track.parameters[:, 1],
        "period": period,
        "lyapunov": track.lyapunov,
        "angle": np.full(period.size, np.nan),
        "states": track.states,
        "cycles": (),
        "stable": track.stable,
        "kinds": track.kinds,
        "ends": track.ends,
    }


def _of_cycles(
    point: SpecialPoint,
    name: str,
    bounds: tuple[float, float],
    tick: Callable[[], object],
    free_bounds: tuple[float, float] | None,
) -> dict[str, Any]:
    assert point.cycle is not None
    names, free_range = (point.parameter, name), float(np.ptp(point.branch.values))
    tracer = CycleCurve(point.kind, point.cycle, names, bounds, free_range, tick)
    curve = tracer.follow(free_bounds)
    points = curve.points
    cycles = tuple(tracer.cycle_at(one) for one in points)

    def place(cycle: Cycle) -> str:
        return ", ".join(f"{key} = {cycle.system.parameters[key]:.8g}" for key in names)

    for end, cycle in zip(curve.ends, (cycles[0], cycles[-1]), strict=True):
        if end in _EARLY_ENDS:
            warn(f"The curve stops early ({end}) at {place(cycle)}. {_EARLY_ENDS[end]}")
    errors = [max(one.solution.orbit.error, one.solution.condition.error) for one in points]
    if max(errors) > max(_INACCURATE, point.cycle.tol):
        worst = cycles[int(np.argmax(errors))]
        warn(f"The cycles' estimated error reaches {max(errors):.1g}, at {place(worst)}.")
    return {
        "free_values": np.array([one.solution.orbit.numbers[-2] for one in points]),
        "values": np.array([one.parameter for one in points]),
        "period": np.array([cycle.period for cycle in cycles]),
        "lyapunov": np.full(len(points), np.nan),
        "angle": np.arccos(np.clip([one.solution.condition.cosine for one in points], -1, 1)),
        "states": None,
        "cycles": cycles,
        "stable": np.array([one.stability.stable and not one.kind for one in points]),
        "kinds": tuple(one.kind for one in points),
        "ends": curve.ends,
    }
