"""The past of the solutions on a manifold, and its derivatives, at lags that may be series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.periodic.layout import growth
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.composition import at_series_lag
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.monomials import Monomials
from delaycc.engine.series.smoothing import derivatives_of

# Times are read in blocks with about this many derivatives of terms, which bounds the memory.
_BLOCK = 500_000


@dataclass(frozen=True, eq=False)
class ManifoldPast:
    """The solutions X(σ) = W(φ + σ, exp(Λσ) R), as series in `basis`.

    Their derivative in time is D W, where D = ∂/∂φ + ΛR · ∂/∂R. The attributes are the arguments
    of `read_manifold`.
    """

    terms: Sequence[Periodic]
    size: int
    coordinates: Coordinates
    basis: Monomials
    winding_rates: Array | None = None

    def read(self, phi: Array, states: Array, orders: Array, lags: Array) -> Array:
        """The derivative of order orders[k] of the state states[k] at σ = −lags[k].

        The result has the shape (reads, monomials, points). So has `lags` if they are series in R.
        Otherwise it has the shape (reads, 1, points) or (reads, 1, 1).
        """
        coordinates, count = self.coordinates, len(self.basis)
        kind = coordinates.rates.dtype if coordinates.diagonal else float
        values = np.empty((states.size, count, phi.size), dtype=kind)
        lags = np.broadcast_to(lags, (*lags.shape[:2], phi.size))
        block = max(1, _BLOCK // (count * (self.basis.order + 1)))
        for state, order in set(zip(states.tolist(), orders.tolist(), strict=True)):
            chosen = (states == state) & (orders == order)
            flat = lags[chosen].swapaxes(0, 1).reshape(lags.shape[1], -1)
            phases = np.tile(phi, np.count_nonzero(chosen))
            parts = [
                self._read(state, order, phases[k : k + block], flat[:, k : k + block])
                for k in range(0, phases.size, block)
            ]
            if parts:
                values[chosen] = np.hstack(parts).reshape(count, -1, phi.size).swapaxes(0, 1)
        return values

    def _read(self, state: int, order: int, phi: Array, lag: Array) -> Array:
        """One state's derivative, as (monomials, points), at lags of the shape (terms, points)."""
        basis, coordinates = self.basis, self.coordinates
        moves = bool(lag[1:].any())
        by_phase = self._by_phase(state, order, moves, phi - lag[0].real)
        if not coordinates.diagonal:
            by_phase = self._to_diagonal @ by_phase

        # In the diagonal coordinates D is ∂/∂φ + α·λ on the term α.
        rates = (basis.exponents @ coordinates.rates)[:, None]
        by_time = []
        while len(by_phase):
            by_time.append(by_phase[0])
            by_phase = by_phase[1:] + rates * by_phase[:-1]
        earlier = np.array(by_time[order:]) * growth(rates, lag[0].real)
        if not coordinates.diagonal:
            earlier = (self._from_diagonal @ earlier).real
        return at_series_lag(basis, earlier, lag) if moves else np.asarray(earlier[0])

    def _by_phase(self, state: int, order: int, moves: bool, phi: Array) -> Array:
        """The derivatives in φ of one state of each Wα, as (derivatives, monomials, points).

        A lag that `moves` with R needs one more of them for each degree that a term has to spare.
        """
        basis = self.basis
        spare = (basis.order - basis.degrees) if moves else np.zeros_like(basis.degrees)
        kind = np.result_type(*(function.series for function in self.terms))
        result = np.zeros((1 + order + spare[0], len(basis), phi.size), dtype=kind)
        first = 0
        for function in self.terms:
            terms = np.arange(first, min(first + function.size // self.size, len(basis)))
            if not terms.size:
                break
            for k, derivative in enumerate(derivatives_of(function, order + spare[first])):
                needed = terms[order + spare[terms] >= k]
                components = state + self.size * (needed - first)
                result[k, needed] = derivative.read(phi, components, np.zeros(needed.size))
            first += terms.size
        if self.winding_rates is not None:
            result[0, 0] += self.winding_rates[state] * phi
            result[1:2, 0] += self.winding_rates[state]
        return result

    @cached
    def _to_diagonal(self) -> Array:
        """The matrix that takes the coefficients of R^α to those of c^α."""
        return self.basis.substitution(self.coordinates.inverse).T

    @cached
    def _from_diagonal(self) -> Array:
        return self.basis.substitution(self.coordinates.matrix).T
