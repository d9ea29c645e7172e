"""Bifurcation diagrams: branches in one parameter, and curves in two."""

from __future__ import annotations

import reprlib
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from delaycc.analysis.bifurcations.curves import BifurcationCurve
from delaycc.analysis.bifurcations.cycles import CycleBranch
from delaycc.analysis.bifurcations.diagram import Diagram, Part
from delaycc.analysis.bifurcations.equilibrium_branches import EquilibriumBranch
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
_SPARE_MARKERS = "*Pvph<>d"


def diagram(
    branch: CycleBranch | EquilibriumBranch | BifurcationCurve | Diagram,
    quantity: str = "extrema",
    *,
    state: StateKey | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a quantity along a branch: solid where it is stable, with bifurcations marked.

    A curve of bifurcations is drawn in the plane of its two parameters, with the point's own
    parameter across, as in the diagram of its branch.

    Parameters
    ----------
    branch : CycleBranch, EquilibriumBranch, BifurcationCurve or Diagram
        The result of `continue_cycle`, `continue_equilibrium` or `continue_bifurcation`, or that of
        `bifurcation_diagram`, whose curves are drawn if it has two parameters.
    quantity : str, default "extrema"
        "extrema", "period", "exponents" (their real parts), or a coefficient such as "a0".
        Equilibria and curves have only the default.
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
        If `branch` is none of those results, or has no such quantity.

    Examples
    --------
    >>> import delaycc as dc
    >>> from matplotlib.figure import Figure
    >>> branch = dc.continue_cycle("hutchinson", "r", (1, 2), modes=0)
    >>> diagram(branch, "period", ax=Figure().subplots()).get_ylabel()
    'period'
    """
    if isinstance(branch, Diagram):
        return _whole(branch, quantity, state, axes(ax))
    if not isinstance(branch, CycleBranch | EquilibriumBranch | BifurcationCurve):
        raise ArgumentError(
            "Expected the result of dc.continue_cycle, dc.continue_equilibrium or "
            f"dc.continue_bifurcation, but got {reprlib.repr(branch)}."
        )
    return _draw(branch, quantity, state, axes(ax))


def _whole(whole: Diagram, quantity: str, state: StateKey | None, ax: Axes) -> Axes:
    """Equilibria are black, and curves of one kind have one colour. The legend is beside them."""
    (first, span), *second = whole.bounds.items()
    if second:
        kinds = list(dict.fromkeys(curve.kind for curve in whole.curves))
        for curve in whole.curves:
            _draw(curve, quantity, state, ax, f"C{kinds.index(curve.kind)}")
        ax.set(ylim=second[0][1], ylabel=label(second[0][0]))
    else:
        for rest in whole.equilibria if quantity == "extrema" else ():
            _draw(rest, quantity, state, ax, "black")
        for k, cycles in enumerate(whole.cycles):
            _draw(cycles, quantity, state, ax, f"C{k}")
    ax.set(xlim=span, xlabel=label(first))
    if ax.get_legend() is not None:
        ax.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3)
    return ax


def _draw(
    branch: Part, quantity: str, state: StateKey | None, ax: Axes, colour: Any = None
) -> Axes:
    curves, title = _curves(branch, quantity, state)
    across, values = branch.parameter, branch.values
    if isinstance(branch, BifurcationCurve):
        across, values = branch.free_parameter, branch.free_values
    colour = colour or ax.plot([], [])[0].get_color()
    named = set(ax.get_legend_handles_labels()[1])

    def draw(rows: list[int], name: str, **style: Any) -> None:
        if np.isfinite(curves[rows]).any():
            lines = ax.plot(values[rows], curves[rows], **style)
            if name not in named:
                lines[0].set_label(name)
                named.add(name)

    # A special point is neither stable nor unstable, so a stretch takes after its other end.
    stretches = branch.stable[:-1] | branch.stable[1:]
    for stable, run in groupby(range(stretches.size), key=lambda k: bool(stretches[k])):
        rows = list(run)
        name, dashes = ("stable", "-") if stable else ("unstable", "--")
        if isinstance(branch, BifurcationCurve):
            name = branch.kind if stable else f"{branch.kind} (already unstable)"
        draw([*rows, rows[-1] + 1], name, color=colour, linestyle=dashes)
    for point in branch.special:
        marker = _MARKERS.get(point.kind) or _marker(point.kind, ax)
        draw([point.row], point.kind, color="black", marker=marker, markersize=5, linestyle="")
    ax.set_xlabel(label(across))
    ax.set_ylabel(title)
    if named:
        ax.legend(fontsize="small")
    return ax


def _marker(kind: str, ax: Axes) -> str:
    """The marker that a kind of point has on these axes, or else one that is not in use yet."""
    used = {str(line.get_label()): str(line.get_marker()) for line in ax.lines}
    spare = [marker for marker in _SPARE_MARKERS if marker not in used.values()]
    return used.get(kind, spare[0] if spare else ".")


def _curves(branch: Part, quantity: str, state: StateKey | None) -> tuple[Array, str]:
    """The curves as columns, and the label of their axis."""
    if not isinstance(branch, CycleBranch):
        choice(quantity, "quantity", ("extrema",))
        if isinstance(branch, BifurcationCurve):
            return branch.values[:, None], label(branch.parameter)
        k = 0 if state is None else branch.system.model.index(state)
        return branch.states[:, [k]], label(branch.system.model.state_names[k])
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
