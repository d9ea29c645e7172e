"""Simulation of the reduced equations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array
from delaycc.engine.integrate.history import constant_past
from delaycc.engine.integrate.integrator import Breakdown, Integrator
from delaycc.errors import ArgumentError, OutOfRangeError, warn
from delaycc.model.arguments import ForcingLike
from delaycc.model.symbols import t
from delaycc.reduction.equations.native import native_structure, reduced_code
from delaycc.reduction.equations.structure import variable_names
from delaycc.reduction.frames.angles import Angles
from delaycc.reduction.frames.frame import Frame
from delaycc.reduction.locate.location import Location
from delaycc.stages.arguments import real_array
from delaycc.stages.conserving import require_conserving
from delaycc.stages.forcing import Forcing, perturbation
from delaycc.stages.runs import Dense, Tolerances, run

# With at least this many steps in a turn, none can leap over a whole feature of the responses.
_STEPS_PER_TURN = 4
# The absolute tolerance of R is the relative one at this part of the oscillation's size.
_SMALL_AMPLITUDE = 1e-3
# After every so many steps, a run is checked for an amplitude that has run away.
_STEPS_PER_CHECK = 5000

# A point (φ, R): a number, a pair, a flat sequence or a located history.
InitialLike: TypeAlias = ArrayLike | Sequence[ArrayLike] | Location


def _numbers(initial: InitialLike) -> Array:
    if hasattr(initial, "phase") and hasattr(initial, "amplitude"):
        initial = initial.phase, initial.amplitude
    parts = initial if isinstance(initial, tuple | list) else [initial]
    return np.concatenate([[], *(real_array(part, "initial").ravel() for part in parts)])


def _start(frame: Frame, initial: InitialLike, size: int) -> Array:
    """The first `size` of (φ, R...), and then any angles. By default these are the cycle's, ωφ."""
    if frame.angles is None:
        return initial_point(frame, initial, size)
    numbers, first = _numbers(initial), 1 + frame.modes
    if numbers.size == first + frame.angles.count:
        return np.append(numbers[:size], numbers[first:])
    point = initial_point(frame, numbers, size)
    located = getattr(initial, "theta", None)
    return np.append(point, point[0] * frame.angles.rates if located is None else located)


def initial_point(frame: Frame, initial: InitialLike, size: int) -> Array:
    """(φ, R...) from a number, a pair, a flat sequence or a located history."""
    point = _numbers(initial)
    on_the_cycle = size == 1 and point.size == 2 and not point[1]
    if point.size not in (size, 1 + frame.modes) and not on_the_cycle:
        raise ArgumentError(
            f"initial must give {', '.join(frame.variables[:size])}: {size} numbers, not "
            f"{point.size}."
        )
    return point[:size]


def simulate_reduced(
    frame: Frame,
    at: Array,
    initial: InitialLike,
    forcing: ForcingLike | None,
    form: str,
    rtol: float,
) -> tuple[Array, Dense]:
    """(φ, R, θ) at the times `at`, and the dense output."""
    model = frame.model
    names = variable_names(frame, form)
    size = len(names) - len(frame.angle_variables)
    end = float(at[-1])
    start = _start(frame, initial, size)
    force = Forcing.of(model, forcing, at)
    if force.impulses.written:
        require_conserving(frame.cycle, perturbation(model, forcing))
    tolerances = Tolerances.checked(rtol, None, None, len(names))
    has_pole = frame.has_pole and form == "nonlinear"
    if has_pole and frame.denominator(start[0], start[1:size]) <= 0:
        raise _past_the_pole(frame, 0.0, start[:size])
    # The phase grows without bound, so its tolerance is absolute. So is that of R, which may be 0.
    units = np.full(len(names), _SMALL_AMPLITUDE * frame.amplitude_unit)
    units[0] = frame.period / (2 * np.pi)
    if frame.angles is not None:
        units[size:] = _angle_units(frame, frame.angles)
    rate = tolerances.rtol / (1 + end / frame.period)

    atol = tolerances.rtol * units
    variables = tuple(map(sp.Function, names))
    factors = None
    if force.impulses.factors:
        structure = native_structure(frame, [variable(t) for variable in variables], angles=True)
        on_manifold = tuple(map(structure.on_manifold, force.impulses.factors))
        factors = lowered(variables, on_manifold).bind(model.parameters)
    longest = tolerances.step_limit(end, any(term.has(t) for term in force.terms))
    solver = Integrator(
        reduced_code(frame, force.terms, form, angles=True).bind(model.parameters),
        names,
        constant_past(start, 1.0),
        start,
        rtol=rate,
        observed=factors,
        atol=atol,
        max_step=min(longest, frame.period / _STEPS_PER_TURN),
        stops=force.stops,
        steps_per_call=_STEPS_PER_CHECK,
    )
    impulses = {}
    if force.impulses.times.size:
        kicks = KickFlow(frame, form, names, np.unique(force.impulses.states), rate, atol)
        impulses = force.impulses.actions(solver, kicks)

    def hopeless(point: Array) -> bool:
        return size > 1 and frame.has_run_away(point[None, 1:size])

    try:
        values, dense = run(solver, at, impulses, True, hopeless=hopeless)
    except Breakdown:
        if has_pole or frame.beyond(solver.state[1:size]):
            raise _past_the_pole(frame, solver.time, solver.state[:size]) from None
        raise
    visited = np.vstack([dense.past.pieces[1:, 1:size, 0], values[:, 1:size]])
    if size > 1 and frame.doubtful(visited).any():
        first = np.append(dense.past.times[1:-1], at)[frame.doubtful(visited)].min()
        warn(
            f"From t = {first:.4g} the amplitude leaves the range {frame.range_text} in "
            f"which the series of order {frame.order} can be trusted. Weaken the forcing, or "
            "simulate the full equation."
        )
    return values, dense


def _angle_units(frame: Frame, angles: Angles) -> list[float]:
    """A radian, or for a translation the angle that moves some state by its unit."""
    return [
        1.0 if one.matrix is not None else 1 / np.abs(one.offset / frame.orbit.scale).max()
        for one in angles.generators
    ]


class KickFlow:
    """Takes (φ, R) through a jump J of the `kicked` states.

    An impulse is the limit of short pulses, so the point follows (φ, R)' = response(φ, R) · J for a
    unit of time. J is held in further states that never change, so one solver serves every impulse.
    """

    def __init__(
        self, frame: Frame, form: str, names: Sequence[str], kicked: Array, rtol: float, atol: Array
    ) -> None:
        self._frame, self._kicked = frame, kicked
        all_names = [*names, *(f"the jump of {frame.model.state_names[i]}" for i in kicked)]
        states = tuple(map(sp.Function, all_names))
        terms = [sp.S.Zero] * len(frame.model.states)
        for i, size in zip(kicked, states[len(names) :], strict=True):
            terms[i] = size(t)
        structure = native_structure(frame, [state(t) for state in states[: len(names)]], True)
        slopes = (*structure.right_hand_sides(terms, form, drift=False), *[sp.S.Zero] * kicked.size)
        origin = np.zeros(len(states))
        self._solver = Integrator(
            lowered(states, slopes).bind({}),
            all_names,
            constant_past(origin, 1.0),
            origin,
            rtol=rtol,
            atol=np.append(atol, np.ones(kicked.size)),
            steps_per_call=_STEPS_PER_CHECK,
        )

    def __call__(self, point: Array, jump: Array) -> Array:
        solver = self._solver
        solver.kick(np.concatenate([point, jump[self._kicked]]))
        end = solver.time + 1
        size = point.size - len(self._frame.angle_variables)
        while not solver.advance(end):
            solver.forget(solver.time)
            if size > 1 and self._frame.has_run_away(solver.state[None, 1:size]):
                raise Breakdown("An impulse takes the amplitude out of range.")
        return solver.state[: point.size]


def _past_the_pole(frame: Frame, time: float, point: Array) -> OutOfRangeError:
    amplitude = ", ".join(f"{value:.4g}" for value in point[1:])
    other = f", try {frame.alternative}," if frame.alternative else ""
    if frame.beyond(point[1:]):
        cause = f"they hold for amplitudes in {frame.range_text}"
    else:
        cause = (
            "there the state rebuilt from them, or the forcing, makes the right-hand side singular"
        )
    return OutOfRangeError(
        f"The reduced equations break down at t = {time:.6g}, at the amplitude {amplitude}; "
        f"{cause}. Weaken the forcing{other} or simulate the full equation."
    )
