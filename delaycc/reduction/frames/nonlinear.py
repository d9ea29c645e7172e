"""The projection of F_nl on the responses of the Floquet frame, as a series and in the mean."""

from __future__ import annotations

from functools import partial

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.manifold import SlowManifold
from delaycc.engine.series.monomials import Monomials, monomials
from delaycc.errors import ConvergenceError, warn
from delaycc.reduction.frames.validity import natural_amplitude

# Products of modes are fitted less finely than the modes, whose own errors they would chase.
PRODUCT_TOLERANCE = 1e-9
# Each interval's share of a mean is this accurate, because the fit in R magnifies its error.
_MEAN_TOLERANCE = 1e-11
# Coefficients with a larger relative error than this get a warning.
_KINK_ERROR = 1e-6
# The largest error that was seen in the mean of a Taylor term was this part of its peak.
_SPIKE_ERROR = 1e-12
# Means that are smaller than this, in the cycle's own units, need no relative accuracy.
_MILD = 1e-3
# A degree that vanishes is measured by this part of the size that the degree below suggests.
_VANISHING = 1e-3


def nonlinear_series(orbit: Orbit, frame: SlowManifold, order: int) -> Expansion:
    """response @ F_nl(φ, R) up to a degree in R, with a row for each of the response's."""
    basis = monomials(frame.modes, order)
    rows = frame.response.shape[0]
    sizes = np.zeros((order + 1, rows))
    unit = natural_amplitude(frame)

    def values(times: Array) -> Array:
        taps = frame.taps(orbit.linear_grid, times, basis)
        series = orbit.linear_grid.series(basis, times, taps)[0]
        if not np.isfinite(series).all():
            raise ConvergenceError(
                f"The right-hand side has no Taylor series of order {order} on the cycle, as "
                "x**2.5 has none at 0. Lower the order, or smooth that term."
            )
        response = frame.response.terms(times)[:, 0]
        # A term that cancels by symmetry is rounding noise, so measure the parts that it adds up.
        parts = np.einsum("pin,nap->pai", np.abs(response), np.abs(series)).max(axis=0)
        for degree in range(1, order + 1):
            sizes[degree] = np.maximum(
                parts[basis.of_degree(degree)].max(axis=0), _VANISHING * sizes[degree - 1] / unit
            )
        series[:, basis.degrees < 2] = 0
        result: Array = np.einsum("pin,nap->pai", response, series)
        return result

    def errors(fitted: Periodic) -> Array:
        tail = fitted.tails()[0].reshape(-1, len(basis), rows)
        result: Array = (tail / (sizes[basis.degrees] + 1e-300)).max(axis=(1, 2))
        return result

    mesh = _common_period(frame)
    tolerance = max(PRODUCT_TOLERANCE, orbit.error)
    return Expansion(basis, approximate(values, mesh, tolerance, errors)[0], (rows,))


def _common_period(frame: SlowManifold) -> Mesh:
    """The mesh of the responses, over two periods if only the manifold has a twist."""
    response = frame.response.function
    if frame.manifold.function.period > 1.5 * response.period:
        return response.doubled().mesh
    return response.mesh


def nonlinear_part(orbit: Orbit, frame: SlowManifold, phi: Array, amplitudes: Array) -> Array:
    """response @ F_nl(φ, R) with no expansion, of shape (points, 1 + m), for R of shape (m,)."""
    grid = orbit.linear_grid
    taps = frame.taps(grid, phi)
    if grid.field.varying:
        # A lag may move with R, and then what is read is not linear in R.
        linear = grid.series(frame.manifold.basis, phi, taps)[0]
        rest = grid.values(phi, frame.taps_at(grid, phi, amplitudes))
        rest = rest - np.einsum("nap,a->np", linear, np.append(1, amplitudes))
    else:
        deviation = np.einsum("kjp,j->kp", taps[:, 1:], amplitudes)
        values, entries = grid.derivatives(phi, taps[:, 0])
        rest = grid.values(phi, taps[:, 0] + deviation) - values
        np.subtract.at(rest, grid.pattern[0], entries * deviation[grid.pattern[1]])
    result: Array = np.einsum("pin,np->pi", frame.response.terms(phi)[:, 0], rest)
    return result


def nonlinear_parts(orbit: Orbit, frame: SlowManifold, phi: Array, amplitudes: Array) -> Array:
    """`nonlinear_part` for each R of shape (count, m), with the shape (count, points, 1 + m)."""
    return np.array([nonlinear_part(orbit, frame, phi, point) for point in amplitudes])


def polynomial_fit(basis: Monomials, points: Array, radius: float) -> Array:
    """The matrix (monomials, points) that takes values at R = radius · points to terms in R.

    It is the fit by least squares that, like F_nl, has no constant or linear term.
    """
    used = basis.degrees >= 2
    inverse = np.linalg.pinv(basis.at(points) * used) * used[:, None]
    return np.asarray(inverse / radius ** basis.degrees[:, None])


def mean_nonlinearity(orbit: Orbit, frame: SlowManifold, order: int, amplitude: float) -> Array:
    """The mean of response @ F_nl as a series in R, with the shape (monomials, 1 + m).

    `amplitude` is the size of R at which errors are judged.
    """
    if orbit.kinked:
        return _fitted_means(orbit, frame, order, amplitude)
    series = nonlinear_series(orbit, frame, order)
    # With a negative multiplier, some terms change sign in each period, and have no mean at all.
    twists = frame.coordinates.twists
    even = np.outer((twists**series.basis.exponents).prod(axis=1), np.append(1, twists)) > 0
    means = np.where(even, series.mean(), 0)
    weights = amplitude ** series.basis.degrees[:, None]
    peaks = np.abs(series.terms(series.function.mesh.nodes) * weights * even).max(axis=(0, 1))
    units = np.append(1, [amplitude / orbit.profile.period] * series.basis.variables)
    sizes = np.abs(means * weights).max(axis=0) + _MILD * units
    error = _SPIKE_ERROR * (peaks / sizes).max()
    if error > _KINK_ERROR:
        warn(
            "The model bends so sharply that its Taylor terms nearly cancel in the mean. The "
            f"coefficients of R**2 and higher may have errors of {error:.1g} of the largest. Lower "
            "the order, or soften the bend."
        )
    return means


def _fitted_means(orbit: Orbit, frame: SlowManifold, order: int, amplitude: float) -> Array:
    """The means of `mean_nonlinearity`, for a cycle that crosses a kink.

    There the Taylor terms of F_nl miss its delta functions, although its mean is still smooth in R.
    So the mean itself is fitted, at amplitudes well below `amplitude`.
    """
    basis = monomials(frame.coordinates.count, order + 3)
    used = basis.degrees >= 2
    points = np.random.default_rng(0).uniform(-1, 1, (int(used.sum()) + 1, basis.variables))
    points = np.vstack([points, -points])
    mesh = frame.response.function.mesh

    def mean(amplitudes: Array) -> Array:
        def errors(fitted: Periodic) -> Array:
            tail, height = fitted.tails()
            result: Array = (tail / (height.max(axis=0) + 1e-300)).max(axis=1)
            return np.asarray(result * fitted.mesh.widths / mesh.period)

        part = partial(nonlinear_part, orbit, frame, amplitudes=amplitudes)
        return approximate(part, mesh, _MEAN_TOLERANCE, errors)[0].mean()

    def fit(radius: float) -> Array:
        """The terms at |R| = amplitude, from means at a smaller radius."""
        means = np.array([mean(radius * point) for point in points])
        terms: Array = polynomial_fit(basis, points, radius / amplitude) @ means
        return terms[: len(basis.up_to(order))]

    # A smaller radius leaves out less of the series, until rounding errors take over.
    best = fit(amplitude / 10)
    error = np.inf
    for shrink in (30, 100, 300, 1000):
        terms = fit(amplitude / shrink)
        change = (np.abs(terms - best).max(axis=0) / (np.abs(terms).max(axis=0) + 1e-300)).max()
        if change > error and error < 0.1:
            break
        best, error = terms, change
        if error < _KINK_ERROR:
            break
    if error > _KINK_ERROR:
        warn(
            "The cycle crosses a kink of the model, so the coefficients of R**2 and higher are "
            f"fitted, not expanded. Their estimated relative error is {error:.1g}."
        )
    result: Array = best / amplitude ** basis.degrees[basis.degrees <= order, None]
    return result
