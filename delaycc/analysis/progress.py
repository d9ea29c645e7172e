"""The progress bar of long work."""

from __future__ import annotations

import sys
import warnings
from typing import Any

from delaycc.errors import ArgumentError

_DELAY = 1.0  # seconds: shorter work shows no bar


def progress_bar(shown: bool | None, what: str, total: int | None = None, done: int = 0) -> Any:
    """A tqdm bar of points, on stderr. With None, only a terminal or a notebook has one."""
    if shown not in (None, True, False):
        raise ArgumentError(f"progress must be True, False or None, not {shown!r}.")
    with warnings.catch_warnings():  # without ipywidgets it warns, and then draws a bar of text
        warnings.filterwarnings("ignore", module="tqdm")
        from tqdm.auto import tqdm

    return tqdm(
        desc=what, total=total, initial=done, unit=" points", delay=0 if shown else _DELAY,
        disable=not (_watched() if shown is None else shown),
    )  # fmt: skip


def _watched() -> bool:
    """Whether someone sees stderr. A notebook's is no terminal, so tqdm alone would miss it."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
