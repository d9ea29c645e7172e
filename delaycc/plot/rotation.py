"""Plots of rotation numbers: the devil's staircase, and all the tongues in one picture."""

from __future__ import annotations

import reprlib
from collections.abc import Iterator
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.errors import ArgumentError
from delaycc.plot.style import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray

# The largest regions get a colour and a label, up to this many, if they hold this part of the
# locked points.
_LABELLED, _LEAST_SHARE = 10, 0.015
_COLOURS = [f"C{k}" for k in (0, 1, 2, 3, 4, 5, 6, 8, 9)] + ["gold"]
_HEIGHTS = (0.7, 0.85, 0.55, 0.4)
_OTHER, _UNCOUNTED = "0.55", "0.1"


def rotation_numbers(rotation: DataArray, *, ax: Axes | None = None) -> Axes:
    """Draw the devil's staircase of one strength, or the tongues of several.

    The label n:m stands for n cycles in m periods of the force.

    Parameters
    ----------
    rotation : xarray.DataArray
        The result of `entrainment.rotation`, or a part of it, such as one row.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import sympy as sp
    >>> import delaycc as dc
    >>> entrainment = dc.entrain("mackey_glass", {"x": sp.sin(dc.theta)})
    >>> ax = dc.plot.rotation_numbers(entrainment.rotation([0.1], [0.9, 1, 1.1]))
    """
    if not {"strength", "ratio", "status"} <= set(getattr(rotation, "coords", ())):
        raise ArgumentError(
            "Expected the result of entrainment.rotation(...), with xarray installed, not "
            f"{reprlib.repr(rotation)}."
        )
    rotation = rotation.squeeze()
    rotation = (
        rotation.sortby(list(rotation.dims)) if rotation.ndim else rotation.expand_dims("ratio")
    )
    ax = axes(ax)
    if rotation.ndim == 2:
        _tongues(ax, rotation.transpose("strength", "ratio"))
    else:
        _staircase(ax, rotation)
    return ax


def _regions(rotation: DataArray) -> Iterator[tuple[str, str, Array]]:
    """The label, the colour and the points of each locked value, the commonest first."""
    values, locked = rotation.values, rotation.status.values == "locked"
    fractions, counts = np.unique(values[locked], return_counts=True)
    order = np.argsort(-counts, kind="stable")[:_LABELLED]
    commonest = fractions[order[counts[order] >= _LEAST_SHARE * locked.sum()]]
    for value, colour in zip(commonest, _COLOURS, strict=False):
        fraction = Fraction(value).limit_denominator(1000)
        yield f"{fraction.numerator}:{fraction.denominator}", colour, locked & (values == value)


def _staircase(ax: Axes, rotation: DataArray) -> None:
    along = str(rotation.dims[0])
    places, values = rotation[along].values, rotation.values
    ax.plot(places, values, ".", color=_OTHER, markersize=2.5)
    for text, colour, points in _regions(rotation):
        ax.plot(places, np.where(points, values, np.nan), ".-", color=colour, markersize=4, lw=2)
        middle = np.median(places[points]), values[points][0]
        ax.annotate(text, middle, (3, 4), textcoords="offset points", fontsize="small")
    ax.set(xlabel="frequency ratio" if along == "ratio" else along, ylabel="rotation number")


def _tongues(ax: Axes, rotation: DataArray) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    ratios, strengths = rotation.ratio.values, rotation.strength.values
    colours = ["white", _OTHER, _UNCOUNTED]
    picture = np.where(np.isnan(rotation.values), 2, rotation.status.values == "locked")
    for k, (text, colour, points) in enumerate(_regions(rotation)):
        picture[points] = len(colours)
        colours.append(colour)
        # Labels stand at different heights, so that those of narrow neighbours do not collide.
        rows = np.flatnonzero(points.any(axis=1))
        row = rows[int(_HEIGHTS[k % len(_HEIGHTS)] * rows.size)]
        place = np.median(ratios[points[row]]), strengths[row]
        box = {"boxstyle": "round,pad=0.15", "color": "white", "alpha": 0.8, "linewidth": 0}
        ax.annotate(text, place, ha="center", va="center", fontsize="small", bbox=box)
    shades = ListedColormap(colours)
    ax.pcolormesh(ratios, strengths, picture, cmap=shades, vmin=-0.5, vmax=len(colours) - 0.5)
    keys = [
        Patch(color=colours[k], label=text)
        for k, text in ((1, "other locking"), (2, "not counted"))
        if (picture == k).any()
    ]
    if keys:
        ax.legend(handles=keys, fontsize="small", loc="lower right")
    ax.set(xlabel="frequency ratio", ylabel="strength")
