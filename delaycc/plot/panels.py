"""Panels for states of different sizes, of which one axis would show only the largest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.plot.style import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A curve can be read if it spans at least this part of its panel's height.
_READABLE = 0.25
# A curve that varies by less than this part of its value is constant, and has no shape to read.
_FLAT = 1e-9
# With its labels, a stacked panel needs this many inches of height, and a tile this many each way.
_STACKED_HEIGHT = 1.3
_TILE = 2.9
_TILES_ACROSS = 2

# These axes fill a figure that the package made, so a plot may put panels in their place.
_divisible: WeakSet[Axes] = WeakSet()
# Each stacked panel has the names of its states.
_shown: WeakKeyDictionary[Axes, set[str]] = WeakKeyDictionary()


def divisible(ax: Axes) -> Axes:
    """Let plots treat the only axes of a figure as they do their own new ones."""
    _divisible.add(ax)
    return ax


def can_divide(ax: Axes | None) -> bool:
    """Whether a plot that was given this `ax` may draw several panels."""
    return ax is None or axes(ax) in _divisible


def size_groups(values: Array) -> list[list[int]]:
    """The columns of `values` (points, curves), in groups that can each be read on one axis."""
    if np.iscomplexobj(values):
        values = np.vstack([values.real, values.imag])
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    varies = high - low > _FLAT * np.abs(high)

    def can_share(group: list[int]) -> bool:
        spans = (high - low)[group][varies[group]]
        if not spans.size:
            return bool(_READABLE * np.abs(high[group]).max() <= np.abs(high[group]).min())
        return bool(spans.min() >= _READABLE * (high[group].max() - low[group].min()))

    groups: list[list[int]] = []
    for curve in range(values.shape[1]):
        group = next((group for group in groups if can_share([*group, curve])), None)
        if group is None:
            groups.append([curve])
        else:
            group.append(curve)
    return groups


def stacked_panels(
    ax: Axes | None, names: Sequence[str], values: Array
) -> list[tuple[Axes, list[int]]]:
    """Each panel from the top down, with the columns of `values` (points, names) that it shows.

    A given `ax` shows them all, unless it is a panel from here and they all have theirs beside it.
    """
    first = axes(ax)
    groups = size_groups(values) if can_divide(ax) else []
    if len(groups) < 2:
        return _earlier_panels(first, names) or [(first, list(range(len(names))))]
    figure = first.figure.figure
    figure.set_figheight(max(figure.get_figheight(), _STACKED_HEIGHT * len(groups)))
    panels = _divided(first, len(groups), 1)
    for above, below in pairwise(panels):
        below.sharex(first)
        above.tick_params(labelbottom=False)
    for panel, group in zip(panels, groups, strict=True):
        _shown[panel] = {names[k] for k in group}
    figure.align_ylabels(panels)
    return list(zip(panels, groups, strict=True))


def tiled_panels(ax: Axes | None, count: int) -> list[Axes]:
    """So many panels in rows. More than one needs `can_divide(ax)`."""
    first = axes(ax)
    if count == 1:
        return [first]
    first.figure.figure.set_size_inches(
        _TILE * _TILES_ACROSS, _TILE * math.ceil(count / _TILES_ACROSS)
    )
    return _divided(first, count, _TILES_ACROSS)


def _earlier_panels(ax: Axes, names: Sequence[str]) -> list[tuple[Axes, list[int]]]:
    """The panels around `ax` that already show these states, if `ax` is one and none is missing."""
    if not _shown.get(ax, set()).intersection(names):
        return []
    panels = [
        (panel, [k for k, name in enumerate(names) if name in _shown.get(panel, ())])
        for panel in ax.figure.axes
    ]
    is_complete = sum(len(members) for _, members in panels) == len(names)
    return [(panel, members) for panel, members in panels if members] if is_complete else []


def _divided(ax: Axes, count: int, columns: int) -> list[Axes]:
    """The first `count` cells of a grid over the figure of `ax`, which becomes the first cell."""
    figure = ax.figure
    grid = figure.add_gridspec(math.ceil(count / columns), columns)
    ax.set_subplotspec(grid[0])
    panels = [ax, *(figure.add_subplot(grid[k]) for k in range(1, count))]
    # Calls such as pyplot.title go to the current axes, which are to be those that a plot returns.
    figure.sca(ax)
    return panels
