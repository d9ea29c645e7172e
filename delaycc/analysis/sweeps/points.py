"""The work of a sweep: one chunk of points, each started from the one before."""

from __future__ import annotations

import contextlib
import math
import pickle
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from delaycc.analysis.sweeps.plan import Plan
from delaycc.engine.periodic.piecewise import Mesh, Periodic
from delaycc.engine.search.cycles import Solved, solve_cycle
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import DelayccError, ModelError, NoCycleError, collected_warnings
from delaycc.reduction.driver import reduce
from delaycc.stages import guesses
from delaycc.stages.cycle import Cycle, finished, profile_of, solved_cycle
from delaycc.stages.system import System, field_of

OK = "ok"
EXPONENTS = 3  # beside the trivial one, or as many as there are modes if that is more
_SAME_BRANCH = 0.2  # a step that changes the period by more may have landed on another cycle
# What a hard point can raise. NumPy's LinAlgError is a ValueError.
_FAILURES = (DelayccError, ArithmeticError, ValueError)

# What is known of one point, in the types of JSON. A checkpoint holds it as it is.
Record = dict[str, Any]

_unpickled = lru_cache(maxsize=4)(pickle.loads)


def solve_sent_chunk(plan: bytes, points: list[int]) -> list[Record]:
    """`solve_chunk` in a worker, which opens the plan once."""
    return solve_chunk(_unpickled(plan), points)


def solve_chunk(plan: Plan, points: list[int]) -> list[Record]:
    """Go along the chunk, and then back from each cycle into the points before it that had none."""
    records: list[Record] = []
    cycles: list[Cycle | None] = []
    with one_blas_thread(), np.errstate(all="ignore"):
        for point in points:
            record, cycle = _solve_point(plan, point, cycles[:-3:-1], cold=True)
            records.append(record)
            cycles.append(cycle)
        for k in reversed(range(len(points) - 1)):
            if cycles[k] is None and cycles[k + 1] is not None:
                record, cycles[k] = _solve_point(plan, points[k], cycles[k + 1 :], cold=False)
                records[k] = records[k] if cycles[k] is None else record
    return records


def _solve_point(
    plan: Plan, point: int, near: Sequence[Cycle | None], cold: bool
) -> tuple[Record, Cycle | None]:
    record: Record = {"point": point, "status": OK}
    cycle = None
    with collected_warnings() as warnings:
        try:
            system = System(plan.model.with_parameters(plan.values(point)))
            cycle = finished(system, _stable_cycle(system, near, cold, plan.tol), plan.tol)
            record |= {
                "period": cycle.period, "error": cycle.error,
                "minimum": cycle.minimum.tolist(), "maximum": cycle.maximum.tolist(),
            }  # fmt: skip
            reduction = reduce(cycle, plan.modes, order=plan.order)
            exponents = reduction.spectrum.exponents[1 : 1 + max(EXPONENTS, reduction.modes)]
            record |= {
                "exponents": [[z.real, z.imag] for z in exponents.tolist()],
                "modes": reduction.modes,
                "coefficients": {
                    name: value if math.isfinite(value) else None
                    for name, value in reduction.coefficients.items()
                },
            }
        except _FAILURES as error:
            record["status"] = f"{_kind(error, cycle)}: {error}"
    return record | {"warnings": list(dict.fromkeys(warnings))}, cycle


def _kind(error: Exception, cycle: Cycle | None) -> str:
    if cycle is not None:
        return "no reduction"
    if isinstance(error, NoCycleError):
        return "no cycle"
    return "invalid" if isinstance(error, ModelError) else "failed"


def _stable_cycle(system: System, near: Sequence[Cycle | None], cold: bool, tol: float) -> Solved:
    """The neighbour's own cycle while that is stable, or else the one that attracts the neighbour.

    After those, with `cold`, comes the one that attracts the model's history. `near` holds the
    cycles along the path, the neighbour's first.
    """
    neighbour, further, *_ = *near, None, None
    if neighbour is not None:
        with contextlib.suppress(*_FAILURES):
            solved = solve_cycle(field_of(system), _predicted(system, neighbour, further), tol)
            jump = abs(math.log(solved.orbit.profile.period / neighbour.period))
            if solved.stable and jump < _SAME_BRANCH:
                return solved
        with contextlib.suppress(*_FAILURES if cold else ()):
            return guesses.from_history(system, neighbour, tol)
    return guesses.from_history(system, None, tol)


def _predicted(system: System, near: Cycle, further: Cycle | None) -> Periodic:
    """The neighbour's shape, carried on by its last change if the path repeats its last step.

    That saves one of Newton's iterations.
    """
    if further is None:
        return profile_of(near)
    new, last, old = (
        np.array(list(one.parameters.values())) for one in (system, near.system, further.system)
    )
    times = profile_of(near).mesh.points.ravel()
    values, stretch = profile_of(near)(times), near.period / further.period
    change = values - profile_of(further)(times / stretch)
    small = (np.abs(change) <= _SAME_BRANCH * solved_cycle(near).orbit.scale).all()
    if not (small and np.allclose(new - last, last - old, rtol=0.3, atol=0)):
        return profile_of(near)
    return Periodic.from_points(Mesh(profile_of(near).mesh.edges * stretch), values + change)
