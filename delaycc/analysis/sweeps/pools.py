"""Where the chunks of a sweep run: here, in this machine's workers, or on a user's executor."""

from __future__ import annotations

import gc
import multiprocessing
import os
import pickle
import reprlib
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future, as_completed
from typing import Any

from delaycc.analysis.sweeps.plan import Plan
from delaycc.analysis.sweeps.points import Record, solve_chunk, solve_sent_chunk
from delaycc.errors import ArgumentError, ModelError, WorkersLostError

# Workers take a few seconds to start, so a small sweep goes to them only if it proves slow.
_SMALL_SWEEP, _PATIENCE = 128, 3.0
_IDLE_SECONDS = 60  # for which workers wait for the next sweep
_RESTARTS = 2  # of this machine's workers, in a row with no chunk finished
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

Chunks = dict[int, list[int]]  # by their first point; a finished one is taken out
Keep = Callable[[list[Record]], None]


def as_executor(executor: Any) -> Any:
    """The `concurrent.futures` face of an executor or a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ArgumentError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client, not "
            f"{reprlib.repr(executor)}. For a number of processes, use workers=."
        )
    return executor


def run_locally(plan: Plan, chunks: Chunks, keep: Keep, workers: int | None) -> None:
    """On this machine's cores. loky starts workers that do not import the user's script."""
    import loky

    count = workers or loky.cpu_count()
    alone = count == 1 or multiprocessing.current_process().daemon  # which may have no children
    small = workers is None and sum(map(len, chunks.values())) < _SMALL_SWEEP
    deadline = time.monotonic() + _PATIENCE * small
    try:
        pickle.dumps(plan)
    except ModelError:  # its history is a function that cannot leave this process
        alone = True
    while chunks and (alone or len(chunks) == 1 or time.monotonic() < deadline):
        keep(solve_chunk(plan, chunks.pop(next(iter(chunks)))))
    failures = 0
    while before := len(chunks):
        pool = loky.get_reusable_executor(
            min(count, before), timeout=_IDLE_SECONDS, env=_ONE_THREAD,
            initializer=_start_worker, initargs=(os.getpid(),),
        )  # fmt: skip
        try:
            run_on(pool, plan, chunks, keep, cancel=False)  # loky cannot kill after a cancel
        except BaseException as error:
            pool.shutdown(kill_workers=True)
            failures = failures + 1 if len(chunks) == before else 0
            if not isinstance(error.__cause__, BrokenExecutor) or failures > _RESTARTS:
                raise


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive a parent that is killed."""

    def watch() -> None:
        while os.getppid() == first:
            time.sleep(0.5)
        os._exit(1)

    first = parent if os.name == "posix" else os.getppid()  # a launcher may stand between
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    gc.freeze()  # or each full collection would walk through all of SymPy and numba


def run_on(executor: Any, plan: Plan, chunks: Chunks, keep: Keep, cancel: bool = True) -> None:
    """Keep each chunk as it is finished. One that is lost does not stop the others.

    With `cancel`, an interruption takes back the chunks that are still waiting.
    """
    sent = pickle.dumps(plan)
    futures: dict[Future[list[Record]], int] = {}
    failure: BaseException | None = None
    try:
        try:
            for first, points in chunks.items():
                futures[executor.submit(solve_sent_chunk, sent, points)] = first
        except RuntimeError as error:  # it is broken, or was shut down
            failure = error
        for future in as_completed(futures):
            lost = CancelledError() if future.cancelled() else future.exception()
            if lost is None:
                keep(future.result())
                del chunks[futures[future]]
            failure = failure or lost
    finally:
        for future in futures:
            if cancel and not future.done():
                future.cancel()
    if failure is not None:
        raise WorkersLostError(
            f"The workers did not finish {sum(map(len, chunks.values()))} of the sweep's points "
            f"({type(failure).__name__}: {failure}). Check that they are running, have delaycc "
            "installed and have enough memory. With checkpoint=, a new run goes on from here."
        ) from failure
