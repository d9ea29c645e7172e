"""How well a given cycle or mode solves its equation. Nothing is solved here.

Both are found by collocation, so at the nodes of their meshes they leave almost no residual, even
next to a kink. A misfit is the mean size of the residual over a period, as a share of the size of
the equation's terms, in the worst row. It is NaN if the equation has no value there.
"""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.periodic.layout import Layout, growth, layout_of
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import DEGREE
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.switched.itinerary import RAMP


@np.errstate(all="ignore")
def orbit_misfit(orbit: Orbit) -> float:
    """The misfit of x' = F."""
    grid, profile = orbit.grid, orbit.profile
    mesh = profile.mesh
    # A node on a jump is read from just before it, and the ramp of a reset obeys no field.
    times = mesh.nodes if orbit.itinerary is None else mesh.nodes - RAMP * mesh.period
    slopes, entries = grid.derivatives(times, grid.taps(profile, times, orbit.winding))
    residual = profile.derivative()(times) - slopes.T
    if orbit.itinerary is not None and orbit.itinerary.resets:
        residual[(mesh.widths < 2 * RAMP * mesh.period).repeat(DEGREE)] = 0
    if orbit.winding is not None:
        residual += orbit.winding / mesh.period
    layout = layout_of(grid, orbit.scale)
    sizes = _term_sizes(layout, np.abs(entries) @ mesh.weights, 1 / mesh.period)
    return float((mesh.weights @ np.abs(residual) / sizes).max())


@np.errstate(all="ignore")
def mode_misfit(equation: LinearDDE, rate: complex, profile: Periodic) -> float:
    """The misfit of p' + λ p = Σe exp(−λ τe) Ae(t) p(t − τe), for the rate λ and the profile p."""
    mesh, layout = profile.mesh, equation.layout
    collocation = equation.on(mesh)
    factors = growth(rate, layout.fixed_lags)
    values = profile(mesh.nodes)
    nodes = mesh.inner_nodes if equation.coefficients.jumps else mesh.nodes
    delayed = collocation.right_side(rate, profile)
    residual = profile.derivative()(nodes) + rate * values - delayed
    entries = np.abs(factors) * (np.abs(collocation.values) @ mesh.weights)
    amplitude = (mesh.weights @ np.abs(values) / layout.scale).max()
    sizes = amplitude * _term_sizes(layout, entries, 1 / mesh.period + abs(rate))
    return float((mesh.weights @ np.abs(residual) / sizes).max())


def _term_sizes(layout: Layout, entries: Array, rate: float) -> Array:
    """The sum of the terms in each row, if each state is one unit and changes at this rate."""
    scale = layout.scale
    # A neutral entry is a pure number, which multiplies a slope.
    entries = entries * np.where(layout.orders, rate, 1)
    sizes: Array = rate * scale + sum_into(layout.rows, entries * scale[layout.columns], scale.size)
    return sizes
