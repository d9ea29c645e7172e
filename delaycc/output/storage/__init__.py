"""`save` and `load`. The format is set out in docs/saving.md, and every release must read it."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, NamedTuple

from delaycc.errors import ArgumentError
from delaycc.files import PathName, path_name, require_writable
from delaycc.output.storage import analyses, archive, models, results


class _Kind(NamedTuple):
    """The name of a class, and the way to and from the record of one of its objects."""

    name: str
    write: Callable[[Any], dict[str, Any]]
    read: Callable[[archive.Entry], Any]


KINDS = {
    "model": _Kind("Model", models.write_model, models.read_model),
    "system": _Kind("System", results.write_system, results.read_system),
    "trajectory": _Kind("Trajectory", results.write_trajectory, results.read_trajectory),
    "cycle": _Kind("Cycle", results.write_cycle, results.read_cycle),
    "spectrum": _Kind("Spectrum", results.write_spectrum, results.read_spectrum),
    "reduction": _Kind("Reduction", results.write_reduction, results.read_reduction),
    "reduced_trajectory": _Kind(
        "ReducedTrajectory", results.write_reduced_trajectory, results.read_reduced_trajectory
    ),
    "entrainment": _Kind("Entrainment", analyses.write_entrainment, analyses.read_entrainment),
    "coupling": _Kind("Coupling", analyses.write_coupling, analyses.read_coupling),
    "noise": _Kind("Noise", analyses.write_noise, analyses.read_noise),
    "cycle_branch": _Kind("CycleBranch", analyses.write_branch, analyses.read_branch),
    "sweep": _Kind("Dataset", analyses.write_sweep, analyses.read_sweep),
}


def save(result: object, path: PathName) -> None:
    """Write a model or a result, with all that it was made from, to one file for `load`.

    The file is replaced only when the new one is complete.

    >>> from delaycc import reduce
    >>> save(reduce("gene"), "gene.dcc")  # doctest: +SKIP
    """
    own = [
        c.__name__ for c in type(result).__mro__ if c.__module__.startswith(("delaycc.", "xarray."))
    ]
    kinds = [kind for kind in KINDS if KINDS[kind].name in own]
    if not kinds:
        hint = " The result comes first, and then the path." * isinstance(result, str | os.PathLike)
        raise ArgumentError(
            f"A {type(result).__name__} cannot be saved.{hint} Save the result that it came "
            f"from, which must be one of: {', '.join(kind.name for kind in KINDS.values())}."
        )
    require_writable(path)
    archive.write(path, kinds[0], KINDS[kinds[0]].write(result))


def load(path: PathName) -> Any:
    """The model or result that `save` wrote. Nothing in the file is run as code."""
    with archive.opened(path) as document:
        kind = document["kind"].text()
        if kind not in KINDS:
            raise archive.newer(path_name(path), document, f"holds a {kind[:40]!r}")
        return KINDS[kind].read(document["content"])
