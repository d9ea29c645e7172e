"""The coefficients and the lags of the linearization, along the solutions on a slow manifold."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import Array
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.layout import Layout, varying_lags
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import DEGREE
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.engine.periodic.variational import variational_equation
from delaycc.engine.search.cycles import SolvedCycle
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.manifold import SlowManifold

# The Jacobian is made from the isostable series, and so has its tolerance.
_JACOBIAN_TOLERANCE = 1e-9


def with_few_delays(solved: SolvedCycle, frame: SlowManifold) -> tuple[Orbit, LinearDDE]:
    """The linearization, with each distributed delay resolved only as finely as the frame needs.

    The cycle's batch quadrature may be much finer, for the sake of fast modes, and here each of its
    nodes costs an integral.
    """
    orbit, field = solved.orbit, solved.orbit.grid.field
    spacing = min(float(np.mean(f.function.mesh.widths)) for f in (frame.manifold, frame.response))
    spacing = max(spacing, float(np.mean(orbit.profile.mesh.widths)) / 2)
    if not field.distributed or field.kinked_reads or spacing < 2 * orbit.linear_grid.spacing:
        return orbit, solved.equation
    orbit = replace(orbit, grid=GridField(orbit.grid.field, spacing))
    return orbit, variational_equation(orbit, max(_JACOBIAN_TOLERANCE / 100, orbit.error))


def jacobian_on_manifold(
    orbit: Orbit, layout: Layout, frame: SlowManifold, amplitude: float
) -> Expansion:
    """The entries of the Jacobian along the solutions on the manifold, as series in R."""
    grid = orbit.linear_grid
    manifold = frame.manifold
    basis = manifold.basis
    weights = np.outer(amplitude**basis.degrees, layout.ratios).ravel()

    def entries(times: Array) -> Array:
        return grid.series(basis, times, frame.taps(grid, times), True)[1].T

    def errors(fitted: Periodic) -> Array:
        tail, height = fitted.tails()
        return np.asarray((tail * weights).max(axis=1) / (height * weights).max())

    function = approximate(entries, manifold.function.mesh, _JACOBIAN_TOLERANCE, errors)[0]
    return Expansion(basis, function, layout.rows.shape)


def lags_on_manifold(orbit: Orbit, frame: SlowManifold, amplitude: float) -> Expansion:
    """The varying lags along the solutions on the manifold, as series in R."""
    grid, basis, mesh = orbit.linear_grid, frame.manifold.basis, frame.manifold.function.mesh

    def lags(times: Array) -> Array:
        return varying_lags(grid, times, frame.taps(grid, times), basis).T

    def errors(fitted: Periodic) -> Array:
        tail = fitted.tails()[0].reshape(fitted.mesh.widths.size, len(basis), -1).max(axis=2)
        return np.asarray((tail * amplitude**basis.degrees).max(axis=1) / mesh.period)

    function = approximate(lags, mesh, _JACOBIAN_TOLERANCE, errors)[0]
    return Expansion(basis, function, (function.size // len(basis),))


def largest_lag(lags: Expansion, amplitude: float) -> float:
    """A bound on the lags, where no amplitude is larger than the given one."""
    sizes = np.abs(lags.terms(lags.function.mesh.nodes))
    return float((amplitude**lags.basis.degrees @ sizes).max())


def read_parts(function: Expansion, parts: Array, phi: Array, amplitudes: Array) -> Array:
    """Some flat components of an expansion, with the shape (points, parts)."""
    terms = len(function.basis)
    components = (np.arange(terms)[:, None] * (function.function.size // terms) + parts).ravel()
    if terms <= 2:
        values = function.function.read(phi, components, np.zeros(components.size)).T
        if terms == 1:
            return values
        return np.asarray(values[:, : parts.size] + amplitudes * values[:, parts.size :])
    # With many terms, one matrix product for each interval is several times quicker.
    mesh, series = function.function.mesh, function.function.series[:, :, components]
    local = (phi - mesh.edges[0]) % mesh.period + mesh.edges[0]
    interval = np.searchsorted(mesh.edges[1:-1], local, side="right")
    order = np.argsort(interval, kind="stable")
    interval, amplitudes = interval[order], amplitudes[order].T
    x = 2 * (local[order] - mesh.edges[interval]) / mesh.widths[interval] - 1
    polynomials = legendre.legvander(x, DEGREE).T
    powers = np.ones((terms, phi.size))
    for a, power in enumerate(function.basis.powers[1:], 1):
        k = int(np.argmax(power))
        lower = function.basis.lowered(power, k)
        np.multiply(powers[lower], amplitudes[k], out=powers[a])
    result = np.empty((phi.size, parts.size))
    starts = [*np.flatnonzero(np.diff(interval, prepend=-1)), phi.size]
    for run in map(slice, starts, starts[1:]):
        values = series[interval[run.start]].T @ polynomials[:, run]
        values = values.reshape(terms, parts.size, -1)
        result[order[run]] = np.einsum("ap,akp->kp", powers[:, run], values).T
    return result
