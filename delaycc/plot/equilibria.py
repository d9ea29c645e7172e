"""The characteristic roots of an equilibrium."""

from __future__ import annotations

import reprlib
from typing import TYPE_CHECKING

from delaycc.analysis.bifurcations.equilibria import Equilibrium
from delaycc.errors import ArgumentError
from delaycc.plot.style import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def roots(equilibrium: Equilibrium, *, ax: Axes | None = None) -> Axes:
    """Draw the rightmost characteristic roots in the complex plane, with the imaginary axis.

    Parameters
    ----------
    equilibrium : Equilibrium
        One of the results of `equilibria`. Its `count` sets the number of roots.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ArgumentError
        If `equilibrium` is not one equilibrium.

    Examples
    --------
    >>> import delaycc as dc
    >>> from matplotlib.figure import Figure
    >>> roots(dc.equilibria("hutchinson", guess=1)[0], ax=Figure().subplots()).get_xlabel()
    'Re $\\\\lambda$'
    """
    if not isinstance(equilibrium, Equilibrium):
        raise ArgumentError(
            f"Expected one equilibrium, such as dc.equilibria(model)[0], but got "
            f"{reprlib.repr(equilibrium)}."
        )
    ax = axes(ax)
    values = equilibrium.roots
    ax.axvline(0, color="0.6", linewidth=0.8)
    groups = (
        ("decays", values[values.real < 0], "C0", "o"),
        ("on the axis", values[values.real == 0], "black", "s"),
        ("grows", values[values.real > 0], "C3", "^"),
    )
    for name, group, colour, marker in groups:
        if group.size:
            ax.plot(group.real, group.imag, marker, color=colour, markersize=5, label=name)
    ax.set_xlabel(r"Re $\lambda$")
    ax.set_ylabel(r"Im $\lambda$")
    if values.size:
        ax.legend(fontsize="small")
    return ax
