"""The errors of each level of the equations, and the level that they recommend."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp

from delaycc.engine.arrays import Array, frozen
from delaycc.printing.tables import html_table, text_table
from delaycc.reduction.result import Reduction, frame_of
from delaycc.results import Result
from delaycc.stages.simulation import Trajectory

# By default a level is accurate if its states are right to this part of their half ranges.
ACCURATE = 0.01
PHASE_ONLY = "phase only"
_KINDS = ("phase", "amplitude", "state")
_HEAD = ("equations", *_KINDS, "")


class Cost(NamedTuple):
    """What makes equations long, in falling order of weight. 0 stands for no series."""

    amplitudes: int = 0
    strength_order: int = 0
    amplitude_order: int = 0


_LEAST_COST = Cost()


@dataclass(frozen=True, eq=False)
class ValidationLevel:
    """The errors of one set of equations at each time. They are NaN where they are not known.

    Attributes
    ----------
    name : str
        The kind of equations, and their order.
    phase, amplitude, state : ndarray
        The errors, as in `Validation`.
    note : str
        What limits these errors, or why there are none.
    call : str
        The call that makes these equations.
    cost : tuple of int
        The number of amplitudes, and the orders in the strength and in the amplitude.
    """

    name: str
    phase: Array
    amplitude: Array
    state: Array
    note: str
    call: str = ""
    cost: Cost = _LEAST_COST

    @classmethod
    def failed(cls, name: str, times: Array, error: Exception) -> ValidationLevel:
        """A level with no errors, and the reason as its note.

        Parameters
        ----------
        name : str
            The level's name.
        times : ndarray
            The times at which the errors would have been.
        error : Exception
            Why the level could not be measured.

        Returns
        -------
        ValidationLevel
        """
        unknown = frozen(np.full(times.size, np.nan))
        return cls(name, unknown, unknown, unknown, str(error))

    def largest(self, kind: str) -> float:
        """The largest known error of one kind, or NaN if none is known.

        Parameters
        ----------
        kind : {"phase", "amplitude", "state"}
            The kind of error.

        Returns
        -------
        float
        """
        return float(np.fmax.reduce(getattr(self, kind)))


class Validation(Result):
    """The errors of several reductions against the full equation. Made by `validate`.

    Print it for a table, and the call that it recommends. The phase error is in units of time, and
    the amplitude error in those of R, each in the level's own frame, or for a series in the
    strength in the Floquet frame. The state error is a part of that state's half range, for the
    worst state.

    Attributes
    ----------
    reduction : Reduction
        The reduction that was validated.
    forcing : dict
        The input, by the name of the state that it acts on.
    trajectory : Trajectory
        The solution of the full equation.
    t : ndarray
        The times of the errors.
    levels : tuple of ValidationLevel
        The errors of each set of equations at each time.
    tol : float
        The state error up to which a level counts as accurate.
    """

    reduction: Reduction
    forcing: dict[str, sp.Expr]
    trajectory: Trajectory
    t: Array
    levels: tuple[ValidationLevel, ...]
    tol: float = ACCURATE

    @property
    def recommendation(self) -> str | None:
        """The call that makes the cheapest level whose states are within `tol`, if there is one."""
        level = self._cheapest()
        return level.call if level else None

    def _cheapest(self) -> ValidationLevel | None:
        accurate = [level for level in self.levels if (level.state <= self.tol).all()]
        return min(accurate, key=lambda level: level.cost, default=None)

    def _verdict(self) -> tuple[str, str]:
        """A sentence that leads up to a call, and that call."""
        goal = f"within {100 * self.tol:g}% in the states under this input"
        level = self._cheapest()
        if level:
            return f"Recommended, as the cheapest level that is {goal} ({level.name}):", level.call
        verdict = f"No level is {goal}."
        complete = [level for level in self.levels if np.isfinite(level.state).all()]
        if complete:
            best = min(complete, key=lambda level: level.largest("state"))
            verdict += f" The best ({best.name}) is off by {best.largest('state'):.1%}."
        return (
            f"{verdict} Weaken the input, or use the full equation:",
            "dc.simulate(model, times, history, forcing)",
        )

    @property
    def errors(self) -> Mapping[str, Mapping[str, float | str]]:
        """By level: the largest "phase", "amplitude" and "state" error, and a "note"."""
        return {
            level.name: {**{kind: level.largest(kind) for kind in _KINDS}, "note": level.note}
            for level in self.levels
        }

    def _table(self) -> tuple[str, list[list[str]], list[str]]:
        force = ", ".join(f"{sp.N(term, 4)} on {name}" for name, term in self.forcing.items())
        caption = f"Largest errors against the full equation up to t = {self.t[-1]:.6g}, under "
        notes = list(dict.fromkeys(level.note for level in self.levels if level.note))
        rows = []
        for level in self.levels:
            name = f"{level.name} *" if level.name == name_of(self.reduction) else level.name
            errors = ["-" if math.isnan(e) else f"{e:.1e}" for e in map(level.largest, _KINDS)]
            rows.append([name, *errors, f"({notes.index(level.note) + 1})" if level.note else ""])
        key = (
            f"* is this reduction. Phase is in units of time (the period is "
            f"{self.reduction.period:.6g}), amplitude in those of R, and state in parts of its "
            "half range."
        )
        return (
            caption + (force or "no input"),
            rows,
            [key, *(f"({k}) {note}" for k, note in enumerate(notes, 1))],
        )

    def __str__(self) -> str:
        caption, rows, notes = self._table()
        verdict, call = self._verdict()
        parts = [textwrap.fill(text, 100) for text in (caption + ":", *notes, verdict)]
        return "\n".join([parts[0], text_table([_HEAD, *rows]), *parts[1:], f"    {call}"])

    def _summary(self) -> str:
        error = self.errors[name_of(self.reduction)]["state"]
        return f"{len(self.levels)} levels, state error {error:.1e} for this reduction"

    def _repr_html_(self) -> str:
        caption, rows, notes = self._table()
        return html_table(" ".join([caption + ".", *notes, *self._verdict()]), rows, _HEAD)


def name_of(reduction: Reduction) -> str:
    return frame_of(reduction).label if reduction.modes else PHASE_ONLY


def call_of(reduction: Reduction) -> str:
    """The call that makes this reduction of a `model`."""
    if frame_of(reduction).series_range is None:
        return f"dc.reduce(model, modes={reduction.modes})"
    return (
        f'dc.reduce(model, modes={reduction.modes}, frame="{reduction.frame}", '
        f"order={reduction.order})"
    )
