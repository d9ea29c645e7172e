"""The winding, the symmetries and the conserved values of a saved cycle."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from delaycc.engine.conserved.finding import Region
from delaycc.engine.conserved.quantities import Level
from delaycc.engine.periodic.generators import Generator
from delaycc.engine.symmetry.rotation import Rotation
from delaycc.output.storage.archive import Entry
from delaycc.stages.stored_orbit import StoredOrbit


def write_structure(stored: StoredOrbit) -> dict[str, Any]:
    """The keys that a plain cycle does without. Each needs version 3 of the format."""
    record: dict[str, Any] = {}
    if stored.winding is not None:
        record["winding"] = stored.winding
    if stored.generators:
        record["symmetries"] = {
            "generators": [
                {"offset": one.offset, "matrix": one.matrix} for one in stored.generators
            ],
            "rates": stored.rates,
            "modulated": stored.free,
        }
    if stored.level is not None:
        region = stored.level.region
        record["conserved"] = {
            "history": stored.level.state,
            "sizes": region.sizes,
            "signs": region.signs,
        }
    return record


def read_structure(entry: Entry, stored: StoredOrbit) -> StoredOrbit:
    """A plain orbit, with what `write_structure` wrote."""
    n = stored.profile.size
    if entry["winding"]:
        stored = replace(stored, winding=entry["winding"].array(n))
    if entry["symmetries"]:
        part = entry["symmetries"]
        generators = tuple(_read_generator(item, n) for item in part["generators"].items())
        part["generators"].require(0 < len(generators) <= n, f"a list of 1 to {n}")
        rates = part["rates"].array(len(generators))
        stored = replace(stored, generators=generators, rates=rates, free=part["modulated"].flag())
    if entry["conserved"]:
        part = entry["conserved"]
        region = Region(part["sizes"].array(n), part["signs"].array(n))
        part["sizes"].require((region.sizes > 0).all(), "positive")
        part["signs"].require(np.isin(region.signs, [-1, 0, 1]).all(), "-1, 0 or 1")
        stored = replace(stored, level=Level(part["history"].array(n), region))
    return stored


def _read_generator(entry: Entry, size: int) -> Generator:
    offset = entry["offset"].array(size)
    if entry["matrix"]:
        return Rotation(offset, entry["matrix"].array(size, size))
    entry["offset"].require(offset.any(), "a direction")
    return Generator(offset)
