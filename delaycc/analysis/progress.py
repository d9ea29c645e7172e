"""The progress bar of long work."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Protocol, Self, TypeVar

from delaycc.errors import ArgumentError

Item = TypeVar("Item")

# Work that takes fewer seconds than this shows no bar.
_DELAY = 1.0


class Bar(Protocol):
    """The part of a tqdm bar that the package uses."""

    def update(self, n: int = 1) -> object: ...

    def __enter__(self) -> Self: ...

    def __exit__(self, *details: object) -> None: ...


def progress_bar(
    shown: bool | None, what: str, total: int | None = None, done: int = 0, unit: str = "points"
) -> Bar:
    """A tqdm bar, on stderr. With None, only a terminal or a notebook has one."""
    if shown not in (None, True, False):
        raise ArgumentError(f"progress must be True, False or None, not {shown!r}.")
    # Without ipywidgets tqdm warns, and then draws a bar of text.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="tqdm")
        from tqdm.auto import tqdm

    bar: Bar = tqdm(
        desc=what,
        total=total,
        initial=done,
        unit=f" {unit}",
        delay=0 if shown else _DELAY,
        disable=not (_watched() if shown is None else shown),
    )
    return bar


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
