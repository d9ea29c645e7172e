"""`save` and `load`. The format is set out in the manual, and every release must read it."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from delaycc.errors import ArgumentError
from delaycc.files import PathName, path_name, require_writable
from delaycc.output.storage import analyses, archive, bifurcations, models, results, trajectories

if TYPE_CHECKING:
    import xarray

    import delaycc as dc

# These are the classes in `KINDS`.
Savable: TypeAlias = (
    "dc.Model | dc.System | dc.Trajectory | dc.Cycle | dc.Spectrum | dc.Reduction"
    " | dc.ReducedTrajectory | dc.Entrainment | dc.Coupling | dc.Noise | dc.CycleBranch"
    " | dc.Equilibrium | dc.EquilibriumBranch | dc.BifurcationCurve | dc.Diagram"
    " | dc.UnequalCoupling | xarray.Dataset"
)


class _Kind(NamedTuple):
    """The name of a class, the way to and from its record, and the first format that has one."""

    name: str
    write: Callable[[Any], dict[str, Any]]
    read: Callable[[archive.Entry], Any]
    version: int = 1


KINDS = {
    "model": _Kind("Model", models.write_model, models.read_model),
    "system": _Kind("System", results.write_system, results.read_system),
    "trajectory": _Kind("Trajectory", trajectories.write_trajectory, trajectories.read_trajectory),
    "cycle": _Kind("Cycle", results.write_cycle, results.read_cycle),
    "spectrum": _Kind("Spectrum", results.write_spectrum, results.read_spectrum),
    "reduction": _Kind("Reduction", results.write_reduction, results.read_reduction),
    "reduced_trajectory": _Kind(
        "ReducedTrajectory",
        trajectories.write_reduced_trajectory,
        trajectories.read_reduced_trajectory,
    ),
    "entrainment": _Kind("Entrainment", analyses.write_entrainment, analyses.read_entrainment),
    "coupling": _Kind("Coupling", analyses.write_coupling, analyses.read_coupling),
    "noise": _Kind("Noise", analyses.write_noise, analyses.read_noise),
    "cycle_branch": _Kind("CycleBranch", bifurcations.write_cycles, bifurcations.read_cycles),
    "equilibrium": _Kind(
        "Equilibrium", bifurcations.write_equilibrium, bifurcations.read_equilibrium, 4
    ),
    "equilibrium_branch": _Kind(
        "EquilibriumBranch", bifurcations.write_equilibria, bifurcations.read_equilibria, 4
    ),
    "bifurcation_curve": _Kind(
        "BifurcationCurve", bifurcations.write_curve, bifurcations.read_curve, 4
    ),
    "diagram": _Kind("Diagram", bifurcations.write_diagram, bifurcations.read_diagram, 4),
    "unequal_coupling": _Kind(
        "UnequalCoupling", analyses.write_unequal_coupling, analyses.read_unequal_coupling, 4
    ),
    "sweep": _Kind("Dataset", analyses.write_sweep, analyses.read_sweep),
}


def save(result: Savable, path: PathName) -> None:
    """Write a model or a result, with all that it was made from, to one file for `load`.

    Parameters
    ----------
    result : Model or result
        A Model, System, Trajectory, Cycle, Spectrum, Reduction, ReducedTrajectory, Entrainment,
        Coupling, UnequalCoupling, Noise, Equilibrium, EquilibriumBranch, CycleBranch,
        BifurcationCurve or Diagram, or the Dataset of a sweep.
    path : str or path
        The file, by custom with the suffix .dcc. It is replaced only when the new one is complete.

    Raises
    ------
    ArgumentError
        If the result is of another kind, or its model holds something that a file cannot.
    FileAccessError
        If the file cannot be written.
    LimitError
        If the file would be larger than the stated limits allow.

    Examples
    --------
    >>> import tempfile
    >>> from delaycc import load_model
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(load_model("gene"), f"{folder}/gene.dcc")
    ...     os.listdir(folder)
    ['gene.dcc']
    """
    kind = _kind_of(result)
    require_writable(path)
    archive.write(path, kind, KINDS[kind].write(result), KINDS[kind].version)


def _kind_of(result: object) -> str:
    """The key in `KINDS` for a result. Classes go by name, so that xarray need not be imported."""
    class_names = [
        cls.__name__
        for cls in type(result).__mro__
        if cls.__module__.startswith(("delaycc.", "xarray."))
    ]
    for key, kind in KINDS.items():
        if kind.name in class_names:
            return key
    is_path = isinstance(result, str | os.PathLike)
    hint = " The result comes first, and then the path." if is_path else ""
    raise ArgumentError(
        f"A {type(result).__name__} cannot be saved.{hint} Save the result that it came "
        f"from, which must be one of: {', '.join(kind.name for kind in KINDS.values())}."
    )


def load(path: PathName) -> Savable:
    """The model or result that `save` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
        A file that was saved by this release or an earlier one.

    Returns
    -------
    Model or result
        An object of the class that was saved.

    Raises
    ------
    FileAccessError
        If the file cannot be read.
    FileFormatError
        If `save` did not write it, or it is damaged, or it is from a later release, or its model
        was edited after its results were computed.
    LimitError
        If its content is larger than the stated limits allow.

    Examples
    --------
    >>> import tempfile
    >>> from delaycc import load_model
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(load_model("gene"), f"{folder}/gene.dcc")
    ...     load(f"{folder}/gene.dcc").name
    'gene'
    """
    with archive.opened(path) as document:
        kind = document["kind"].text()
        if kind not in KINDS:
            raise archive.newer(path_name(path), document, f"holds a {kind[:40]!r}")
        archive.require_unedited(document)
        result: Savable = KINDS[kind].read(document["content"])
        return result
