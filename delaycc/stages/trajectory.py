"""The result of a simulation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from delaycc.engine.arrays import Array, frozen
from delaycc.engine.integrate.watch.firing import NO_EVENTS, EventLog, Waiting
from delaycc.model.arguments import StateKey
from delaycc.model.histories.record import History, Unfinished
from delaycc.model.symbols import stand_in, t
from delaycc.printing.tables import html_table
from delaycc.results import Result
from delaycc.stages.arguments import real
from delaycc.stages.runs import Dense
from delaycc.stages.system import System, field_of

# A notebook shows no more states than this, so that a large model does not fill the page.
_MOST_ROWS = 12


@dataclass(frozen=True, eq=False)
class Notes:
    """What a run took note of beside its states.

    `quantities` has the shape (times, quantities), if the model has any. `waits` has each event
    that had to wait, with the time at which it ceased to, or else infinity.
    """

    quantities: Array | None = None
    events: EventLog = NO_EVENTS
    waits: Sequence[tuple[Waiting, float]] = ()


class Trajectory(Result):
    """A solution of a delay equation. Made by `simulate`.

    Call it for the state at any time that it covers, and index it with a state or a named quantity
    for its values at all of `t`. As a history, it carries on from its end.

    Attributes
    ----------
    system : System
        The system that was simulated.
    t : ndarray, shape (times,)
        The times that were asked for.
    x : ndarray, shape (times, n)
        `x[k]` is the state at `t[k]`, after any impulse or event at that time.
    steps : int
        The number of steps that the integrator took.
    start : float
        The time at which the simulation started.
    event_times : ndarray, shape (executions,)
        The rising times at which the model's events were executed.
    event_indices : ndarray, shape (executions,)
        Which event each of those was, as its position in `model.events`.
    """

    system: System
    t: Array
    x: Array
    steps: int
    _dense: Dense
    start: float = 0.0
    _notes: Notes = Notes()

    def __init__(
        self,
        system: System,
        times: Array,
        x: Array,
        steps: int,
        dense: Dense,
        start: float = 0.0,
        notes: Notes | None = None,
    ) -> None:
        self._set(system=system, t=frozen(times), x=x, steps=steps, _dense=dense, start=start)
        self._set(_notes=notes or Notes())

    @property
    def event_times(self) -> Array:
        """The rising times at which the model's events were executed."""
        return frozen(self._notes.events.times)

    @property
    def event_indices(self) -> Array:
        """Which event was executed at each of `event_times`, by its position in `model.events`."""
        return frozen(self._notes.events.which)

    def __call__(self, time: ArrayLike) -> Array:
        """The state at any times that the trajectory covers.

        Parameters
        ----------
        time : array_like
            Times up to `t[-1]`. Before `start`, the state is that of the history.

        Returns
        -------
        ndarray, shape time.shape + (n,)

        Raises
        ------
        OutOfRangeError
            If a time is not covered. With `dense=False`, only the end of the run is.
        """
        field = field_of(self.system)
        has_history = field.varying or field.reach() > 0
        return self._dense(time, -np.inf if has_history else self.start)

    def __getitem__(self, state: StateKey) -> Array:
        """A state, a named quantity or a parameter at all of `t`. A complex one is complex."""
        model = self.system.model
        name = stand_in(_name_of(state), model.names)
        if name in model.complex_parts:
            real_part, imaginary_part = model.complex_parts[name]
            return frozen(self[real_part] + 1j * self[imaginary_part])
        if name in model.quantities and self._notes.quantities is not None:
            return frozen(self._notes.quantities[:, list(model.quantities).index(name)])
        if name in model.parameters:
            return frozen(np.full(self.t.size, model.parameters[name]))
        return self.x[:, model.index(state)]

    def history(self, time: float) -> History:
        """The history that ends at `time`, to start another simulation from or to locate.

        Parameters
        ----------
        time : float
            A time that the trajectory covers. It becomes the history's time 0.

        Returns
        -------
        History

        Raises
        ------
        OutOfRangeError
            If the time is not covered.
        """
        time = real(time, "time")
        before = self._dense.up_to(time)
        # A step ends on every discontinuity, so the steps' edges are all the breaks there are.
        edges = before.past.times
        return History(
            partial(before, start=-np.inf),
            edges[1:-1],
            -float(edges[0]),
            states=self.system.model.state_names,
            time=time,
            unfinished=self._unfinished(time),
        )

    def _unfinished(self, time: float) -> Unfinished | None:
        events = self.system.model.events
        waiting = tuple(
            one._replace(triggered=one.triggered - time, due=one.due - time)
            for one, until in self._notes.waits
            if one.triggered <= time < until
        )
        return Unfinished(events, waiting) if events else None

    def __history__(self) -> History:
        return self.history(self.t[-1])

    def _summary(self) -> str:
        return f"{self.x.shape[1]} states at {self.t.size} times up to {self.t[-1]:g}"

    def _repr_html_(self) -> str:
        rows = [
            (name, f"{values.min():.6g}", f"{values.max():.6g}", f"{values[-1]:.6g}")
            for name, values in zip(self.system.model.state_names, self.x.T, strict=True)
        ]
        header = ("state", "least", "largest", "last")
        return html_table(f"Trajectory: {self._summary()}", rows[:_MOST_ROWS], header)


def dense_output(trajectory: Trajectory) -> Dense:
    """The stored solution behind a trajectory, for the rest of the package."""
    return trajectory._dense


def notes_of(trajectory: Trajectory) -> Notes:
    """The quantities and the events behind a trajectory, for the rest of the package."""
    return trajectory._notes


def _name_of(key: object) -> str:
    """The name of y, y(t) or "y". Any other key has none."""
    if isinstance(key, sp.Function) and key.args == (t,):
        key = key.func
    return str(key) if isinstance(key, str | sp.Symbol | sp.FunctionClass) else ""
