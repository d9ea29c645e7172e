"""`sweep`: plan the grid, run what the checkpoint lacks, and gather the results."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from delaycc import limits
from delaycc.analysis.progress import progress_bar
from delaycc.analysis.sweeps import pools
from delaycc.analysis.sweeps.checkpoint import Checkpoint
from delaycc.analysis.sweeps.dataset import as_dataset, require_extra
from delaycc.analysis.sweeps.plan import Plan, grid_axes
from delaycc.analysis.sweeps.points import Record
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, ModelError, warn
from delaycc.stages.arguments import real, whole
from delaycc.stages.cycle import DEFAULT_TOLERANCE
from delaycc.stages.system import as_system

if TYPE_CHECKING:
    from xarray import Dataset


def sweep(
    model: Any, grid: Mapping[Any, Any], executor: Any = None, *, workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None, modes: int | None = None, order: int = 3,
    tol: float = DEFAULT_TOLERANCE, progress: bool | None = None,
) -> Dataset:  # fmt: skip
    """The stable cycle and its reduction at every combination of the values in `grid`.

    The Dataset has the period, extrema, exponents and coefficients. `status` is "ok", or says why
    a point has NaN, and `warnings` holds each point's warnings.

    The work runs on this machine's cores, in `workers` processes, or on `executor`: a
    `concurrent.futures.Executor` or a `dask.distributed.Client`. The numbers are the same on all.
    With a `checkpoint` file, a sweep that was killed goes on from its last finished chunk.
    `modes` and `order` are those of `reduce`, and `tol` is that of `limit_cycle`.

    >>> sweep("gene", {"tau": [1.0, 1.1]}).period.values.round(4)
    array([2.459, 2.684])
    """
    require_extra("xarray")
    plan = _plan(model, grid, modes, order, tol)
    if executor is not None and workers is not None:
        raise ArgumentError("An executor has its own workers. Give executor or workers, not both.")
    workers = None if workers is None else whole(workers, "workers", 1)
    executor = None if executor is None else pools.as_executor(executor)
    file = None if checkpoint is None else Checkpoint(checkpoint, plan)
    known = {} if file is None else file.records
    chunks = {c[0]: c for c in plan.chunks() if not all(point in known for point in c)}
    done = plan.size - sum(map(len, chunks.values()))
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
    records = [known[point] for point in range(plan.size)]
    if warned := [record for record in records if record["warnings"]]:
        place = ", ".join(f"{k} = {v:g}" for k, v in plan.values(warned[0]["point"]).items())
        warn(
            f"There are warnings at {len(warned)} of the {plan.size} points, all kept in the "
            f"result's `warnings`. The first is at {place}: {warned[0]['warnings'][0]}"
        )
    return as_dataset(plan, records)


def _plan(source: Any, grid: Any, modes: int | None, order: int, tol: float) -> Plan:
    """What would fail at every point is refused here."""
    model = as_system(source).model
    if not model.is_autonomous:
        raise ModelError(
            "The model depends on t explicitly, so it has no free-running cycle to sweep. Take "
            "the terms in t out of the model."
        )
    order = whole(order, "order", 1)
    limits.require(order, limits.ORDER, "orders of the series", "Ask for a lower order.")
    if modes is not None:
        modes = whole(modes, "modes", 0)
        terms = math.comb(modes + order, order)
        limits.require(terms, limits.SERIES_TERMS, "terms in each series", "Keep fewer modes.")
    # As in `limit_cycle`: rounding allows no less, and more would blur the test of stability.
    working = min(max(real(tol, "tol", 1e-17, 0.1), 1e-13), 1e-6)
    return Plan(model, grid_axes(model, grid), modes, order, working)
