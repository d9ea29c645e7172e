"""What one edge does to the history of the unit that it drives, to first order in its weight.

The states are W(φ, c) + w U(φ, ψ, c, c̃), and (φ, c) have the extra rates w g(ψ, c, c̃), where c̃ are
the neighbour's amplitudes. At the time σ ≤ 0 before now, the history is then off by w times

    y(σ) = U(φ + σ, ψ, exp(λσ) c, exp(λσ) c̃) + Σv ηv(σ) ∂v [W(φ + σ, exp(λσ) c)],

where v runs over φ and c, and ηv(σ) is the integral of exp(−λv s) gv over s from 0 to σ. With the
phase alone, that is U(φ + σ, ψ) + σ H(ψ) X0'(φ + σ).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import Array
from delaycc.engine.averaging.edge_series import EdgeSeries
from delaycc.engine.averaging.network_terms import unit_places
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.periodic.linear import growth
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.bigraded import bigraded
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.manifold import SlowManifold
from delaycc.engine.series.monomials import Monomials, monomials

# A Gauss rule with this many nodes, and one more for each two e-folds, integrates exponentials to
# well below the error of the modes.
_FEWEST_NODES = 4


class Profile:
    """A function of φ, from Legendre coefficients (intervals, DEGREE + 1, n, terms, columns)."""

    def __init__(self, mesh: Mesh, series: Array) -> None:
        self._shape = series.shape[2:]
        self._function = Periodic(mesh, np.ascontiguousarray(series).reshape(*series.shape[:2], -1))

    def derivative(self) -> Profile:
        series = self._function.derivative().series
        return Profile(self._function.mesh, series.reshape(*series.shape[:2], *self._shape))

    def read(self, phi: Array, states: Array, delays: Array) -> Array:
        """Each of `states` at its delay, with the shape (terms, states, points, columns)."""
        _, terms, columns = self._shape
        width = terms * columns
        components = np.add.outer(width * states, np.arange(width)).ravel()
        values = self._function.read(phi, components, -delays.repeat(width))
        return values.reshape(states.size, terms, columns, phi.size).transpose(1, 0, 3, 2)


def multiplied(basis: Monomials, a: Array, b: Array) -> Array:
    """The product of two series, in native code and with no array for each pair of terms."""
    return bigraded(monomials(0, 0), basis).multiply(a, b)


class EdgeDeviation:
    """The parts of y at `count` equal steps in ψ, as series in the eigencoordinates of both units.

    The series have the monomials `basis`. `nodes` and `shares` are a rule on [0, 1] for integrals
    along the slow flow, over times up to `reach`.
    """

    def __init__(
        self,
        kept: Sequence[Mode],
        slow: SlowManifold,
        series: EdgeSeries,
        degree: int,
        count: int,
        reach: float,
    ) -> None:
        both = Coordinates(list(kept[1:]) * 2)
        full = series.amplitudes
        self.basis = full.up_to(min(degree, full.order))
        self.decay = self.basis.exponents @ both.rates
        self.rates = np.append(0.0, slow.coordinates.rates)
        self.coordinates = both
        exponent = 2 * np.abs(self.decay).max() * reach
        # With the phase alone, the integrands are at most linear in the time.
        nodes, shares = legendre.leggauss(
            _FEWEST_NODES + math.ceil(exponent / 2) if exponent else 1
        )
        self.nodes, self.shares = (nodes + 1) / 2, shares / 2
        self._full = full
        self._change = full.substitution(both.inverse)
        terms = len(self.basis)
        change = self._change[:, :terms]
        rows = np.linalg.inv(slow.coordinates.rows)
        waves = np.exp(2j * np.pi / count * np.outer(np.arange(len(series.drift)), range(count)))

        # g has the shape (terms, 1 + modes, angles).
        drift = np.tensordot(series.drift, waves, (0, 0)).real
        self.drift = rows @ np.tensordot(change, drift, (0, 0))
        states = np.tensordot(series.states, waves, (0, 0)).real
        self.states = Profile(series.mesh, change.T @ states)

        mesh = slow.manifold.function.mesh
        manifold = self._converted(slow.manifold, 0)
        self.manifolds = [
            Profile(mesh, self._converted(slow.manifold, unit)[..., :terms, None])
            for unit in (0, 1)
        ]
        slopes = [self._converted(slow.manifold.by_phase(), 0)]
        slopes += [manifold @ full.slope(k).T for k in range(slow.modes)]
        self.tangents = Profile(mesh, np.stack(slopes, axis=-1)[..., :terms, :])
        self.by_phase = self.states.derivative(), self.tangents.derivative()
        response = self._converted(slow.response, 0)[..., :terms].transpose(0, 1, 3, 4, 2)
        self.response = Profile(slow.response.function.mesh, response @ rows.T)

    def _converted(self, function: Expansion, unit: int) -> Array:
        """The coefficients of a function of one unit, with the monomials of both last."""
        basis = function.basis.up_to(min(function.basis.order, self._full.order))
        series = function.function.series
        series = series.reshape(*series.shape[:2], len(function.basis), *function.shape)
        change = self._change[unit_places(self._full, unit)[: len(basis)]]
        return np.tensordot(series[:, :, : len(basis)], change, (2, 0))

    def earlier(self, states: Array, tangents: Array, ages: Array) -> Array:
        """y(−age) for each read, from U and ∂W at φ − age, or from any linear function of those.

        `states` and the result have the shape (terms, reads, points, angles), and `tangents` has
        (terms, reads, points, 1 + modes).
        """
        factors = growth(self.decay[:, None], ages)[..., None, None]
        total: Array = states * factors
        for v, rate in enumerate(self.rates):
            along = growth(self.decay[:, None, None] - rate, np.outer(ages, self.nodes))
            integrals = -ages * (along @ self.shares) * growth(rate, ages)
            shift = integrals[..., None, None] * self.drift[:, v, None, None]
            total = total + multiplied(self.basis, tangents[..., v, None] * factors, shift)
        return total
