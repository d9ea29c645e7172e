"""The sizes of the Fourier coefficients in the reduced equations."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from delaycc.errors import ArgumentError
from delaycc.plot.style import axes, label
from delaycc.reduction.driver import ReductionLike, as_reduction
from delaycc.reduction.equations.fourier_table import FourierTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# No more rows than this are labelled, and a new figure gives each of them so many inches.
_MOST_LABELS = 40
_ROW_HEIGHT = 0.2


def harmonics(table: FourierTable | ReductionLike, *, ax: Axes | None = None) -> Axes:
    """The size of each harmonic of each function in the reduced equations, as a colour.

    A row is one function's factor of one power of the amplitudes. Sizes are taken at the table's
    `amplitude`, as parts of the function's largest term. Terms that the table lacks are blank.

    Parameters
    ----------
    table : FourierTable, Reduction, Cycle, System, Model or str
        The result of `Reduction.fourier_table`, or anything earlier for the default table.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default this is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ArgumentError
        If the table is empty.

    Examples
    --------
    >>> import delaycc as dc
    >>> ax = dc.plot.harmonics("gene")
    """
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import MaxNLocator

    if not isinstance(table, FourierTable):
        table = as_reduction(table).fourier_table()
    series = table.series()
    if not series:
        raise ArgumentError(
            "These equations have no periodic function to draw. Make the table with a forcing "
            "that the oscillator responds to, or with none."
        )
    step = 1 if all(row.harmonic.is_integer() for row in table.rows) else 0.5
    last = max(row.harmonic for row in table.rows)
    sizes = np.zeros((len(series), round(last / step) + 1))
    for line, rows in zip(sizes, series.values(), strict=True):
        for row in rows:
            weight = table.amplitude ** sum(row.powers)
            line[round(row.harmonic / step)] = math.hypot(row.cos, row.sin) * weight
    functions = np.array([function for function, _ in series])
    for function in set(functions):
        sizes[functions == function] /= sizes[functions == function].max()

    panel = axes(ax)
    if ax is None:
        figure = panel.figure.figure
        height = 1 + _ROW_HEIGHT * min(len(series), _MOST_LABELS)
        figure.set_figheight(max(figure.get_figheight(), height))
    image = panel.imshow(
        np.ma.masked_equal(sizes, 0),
        norm=LogNorm(min(sizes[sizes > 0].min(), 0.1), 1),
        aspect="auto",
        interpolation="nearest",
        extent=(-step / 2, last + step / 2, len(series) - 0.5, -0.5),
    )
    names = [
        f"{label(function)}, ${table.monomial(powers)}$" if any(powers) else label(function)
        for function, powers in series
    ]
    every = math.ceil(len(names) / _MOST_LABELS)
    panel.set_yticks(range(0, len(names), every), names[::every], fontsize="small")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set_xlabel("harmonic")
    panel.figure.colorbar(image, ax=panel, label="size beside the function's largest term")
    return panel
