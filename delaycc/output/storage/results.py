"""Cycles, spectra and reductions in a saved file.

Native code reads these arrays with no bounds checks, so every shape and index is checked here.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from delaycc import limits
from delaycc.engine.floquet.modes import Cluster, Mode, Profiles
from delaycc.engine.floquet.trivial import ShearedCluster
from delaycc.engine.periodic.mesh import DEGREE, Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.monomials import monomials
from delaycc.output.storage.archive import Entry
from delaycc.output.storage.consistency import Eigenspace, require_cycle_fits, require_modes_fit
from delaycc.output.storage.models import read_model, write_model
from delaycc.output.storage.orbits import read_structure, write_structure
from delaycc.reduction.driver import FRAMES
from delaycc.reduction.frames.first_order import FirstOrderFrame, has_jumps
from delaycc.reduction.frames.floquet import FloquetFrame, floquet_frame
from delaycc.reduction.frames.frame import Frame, Saved, frame_parts
from delaycc.reduction.frames.isostable import IsostableFrame
from delaycc.reduction.modes import without_angles
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.cycle import (
    Cycle,
    StoredOrbit,
    orbit_of,
    restored_cycle,
    solved_cycle,
    stored_orbit,
    trivial_mode,
)
from delaycc.stages.spectrum import Spectrum, modes_of_spectrum
from delaycc.stages.system import System

Record = dict[str, Any]
# A mesh spans the period to this relative error, though it was shifted and doubled.
_SAME_PERIOD = 1e-9
# No function of the package accepts a smaller tolerance.
_LEAST_TOLERANCE = 1e-17


def write_system(system: System) -> Record:
    return {"model": write_model(system.model)}


def read_system(entry: Entry) -> System:
    return System(read_model(entry["model"]))


def write_periodic(function: Periodic) -> Record:
    return {"edges": function.mesh.edges, "legendre": function.series, "twist": function.twist}


def read_periodic(entry: Entry, size: int, period: float, kinds: str = "f") -> Periodic:
    mesh = Mesh(entry["edges"].rising(2))
    entry["edges"].require(
        math.isclose(mesh.period, period, rel_tol=_SAME_PERIOD), f"{period} long"
    )
    series = entry["legendre"].array(mesh.widths.size, DEGREE + 1, size, kinds=kinds)
    twist = entry["twist"].whole(-1, 1)
    entry["twist"].require(twist, "1 or -1")
    return Periodic(mesh, series, twist)


def write_cycle(cycle: Cycle) -> Record:
    return write_system(cycle.system) | write_orbit(cycle)


def read_cycle(entry: Entry) -> Cycle:
    return read_orbit(entry, read_system(entry))


def write_orbit(cycle: Cycle) -> Record:
    """A cycle without its model."""
    stored = stored_orbit(cycle)
    return {
        "period": cycle.period,
        "stable": cycle.stable,
        "error": cycle.error,
        "tol": cycle.tol,
        "states": write_periodic(stored.profile),
        "scale": stored.scale,
        "mesh_error": stored.error,
        "quadrature_panel": stored.spacing,
        **write_structure(stored),
        # The jumps are found again on loading, which an earlier reader would not do.
        **({} if orbit_of(cycle).itinerary is None else {"jumps": True}),
    }


def read_orbit(entry: Entry, system: System) -> Cycle:
    period = entry["period"].finite(1e-300)
    entry["model"].require(system.model.is_autonomous, "autonomous")
    profile = read_periodic(entry["states"], len(system.states), period)
    entry["states"].require(profile.twist == 1, "periodic")
    scale = entry["scale"].array(profile.size)
    spacing = entry["quadrature_panel"].number()
    entry["scale"].require((scale > 0).all(), "positive")
    entry["quadrature_panel"].require(spacing > 0, "positive")
    stored = StoredOrbit(profile, scale, entry["mesh_error"].finite(0), spacing)
    cycle = restored_cycle(
        system,
        read_structure(entry, stored),
        period=period,
        error=entry["error"].finite(0),
        tol=entry["tol"].finite(_LEAST_TOLERANCE),
        stable=entry["stable"].flag(),
    )
    require_cycle_fits(cycle)
    return cycle


def write_spectrum(spectrum: Spectrum) -> Record:
    modes = modes_of_spectrum(spectrum)
    clusters = list(dict.fromkeys(mode.cluster for mode in modes))
    return {
        "cycle": write_cycle(spectrum.cycle),
        "eigenspaces": [_write_eigenspace(cluster) for cluster in clusters],
        "modes": [
            {"eigenspace": clusters.index(m.cluster), "member": m.member, "conjugate": m.conjugate}
            for m in modes
        ],
    }


def _write_eigenspace(cluster: Cluster) -> Record:
    # An adjoint that is not periodic is solved for again.
    adjoints = None if isinstance(cluster, ShearedCluster) else cluster.known_adjoints
    return {
        "rates": cluster.rates,
        "functions": list(map(write_periodic, cluster.profiles)),
        "tol": cluster.tolerance,
        "error": cluster.error,
        "adjoints": None if adjoints is None else list(map(write_periodic, adjoints.functions)),
        "adjoint_error": None if adjoints is None else adjoints.error,
    }


def read_spectrum(entry: Entry) -> Spectrum:
    cycle = read_cycle(entry["cycle"])
    eigenspaces = [_read_eigenspace(item, cycle) for item in entry["eigenspaces"].items()]
    require_modes_fit(cycle, eigenspaces)
    equation = solved_cycle(cycle).equation
    clusters = [
        Cluster(equation, rates, profiles.functions[0].twist, profiles, tol, adjoints=adjoints)
        for rates, profiles, adjoints, tol in eigenspaces
    ]
    if clusters and stored_orbit(cycle).level is not None:
        clusters[0] = trivial_mode(cycle).cluster
    modes: list[Mode] = []
    for item in entry["modes"].items():
        cluster = clusters[item["eigenspace"].whole(0, len(clusters) - 1)]
        mode = Mode(
            cluster, item["member"].whole(0, cluster.rates.size - 1), item["conjugate"].flag()
        )
        follows = modes and modes[-1].rate == mode.rate.conjugate() and mode.rate.imag
        item.require(follows or not mode.conjugate, "right after the mode that it is conjugate to")
        modes.append(mode)
    entry["modes"].require(modes and not modes[0].rate.imag, "a list that starts at exponent 0")
    return Spectrum(cycle, modes)


def _read_eigenspace(entry: Entry, cycle: Cycle) -> Eigenspace:
    rates = entry["rates"].array(None, kinds="fc")
    entry["rates"].require(rates.size, "one or more numbers")
    size = len(cycle.system.states)

    def read(key: str, error_key: str) -> Profiles:
        items = entry[key].items(rates.size)
        functions = tuple(read_periodic(item, size, cycle.period, "fc") for item in items)
        return Profiles(functions, entry[error_key].finite(0))

    tolerance = entry["tol"].finite(_LEAST_TOLERANCE)
    profiles = read("functions", "error")
    adjoints = read("adjoints", "adjoint_error") if entry["adjoints"] else None
    return Eigenspace(rates, profiles, adjoints, tolerance)


def write_reduction(reduction: Reduction) -> Record:
    def series(function: Expansion | None) -> Record | None:
        if function is None:
            return None
        return {"degree": function.basis.order, **write_periodic(function.function)}

    frame = frame_of(reduction)
    return {
        "spectrum": write_spectrum(reduction.spectrum),
        "frame": reduction.frame,
        "order": reduction.order,
        "amplitudes": reduction.modes,
        "notes": reduction.notes,
        "coefficients": frame.known_coefficients,
        "amplitude_range": reduction.amplitude_range,
        "manifold": series(frame.manifold),
        "response": series(frame.response),
        "shear": series(frame.shear),
        **({} if frame.angles is None else {"angle_response": series(frame.angles.response)}),
    }


def read_reduction(entry: Entry) -> Reduction:
    spectrum = read_spectrum(entry["spectrum"])
    frame = entry["frame"].text(FRAMES)
    count = entry["amplitudes"].whole(0, len(spectrum) - spectrum.trivial)
    size = len(spectrum.system.states)
    cycle = spectrum.cycle
    kept = tuple(without_angles(cycle, modes_of_spectrum(spectrum))[: 1 + count])
    modes = kept[1:]
    whole_pairs = sum(bool(mode.rate.imag) for mode in modes) == 2 * sum(m.conjugate for m in modes)
    entry["amplitudes"].require(whole_pairs, "a number that splits no pair")

    def series(key: str, *shape: int) -> Expansion:
        basis = monomials(count, entry[key]["degree"].whole(0, limits.ORDER))
        turns = 2 if any(mode.twist < 0 for mode in modes) else 1
        period = turns * spectrum.cycle.period
        return Expansion(
            basis, read_periodic(entry[key], len(basis) * math.prod(shape), period), shape
        )

    order = entry["order"].whole(1, limits.ORDER)
    low, high = (end.number() for end in entry["amplitude_range"].items(2))
    coefficients = read_numbers(entry["coefficients"]) if entry["coefficients"] else None
    kind: type[Frame] = (
        {"floquet": FloquetFrame, "isostable": IsostableFrame}[frame] if count else Frame
    )
    if count and has_jumps(cycle):
        kind = FirstOrderFrame
    parts = frame_parts(cycle, count)
    angles = parts["angles"]
    if angles is not None:
        if kind is FloquetFrame:
            # The angles' shears are products of the saved modes.
            angles = floquet_frame(cycle, kept, order).angles or angles
        parts["angles"] = replace(angles, response=series("angle_response", angles.count, size))
    numbers = kind(
        Coordinates(modes),
        series("manifold", size),
        series("response", 1 + count, size),
        cycle,
        kept,
        order,
        series("shear", 1 + count) if kind is FloquetFrame else None,
        Saved((low, high), coefficients),
        **parts,
    )
    return Reduction(spectrum, frame, order, numbers, entry["notes"].texts())


def read_numbers(entry: Entry) -> dict[str, float]:
    return {name: value.number() for name, value in entry.fields().items()}
