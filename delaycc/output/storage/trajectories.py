"""Full and reduced trajectories in a saved file.

Native code reads these arrays with no bounds checks, so every shape is checked here.
"""

from __future__ import annotations

from delaycc.engine.arrays import Array
from delaycc.engine.integrate.past import TERMS, Past
from delaycc.output.storage.archive import Entry
from delaycc.output.storage.results import (
    Record,
    read_reduction,
    read_system,
    write_reduction,
    write_system,
)
from delaycc.reduction.result import ReducedTrajectory, reduced_dense_output
from delaycc.stages.runs import Dense
from delaycc.stages.simulation import Trajectory, dense_output


def _write_solution(times: Array, x: Array, dense: Dense) -> Record:
    past = dense.past
    record = {
        "edges": past.times,
        "rates": past.rates,
        "coefficients": past.pieces,
        "last": dense.last,
    }
    return {"t": times, "x": x, "dense": record}


def _read_solution(entry: Entry, *sizes: int) -> tuple[Array, Array, Dense]:
    times = entry["t"].rising(1, strictly=False)
    dense = entry["dense"]
    x = entry["x"].array(times.size, None)
    edges = dense["edges"].rising(2, strictly=False)
    entry["x"].require(x.shape[1] in sizes, f"{sizes[0]} columns wide")
    pieces = dense["coefficients"].array(edges.size - 1, x.shape[1], TERMS)
    past = Past(edges, dense["rates"].array(edges.size - 1), pieces)
    return times, x, Dense(past, dense["last"].array(x.shape[1]))


def write_trajectory(trajectory: Trajectory) -> Record:
    solution = _write_solution(trajectory.t, trajectory.x, dense_output(trajectory))
    record = write_system(trajectory.system) | solution | {"steps": trajectory.steps}
    if trajectory.start:
        record["start"] = trajectory.start
    return record


def read_trajectory(entry: Entry) -> Trajectory:
    system = read_system(entry)
    times, x, dense = _read_solution(entry, len(system.states))
    start = entry["start"].finite() if entry["start"] else 0.0
    return Trajectory(system, times, x, entry["steps"].whole(), dense, start)


def write_reduced_trajectory(trajectory: ReducedTrajectory) -> Record:
    solution = _write_solution(trajectory.t, trajectory.x, reduced_dense_output(trajectory))
    return {"reduction": write_reduction(trajectory.reduction), **solution}


def read_reduced_trajectory(entry: Entry) -> ReducedTrajectory:
    reduction = read_reduction(entry["reduction"])
    return ReducedTrajectory(reduction, *_read_solution(entry, 1 + reduction.modes, 1))
