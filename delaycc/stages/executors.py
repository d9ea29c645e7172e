"""Pieces of one job, on this machine's threads or on a user's executor."""

from __future__ import annotations

import os
import pickle
import reprlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor, as_completed
from functools import lru_cache, partial
from typing import Any, Protocol, TypeAlias, TypeVar

from delaycc.errors import ArgumentError, DelayccError, WorkersLostError, collected_warnings, warn
from delaycc.model.pickling import portable

Piece = TypeVar("Piece")
Outcome = TypeVar("Outcome")

# A worker opens each job once, however many of its pieces it gets.
_unpickled = lru_cache(maxsize=4)(pickle.loads)


class DaskClient(Protocol):
    """The part of a `dask.distributed.Client` that the package uses."""

    def get_executor(self, *, pure: bool) -> Executor: ...


ExecutorLike: TypeAlias = Executor | DaskClient


class Sent:
    """A value that can go to another process, though it holds states or local functions."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return portable(Sent, self.value)


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def as_executor(executor: ExecutorLike) -> Executor:
    """The `concurrent.futures` face of an executor or a Dask client."""
    if hasattr(executor, "get_executor"):
        wrapped: Executor = executor.get_executor(pure=False)
        return wrapped
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ArgumentError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client, not "
            f"{reprlib.repr(executor)}. For a number of processes, use workers= in a sweep, and "
            "elsewhere ProcessPoolExecutor(number)."
        )
    return executor


def submit_all(
    executor: Executor,
    job: Callable[[Piece], Outcome],
    pieces: Mapping[int, Piece],
    keep: Callable[[int, Outcome], None],
    cancel: bool = True,
) -> BaseException | None:
    """Keep each outcome as it comes, by its piece's key. Returns the first failure, if any.

    A piece that is lost does not stop the others. With `cancel`, an interruption takes back the
    pieces that are still waiting.
    """
    if not isinstance(executor, ThreadPoolExecutor):
        job = partial(_run_sent, pickle.dumps(job))
    futures: dict[Future[Outcome], int] = {}
    failure: BaseException | None = None
    try:
        try:
            for key, piece in pieces.items():
                futures[executor.submit(job, piece)] = key
        except RuntimeError as error:
            # The executor is broken, or was shut down.
            failure = error
        for future in as_completed(futures):
            lost = CancelledError() if future.cancelled() else future.exception()
            if lost is None:
                keep(futures[future], future.result())
            failure = failure or lost
    finally:
        for future in futures:
            if cancel and not future.done():
                future.cancel()
    return failure


def workers_lost(what: str, failure: BaseException, remedy: str = "") -> WorkersLostError:
    """The error for work that an executor did not finish."""
    return WorkersLostError(
        f"The workers did not finish {what} ({type(failure).__name__}: {failure}). Check that they "
        f"are running, have delaycc installed and have enough memory. {remedy}".rstrip()
    )


def spread(
    job: Callable[[Piece], Outcome],
    pieces: Sequence[Piece],
    executor: ExecutorLike | None,
    finished: Callable[[Piece], object] | None = None,
) -> list[Outcome]:
    """job(piece) for each piece, on the executor, or else on one thread for each core.

    The job must be safe on threads, and is pickled for other processes. Its warnings are given
    here, in the order of the pieces, and its first error ends the work.
    """
    outcomes: dict[int, tuple[Outcome, list[str]]] = {}

    def keep(key: int, outcome: tuple[Outcome | DelayccError, list[str]]) -> None:
        result, warnings = outcome
        if isinstance(result, DelayccError):
            raise result
        outcomes[key] = result, warnings
        if finished is not None:
            finished(pieces[key])

    watched = partial(_with_warnings, job)
    numbered = dict(enumerate(pieces))
    if executor is not None:
        failure = submit_all(as_executor(executor), watched, numbered, keep)
        if failure is not None:
            left = f"{len(pieces) - len(outcomes)} of {len(pieces)} parts of the work"
            raise workers_lost(left, failure) from failure
    elif min(cores(), len(pieces)) > 1:
        with ThreadPoolExecutor(cores()) as pool:
            failure = submit_all(pool, watched, numbered, keep)
        if failure is not None:
            raise failure
    else:
        for key, piece in numbered.items():
            keep(key, watched(piece))
    for message in dict.fromkeys(text for key in numbered for text in outcomes[key][1]):
        warn(message)
    return [outcomes[key][0] for key in numbered]


def _with_warnings(
    job: Callable[[Piece], Outcome], piece: Piece
) -> tuple[Outcome | DelayccError, list[str]]:
    """The job's own refusal is an outcome, which tells it from the loss of a worker."""
    with collected_warnings() as messages:
        try:
            return job(piece), messages
        except DelayccError as error:
            return error, messages


def _run_sent(job: bytes, piece: Any) -> Any:
    return _unpickled(job)(piece)
