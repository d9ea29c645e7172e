"""`floquet(method="adjoint")`: the modes of the extended adjoint method, in our conventions.

It shares the cycle and its variational equation with the default method, and none of its results.
"""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.engine.floquet.modes import Cluster, Mode
from delaycc.engine.floquet.monodromy import _first_mesh
from delaycc.engine.floquet.normalization import normalized
from delaycc.engine.floquet.relaxation import UNSETTLED, NoMoreModes, Relaxed, relaxed_modes
from delaycc.engine.periodic.piecewise import Mesh, Periodic, adapt
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ConvergenceError, warn
from delaycc.printing.tables import number
from delaycc.stages.cycle import Cycle, profile_of, solved_cycle
from delaycc.stages.spectrum import linear_tolerance, trivial_mode
from delaycc.stages.system import field_of

_TOLERANCE = 1e-9  # of the mesh. Relaxation stops at a few digits above round-off.
_INACCURATE = 1e-6  # a mode with a larger estimated error gets a warning
_AGREED = 1e-3  # the forward and the backward run have found the same multiplier
_TRIVIAL = 1e-3  # the trivial multiplier of any cycle that was accepted is this close to 1


@one_blas_thread()
def extended_adjoint_modes(cycle: Cycle, count: int) -> tuple[list[Mode], str | None]:
    """At least `count` modes with no pair cut, or else fewer and the reason why."""
    equation, field = solved_cycle(cycle).equation, field_of(cycle.system)
    count = count if field.reach() else min(count, field.size)
    tolerance = max(_TOLERANCE, linear_tolerance(cycle))
    found: list[Relaxed] = []
    reason = None

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        nonlocal reason
        found[:], reason, total = [], None, 0
        try:
            for own in relaxed_modes(equation, mesh):
                if not field.supports(own.rate.real):
                    raise NoMoreModes(
                        "they decay about as fast as the kernel's endless tail, or faster"
                    )
                found.append(own)
                total += len(own.profiles) * (2 if own.rate.imag else 1)
                # The unstable modes of a cycle come before the trivial one.
                if total >= count and abs(own.multiplier) < 1 + _TRIVIAL:
                    break
        except NoMoreModes as stop:
            reason = str(stop)
        errors = [np.zeros(mesh.widths.size), *(own.errors for own in found)]
        return Periodic(mesh, np.empty(0)), np.max(errors, axis=0)

    adapt(_first_mesh(equation), attempt, tolerance)
    for k, own in enumerate(found):
        if own.mismatch > _AGREED:
            found[k:], reason = [], UNSETTLED
    first = _trivial(found)
    if first is None:
        raise ConvergenceError(
            'The extended adjoint method did not settle on the phase mode. Use method="monodromy".'
        )
    modes = _modes(cycle, first, 0.0, [trivial_mode(cycle).profile], tolerance)
    for own in found:
        if own is not first:
            shapes = [normalized(p, profile_of(cycle), equation.layout.scale) for p in own.profiles]
            modes += _modes(cycle, own, own.rate, shapes, tolerance)
    return modes, reason


def _trivial(found: list[Relaxed]) -> Relaxed | None:
    near = [own for own in found if abs(own.multiplier - 1) < _TRIVIAL]
    return min(near, key=lambda own: abs(own.multiplier - 1), default=None)


def _modes(
    cycle: Cycle, own: Relaxed, rate: complex, shapes: list[Periodic], tolerance: float
) -> list[Mode]:
    """The modes of one multiplier, with their adjoints scaled so that ⟨qi*, qj⟩ = δij."""
    equation, error = solved_cycle(cycle).equation, max(float(own.errors.max()), own.mismatch)
    if error > max(_INACCURATE, 100 * tolerance):
        warn(
            f"The extended adjoint method gives the mode with the multiplier "
            f"{number(own.multiplier, 5)} only to about {error:.1g}. Compare it with "
            'method="monodromy".'
        )
    adjoints = BilinearForm(equation).biorthonormal(
        own.adjoints, shapes, rate, own.profiles[0].mesh
    )
    cluster = Cluster(equation, np.full(len(shapes), rate), tuple(shapes), tolerance, error)
    # With its adjoints in place, the cluster never solves for them by the default method.
    vars(cluster)["adjoints"] = tuple(adjoints), error
    halves = [False, True] if rate.imag else [False]
    return [Mode(cluster, k, lower) for k in range(len(shapes)) for lower in halves]
