"""A manifold of solutions about a cycle, and the one function that reads it in the past."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.linear import growth
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.monomials import Monomials


def read_manifold(
    grid: GridField,
    terms: Sequence[Periodic],
    size: int,
    coordinates: Coordinates,
    basis: Monomials,
    phi: Array,
) -> Array:
    """The taps of W(φ, R) = Σα R^α Wα(φ) as series in R, with the shape (taps, monomials, points).

    A read at the delay τ sees W(φ − τ, exp(−Λτ) R). The components of the functions in `terms`, one
    after another, are the `size` states of each Wα. Terms that are not given are zero. A grid
    with more states than `size` reads as many copies of the manifold.
    """
    if not grid.plain:
        raise NotImplementedError("This field has no power series yet.")
    states = grid.states % size
    filled = 0
    kind = coordinates.rates.dtype if coordinates.diagonal else float
    taps = np.zeros((states.size, len(basis), phi.size), dtype=kind)
    for function in terms:
        count = min(function.size // size, len(basis) - filled)
        components = (states[:, None] + size * np.arange(count)).ravel()
        values = function.read(phi, components, -grid.delays.repeat(count))
        taps[:, filled : filled + count] = values.reshape(states.size, count, phi.size)
        filled += count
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

    With m amplitudes and n states, `manifold` has the shape (n,) and `response` (1 + m, n).
    """

    coordinates: Coordinates
    manifold: Expansion
    response: Expansion

    @property
    def modes(self) -> int:
        return self.coordinates.count

    def state(self, phi: Array, amplitudes: Array, sigma: Array | float = 0.0) -> Array:
        """X(σ), of shape (..., n), for φ and σ of shape (...) and R of shape (..., m)."""
        if np.any(sigma):
            amplitudes = self.coordinates.advanced(amplitudes, sigma)
        return self.manifold(phi + sigma, amplitudes)

    def taps(self, grid: GridField, phi: Array, basis: Monomials | None = None) -> Array:
        """What a field reads of the manifold, as series (taps, monomials, points) in R."""
        manifold = self.manifold
        basis = manifold.basis if basis is None else basis
        size = manifold.shape[0]
        return read_manifold(grid, [manifold.function], size, self.coordinates, basis, phi)
