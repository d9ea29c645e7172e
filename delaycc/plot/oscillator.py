"""Plots of one oscillator: its time course, its cycle, and its Floquet modes."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.periodic.landmarks import fine_times
from delaycc.engine.periodic.winding import unwound
from delaycc.engine.symmetry.aligning import rotations_of
from delaycc.errors import ArgumentError
from delaycc.model.arguments import StateKey
from delaycc.model.symbols import fresh_name, t
from delaycc.plot.panels import can_divide, size_groups, stacked_panels, tiled_panels
from delaycc.plot.style import axes, label
from delaycc.reduction.driver import ReductionLike
from delaycc.reduction.equations.zeros import vanishing_states
from delaycc.reduction.result import ReducedTrajectory
from delaycc.stages.arguments import real, whole
from delaycc.stages.cycle import (
    Cycle,
    CycleLike,
    any_cycle,
    profile_of,
    solved_cycle,
    stored_orbit,
    trivial_mode,
)
from delaycc.stages.simulation import Trajectory
from delaycc.stages.spectrum import FloquetMode, Spectrum, floquet, modes_of_spectrum
from delaycc.stages.system import System, field_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More states than this could not be told apart, so by default no more are drawn.
_MOST_CURVES = 8
# So many points make a curve over one period look smooth.
_SMOOTH = 400

# One state or several, each as its function or its name.
StatesLike: TypeAlias = StateKey | Sequence[StateKey]
# A spectrum, a result that has one, or anything that `floquet` takes.
SpectrumLike: TypeAlias = Spectrum | ReductionLike


class StatePlane:
    """The two coordinates in which a cycle is drawn, each a state at some delay.

    Two `states` are drawn against each other, and one against its own past. By default these are
    the first state and its past, or for an equation with no delay the first two states.
    """

    def __init__(self, cycle: Cycle, states: StatesLike | None, delay: float | None) -> None:
        system = cycle.system
        field = field_of(system)
        has_past = field.reach() or field.varying or len(system.states) == 1
        count = 1 if has_past or delay is not None else 2
        chosen = list(range(count)) if states is None else _indices(system, states)
        stored = stored_orbit(cycle)
        if states is None and not stored.free and stored.winding is not None:
            # In a steady rotation only the angles move.
            chosen = [int(np.argmax(stored.winding != 0))]
        if len(chosen) not in (1, 2):
            raise ArgumentError(f"A plane shows one state or two, not {len(chosen)}.")
        self.states = chosen[0], chosen[-1]
        names = [label(system.model.state_names[state]) for state in self.states]
        if delay is None:
            # With no discrete delay, a quarter of the period opens the loop best.
            delay = 0.0 if len(chosen) == 2 else field.embedding_lag(chosen[0]) or cycle.period / 4
        self.delay = real(delay, "delay", 0)
        named = [p for p, value in system.parameters.items() if value == self.delay]
        named = [p for p in named if any(_is_delay(p, rhs) for rhs in system.model.rhs)]
        lag = label(named[0]) if named else f"{self.delay:.4g}"
        past = f"($t$ − {lag})" if self.delay else "($t$)"
        self.labels = {"xlabel": f"{names[0]}($t$)", "ylabel": names[1] + past}
        if rotations_of(stored):
            self.labels["xlabel"] += ", in the frame that turns with the wave"

    def points(self, at: Callable[[float], Array]) -> tuple[Array, Array]:
        """The coordinates, from a function that gives the states at a time σ <= 0."""
        return at(0.0)[..., self.states[0]], at(-self.delay)[..., self.states[1]]


def _is_delay(parameter: sp.Symbol, rhs: sp.Expr) -> bool:
    return any(call.args[0] == t - parameter for call in rhs.atoms(AppliedUndef))


def _indices(system: System, states: StatesLike | None) -> list[int]:
    if states is None:
        return list(range(min(len(system.states), _MOST_CURVES)))
    several = isinstance(states, Sequence) and not isinstance(states, str)
    return [system.model.index(state) for state in (states if several else [states])]


def _curves(
    ax: Axes | None,
    system: System,
    x: Array,
    values: Array,
    states: StatesLike | None,
    style: dict[str, Any],
    titles: tuple[str, str],
) -> Axes:
    """Draw one curve for each state, or two if complex, and return the first panel.

    `titles` are those of x and of the values. The second is empty for the states themselves.
    """
    chosen = _indices(system, states)
    names = [system.model.state_names[state] for state in chosen]
    values = values[:, chosen]
    panels = stacked_panels(ax, names, values)
    xlabel, quantity = titles
    for panel, members in panels:
        if quantity:
            panel.axhline(0, color="0.85", linewidth=0.6, zorder=0)
        for k in members:
            _curve(panel, x, values[:, k], label(names[k]), style)
        if len(panels) > 1:
            panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")
        elif len(members) > 1 or np.iscomplexobj(values) or "label" in style:
            panel.legend()
        panel.margins(x=0)
        if len(members) == 1:
            name = label(names[members[0]])
            panel.set_ylabel(f"{quantity} for {name}" if quantity else name)
        else:
            panel.set_ylabel(quantity or "state")
    panels[-1][0].set_xlabel(xlabel)
    return panels[0][0] if ax is None else ax


def _curve(ax: Axes, x: Array, values: Array, name: str, style: dict[str, Any]) -> None:
    if np.iscomplexobj(values):
        (line,) = ax.plot(x, values.real, **{"label": f"Re {name}", **style})
        ax.plot(x, values.imag, "--", label=f"Im {name}", color=line.get_color())
    else:
        ax.plot(x, values, **{"label": name, **style})


def time_course(
    trajectory: Trajectory | ReducedTrajectory,
    states: StatesLike | None = None,
    *,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Some states against time.

    Parameters
    ----------
    trajectory : Trajectory or ReducedTrajectory
        A full or a reduced simulation.
    states : state or sequence of states, optional
        The states to draw, or their names. By default these are the first eight.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default this is a new figure, in which states of different sizes have
        their own panels.
    **style
        Passed on to `ax.plot`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on, or the top one of several panels.

    Examples
    --------
    >>> import delaycc as dc
    >>> ax = dc.plot.time_course(dc.simulate("gene", [0, 0.5, 1]))
    """
    if isinstance(trajectory, ReducedTrajectory):
        system, values = trajectory.reduction.system, trajectory.states
    elif isinstance(trajectory, Trajectory):
        system, values = trajectory.system, trajectory.x
    else:
        raise ArgumentError(
            f"Expected the result of dc.simulate or reduction.simulate, not "
            f"{reprlib.repr(trajectory)}."
        )
    return _curves(ax, system, trajectory.t, values, states, style, ("$t$", ""))


def cycle(
    cycle: CycleLike,
    states: StatesLike | None = None,
    *,
    delay: float | None = None,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """The cycle in the plane (x(t), x(t − delay)), or in that of two states.

    A dot marks φ = 0, and an unstable cycle is dashed. With neither `states` nor `ax`, a delay
    equation whose states differ in size gets one such plane for each of its first eight states. A
    modulated wave is drawn in the frame that turns with it, where it closes.

    Parameters
    ----------
    cycle : Cycle, System, Model or str
        The cycle, or anything from which `limit_cycle` finds it.
    states : state or sequence of states, optional
        Two states are drawn against each other, and one against its past. By default this is the
        first state, or for an equation with no delay the first two.
    delay : float, optional
        How far in the past the second coordinate is read. For one state the default is a delay of
        the model, or else a quarter of the period.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default this is a new figure.
    **style
        Passed on to `ax.plot`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on, or the first of several panels.

    Examples
    --------
    >>> import delaycc as dc
    >>> ax = dc.plot.cycle("gene")
    """
    found = any_cycle(cycle)
    planes = [StatePlane(found, states, delay)]
    if states is None and len(set(planes[0].states)) == 1 and can_divide(ax):
        chosen = _indices(found.system, None)
        if len(size_groups(found(phases_for(found))[:, chosen])) > 1:
            names = found.system.model.state_names
            planes = [StatePlane(found, names[state], delay) for state in chosen]
    panels = tiled_panels(ax, len(planes))
    for panel, plane in zip(panels, planes, strict=True):
        _loop(panel, found, plane, style)
    return panels[0]


def _loop(ax: Axes, cycle: Cycle, plane: StatePlane, style: dict[str, Any]) -> None:
    phi = phases_for(cycle)
    phi = np.union1d(phi, (phi + plane.delay) % cycle.period)
    x, y = plane.points(lambda sigma: unwound(stored_orbit(cycle), phi + sigma))
    dashed = not (cycle.stable or {"ls", "linestyle"} & style.keys())
    (line,) = ax.plot(x, y, "--" if dashed else "", **style)
    ax.plot(x[0], y[0], "o", color=line.get_color(), markersize=4)
    ax.set(**plane.labels)


def phases_for(cycle: Cycle) -> Array:
    """Phases over one period that are close enough together to draw the cycle."""
    return np.union1d(
        np.linspace(0, cycle.period, _SMOOTH), fine_times(profile_of(cycle)) % cycle.period
    )


def multipliers(spectrum: SpectrumLike, *, ax: Axes | None = None, **style: object) -> Axes:
    """The Floquet multipliers, with the unit circle.

    A dotted circle shows where the multipliers of a neutral equation gather.

    Parameters
    ----------
    spectrum : Spectrum, Reduction, Cycle, System, Model or str
        The spectrum, a result that has one, or anything that `floquet` takes.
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
    >>> import delaycc as dc
    >>> ax = dc.plot.multipliers("gene")
    """
    source = getattr(spectrum, "spectrum", spectrum)
    found = source if isinstance(source, Spectrum) else floquet(source)
    values = found.multipliers
    ax = axes(ax)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, _SMOOTH))
    ax.plot(circle.real, circle.imag, color="0.6", linewidth=0.8)
    if field_of(found.system).neutral:
        inner = solved_cycle(found.cycle).multipliers.essential * circle
        ax.plot(inner.real, inner.imag, ":", color="0.6", linewidth=0.8)
    ax.axhline(0, color="0.85", linewidth=0.6, zorder=0)
    ax.axvline(0, color="0.85", linewidth=0.6, zorder=0)
    options: dict[str, Any] = style
    ax.plot(values.real, values.imag, "o", **options)
    ax.set(xlabel="Re multiplier", ylabel="Im multiplier", aspect="equal")
    return ax


def _mode(source: SpectrumLike, mode: int) -> tuple[Cycle, Mode]:
    cycle = any_cycle(source)
    spectrum = getattr(source, "spectrum", source)
    if isinstance(spectrum, Spectrum) and whole(mode, "mode", 0) < len(spectrum):
        return cycle, modes_of_spectrum(spectrum)[mode]
    if whole(mode, "mode", 0) == 0:
        return cycle, trivial_mode(cycle)
    spectrum = floquet(cycle, mode + 1)
    if mode >= len(spectrum):
        raise ArgumentError(f"This cycle has modes 0 to {len(spectrum) - 1}, and no mode {mode}.")
    return cycle, modes_of_spectrum(spectrum)[mode]


def _against_phase(
    source: SpectrumLike,
    mode: int,
    adjoint: bool,
    states: StatesLike | None,
    ax: Axes | None,
    style: dict[str, Any],
) -> Axes:
    cycle, found = _mode(source, mode)
    phi = phases_for(cycle)
    public = FloquetMode(found, stored_orbit(cycle))
    values = public.adjoint(phi) if adjoint else public.eigenfunction(phi)
    # A turning frame mixes the states, and a deep trough parts their sizes by many decades.
    comparable = not rotations_of(stored_orbit(cycle)) and found.cluster.equation.local is None
    if values.shape[1] > 1 and comparable:
        # Round-off would get a panel of its own, and look like a result there.
        values = np.where(vanishing_states(cycle, found, adjoint), 0, values)
    xlabel = label(fresh_name("phi", cycle.system.model.names))
    quantity = f"$q_{{{mode}}}^*(0)$" if adjoint else f"$q_{{{mode}}}(0)$"
    return _curves(ax, cycle.system, phi, values, states, style, (xlabel, quantity))


def eigenfunction(
    spectrum: SpectrumLike,
    mode: int = 1,
    states: StatesLike | None = None,
    *,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """A mode's eigenfunction at σ = 0 against the phase. An imaginary part is dashed.

    Parameters
    ----------
    spectrum : Spectrum, Reduction, Cycle, System, Model or str
        The spectrum, a result that has one, or anything that `floquet` takes.
    mode : int
        The mode. 0 is the trivial one, and 1 the slowest of the others.
    states : state or sequence of states, optional
        The states to draw, or their names. By default these are the first eight.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default this is a new figure, in which states of different sizes have
        their own panels.
    **style
        Passed on to `ax.plot`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on, or the top one of several panels.

    Examples
    --------
    >>> import delaycc as dc
    >>> ax = dc.plot.eigenfunction("gene")
    """
    return _against_phase(spectrum, mode, False, states, ax, style)


def response(
    spectrum: SpectrumLike,
    mode: int = 0,
    states: StatesLike | None = None,
    *,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """A mode's response to a kick, against the phase. Mode 0 gives the phase response curve.

    Parameters
    ----------
    spectrum : Spectrum, Reduction, Cycle, System, Model or str
        The spectrum, a result that has one, or anything that `floquet` takes.
    mode : int
        The mode. 0 is the trivial one, and 1 the slowest of the others.
    states : state or sequence of states, optional
        The states to draw, or their names. By default these are the first eight.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default this is a new figure, in which states of different sizes have
        their own panels.
    **style
        Passed on to `ax.plot`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on, or the top one of several panels.

    Examples
    --------
    >>> import delaycc as dc
    >>> ax = dc.plot.response("gene")
    """
    return _against_phase(spectrum, mode, True, states, ax, style)
