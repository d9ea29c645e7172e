"""The equation for small deviations from a periodic orbit."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.breaks import APART, BEFORE_JUMP
from delaycc.engine.periodic.layout import Layout, layout_of, varying_lags
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.local_units import LocalUnits
from delaycc.engine.periodic.mesh import DEGREE, DIFFERENCE, Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.engine.reads.moving import MovingWindow
from delaycc.engine.switched.slivers import Slivers, across_jumps
from delaycc.errors import ConvergenceError

# A state rests at zero if it stays below this share of its unit all along the cycle.
_AT_REST = 1e-6
# An entry that moves a state by less than this many units in a period is only round-off.
_ROUND_OFF_ENTRY = 1e-13
# Coefficients are fitted no more closely than this, which is the error that slivers leave.
_CLOSEST_FIT = 1e-10


def variational_equation(orbit: Orbit, tolerance: float) -> LinearDDE:
    """The equation for small deviations from an orbit, with Ae and τe fitted to `tolerance`.

    Its terms e are the entries of the field's Jacobian, which `System.kernel` prints.
    """
    grid = orbit.linear_grid
    profile = orbit.profile

    def entries(times: Array) -> Array:
        values = across_jumps(orbit, lambda at: orbit.jacobian(at).T, times, ahead=1)
        if not np.isfinite(values).all():
            raise ConvergenceError(
                "The derivative of the right-hand side is infinite or NaN on the cycle, as that of "
                "sqrt(x) is at 0, so the cycle has no linearization. Smooth that term."
            )
        return values

    layout = layout_of(grid, orbit.scale)
    sizes = np.abs(entries(profile.mesh.nodes)).max(axis=0)
    layout = layout_of(grid, _balanced(layout, sizes, orbit))
    local = LocalUnits.of(profile) if orbit.itinerary is None else None

    def errors(fitted: Periodic) -> Array:
        # An error in A acts through its integral, and one in a large A relative to A.
        tail, height = fitted.tails()
        spans = np.where(layout.orders, 1.0, fitted.mesh.widths[:, None])
        ratios = layout.ratios
        if local is not None:
            places = layout.rows, layout.columns, layout.fixed_lags
            ratios = ratios * local.ratios(*places, fitted.mesh.middles)
        reach = np.maximum(height, 1 / (spans * ratios))
        result: Array = (tail / reach).max(axis=1, initial=0)
        return result

    def lag_errors(fitted: Periodic) -> Array:
        result: Array = fitted.tails()[0].max(axis=1) / fitted.period
        return result

    slivers = None if orbit.itinerary is None else Slivers(orbit, orbit.itinerary)
    mesh = profile.mesh if slivers is None else slivers.mesh
    lags = None
    if (layout.varying >= 0).any():
        lags, _ = approximate(partial(_lags, orbit), mesh, tolerance, lag_errors)
        mesh = lags.mesh
    coefficients, error = approximate(entries, mesh, tolerance, errors)
    if slivers is not None:
        layout, coefficients = slivers.with_impulses(layout, coefficients)
    singular = error if error > tolerance and orbit.kinked and slivers is None else 0.0
    return replace(_equation(grid, layout, coefficients, lags), local=local, singular=singular)


def _equation(
    grid: GridField, layout: Layout, coefficients: Periodic, lags: Periodic | None
) -> LinearDDE:
    shifts, field = np.zeros(layout.rows.size), grid.field
    moving = any(isinstance(read, MovingWindow) for read in field.reads)
    return LinearDDE(
        layout, coefficients, shifts, field.lowest_rate, grid.widest_panel, lags, moving
    )


def _lags(orbit: Orbit, times: Array) -> Array:
    """The varying lags along an orbit, with the shape (times, lags)."""
    grid = orbit.linear_grid
    return varying_lags(grid, times, grid.taps(orbit.profile, times, orbit.winding)).T


def _balanced(layout: Layout, sizes: Array, orbit: Orbit) -> Array:
    """Units for deviations. A state that rests at zero has no unit from the cycle.

    It gets the size at which it would move another state by that state's unit in a period.
    """
    profile = orbit.profile
    scale = layout.scale.copy()
    resting = np.abs(profile.series).max(axis=(0, 1)) < _AT_REST * scale
    if orbit.winding is not None:
        resting &= orbit.winding == 0
    for generator in orbit.generators:
        if generator.matrix is not None:
            # A state that turns has the unit of its plane, even if it is 0 in the turning frame.
            resting &= ~generator.matrix.any(axis=1)
    felt = sizes * layout.ratios * profile.period > _ROUND_OFF_ENTRY
    for _ in range(int(resting.sum())):
        acts = resting[layout.columns] & ~resting[layout.rows] & felt
        if not acts.any():
            break
        units = np.full(scale.size, np.inf)
        np.minimum.at(units, layout.columns[acts], scale[layout.rows[acts]] / sizes[acts])
        scale = np.where(np.isfinite(units), units / profile.period, scale)
        resting &= ~np.isfinite(units)
    return scale


def equation_with_jumps(orbit: Orbit, scale: Array) -> LinearDDE:
    """The same for an orbit with breaks, with each interval's left end read from its own side."""
    if orbit.itinerary is not None:
        return variational_equation(replace(orbit, scale=scale), max(orbit.error, _CLOSEST_FIT))
    grid = orbit.linear_grid
    if orbit.kicks is not None:
        mesh = orbit.profile.mesh
        layout, entries = orbit.kicks.linearized(
            orbit, layout_of(grid, scale), orbit.jacobian(mesh.nodes)
        )
        equation = _equation(grid, layout, Periodic.from_nodes_alone(mesh, entries.T), None)
        # A mode that jumps at a kick would pass for one that turns too fast for a quadrature.
        return replace(equation, spacing=0.0)
    mesh = orbit.profile.mesh.split(2)
    times = mesh.points.copy()
    times[:, 0] += 2 * BEFORE_JUMP * mesh.period
    coefficients = Periodic.from_points(mesh, orbit.jacobian(times.ravel()).T)
    layout = layout_of(grid, scale)
    lags = None
    if (layout.varying >= 0).any():
        lags = Periodic.from_points(mesh, _lags(orbit, times.ravel()))
    return _equation(grid, layout, coefficients, lags)


def propagator(orbit: Orbit, units: Array, part: float = 1.0) -> Array:
    """The matrix that carries a deviation through a part of the period, if there is no delay.

    It solves Y' = A(t) Y by collocation, on each half of each interval of the orbit's mesh.
    Deviations are in `units`, without which states of unlike size would spoil the pivoting.
    """
    edges = orbit.profile.mesh.edges
    n = orbit.profile.size
    end = edges[0] + part * orbit.profile.period
    mesh = Mesh(np.append(edges[edges < end - APART * orbit.profile.period], end)).split(2)
    layout = layout_of(orbit.linear_grid, orbit.scale)
    nodes = np.arange(DEGREE)
    slopes = sum_into(layout.rows * n + layout.columns, orbit.jacobian(mesh.nodes), n * n)
    slopes = slopes.T.reshape(-1, DEGREE, n, n) * mesh.widths[:, None, None, None] / 2
    slopes *= units / units[:, None]
    matrices = np.tile(np.kron(DIFFERENCE[:, 1:], np.eye(n)), (mesh.widths.size, 1, 1))
    matrices.reshape(-1, DEGREE, n, DEGREE, n)[:, nodes, :, nodes] -= slopes.swapaxes(0, 1)
    steps = np.linalg.solve(matrices, -np.kron(DIFFERENCE[:, :1], np.eye(n))[None])[:, -n:]
    result: Array = reduce(np.matmul, steps[::-1])
    return result
