"""Plots of coupled units."""

from __future__ import annotations

import reprlib
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from delaycc.errors import ArgumentError
from delaycc.plot.style import axes, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FRACTIONS = {0.0: "0", 0.25: "$T/4$", 0.5: "$T/2$", 0.75: "$3T/4$", 1.0: "$T$"}


def _require(result: Any, attribute: str, source: str) -> None:
    if not hasattr(result, attribute):
        raise ArgumentError(f"This plot needs the result of {source}, not {reprlib.repr(result)}.")


def interaction(coupling: Any, ax: Axes | None = None) -> Axes:
    """H(ψ), and H(−ψ) − H(ψ), the rate of a pair's phase difference at unit strength.

    Where that falls through zero, a weakly coupled pair with a positive strength locks.
    """
    _require(coupling, "interaction", "dc.couple")
    ax, name = axes(ax), label(coupling._psi)
    psi = np.linspace(0, coupling.period, 801)
    values = coupling.interaction(psi)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.plot(psi, values, label=f"$H$({name})")
    ax.plot(psi, values[::-1] - values, "--", label=f"$H$(−{name}) − $H$({name})")
    ax.set(xlabel=f"phase difference {name}", ylabel="rate", xlim=(0, coupling.period))
    ax.legend()
    return ax


def pair_branches(branches: Any, ax: Axes | None = None, *, show: str = "phase_difference") -> Axes:
    """The "phase_difference" or "frequency" of a pair's locked states: solid where stable."""
    _require(branches, "over", "coupling.branches")
    if show not in ("phase_difference", "frequency"):
        raise ArgumentError(f'show must be "phase_difference" or "frequency", not {show!r}.')
    ax, period, named = axes(ax), branches.coupling.period, set()
    for branch in branches.branches:
        y = branch.frequency if show == "frequency" else branch.phase_difference / period
        special = np.array([bool(kind) for kind in branch.kinds])
        # A special point is on the boundary, so a stretch takes its stability from its other end.
        stable = np.where(special[:-1], branch.stable[1:], branch.stable[:-1])
        ends = [0, *(1 + np.flatnonzero(np.diff(stable))), stable.size] if stable.size else []
        for copy in [y, y + 1] if show != "frequency" and not y.any() else [y]:
            for start, end in pairwise(ends):
                name = "stable" if stable[start] else "unstable"
                ax.plot(
                    branch.values[start : end + 1], copy[start : end + 1],
                    "C0-" if stable[start] else "C3--", linewidth=2.2 if stable[start] else 1.1,
                    label=None if name in named else name,
                )  # fmt: skip
                named.add(name)
            ax.plot(branch.values[special], copy[special], "ko", markersize=3.5)
    over = branches.over if branches.over in ("strength", "delay") else label(branches.over)
    ax.set(xlabel=over, ylabel=show.replace("_", " "), xlim=branches.span)
    if show != "frequency":
        ax.set_yticks(list(_FRACTIONS), list(_FRACTIONS.values()))
        ax.set_ylim(-0.04, 1.04)
    ax.legend()
    return ax


def order_parameter(trajectory: Any, ax: Axes | None = None) -> Axes:
    """The order parameter of a network's run over time. Runs on one `ax` are named by level."""
    _require(trajectory, "order_parameter", "network.simulate")
    ax = axes(ax)
    ax.plot(trajectory.t, trajectory.order_parameter, label=trajectory.level)
    ax.set(xlabel="$t$", ylabel="order parameter $r$", ylim=(0, 1.03))
    ax.legend()
    return ax
