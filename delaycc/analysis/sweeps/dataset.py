"""A sweep's records as an xarray Dataset, with names that netCDF and spreadsheets take."""

from __future__ import annotations

import importlib.util
import json
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from delaycc import __version__
from delaycc.analysis.sweeps.plan import Plan
from delaycc.analysis.sweeps.points import EXPONENTS, Record
from delaycc.engine.arrays import Array
from delaycc.errors import MissingExtraError

if TYPE_CHECKING:
    from xarray import Dataset

# These variables keep their names even if a parameter has the same one.
_PROMISED = ("period", "status")
# A name is cut to this many bytes, since netCDF allows 256 and a suffix may follow.
_LONGEST_NAME = 200


def require_extra(package: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise MissingExtraError(
            f'Sweeps need {package}, which is not installed. Run: pip install "delaycc[sweep]"'
        )


def as_dataset(plan: Plan, records: Sequence[Record]) -> Dataset:
    """One variable for each number, over the grid alone, so that a table has one row a point."""
    from xarray import Dataset

    taken = set(_PROMISED)
    # A name that needs no change comes first, and so is never displaced by one that does.
    by_need = sorted(plan.axes, key=lambda name: _legal(name) != name)
    dimension = {name: _unique(name, "_parameter", taken) for name in by_need}
    dimensions = [dimension[name] for name in plan.axes]
    variables = {}
    for name, values in _columns(plan, records).items():
        label = name if name in _PROMISED else _unique(name, "_result", taken)
        variables[label] = (dimensions, values.reshape(plan.shape), {"long_name": name})
    coordinates = {
        dimension[name]: (dimension[name], values, {"long_name": name})
        for name, values in plan.axes.items()
    }
    attributes = {
        "model": plan.model.name or "",
        "parameters": json.dumps(plan.fixed),
        "order": plan.order,
        "tol": plan.tol,
        "delaycc_version": __version__,
    }
    return Dataset(variables, coordinates, attributes)


def _columns(plan: Plan, records: Sequence[Record]) -> dict[str, Array]:
    """Each quantity over the flattened grid, with NaN at the points that lack it."""
    blank: Record = {"exponents": [[None, None]] * EXPONENTS}
    columns = {name: np.full(plan.size, np.nan) for name, _ in _numbers(plan, blank)}
    for record in records:
        for name, value in _numbers(plan, record):
            if name not in columns:
                columns[name] = np.full(plan.size, np.nan)
            columns[name][record["point"]] = value
    columns["status"] = np.array([record["status"] for record in records], dtype=object)
    columns["warnings"] = np.array([" ".join(r["warnings"]) for r in records], dtype=object)
    return columns


def _numbers(plan: Plan, record: Record) -> Iterator[tuple[str, float | None]]:
    yield from ((name, record.get(name)) for name in ("period", "error"))
    for k, state in enumerate(plan.model.state_names):
        for end in ("minimum", "maximum"):
            yield f"{end}_{state}", record[end][k] if end in record else None
    for k, (real, imaginary) in enumerate(record.get("exponents", ()), 1):
        yield f"exponent_{k}_real", real
        yield f"exponent_{k}_imag", imaginary
    yield "modes", record.get("modes")
    yield from sorted(record.get("coefficients", {}).items())


def _legal(name: str) -> str:
    """A name that netCDF accepts. It starts with a letter, a digit or _, so it is no formula."""
    name = re.sub(r"^\W+", "", unicodedata.normalize("NFC", name))
    name = re.sub(r"[^\w \[\](){},.'^*+-]", "_", name)
    return name.encode()[:_LONGEST_NAME].decode(errors="ignore").rstrip() or "parameter"


def _unique(name: str, suffix: str, taken: set[str]) -> str:
    stem = name = _legal(name)
    count = 0
    while name in taken:
        count += 1
        name = f"{stem}{suffix}" if count == 1 else f"{stem}{suffix}{count}"
    taken.add(name)
    return name
