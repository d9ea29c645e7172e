"""A manifold of solutions about a cycle, and the one function that reads it in the past."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.linear import growth
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.monomials import Monomials
from delaycc.engine.series.past import ManifoldPast


def read_manifold(
    grid: GridField,
    terms: Sequence[Periodic],
    size: int,
    coordinates: Coordinates,
    basis: Monomials,
    phi: Array,
    winding_rates: Array | None = None,
) -> Array:
    """The taps of W(φ, R) = Σα R^α Wα(φ) as series in R, with the shape (taps, monomials, points).

    A read at the lag τ sees W(φ − τ, exp(−Λτ) R), where τ is a series too if it depends on the
    state. The components of the functions in `terms`, one after another, are the `size` states of
    each Wα. Terms that are not given are zero, and W0 gains `winding_rates` · φ. A grid with more
    states than `size` reads as many copies of the manifold.
    """
    states = grid.states % size
    if not grid.plain:
        past = ManifoldPast(terms, size, coordinates, basis, winding_rates)
        return grid.gather(
            phi, lambda taps, lags: past.read(phi, states[taps], grid.orders[taps], lags), basis
        )

    filled = 0
    kind = coordinates.rates.dtype if coordinates.diagonal else float
    taps = np.zeros((states.size, len(basis), phi.size), dtype=kind)
    for function in terms:
        count = min(function.size // size, len(basis) - filled)
        components = (states[:, None] + size * np.arange(count)).ravel()
        values = function.read(phi, components, -grid.delays.repeat(count))
        taps[:, filled : filled + count] = values.reshape(states.size, count, phi.size)
        filled += count
    if winding_rates is not None:
        taps[:, 0] += winding_rates[states, None] * (phi - grid.delays[:, None])
    if coordinates.diagonal:
        rates = basis.exponents[:filled] @ coordinates.rates
        taps[:, :filled] *= growth(rates, grid.delays[:, None])[..., None]
        return taps
    given = basis.up_to(int(basis.degrees[filled - 1]))
    delays, which = np.unique(grid.delays, return_inverse=True)
    earlier = np.array([given.substitution(flow) for flow in coordinates.flow(-delays)])
    taps[:, : len(given)] = earlier[which].mT @ taps[:, : len(given)]
    return taps


@dataclass(frozen=True, eq=False)
class SlowManifold:
    """The histories X(σ) = manifold(φ + σ, exp(Λσ) R), and the responses of φ and R on them.

    With m amplitudes and n states, `manifold` has the shape (n,) and `response` (1 + m, n). It is
    periodic, and where angles wind the states are it plus `winding_rates` · φ.
    """

    coordinates: Coordinates
    manifold: Expansion
    response: Expansion
    winding_rates: Array | None = field(default=None, kw_only=True)

    @property
    def modes(self) -> int:
        return self.coordinates.count

    def state(self, phi: Array, amplitudes: Array, sigma: Array | float = 0.0) -> Array:
        """X(σ), of shape (..., n), for φ and σ of shape (...) and R of shape (..., m)."""
        if np.any(sigma):
            amplitudes = self.coordinates.advanced(amplitudes, sigma)
        states = self.manifold(phi + sigma, amplitudes)
        if self.winding_rates is not None:
            states = states + np.multiply.outer(phi + sigma, self.winding_rates)
        return states

    def taps(self, grid: GridField, phi: Array, basis: Monomials | None = None) -> Array:
        """What a field reads of the manifold, as series (taps, monomials, points) in R."""
        manifold = self.manifold
        basis = manifold.basis if basis is None else basis
        size = manifold.shape[0]
        terms = [manifold.function]
        return read_manifold(grid, terms, size, self.coordinates, basis, phi, self.winding_rates)

    def past(self, basis: Monomials | None = None) -> ManifoldPast:
        """The manifold as a past that can be read at any lag, as series in R."""
        manifold = self.manifold
        basis = manifold.basis if basis is None else basis
        size = manifold.shape[0]
        return ManifoldPast([manifold.function], size, self.coordinates, basis, self.winding_rates)

    def taps_at(self, grid: GridField, phi: Array, amplitudes: Array) -> Array:
        """What a field reads at φ (points,) and R (points, m) or (m,), as (taps, points).

        Nothing is expanded here: each lag is the one that the field computes from those values.
        """
        past = self.past()
        states = grid.states % past.size
        powers = past.basis.at(np.broadcast_to(amplitudes, (phi.size, self.modes)))

        def read(taps: Array, lags: Array) -> Array:
            series = past.read(phi, states[taps], grid.orders[taps], lags)
            values: Array = np.einsum("kap,pa->kp", series, powers)
            return values[:, None]

        return grid.gather(phi, read)[:, 0]
