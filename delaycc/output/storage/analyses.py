"""Entrainment, coupling, noise, branches and sweeps in a saved file.

The first three are a reduction and some expressions, and their averages are taken again on loading.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

import delaycc
from delaycc import limits
from delaycc.errors import ArgumentError
from delaycc.output.storage import results
from delaycc.output.storage.archive import Entry
from delaycc.output.storage.expressions import read_tree, tree
from delaycc.output.storage.results import Record
from delaycc.reduction.result import Reduction

if TYPE_CHECKING:
    from delaycc.analysis.bifurcations.cycles import CycleBranch
    from delaycc.analysis.noise import Noise

_SCALARS = (str, int, float, bool)
# These attributes of a branch of cycles are saved as they are.
_BRANCH_COLUMNS = (
    "parameter",
    "values",
    "period",
    "minimum",
    "maximum",
    "exponents",
    "stable",
    "kinds",
    "warnings",
    "ends",
    "coefficients",
)


def _write_terms(reduction: Reduction, terms: Mapping[str, Any]) -> Record:
    trees = {name: tree(term) for name, term in terms.items()}
    return {"reduction": results.write_reduction(reduction), "terms": trees}


def _read_terms(entry: Entry, neighbour: bool = False) -> tuple[Reduction, dict[str, Any]]:
    reduction = results.read_reduction(entry["reduction"])
    functions = list(reduction.system.states)
    if neighbour:
        functions += map(delaycc.other, reduction.system.states)
    states = {function.__name__: function for function in functions}
    return reduction, {k: read_tree(term, states) for k, term in entry["terms"].fields().items()}


def _read_options(entry: Entry) -> Record:
    """The keywords that `Entrainment` and `Coupling` share. Each is saved only if it was set."""
    options: Record = {}
    if entry["strength_order"].value == "auto":
        options = {"strength_order": "auto", "tol": entry["tol"].finite(0)}
    elif entry["strength_order"]:
        options = {"strength_order": entry["strength_order"].whole(1, limits.STRENGTH_ORDER)}
    if entry["chosen"]:
        options["chosen"] = entry["chosen"].flag()
    return options


def write_entrainment(entrainment: delaycc.Entrainment) -> Record:
    from delaycc.analysis.entrainment.result import options_of

    return {
        **_write_terms(entrainment.reduction, entrainment.waveform),
        "locking": entrainment.locking,
        "overrides": entrainment.overrides,
        **options_of(entrainment),
    }


def read_entrainment(entry: Entry) -> delaycc.Entrainment:
    locking = [part.whole(1) for part in entry["locking"].items(2)]
    overrides = results.read_numbers(entry["overrides"])
    return delaycc.Entrainment(*_read_terms(entry), locking, overrides, **_read_options(entry))


def write_coupling(coupling: delaycc.Coupling) -> Record:
    from delaycc.analysis.coupling.result import options_of

    return {
        **_write_terms(coupling.reduction, coupling.terms),
        "parameters": coupling.parameters,
        **options_of(coupling),
    }


def read_coupling(entry: Entry) -> delaycc.Coupling:
    parameters = results.read_numbers(entry["parameters"])
    return delaycc.Coupling(*_read_terms(entry, neighbour=True), parameters, **_read_options(entry))


def write_noise(noise: Noise) -> Record:
    return _write_terms(noise.reduction, noise.terms) | {
        "calculus": noise.calculus,
        "shared": noise.shared,
        "diffusion": noise.diffusion,
    }


def read_noise(entry: Entry) -> Noise:
    from delaycc.analysis.noise.result import saved_noise

    reduction, terms = _read_terms(entry)
    calculus = entry["calculus"].text()
    shared = entry["shared"].flag()
    return saved_noise(reduction, terms, calculus, shared, entry["diffusion"].finite(0))


def write_branch(branch: CycleBranch) -> Record:
    return {
        **results.write_system(branch.system),
        **{name: getattr(branch, name) for name in _BRANCH_COLUMNS},
        "cycles": [
            None if cycle is None else results.write_orbit(cycle) for cycle in branch.cycles
        ],
    }


def read_branch(entry: Entry) -> CycleBranch:
    from delaycc.analysis.bifurcations.cycles import CycleBranch

    system = results.read_system(entry)
    values = entry["values"].array(None)
    name = system.model.parameter(entry["parameter"].text()).name
    count = values.size
    entry["values"].require(count, "one or more numbers")
    cycles = [
        results.read_orbit(item, system.with_parameters({name: value})) if item else None
        for item, value in zip(entry["cycles"].items(count), values, strict=True)
    ]
    first_end, last_end = entry["ends"].texts(2)
    return CycleBranch(
        system=system,
        parameter=name,
        values=values,
        period=entry["period"].array(count),
        **{key: entry[key].array(count, len(system.states)) for key in ("minimum", "maximum")},
        exponents=entry["exponents"].array(count, None, kinds="c", finite=False),
        stable=entry["stable"].array(count, kinds="b"),
        cycles=tuple(cycles),
        kinds=entry["kinds"].texts(count),
        warnings=entry["warnings"].texts(count),
        ends=(first_end, last_end),
        _coefficients={
            key: item.array(count, finite=False)
            for key, item in entry["coefficients"].fields().items()
        },
    )


def write_sweep(dataset: Any) -> Record:
    return {
        "coordinates": [_write_variable(*item) for item in dataset.coords.items()],
        "variables": [_write_variable(*item) for item in dataset.data_vars.items()],
        "attributes": _write_attributes(dataset.attrs),
    }


def _write_variable(name: Any, variable: Any) -> Record:
    values = variable.values
    numeric = values.dtype.kind in "fcib"
    texts = [] if numeric else values.ravel().tolist()
    if not all(isinstance(text, str) for text in (name, *variable.dims, *texts)):
        raise _not_plain(name)
    return {
        "name": name,
        "dimensions": variable.dims,
        "shape": values.shape,
        "values": values if numeric else texts,
        "attributes": _write_attributes(variable.attrs),
    }


def _write_attributes(attributes: Mapping[Any, Any]) -> Record:
    for name, value in attributes.items():
        plain = value.item() if isinstance(value, np.generic) else value
        if not (isinstance(name, str) and isinstance(plain, _SCALARS)):
            raise _not_plain(name)
        if isinstance(plain, float) and not math.isfinite(plain):
            raise _not_plain(name)
    return dict(attributes)


def _not_plain(name: object) -> ArgumentError:
    return ArgumentError(
        f"{name!r} in this Dataset is not plain numbers or text, so it cannot be saved. Drop it, "
        "or use dataset.to_netcdf."
    )


def read_sweep(entry: Entry) -> Any:
    from delaycc.analysis.sweeps.dataset import require_extra

    require_extra("xarray")
    from xarray import Dataset

    variables, coordinates = (
        {item["name"].text(): _read_variable(item) for item in entry[key].items()}
        for key in ("variables", "coordinates")
    )
    return Dataset(variables, coordinates, _read_attributes(entry["attributes"]))


def _read_variable(entry: Entry) -> tuple[Any, ...]:
    dimensions = entry["dimensions"].texts()
    shape = [size.whole() for size in entry["shape"].items(len(dimensions))]
    if isinstance(entry["values"].value, list):
        values = np.array(entry["values"].texts(math.prod(shape)), dtype=object).reshape(shape)
    else:
        values = entry["values"].array(*shape, kinds="fcib", finite=False)
    return dimensions, values, _read_attributes(entry["attributes"])


def _read_attributes(entry: Entry) -> Record:
    for item in entry.fields().values():
        item.require(isinstance(item.value, _SCALARS), "a number or text")
    return dict(entry.value)
