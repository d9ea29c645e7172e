"""Simulation of two units that need not be copies of one another."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from delaycc.analysis.coupling.pair_code import SPEED, STRENGTH, PairCode
from delaycc.analysis.coupling.pairing import Pairing
from delaycc.analysis.variables import Variables
from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.integrator import Breakdown, Integrator
from delaycc.model.histories.record import History
from delaycc.stages.runs import run, stored_history

# With at least this many steps in a period, none can leap over a whole feature of the responses.
_STEPS_PER_PERIOD = 4
# A phase has an absolute tolerance, and this is about the least relative one that SciPy takes.
_LEAST_RTOL = 1e-13


def integrated(
    field: Field,
    history: Callable[[Array], Array],
    times: Array,
    period: float,
    rtol: float,
    units: Sequence[Variables] = (),
) -> Array:
    """The solution (times, variables) of units whose shortest period is given.

    With the variables of the `units`, it has their tolerances, and they explain a breakdown.
    """
    past, state, _ = stored_history(History(history), field, rtol)
    names = [f"{name} of unit {k}" for k, unit in enumerate(units) for name in unit.names]
    names = names or [f"variable {k}" for k in range(state.size)]
    tolerances = [unit.tolerances(rtol, 1) for unit in units] or [(rtol, None)]
    absolute = [part for _, part in tolerances if part is not None]
    integrator = Integrator(
        field,
        names,
        past,
        state,
        rtol=tolerances[0][0],
        atol=np.concatenate(absolute) if absolute else None,
        max_step=period / _STEPS_PER_PERIOD,
    )

    def hopeless(state: Array) -> bool:
        return any(unit.has_run_away(part[None]) for unit, part in _parts(units, state))

    try:
        return run(integrator, times, {}, False, hopeless=hopeless)[0]
    except Breakdown:
        for unit, part in _parts(units, integrator.state):
            unit.explain_breakdown(part[None])
        raise


def _parts(units: Sequence[Variables], values: Array) -> list[tuple[Variables, Array]]:
    """Each unit, with its own columns of the values."""
    ends = np.cumsum([len(unit.names) for unit in units], dtype=int)
    return list(zip(units, np.split(values, ends, axis=-1), strict=False))


def simulate_units(
    code: PairCode,
    units: Sequence[Variables],
    strength: float,
    times: Array,
    starts: Sequence[tuple[Array, Array]],
    rtol: float,
) -> list[tuple[Array, Array]]:
    """Each unit's phase and rest, from its phase (1,) and amplitudes (1, modes) at t = 0."""

    def history(sigma: Array) -> Array:
        columns = []
        for unit, (phase, amplitudes) in zip(units, starts, strict=True):
            if unit.frame.modes:
                amplitudes = unit.frame.coordinates.advanced(amplitudes, sigma[:, None])
            columns.append(unit.at_point(phase + sigma[:, None], amplitudes)[:, 0])
        return np.hstack(columns)

    for unit, start in zip(units, starts, strict=True):
        unit.require_valid(*start)
    at = np.union1d(*(unit.sampling_times(times, 2) for unit in units))
    field = code.lowered().bind({**code.values, STRENGTH: strength, SPEED: 1.0})
    shortest = min(unit.frame.period for unit in units)
    values = integrated(field, history, at, shortest, rtol, units)
    return [
        unit.split(times, at, part[:, None], phase)
        for (unit, part), (phase, _) in zip(_parts(units, values), starts, strict=True)
    ]


def averaged_phases(
    pairing: Pairing, strength: float, times: Array, start: Array, rtol: float
) -> Array:
    """The phases (times, 2) of the averaged pair, each in its own unit's time."""
    from scipy.integrate import solve_ivp

    def slopes(_: float, values: Array) -> list[Array]:
        """The rates of the first unit's phase less t, and of the lead."""
        lead = values[1]
        drift = pairing.detuning + strength * pairing.pull(lead)
        return [pairing.frequency(strength, lead) - 1, drift]

    initial = [start[0], start[1] * pairing.ratio - start[0]]
    span = 0.0, float(times[-1]) or pairing.period
    absolute = rtol * pairing.period / (2 * np.pi)
    solution = solve_ivp(slopes, span, initial, "DOP853", times, rtol=_LEAST_RTOL, atol=absolute)
    first = times + solution.y[0]
    return np.column_stack([first, (first + solution.y[1]) / pairing.ratio])
