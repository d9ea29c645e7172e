"""The bifurcation diagram of a branch of cycles."""

from __future__ import annotations

import reprlib
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from delaycc.analysis.bifurcations.cycles import CycleBranch
from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import FOLD
from delaycc.engine.branches.stability import BRANCH_POINT, HOPF, PERIOD_DOUBLING, TORUS
from delaycc.errors import ArgumentError
from delaycc.model.arguments import StateKey
from delaycc.plot.style import axes, label, plain
from delaycc.stages.arguments import choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = {HOPF: "o", FOLD: "s", PERIOD_DOUBLING: "^", TORUS: "D", BRANCH_POINT: "X"}


def diagram(
    branch: CycleBranch,
    quantity: str = "extrema",
    *,
    state: StateKey | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a quantity along a branch: solid where the cycle is stable, with bifurcations marked.

    Parameters
    ----------
    branch : CycleBranch
        The result of `continue_cycle`.
    quantity : str, default "extrema"
        "extrema", "period", "exponents" (their real parts), or a coefficient such as "a0".
    state : str or state, optional
        The state whose extrema are drawn. By default it is the first.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. Each further branch on them gets another colour.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ArgumentError
        If `branch` is not a branch of cycles, or has no such quantity.

    Examples
    --------
    >>> import delaycc as dc
    >>> from matplotlib.figure import Figure
    >>> branch = dc.continue_cycle("hutchinson", "r", (1, 2), modes=0)
    >>> diagram(branch, "period", ax=Figure().subplots()).get_ylabel()
    'period'
    """
    if not isinstance(branch, CycleBranch):
        raise ArgumentError(
            f"Expected the result of dc.continue_cycle, but got {reprlib.repr(branch)}."
        )
    curves, title = _curves(branch, quantity, state)
    ax = axes(ax)
    colour = ax.plot([], [])[0].get_color()
    named = set(ax.get_legend_handles_labels()[1])

    def draw(rows: list[int], name: str, **style: Any) -> None:
        if np.isfinite(curves[rows]).any():
            lines = ax.plot(branch.values[rows], curves[rows], **style)
            if name not in named:
                lines[0].set_label(name)
                named.add(name)

    # A special point is neither stable nor unstable, so a stretch takes after its other end.
    stretches = branch.stable[:-1] | branch.stable[1:]
    for stable, run in groupby(range(stretches.size), key=lambda k: bool(stretches[k])):
        rows = list(run)
        name, dashes = ("stable", "-") if stable else ("unstable", "--")
        draw([*rows, rows[-1] + 1], name, color=colour, linestyle=dashes)
    for point in branch.special:
        marker = _MARKERS[point.kind]
        draw([point.row], point.kind, color="black", marker=marker, markersize=5, linestyle="")
    ax.set_xlabel(label(branch.parameter))
    ax.set_ylabel(title)
    if named:
        ax.legend(fontsize="small")
    return ax


def _curves(branch: CycleBranch, quantity: str, state: StateKey | None) -> tuple[Array, str]:
    """The curves as columns, and the label of their axis."""
    choice(quantity, "quantity", ("extrema", "period", "exponents", *branch.coefficients))
    if quantity == "extrema":
        model = branch.system.model
        k = 0 if state is None else model.index(state)
        curves = np.column_stack([branch.minimum[:, k], branch.maximum[:, k]])
        return curves, f"extrema of {label(model.state_names[k])}"
    if quantity == "exponents":
        return branch.exponents[:, 1:].real, "real parts of the exponents"
    if quantity == "period":
        return branch.period[:, None], "period"
    return branch.coefficients[quantity][:, None], plain(quantity)
