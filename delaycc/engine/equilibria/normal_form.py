"""The normal form at a Hopf point, from the field's exact power series.

On the centre manifold the history is x(θ) = Σα z^α1 z̄^α2 hα exp(i (α1 − α2) ωθ), to the order that
is needed. With Fα the terms of the field along it, where each lag is itself a series,

    Δ(2iω) h20 = F20,    Δ(0) h11 = F11,    c1 = p F21,

for Δ(iω) q = 0, p Δ(iω) = 0, |q| = 1 and p Δ'(iω) q = 1. Then z' = iωz + c1 z |z|² (Kuznetsov).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.equilibria.characteristic import solved_each
from delaycc.engine.equilibria.isolation import Isolation, on_switch
from delaycc.engine.equilibria.linearization import Linearization
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.layout import growth
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.composition import at_series_lag
from delaycc.engine.series.monomials import monomials

_BASIS = monomials(2, 3)
_HARMONICS = _BASIS.exponents @ np.array([1, -1])
_MEAN, _CUBIC = _BASIS.index[1, 1], _BASIS.index[2, 1]
# The root is repeated if a second singular value is below this, with rows of size 1.
_REPEATED = 1e-8
# A quantity's mean is taken on waves of this share of the scale, and of two and three times that,
# on this many intervals. Extrapolation then leaves an error of about its sixth power.
_WAVE, _INTERVALS = 1e-2, 8


@dataclass(frozen=True, eq=False)
class HopfForm:
    """x = state + 2 Re(z · vector + z² · second) + |z|² · mean, with z' = iωz + cubic · z |z|².

    `cubic` is NaN where there is no such form: if the root has several `copies`, the field is not
    smooth, or a rotation moves the equilibrium.
    """

    frequency: float
    vector: Array
    cubic: complex
    mean: Array
    second: Array
    copies: int

    @property
    def lyapunov(self) -> float:
        """The first Lyapunov coefficient, Re c1 / ω."""
        return self.cubic.real / self.frequency


def hopf_form(linear: Linearization, frequency: float, isolation: Isolation) -> HopfForm:
    """The normal form at an equilibrium that has the roots ±i · `frequency`."""
    resolved = linear.resolving(3 * frequency)
    assert isinstance(resolved, Linearization)
    linear, root, scale = resolved, 1j * frequency, linear.layout.scale
    matrices, slopes = linear.at(root * np.arange(3))
    left, right = (vectors[0] for vectors in linear.null_vectors(root))
    right = right / np.linalg.norm(right * scale)
    right *= np.exp(-1j * np.angle(right[np.argmax(np.abs(right))]))
    rows = linear.rates + frequency
    singular = np.linalg.svd(matrices[1] / rows[:, None], compute_uv=False)
    copies = max(int((singular < _REPEATED).sum()), 1)
    turns = any(generator.matrix is not None for generator in isolation.generators)
    if copies > 1 or turns or on_switch(linear):
        zero = np.zeros(linear.size)
        return HopfForm(frequency, right * scale, complex(np.nan, np.nan), zero, zero, copies)

    terms = np.zeros((len(_BASIS), linear.size), dtype=complex)
    terms[0] = linear.state
    terms[_BASIS.of_degree(1)] = right * scale, right.conj() * scale
    quadratic = _field_terms(linear.grid, terms, root, np.zeros(linear.size)) / scale
    twice = _BASIS.index[2, 0]
    second = solved_each(matrices[2:], quadratic[None, twice, :, None])[0, :, 0] * scale
    mean, drift = _mean(linear, isolation, quadratic[_MEAN].real, right * scale, frequency)
    terms[_BASIS.of_degree(2)] = second, mean, second.conj()
    cubic = _field_terms(linear.grid, terms, root, drift)[_CUBIC] / scale
    coefficient = complex(left @ cubic / (left @ slopes[1] @ right))
    return HopfForm(frequency, right * scale, coefficient, mean, second, copies)


def _field_terms(grid: GridField, terms: Array, root: complex, drift: Array) -> Array:
    """The Fα, of shape (monomials, n), for the hα in `terms` and a further |z|² θ · drift."""
    rates = (root * _HARMONICS)[:, None]

    def read(taps: Array, lags: Array) -> Array:
        states, orders, lag = grid.states[taps], grid.orders[taps], lags[:, :, 0].T

        def derivative(more: int) -> Array:
            order = orders + more
            values: Array = terms[:, states] * rates**order * growth(rates, lag[0].real)
            values[_MEAN] += drift[states] * np.where(order == 0, -lag[0], order == 1)
            return values

        if len(lag) == 1:
            return derivative(0).T[:, :, None]
        derivatives = [derivative(more) for more in range(_BASIS.order + 1)]
        return at_series_lag(_BASIS, derivatives, lag).T[:, :, None]

    now = np.zeros(1)
    return np.asarray(grid.series(_BASIS, now, grid.gather(now, read, _BASIS))[0][:, :, 0].T)


def _mean(
    linear: Linearization, isolation: Isolation, forcing: Array, vector: Array, frequency: float
) -> tuple[Array, Array]:
    """h11, and the drift along the translations, from Δ(0) h11 + Δ'(0) drift = `forcing`.

    Each conserved quantity Q adds the condition that its mean does not change: ∇Q h11 + Q11 = 0.
    """
    scale, n = linear.layout.scale, linear.size
    matrix, slope = linear.at(0.0)
    if not isolation.zeros:
        return solved_each(matrix[None], forcing[None, :, None])[0, :, 0] * scale, np.zeros(n)
    shifts = np.reshape([one.offset / scale for one in isolation.generators], (-1, n))
    matrix = np.hstack([matrix, slope @ shifts.T]) / linear.rates[:, None]
    right = forcing / linear.rates
    if isolation.conserved is not None:
        gradients = isolation.conserved.gradients_at(linear.state) * scale @ slope
        sizes = np.linalg.norm(gradients, axis=1)
        matrix = np.vstack([matrix, np.pad(gradients / sizes[:, None], ((0, 0), (0, len(shifts))))])
        right = np.append(right, -_mean_gains(linear, isolation, vector, frequency) / sizes)
    solution = np.linalg.lstsq(matrix, right, rcond=_REPEATED**1.5)[0]
    return solution[:n] * scale, solution[n:] @ shifts * scale


def _mean_gains(
    linear: Linearization, isolation: Isolation, vector: Array, frequency: float
) -> Array:
    """Q11: the mean of each quantity along x + 2 Re(z · vector), over |z|², as z goes to 0."""
    assert isolation.conserved is not None
    scale = linear.layout.scale
    mesh = Mesh(np.linspace(0, 2 * math.pi / frequency, _INTERVALS + 1))
    wave = 2 * np.outer(np.exp(1j * frequency * mesh.points.ravel()), vector).real
    amplitude = _WAVE / np.abs(wave / scale).max()
    field = linear.grid.field
    if field.varying:
        field = field.with_longest(2 * float(linear.lags.max()))
    grid = GridField(field, linear.grid.spacing)
    excesses = []
    for multiple in range(4):
        profile = Periodic.from_points(mesh, linear.state + multiple * amplitude * wave)
        excesses.append(isolation.conserved.excess(Orbit(grid, profile, scale, 0.0, np.empty(0))))
    return np.asarray(np.polyfit(np.arange(4) ** 2, excesses, 3)[2] / amplitude**2)
