"""Plots of entrainment: the phase plane, branches of locked states, and the Arnold tongue."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise, product
from typing import TYPE_CHECKING, Any

import numpy as np

from delaycc.errors import ArgumentError
from delaycc.plot.style import axes, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from delaycc.analysis.entrainment import Entrainment
    from delaycc.analysis.entrainment.branches import Branches
    from delaycc.analysis.entrainment.tongue import Tongue
    from delaycc.model.arguments import StateKey

_MARKERS = {"fold": "o", "Hopf": "s", "torus": "s", "period doubling": "^", "branch point": "D"}
# What failed its check against the full equation is crossed out in this style.
_FAILED: dict[str, Any] = {"marker": "x", "linestyle": "none", "color": "k", "zorder": 6}
# A fold bounds a region if it is within this part of the plotted ratios of the region's edge.
_ON_EDGE = 1e-7
_Interval = tuple[float, float]
_QUANTITIES = ("amplitude", "phase", "maximum", "minimum")


def phase_plane(
    entrainment: Entrainment,
    strength: float,
    ratio: float,
    *,
    amplitudes: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the nullclines and the locked states of the averaged equations.

    ψ' = 0 is dashed and R' = 0 solid. Stable states are filled, and unstable ones open.

    Parameters
    ----------
    entrainment : Entrainment
        An oscillator with one amplitude, and its force.
    strength, ratio : float
        The strength of the force, and its frequency over the cycle's.
    amplitudes : pair of float, optional
        The interval (low, high) of R to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import sympy as sp
    >>> import delaycc as dc
    >>> entrainment = dc.entrain("gene", {"x": sp.sin(dc.theta)})
    >>> ax = dc.plot.phase_plane(entrainment, 0.4, 0.9911)
    """
    _require(entrainment, "nullclines", "dc.entrain(...)")
    nullclines = entrainment.nullclines(strength, ratio, amplitudes)
    states = entrainment.locked_states(strength, ratio, "averaged", check=False)
    ax, names = axes(ax), [label(name) for name in entrainment.variables]
    for curves, name, dashes in zip(nullclines, names, ("--", "-"), strict=True):
        for k, curve in enumerate(curves):
            text = None if k else f"d{name}/d$t$ = 0"
            ax.plot(*curve.T, color="0.45", linestyle=dashes, linewidth=1.1, label=text)
    for stable, text in (True, "stable"), (False, "unstable"):
        points = np.array([(s.phase, s.amplitude) for s in states if s.stable == stable])
        if points.size:
            face = "C0" if stable else "white"
            ax.plot(*points.T, "o", color="C0", mfc=face, label=text, zorder=4 + stable)
    half = entrainment.reduction.period / entrainment.locking[1] / 2
    ax.set(xlabel=names[0], ylabel=names[1], xlim=(-half, half), ylim=amplitudes)
    _legend(ax)
    return ax


def branches(
    branches: Branches,
    quantity: str | None = None,
    which: int | StateKey = 0,
    *,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Draw a quantity of the locked states against the ratio: stable solid, unstable dashed.

    Circles mark folds, and squares Hopf points. Branches that failed their check say so in the
    legend, and a bifurcation that the full equation does not have is crossed out.

    Parameters
    ----------
    branches : Branches
        The result of `entrainment.branches`.
    quantity : {"amplitude", "phase", "maximum", "minimum"}, optional
        By default the amplitude if there is one and the level is not "dde", and else the maximum.
    which : int or state
        The state, or the index of the mode.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.
    **style
        Passed on to `ax.plot`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import sympy as sp
    >>> import delaycc as dc
    >>> entrainment = dc.entrain("mackey_glass", {"x": sp.sin(dc.theta)}, strength_order=2)
    >>> ax = dc.plot.branches(entrainment.branches(0.02, (0.97, 1.03)))
    """
    from delaycc.stages.arguments import choice

    _require(branches, "hopf_points", "entrainment.branches(...)")
    entrainment = branches.entrainment
    if quantity is None:
        reduced = entrainment.reduction.modes == 1 and branches.level != "dde"
        quantity = "amplitude" if reduced else "maximum"
    column, text = _column(entrainment, choice(quantity, "quantity", _QUANTITIES), which)
    ax = axes(ax)
    options: dict[str, Any] = dict(style)
    if branches.confirmed is False:
        options["label"] = f"{options.get('label', branches.level)} (fails its check)"
    (sample,) = ax.plot([], [], **options)
    options = {key: value for key, value in options.items() if key not in ("c", "ls", "label")}
    options["color"] = sample.get_color()
    for branch in branches:
        ratios = branch.ratio
        values = np.reshape(getattr(branch, quantity), (ratios.size, -1))[:, column]
        if quantity == "phase" and np.isfinite(values).all():
            values = np.unwrap(values, period=entrainment.reduction.period / entrainment.locking[1])
        for stable, run in branch.stretches():
            options["linestyle"] = "-" if stable else "--"
            ax.plot(ratios[run], values[run], **options)
        for state, value in zip(branch.states, values, strict=True):
            if state.kind:
                ax.plot(state.ratio, value, _MARKERS[state.kind], color=options["color"], ms=4)
            if state.confirmed is False:
                ax.plot(state.ratio, value, **_FAILED)
    if branches.confirmed is False:
        _legend(ax)
    ax.set(xlabel="frequency ratio", ylabel=text, xlim=branches.ratios)
    ax.locator_params("x", nbins=5)
    ax.ticklabel_format(axis="x", useOffset=False)
    return ax


def tongue(tongue: Tongue, *, ax: Axes | None = None) -> Axes:
    """Draw where there is a stable locked state, and where there are several.

    Dots mark the folds that bound those regions. At a strength that failed its check, the edges are
    crossed out and joined by a dotted line.

    Parameters
    ----------
    tongue : Tongue
        The result of `entrainment.tongue`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import sympy as sp
    >>> import delaycc as dc
    >>> entrainment = dc.entrain("mackey_glass", {"x": sp.sin(dc.theta)}, strength_order=2)
    >>> ax = dc.plot.tongue(entrainment.tongue([0, 0.01, 0.02], (0.97, 1.03)))
    """
    _require(tongue, "bistable", "entrainment.tongue(...)")
    ax = axes(ax)
    for slices, text, color in (
        (tongue.locked, "locked", "#b9d5ea"),
        (tongue.bistable, "bistable", "C3"),
    ):
        for strengths, intervals in _bands(tongue.strengths, slices):
            low, high = np.transpose(intervals)
            ax.fill_betweenx(strengths, low, high, color=color, linewidth=1, label=text)
            text = "_"
    folds = _bounding_folds(tongue)
    if folds:
        ax.plot(*np.transpose(folds), ".", color="0.2", markersize=2.5, label="fold")
    text = "fails its check"
    for strength, locked, passed in zip(
        tongue.strengths, tongue.locked, tongue.checks, strict=True
    ):
        if passed is False:
            edges = np.ravel(locked or tongue.ratios)
            style: dict[str, Any] = dict(_FAILED, linestyle=":", linewidth=0.8, ms=4, label=text)
            ax.plot(edges, np.full(edges.size, strength), clip_on=False, **style)
            text = "_"
    ax.set(xlabel="frequency ratio", ylabel="strength", xlim=tongue.ratios)
    ax.margins(y=0)
    ax.ticklabel_format(axis="x", useOffset=False)
    _legend(ax)
    return ax


def _bands(
    strengths: Iterable[float], slices: Iterable[Sequence[_Interval]]
) -> Iterator[tuple[Sequence[float], Sequence[_Interval]]]:
    """The parts of a region, each as some strengths with one interval of ratios at each."""
    rows = list(zip(strengths, slices, strict=True))
    # Neighbouring strengths with equally many intervals are joined in order.
    for count, group in groupby(rows, lambda row: len(row[1])):
        heights, intervals = zip(*group, strict=True)
        for k in range(count):
            yield heights, [row[k] for row in intervals]
    # Where the region splits or merges, the intervals that overlap are joined.
    for (lower, before), (upper, after) in pairwise(rows):
        if len(before) != len(after):
            for first, second in product(before, after):
                if first[0] <= second[1] and second[0] <= first[1]:
                    yield (lower, upper), (first, second)


def _bounding_folds(tongue: Tongue) -> list[tuple[float, float]]:
    """(ratio, strength) of each fold at the edge of a locked or a bistable interval."""
    near, found = _ON_EDGE * (tongue.ratios[1] - tongue.ratios[0]), []
    for k, strength in enumerate(tongue.strengths):
        edges = np.ravel(tongue.locked[k] + tongue.bistable[k])
        found += [(r, strength) for r in tongue.folds[k] if (np.abs(edges - r) <= near).any()]
    return found


def _column(entrainment: Entrainment, quantity: str, which: Any) -> tuple[int, str]:
    """Where a quantity is in its array, and its label."""
    model, modes = entrainment.reduction.system.model, entrainment.reduction.modes
    if quantity == "phase":
        return 0, label(entrainment.variables[0])
    count = modes if quantity == "amplitude" else len(model.states)
    if not isinstance(which, int) and quantity != "amplitude":
        which = model.index(which)
    if not isinstance(which, int) or not 0 <= which < count:
        raise ArgumentError(
            f"There is no {quantity} number {which!r}: there are {count}, counted from 0. Plot "
            "another quantity, or change `which`."
        )
    if quantity == "amplitude":
        return which, label(entrainment.variables[1 + which])
    return which, f"{quantity} of {label(model.state_names[which])}"


def _legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")


def _require(result: Any, attribute: str, maker: str) -> None:
    if not hasattr(result, attribute):
        raise ArgumentError(f"Expected the result of {maker}, not {reprlib.repr(result)}.")
