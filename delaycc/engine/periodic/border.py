"""The rows and columns that symmetries and conserved quantities add to M(0)."""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.collocation import Collocation
from delaycc.engine.periodic.mesh import DEGREE
from delaycc.engine.periodic.orbits import Family, Orbit
from delaycc.engine.periodic.piecewise import Periodic

# A derivative in λ is the imaginary part at iε over ε. It has no error if εT is this small.
COMPLEX_STEP = 1e-30


def phase_rows(family: Family, guess: Periodic, nodes: Array, scale: Array) -> Array:
    """The rows (symmetries, nodes, states) that pin an orbit to a guess whose period is 1."""
    directions = [generator(guess(nodes)) for generator in family.generators]
    if family.free:
        turning = 0 if family.winding is None else family.winding
        directions.insert(0, guess.derivative()(nodes) + turning)
    result: Array = np.reshape(directions, (len(directions), nodes.size, scale.size)) / scale**2
    return result


def conserved_border(orbit: Orbit, collocation: Collocation) -> tuple[Array, Array]:
    """The columns and the rows of an orbit's conserved quantities, each (count, nodes, states).

    A column is a force along the gradient z, which moves the states by about one unit in a period.
    A row w gives the change in the mean of the quantity, mean(w · δx) = mean(z · M'(0) δx).
    """
    assert orbit.conserved is not None
    mesh, scale = collocation.mesh, collocation.layout.scale
    gradients = orbit.conserved.gradients(orbit, mesh.nodes)
    sizes = np.abs(gradients * scale).max(axis=(1, 2), keepdims=True) + 1e-300
    columns = gradients * scale**2 / (sizes * mesh.period)
    if not orbit.conserved.has_memory:
        return columns, gradients
    # The matrix acts on states in their units, and its equations are times half their intervals.
    step = COMPLEX_STEP / mesh.period
    matrix = collocation.entries(1j * step)
    weights = mesh.weights[:, None] * scale
    left = gradients * weights / (mesh.widths / 2).repeat(DEGREE)[:, None]
    slopes = matrix.values.imag / step
    rows = [np.bincount(matrix.columns, z.ravel()[matrix.rows] * slopes, matrix.size) for z in left]
    return columns, np.reshape(rows, gradients.shape) / weights
