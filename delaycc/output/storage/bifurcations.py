"""Equilibria, branches, curves and whole diagrams in a saved file."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

import delaycc
from delaycc.output.storage import results
from delaycc.output.storage.archive import Entry
from delaycc.output.storage.results import Record

if TYPE_CHECKING:
    from delaycc.stages.system import System

_CURVE_KINDS = ("Hopf", "fold", "period doubling", "torus")


def _write(result: object, *names: str) -> Record:
    """The system of a result, and some of its attributes as they are."""
    system = results.write_system(result.system)  # type: ignore[attr-defined]
    return system | {name: getattr(result, name) for name in names}


def _write_rows(branch: delaycc.Branch, *names: str) -> Record:
    return _write(branch, "parameter", "values", "stable", "kinds", "ends", *names)


def _read_rows(entry: Entry) -> tuple[System, int, Record]:
    """The system, the number of rows, and the fields that every branch has."""
    system = results.read_system(entry)
    values = entry["values"].array(None)
    entry["values"].require(values.size, "one or more numbers")
    return (
        system,
        values.size,
        {
            "system": system,
            "parameter": system.model.parameter(entry["parameter"].text()).name,
            "values": values,
            "stable": entry["stable"].array(values.size, kinds="b"),
            "kinds": entry["kinds"].texts(values.size),
            "ends": entry["ends"].texts(2),
        },
    )


def write_cycles(branch: delaycc.CycleBranch) -> Record:
    columns = "period", "minimum", "maximum", "exponents", "warnings", "coefficients"
    cycles = [None if cycle is None else results.write_orbit(cycle) for cycle in branch.cycles]
    return _write_rows(branch, *columns) | {"cycles": cycles}


def read_cycles(entry: Entry) -> delaycc.CycleBranch:
    system, count, rows = _read_rows(entry)
    cycles = [
        results.read_orbit(item, system.with_parameters({rows["parameter"]: value}))
        if item
        else None
        for item, value in zip(entry["cycles"].items(count), rows["values"], strict=True)
    ]
    return delaycc.CycleBranch(
        **rows,
        period=entry["period"].array(count),
        minimum=entry["minimum"].array(count, len(system.states)),
        maximum=entry["maximum"].array(count, len(system.states)),
        exponents=entry["exponents"].array(count, None, kinds="c", finite=False),
        cycles=tuple(cycles),
        warnings=entry["warnings"].texts(count),
        _coefficients={
            key: item.array(count, finite=False)
            for key, item in entry["coefficients"].fields().items()
        },
    )


def write_equilibrium(equilibrium: delaycc.Equilibrium) -> Record:
    roots = np.asarray(equilibrium.roots, dtype=complex)
    return _write(equilibrium, "state", "stable", "trivial", "cutoff") | {"roots": roots}


def read_equilibrium(entry: Entry) -> delaycc.Equilibrium:
    system = results.read_system(entry)
    return delaycc.Equilibrium(
        system,
        entry["state"].array(len(system.states)),
        entry["roots"].array(None, kinds="c"),
        entry["stable"].flag(),
        entry["trivial"].whole(0, len(system.states)),
        entry["cutoff"].number(),
    )


def write_equilibria(branch: delaycc.EquilibriumBranch) -> Record:
    return _write_rows(branch, "states", "unstable", "frequency", "lyapunov")


def read_equilibria(entry: Entry) -> delaycc.EquilibriumBranch:
    system, count, rows = _read_rows(entry)
    return delaycc.EquilibriumBranch(
        **rows,
        states=entry["states"].array(count, len(system.states)),
        unstable=entry["unstable"].array(count, kinds="i"),
        frequency=entry["frequency"].array(count, finite=False),
        lyapunov=entry["lyapunov"].array(count, finite=False),
    )


def write_curve(curve: delaycc.BifurcationCurve) -> Record:
    columns = "kind", "free_parameter", "free_values", "period", "lyapunov", "angle", "states"
    return _write_rows(curve, *columns) | {"cycles": list(map(results.write_orbit, curve.cycles))}


def read_curve(entry: Entry) -> delaycc.BifurcationCurve:
    system, count, rows = _read_rows(entry)
    free_parameter = system.model.parameter(entry["free_parameter"].text()).name
    free_values = entry["free_values"].array(count)
    states = entry["states"].array(count, len(system.states)) if entry["states"] else None
    cycles = [
        results.read_orbit(item, system.with_parameters({free_parameter: a, rows["parameter"]: b}))
        for item, a, b in zip(
            entry["cycles"].items(count if states is None else 0),
            free_values,
            rows["values"],
            strict=False,
        )
    ]
    return delaycc.BifurcationCurve(
        **rows,
        kind=entry["kind"].text(_CURVE_KINDS),
        free_parameter=free_parameter,
        free_values=free_values,
        period=entry["period"].array(count, finite=False),
        lyapunov=entry["lyapunov"].array(count, finite=False),
        angle=entry["angle"].array(count, finite=False),
        states=states,
        cycles=tuple(cycles),
    )


def write_diagram(diagram: delaycc.Diagram) -> Record:
    return _write(diagram, "notes") | {
        "bounds": [[name, *ends] for name, ends in diagram.bounds.items()],
        "equilibria": list(map(write_equilibria, diagram.equilibria)),
        "cycles": list(map(write_cycles, diagram.cycles)),
        "curves": list(map(write_curve, diagram.curves)),
    }


def read_diagram(entry: Entry) -> delaycc.Diagram:
    system = results.read_system(entry)
    bounds = {
        system.model.parameter(name.text()).name: (low.finite(), high.finite())
        for name, low, high in (item.items(3) for item in entry["bounds"].items())
    }
    entry["bounds"].require(len(bounds) in (1, 2), "those of one or two parameters")
    return delaycc.Diagram(
        system,
        bounds,
        tuple(map(read_equilibria, entry["equilibria"].items())),
        tuple(map(read_cycles, entry["cycles"].items())),
        tuple(map(read_curve, entry["curves"].items())),
        entry["notes"].texts(),
    )
