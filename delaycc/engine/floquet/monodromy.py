"""Floquet multipliers, as eigenvalues of the map that carries a history through one period."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.floquet.arnoldi import largest_eigenpairs
from delaycc.engine.floquet.essential import essential_radius
from delaycc.engine.periodic.linear import Collocation, LinearDDE
from delaycc.engine.periodic.mesh import DEGREE, NODES_TO_LEGENDRE, Mesh
from delaycc.engine.periodic.piecewise import Periodic, adapt
from delaycc.engine.periodic.solvers import causal_solver
from delaycc.errors import ConvergenceError

# A multiplier below this is lost in the rounding of the trivial one, which is 1.
SMALLEST_MULTIPLIER = 1e-12
# With more unknowns than this in the history, Arnoldi's method is quicker than the whole spectrum.
_DENSE_HISTORY = 250
# With more states than this, bounds on the Jacobian's eigenvalues stand in for the eigenvalues.
_MANY_STATES = 60
# A delay below this part of the narrowest interval acts as none.
_INSTANT = 1e-3
# An interval spans at most this many radians of the fastest oscillation. Beyond about 25, Radau's
# method would damp a mode away before the error estimate could see it.
_WIDEST_TURN = 18.0
# Over this many radians, 16-point Gauss quadrature is still good to 1e-11.
_WIDEST_PANEL = 22.0
# Eigenvectors are resolved to this error. A smooth one gives its multiplier to about the square.
_RESOLVED = 1e-6
# Rounding leaves this part of the largest mode in a small one.
_ROUNDING = 1e-14
# Multipliers whose sizes differ by a smaller part may be one repeated multiplier, or a pair.
_SAME_SIZE = 1e-4
# A slope is read this part of an interval before each node, so that it is that interval's slope.
_INSIDE = 1e-6
# This matrix takes the values at an interval's nodes to their last two Legendre coefficients.
_LAST_TERMS = NODES_TO_LEGENDRE[-2:]
# Within this part of a neutral circle's radius, multipliers crowd too closely to be told from it.
_CLEAR_OF_CIRCLE = 0.003
# Next to that circle a mode may be too rough for any mesh. It is given up once the mesh has this
# many more intervals than twice those that it began with.
_SPARE_INTERVALS = 60
# A mode whose slope has fewer derivatives than this cannot be resolved.
_SMOOTHNESS = 2
# The bound on a neutral equation's frequencies counts a slope as losing at least this in each lag.
_LEAST_LOSS = 0.1


@dataclass(frozen=True, eq=False)
class Multipliers:
    """`values` by falling size, and for each a solution over one period, (count, nodes, states).

    `doubtful` is the size of the largest multiplier that was left out, as too quickly turning for
    the quadrature of a distributed delay. A finer quadrature shows whether it is real.

    `essential` is the radius of the circle on which the multipliers of a neutral equation gather.
    Only those clearly outside it are among the `values`. From a radius of 1 on, the solution is
    unstable whatever they are, and the trivial multiplier is not among them.
    """

    values: Array
    solutions: Array
    mesh: Mesh
    doubtful: float = 0.0
    essential: float = 0.0

    @property
    def sure(self) -> int:
        """How many of the values are larger than any that was left out."""
        return int((np.abs(self.values) > self.doubtful).sum())


def multipliers(equation: LinearDDE, count: int, tolerance: float = _RESOLVED) -> Multipliers:
    """The `count` largest multipliers or a few more, on a mesh that resolves their solutions."""
    found: list[Multipliers] = []
    floor = smallest_multiplier(equation)
    memory = _tail_multiplier(equation) if np.isfinite(equation.lowest_rate) else 1.0

    radius, start = essential_radius(equation), first_mesh(equation, count)
    neutral = equation.layout.orders.any()

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        nonlocal floor
        latest = _without_aliases(_eigenpairs(equation.on(mesh), count, floor, memory), equation)
        errors = _errors(latest, count, equation.units(mesh), tolerance)
        if neutral and mesh.widths.size > 2 * start.widths.size + _SPARE_INTERVALS:
            sizes = np.abs(latest.values)
            rough = sizes[:count][errors.max(axis=1) > max(tolerance, _RESOLVED)]
            # Those that could decide the stability are never given up.
            rough = rough[rough < (1 + radius) / 2]
            floor = max(floor, rough.max(initial=0) * (1 + _CLEAR_OF_CIRCLE))
            kept = sizes >= floor
            latest = replace(latest, values=latest.values[kept], solutions=latest.solutions[kept])
            errors = errors[kept[:count]]
        found.append(latest)
        return Periodic(mesh, np.empty(0)), errors.max(axis=0, initial=0)

    adapt(start, attempt, tolerance)
    return replace(found[-1], essential=radius)


def _errors(found: Multipliers, count: int, scale: Array, tolerance: float) -> Array:
    """The errors of the first `count` solutions, less their rounding, as (solutions, intervals)."""
    errors = np.zeros((found.values[:count].size, found.mesh.widths.size))
    for error, value, solution in zip(errors, found.values, found.solutions, strict=False):
        if value.imag >= 0:
            tail, height = Periodic.from_nodes(found.mesh, solution / scale, value).tails()
            # The left end is the right end over the multiplier, and so has the eigenvector's
            # rounding error, which no finer mesh would cure. Judge that interval without it.
            inner = np.abs(_LAST_TERMS @ (solution / scale)[:DEGREE]).max(axis=0)
            tail[0] = np.minimum(tail[0], inner)
            noise = max(1.0, _ROUNDING * abs(found.values[0] / value) / tolerance)
            error[:] = tail.max(axis=1) / height.max() / noise
    return errors


def smallest_multiplier(equation: LinearDDE) -> float:
    """The size below which a multiplier is lost in rounding, an endless tail or a circle."""
    radius = essential_radius(equation)
    clear = essential_radius(equation, _SMOOTHNESS) * (1 + _CLEAR_OF_CIRCLE)
    if radius < 1:
        clear = min(clear, (1 + radius) / 2)
    return max(_tail_multiplier(equation), clear)


def _tail_multiplier(equation: LinearDDE) -> float:
    return max(SMALLEST_MULTIPLIER, float(np.exp(equation.lowest_rate * equation.period)))


def first_mesh(equation: LinearDDE, count: int = 0) -> Mesh:
    """The coefficients' mesh, split where one of `count` slow modes could turn too fast for it."""
    mesh, layout = equation.coefficients.mesh, equation.layout
    n = layout.scale.size
    values = equation.at(mesh.middles) * layout.ratios[:, None]
    values[layout.orders > 0] = 0
    instant = equation.lags.longest < _INSTANT * mesh.widths.min()
    if n > _MANY_STATES:
        # These are Bendixson's and Gershgorin's bounds.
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
    radius = essential_radius(equation)
    if radius > SMALLEST_MULTIPLIER:
        lag = equation.lags.longest[layout.orders > 0].max()
        # A neutral term feeds each slope back, and adds a pair of modes for each 2π/τ of frequency.
        speed = speed / max(1 - radius ** (lag / mesh.period), _LEAST_LOSS)
        speed = speed + np.pi * (count + 1) / lag
    return mesh.split(np.clip(np.ceil(mesh.widths * speed / _WIDEST_TURN), 1, 1e6).astype(np.int64))


def _eigenpairs(collocation: Collocation, count: int, floor: float, memory: float) -> Multipliers:
    """The largest μ with y(t + T) = μ y(t), for solutions y of the collocated equation.

    The history of k periods ago is weighted by memory^k, which leaves the multipliers alone.
    Without that weight, rounding errors in a long tail would pose as multipliers.
    """
    matrix = collocation.entries()
    size = matrix.size
    reads = matrix.turns > 0
    step = causal_solver(matrix.where(~reads))
    # The history is the unknowns of earlier periods that are read, now or in a later period.
    old = matrix.where(reads)
    depth = np.zeros(size, dtype=np.int64)
    np.maximum.at(depth, old.columns, old.turns)
    starts = np.concatenate([[0], np.cumsum(depth)])
    total = int(starts[-1])
    used = np.flatnonzero(depth)
    newest = starts[used]
    older = np.setdiff1d(np.arange(total), newest, assume_unique=True)
    weights = -(memory ** -np.arange(-1.0, depth.max()))[old.turns]
    old = replace(old, columns=starts[old.columns] + old.turns - 1, values=old.values * weights)
    full = matrix.small and size * total < 20 * old.values.size
    reading = old.dense(width=total) if full else old.sparse(total)

    def carry(history: Array) -> Array:
        result = np.empty_like(history)
        result[newest] = step(reading @ history)[used]
        result[older] = memory * history[older - 1]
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
    least = max(np.abs(values[order[: count + 1]]).min() * (1 - _SAME_SIZE), floor)
    order = order[np.abs(values[order]) >= max(least, SMALLEST_MULTIPLIER * np.abs(values).max())]
    parts = step(reading @ np.hstack([vectors[:, order].real, vectors[:, order].imag]))
    solutions = (parts[:, : order.size] + 1j * parts[:, order.size :]).T
    solutions = solutions.reshape(order.size, *collocation.shape) * collocation.units
    return Multipliers(values[order], solutions, collocation.mesh)


def _without_aliases(found: Multipliers, equation: LinearDDE) -> Multipliers:
    """Leave out the solutions that turn too fast for the quadrature of a distributed delay.

    To them it is a comb of separate delays, which has modes that the integral does not have.
    """
    if not equation.spacing:
        return found
    rates = np.zeros(found.values.size)
    for k, value in enumerate(found.values):
        solution = Periodic.from_nodes(
            found.mesh, found.solutions[k] / equation.units(found.mesh), value
        )
        nodes = found.mesh.nodes - _INSIDE * found.mesh.widths.min()
        weights = found.mesh.weights * abs(value) ** (-2 * (nodes - nodes[0]) / equation.period)
        sizes = [
            weights @ (np.abs(f(nodes)) ** 2).sum(axis=1) for f in (solution.derivative(), solution)
        ]
        rates[k] = np.sqrt(sizes[0] / sizes[1])
    aliased = rates * equation.spacing > _WIDEST_PANEL
    doubtful = float(np.abs(found.values[aliased]).max(initial=0))
    return Multipliers(found.values[~aliased], found.solutions[~aliased], found.mesh, doubtful)
