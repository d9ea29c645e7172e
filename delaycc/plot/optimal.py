"""A designed stimulus."""

from __future__ import annotations

import reprlib
from typing import TYPE_CHECKING

import numpy as np

from delaycc.analysis.optimal.results import OptimalShift, OptimalWaveform
from delaycc.errors import ArgumentError
from delaycc.plot.style import axes, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 2001
# A stimulus is drawn this part of its duration beyond each end.
_MARGIN = 0.03


def stimulus(design: OptimalWaveform | OptimalShift, *, ax: Axes | None = None) -> Axes:
    """Draw an optimal waveform beside a sine of its power, or an optimal shift over time.

    Parameters
    ----------
    design : OptimalWaveform or OptimalShift
        The result of `optimal_waveform` or `optimal_shift`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ArgumentError
        If `design` is neither.

    Examples
    --------
    >>> import delaycc as dc
    >>> from matplotlib.figure import Figure
    >>> best = dc.optimal_waveform("hutchinson", "x", check=False)
    >>> stimulus(best, ax=Figure().subplots()).get_ylabel()
    'waveform on $x$'
    """
    if not isinstance(design, OptimalWaveform | OptimalShift):
        raise ArgumentError(
            "Expected the result of dc.optimal_waveform or dc.optimal_shift, but got "
            f"{reprlib.repr(design)}."
        )
    ax = axes(ax)
    ax.axhline(0, color="0.8", linewidth=0.8)
    if isinstance(design, OptimalShift):
        times = np.linspace(-_MARGIN, 1 + _MARGIN, _POINTS) * design.duration
        ax.plot(times, design(times))
        ax.set_title(f"shift {design.shift:.4g}, energy {design.energy:.3g}")
        ax.set(xlabel="time since its start", ylabel=f"stimulus on {label(design.name)}")
    else:
        angles = np.linspace(0, 2 * np.pi, _POINTS)
        if "sine" not in ax.get_legend_handles_labels()[1]:
            ax.plot(angles, np.sin(angles), ":", color="0.5", label="sine")
        ax.plot(angles, design(angles), label=f"best {design.goal}")
        ax.set(xlabel=label("theta"), ylabel=f"waveform on {label(design.name)}")
        ax.legend(fontsize="small")
    return ax
