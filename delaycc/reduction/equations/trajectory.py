"""Simulation of the reduced equations."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.history import constant_past
from delaycc.engine.integrate.integrator import Breakdown, Integrator
from delaycc.errors import ArgumentError, OutOfRangeError, warn
from delaycc.model.symbols import t
from delaycc.reduction.equations.native import reduced_code
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.arguments import real_array
from delaycc.stages.forcing import Forcing
from delaycc.stages.runs import Dense, Tolerances, run

_STEPS_PER_TURN = 4  # at least, so that no step can leap over a whole feature of the responses


def initial_point(frame: Frame, initial: Any, size: int) -> Array:
    """(φ, R...) from a number, a pair, a flat sequence or a located history."""
    if hasattr(initial, "phase"):
        initial = initial.phase, initial.amplitude
    parts = initial if isinstance(initial, tuple | list) else [initial]
    point = np.concatenate([[], *(real_array(part, "initial").ravel() for part in parts)])
    if point.size not in (size, 1 + frame.modes) and not (
        size == 1 and point.size == 2 and not point[1]
    ):
        raise ArgumentError(
            f"initial must give {', '.join(frame.variables[:size])}: {size} numbers, not "
            f"{point.size}."
        )
    return point[:size]


def simulate_reduced(
    frame: Frame, at: Array, initial: Any, forcing: Any, form: str, rtol: float
) -> tuple[Array, Dense]:
    """(φ, R) at the times `at`, and the dense output."""
    model = frame.model
    names, end = frame.variables[: 1 if form == "phase" else None], float(at[-1])
    start, force = initial_point(frame, initial, len(names)), Forcing.of(model, forcing, end)
    tolerances = Tolerances.checked(rtol, None, None, len(names))
    sheared = frame.has_pole and form == "nonlinear"
    if sheared and frame.denominator(start[0], start[1:]) <= 0:
        raise _past_the_pole(frame, 0.0, start)
    # The phase grows without bound, so its tolerance is absolute. So is that of R, which may be 0.
    units = np.array(
        [frame.period / (2 * np.pi), *[1e-3 * frame.amplitude_unit] * (len(names) - 1)]
    )
    rate = tolerances.rtol / (1 + end / frame.period)

    def integrator(field: Field, point: Array, max_step: float, stops: Array | None) -> Integrator:
        return Integrator(
            field,
            names,
            constant_past(point, 1.0),
            point,
            rtol=rate,
            atol=tolerances.rtol * units,
            max_step=max_step,
            stops=stops,
        )

    def kick(jump: Array, point: Array) -> Array:
        """An impulse is the limit of short pulses, so the state follows the response through it."""
        sizes = sp.symbols(f"jump:{jump.size}", cls=sp.Dummy)
        terms = [size if value else sp.S.Zero for size, value in zip(sizes, jump, strict=True)]
        field = reduced_code(frame, terms, form, drift=False).bind(
            dict(zip(sizes, jump.tolist(), strict=True))
        )
        return run(integrator(field, point, np.inf, None), np.ones(1), {}, False)[1].last

    field = reduced_code(frame, force.terms, form).bind(model.parameters)
    longest = tolerances.step_limit(end, any(term.has(t) for term in force.terms))
    solver = integrator(field, start, min(longest, frame.period / _STEPS_PER_TURN), force.stops)
    try:
        values, dense = run(
            solver, at, {time: partial(kick, jump) for time, jump in force.impulses.items()}, True
        )
    except Breakdown:
        if sheared or frame.beyond(solver.state[1:]):
            raise _past_the_pole(frame, solver.time, solver.state) from None
        raise
    visited = np.vstack([dense.past.pieces[1:, 1:, 0], values[:, 1:]])
    if len(names) > 1 and (beyond := frame.untrusted(visited)).any():
        first = np.append(dense.past.times[1:-1], at)[beyond].min()
        warn(
            f"From t = {first:.4g} the amplitude leaves the range {frame.range_text} in "
            f"which the series of order {frame.order} can be trusted. Weaken the forcing, or "
            "simulate the full equation."
        )
    return values, dense


def _past_the_pole(frame: Frame, time: float, point: Array) -> OutOfRangeError:
    amplitude = ", ".join(f"{value:.4g}" for value in point[1:])
    other = f", try {frame.alternative}," if frame.alternative else ""
    cause = (
        f"they hold for amplitudes in {frame.range_text}" if frame.beyond(point[1:])
        else "there the state rebuilt from them, or the forcing, makes the right-hand side singular"
    )  # fmt: skip
    return OutOfRangeError(
        f"The reduced equations break down at t = {time:.6g}, at the amplitude {amplitude}; "
        f"{cause}. Weaken the forcing{other} or simulate the full equation."
    )
