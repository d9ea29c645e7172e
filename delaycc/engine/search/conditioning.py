"""How well its equations determine a cycle that has a second multiplier near 1.

A double multiplier at 1 splits by the square root of the error, so its distance from 1 does not
tell it from weak attraction. The bordered matrix of Newton's method does. It is nearly singular in
both cases, but only at a double multiplier does its inverse change within the error of the cycle.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.arrays import EPSILON, Array
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.border import conserved_border
from delaycc.engine.periodic.collocation import collocate
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic

# At a double root, a step of Newton's method goes only half of the way.
_STEPS_TO_ROOT = 2
# Within the error of a double root the inverse changes by half or more, and by far less otherwise.
_MOST_CHANGE = 0.25


@dataclass(frozen=True)
class Conditioning:
    """The relative error of a cycle, and whether the cycle is a simple root within that error."""

    error: float
    isolated: bool


class _Bordered:
    """Solves M(0) p − c M'(0) x' = f with mean(x' · p / scale²) = 0, about an orbit x.

    p changes the profile, and c the logarithm of the period. f and p are (nodes, states). Each
    symmetry adds the same with G x + g for x', and each conserved quantity its row and column.
    """

    def __init__(self, orbit: Orbit, mesh: Mesh, scale: Array) -> None:
        grid = orbit.linear_grid
        taps = grid.taps(orbit.profile, mesh.nodes, orbit.winding)
        self.collocation = collocate(grid, mesh, taps, grid.derivatives(mesh.nodes, taps)[1], scale)
        motions = [Periodic.from_nodes(mesh, motion) for motion in orbit.motions(mesh.nodes)]
        columns = np.array([-self.collocation.slope(0.0, motion) for motion in motions])
        rows = np.array([motion(mesh.nodes) / scale**2 for motion in motions])
        if orbit.conserved is not None:
            forces, gradients = conserved_border(orbit, self.collocation)
            columns = np.concatenate([columns, forces])
            rows = np.concatenate([rows, gradients])
        self._means = np.zeros((1, len(rows)))
        self._solver = self.collocation.solver(0.0, 1, columns, rows)

    def __call__(self, forcing: Array) -> tuple[Array, float]:
        motions, stretches = self._solver(forcing[None], self._means)
        return motions[0], float(stretches[0, 0])


def conditioning(orbit: Orbit, scale: Array) -> Conditioning:
    """Estimate an orbit's error, and see whether the bordered matrix holds still within it.

    The error is what Newton's method would correct on a mesh twice as fine, and what rounding in
    the equation can do along the weakest direction. `scale`, of shape (n,), has the states' units.
    """
    profile = orbit.profile
    mesh = profile.mesh.split(2)
    values = profile(mesh.nodes)
    solve = _Bordered(orbit, mesh, scale)

    def size(motion: Array, stretch: float) -> float:
        return max(float(np.abs(motion / scale).max()), abs(stretch))

    # Almost any forcing gives a response along the weakest direction.
    response = solve(np.random.default_rng(0).standard_normal(values.shape) * scale)
    weakest = Periodic.from_nodes(mesh, response[0] / size(*response))
    push = solve.collocation.slope(0.0, weakest) / profile.period
    motion, stretch = solve(push)
    gain = size(motion, stretch)

    finer = replace(orbit, grid=GridField(orbit.grid.field, orbit.grid.spacing / 2))
    residual = profile.derivative()(mesh.nodes) - finer.slope(mesh.nodes)
    if orbit.winding is not None:
        residual += orbit.winding / profile.period
    rounding = EPSILON * max(1.0, float(np.abs(values / scale).max()))
    error = _STEPS_TO_ROOT * size(*solve(residual)) + gain * rounding
    if not error < 1:
        return Conditioning(1.0, isolated=False)

    share = error / gain
    moved_mesh = Mesh(mesh.edges * (1 + share * stretch))
    moved = replace(orbit, profile=Periodic.from_nodes(moved_mesh, values + share * motion))
    moved_motion, moved_stretch = _Bordered(moved, moved_mesh, scale)(push)
    change = size(moved_motion - motion, moved_stretch - stretch) / gain
    return Conditioning(error, isolated=change < _MOST_CHANGE)
