"""What every plot shares: its axes, and labels made from the model's own names."""

from __future__ import annotations

import reprlib
from functools import lru_cache
from typing import TYPE_CHECKING

from delaycc.errors import ArgumentError
from delaycc.printing.typesetting import typeset_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: Axes | None = None) -> Axes:
    """`ax`, or the axes of a new pyplot figure."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(5.5, 3.8), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ArgumentError(
            f"ax must be one matplotlib Axes, not {reprlib.repr(ax)}. Make one with "
            "fig, ax = plt.subplots(), or leave it out."
        )
    return ax


def label(name: object) -> str:
    """Text for matplotlib that shows a name, a symbol or a state, typeset if it can be.

    The result is whole: join it to other text, or to other labels, but not inside `$...$`.

    >>> label("tau_1")
    '$\\\\tau_{1}$'
    """
    return _label(str(getattr(name, "name", name)))


def plain(text: str) -> str:
    """Text that matplotlib shows as it is, with nothing in it read as mathematics."""
    shown = " ".join(text.split()).replace("$", r"\$")
    # A legend leaves out the labels that start with an underscore.
    return f" {shown}" if shown.startswith("_") else shown


@lru_cache(maxsize=1024)
def _label(name: str) -> str:
    from matplotlib.mathtext import MathTextParser

    typeset = typeset_name(name)
    if not typeset or r"\text" in typeset:
        return plain(name)
    try:
        MathTextParser("path").parse(f"${typeset}$")
    except ValueError:
        return plain(name)
    return f"${typeset}$"
