"""Simulation of the full delay equation."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import EPSILON, Array, frozen
from delaycc.engine.integrate.integrator import Integrator
from delaycc.engine.integrate.past import Past
from delaycc.errors import ArgumentError, warn
from delaycc.model.arguments import ForcingLike, HistoryLike, InitialValues, StateKey
from delaycc.model.histories.history import as_history, as_initial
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
# Rounding of the clock is worth a warning if it is this many times rtol, as a share of the run.
_COARSE_CLOCK = 10


class Trajectory(Result):
    """A solution of a delay equation. Made by `simulate`.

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
    start : float
        The time at which the simulation started.
    """

    system: System
    t: Array
    x: Array
    steps: int
    _dense: Dense
    start: float = 0.0

    def __init__(
        self, system: System, times: Array, x: Array, steps: int, dense: Dense, start: float = 0.0
    ) -> None:
        self._set(system=system, t=frozen(times), x=x, steps=steps, _dense=dense, start=start)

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
        has_history = field_of(self.system).reach() > 0
        return self._dense(time, -np.inf if has_history else self.start)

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
        before = self._dense.up_to(time)
        # A step ends on every discontinuity, so the steps' edges are all the breaks there are.
        edges = before.past.times
        return History(
            partial(before, start=-np.inf),
            edges[1:-1],
            -float(edges[0]),
            states=self.system.model.state_names,
            time=time,
        )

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
    initial: InitialValues | None = None,
    start: float | None = None,
) -> Trajectory:
    """Integrate the delay equation from its history, and sample it at `times`.

    Parameters
    ----------
    system : SystemLike
        A system, a model, the path of a model file, a bundled model's name, or a later result.
    times : array_like
        The times of the output, in rising order from `start` on. The run ends at the last one.
    history : HistoryLike, optional
        The solution up to the start: values, expressions in t, samples (times, values), a function
        of time, or a result such as a cycle or a trajectory. By default it is the model's.
    forcing : ForcingLike, optional
        Maps states to expressions that are added to their equations. They may hold impulses,
        as in `size*DiracDelta(t - time)` or `size*dc.impulses(period)`, and `dc.sampled` data.
    rtol : float
        The relative error allowed in a step. One below 1e-14 is raised to that.
    atol : float or array_like, optional
        The absolute error allowed in a step, for all states or for each. By default it follows
        each state's own size.
    max_step : float, optional
        The longest step, and the widest gap in the search for pulses in the history. An equation
        that depends on t also takes at least 100 steps.
    dense : bool
        With False, only `times` and the end are kept, so memory does not grow with the length of
        the run.
    initial : float, sequence or mapping, optional
        The values of all or some states at the start, where they differ from the history's.
    start : float, optional
        The time of the start, which is 0 by default. The t of a history expression is the clock's,
        whereas a function, samples or a result are moved so that they end at the start.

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

    Warns
    -----
    DelayccWarning
        If the history is a trajectory, the equations depend on t, and `start` is not given.

    Examples
    --------
    >>> simulate("hutchinson", [0, 1, 2]).x.shape
    (3, 1)
    """
    return simulate_ensemble(
        system,
        times,
        [history],
        forcing,
        rtol,
        atol,
        max_step=max_step,
        dense=dense,
        initial=initial,
        start=start,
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
    initial: InitialValues | None = None,
    start: float | None = None,
) -> list[Trajectory]:
    """Simulate from each of many histories, on several threads.

    Parameters
    ----------
    system, times
        As for `simulate`.
    histories : iterable of HistoryLike
        One history for each simulation. None stands for the model's.
    forcing, rtol, atol, max_step, dense, initial, start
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
    begin = 0.0 if start is None else real(start, "start")
    at = output_times(times, begin)
    duration = float(at[-1]) - begin
    tolerances = Tolerances.checked(rtol, atol, max_step, len(model.states))
    force = Forcing.of(model, forcing, at, begin)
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
    factors = force.impulses.factors
    observed = lowered(model.states, factors).bind(model.parameters) if factors else None
    if not isinstance(histories, Iterable) or isinstance(histories, dict | str):
        raise ArgumentError("histories must be a list, with one history for each simulation.")
    first_values = as_initial(model, initial, begin)
    given = [as_history(model, history, begin, first_values) for history in histories]
    if start is None and (force.reads_clock or not model.is_autonomous):
        _warn_of_reset_clock(given)
    _warn_of_coarse_clock(begin, duration, tolerances.rtol)
    starts = [
        (history, stored_history(history, field, tolerances.rtol, tolerances.max_step, observed))
        for history in given
    ]

    cancelled = threading.Event()

    def solve(one: tuple[History, tuple[Past, Array, Array]]) -> Trajectory:
        history, (past, state, rough) = one
        integrator = Integrator(
            field,
            model.state_names,
            past,
            state,
            rtol=tolerances.rtol,
            start=begin,
            observed=observed,
            atol=tolerances.atol,
            max_step=tolerances.step_limit(duration, timed),
            rough=rough,
            stops=force.stops,
        )
        if start is None:
            impulses = force.impulses.actions(integrator, np.add)
        else:
            impulses = force.impulses.restart_actions(integrator, history)
        if first_values:
            state[list(first_values)] = list(first_values.values())
            integrator.kick(state)
        values, stored = run(integrator, at, impulses, dense, cancelled)
        return Trajectory(compiled, at, values, integrator.count("steps"), stored, begin)

    count = min(len(starts), cores() if workers is None else whole(workers, "workers", 1))
    if count <= 1:
        return [solve(one) for one in starts]
    with ThreadPoolExecutor(count) as pool:
        try:
            return list(pool.map(solve, starts))
        finally:
            # After an error or Ctrl-C, the other threads stop too.
            cancelled.set()


def _warn_of_reset_clock(histories: list[History]) -> None:
    """Warn if a run that depends on t goes back to 0 from where a trajectory ended."""
    end = next((history.time for history in histories if history.time), None)
    if end is not None:
        warn(
            f"The history is a trajectory up to t = {end:.15g}, and the equations or the forcing "
            f"depend on t, which now starts again from 0. Pass start={end:.15g} to carry the clock "
            "on, with the times counted on it, or start=0 to reset it."
        )


def _warn_of_coarse_clock(start: float, duration: float, rtol: float) -> None:
    """Warn if the times of a short run are so far from 0 that their rounding spoils it."""
    rounding = EPSILON * abs(start)
    if rounding > _COARSE_CLOCK * rtol * duration > 0:
        warn(
            f"Near t = {start:g}, times are rounded by about {rounding:.0g}, so the error may "
            "exceed rtol. Count the time from nearer the start."
        )


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
