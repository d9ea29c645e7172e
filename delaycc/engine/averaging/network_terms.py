"""The functions of phase differences and amplitudes in an averaged network.

With ψij = φj − φi and the weights wij, the phase and the amplitudes of unit i have the rates

    (1, ΛRi) + Σj wij H(ψij; Ri, Rj)
             + Σjk wij wik P(ψij, ψik; Ri, Rj, Rk) + Σjk wij wjk Q(ψij, ψjk; Ri, Rj, Rk).

The sums include j = k and k = i.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.series.monomials import Monomials, monomials

# For each of H, P and Q, edge k brings the signal of unit k + 1 to the unit that is listed here.
MOTIFS = ((0,), (0, 0), (0, 1))


@dataclass(frozen=True, eq=False)
class PhaseTerm:
    """Σ coefficients[α, :, l, ...] R^α exp(iω (l ψ1 + ...)), a real function of some angles.

    The shape is (monomials, 1 + modes, harmonics, ...), with the harmonics −band to band of each
    angle. `basis` has the amplitudes of one unit more than there are angles, unit by unit.
    """

    basis: Monomials
    frequency: float
    coefficients: Array

    @classmethod
    def from_values(cls, basis: Monomials, span: float, values: Array) -> PhaseTerm:
        """From values (monomials, 1 + modes, angles, ...) at an even number of equal steps."""
        axes = range(2, values.ndim)
        spectrum = np.fft.fftshift(np.fft.fftn(values, axes=axes, norm="forward"), axes)
        # The first harmonic, at half the number of steps, has no mirror image.
        paired = (slice(None),) * 2 + (slice(1, None),) * len(axes)
        return cls(basis, 2 * np.pi / span, spectrum[paired])

    @property
    def angles(self) -> int:
        return int(self.coefficients.ndim - 2)

    @property
    def modes(self) -> int:
        return int(self.coefficients.shape[1] - 1)

    @property
    def band(self) -> int:
        return int(self.coefficients.shape[2] // 2)

    @property
    def harmonics(self) -> Array:
        """The harmonic of each angle in each coefficient, of the shape (angles, harmonics, ...)."""
        return np.indices(self.coefficients.shape[2:]) - self.band

    def with_band(self, band: int) -> PhaseTerm:
        """The function with its harmonics cut off at `band`, or filled up to it with zeros."""
        extra = max(band - self.band, 0)
        padded = np.pad(self.coefficients, [(0, 0)] * 2 + [(extra, extra)] * self.angles)
        first = self.band + extra - band
        kept = (slice(None),) * 2 + (slice(first, first + 2 * band + 1),) * self.angles
        return replace(self, coefficients=padded[kept])

    def band_above(self, scale: Array, size: float) -> int:
        """The last harmonic with a coefficient above `size`, in the units of `scaled`."""
        large = (np.abs(self.scaled(scale)) > size).any(axis=(0, 1))
        return int(np.abs(self.harmonics[:, large]).max(initial=0))

    def units(self, scale: Array) -> Array:
        """The unit of each coefficient, if the phase and the amplitudes have the units `scale`."""
        sizes = self.basis.at(np.tile(scale[1:], self.angles + 1))
        return np.outer(1 / sizes, scale).reshape(len(sizes), -1, *(1,) * self.angles)

    def scaled(self, scale: Array) -> Array:
        """The coefficients in those units, in which each is a rate."""
        result: Array = self.coefficients / self.units(scale)
        return result

    def size(self, scale: Array) -> float:
        """A bound on the rates at zero amplitude, in those units."""
        return float(np.abs(self.scaled(scale)[0]).reshape(scale.size, -1).sum(axis=1).max())

    def in_phase(self, amplitudes: Array) -> tuple[Array, Array, Array]:
        """The value where all units are in phase and have the same `amplitudes`, and its slopes.

        The slopes by the angles have the shape (angles, 1 + modes), and those by the amplitudes
        (units, 1 + modes, modes).
        """
        flat = self.coefficients.reshape(*self.coefficients.shape[:2], -1)
        powers = self.basis.at(np.tile(amplitudes, self.angles + 1))
        waves = 1j * self.frequency * self.harmonics.reshape(self.angles, -1)
        values = flat.sum(axis=2).real
        by_amplitude = np.array(
            [powers @ self.basis.slope(k) @ values for k in range(self.basis.variables)]
        ).reshape(self.angles + 1, self.modes, 1 + self.modes)
        return powers @ values, powers @ (flat @ waves.T).real.transpose(2, 0, 1), by_amplitude.mT


class NetworkTerms(NamedTuple):
    """H, and at second order P (two edges into one unit) and Q (two edges in a row)."""

    pair: PhaseTerm
    fork: PhaseTerm | None = None
    chain: PhaseTerm | None = None

    @property
    def present(self) -> list[PhaseTerm]:
        return [term for term in self if term is not None]

    @property
    def lag(self) -> PhaseTerm:
        """−H'(ψij) H(ψjk) for the phase alone, which Q gains for each unit of the delay dij."""
        pair = self.pair
        spectrum = pair.coefficients[0, 0]
        slope = 1j * pair.frequency * pair.harmonics[0] * spectrum
        return replace(pair, coefficients=-np.outer(slope, spectrum)[None, None])


def unit_powers(basis: Monomials, units: int, group: Sequence[int]) -> Array:
    """For each monomial in the amplitudes of some units, the index of its factor in a `group`.

    The index is that among the monomials in the group's amplitudes, in the group's order.
    """
    modes = basis.variables // units
    index = monomials(len(group) * modes, basis.order).index
    exponents = basis.exponents.reshape(len(basis), units, modes)[:, list(group)]
    return np.array([index[tuple(row.ravel().tolist())] for row in exponents])


def unit_places(basis: Monomials, unit: int) -> Array:
    """The indices, among the monomials of two units, of those in the amplitudes of one alone."""
    alone = monomials(basis.variables // 2, basis.order)
    zeros = (0,) * alone.variables
    return np.array([basis.index[zeros + p if unit else p + zeros] for p in alone.powers])
