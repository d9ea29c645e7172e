"""Keeps BLAS on one thread while the engine works.

The engine's matrices are small, so more threads only slow them down, and fight with the workers
of a sweep or an ensemble. One thread also makes the rounding the same on every run.
"""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import Any

# This import loads SciPy's own BLAS, so that the controller finds it.
import scipy.linalg  # noqa: F401
from threadpoolctl import OpenBLASController, ThreadpoolController


class _Shared:
    """The limit is the whole process's: the first thread in sets it, and the last lifts it."""

    lock = threading.Lock()
    users = 0
    controller: Any = None
    limit: Any = None


def _new_lock() -> None:
    """The thread that held the old lock, if one did, does not exist in a forked child."""
    _Shared.lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


def _hand_over() -> None:
    """threadpoolctl 3.8 ignores every thread but the first that set a limit, until that lets go."""
    getattr(OpenBLASController, "clear_controlling_thread", lambda: None)()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, inside a `with` block or a decorated function."""
    with _Shared.lock:
        if not _Shared.users:
            if _Shared.controller is None:
                _Shared.controller = ThreadpoolController().select(user_api="blas")
            _Shared.limit = _Shared.controller.limit(limits=1)
            _hand_over()
        _Shared.users += 1
    try:
        yield
    finally:
        with _Shared.lock:
            _Shared.users -= 1
            if not _Shared.users:
                _Shared.limit.restore_original_limits()
                _hand_over()
