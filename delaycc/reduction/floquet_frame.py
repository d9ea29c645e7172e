"""The frame of Kotani et al. (2020): X = X0(φ) + Σ Rj qj(φ), projected on the adjoints."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array, merge_edges
from delaycc.engine.linear import Collocation, Layout, LinearDDE, exposure, growth
from delaycc.engine.modes import Mode
from delaycc.engine.monomials import monomials
from delaycc.engine.orbits import Orbit
from delaycc.engine.periodic import Mesh, Periodic, adapt, approximate
from delaycc.errors import ConvergenceError, warn
from delaycc.reduction.coordinates import Coordinates
from delaycc.reduction.expansion import Expansion, series_taps
from delaycc.reduction.frame import Frame
from delaycc.reduction.validity import natural_amplitude

# Products of modes are fitted less finely than the modes, whose own errors they would chase.
_PRODUCT_TOLERANCE = 1e-9
_MEAN_TOLERANCE = 1e-11  # of each interval's share of a mean; the fit magnifies it
_KINK_ERROR = 1e-6  # of the coefficients, above which there is a warning
_SPIKE_ERROR = 1e-12  # of a Taylor term's peak: the error that was seen in its mean, at most
_MILD = 1e-3  # means smaller than this, in the cycle's own units, need no relative accuracy


def floquet_frame(orbit: Orbit, equation: LinearDDE, modes: Sequence[Mode]) -> Frame:
    """`modes` starts with the trivial one."""
    coordinates = Coordinates(modes[1:])
    order = min(1, coordinates.count)
    manifold = Expansion.of(coordinates, order, [orbit.shape, *(m.shape for m in modes[1:])])
    response = Expansion.of(coordinates, 0, [mode.adjoint for mode in modes], rows=True)
    if not coordinates.count:
        return Frame(coordinates, manifold, response, None)
    terms = [_pairing(equation, left, right) for right in modes[1:] for left in modes]
    terms = [terms[0].map(np.zeros_like)] * len(modes) + terms
    shear = Expansion.of(coordinates, 1, terms, rows=True)
    return Frame(
        coordinates, manifold, response, Expansion(shear.basis, shear.function, (len(modes),))
    )


def _pairing(equation: LinearDDE, left: Mode, right: Mode) -> Periodic:
    """⟨q*, ∂q/∂φ; φ⟩ for the adjoint z of `left` and the shape p of `right`. It is z · p' + J, with

        J(φ) = Σe ∫ exp(κs) ge(φ + s) ds over 0 < s < τe,     κ = λ_right − λ_left,
        ge(t) = exp(−λ_right τe) z(t) Ae(t) p'(t − τe).

    J solves J' + κJ = Σe exp(κτe) ge(φ + τe) − ge(φ), which is cheaper than a quadrature at each φ.
    """
    layout, z, slope = equation.layout, left.adjoint, right.shape.derivative()
    used = np.flatnonzero(layout.delays)
    rows, columns, delays = layout.rows[used], layout.columns[used], layout.delays[used]
    rate, twist, here = right.rate - left.rate, left.twist * right.twist, np.zeros(used.size)
    empty = np.empty(0, dtype=np.int64)

    def products(nodes: Array, shifts: Array) -> Array:
        coefficients = equation.coefficients.read(nodes, used, shifts)
        result: Array = z.read(nodes, rows, shifts) * coefficients
        return result * slope.read(nodes, columns, shifts - delays)

    def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
        nodes, count = mesh.nodes, mesh.nodes.size
        now = products(nodes, here) * growth(right.rate, delays)[:, None]
        forcing = growth(left.rate, delays) @ products(nodes, delays) - now.sum(axis=0)
        collocation = Collocation(
            mesh, Layout(empty, empty, np.empty(0), np.ones(1)), np.empty((0, count))
        )
        if twist > 0:  # κ may be 0, so give the mean of J as well, which is known
            ones = np.ones((1, count, 1))
            mean = exposure(rate, delays) @ now @ mesh.weights
            integral = collocation.solver(rate, 1, ones, ones)(
                forcing[None, :, None], np.array([[mean]])
            )
        else:
            integral = collocation.solver(rate, -1)(forcing[None, :, None], np.empty((1, 0)))
        direct = z(nodes) * slope(nodes)
        fitted = Periodic.from_nodes(mesh, direct.sum(axis=1) + integral[0][0, :, 0], twist)
        size = np.abs(direct).sum(axis=1).max() + np.abs(integral[0]).max()
        floor = (np.abs(z(nodes)) * layout.scale).max() * (
            np.abs(right.shape(nodes)) / layout.scale
        ).max()
        return fitted, fitted.tails()[0][:, 0] / max(size, 1e-3 * floor / mesh.period)

    mesh = Mesh(merge_edges(z.mesh.edges, slope.mesh.edges))
    return adapt(mesh, attempt, max(_PRODUCT_TOLERANCE, 100 * left.cluster.tolerance))[0]


def _real_taps(orbit: Orbit, frame: Frame, times: Array, count: int) -> Array:
    """The taps of X0 + Σ Rj qj as series in R, of shape (taps, count, points)."""
    grid, m, n = orbit.linear_grid, frame.coordinates.count, orbit.shape.size
    taps = series_taps(grid, [orbit.shape], np.zeros(1), times, count)
    own = [
        frame.manifold.function.read(times, (1 + j) * n + grid.states, -grid.delays)
        for j in range(m)
    ]
    taps[:, 1 : 1 + m] = np.einsum("jkp,kjl->klp", own, frame.coordinates.flow(-grid.delays))
    return taps


def nonlinear_series(orbit: Orbit, frame: Frame, order: int) -> Expansion:
    """response @ F_nl(φ, R) up to a degree in R, with the shape (1 + m,)."""
    basis, rows = monomials(frame.coordinates.count, order), frame.response.shape[0]

    sizes, unit = np.zeros((order + 1, rows)), natural_amplitude(frame)

    def values(times: Array) -> Array:
        taps = _real_taps(orbit, frame, times, len(basis))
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
                parts[basis.of_degree(degree)].max(axis=0), 1e-3 * sizes[degree - 1] / unit
            )
        series[:, basis.degrees < 2] = 0
        result: Array = np.einsum("pin,nap->pai", response, series)
        return result

    def errors(fitted: Periodic) -> Array:
        tail = fitted.tails()[0].reshape(-1, len(basis), rows)
        result: Array = (tail / (sizes[basis.degrees] + 1e-300)).max(axis=(1, 2))
        return result

    mesh, tolerance = frame.response.function.mesh, max(_PRODUCT_TOLERANCE, orbit.error)
    return Expansion(basis, approximate(values, mesh, tolerance, errors)[0], (rows,))


def nonlinear_part(orbit: Orbit, frame: Frame, phi: Array, amplitudes: Array) -> Array:
    """response @ F_nl(φ, R) with no expansion, of shape (points, 1 + m), for R of shape (m,)."""
    grid = orbit.linear_grid
    taps = _real_taps(orbit, frame, phi, 1 + amplitudes.size)
    deviation = np.einsum("kjp,j->kp", taps[:, 1:], amplitudes)
    values, entries = grid.derivatives(phi, taps[:, 0])
    rest = grid.values(phi, taps[:, 0] + deviation) - values
    np.subtract.at(rest, grid.pattern[0], entries * deviation[grid.pattern[1]])
    result: Array = np.einsum("pin,np->pi", frame.response.terms(phi)[:, 0], rest)
    return result


def mean_nonlinearity(orbit: Orbit, frame: Frame, order: int, amplitude: float) -> Array:
    """The mean of response @ F_nl as a series in R, with the shape (monomials, 1 + m).

    `amplitude` is the size of R at which errors are judged.
    """
    if orbit.kinked:
        return _fitted_means(orbit, frame, order, amplitude)
    series = nonlinear_series(orbit, frame, order)
    # With a negative multiplier, some terms change sign in each period, and have no mean at all.
    twists = frame.coordinates.twists
    even = np.outer((twists**series.basis.exponents).prod(axis=1), np.append(1, twists)) > 0
    means, weights = np.where(even, series.mean(), 0), amplitude ** series.basis.degrees[:, None]
    peaks = np.abs(series.terms(series.function.mesh.nodes) * weights * even).max(axis=(0, 1))
    units = np.append(1, [amplitude / orbit.shape.period] * series.basis.variables)
    sizes = np.abs(means * weights).max(axis=0) + _MILD * units
    if (error := _SPIKE_ERROR * (peaks / sizes).max()) > _KINK_ERROR:
        warn(
            "The model bends so sharply that its Taylor terms nearly cancel in the mean. The "
            f"coefficients of R**2 and higher may have errors of {error:.1g} of the largest. Lower "
            "the order, or soften the bend."
        )
    return means


def _fitted_means(orbit: Orbit, frame: Frame, order: int, amplitude: float) -> Array:
    """At a kink the Taylor terms of F_nl miss its delta functions, although its mean is still
    smooth in R. So the mean itself is fitted, at amplitudes well below `amplitude`.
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
        terms = np.zeros((len(basis), 1 + basis.variables))
        means = [mean(radius * point) for point in points]
        terms[used] = np.linalg.lstsq(basis.at(points)[:, used], means)[0]
        terms *= (amplitude / radius) ** basis.degrees[:, None]
        return terms[: len(basis.up_to(order))]

    # A smaller radius leaves out less of the series, until rounding errors take over.
    best, error, previous = np.empty(0), np.inf, fit(amplitude / 10)
    for shrink in (30, 100, 300, 1000):
        terms = fit(amplitude / shrink)
        change = (np.abs(terms - previous).max(axis=0) / (np.abs(terms).max(axis=0) + 1e-300)).max()
        if change > error and error < 0.1:
            break
        best, error, previous = terms, change, terms
        if error < _KINK_ERROR:
            break
    if error > _KINK_ERROR:
        warn(
            "The cycle crosses a kink of the model, so the coefficients of R**2 and higher are "
            f"fitted, not expanded. Their estimated relative error is {error:.1g}."
        )
    result: Array = best / amplitude ** basis.degrees[basis.degrees <= order, None]
    return result
