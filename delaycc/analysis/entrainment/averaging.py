"""The force's mean effect on the phase and the amplitudes, as a Fourier series in ψ."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from delaycc import limits
from delaycc.analysis.entrainment.solutions import has_layers
from delaycc.analysis.entrainment.waveform import TURN, Waveform, inner_points
from delaycc.engine.arrays import Array
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.fourier import harmonics
from delaycc.engine.periodic.mesh import DEGREE, TO_LEGENDRE
from delaycc.engine.series.monomials import Monomials
from delaycc.errors import ModelError, warn
from delaycc.reduction.frames.frame import Frame

# The mean is resolved to this part of the integrand, since the responses are no more accurate.
_RESOLVED = 1e-10
# A larger error than this part of the integrand gets a warning.
_ROUGH = 1e-6
# The number of phases at which the integrand is sampled doubles from the first to the most.
_FIRST_PHASES, _MOST_PHASES = 64, 2**14
# Where an impulse meets a response too sharp for those, the last harmonic is damped by exp(−this²).
_TAPER = 5.0


def averaged_force(
    frame: Frame, waveform: Waveform, basis: Monomials, span: float, step: int, turns: int,
    weights: Array,
) -> Array:  # fmt: skip
    """c of shape (harmonics, monomials, 1 + modes), where

        g(ψ, R) = mean over θ of response(φ, R) @ G(θ, X(φ, R)) = Re Σk,α c[k, α] R^α exp(ikκψ),

    with κ = 2π · step / span and κφ = κψ + turns · θ. The frame's functions have the period `span`.
    `weights`, of shape (monomials, 1 + modes), make the terms comparable. The mean over θ is exact
    for the force's piecewise polynomial, so that jumps cost no accuracy.
    """
    kinked = waveform.kinked
    phases = _FIRST_PHASES * 2 ** math.ceil(math.log2(step))
    while True:
        phi = np.arange(phases) * span / phases
        terms, sizes = _mean_terms(frame, waveform, basis, phi, step, turns)
        sizes = (sizes * weights).max(axis=(1, 2))
        error = sizes[phases // 4 :].max() / (sizes.max() + 1e-300)
        most = _MOST_PHASES // (4 if waveform.reads_state else 1)
        if _is_integrated(frame, waveform):
            # Nothing aliases, so only the terms that are left out count.
            error = (np.abs(terms[len(terms) // 2 :]) * weights).max() / (sizes.max() + 1e-300)
            most = _MOST_PHASES // 2
        if error <= _RESOLVED or phases >= most:
            break
        phases *= 2
    if waveform.impulses and error > _ROUGH:
        # A sharp cut would leave ripples, each with two false folds. A Gaussian leaves none.
        terms = terms * np.exp(-((_TAPER * np.arange(len(terms)) / len(terms)) ** 2))[:, None, None]
    if kinked and basis.order:
        warn(
            "The force has a kink in the state, which the cycle crosses, so its averaged terms in "
            'the amplitude are only approximate. Smooth the kink, or use level="reduced" or "dde".'
        )
    elif error > _ROUGH:
        warn(f"The responses are so sharp that the averaged force has errors of up to {error:.1g}.")
    for part in terms.real, terms.imag:
        part[np.abs(part) * weights < _RESOLVED * sizes.max()] = 0
    return terms[: np.flatnonzero(terms.any(axis=(1, 2))).max(initial=0) + 1]


def _mean_terms(
    frame: Frame, waveform: Waveform, basis: Monomials, phi: Array, step: int, turns: int
) -> tuple[Array, Array]:
    """The terms, and the size of each of the integrand's harmonics in φ."""
    limits.require(
        (DEGREE + 1) * phi.size * len(basis) * len(waveform.forced) * waveform.reads_state,
        limits.MATRIX_ENTRIES, "numbers to average this force", "Lower the order.",
    )  # fmt: skip
    known = frame.response.terms(phi)[..., waveform.forced][:, : len(basis)]
    response = np.zeros((len(basis), phi.size, *known.shape[2:]))
    response[: known.shape[1]] = known.swapaxes(0, 1)
    if _is_integrated(frame, waveform):
        spectrum = np.zeros((phi.size // 2, len(basis), *known.shape[2:]), dtype=complex)
        exact = _response_harmonics(frame, phi.size // 2, phi[1] * phi.size)
        spectrum[:, : known.shape[1]] = exact[:, : len(basis)][..., waveform.forced]
    else:
        spectrum = harmonics(response, 1)
    waves = turns * np.arange(len(spectrum[::step]))[:, None]
    terms, sizes = np.zeros(spectrum[::step].shape[:3], dtype=complex), np.zeros(1)
    taps = cache(lambda grid: frame.taps(grid, phi, basis))
    for grid, angles, moments, share in _pieces(waveform, waves):
        if not waveform.reads_state:
            force = grid.values(angles, np.zeros((grid.states.size, angles.size)))
            terms += np.einsum("kari,ki->kar", spectrum[::step], moments @ force.T)
            sizes = sizes + np.abs(spectrum) @ np.abs(force).mean(axis=1) * share
        else:
            products = harmonics(_products(grid, basis, response, taps(grid), angles), 2)
            terms += np.einsum("kapr,kp->kar", products[::step], moments)
            sizes = sizes + np.abs(products).mean(axis=2) * share
    return terms, sizes


def _pieces(waveform: Waveform, waves: Array) -> Iterator[tuple[GridField, Array, Array, float]]:
    """Each interval and each impulse of the force, with its share of the mean over θ.

    It comes as a grid, some angles, and their weights in the mean of f(θ) exp(i · wave · θ).
    """
    mesh = waveform.mesh
    if any(term != 0 for term in waveform.linear):
        for angles, left, width in zip(inner_points(mesh), mesh.edges, mesh.widths, strict=False):
            yield waveform.grid, angles, wave_weights(waves, left, width / 2), width / TURN
    for impulse, grid in zip(waveform.impulses, waveform.impulse_grids, strict=True):
        yield grid, np.array([impulse.angle]), np.exp(1j * waves * impulse.angle) / TURN, 1 / TURN


def _is_integrated(frame: Frame, waveform: Waveform) -> bool:
    """Whether the responses may be too rough for samples, and their own harmonics suffice."""
    cycle = frame.orbit
    rough = cycle.itinerary is not None or cycle.grid.field.varying or has_layers(frame)
    return rough and not waveform.reads_state


def _response_harmonics(frame: Frame, count: int, span: float) -> Array:
    """The responses' first harmonics over `span`, as (count, monomials, 1 + modes, n).

    They are integrated on the responses' mesh, so that jumps cost no accuracy.
    """
    function = frame.response.function
    mesh, repeats = function.mesh, round(span / function.period)
    points = np.linalg.solve(TO_LEGENDRE, function.series)
    waves = -np.arange(math.ceil(count / repeats))[:, None]
    factor = TURN / mesh.period
    found = sum(
        wave_weights(waves, factor * left, factor * width / 2) @ values
        for left, width, values in zip(mesh.edges, mesh.widths, points, strict=False)
    )
    terms = np.zeros((count, function.size), dtype=complex)
    terms[::repeats] = 2 * found
    terms[0] /= 2
    return terms.reshape(count, *frame.response.terms(np.zeros(1)).shape[1:])


def wave_weights(waves: Array, left: float, half: float) -> Array:
    """Weights at an interval's points for its share of the mean over θ of f(θ) exp(i · wave · θ).

    `waves` has the shape (count, 1). The rule is exact if f is a polynomial on the interval.
    """
    from scipy.special import spherical_jn

    # The integral of Pl(x) exp(iax) over [−1, 1] is 2 i^l jl(a).
    degrees = np.arange(DEGREE + 1)
    moments = 2 * 1j**degrees * spherical_jn(degrees, waves * half) @ TO_LEGENDRE
    result: Array = moments * np.exp(1j * waves * (left + half)) * half / TURN
    return result


def _products(
    grid: GridField, basis: Monomials, response: Array, taps: Array, angles: Array
) -> Array:
    """response @ G as a series, with the shape (monomials, angles, phases, 1 + modes)."""
    phases = taps.shape[2]
    times, taps = angles.repeat(phases), np.tile(taps, angles.size)
    force = grid.series(basis, times, taps)[0] if basis.order else grid.values(times, taps[:, 0])
    if not np.isfinite(force).all():
        raise ModelError(
            f"The force has no Taylor series of order {basis.order} on the cycle, as sqrt(x) has "
            "none at 0. Lower the order of the reduction, or smooth that term."
        )
    force = force.reshape(-1, len(basis), angles.size, phases, 1)
    products = (basis.multiply(term, response[:, None, :, :, i]) for i, term in enumerate(force))
    return sum(products, np.zeros(1))
