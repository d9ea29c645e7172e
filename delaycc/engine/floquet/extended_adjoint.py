"""The modes that relaxation finds, on an adapted mesh and in the package's normalization."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.engine.floquet.modes import Cluster, Mode, Profiles
from delaycc.engine.floquet.monodromy import first_mesh
from delaycc.engine.floquet.normalization import normalized
from delaycc.engine.floquet.relaxation import UNSETTLED, NoMoreModes, Relaxed, relaxed_modes
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic, adapt
from delaycc.errors import ConvergenceError

# The forward and the backward run have found the same multiplier if they differ by less than this.
_AGREED = 1e-3
# The trivial multiplier of any cycle that was accepted is this close to 1.
_TRIVIAL = 1e-3


def settled_multipliers(
    equation: LinearDDE, count: int, tolerance: float, supports: Callable[[float], bool]
) -> tuple[list[Relaxed], str | None]:
    """Multipliers with at least `count` modes in all, or else fewer and the reason why.

    The trivial one is first. `supports` says whether a mode can decay at a given rate.
    """
    found: list[Relaxed] = []
    reason = None

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        nonlocal found, reason
        found, reason = _relax_on(equation, mesh, count, supports)
        errors = [np.zeros(mesh.widths.size), *(relaxed.errors for relaxed in found)]
        return Periodic(mesh, np.empty(0)), np.max(errors, axis=0)

    adapt(first_mesh(equation, count), attempt, tolerance, equation.adjoint.finest)
    for k, relaxed in enumerate(found):
        if relaxed.mismatch > _AGREED:
            found = found[:k]
            reason = UNSETTLED
            break
    near = [relaxed for relaxed in found if abs(relaxed.multiplier - 1) < _TRIVIAL]
    if not near:
        raise ConvergenceError(
            'The extended adjoint method did not settle on the phase mode. Use method="monodromy".'
        )
    trivial = min(near, key=lambda relaxed: abs(relaxed.multiplier - 1))
    return [trivial, *(relaxed for relaxed in found if relaxed is not trivial)], reason


def _relax_on(
    equation: LinearDDE, mesh: Mesh, count: int, supports: Callable[[float], bool]
) -> tuple[list[Relaxed], str | None]:
    """The multipliers on one mesh by falling size, and the reason if there are too few."""
    found: list[Relaxed] = []
    total = 0
    try:
        for relaxed in relaxed_modes(equation, mesh):
            if not supports(relaxed.rate.real):
                return found, "they decay about as fast as the kernel's endless tail, or faster"
            found.append(relaxed)
            total += len(relaxed.profiles) * (2 if relaxed.rate.imag else 1)
            # The unstable modes of a cycle come before the trivial one.
            if total >= count and abs(relaxed.multiplier) < 1 + _TRIVIAL:
                break
    except NoMoreModes as stop:
        return found, str(stop)
    return found, None


def scaled_modes(
    equation: LinearDDE,
    found: Sequence[Relaxed],
    cycle: Periodic,
    tangent: Periodic,
    tolerance: float,
) -> list[Mode]:
    """The normalized modes, with adjoints for which ⟨qi*, qj⟩ = δij.

    The first multiplier is the trivial one. Its mode is the cycle's `tangent`, at the rate 0.
    """

    def modes(relaxed: Relaxed, rate: complex, profiles: list[Periodic]) -> list[Mode]:
        mesh = relaxed.profiles[0].mesh
        adjoints = BilinearForm(equation).biorthonormal(relaxed.adjoints, profiles, rate, mesh)
        cluster = Cluster(
            equation,
            np.full(len(profiles), rate),
            profiles[0].twist,
            Profiles(tuple(profiles), relaxed.error),
            tolerance,
            adjoints=Profiles(tuple(adjoints), relaxed.error),
        )
        return cluster.modes(paired=bool(rate.imag))

    result = modes(found[0], 0.0, [tangent])
    for relaxed in found[1:]:
        profiles = [normalized(p, cycle, equation.layout.scale) for p in relaxed.profiles]
        result += modes(relaxed, relaxed.rate, profiles)
    return result
