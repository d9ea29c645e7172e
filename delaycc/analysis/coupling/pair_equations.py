"""The averaged equations of a pair to some order in the strength K.

With ψ = φ1 − φ0, unit 0 follows

    φ0' = 1 + Σk K^k Γk(ψ, R0, R1),     R0' = ΛR0 + Σk K^k Λk(ψ, R0, R1),

and unit 1 the same with −ψ and the amplitudes exchanged. A point is (ψ, R0, R1, K), and a locked
state is a point at which ψ, R0 and R1 are at rest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.averaging.series import DrivenSeries
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.monomials import Monomials
from delaycc.reduction.frames.frame import Frame

# The forced states are evaluated in batches of about this many numbers.
_NUMBERS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class PairEquations:
    """`terms` holds (Γk, Λk) as (harmonics, powers of K, monomials in R0 and R1, 1 + modes).

    `series` has one order more, for the terms that are left out, unless it stops at a kink.
    """

    frame: Frame
    series: DrivenSeries
    order: int
    terms: Array

    @classmethod
    def of(cls, frame: Frame, series: DrivenSeries, order: int) -> PairEquations:
        series = series.truncated(min(order + 1, series.order))
        return cls(frame, series, order, series.split(series.drift, order, frame.order)[0])

    def extended(self) -> PairEquations:
        """The equations with the first terms that these leave out, in K and in the amplitudes."""
        terms = self.series.split(self.series.drift, self.order, self.frame.order)[1]
        terms[:, : self.terms.shape[1], : self.terms.shape[2]] += self.terms
        return replace(self, terms=terms)

    @cached
    def basis(self) -> Monomials:
        amplitudes = self.series.amplitudes
        return amplitudes.up_to(int(amplitudes.degrees[self.terms.shape[2] - 1]))

    @cached
    def twists(self) -> Array:
        """The factor by which one turn of both units multiplies each of (ψ, R0, R1)."""
        return np.append(1, np.tile(self.frame.coordinates.twists, 2))

    @cached
    def units(self) -> Array:
        """A large change in each of (ψ, R0, R1)."""
        amplitudes = np.full(2 * self.frame.modes, self.frame.typical_amplitude)
        return np.append(self.frame.period / (2 * np.pi), amplitudes)

    @cached
    def exchange(self) -> Array:
        """The matrix that takes a point to the one with the units exchanged."""
        modes = self.frame.modes
        order = [0, *np.roll(np.arange(1, 1 + 2 * modes), modes), -1]
        matrix: Array = np.eye(2 + 2 * modes)[order]
        matrix[0, 0] = -1
        return matrix

    @property
    def locks(self) -> bool:
        """Whether ψ' depends on anything. With the phases alone, it does not if Γ is even."""
        return bool(self.frame.modes or self.terms.imag.any())

    def drift(self, points: Array) -> tuple[Array, Array]:
        """(φ0' − 1, R0') at points (..., 2 + 2 modes), and its Jacobian by the point."""
        modes, basis = self.frame.modes, self.basis
        rates = 2j * np.pi / self.series.span * np.arange(len(self.terms))
        waves = np.exp(points[..., :1] * rates)
        terms = np.tensordot(waves, self.terms, axes=1).real
        by_psi = np.tensordot(waves * rates, self.terms, axes=1).real
        k = np.arange(self.terms.shape[1])
        powers = points[..., -1:] ** k
        values = basis.at(points[..., 1:-1])

        def total(terms: Array, powers: Array, values: Array) -> Array:
            result: Array = np.einsum("...kar,...k,...a->...r", terms, powers, values)
            return result

        columns = [total(by_psi, powers, values)]
        columns += [total(terms, powers, values @ slope) for slope in self._slopes]
        columns.append(total(terms, k * points[..., -1:] ** np.maximum(k - 1, 0), values))
        drift, jacobian = total(terms, powers, values), np.stack(columns, axis=-1)
        if modes:
            drift[..., 1:] += points[..., 1 : 1 + modes] @ self.frame.coordinates.linear.T
            jacobian[..., 1:, 1 : 1 + modes] += self.frame.coordinates.linear
        return drift, jacobian

    @cached
    def _slopes(self) -> list[Array]:
        return [self.basis.slope(j) for j in range(self.basis.variables)]

    def rates(self, points: Array) -> tuple[Array, Array]:
        """(ψ', R0', R1') at points (..., 2 + 2 modes), and its Jacobian by the point."""
        first, by_first = self.drift(points)
        second, by_second = self.drift(points @ self.exchange)
        by_second = by_second @ self.exchange
        values = [second[..., :1] - first[..., :1], first[..., 1:], second[..., 1:]]
        rows = [by_second[..., :1, :] - by_first[..., :1, :], by_first[..., 1:, :]]
        rows.append(by_second[..., 1:, :])
        return np.concatenate(values, axis=-1), np.concatenate(rows, axis=-2)

    def frequency(self, point: Array) -> float:
        return 1 + float(self.drift(point)[0][0])

    def exponents(self, point: Array, parity: int = 0) -> Array:
        """The Floquet exponents of a locked state by falling real part, without that of time.

        In phase, a `parity` of −1 picks those of a difference between the units, and 1 those of a
        deviation that they share. A negative multiplier has the imaginary part π over the period.
        """
        jacobian = self.rates(point)[1][:, :-1]
        twists = self.twists
        if parity:
            kept = slice(0 if parity < 0 else 1, 1 + self.frame.modes)
            jacobian = jacobian + parity * jacobian @ self.exchange[:-1, :-1]
            jacobian = jacobian[kept, kept]
            if parity < 0:
                # The exchange takes ψ to itself, so its column has been counted twice.
                jacobian[:, 0] /= 2
            twists = twists[kept]
        half_turn = np.pi * self.frequency(point) / self.frame.period
        plain, twisted = (
            np.linalg.eigvals(jacobian[np.ix_(k, k)]) for k in (twists > 0, twists < 0)
        )
        values = np.append(plain, twisted + 1j * half_turn)
        values = values - 2j * half_turn * np.ceil((values.imag / half_turn - 1) / 2)
        result: Array = values[np.lexsort((-values.imag, -values.real))]
        return result

    def multipliers(self, point: Array) -> Array:
        """Those of `exponents`, for one period of the locked state."""
        values = np.exp(self.exponents(point) * self.frame.period / self.frequency(point))
        return np.array([np.real_if_close(value / abs(value)) * abs(value) for value in values])

    def margin(self, point: Array) -> float:
        """How far the amplitudes are inside the range in which the series in them holds."""
        if not self.frame.modes:
            return 1.0
        sizes = self.frame.signed_size(point[1:-1].reshape(2, -1))
        low, high = self.frame.amplitude_range
        return float(min(sizes.min() - low, high - sizes.max()))

    def states(self, phases: Array, amplitudes: Array, strength: float) -> Array:
        """The model's states (times, 2, n), for phases (times, 2) and R (times, 2, modes)."""
        series = self.series.truncated(self.order)
        terms = np.moveaxis(series.small.at(np.array([strength])) @ series.states, 0, 2)
        function = Periodic(series.mesh, terms.reshape(*terms.shape[:2], -1))
        rates = 2j * np.pi / series.span * np.arange(terms.shape[2])
        waves = np.exp((phases[:, ::-1] - phases)[..., None] * rates)
        values = series.amplitudes.at(np.concatenate([amplitudes, amplitudes[:, ::-1]], axis=-1))
        states = np.empty((*phases.shape, terms.shape[3]))
        batches = 1 + phases.size * function.size // _NUMBERS_AT_ONCE
        for rows in np.array_split(np.arange(len(phases)), batches):
            found = function(phases[rows]).reshape(rows.size, 2, *terms.shape[2:])
            states[rows] = np.einsum("tuhna,tuh,tua->tun", found, waves[rows], values[rows]).real
        return states
