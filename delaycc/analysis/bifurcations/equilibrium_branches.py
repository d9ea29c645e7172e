"""Continuation of an equilibrium in one parameter."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from delaycc.analysis.bifurcations.branch import Branch, special_rows, values_at
from delaycc.analysis.bifurcations.equilibria import Equilibrium, equilibria, state_text
from delaycc.analysis.bifurcations.special import SpecialPoint, special_point
from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import STALLED, TOO_LONG
from delaycc.engine.branches.stability import BRANCH_POINT
from delaycc.engine.equilibria import tracks
from delaycc.engine.equilibria.branch import follow_branch, follow_other_branch, starting_point
from delaycc.engine.equilibria.equations import Equations
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, ConvergenceError, ModelError, warn
from delaycc.model.arguments import ParameterKey
from delaycc.printing.tables import html_table
from delaycc.progress import progress_bar
from delaycc.stages.arguments import real_array
from delaycc.stages.steady import family_of
from delaycc.stages.system import System, SystemLike

# A notebook's table lists this many special points.
_IN_TABLE = 20
# A value that misses the bounds by less than this share of their range is on one, but for rounding.
_ON_BOUND = 1e-9
# So many rows on either side of a branch point show the size of its states.
_ROWS_BESIDE = 3
# This says what each early end of a branch means.
EARLY_ENDS = {
    STALLED: "The model may have a kink, a jump or a singularity there, or the parameter may break "
    "a symmetry.",
    TOO_LONG: "Continue from its last point to go further.",
    tracks.UNBOUNDED: "It runs off to infinity.",
    tracks.RIPPLES: "The neutral terms hardly damp rapid ripples any more. Once they amplify them, "
    "endlessly many roots are unstable.",
    tracks.NEGATIVE_DELAY: "Beyond there a delay is negative, and would read the future.",
    tracks.DRIFT: "Beyond there the solution drifts along a symmetry, or that symmetry is broken.",
    tracks.MEANINGLESS: "The model has no meaning beyond there, or other conserved quantities.",
}


class EquilibriumBranch(Branch):
    """Equilibria along one parameter, as `continue_equilibrium` finds them.

    Each array has a row for each of the m points, in order along the branch.

    Attributes
    ----------
    system : System
        The system, with the parameters of the point from which the branch was followed.
    parameter : str
        The name of the parameter that varies.
    values : ndarray, shape (m,)
        Its value at each point.
    states : ndarray, shape (m, n)
        The equilibria.
    stable : ndarray of bool, shape (m,)
        Whether each is stable. It is False at each special point.
    unstable : ndarray of int, shape (m,)
        How many characteristic roots have a positive real part.
    frequency, lyapunov : ndarray, shape (m,)
        At a Hopf point, the angular frequency and the first Lyapunov coefficient. Elsewhere NaN.
    kinds : tuple of str
        "fold", "branch point" or "Hopf" at each special point, and "" at the others.
    ends : tuple of str
        Why the branch ends before its first point, and after its last.
    folds, branch_points, hopf_points : ndarray
        The parameter at each bifurcation of that kind, sorted.
    """

    system: System
    states: Array
    unstable: Array
    frequency: Array
    lyapunov: Array

    @property
    def branch_points(self) -> Array:
        """The parameter at each branch point, sorted."""
        return values_at([self], BRANCH_POINT)

    @property
    def special(self) -> tuple[SpecialPoint, ...]:
        """Every bifurcation, in order along the branch."""
        periods = 2 * math.pi / self.frequency
        return tuple(
            special_point(
                self, row, self.system, self.states[row], periods[row], self.lyapunov[row]
            )
            for row in special_rows(self)
        )

    def _repr_html_(self) -> str:
        rows = []
        for row in special_rows(self)[:_IN_TABLE]:
            hopf = [self.frequency[row], self.lyapunov[row]]
            cells = ["" if math.isnan(x) else f"{x:.8g}" for x in hopf]
            state = state_text(self.system, self.states[row])
            rows.append((self.kinds[row], f"{self.values[row]:.10g}", state, *cells))
        head = ("point", self.parameter, "state", "frequency", "Lyapunov coefficient")
        return html_table(f"EquilibriumBranch: {self._extent()}", rows, head if rows else ())


@one_blas_thread()
def continue_equilibrium(
    equilibrium: Equilibrium | SpecialPoint | SystemLike,
    parameter: ParameterKey,
    bounds: Sequence[float],
    *,
    progress: bool | None = None,
) -> EquilibriumBranch:
    """Follow an equilibrium both ways, through folds, while a parameter stays within bounds.

    Folds, branch points and Hopf points are located, on its unstable parts too. A branch that stops
    early gives a warning, and keeps its points. Conserved quantities have the values that the
    model's history gives them at each parameter.

    Parameters
    ----------
    equilibrium : Equilibrium, special point or SystemLike
        The start. A model stands for the first of its `equilibria`. From a branch point of a branch
        of equilibria in the same parameter, the other branch through that point is followed.
    parameter : str or Symbol
        The parameter to vary. It may be a delay, and its range may then start at 0.
    bounds : (float, float)
        The range of the parameter. If the start lies outside, it is first followed to the range.
    progress : bool, optional
        Whether to show a progress bar. By default, long work in a terminal or a notebook has one.

    Returns
    -------
    EquilibriumBranch
        The equilibria in order along the branch, with their bifurcations in `special`.

    Raises
    ------
    ArgumentError
        If `bounds` are not two different values, or the branch does not reach them.
    ModelError
        If the model has no such parameter, or no equilibrium, or neutral terms that do not damp.
    ConvergenceError
        If the branch cannot be started.

    Examples
    --------
    >>> continue_equilibrium("mackey_glass", "tau", (0, 1)).hopf_points.round(10)
    array([0.47081963])
    """
    system, state = _start_of(equilibrium)
    name = system.model.parameter(parameter).name
    low, high = checked_bounds(bounds)
    value = system.parameters[name]
    known = _branch_point(equilibrium)
    family = family_of(system, state, [name], least_units=_sizes_beside(*known) if known else 0.0)
    if tracks.damping(family.start) <= 0:
        raise ModelError(
            "The neutral terms hardly damp rapid ripples at this equilibrium, or amplify them, so "
            "that endlessly many roots are at or beyond the imaginary axis. Start where the "
            "coefficients of the delayed derivatives are smaller."
        )
    equations = Equations(family, (value,), (low, high))
    is_inside = low - _ON_BOUND * (high - low) <= value <= high + _ON_BOUND * (high - low)
    with progress_bar(progress, "continuation") as bar:
        try:
            if known and known[0].parameter == name:
                chord = _chord(equations, *known)
                track = follow_other_branch(equations, state, value, chord, bar.update)
            else:
                place = state, float(np.clip(value, *equations.bounds))
                place = place if is_inside else _brought_inside(equations, name, value)
                track = follow_branch(equations, starting_point(equations, *place), bar.update)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"The equilibrium cannot be followed from {name} = {value:g}. {error}"
            ) from None
    warn_of_shortfalls(track, [name], "branch")
    return EquilibriumBranch(
        system=system,
        parameter=name,
        values=track.parameters[:, 0],
        states=track.states,
        stable=track.stable,
        unstable=track.unstable,
        frequency=track.frequency,
        lyapunov=track.lyapunov,
        kinds=track.kinds,
        ends=track.ends,
    )


def _start_of(source: Any) -> tuple[System, Array]:
    """The system and the equilibrium that an argument stands for."""
    if isinstance(source, Equilibrium | SpecialPoint):
        if source.state is None:
            raise ArgumentError(
                "This point lies on a cycle, and is no equilibrium. Use dc.continue_cycle."
            )
        return source.system, source.state
    if isinstance(source, list):
        if len(source) == 1:
            return _start_of(source[0])
        raise ArgumentError(
            f"Expected one equilibrium, but got {len(source)}. Choose one, as in "
            "dc.equilibria(model)[0]."
        )
    found = equilibria(source, count=1)
    if not found:
        raise ModelError(
            "No equilibrium was found at these parameters. Set them to where there is one, or find "
            "it with dc.equilibria(model, guess)."
        )
    return found[0].system, found[0].state


def checked_bounds(bounds: Sequence[float]) -> tuple[float, float]:
    ends = real_array(bounds, "bounds")
    if ends.shape != (2,) or ends[0] == ends[1]:
        raise ArgumentError(
            f"bounds must be two different values (low, high), not {reprlib.repr(bounds)}."
        )
    return float(ends.min()), float(ends.max())


def _branch_point(source: object) -> tuple[EquilibriumBranch, int] | None:
    """The known branch and the row in it, if the start is a branch point of equilibria."""
    if not isinstance(source, SpecialPoint) or source.kind != BRANCH_POINT:
        return None
    return (source.branch, source.row) if isinstance(source.branch, EquilibriumBranch) else None


def _sizes_beside(branch: EquilibriumBranch, row: int) -> Array:
    """The size of each state next to a branch point, where it may be 0 but for its error."""
    rows = slice(max(row - _ROWS_BESIDE, 0), row + _ROWS_BESIDE + 1)
    return np.asarray(np.abs(branch.states[rows]).max(axis=0))


def _chord(equations: Equations, branch: EquilibriumBranch, row: int) -> Array:
    """The direction of the known branch at a branch point."""
    rows = max(row - 1, 0), min(row + 1, len(branch) - 1)
    before, here, after = (
        equations.joined(branch.states[k], 0.0, (branch.values[k],))
        for k in (rows[0], row, rows[1])
    )
    back, ahead = here - before, after - here
    if not (back.any() and ahead.any()):
        return np.asarray(back + ahead)
    # These weights give the tangent of the parabola through the three points.
    return np.asarray(back * (ahead @ ahead) + ahead * (back @ back))


def _brought_inside(equations: Equations, name: str, value: float) -> tuple[Array, float]:
    """The state and the parameter at which the branch first enters the bounds."""
    low, high = equations.bounds
    edge = low if value < low else high
    far = value + (value - edge)
    way = Equations(equations.family, (value,), (min(far, edge), max(far, edge)))
    curve = tracks.traced(way, starting_point(way, equations.family.start.state, value), {})
    for point in (curve.points[-1], curve.points[0]):
        state, _, (reached,) = way.parts(point.solution.values)
        if abs(reached - edge) <= _ON_BOUND * abs(value - edge):
            return state, edge
    raise ArgumentError(
        f"The equilibrium has {name} = {value:.10g}, and its branch does not reach the bounds "
        f"({low:g}, {high:g}) from there. Widen them, or start from an equilibrium inside them."
    )


def warn_of_shortfalls(track: tracks.Track, names: Sequence[str], what: str) -> None:
    """Warn of each early end, and of places where a bifurcation may have been missed."""
    for end, values in zip(track.ends, track.parameters[[0, -1]], strict=True):
        if end in EARLY_ENDS:
            place = ", ".join(f"{name} = {x:.8g}" for name, x in zip(names, values, strict=True))
            warn(f"The {what} stops early ({end}) at {place}. {EARLY_ENDS[end]}")
    if track.doubts:
        warn(
            f"The characteristic roots could not be followed near {names[-1]} = "
            f"{track.doubts[0]:.8g}, so a bifurcation may be missing there. They may jump, as at a "
            "kink of the model."
        )
