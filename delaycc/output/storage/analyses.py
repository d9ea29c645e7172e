"""Entrainment, coupling, noise and sweeps in a saved file.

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
    from delaycc.analysis.noise import Noise

_SCALARS = (str, int, float, bool)


def _write_terms(reduction: Reduction, terms: Mapping[str, Any]) -> Record:
    trees = {name: tree(term) for name, term in terms.items()}
    return {"reduction": results.write_reduction(reduction), "terms": trees}


def _read_terms(entry: Entry, neighbour: bool = False) -> tuple[Reduction, dict[str, Any]]:
    reduction = results.read_reduction(entry["reduction"])
    return reduction, _terms_of(entry, reduction, reduction if neighbour else None)


def _terms_of(entry: Entry, reduction: Reduction, neighbour: Reduction | None) -> dict[str, Any]:
    functions = list(reduction.system.states)
    if neighbour is not None:
        functions += map(delaycc.other, neighbour.system.states)
    states = {function.__name__: function for function in functions}
    return {name: read_tree(term, states) for name, term in entry["terms"].fields().items()}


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


def write_unequal_coupling(coupling: delaycc.UnequalCoupling) -> Record:
    from delaycc.analysis.coupling.unequal import was_chosen

    return {
        "units": list(map(_write_terms, coupling.reductions, coupling.terms)),
        "parameters": coupling.parameters,
        "chosen": was_chosen(coupling),
    }


def read_unequal_coupling(entry: Entry) -> delaycc.UnequalCoupling:
    units = entry["units"].items(2)
    first, second = (results.read_reduction(unit["reduction"]) for unit in units)
    return delaycc.UnequalCoupling(
        (first, second),
        (_terms_of(units[0], first, second), _terms_of(units[1], second, first)),
        results.read_numbers(entry["parameters"]),
        chosen=entry["chosen"].flag(),
    )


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
