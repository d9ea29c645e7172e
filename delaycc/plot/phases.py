"""Plots of the reduced coordinates, and of a reduction's errors."""

from __future__ import annotations

import reprlib
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from delaycc import limits
from delaycc.analysis.validation import Validation
from delaycc.engine.arrays import Array
from delaycc.errors import ArgumentError
from delaycc.plot.oscillator import StatePlane, StatesLike, phases_for
from delaycc.plot.style import axes, label
from delaycc.reduction.driver import ReductionLike, reduce
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.arguments import choice, whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A model that comes without a reduction is reduced to this order.
_ORDER = 8
# This part of the range of amplitudes is shown. Nearer its edge, truncation bends the curves.
_SHOWN = 2 / 3
# The largest error is drawn for each of so many blocks of times, so that zeros do not show.
_BLOCKS = 60
# A logarithmic axis cannot show 0, so a smaller error is drawn as this, the size of rounding.
_LEAST_ERROR = 1e-16
_KINDS = {
    "state": "state error, of the half range",
    "phase": "phase error",
    "amplitude": "amplitude error",
}


def isochrons(
    reduction: ReductionLike,
    states: StatesLike | None = None,
    *,
    delay: float | None = None,
    count: int = 16,
    isostables: int = 3,
    mode: int = 1,
    ax: Axes | None = None,
) -> Axes:
    """Isochrons and isostables on the slow manifold, in the plane (x(t), x(t − delay)).

    They cover two thirds of `amplitude_range`.

    Parameters
    ----------
    reduction : Reduction, Cycle, System, Model or str
        A reduction in the isostable frame. Anything earlier is reduced to order 8.
    states : state or sequence of states, optional
        Two states are drawn against each other, and one against its past. By default this is the
        first state, or for an equation with no delay the first two.
    delay : float, optional
        How far in the past the second coordinate is read. For one state the default is a delay of
        the model, or else a quarter of the period.
    count : int
        The number of isochrons, which are coloured by phase.
    isostables : int
        The number of isostables on each side of the cycle.
    mode : int
        The mode whose amplitude varies. All the others are zero.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default this is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ArgumentError
        If the reduction is not in the isostable frame, or lacks that mode.

    Examples
    --------
    >>> import delaycc as dc
    >>> ax = dc.plot.isochrons(dc.reduce("cubic", frame="isostable"))
    """
    from matplotlib import colormaps

    if not isinstance(reduction, Reduction):
        reduction = reduce(reduction, frame="isostable", order=_ORDER)
    frame = frame_of(reduction)
    if reduction.frame != "isostable" or not reduction.modes:
        raise ArgumentError(
            "Isochrons need the isostable frame, with an amplitude. Pass "
            'dc.reduce(model, frame="isostable", order=8).'
        )
    if whole(mode, "mode", 1) > reduction.modes:
        raise ArgumentError(f"This reduction has {reduction.modes} amplitudes, and no mode {mode}.")
    curves = whole(count, "count", 0) + whole(isostables, "isostables", 0)
    limits.require(curves, limits.EXPONENTS, "curves", "Ask for fewer.")
    plane = StatePlane(reduction.cycle, states, delay)
    direction = np.eye(reduction.modes)[mode - 1]
    unit = frame.amplitude_unit
    low, high = np.clip(_SHOWN * np.array(reduction.amplitude_range), -unit, unit)

    def curve(phase: ArrayLike, amplitude: ArrayLike) -> tuple[Array, Array]:
        phi, r = np.broadcast_arrays(phase, amplitude)
        return plane.points(lambda sigma: frame.state(phi, r[:, None] * direction, sigma))

    ax = axes(ax)
    phi = phases_for(reduction.cycle)
    levels = np.outer([low, high], np.linspace(0, 1, isostables + 1)[1:]).ravel()
    names = [label(reduction.variables[k]) for k in (0, mode)]
    for k, r in enumerate(levels):
        legend = f"isostables, {names[1]} from {low:.2g} to {high:.2g}" if k == 0 else None
        ax.plot(*curve(phi, r), color="0.6", linewidth=0.7, linestyle="--", label=legend)
    for k in range(count):
        legend = f"isochrons, {names[0]} = 0 in red" if k == 0 else None
        points = curve(k * reduction.period / count, np.linspace(low, high, 101))
        ax.plot(*points, color=colormaps["hsv"](k / count), linewidth=1.2, label=legend)
    ax.plot(*curve(phi, 0.0), color="black", linewidth=1.6, label="cycle")
    ax.set(**plane.labels)
    ax.legend(fontsize="x-small", loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return ax


def validation(validation: Validation, error: str = "state", *, ax: Axes | None = None) -> Axes:
    """The error of each level of a validation, against time.

    Parameters
    ----------
    validation : Validation
        The result of `validate`.
    error : {"state", "phase", "amplitude"}
        Which error to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default this is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import delaycc as dc
    >>> ax = dc.plot.validation(dc.validate("cubic", duration=5, orders=[]))
    """
    if not isinstance(validation, Validation):
        raise ArgumentError(f"Expected the result of dc.validate, not {reprlib.repr(validation)}.")
    ylabel = _KINDS[choice(error, "error", _KINDS)]
    ax = axes(ax)
    starts = np.linspace(0, validation.t.size, _BLOCKS + 1).astype(int)
    for level in validation.levels:
        largest = np.fmax.reduceat(getattr(level, error), starts[:-1])
        name = f"{level.name} (no result)" if np.isnan(largest).all() else level.name
        ax.plot(validation.t[starts[1:] - 1], np.maximum(largest, _LEAST_ERROR), label=name)
    ax.set(xlabel="$t$", ylabel=ylabel, yscale="log", xlim=(0, validation.t[-1]))
    ax.legend(fontsize="x-small", loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return ax
