"""Simulation of the reduced equations."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from delaycc.engine.arrays import Array, cached, frozen
from delaycc.engine.field import Field
from delaycc.engine.history import constant_past
from delaycc.engine.integrator import Breakdown, Integrator
from delaycc.errors import ArgumentError, OutOfRangeError, warn
from delaycc.stages.arguments import output_times, real_array
from delaycc.stages.forcing import Forcing
from delaycc.stages.runs import Dense, Tolerances, run
from delaycc.stages.system import Result
from delaycc.symbolic.symbols import t

if TYPE_CHECKING:
    from delaycc.reduction.result import Reduction

_STEPS_PER_TURN = 4  # at least, so that no step can leap over a whole feature of the responses


class ReducedTrajectory(Result):
    """A solution of the reduced equations. The columns of `x` are φ and then the amplitudes.

    The phase is not wrapped. Call it for (φ, R) at any time that it covers.
    """

    reduction: Reduction
    t: Array
    x: Array
    _dense: Dense

    def __init__(self, reduction: Reduction, times: Array, x: Array, dense: Dense) -> None:
        self._set(reduction=reduction, t=frozen(times), x=frozen(x), _dense=dense)

    def __call__(self, time: ArrayLike) -> Array:
        return self._dense(time)

    @property
    def phase(self) -> Array:
        return self.x[:, 0]

    @property
    def amplitude(self) -> Array:
        """Of shape (times,) for one mode, and otherwise (times, modes)."""
        return self.x[:, 1] if self.x.shape[1] == 2 else self.x[:, 1:]

    @cached
    def states(self) -> Array:
        """The model's states rebuilt from (φ, R), with the shape (times, n)."""
        amplitudes = np.zeros((self.t.size, self.reduction.modes))
        amplitudes[:, : self.x.shape[1] - 1] = self.x[:, 1:]
        return frozen(self.reduction._frame.state(self.phase, amplitudes))

    def __repr__(self) -> str:
        names = ", ".join(self.reduction.variables[: self.x.shape[1]])
        return f"<ReducedTrajectory: {names} at {self.t.size} times up to {self.t[-1]:g}>"


def initial_point(reduction: Reduction, initial: Any, size: int) -> Array:
    """(φ, R...) from a number, a pair, a flat sequence or a located history."""
    if hasattr(initial, "phase"):
        initial = initial.phase, initial.amplitude
    parts = initial if isinstance(initial, tuple | list) else [initial]
    point = np.concatenate([[], *(real_array(part, "initial").ravel() for part in parts)])
    if point.size not in (size, 1 + reduction.modes) and not (
        size == 1 and point.size == 2 and not point[1]
    ):
        raise ArgumentError(
            f"initial must give {', '.join(reduction.variables[:size])}: {size} numbers, not "
            f"{point.size}."
        )
    return point[:size]


def simulate_reduced(
    reduction: Reduction, times: ArrayLike, initial: Any, forcing: Any, form: str, rtol: float
) -> ReducedTrajectory:
    model, at = reduction.system.model, output_times(times)
    names, end = reduction.variables[: 1 if form == "phase" else None], float(at[-1])
    start, force = initial_point(reduction, initial, len(names)), Forcing.of(model, forcing, end)
    tolerances = Tolerances.checked(rtol, None, None, len(names))
    frame = reduction._frame
    sheared = frame.shear is not None and form == "nonlinear"
    if frame.shear is not None and sheared and 1 + frame.shear(start[0], start[1:])[0] <= 0:
        raise _past_the_pole(reduction, 0.0, start)
    # The phase grows without bound, so its tolerance is absolute. So is that of R, which may be 0.
    units = np.array(
        [reduction.period / (2 * np.pi), *[1e-3 * reduction._amplitude_unit] * (len(names) - 1)]
    )
    rate = tolerances.rtol / (1 + end / reduction.period)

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
        field = reduction._code(terms, form, drift=False).bind(
            dict(zip(sizes, jump.tolist(), strict=True))
        )
        return run(integrator(field, point, np.inf, None), np.ones(1), {}, False)[1].last

    field = reduction._code(force.terms, form).bind(model.parameters)
    longest = tolerances.step_limit(end, any(term.has(t) for term in force.terms))
    solver = integrator(field, start, min(longest, reduction.period / _STEPS_PER_TURN), force.stops)
    try:
        values, dense = run(
            solver, at, {time: partial(kick, jump) for time, jump in force.impulses.items()}, True
        )
    except Breakdown:
        if sheared or reduction._beyond(solver.state[1:]):
            raise _past_the_pole(reduction, solver.time, solver.state) from None
        raise
    visited = np.vstack([dense.past.pieces[1:, 1:, 0], values[:, 1:]])
    if (
        reduction.frame == "isostable"
        and len(names) > 1
        and (beyond := reduction._beyond(visited)).any()
    ):
        first = np.append(dense.past.times[1:-1], at)[beyond].min()
        warn(
            f"From t = {first:.4g} the amplitude leaves the range {reduction._range_text} in "
            f"which the series of order {reduction.order} can be trusted. Weaken the forcing, or "
            "simulate the full equation."
        )
    return ReducedTrajectory(reduction, at, values, dense)


def _past_the_pole(reduction: Reduction, time: float, point: Array) -> OutOfRangeError:
    amplitude = ", ".join(f"{value:.4g}" for value in point[1:])
    other = ', try frame="isostable",' if reduction.frame == "floquet" else ""
    cause = (
        f"they hold for amplitudes in {reduction._range_text}" if reduction._beyond(point[1:])
        else "there the state rebuilt from them, or the forcing, makes the right-hand side singular"
    )  # fmt: skip
    return OutOfRangeError(
        f"The reduced equations break down at t = {time:.6g}, at the amplitude {amplitude}; "
        f"{cause}. Weaken the forcing{other} or simulate the full equation."
    )
