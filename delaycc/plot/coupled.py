"""Plots of coupled units."""

from __future__ import annotations

import math
import reprlib
from typing import TYPE_CHECKING

import numpy as np

from delaycc.analysis.bifurcations.branch import special_rows
from delaycc.analysis.coupling.result import Coupling, NetworkTrajectory, PairBranches, psi_symbol
from delaycc.analysis.coupling.unequal import UnequalCoupling
from delaycc.analysis.coupling.unequal_pair import PairTrajectory
from delaycc.errors import ArgumentError
from delaycc.plot.style import axes, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The name, the style and the width of a line, by whether its states are stable.
_STRETCHES = {True: ("stable", "C0-", 2.2), False: ("unstable", "C3--", 1.1)}
_FRACTIONS = {0.0: "0", 0.25: "$T/4$", 0.5: "$T/2$", 0.75: "$3T/4$", 1.0: "$T$"}


def _require(result: object, attribute: str, source: str) -> None:
    if not hasattr(result, attribute):
        raise ArgumentError(f"This plot needs the result of {source}, not {reprlib.repr(result)}.")


def interaction(coupling: Coupling | UnequalCoupling, ax: Axes | None = None) -> Axes:
    """H(ψ), and H(−ψ) − H(ψ), the rate of a pair's phase difference at unit strength.

    Where that falls through zero, a weakly coupled pair with a positive strength locks.
    Unequal units have an H each, and lock where the strength times that rate cancels the detuning.

    Parameters
    ----------
    coupling : Coupling or UnequalCoupling
        The result of `couple`.
    ax : matplotlib.axes.Axes, optional
        Where to draw, by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import delaycc as dc
    >>> coupling = dc.couple("cubic", {"x": dc.other("x")(dc.t)})
    >>> ax = dc.plot.interaction(coupling)
    """
    _require(coupling, "interaction", "dc.couple")
    ax = axes(ax)
    psi = np.linspace(0, coupling.period, 801)
    values = coupling.interaction(psi)
    ax.axhline(0, color="0.7", linewidth=0.8)
    if isinstance(coupling, UnequalCoupling):
        name = r"$\psi$"
        ratio = 1 + coupling.detuning
        second = ratio * coupling.interaction(-psi / ratio, unit=1)
        ax.plot(psi, values, label="effect on unit 0")
        ax.plot(psi, second, label="effect on unit 1")
        ax.plot(psi, second - values, "--", label=f"effect on {name}")
    else:
        name = label(psi_symbol(coupling))
        ax.plot(psi, values, label=f"$H$({name})")
        ax.plot(psi, values[::-1] - values, "--", label=f"$H$(−{name}) − $H$({name})")
    ax.set(xlabel=f"phase difference {name}", ylabel="rate", xlim=(0, coupling.period))
    ax.legend()
    return ax


def pair_branches(
    branches: PairBranches, ax: Axes | None = None, *, show: str = "phase_difference"
) -> Axes:
    """A pair's locked states along their branches: solid where stable, and dashed where not.

    Parameters
    ----------
    branches : PairBranches
        The result of `Coupling.branches`.
    ax : matplotlib.axes.Axes, optional
        Where to draw, by default in a new figure.
    show : {"phase_difference", "frequency"}
        What the vertical axis shows.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import delaycc as dc
    >>> coupling = dc.couple("cubic", {"x": dc.other("x")(dc.t)})
    >>> ax = dc.plot.pair_branches(coupling.branches("strength", (0.01, 0.011)))
    """
    _require(branches, "over", "coupling.branches")
    if show not in ("phase_difference", "frequency"):
        raise ArgumentError(f'show must be "phase_difference" or "frequency", not {show!r}.')
    ax = axes(ax)
    named = set()
    for branch in branches.branches:
        if show == "frequency":
            curves = [branch.frequency]
        else:
            share = np.unwrap(branch.phase_difference / branches.coupling.period, period=1)
            # A branch that passes 0 comes in again at T, and the states in phase are at both.
            turns = range(math.ceil(-share.max()), math.floor(1 - share.min()) + 1)
            curves = [share + turn for turn in turns]
        special = special_rows(branch)
        for curve in curves:
            for stable, rows in branch.stretches():
                name, style, width = _STRETCHES[stable]
                legend = None if name in named else name
                ax.plot(branch.values[rows], curve[rows], style, linewidth=width, label=legend)
                named.add(name)
            ax.plot(branch.values[special], curve[special], "ko", markersize=3.5)
    over = (
        branches.over
        if branches.over in ("strength", "delay", "detuning")
        else label(branches.over)
    )
    ax.set(xlabel=over, ylabel=show.replace("_", " "), xlim=branches.span)
    ax.locator_params(axis="x", nbins=5)
    if show != "frequency":
        ax.set_yticks(list(_FRACTIONS), list(_FRACTIONS.values()))
        ax.set_ylim(-0.04, 1.04)
    ax.legend()
    return ax


def order_parameter(trajectory: NetworkTrajectory | PairTrajectory, ax: Axes | None = None) -> Axes:
    """The order parameter of a network's run over time. Runs on one `ax` are named by level.

    Parameters
    ----------
    trajectory : NetworkTrajectory or PairTrajectory
        The result of `Network.simulate` or `UnequalPair.simulate`.
    ax : matplotlib.axes.Axes, optional
        Where to draw, by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import delaycc as dc
    >>> coupling = dc.couple("cubic", {"x": dc.other("x")(dc.t)})
    >>> ax = dc.plot.order_parameter(coupling.pair(0.01).simulate([0, 50], [0, 2]))
    """
    _require(trajectory, "order_parameter", "network.simulate")
    ax = axes(ax)
    ax.plot(trajectory.t, trajectory.order_parameter, label=trajectory.level)
    ax.set(xlabel="$t$", ylabel="order parameter $r$", ylim=(0, 1.03))
    ax.legend()
    return ax
