"""The work of a sweep: one chunk of points, each started from the one before."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from delaycc.analysis.sweeps.plan import Points, Task
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.cycles import SAME_BRANCH, SolvedCycle, solve_cycle
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import DelayccError, ModelError, NoCycleError, collected_warnings
from delaycc.reduction.driver import reduce
from delaycc.stages import guesses
from delaycc.stages.cycle import Cycle, finished, profile_of, solved_cycle, stored_orbit
from delaycc.stages.system import System, field_of

OK = "ok"
# A point has this many exponents beside the trivial ones, or as many as it has modes if more.
EXPONENTS = 3
# The last change of a cycle is carried on only if it is below this share of each state's unit, and
# if the step in the parameters is within the second share of the last step.
_SMALL_CHANGE = 0.2
_SAME_STEP = 0.3
# A hard point can raise these. NumPy's LinAlgError is a ValueError.
_FAILURES = (DelayccError, ArithmeticError, ValueError)

# A record is what is known of one point, in the types of JSON. A checkpoint holds it as it is.
Record = dict[str, Any]


def solve_chunk(task: Task, points: Points) -> list[Record]:
    """Go along the chunk, and then back from each cycle into the points before it that had none."""
    path = list(points.items())
    records: list[Record] = []
    cycles: list[Cycle | None] = []
    with one_blas_thread(), np.errstate(all="ignore"):
        for point, values in path:
            record, cycle = _solve_point(task, point, values, cycles[::-1], cold=True)
            records.append(record)
            cycles.append(cycle)
        for k in reversed(range(len(path) - 1)):
            if cycles[k] is None and cycles[k + 1] is not None:
                record, cycles[k] = _solve_point(task, *path[k], cycles[k + 1 :], cold=False)
                if cycles[k] is not None:
                    records[k] = record
    return records


def _solve_point(
    task: Task, point: int, values: dict[str, float], near: Sequence[Cycle | None], cold: bool
) -> tuple[Record, Cycle | None]:
    record: Record = {"point": point, "status": OK}
    cycle = None
    with collected_warnings() as warnings:
        try:
            system = System(task.model.with_parameters(values))
            cycle = finished(system, _stable_cycle(system, near, cold, task.tol), task.tol)
            record |= _cycle_record(cycle)
            record |= _reduction_record(cycle, task)
        except _FAILURES as error:
            # The whole message of a decay would search for a Hopf point, at each such point.
            reason = error.args[0] if isinstance(error, NoCycleError) else error
            record["status"] = f"{_kind(error, cycle)}: {reason}"
    return record | {"warnings": list(dict.fromkeys(warnings))}, cycle


def _cycle_record(cycle: Cycle) -> Record:
    return {
        "period": cycle.period,
        "error": cycle.error,
        "minimum": cycle.minimum.tolist(),
        "maximum": cycle.maximum.tolist(),
    }


def _reduction_record(cycle: Cycle, task: Task) -> Record:
    reduction = reduce(cycle, task.modes, order=task.order)
    first = reduction.spectrum.trivial
    exponents = reduction.spectrum.exponents[first : first + max(EXPONENTS, reduction.modes)]
    return {
        "exponents": [[z.real, z.imag] for z in exponents.tolist()],
        "modes": reduction.modes,
        "coefficients": {
            name: value if math.isfinite(value) else None
            for name, value in reduction.coefficients.items()
        },
    }


def _kind(error: Exception, cycle: Cycle | None) -> str:
    if cycle is not None:
        return "no reduction"
    if isinstance(error, NoCycleError):
        return "no cycle"
    return "invalid" if isinstance(error, ModelError) else "failed"


def _stable_cycle(
    system: System, near: Sequence[Cycle | None], cold: bool, tol: float
) -> SolvedCycle:
    """The neighbour's cycle while that is stable, or else the one that attracts the neighbour.

    After those, with `cold`, comes the one that attracts the model's history. `near` holds the
    cycles along the path, the neighbour's first.
    """
    neighbour = near[0] if near else None
    further = near[1] if len(near) > 1 else None
    if neighbour is not None:
        stored = stored_orbit(neighbour)
        with contextlib.suppress(*_FAILURES):
            if stored.plain:
                solved = solve_cycle(field_of(system), _predicted(system, neighbour, further), tol)
            else:
                solved = guesses.from_cycle(system, neighbour.system, stored, tol)
            jump = abs(math.log(solved.orbit.profile.period / neighbour.period))
            if solved.stable and jump < SAME_BRANCH:
                return solved
        try:
            history = guesses.history_after(system, neighbour.system, stored, neighbour)
            return guesses.from_history(system, history, tol)
        except _FAILURES:
            if not cold:
                raise
    return guesses.from_history(system, None, tol)


def _predicted(system: System, near: Cycle, further: Cycle | None) -> Periodic:
    """The neighbour's profile, carried on by its last change if the path repeats its last step.

    That saves one of Newton's iterations.
    """
    profile = profile_of(near)
    if further is None:
        return profile
    new, last, old = (
        np.array(list(one.parameters.values())) for one in (system, near.system, further.system)
    )
    times = profile.mesh.points.ravel()
    values = profile(times)
    stretch = near.period / further.period
    change = values - profile_of(further)(times / stretch)
    small = (np.abs(change) <= _SMALL_CHANGE * solved_cycle(near).orbit.scale).all()
    if not (small and np.allclose(new - last, last - old, rtol=_SAME_STEP, atol=0)):
        return profile
    return Periodic.from_points(Mesh(profile.mesh.edges * stretch), values + change)
