"""Plots of the reduced coordinates, and of a reduction's errors."""

from __future__ import annotations

import reprlib
from typing import TYPE_CHECKING, Any

import numpy as np

from delaycc import limits
from delaycc.analysis.validation import Validation
from delaycc.errors import ArgumentError
from delaycc.plot.oscillator import StatePlane, phases_for
from delaycc.plot.style import axes, label
from delaycc.reduction.driver import reduce
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.arguments import choice, whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ORDER = 8  # for a model that comes without a reduction
_SHOWN = 2 / 3  # of the range of amplitudes: nearer its edge, truncation visibly bends the curves
_BLOCKS = 60  # of times, in each of which the largest error is drawn, so that zeros do not show
_KINDS = {
    "state": "state error, of the half range",
    "phase": "phase error",
    "amplitude": "amplitude error",
}


def isochrons(
    reduction: Any, states: Any = None, *, delay: float | None = None, count: int = 16,
    isostables: int = 3, mode: int = 1, ax: Axes | None = None,
) -> Axes:  # fmt: skip
    """Isochrons and isostables on the slow manifold, in the plane (x(t), x(t − delay)).

    There are `count` isochrons, coloured by phase, and so many `isostables` on each side of the
    cycle, over two thirds of `amplitude_range`. All amplitudes but that of `mode` are zero.
    """
    from matplotlib import colormaps

    own = reduction
    if not isinstance(own, Reduction):
        own = reduce(reduction, frame="isostable", order=_ORDER)
    if own.frame != "isostable" or not own.modes:
        raise ArgumentError(
            "Isochrons need the isostable frame, with an amplitude. Pass "
            'dc.reduce(model, frame="isostable", order=8).'
        )
    if whole(mode, "mode", 1) > own.modes:
        raise ArgumentError(f"This reduction has {own.modes} amplitudes, and no mode {mode}.")
    curves = whole(count, "count", 0) + whole(isostables, "isostables", 0)
    limits.require(curves, limits.EXPONENTS, "curves", "Ask for fewer.")
    plane, direction = StatePlane(own.cycle, states, delay), np.eye(own.modes)[mode - 1]
    unit = frame_of(own).amplitude_unit
    low, high = np.clip(_SHOWN * np.array(own.amplitude_range), -unit, unit)

    def curve(phi: Any, r: Any) -> tuple[Any, Any]:
        phi, r = np.broadcast_arrays(phi, r)
        return plane.points(lambda sigma: frame_of(own).state(phi, r[:, None] * direction, sigma))

    ax, phi = axes(ax), phases_for(own.cycle)
    levels = np.outer([low, high], np.linspace(0, 1, isostables + 1)[1:]).ravel()
    names = [label(own.variables[k]) for k in (0, mode)]
    for k, r in enumerate(levels):
        legend = f"isostables, {names[1]} from {low:.2g} to {high:.2g}" if k == 0 else None
        ax.plot(*curve(phi, r), color="0.6", linewidth=0.7, linestyle="--", label=legend)
    for k in range(count):
        legend = f"isochrons, {names[0]} = 0 in red" if k == 0 else None
        points = curve(k * own.period / count, np.linspace(low, high, 101))
        ax.plot(*points, color=colormaps["hsv"](k / count), linewidth=1.2, label=legend)
    ax.plot(*curve(phi, 0.0), color="black", linewidth=1.6, label="cycle")
    ax.set(**plane.labels)
    ax.legend(fontsize="x-small", loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return ax


def validation(validation: Validation, error: str = "state", *, ax: Axes | None = None) -> Axes:
    """The "state", "phase" or "amplitude" error of each level of `dc.validate`, against time."""
    if not isinstance(validation, Validation):
        raise ArgumentError(f"Expected the result of dc.validate, not {reprlib.repr(validation)}.")
    ylabel = _KINDS[choice(error, "error", _KINDS)]
    ax, starts = axes(ax), np.linspace(0, validation.t.size, _BLOCKS + 1).astype(int)
    for level in validation.levels:
        largest = np.fmax.reduceat(getattr(level, error), starts[:-1])
        name = level.name + " (no result)" * bool(np.isnan(largest).all())
        ax.plot(validation.t[starts[1:] - 1], np.maximum(largest, 1e-16), label=name)
    ax.set(xlabel="$t$", ylabel=ylabel, yscale="log", xlim=(0, validation.t[-1]))
    ax.legend(fontsize="x-small", loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return ax
