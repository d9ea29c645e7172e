"""The modes whose multiplier is 1 by symmetry, and their adjoints.

Where a quantity Q is conserved, the rate of each phase depends on it. A kick that changes Q then
shifts the phase ever further, and the adjoint is not periodic. It is

    Z(t) − t Σj shear[j] zj(t),

where zj is the gradient of Qj, and Z is periodic. A kick that keeps every Q feels only Z. Any
multiple of zj could be added to Z, and none is: mean(Z · zj · scale²) = 0.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.floquet.modes import Cluster, Mode, Profiles
from delaycc.engine.periodic.border import COMPLEX_STEP
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic, adapt, approximate, combine
from delaycc.engine.switched.slivers import across_jumps

# The orbit's slope is about a digit less accurate than the orbit, so its fit may be as well.
_SLOPE_LOSS = 10


class ShearedCluster(Cluster):
    """The trivial modes of a cycle that conserves some quantities, with their `gradients`."""

    def __init__(
        self, equation: LinearDDE, profiles: Profiles, gradients: Profiles, tolerance: float
    ) -> None:
        super().__init__(equation, np.zeros(len(profiles.functions)), 1, profiles, tolerance)
        self.gradients = gradients.functions

    @cached
    def _response(self) -> tuple[Profiles, Array]:
        return _sheared_adjoints(self.equation, self.profiles, self.gradients, self.tolerance)

    @property
    def adjoints(self) -> Profiles:
        if self.known_adjoints is None:
            self.known_adjoints = self._response[0]
        return self.known_adjoints

    @property
    def shear(self) -> Array:
        """The derivative of each phase's rate by each quantity, of shape (modes, quantities)."""
        return self._response[1]

    def secular(self, member: int) -> Periodic:
        return combine(self.gradients, self.shear.T)[member]


def trivial_modes(orbit: Orbit, equation: LinearDDE, tolerance: float) -> list[Mode]:
    """The modes of `Orbit.motions`, as one cluster with the rate 0."""
    scale = equation.layout.scale
    mesh = equation.coefficients.mesh

    def motions(times: Array) -> Array:
        ramped = across_jumps(orbit, lambda at: orbit.motions(at).swapaxes(0, 1), times)
        return ramped.swapaxes(0, 1)

    profiles = _fitted(motions, mesh, scale, _SLOPE_LOSS * tolerance)
    if orbit.conserved is None:
        return Cluster(equation, np.zeros(orbit.trivial), 1, profiles, tolerance).modes(False)
    gradients = _fitted(partial(orbit.conserved.gradients, orbit), mesh, 1 / scale, tolerance)
    return ShearedCluster(equation, profiles, gradients, tolerance).modes(False)


def _fitted(
    functions: Callable[[Array], Array], mesh: Mesh, units: Array, tolerance: float
) -> Profiles:
    """Periodic functions on one mesh, from a map of times to (functions, times, states)."""

    def errors(fitted: Periodic) -> Array:
        tail, height = (part.reshape(len(part), -1, units.size) / units for part in fitted.tails())
        result: Array = (tail.max(axis=2) / (height.max(axis=(0, 2)) + 1e-300)).max(axis=1)
        return result

    whole, error = approximate(
        lambda times: np.hstack(list(functions(times))), mesh, tolerance, errors
    )
    parts = np.split(whole.series, whole.size // units.size, axis=2)
    return Profiles(tuple(Periodic(whole.mesh, np.ascontiguousarray(one)) for one in parts), error)


def _sheared_adjoints(
    equation: LinearDDE,
    profiles: tuple[Periodic, ...],
    gradients: tuple[Periodic, ...],
    tolerance: float,
) -> tuple[Profiles, Array]:
    """Z and the shear c, of shape (modes, quantities), with M* the adjoint of M(λ) at λ = 0:

        M* Zi + Σj c[i, j] M*' zj = 0,     mean(Zi · M' pk + Σj c[i, j] zj · M'' pk / 2) = δik.

    The second equation is the bilinear form of the whole adjoint with the mode pk.
    """
    count = len(profiles)
    scale = equation.layout.scale
    forward = equation.on(profiles[0].mesh)
    nodes, weights = forward.mesh.nodes, forward.mesh.weights
    step = COMPLEX_STEP / equation.period
    slopes = [forward.slope(1j * step, p) for p in profiles]
    rows = [Periodic.from_nodes(forward.mesh, slope.real).reversed() for slope in slopes]
    rows += [equation.in_squared_units(z).reversed() for z in gradients]
    corner = np.zeros((len(rows), len(rows)))
    curvatures = np.imag(slopes) / step
    values = [z(nodes) for z in gradients]
    corner[:count, count:] = np.einsum("itk,jtk,t->ij", curvatures, values, weights) / 2
    adjoints: list[Periodic] = []
    shear = np.empty(0)

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        nonlocal adjoints, shear
        backward = equation.adjoint.on(mesh)
        columns = [p(-mesh.nodes) / scale**2 for p in profiles]
        columns += [backward.slope(0.0, z.reversed()) for z in gradients]
        conditions = np.array([row(mesh.nodes) for row in rows])
        solver = backward.solver(0.0, 1, np.array(columns), conditions, corner)
        solutions, border = solver(np.zeros_like(conditions[:count]), np.eye(len(rows))[:count])
        adjoints = [Periodic.from_nodes(mesh, solution) for solution in solutions]
        shear = border[:, count:]
        return adjoints[0], np.max([equation.adjoint.errors(z) for z in adjoints], axis=0)

    first = equation.adjoint.graded(rows[0].mesh, tolerance)
    _, error = adapt(first, attempt, tolerance, equation.adjoint.finest)
    return Profiles(tuple(z.reversed() for z in adjoints), error), shear
