"""What long work shows: a bar if its steps can be counted, and otherwise a clock."""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import ParamSpec, Protocol, TypeVar

from delaycc.errors import ArgumentError

Item = TypeVar("Item")
Arguments = ParamSpec("Arguments")

# Work that takes fewer seconds than this shows no bar.
_DELAY = 1.0
# A clock appears after so many seconds, and then moves on at the second interval.
_CLOCK_DELAY, _CLOCK_STEP = 2.0, 1.0
# Work that is a part of other work has no clock of its own.
_is_inner: ContextVar[bool] = ContextVar("is_inner", default=False)


class Bar(Protocol):
    """The part of a tqdm bar that the package uses."""

    def update(self, n: int = 1) -> object: ...


@contextlib.contextmanager
def progress_bar(
    shown: bool | None, what: str, total: int | None = None, done: int = 0, unit: str = "points"
) -> Iterator[Bar]:
    """A tqdm bar, on stderr. With None, only a terminal or a notebook has one."""
    if shown not in (None, True, False):
        raise ArgumentError(f"progress must be True, False or None, not {shown!r}.")
    # Without ipywidgets tqdm warns, and then draws a bar of text.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="tqdm")
        from tqdm.auto import tqdm

    bar = tqdm(
        desc=what,
        total=total,
        initial=done,
        unit=f" {unit}",
        delay=0 if shown else _DELAY,
        disable=not (_watched() if shown is None else shown),
    )
    with bar, _as_inner():
        yield bar


def clocked(work: Callable[Arguments, Item]) -> Callable[Arguments, Item]:
    """A function that shows its name and its time so far, if it is slow and someone watches."""

    @functools.wraps(work)
    def timed(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Item:
        is_main = threading.current_thread() is threading.main_thread()
        if _is_inner.get() or not is_main or not _watched():
            return work(*args, **kwargs)
        done = threading.Event()
        clock = threading.Thread(target=_show_clock, args=(work.__name__, done), daemon=True)
        clock.start()
        try:
            with _as_inner():
                return work(*args, **kwargs)
        finally:
            done.set()
            clock.join()

    return timed


@contextlib.contextmanager
def _as_inner() -> Iterator[None]:
    token = _is_inner.set(True)
    try:
        yield
    finally:
        _is_inner.reset(token)


def _show_clock(what: str, done: threading.Event) -> None:
    start = time.monotonic()
    if done.wait(_CLOCK_DELAY):
        return
    import multiprocessing

    from tqdm import tqdm

    # A worker shares the terminal of its parent, which has a bar.
    if multiprocessing.parent_process() is not None:
        return
    with tqdm(bar_format="{desc}", leave=False) as line:
        while True:
            line.set_description_str(f"{what}: {time.monotonic() - start:.0f} s so far")
            if done.wait(_CLOCK_STEP):
                return


def counted(items: Iterable[Item], bar: Bar | None) -> Iterator[Item]:
    """The items, each of which moves the bar on once it has been dealt with."""
    for item in items:
        yield item
        if bar is not None:
            bar.update()


def _watched() -> bool:
    """Whether someone sees stderr. A notebook's is no terminal, so tqdm alone would miss it."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
