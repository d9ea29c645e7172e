"""Simulation of the full delay equation."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import EPSILON, Array
from delaycc.engine.integrate.failures import Forgotten
from delaycc.engine.integrate.integrator import Integrator
from delaycc.engine.integrate.past import Past
from delaycc.engine.integrate.stiffness import STEPPERS
from delaycc.errors import ArgumentError, warn
from delaycc.model.arguments import ForcingLike, HistoryLike, InitialValues
from delaycc.model.histories.history import as_history, as_initial
from delaycc.model.histories.record import History
from delaycc.model.symbols import t
from delaycc.progress import clocked
from delaycc.stages.arguments import choice, output_times, real, whole
from delaycc.stages.executors import ExecutorLike, Sent, cores, spread
from delaycc.stages.forcing import Forcing
from delaycc.stages.runs import Tolerances, run, stored_history
from delaycc.stages.system import SystemLike, as_system, field_of, forced_code
from delaycc.stages.trajectory import Notes
from delaycc.stages.trajectory import Trajectory as Trajectory
from delaycc.stages.trajectory import dense_output as dense_output

# Rounding of the clock is worth a warning if it is this many times rtol, as a share of the run.
_COARSE_CLOCK = 10


@clocked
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
    method: Literal["auto", "explicit", "stiff"] = "auto",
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
    method : {"auto", "explicit", "stiff"}
        The explicit method is Dormand and Prince's, and the stiff one is Radau IIA. By default a
        run starts with the first, and takes the second wherever that saves much work.

    Returns
    -------
    Trajectory

    Raises
    ------
    ArgumentError
        If the times, the tolerances or the method are not valid.
    ModelError
        If the history or the forcing does not suit the model.
    OutOfRangeError
        If sampled data do not cover the run.
    ConvergenceError
        If the solution blows up, becomes NaN, or slides along a switch; if a delay turns negative;
        or if events fire without end in a finite time.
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
        method=method,
    )[0]


@clocked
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
    executor: ExecutorLike | None = None,
    initial: InitialValues | None = None,
    start: float | None = None,
    method: Literal["auto", "explicit", "stiff"] = "auto",
) -> list[Trajectory]:
    """Simulate from each of many histories, on several threads.

    Parameters
    ----------
    system, times
        As for `simulate`.
    histories : iterable of HistoryLike
        One history for each simulation. None stands for the model's.
    forcing, rtol, atol, max_step, dense, initial, start, method
        As for `simulate`. They are the same for every simulation.
    workers : int, optional
        The number of threads. By default there is one for each core.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the simulations run, in place of this machine's threads.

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
    stepper = STEPPERS[choice(method, "method", STEPPERS)]
    force = Forcing.of(model, forcing, at, begin)
    if forcing is None:
        field = field_of(compiled)
    else:
        field = forced_code(model, force.terms).bind(model.parameters)
    if any(window.kinked for window in field.windows) and not (field.varying or field.neutral):
        warn(
            "A distributed delay has a kink or a jump in the state under its integral. The "
            "quadrature does not locate those, so the error may exceed rtol. Compare two values of "
            "max_step, or smooth the integrand."
        )
    timed = not model.is_autonomous or any(term.has(t) for term in force.terms)
    factors = force.impulses.factors
    observed = lowered(model.states, factors).bind(model.parameters) if factors else None
    quantities = tuple(model.quantities.values())
    measured = lowered(model.states, quantities).bind(model.parameters) if quantities else None
    if not isinstance(histories, Iterable) or isinstance(histories, dict | str):
        raise ArgumentError("histories must be a list, with one history for each simulation.")
    if executor is not None:
        if workers is not None:
            raise ArgumentError(
                "An executor has its own workers. Give executor or workers, not both."
            )
        options = {
            "forcing": forcing,
            "rtol": rtol,
            "atol": atol,
            "max_step": max_step,
            "dense": dense,
            "initial": initial,
            "start": start,
            "method": method,
        }
        job = partial(_simulate_sent, Sent((compiled, at, options)))
        return spread(job, [Sent(history) for history in histories], executor)
    first_values = as_initial(model, initial, begin)
    given = [as_history(model, history, begin, first_values) for history in histories]
    if start is None and (force.reads_clock or not model.is_autonomous):
        _warn_of_reset_clock(given)
    _warn_of_coarse_clock(begin, duration, tolerances.rtol)
    accuracy = tolerances.rtol, tolerances.max_step
    starts = [(one, stored_history(one, field, *accuracy, observed, measured)) for one in given]
    cancelled = threading.Event()

    def attempt(history: History, stored: tuple[Past, Array, Array], keep: bool) -> Trajectory:
        past, state, rough = stored
        integrator = Integrator(
            field,
            model.state_names,
            past,
            state,
            rtol=tolerances.rtol,
            start=begin,
            observed=observed,
            measured=measured,
            atol=tolerances.atol,
            max_step=tolerances.step_limit(duration, timed),
            rough=rough,
            stops=force.stops,
            stepper=stepper,
        )
        if start is None:
            impulses = force.impulses.actions(integrator, np.add)
        else:
            impulses = force.impulses.restart_actions(integrator, history)
        if first_values:
            state[list(first_values)] = list(first_values.values())
            integrator.kick(state)
        if history.unfinished is not None and history.unfinished.events == model.events:
            integrator.resume(history.unfinished.waiting)
        batches: list[Array] = []
        sampled = (lambda now: batches.append(integrator.measure(now))) if measured else None
        values, solution = run(integrator, at, impulses, keep, cancelled, sampled=sampled)
        notes = Notes(np.vstack(batches) if batches else None, integrator.events, integrator.waits)
        return Trajectory(compiled, at, values, integrator.count("steps"), solution, begin, notes)

    def solve(one: tuple[History, tuple[Past, Array, Array]]) -> Trajectory:
        try:
            return attempt(*one, keep=dense)
        except Forgotten:
            # A lag has jumped far back, so this run must be stored whole after all.
            return attempt(*one, keep=True)

    count = min(len(starts), cores() if workers is None else whole(workers, "workers", 1))
    if count <= 1:
        return [solve(one) for one in starts]
    with ThreadPoolExecutor(count) as pool:
        try:
            return list(pool.map(solve, starts))
        finally:
            # After an error or Ctrl-C, the other threads stop too.
            cancelled.set()


def _simulate_sent(shared: Sent, history: Sent) -> Trajectory:
    system, times, options = shared.value
    return simulate(system, times, history.value, **options)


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
