"""Compilation that neither Ctrl-C nor a fork can catch half done."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event

from delaycc.engine.internals import LIBRARY_LOCKS

# One thread at a time derives or compiles code, and holds this while it does.
COMPILER_LOCK = threading.RLock()


def _wait_for_compilers() -> None:
    """A forked child has none of the other threads, so a lock of theirs would stay held."""
    for lock in (COMPILER_LOCK, *LIBRARY_LOCKS):
        lock.__enter__()


def _release_compilers() -> None:
    for lock in reversed((COMPILER_LOCK, *LIBRARY_LOCKS)):
        lock.__exit__(None, None, None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_wait_for_compilers,
        after_in_parent=_release_compilers,
        after_in_child=_release_compilers,
    )


class _HeldInterrupt(event.Listener):  # type: ignore[misc]
    """Holds back Ctrl-C until numba starts its next pass, or `deliver` is called.

    LLVM calls back into Python, and its objects have finalizers. In both places Python would print
    a KeyboardInterrupt and carry on.
    """

    def __init__(self, handler: Callable[..., object]) -> None:
        self._handler = handler
        self._pending = False

    def hold(self, number: int, frame: object) -> None:
        self._pending = True

    def deliver(self) -> None:
        if self._pending and threading.current_thread() is threading.main_thread():
            self._pending = False
            self._handler(signal.SIGINT, None)

    def on_start(self, numba_pass: Any) -> None:
        self.deliver()

    def on_end(self, numba_pass: Any) -> None:
        """A pass also ends when it fails, and then its own error is on the way."""


@contextlib.contextmanager
def compilation() -> Iterator[None]:
    """Run numba or LLVM inside this `with` block. A fork waits for it, and Ctrl-C is never lost."""
    with COMPILER_LOCK:
        handler = signal.getsignal(signal.SIGINT)
        if not callable(handler) or threading.current_thread() is not threading.main_thread():
            yield
            return
        interrupt = _HeldInterrupt(handler)
        signal.signal(signal.SIGINT, interrupt.hold)
        try:
            with event.install_listener("numba:run_pass", interrupt):
                yield
        finally:
            signal.signal(signal.SIGINT, handler)
            interrupt.deliver()
