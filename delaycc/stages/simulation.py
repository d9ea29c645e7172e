"""Simulation of the full delay equation."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from delaycc.engine.arrays import Array, frozen
from delaycc.engine.integrate.integrator import Integrator
from delaycc.engine.integrate.past import Past
from delaycc.errors import ArgumentError, warn
from delaycc.model.arguments import ForcingLike, HistoryLike, StateKey
from delaycc.model.histories.history import as_history
from delaycc.model.histories.record import History
from delaycc.model.symbols import t
from delaycc.printing.tables import html_table
from delaycc.results import Result
from delaycc.stages.arguments import output_times, real, whole
from delaycc.stages.forcing import Forcing
from delaycc.stages.runs import Dense, Tolerances, run, stored_history
from delaycc.stages.system import System, SystemLike, as_system, field_of, forced_code

# A notebook shows no more states than this, so that a large model does not fill the page.
_MOST_ROWS = 12


class Trajectory(Result):
    """A solution of a delay equation from t = 0. Made by `simulate`.

    Call it for the state at any time that it covers, and index it with a state for that state at
    all of `t`. As a history, it carries on from its end.

    Attributes
    ----------
    system : System
        The system that was simulated.
    t : ndarray, shape (times,)
        The times that were asked for.
    x : ndarray, shape (times, n)
        `x[k]` is the state at `t[k]`, after any impulse at that time.
    steps : int
        The number of steps that the integrator took.
    """

    system: System
    t: Array
    x: Array
    steps: int
    _dense: Dense

    def __init__(self, system: System, times: Array, x: Array, steps: int, dense: Dense) -> None:
        self._set(system=system, t=frozen(times), x=x, steps=steps, _dense=dense)

    def __call__(self, time: ArrayLike) -> Array:
        """The state at any times that the trajectory covers.

        Parameters
        ----------
        time : array_like
            Times up to `t[-1]`. Before 0, the state is that of the history.

        Returns
        -------
        ndarray, shape time.shape + (n,)

        Raises
        ------
        OutOfRangeError
            If a time is not covered. With `dense=False`, only the end of the run is.
        """
        has_history = field_of(self.system).reach() > 0
        return self._dense(time, -np.inf if has_history else 0.0)

    def __getitem__(self, state: StateKey) -> Array:
        """One state at all of `t`."""
        return self.x[:, self.system.model.index(state)]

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
        # This raises the error for a time that is not covered.
        self(time)
        # A step ends on every discontinuity, so the steps' edges are all the breaks there are.
        edges = self._dense.past.times
        recent = edges[(edges < time) & (edges > time - field_of(self.system).reach())]
        return History(partial(_shifted, self._dense, time), recent - time, time - edges[0])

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


def _shifted(dense: Dense, time: float, sigma: Array) -> Array:
    return dense(time + sigma, -np.inf)


def simulate(
    system: SystemLike,
    times: ArrayLike,
    history: HistoryLike | None = None,
    forcing: ForcingLike | None = None,
    rtol: float = 1e-9,
    atol: ArrayLike | None = None,
    *,
    max_step: float | None = None,
    dense: bool = True,
) -> Trajectory:
    """Integrate the delay equation from t = 0, and sample it at `times`.

    Parameters
    ----------
    system : SystemLike
        A system, a model, the path of a model file, a bundled model's name, or a later result.
    times : array_like
        The times of the output: 0 or more, in rising order. The run ends at the last one.
    history : HistoryLike, optional
        The solution up to t = 0: values, expressions in t, samples (times, values), a function of
        time, or a result such as a cycle or a trajectory. By default it is the model's.
    forcing : ForcingLike, optional
        Maps states to expressions that are added to their equations. They may hold impulses,
        `size*DiracDelta(t - time)`, and `dc.sampled` data.
    rtol : float
        The relative error allowed in a step. One below 1e-14 is raised to that.
    atol : float or array_like, optional
        The absolute error allowed in a step, for all states or for each. By default it follows
        each state's own size.
    max_step : float, optional
        The longest step. An equation that depends on t also takes at least 100 steps.
    dense : bool
        With False, only `times` and the end are kept, so memory does not grow with the length of
        the run.

    Returns
    -------
    Trajectory

    Raises
    ------
    ArgumentError
        If the times or the tolerances are not valid.
    ModelError
        If the history or the forcing does not suit the model.
    OutOfRangeError
        If sampled data do not cover the run.
    ConvergenceError
        If the solution blows up, becomes NaN, or slides along a switch.
    LimitError
        If the run needs too many steps or too much memory.

    Examples
    --------
    >>> simulate("hutchinson", [0, 1, 2]).x.shape
    (3, 1)
    """
    return simulate_ensemble(
        system, times, [history], forcing, rtol, atol, max_step=max_step, dense=dense
    )[0]


def simulate_ensemble(
    system: SystemLike,
    times: ArrayLike,
    histories: Iterable[HistoryLike | None],
    forcing: ForcingLike | None = None,
    rtol: float = 1e-9,
    atol: ArrayLike | None = None,
    *,
    max_step: float | None = None,
    dense: bool = True,
    workers: int | None = None,
) -> list[Trajectory]:
    """Simulate from each of many histories, on several threads.

    Parameters
    ----------
    system, times
        As for `simulate`.
    histories : iterable of HistoryLike
        One history for each simulation. None stands for the model's.
    forcing, rtol, atol, max_step, dense
        As for `simulate`. They are the same for every simulation.
    workers : int, optional
        The number of threads. By default there is one for each core.

    Returns
    -------
    list of Trajectory
        What `simulate` gives for each history, in their order.

    Raises
    ------
    DelayccError
        The error of `simulate` for the first history that fails. The other runs are then stopped.

    Examples
    --------
    >>> runs = simulate_ensemble("hutchinson", [0, 1], [0.5, 2.0])
    >>> [float(run.x[0, 0]) for run in runs]
    [0.5, 2.0]
    """
    compiled = as_system(system)
    model = compiled.model
    at = output_times(times)
    end = float(at[-1])
    tolerances = Tolerances.checked(rtol, atol, max_step, len(model.states))
    force = Forcing.of(model, forcing, end)
    if forcing is None:
        field = field_of(compiled)
    else:
        field = forced_code(model, force.terms).bind(model.parameters)
    if field.kinked_reads:
        warn(
            "A distributed delay has a kink or a jump in the state under its integral. The "
            "quadrature does not locate those, so the error may exceed rtol. Compare two values of "
            "max_step, or smooth the integrand."
        )
    timed = not model.is_autonomous or any(term.has(t) for term in force.terms)
    impulses = {time: partial(np.add, jump) for time, jump in force.impulses.items()}
    if not isinstance(histories, Iterable) or isinstance(histories, dict | str):
        raise ArgumentError("histories must be a list, with one history for each simulation.")
    starts = [stored_history(as_history(model, h), field, tolerances.rtol) for h in histories]

    cancelled = threading.Event()

    def solve(start: tuple[Past, Array, Array]) -> Trajectory:
        past, state, rough = start
        integrator = Integrator(
            field,
            model.state_names,
            past,
            state,
            rtol=tolerances.rtol,
            atol=tolerances.atol,
            max_step=tolerances.step_limit(end, timed),
            rough=rough,
            stops=force.stops,
        )
        values, stored = run(integrator, at, impulses, dense, cancelled)
        return Trajectory(compiled, at, values, integrator.count("steps"), stored)

    count = min(len(starts), cores() if workers is None else whole(workers, "workers", 1))
    if count <= 1:
        return [solve(start) for start in starts]
    with ThreadPoolExecutor(count) as pool:
        try:
            return list(pool.map(solve, starts))
        finally:
            # After an error or Ctrl-C, the other threads stop too.
            cancelled.set()


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
