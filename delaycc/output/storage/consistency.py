"""Saved cycles and modes must solve the equations that they are loaded with."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.modes import Profiles, plain
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.misfit import mode_misfit, orbit_misfit
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.variational import variational_equation
from delaycc.engine.search.cycles import MARGIN
from delaycc.engine.search.shifts import Probe
from delaycc.output.storage.archive import Damaged
from delaycc.stages.cycle import Cycle, orbit_of, stored_orbit

# Newton's method leaves a misfit that is well below this, or else below the cycle's stated error.
_CYCLE_MISFIT = 1e-8
# A mode has the errors of the cycle and of the fitted Jacobian, as well as its own.
_MODE_MISFIT = 1e-6
# Modes with nearly equal multipliers may have been left mixed, by up to a tenth of this.
_CLUSTER_MISFIT = 1e-3
# A stated error is only an estimate, and a misfit takes a derivative, which magnifies it.
_ERROR_FACTOR = 100
# The modes of a distributed delay may come from a quadrature that was refined this many times.
_REFINEMENTS = 3


class Eigenspace(NamedTuple):
    """The saved numbers of a cluster of modes."""

    rates: Array
    profiles: Profiles
    adjoints: Profiles | None
    tolerance: float


def require_cycle_fits(cycle: Cycle) -> None:
    """Refuse a loaded cycle that does not solve its model."""
    orbit = orbit_of(cycle)
    allowed = _CYCLE_MISFIT + _ERROR_FACTOR * cycle.error
    if not (orbit_misfit(orbit) <= allowed and _keeps_its_structure(cycle, orbit, allowed)):
        raise Damaged("its cycle does not solve its model, so one of them was changed after saving")


def _keeps_its_structure(cycle: Cycle, orbit: Orbit, allowed: float) -> bool:
    """Whether its winding closes it, and it has the values of its conserved quantities."""
    if orbit.winding is not None and not Probe.near(orbit).ignores(orbit.winding):
        return False
    if orbit.conserved is None:
        return stored_orbit(cycle).level is None
    nodes = orbit.profile.mesh.nodes
    sizes = np.abs(orbit.conserved.gradients(orbit, nodes)) * np.abs(orbit.unwound(nodes))
    return bool(
        (np.abs(orbit.conserved.excess(orbit)) <= allowed * sizes.sum(axis=2).max(axis=1)).all()
    )


def require_modes_fit(cycle: Cycle, eigenspaces: Sequence[Eigenspace]) -> None:
    """Refuse loaded modes that do not solve the linearization about their cycle.

    A parameter can change the modes and leave the cycle as it is, as a feedback gain may.
    """
    for equation in _linearizations(cycle):
        eigenspaces = [one for one in eigenspaces if not _fits(one, equation, cycle.error)]
        if not eigenspaces:
            return
    raise Damaged("its modes do not solve its model, so one of them was changed after saving")


def _linearizations(cycle: Cycle) -> Iterator[LinearDDE]:
    """The variational equation, with each quadrature that the modes may have been solved on."""
    orbit = orbit_of(cycle)
    field = orbit.grid.field
    for _ in range(1 + _REFINEMENTS if field.distributed else 1):
        equation = variational_equation(orbit, max(cycle.tol * MARGIN, orbit.error))
        yield equation
        orbit = replace(orbit, grid=GridField(field, equation.spacing / 2))


def _fits(eigenspace: Eigenspace, equation: LinearDDE, cycle_error: float) -> bool:
    rates, profiles, adjoints, _ = eigenspace
    # The mode with the rate 0 is the slope of the cycle, which has been checked.
    problems = [(equation, profiles)] if rates.any() else []
    if adjoints is not None:
        backwards = tuple(adjoint.reversed() for adjoint in adjoints.functions)
        problems.append((equation.adjoint, Profiles(backwards, adjoints.error)))
    least = _MODE_MISFIT if rates.size == 1 else _CLUSTER_MISFIT
    return all(
        mode_misfit(problem, plain(rate), function) <= least + _ERROR_FACTOR * (cycle_error + error)
        for problem, (functions, error) in problems
        for rate, function in zip(rates, functions, strict=True)
    )
