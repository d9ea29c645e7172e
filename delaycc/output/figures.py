"""Plots for files. They do not go through pyplot, so they open no window and leave no state."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from delaycc.plot.panels import divisible


def drawn(plot: Callable[..., object], *arguments: Any, **options: Any) -> Figure:
    """A new figure with one of `delaycc.plot` on it."""
    figure = Figure(figsize=(5.0, 3.4), layout="constrained", dpi=150)
    plot(*arguments, ax=divisible(figure.subplots()), **options)
    return figure
