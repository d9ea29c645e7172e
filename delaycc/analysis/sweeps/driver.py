"""`sweep`: plan the grid, run what the checkpoint lacks, and gather the results."""

from __future__ import annotations

import math
import os
from concurrent.futures import Executor
from typing import TYPE_CHECKING

from delaycc import limits
from delaycc.analysis.sweeps import pools
from delaycc.analysis.sweeps.checkpoint import Checkpoint
from delaycc.analysis.sweeps.dataset import as_dataset, require_extra
from delaycc.analysis.sweeps.plan import Plan, grid_axes
from delaycc.analysis.sweeps.points import Record
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, warn
from delaycc.model.arguments import ParameterValues
from delaycc.model.clocks import free_running
from delaycc.progress import progress_bar
from delaycc.stages.arguments import whole
from delaycc.stages.cycle import DEFAULT_TOLERANCE, working_tolerance
from delaycc.stages.executors import ExecutorLike, as_executor
from delaycc.stages.system import SystemLike, as_system

if TYPE_CHECKING:
    from xarray import Dataset


def sweep(
    model: SystemLike,
    grid: ParameterValues,
    executor: ExecutorLike | None = None,
    *,
    workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    modes: int | None = None,
    order: int = 3,
    tol: float = DEFAULT_TOLERANCE,
    progress: bool | None = None,
) -> Dataset:
    """Find the stable cycle and its reduction at every point of a grid of parameters.

    A point that fails does not stop the sweep. The numbers are the same wherever the work runs.

    Parameters
    ----------
    model : Model, System, str or path
        The model, with the values of the parameters that are not swept.
    grid : mapping
        The values of each swept parameter, by its name or symbol. Every combination is computed.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the work runs. By default it runs on this machine's cores.
    workers : int, optional
        The number of processes on this machine, if there is no `executor`.
    checkpoint : str or path, optional
        A file that keeps each finished chunk of points. A sweep that was killed goes on from it.
    modes : int, optional
        The number of modes in each reduction, as in `reduce`.
    order : int, default 3
        The order of each reduction.
    tol : float, default 1e-10
        The tolerance of each cycle, as in `limit_cycle`.
    progress : bool, optional
        Whether to show a progress bar. By default, long work in a terminal or a notebook has one.

    Returns
    -------
    xarray.Dataset
        The period, extrema, exponents and coefficients, with a dimension for each swept parameter.
        `status` is "ok", or says why a point has NaN, and `warnings` holds each point's warnings.

    Raises
    ------
    ArgumentError
        If the grid is malformed, or both `executor` and `workers` are given.
    ModelError
        If the model depends on t explicitly, or lacks a swept parameter.
    CheckpointError
        If the file is not a checkpoint of this sweep. It is left as it is.
    WorkersLostError
        If the workers die or are shut down before they finish.
    MissingExtraError
        If xarray is not installed.

    Examples
    --------
    >>> sweep("gene", {"tau": [1.0, 1.1]}).period.values.round(4)
    array([2.459, 2.684])
    """
    require_extra("xarray")
    plan = _plan(model, grid, modes, order, tol)
    if executor is not None and workers is not None:
        raise ArgumentError("An executor has its own workers. Give executor or workers, not both.")
    workers = None if workers is None else whole(workers, "workers", 1)
    executor = None if executor is None else as_executor(executor)
    file = None if checkpoint is None else Checkpoint(checkpoint, plan)
    records = _compute(plan, file, executor, workers, progress)
    _report_warnings(plan, records)
    return as_dataset(plan, records)


def _compute(
    plan: Plan,
    file: Checkpoint | None,
    executor: Executor | None,
    workers: int | None,
    progress: bool | None,
) -> list[Record]:
    """The record of every point, from the checkpoint if it is there."""
    known = {} if file is None else file.records
    chunks = {
        chunk[0]: chunk for chunk in plan.chunks() if not all(point in known for point in chunk)
    }
    done = plan.size - pools.points_in(chunks)
    with one_blas_thread(), progress_bar(progress, "sweep", plan.size, done) as bar:

        def keep(records: list[Record]) -> None:
            if file is not None:
                file.append(records)
            known.update({record["point"]: record for record in records})
            bar.update(len(records))

        if executor is None:
            pools.run_locally(plan, chunks, keep, workers)
        else:
            pools.run_on(executor, plan, chunks, keep)
    return [known[point] for point in range(plan.size)]


def _report_warnings(plan: Plan, records: list[Record]) -> None:
    """One warning stands for those of all the points."""
    warned = [record for record in records if record["warnings"]]
    if warned:
        place = ", ".join(f"{k} = {v:g}" for k, v in plan.values(warned[0]["point"]).items())
        warn(
            f"There are warnings at {len(warned)} of the {plan.size} points, all kept in the "
            f"result's `warnings`. The first is at {place}: {warned[0]['warnings'][0]}"
        )


def _plan(
    source: SystemLike, grid: ParameterValues, modes: int | None, order: int, tol: float
) -> Plan:
    """What would fail at every point is refused here."""
    model = free_running(as_system(source).model)
    order = whole(order, "order", 1)
    limits.require(order, limits.ORDER, "orders of the series", "Ask for a lower order.")
    if modes is not None:
        modes = whole(modes, "modes", 0)
        terms = math.comb(modes + order, order)
        limits.require(terms, limits.SERIES_TERMS, "terms in each series", "Keep fewer modes.")
    working = working_tolerance(tol)
    return Plan(model, grid_axes(model, grid), modes, order, working)
