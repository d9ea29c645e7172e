"""The difference between a unit's true phase and amplitudes and their averaged values.

An edge of the weight w adds w h(φ, ψ, R, R̃) to it. The true variables have the extra rates w Z · G,
so a harmonic k ≠ 0 of the term c^γ in equation j of h is that of Z · G over ikω + γ·λ − λj.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.monomials import Monomials

# The ripple is itself a small correction, so its harmonics below this part of it are left out.
_TOLERANCE = 1e-5
# It is evaluated for this many edges at once, which bounds the memory.
_EDGES_AT_ONCE = 2_000


@dataclass(frozen=True, eq=False)
class Ripple:
    """h = Re Σ coefficients[k, l, α, :] exp(i by_phase[k] φ + i by_angle[l] ψ) (R, R̃)^α."""

    basis: Monomials
    by_phase: Array
    by_angle: Array
    coefficients: Array

    @classmethod
    def of(
        cls, both: Coordinates, basis: Monomials, span: float, pull: Array, mean: Array
    ) -> Ripple:
        """From Z · G (terms, 1 + modes, phases, angles), and h's mean (terms, 1 + modes, angles).

        Both are at equal steps over `span`, and in the eigencoordinates of `both` units.
        """
        outputs = pull.shape[1]
        by_phase, by_angle = (2 * np.pi * np.fft.fftfreq(n, span / n) for n in pull.shape[2:])
        rates = np.append(0.0, both.rates[: outputs - 1])
        divisors = np.add.outer(
            np.subtract.outer(basis.exponents @ both.rates, rates), 1j * by_phase
        )
        spectrum = np.fft.fft(pull, axis=2, norm="forward")
        spectrum[:, :, 1:] /= divisors[:, :, 1:, None]
        spectrum[:, :, 0] = mean
        spectrum = np.fft.fft(spectrum, norm="forward").transpose(2, 3, 0, 1)
        spectrum = basis.substitution(both.matrix).T @ spectrum @ both.rows[:outputs, :outputs].T

        # The harmonics k < 0 mirror the others.
        spectrum[by_phase > 0] *= 2
        sizes = np.abs(spectrum)
        large = (sizes >= _TOLERANCE * sizes.max(axis=(0, 1))).any(axis=(2, 3))
        rows, columns = large.any(axis=1) & (by_phase >= 0), large.any(axis=0)
        return cls(basis, by_phase[rows], by_angle[columns], spectrum[rows][:, columns])

    def __call__(self, listeners: Array, senders: Array) -> Array:
        """h for each edge, from the (φ, R) at its ends. All have the shape (edges, 1 + modes)."""
        values = np.empty_like(listeners)
        flat = self.coefficients.reshape(self.by_phase.size, -1)
        for start in range(0, len(values), _EDGES_AT_ONCE):
            edges = slice(start, start + _EDGES_AT_ONCE)
            unit, neighbour = listeners[edges], senders[edges]
            terms = np.exp(1j * unit[:, :1] * self.by_phase) @ flat
            waves = np.exp(1j * (neighbour - unit)[:, :1] * self.by_angle)
            terms = (waves[:, None] @ terms.reshape(*waves.shape, -1)).real
            powers = self.basis.at(np.hstack([unit[:, 1:], neighbour[:, 1:]]))
            values[edges] = (powers[:, None] @ terms.reshape(*powers.shape, -1))[:, 0]
        return values
