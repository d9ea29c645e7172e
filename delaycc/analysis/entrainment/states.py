"""A locked state, at any level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import delaycc
from delaycc.analysis.entrainment.levels.full import FullLevel
from delaycc.analysis.entrainment.levels.level import Level
from delaycc.analysis.entrainment.problem import LockingProblem
from delaycc.analysis.entrainment.solutions import Solution
from delaycc.engine.arrays import Array, frozen
from delaycc.engine.branches.continuation import Point
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ConvergenceError, OutOfRangeError
from delaycc.model.histories.record import History
from delaycc.printing.tables import html_table, number, text_table
from delaycc.results import Result
from delaycc.stages.arguments import choice, real_array

# A sensitivity is a central difference over this part of the strength or of the tongue's width.
# Its square is the relative error.
_DIFFERENCE = 1e-5
# The two one-sided differences disagree by this part, above rounding, only next to a fold.
_LOPSIDED, _ROUNDING = 0.05, 1e-8
# A table shows the maxima of this many states.
_MOST_COLUMNS = 6
# States are sorted by a maximum with this many digits, so that rounding cannot reorder twins.
_SORTING_DIGITS = 8
# How each value of `confirmed` is shown.
MARKS = {True: "confirmed", False: "NOT confirmed", None: "not checked"}


class Sensitivity(NamedTuple):
    """The derivatives of one quantity of a locked state.

    Attributes
    ----------
    strength : float or ndarray
        The derivative by the strength of the force.
    ratio : float or ndarray
        The derivative by the ratio of the frequencies.
    """

    strength: float | Array
    ratio: float | Array


class Origin(NamedTuple):
    """What a locked state came from: the result that it names, and the problem behind that."""

    entrainment: delaycc.Entrainment
    problem: LockingProblem


class LockedState(Result):
    """An oscillation that keeps step with the force. Call it with times for the model's state.

    Attributes
    ----------
    entrainment : Entrainment
        The oscillator and the force.
    level : str
        The equations that it solves: "averaged", "reduced" or "dde".
    strength, ratio : float
        The strength of the force, and its frequency over the cycle's.
    stable : bool
        Whether all small deviations decay.
    exponents : ndarray
        The growth rates of small deviations, largest first.
    kind : str
        "fold", "Hopf", "torus", "period doubling" or "branch point" at such a point of a branch,
        and otherwise empty.
    confirmed : bool or None
        Whether the full equation has this state, with this stability. It is None if that was not
        checked, as for the plain states along a branch.
    error : float or None
        The largest distance from the full equation's state, as a part of that one's half range, in
        the component where it is greatest. It is infinite if the full equation has no locked state
        there, and None if it was not measured.
    """

    entrainment: delaycc.Entrainment
    level: str
    strength: float
    ratio: float
    stable: bool
    exponents: Array
    kind: str
    confirmed: bool | None
    error: float | None
    _solution: Solution
    _problem: LockingProblem

    @property
    def period(self) -> float:
        """The time after which the state repeats."""
        return self._solution.period

    @property
    def phase(self) -> float:
        """The mean of ψ, within ±T/2m. It is NaN if an orbit of the full equation has no phase."""
        return float(self._solution.slow[0])

    @property
    def amplitude(self) -> float | Array:
        """The mean of R: a number, or an array for several modes. It is NaN when `phase` is."""
        amplitudes = self._solution.slow[1:]
        return frozen(amplitudes) if amplitudes.size > 1 else float(amplitudes.sum())

    @property
    def maximum(self) -> Array:
        """The largest value of each of the model's states."""
        return frozen(self._solution.extrema[1])

    @property
    def minimum(self) -> Array:
        """The least value of each of the model's states."""
        return frozen(self._solution.extrema[0])

    def __call__(self, times: ArrayLike) -> Array:
        """The model's state at some times. At t = 0, theta is 0.

        Parameters
        ----------
        times : array_like
            Any times.

        Returns
        -------
        ndarray
            The states, with the shape (*times.shape, n).
        """
        return self._solution(real_array(times, "times"))

    def history(self) -> History:
        """The state's past at t = 0, to start a simulation under `entrainment.forcing` from.

        It ends just before any impulse at theta = 0, which that forcing gives.

        Returns
        -------
        History
        """
        return self._solution.history()

    def __history__(self) -> History:
        return self.history()

    @one_blas_thread()
    def sensitivity(self, of: str = "amplitude") -> Sensitivity:
        """How a quantity of this state changes with the strength and with the ratio.

        Parameters
        ----------
        of : {"amplitude", "phase", "maximum", "minimum"}
            The quantity.

        Returns
        -------
        Sensitivity

        Raises
        ------
        OutOfRangeError
            At a bifurcation or next to a fold, where the derivatives are not finite.
        """
        choice(of, "of", ("amplitude", "phase", "maximum", "minimum"))
        width = max(self._problem.first_order.width(self.strength), _DIFFERENCE)
        by_strength = self._slope(of, _DIFFERENCE * self.strength, 0.0)
        return Sensitivity(by_strength, self._slope(of, 0.0, _DIFFERENCE * width))

    def _slope(self, of: str, strength_step: float, ratio_step: float) -> float | Array:
        """The central difference of a quantity. One of the two steps is 0."""
        problem, window = self._problem, (self.ratio, self.ratio)
        levels = {
            side: problem.new_level(
                self.level, self.strength + side * strength_step, window, self.strength
            )
            for side in (-1, 0, 1)
        }
        try:
            points = {
                side: level.solve(self._solution, self.ratio + side * ratio_step)
                for side, level in levels.items()
            }
            back, ahead = (levels[0].gap(points[0], points[side]).distance for side in (-1, 1))
            regular = abs(ahead - back) <= _LOPSIDED * ahead + _ROUNDING
        except ConvergenceError:
            regular = False
        if self.kind or not regular:
            raise OutOfRangeError(
                "This state is at a bifurcation, or next to a fold, where it has no finite "
                "sensitivity. Move the ratio away from it."
            )
        origin = Origin(self.entrainment, problem)
        low, high = (getattr(locked_state(origin, levels[k], points[k]), of) for k in (-1, 1))
        change, spacing = high - low, problem.forced.spacing
        if of == "phase":
            change = (change + spacing / 2) % spacing - spacing / 2
        slope = change / (2 * (strength_step + ratio_step))
        return frozen(slope) if np.ndim(slope) else float(slope)

    def __repr__(self) -> str:
        amplitude = ", ".join(map("{:.6g}".format, np.ravel(self.amplitude)))
        return (
            f"<LockedState ({self.level}, ratio {self.ratio:.8g}): {self._word}, "
            f"phase {self.phase:.6g}, amplitude {amplitude}, {self._mark}>"
        )

    @property
    def _mark(self) -> str:
        measured = self.error is not None and 0 < self.error < np.inf
        return MARKS[self.confirmed] + (f" (error {self.error:.1g})" if measured else "")

    @property
    def _word(self) -> str:
        return self.kind or ("stable" if self.stable else "unstable")


def locked_state(
    origin: Origin, level: Level, point: Point[Any], ratio: float | None = None
) -> LockedState:
    """The state at a point of a branch. `ratio` is the exact one, if the branch was cut there."""
    ratio = point.parameter if ratio is None else ratio
    exact = level.name == FullLevel.name
    return LockedState(
        entrainment=origin.entrainment,
        level=level.name,
        strength=level.strength,
        ratio=ratio,
        stable=point.stability.stable and not point.kind,
        exponents=level.exponents(point),
        kind=point.kind,
        confirmed=True if exact else None,
        error=0.0 if exact else None,
        _solution=level.solution(point, ratio),
        _problem=origin.problem,
    )


def marked_state(state: LockedState, confirmed: bool, error: float | None = None) -> LockedState:
    """The same state, with the outcome of its check."""
    return replace(state, confirmed=confirmed, error=error)


def solution_of(state: LockedState) -> Solution:
    """The solution behind a state, for the rest of the package."""
    return state._solution


def origin_of(state: LockedState) -> Origin:
    """What a state came from, for the rest of the package."""
    return Origin(state.entrainment, state._problem)


class LockedStates(list[LockedState]):
    """A list of locked states that prints as a table.

    Parameters
    ----------
    states : sequence of LockedState
        The states.
    notes : sequence of str
        Where the search for states had to stop.
    confirmed : bool, optional
        The outcome of the check against the full equation.
    level : str, optional
        The equations that were solved.

    Attributes
    ----------
    notes : tuple of str
        The same notes.
    confirmed : bool or None
        Whether every state is confirmed, and no stable one is missing. None if not checked.
    level : str or None
        The equations that were solved, which an empty list shows in no other way.
    """

    def __init__(
        self,
        states: Sequence[LockedState] = (),
        notes: Sequence[str] = (),
        confirmed: bool | None = None,
        level: str | None = None,
    ) -> None:
        super().__init__(states)
        self.notes = tuple(notes)
        self.confirmed = confirmed
        self.level = level

    def _rows(self) -> list[list[str]]:
        forced = self[0]._problem.forced
        maxima = [f"max {name}" for name in forced.frame.model.state_names[:_MOST_COLUMNS]]
        rows = [["", "ratio", *forced.variables, *maxima, "leading exponent", "check"]]
        for state in self:
            values = [state.ratio, *state._solution.slow, *state.maximum[:_MOST_COLUMNS]]
            leading = number(state.exponents[0], 4) if state.exponents.size else ""
            rows.append([state._word, *map(number, values), leading, state._mark])
        return rows

    def __repr__(self) -> str:
        return "\n".join([text_table(self._rows()) if self else "[]", *self._failure()])

    def _repr_html_(self) -> str:
        head, *rows = self._rows() if self else [[]]
        caption = [f"{len(self)} locked states.", *self._failure(), *self.notes]
        return html_table(" ".join(caption), rows, head)

    def _failure(self) -> list[str]:
        """The mark of the whole list, where no row shows it."""
        if self.confirmed is False and all(state.confirmed for state in self):
            return [f"{MARKS[False]}: a stable state of the full equation is missing."]
        return []


def states_at(
    origin: Origin, level: Level, points: Sequence[Point[Any]], ratio: float, notes: Sequence[str]
) -> LockedStates:
    """The states at the points of one ratio, by the rising maximum of the first state."""
    states = [locked_state(origin, level, point, ratio) for point in points]
    states.sort(key=lambda state: float(f"{state.maximum[0]:.{_SORTING_DIGITS}g}"))
    return LockedStates(states, notes, level=level.name)
