"""`floquet(method="adjoint")`: the modes of the extended adjoint method, in our conventions.

It shares the cycle and its variational equation with the default method, and none of its results.
"""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.modes import Cluster, Mode, _combine
from delaycc.engine.monodromy import _first_mesh
from delaycc.engine.normalization import normalized
from delaycc.engine.periodic import Mesh, Periodic, adapt
from delaycc.engine.relaxation import UNSETTLED, NoMoreModes, Relaxed, relaxed_modes
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ConvergenceError, warn
from delaycc.stages.cycle import Cycle
from delaycc.stages.display import number
from delaycc.stages.spectrum import linear_tolerance, trivial_mode

_TOLERANCE = 1e-9  # of the mesh. Relaxation stops at a few digits above round-off.
_INACCURATE = 1e-6  # a mode with a larger estimated error gets a warning
_AGREED = 1e-3  # the forward and the backward run have found the same multiplier
_TRIVIAL = 1e-3  # the trivial multiplier of any cycle that was accepted is this close to 1


@one_blas_thread()
def extended_adjoint_modes(cycle: Cycle, count: int) -> tuple[list[Mode], str | None]:
    """At least `count` modes with no pair cut, or else fewer and the reason why."""
    equation, field = cycle._solved.equation, cycle.system._field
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
                total += len(own.shapes) * (2 if own.rate.imag else 1)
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
    modes = _modes(cycle, first, 0.0, [trivial_mode(cycle).shape], tolerance)
    for own in found:
        if own is not first:
            shapes = [normalized(p, cycle._shape, equation.layout.scale) for p in own.shapes]
            modes += _modes(cycle, own, own.rate, shapes, tolerance)
    return modes, reason


def _trivial(found: list[Relaxed]) -> Relaxed | None:
    near = [own for own in found if abs(own.multiplier - 1) < _TRIVIAL]
    return min(near, key=lambda own: abs(own.multiplier - 1), default=None)


def _modes(
    cycle: Cycle, own: Relaxed, rate: complex, shapes: list[Periodic], tolerance: float
) -> list[Mode]:
    """The modes of one multiplier, with their adjoints scaled so that ⟨qi*, qj⟩ = δij."""
    equation, error = cycle._solved.equation, max(float(own.errors.max()), own.mismatch)
    if error > max(_INACCURATE, 100 * tolerance):
        warn(
            f"The extended adjoint method gives the mode with the multiplier "
            f"{number(own.multiplier, 5)} only to about {error:.1g}. Compare it with "
            'method="monodromy".'
        )
    collocation = equation.on(own.shapes[0].mesh)
    nodes, weights = collocation.mesh.nodes, collocation.mesh.weights
    gram = np.einsum(
        "itk,jtk,t->ij",
        [z(nodes) for z in own.adjoints],
        [collocation.slope(rate, p) for p in shapes],
        weights,
    )
    cluster = Cluster(equation, np.full(len(shapes), rate), tuple(shapes), tolerance, error)
    # With its adjoints in place, the cluster never solves for them by the default method.
    vars(cluster)["adjoints"] = tuple(_combine(own.adjoints, np.linalg.inv(gram).T)), error
    halves = [False, True] if rate.imag else [False]
    return [Mode(cluster, k, lower) for k in range(len(shapes)) for lower in halves]
