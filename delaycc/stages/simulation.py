"""Simulation of the full delay equation."""

from __future__ import annotations

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from delaycc.engine.arrays import Array, frozen
from delaycc.engine.integrate.integrator import Integrator
from delaycc.errors import ArgumentError, warn
from delaycc.model.histories.history import as_history
from delaycc.model.histories.record import History
from delaycc.model.symbols import t
from delaycc.printing.tables import html_table
from delaycc.results import Result
from delaycc.stages.arguments import output_times, real, whole
from delaycc.stages.forcing import Forcing
from delaycc.stages.runs import Dense, Tolerances, run, stored_history
from delaycc.stages.system import System, as_system, field_of, forced_code


class Trajectory(Result):
    """A solution from t = 0: `x[k]` is the state at `t[k]`, and `steps` were taken.

    Call it for the state at any time that it covers. As a history, it carries on from its end.
    """

    system: System
    t: Array
    x: Array
    steps: int
    _dense: Dense

    def __init__(self, system: System, times: Array, x: Array, steps: int, dense: Dense) -> None:
        x.flags.writeable = False
        self._set(system=system, t=frozen(times), x=x, steps=steps, _dense=dense)

    def __call__(self, time: ArrayLike) -> Array:
        """The state, with the shape `time.shape + (n,)`. Before 0 it is the history."""
        return self._dense(time, -np.inf if field_of(self.system).reach() else 0.0)

    def __getitem__(self, state: Any) -> Array:
        """One state at all of `t`."""
        return self.x[:, self.system.model.index(state)]

    def history(self, time: float) -> History:
        """The history that ends at `time`, to start another simulation from or to locate."""
        time, edges = real(time, "time"), self._dense.past.times
        self(time)
        # A step ends on every discontinuity, so the steps' edges are all the breaks there are.
        recent = edges[(edges < time) & (edges > time - field_of(self.system).reach())]
        return History(partial(_shifted, self._dense, time), recent - time, time - edges[0])

    def __history__(self) -> History:
        return self.history(self.t[-1])

    def __repr__(self) -> str:
        return f"<Trajectory: {self.x.shape[1]} states at {self.t.size} times up to {self.t[-1]:g}>"

    def _repr_html_(self) -> str:
        columns = self.system.model.state_names, self.x.min(axis=0), self.x.max(axis=0), self.x[-1]
        rows = [(name, *(f"{v:.6g}" for v in rest)) for name, *rest in zip(*columns, strict=True)]
        return html_table(repr(self)[1:-1], rows[:12], ("state", "least", "largest", "last"))


def dense_output(trajectory: Trajectory) -> Dense:
    """The stored solution behind a trajectory, for the rest of the package."""
    return trajectory._dense


def _shifted(dense: Dense, time: float, sigma: Array) -> Array:
    return dense(time + sigma, -np.inf)


def simulate(
    system: Any,
    times: ArrayLike,
    history: Any = None,
    forcing: Any = None,
    rtol: float = 1e-9,
    atol: ArrayLike | None = None,
    *,
    max_step: float | None = None,
    dense: bool = True,
) -> Trajectory:
    """Integrate the delay equation from t = 0, and sample it at `times`.

    `history` defaults to the model's. `forcing` maps states to expressions that are added to
    their equations; it may hold impulses, `size*DiracDelta(t - time)`, and `dc.sampled` data.
    By default `atol` follows each state's own size. With `dense=False` only `times` and the end
    are kept, so memory does not grow with the length of the run.

    >>> simulate("hutchinson", [0, 1, 2]).x.shape
    (3, 1)
    """
    return simulate_ensemble(
        system, times, [history], forcing, rtol, atol, max_step=max_step, dense=dense
    )[0]


def simulate_ensemble(
    system: Any,
    times: ArrayLike,
    histories: Iterable[Any],
    forcing: Any = None,
    rtol: float = 1e-9,
    atol: ArrayLike | None = None,
    *,
    max_step: float | None = None,
    dense: bool = True,
    workers: int | None = None,
) -> list[Trajectory]:
    """`simulate` from each of many histories, on `workers` threads (by default, all cores)."""
    compiled, at = as_system(system), output_times(times)
    model, end = compiled.model, float(at[-1])
    tolerances = Tolerances.checked(rtol, atol, max_step, len(model.states))
    force = Forcing.of(model, forcing, end)
    field = (
        field_of(compiled)
        if forcing is None
        else forced_code(model, force.terms).bind(model.parameters)
    )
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

    def one(start: tuple[Any, Array, Array]) -> Trajectory:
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

    cancelled: list[bool] = []
    count = min(len(starts), cores() if workers is None else whole(workers, "workers", 1))
    if count <= 1:
        return [one(start) for start in starts]
    with ThreadPoolExecutor(count) as pool:
        try:
            return list(pool.map(one, starts))
        finally:
            cancelled.append(True)  # after an error or Ctrl-C, the other threads stop too


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
