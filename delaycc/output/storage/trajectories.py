"""Full and reduced trajectories in a saved file.

Native code reads these arrays with no bounds checks, so every shape is checked here.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.integrate.past import TERMS, Past
from delaycc.engine.integrate.watch.firing import EventLog, Waiting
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
from delaycc.stages.system import System, field_of
from delaycc.stages.trajectory import Notes, Trajectory, dense_output, notes_of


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
    notes = notes_of(trajectory)
    if notes.quantities is not None:
        record["quantity_values"] = notes.quantities
    if trajectory.system.model.events:
        record["executed"] = notes.events._asdict()
        record["waits"] = _write_waits(notes.waits)
    return record


def _write_waits(waits: Sequence[tuple[Waiting, float]]) -> Record:
    """One column for each field, with the new values of all the events in a row."""
    return {
        "events": np.array([one.event for one, _ in waits], dtype=np.int64),
        "times": np.reshape([(one.triggered, one.due, until) for one, until in waits], (-1, 3)),
        "values": np.concatenate([[], *(one.values for one, _ in waits)]),
    }


def _read_notes(entry: Entry, system: System, count: int) -> Notes:
    """The notes of a run with `count` times of output."""
    quantities = None
    if system.model.quantities:
        shape = count, len(system.model.quantities)
        quantities = entry["quantity_values"].array(*shape, finite=False)
    events = field_of(system).events
    if events is None:
        return Notes(quantities)
    executed, waits = entry["executed"], entry["waits"]
    times = executed["times"].array(None)
    which = _events(executed["which"], times.size, events.count)
    log = EventLog(times, which, executed["triggered"].array(times.size))
    rows = waits["times"].array(None, 3, finite=False).tolist()
    waits["times"].require(not np.isnan(rows).any(), "numbers")
    waiting = _events(waits["events"], len(rows), events.count)
    ends = np.cumsum(np.bincount(events.owners, minlength=events.count)[waiting])
    values = np.split(waits["values"].array(int(ends[-1]) if rows else 0, finite=False), ends[:-1])
    kept = [
        (Waiting(event, triggered, due, new), until)
        for event, (triggered, due, until), new in zip(waiting.tolist(), rows, values, strict=False)
    ]
    return Notes(quantities, log, kept)


def _events(entry: Entry, size: int, count: int) -> Array:
    which = entry.array(size, kinds="i")
    entry.require(((which >= 0) & (which < count)).all(), "numbers of the model's events")
    return which


def read_trajectory(entry: Entry) -> Trajectory:
    system = read_system(entry)
    times, x, dense = _read_solution(entry, len(system.states))
    start = entry["start"].finite() if entry["start"] else 0.0
    notes = _read_notes(entry, system, times.size)
    return Trajectory(system, times, x, entry["steps"].whole(), dense, start, notes)


def write_reduced_trajectory(trajectory: ReducedTrajectory) -> Record:
    solution = _write_solution(trajectory.t, trajectory.x, reduced_dense_output(trajectory))
    return {"reduction": write_reduction(trajectory.reduction), **solution}


def read_reduced_trajectory(entry: Entry) -> ReducedTrajectory:
    reduction = read_reduction(entry["reduction"])
    phases = 1 + len(reduction.angles)
    return ReducedTrajectory(reduction, *_read_solution(entry, phases + reduction.modes, phases))
