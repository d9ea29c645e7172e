"""The plot of the response to a finite stimulus."""

from __future__ import annotations

import reprlib
from typing import TYPE_CHECKING, Any

import numpy as np

from delaycc.analysis.control.shifts import PhaseShift
from delaycc.errors import ArgumentError
from delaycc.plot.style import axes
from delaycc.stages.arguments import choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {"shift": "phase advance", "transition": "new phase", "amplitude": "amplitude left"}


def phase_shift(
    result: PhaseShift, kind: str = "shift", *, ax: Axes | None = None, **style: object
) -> Axes:
    """The effect of a stimulus against the phase. A cross marks a phase that has no shift.

    Parameters
    ----------
    result : PhaseShift
        What `dc.phase_shift` returned.
    kind : {"shift", "transition", "amplitude"}
        The phase response curve, the phase transition curve, or the amplitudes that are left.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default this is a new figure.
    **style
        Passed on to `ax.plot`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import sympy as sp
    >>> import delaycc as dc
    >>> kicked = dc.phase_shift("circadian", {"M": sp.DiracDelta(dc.t)}, [0, 6, 12, 18])
    >>> ax = dc.plot.phase_shift(kicked, "transition")
    """
    if not isinstance(result, PhaseShift):
        raise ArgumentError(f"Expected the result of dc.phase_shift, not {reprlib.repr(result)}.")
    choice(kind, "kind", _LABELS)
    if kind == "amplitude" and not result.reduction.modes:
        raise ArgumentError("This reduction has no amplitude. Reduce with modes=1 or more.")
    ax, period = axes(ax), result.period
    order = np.argsort(result.phases % period)
    phases = result.phases[order] % period
    curves = {"shift": result.shift, "transition": result.new_phase, "amplitude": result.amplitude}
    values = curves[kind][order]
    if kind != "amplitude":
        # The line is broken where the curve wraps.
        wraps = np.flatnonzero(np.abs(np.diff(values)) > period / 2) + 1
        phases, values = np.insert(phases, wraps, np.nan), np.insert(values, wraps, np.nan)
    # The line of no effect.
    unmoved = (0, period) if kind == "transition" else (0, 0)
    ax.plot((0, period), unmoved, color="0.7", linewidth=0.8)
    options: dict[str, Any] = {"marker": ".", "label": result.level, **style}
    lines = ax.plot(phases, values, **options)
    if len(lines) > 1:
        ax.legend(lines, result.reduction.variables[1 : 1 + len(lines)])
    lost = result.phases[~result.valid] % period
    if lost.size:
        marks: dict[str, Any] = {
            "color": lines[0].get_color(),
            "transform": ax.get_xaxis_transform(),
        }
        ax.plot(lost, np.full(lost.size, 0.03), "x", label="no shift", **marks)
        ax.legend()
    ax.set(xlim=(0, period), xlabel="phase of the stimulus", ylabel=_LABELS[kind])
    if kind == "transition":
        ax.set_ylim(0, period)
    return ax
