"""Plots of one oscillator: its time course, its cycle, and its Floquet modes."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from sympy.core.function import AppliedUndef

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.errors import ArgumentError
from delaycc.model.symbols import fresh_name, t
from delaycc.plot.style import axes, label
from delaycc.reduction.result import ReducedTrajectory
from delaycc.stages.arguments import real, whole
from delaycc.stages.cycle import Cycle, as_cycle, profile_of
from delaycc.stages.simulation import Trajectory
from delaycc.stages.spectrum import FloquetMode, Spectrum, floquet, trivial_mode
from delaycc.stages.system import System, field_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 8  # by default: more states than this could not be told apart
_SMOOTH = 400  # points that make a curve over one period look smooth


class StatePlane:
    """The two coordinates in which a cycle is drawn, each a state at some delay.

    Two `states` are drawn against each other, and one against its own past. By default these are
    the first state and its past, or for an equation with no delay the first two states.
    """

    def __init__(self, own: Cycle, states: Any, delay: float | None) -> None:
        system, field = own.system, field_of(own.system)
        count = 1 if field.reach() or delay is not None else 2
        chosen = list(range(count)) if states is None else _indices(system, states)
        if len(chosen) not in (1, 2):
            raise ArgumentError(f"A plane shows one state or two, not {len(chosen)}.")
        self.states = chosen[0], chosen[-1]
        names = [label(system.model.state_names[state]) for state in self.states]
        if delay is None:
            # With no discrete delay, a quarter of the period opens the loop best.
            delay = 0.0 if len(chosen) == 2 else field.embedding_lag(chosen[0]) or own.period / 4
        self.delay = real(delay, "delay", 0)
        named = [p for p, value in system.parameters.items() if value == self.delay]
        named = [p for p in named if any(_is_delay(p, rhs) for rhs in system.model.rhs)]
        lag = label(named[0]) if named else f"{self.delay:.4g}"
        past = f"($t$ − {lag})" if self.delay else "($t$)"
        self.labels = {"xlabel": f"{names[0]}($t$)", "ylabel": names[1] + past}

    def points(self, at: Any) -> tuple[Array, Array]:
        """The coordinates, from a function that gives the states at a time σ <= 0."""
        return at(0.0)[..., self.states[0]], at(-self.delay)[..., self.states[1]]


def _is_delay(parameter: Any, rhs: Any) -> bool:
    return any(call.args[0] == t - parameter for call in rhs.atoms(AppliedUndef))


def _indices(system: System, states: Any) -> list[int]:
    if states is None:
        return list(range(min(len(system.states), _MOST_CURVES)))
    several = isinstance(states, Sequence) and not isinstance(states, str)
    return [system.model.index(state) for state in (states if several else [states])]


def _curves(
    ax: Axes, system: System, x: Array, values: Array, states: Any, style: dict[str, Any]
) -> str:
    """Draw one curve for each state, or two if complex. Returns the name of a lone state."""
    chosen = _indices(system, states)
    names = [label(system.model.state_names[state]) for state in chosen]
    for state, name in zip(chosen, names, strict=True):
        if np.iscomplexobj(values):
            (line,) = ax.plot(x, values[:, state].real, **{"label": f"Re {name}", **style})
            ax.plot(x, values[:, state].imag, "--", label=f"Im {name}", color=line.get_color())
        else:
            ax.plot(x, values[:, state], **{"label": name, **style})
    if len(chosen) > 1 or np.iscomplexobj(values) or "label" in style:
        ax.legend()
    ax.margins(x=0)
    return names[0] if len(names) == 1 else ""


def time_course(
    trajectory: Trajectory | ReducedTrajectory, states: Any = None, *, ax: Axes | None = None,
    **style: Any,
) -> Axes:  # fmt: skip
    """Some states against time, from a full or a reduced simulation. `style` goes to `ax.plot`."""
    if isinstance(trajectory, ReducedTrajectory):
        system, values = trajectory.reduction.system, trajectory.states
    elif isinstance(trajectory, Trajectory):
        system, values = trajectory.system, trajectory.x
    else:
        raise ArgumentError(
            f"Expected the result of dc.simulate or reduction.simulate, not "
            f"{reprlib.repr(trajectory)}."
        )
    name = _curves(ax := axes(ax), system, trajectory.t, values, states, style)
    ax.set(xlabel="$t$", ylabel=name or "state")
    return ax


def cycle(
    cycle: Any, states: Any = None, *, delay: float | None = None, ax: Axes | None = None,
    **style: Any,
) -> Axes:  # fmt: skip
    """The cycle in the plane (x(t), x(t − delay)), or in that of two states. A dot marks φ = 0."""
    own = as_cycle(cycle)
    plane, phi = StatePlane(own, states, delay), phases_for(own)
    phi = np.union1d(phi, (phi + plane.delay) % own.period)
    x, y = plane.points(lambda sigma: own(phi + sigma))
    ax = axes(ax)
    dashed = not (own.stable or {"ls", "linestyle"} & style.keys())
    (line,) = ax.plot(x, y, "--" * dashed, **style)
    ax.plot(x[0], y[0], "o", color=line.get_color(), markersize=4)
    ax.set(**plane.labels)
    return ax


def phases_for(own: Cycle) -> Array:
    return np.union1d(np.linspace(0, own.period, _SMOOTH), fine_times(profile_of(own)) % own.period)


def multipliers(spectrum: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The Floquet multipliers of a spectrum, or of an earlier result, with the unit circle."""
    own = getattr(spectrum, "spectrum", spectrum)
    values = (own if isinstance(own, Spectrum) else floquet(own)).multipliers
    ax, circle = axes(ax), np.exp(1j * np.linspace(0, 2 * np.pi, _SMOOTH))
    ax.plot(circle.real, circle.imag, color="0.6", linewidth=0.8)
    ax.axhline(0, color="0.85", linewidth=0.6, zorder=0)
    ax.axvline(0, color="0.85", linewidth=0.6, zorder=0)
    ax.plot(values.real, values.imag, "o", **style)
    ax.set(xlabel="Re multiplier", ylabel="Im multiplier", aspect="equal")
    return ax


def _mode(source: Any, mode: int) -> tuple[Cycle, FloquetMode]:
    own, spectrum = as_cycle(source), getattr(source, "spectrum", source)
    if isinstance(spectrum, Spectrum) and whole(mode, "mode", 0) < len(spectrum):
        return own, spectrum[mode]
    if whole(mode, "mode", 0) == 0:
        return own, FloquetMode(trivial_mode(own))
    spectrum = floquet(own, mode + 1)
    if mode >= len(spectrum):
        raise ArgumentError(f"This cycle has modes 0 to {len(spectrum) - 1}, and no mode {mode}.")
    return own, spectrum[mode]


def _against_phase(
    source: Any, mode: int, adjoint: bool, states: Any, ax: Axes | None, style: dict[str, Any]
) -> Axes:
    own, found = _mode(source, mode)
    phi = phases_for(own)
    values = found.adjoint(phi) if adjoint else found.eigenfunction(phi)
    ax = axes(ax)
    ax.axhline(0, color="0.85", linewidth=0.6, zorder=0)
    name = _curves(ax, own.system, phi, values, states, style)
    title = f"$q_{{{mode}}}{'^*' * adjoint}(0)$"
    ax.set(
        xlabel=label(fresh_name("phi", own.system.model.names)),
        ylabel=f"{title} for {name}" if name else title,
    )
    return ax


def eigenfunction(
    spectrum: Any, mode: int = 1, states: Any = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """A mode's eigenfunction at σ = 0 against the phase. An imaginary part is dashed."""
    return _against_phase(spectrum, mode, False, states, ax, style)


def response(
    spectrum: Any, mode: int = 0, states: Any = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """A mode's response to a kick, against the phase. Mode 0 gives the phase response curve."""
    return _against_phase(spectrum, mode, True, states, ax, style)
