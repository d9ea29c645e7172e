"""Where the chunks of a sweep run: here, in this machine's workers, or on a user's executor."""

from __future__ import annotations

import contextlib
import gc
import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor
from functools import cache, partial
from typing import Any

from delaycc.analysis.sweeps.plan import Plan
from delaycc.analysis.sweeps.points import Record, solve_chunk
from delaycc.errors import ModelError
from delaycc.stages.executors import submit_all, workers_lost

# Workers take a few seconds to start, so a small sweep goes to them only if it proves slow.
_SMALL_SWEEP = 128
_PATIENCE_SECONDS = 3.0
# Workers wait this long for the next sweep.
_IDLE_SECONDS = 60
# This machine's workers are restarted this many times in a row with no chunk finished.
_RESTARTS = 2
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

# Chunks are known by their first point, and a finished one is taken out.
Chunks = dict[int, list[int]]
Keep = Callable[[list[Record]], None]


def run_locally(plan: Plan, chunks: Chunks, keep: Keep, workers: int | None) -> None:
    """On this machine's cores. loky starts workers that do not import the user's script."""
    import loky

    count = workers or loky.cpu_count()
    # A daemon may have no children.
    alone = count == 1 or multiprocessing.current_process().daemon or not _can_be_sent(plan)
    small = workers is None and points_in(chunks) < _SMALL_SWEEP
    deadline = time.monotonic() + (_PATIENCE_SECONDS if small else 0.0)
    while chunks and (alone or len(chunks) == 1 or time.monotonic() < deadline):
        keep(solve_chunk(plan.task, plan.points(chunks.pop(next(iter(chunks))))))
    _run_in_workers(plan, chunks, keep, count)


def points_in(chunks: Chunks) -> int:
    return sum(map(len, chunks.values()))


def _can_be_sent(plan: Plan) -> bool:
    """A model whose history is a local function cannot leave this process."""
    try:
        pickle.dumps(plan.task)
    except ModelError:
        return False
    return True


def _run_in_workers(plan: Plan, chunks: Chunks, keep: Keep, count: int) -> None:
    """In up to `count` processes, which are started anew if one of them dies."""
    import loky

    failures = 0
    while chunks:
        before = len(chunks)
        pool = loky.get_reusable_executor(
            min(count, before),
            timeout=_IDLE_SECONDS,
            env=_ONE_THREAD,
            initializer=_start_worker,
            initargs=(_lifeline()[0],),
        )
        try:
            # After a cancellation, loky could no longer kill its workers.
            run_on(pool, plan, chunks, keep, cancel=False)
        except BaseException as error:
            pool.shutdown(kill_workers=True)
            failures = failures + 1 if len(chunks) == before else 0
            if not isinstance(error.__cause__, BrokenExecutor) or failures > _RESTARTS:
                raise


@cache
def _lifeline() -> tuple[Any, Any]:
    """The two ends of a pipe that is never written to. Only this process has the second.

    The system closes that end however the process dies, and the workers see it at the first.
    Watching `os.getppid()` would not do, since on Windows it stays the same.
    """
    return multiprocessing.Pipe(duplex=False)


if hasattr(os, "register_at_fork"):
    # A forked child must let go of its copy, or it would keep its parent's workers alive.
    os.register_at_fork(after_in_child=_lifeline.cache_clear)


def _start_worker(lifeline: Any) -> None:
    """Leave Ctrl-C to the parent, and do not outlive a parent that is killed."""

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    # Otherwise each full collection would walk through all of SymPy and numba.
    gc.freeze()


def run_on(executor: Executor, plan: Plan, chunks: Chunks, keep: Keep, cancel: bool = True) -> None:
    """Keep each chunk as it is finished. One that is lost does not stop the others.

    With `cancel`, an interruption takes back the chunks that are still waiting.
    """

    def finish(first: int, records: list[Record]) -> None:
        keep(records)
        del chunks[first]

    pieces = {first: plan.points(chunk) for first, chunk in chunks.items()}
    failure = submit_all(executor, partial(solve_chunk, plan.task), pieces, finish, cancel)
    if failure is not None:
        left = f"{points_in(chunks)} of the sweep's points"
        remedy = "With checkpoint=, a new run goes on from here."
        raise workers_lost(left, failure, remedy) from failure
