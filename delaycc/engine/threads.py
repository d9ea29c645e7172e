"""Keeps BLAS on one thread while the engine works.

The engine's matrices are small, so more threads only slow them down, and fight with the workers
of a sweep or an ensemble. One thread also makes the rounding the same on every run.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found below)
from threadpoolctl import ThreadpoolController


class _Shared:
    """The limit is the whole process's, so the first thread in sets it and the last out lifts it."""

    lock = threading.Lock()
    users = 0
    controller: Any = None
    limit: Any = None


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _Shared.lock:
        if not _Shared.users:
            _Shared.controller = _Shared.controller or ThreadpoolController().select(
                user_api="blas"
            )
            _Shared.limit = _Shared.controller.limit(limits=1)
        _Shared.users += 1
    try:
        yield
    finally:
        with _Shared.lock:
            _Shared.users -= 1
            if not _Shared.users:
                _Shared.limit.restore_original_limits()
