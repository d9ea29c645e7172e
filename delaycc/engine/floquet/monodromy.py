"""Floquet multipliers, as eigenvalues of the map that carries a history through one period."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.floquet.arnoldi import largest_eigenpairs
from delaycc.engine.periodic.linear import Collocation, LinearDDE
from delaycc.engine.periodic.piecewise import DEGREE, POINTS, Mesh, Periodic, adapt
from delaycc.engine.periodic.solvers import causal_solver
from delaycc.errors import ConvergenceError

# A multiplier below this is lost in the rounding of the trivial one, which is 1.
SMALLEST_MULTIPLIER = 1e-12
_DENSE_HISTORY = 250  # unknowns: with more, Arnoldi's method is quicker than the whole spectrum
# Radians of the fastest oscillation in one interval. Beyond about 25, Radau's method would damp a
# mode away before the error estimate could see it.
_WIDEST_TURN = 18.0
_WIDEST_PANEL = 22.0  # radians, over which 16-point Gauss quadrature is still good to 1e-11
# Of an eigenvector. Where it is smooth, the error of its multiplier is about the square of this.
_RESOLVED = 1e-6
_LAST_TERMS = np.linalg.inv(legendre.legvander(POINTS[1:], DEGREE - 1))[-2:]


@dataclass(frozen=True, eq=False)
class Multipliers:
    """`values` by falling size, and for each a solution over one period, (count, nodes, states).

    `doubtful` is the size of the largest multiplier that was left out, as too quickly turning for
    the quadrature of a distributed delay. A finer quadrature shows whether it is real.
    """

    values: Array
    solutions: Array
    mesh: Mesh
    doubtful: float = 0.0

    @property
    def sure(self) -> int:
        """How many of the values are larger than any that was left out."""
        return int((np.abs(self.values) > self.doubtful).sum())


def multipliers(equation: LinearDDE, count: int, tolerance: float = _RESOLVED) -> Multipliers:
    """The `count` largest multipliers or a few more, on a mesh that resolves their solutions."""
    found: list[Multipliers] = []
    floor = smallest_multiplier(equation)
    memory = floor if np.isfinite(equation.lowest_rate) else 1.0

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        own = _eigenpairs(equation.on(mesh), count, floor, memory)
        if (aliased := _aliased(own, equation)).any():
            own = Multipliers(
                own.values[~aliased],
                own.solutions[~aliased],
                mesh,
                float(np.abs(own.values[aliased]).max()),
            )
        found.append(own)
        errors = np.zeros(mesh.widths.size)
        for value, solution in zip(own.values[:count], own.solutions, strict=False):
            if value.imag >= 0:
                shape = Periodic.from_nodes(mesh, solution / equation.layout.scale, value)
                tail, height = shape.tails()
                # The left end is the right end over the multiplier, and so has the eigenvector's
                # rounding error, which no finer mesh would cure. Judge that interval without it.
                inner = np.abs(_LAST_TERMS @ solution[:DEGREE]).max(axis=0) / equation.layout.scale
                tail[0] = np.minimum(tail[0], inner)
                # Rounding leaves a part of the larger modes in a small one.
                noise = max(1.0, 1e-14 * abs(own.values[0] / value) / tolerance)
                errors = np.maximum(errors, tail.max(axis=1) / height.max() / noise)
        return Periodic(mesh, np.empty(0)), errors

    adapt(_first_mesh(equation), attempt, tolerance)
    return found[-1]


def smallest_multiplier(equation: LinearDDE) -> float:
    return max(SMALLEST_MULTIPLIER, float(np.exp(equation.lowest_rate * equation.period)))


def _first_mesh(equation: LinearDDE) -> Mesh:
    """The coefficients' mesh, split where a slowly decaying mode could turn too fast for it."""
    mesh, layout = equation.coefficients.mesh, equation.layout
    n = layout.scale.size
    values = equation.at(mesh.edges[:-1] + mesh.widths / 2) * layout.ratios[:, None]
    instant = layout.delays < 1e-3 * mesh.widths.min()
    if n > 60:  # Bendixson's and Gershgorin's bounds, in place of eigenvalues
        across = ~instant | (layout.rows != layout.columns)
        speeds = sum_into(layout.rows[across], np.abs(values[across]), n)
        damping = sum_into(layout.rows[~across], -values[~across], n)
        speed = np.sqrt(np.maximum(speeds**2 - np.maximum(damping, 0) ** 2, 0)).max(axis=0)
    else:
        places = layout.rows * n + layout.columns
        now = sum_into(places[instant], values[instant], n * n).T.reshape(-1, n, n)
        past = sum_into(places[~instant], np.abs(values[~instant]), n * n).T.reshape(-1, n, n)
        speed = np.abs(np.linalg.eigvals(now).imag).max(axis=1)
        speed += np.abs(np.linalg.eigvals(past)).max(axis=1)
    return mesh.split(np.clip(np.ceil(mesh.widths * speed / _WIDEST_TURN), 1, 1e6).astype(np.int64))


def _eigenpairs(collocation: Collocation, count: int, floor: float, memory: float) -> Multipliers:
    """The history of k periods ago is weighted by memory^k, which leaves the multipliers alone.

    Without that weight, rounding errors in a long tail would pose as multipliers.
    """
    matrix = collocation.entries()
    size, reads = matrix.size, matrix.turns > 0
    step = causal_solver(matrix.where(~reads))
    # The history is the unknowns of earlier periods that are read, now or in a later period.
    old, depth = matrix.where(reads), np.zeros(size, dtype=np.int64)
    np.maximum.at(depth, old.columns, old.turns)
    starts = np.concatenate([[0], np.cumsum(depth)])
    total, used = int(starts[-1]), np.flatnonzero(depth)
    newest, older = starts[used], np.setdiff1d(np.arange(total), starts[used], assume_unique=True)
    weights = -(memory ** -np.arange(-1.0, depth.max()))[old.turns]
    old = replace(old, columns=starts[old.columns] + old.turns - 1, values=old.values * weights)
    full = matrix.small and size * total < 20 * old.values.size
    reading = old.dense(width=total) if full else old.sparse(total)

    def carry(history: Array) -> Array:
        result = np.empty_like(history)
        result[newest], result[older] = step(reading @ history)[used], memory * history[older - 1]
        if not np.isfinite(result).all():
            raise ConvergenceError(
                "Deviations from this solution overflow within one period, so it has no "
                "multipliers that can be computed. It is far from stable: try another history."
            )
        return result

    if total <= max(_DENSE_HISTORY, 3 * count):
        values, vectors = linalg.eig(carry(np.eye(total)), overwrite_a=True, check_finite=False)
    else:
        values, vectors = largest_eigenpairs(
            carry, total, count + 2, floor, 2 * int(depth.max()) + 2
        )
    order = np.lexsort((-values.imag, -np.abs(values)))
    # Keep the whole of a repeated multiplier or a pair at the end, and one more after it.
    least = max(np.abs(values[order[: count + 1]]).min() * (1 - 1e-4), floor)
    order = order[np.abs(values[order]) >= max(least, SMALLEST_MULTIPLIER * np.abs(values).max())]
    parts = step(reading @ np.hstack([vectors[:, order].real, vectors[:, order].imag]))
    solutions = (parts[:, : order.size] + 1j * parts[:, order.size :]).T
    solutions = solutions.reshape(-1, *collocation.shape) * collocation.layout.scale
    return Multipliers(values[order], solutions, collocation.mesh)


def _aliased(found: Multipliers, equation: LinearDDE) -> Array:
    """Which solutions turn too fast for the quadrature of a distributed delay.

    To them it is a comb of separate delays, which has modes that the integral does not have.
    """
    rates = np.zeros(found.values.size)
    for k, value in enumerate(found.values if equation.spacing else ()):
        solution = Periodic.from_nodes(
            found.mesh, found.solutions[k] / equation.layout.scale, value
        )
        nodes = found.mesh.nodes - 1e-6 * found.mesh.widths.min()
        weights = found.mesh.weights * abs(value) ** (-2 * (nodes - nodes[0]) / equation.period)
        sizes = [
            weights @ (np.abs(f(nodes)) ** 2).sum(axis=1) for f in (solution.derivative(), solution)
        ]
        rates[k] = np.sqrt(sizes[0] / sizes[1])
    return rates * equation.spacing > _WIDEST_PANEL
