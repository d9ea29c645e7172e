"""What drives an oscillator: a periodic force, or a partner that is driven back in the same way.

A drive adds the slow angle ψ to the oscillator's own phase φ, and some small parameters. Its field
has the oscillator's n states first, and then further inputs that the drive fills.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.series.monomials import Monomials

# A force that jumps is cut off smoothly, by exp(−_DAMPING · (harmonic / band)^_SHARPNESS). A sharp
# cut would leave its last harmonics to grow with each derivative that the series takes.
_DAMPING, _SHARPNESS = 16.0, 12


class Drive(Protocol):
    """Arrays of rates have the shape (angles, small monomials, amplitude monomials, ...)."""

    # The number of small parameters, of which the first is the strength.
    parameters: ClassVar[int]
    # The number of oscillators whose states the field reads, and whose amplitudes are variables.
    units: ClassVar[int]

    @property
    def field(self) -> Field:
        """The oscillator's right-hand side with the drive, for all its inputs."""

    @property
    def span(self) -> float:
        """The period of ψ."""

    @property
    def turns(self) -> int:
        """The number of cycles after which the drive repeats, at a fixed ψ."""

    def signals(self, phi: Array, psi: Array, band: int) -> tuple[Array, Array]:
        """The field's time, and its inputs after the strength, at points that broadcast."""

    def slow_rates(self, drift: Array, amplitudes: Monomials) -> Array:
        """ψ', and each amplitude's rate beyond its decay, from the oscillator's own (Γ, Λ)."""


@dataclass(frozen=True, eq=False)
class PeriodicForce:
    """A force with the angle θ = 2π (φ − ψ) / span, so that ψ' = Γ − ν for the detuning ν.

    The small parameters are the strength and ν. The field takes θ as its time. Its further inputs
    are the strength, and then the signals Re Σl harmonics[l, j] exp(ilθ).
    """

    field: Field
    span: float
    turns: int
    harmonics: Array

    parameters: ClassVar[int] = 2
    units: ClassVar[int] = 1

    def signals(self, phi: Array, psi: Array, band: int) -> tuple[Array, Array]:
        theta = 2 * np.pi / self.span * (phi - psi)
        terms = self.harmonics[: band + 1]
        taper = np.exp(-_DAMPING * (np.arange(len(terms)) / band) ** _SHARPNESS)
        if not terms.size:
            return theta, np.empty((0, *theta.shape))
        return theta, np.polynomial.polynomial.polyval(
            np.exp(1j * theta), terms * taper[:, None]
        ).real

    def slow_rates(self, drift: Array, amplitudes: Monomials) -> Array:
        rates = drift.copy()
        # The monomials in the small parameters start 1, strength, ν.
        rates[:, 2, 0, 0] -= 1
        return rates


@dataclass(frozen=True, eq=False)
class Partner:
    """An equal oscillator that leads by ψ, and sees this one in the same way.

    The one small parameter is the strength. The field's further inputs are the partner's n states,
    and then the strength. The amplitudes are this oscillator's, and then the partner's.
    """

    field: Field
    span: float
    turns: int

    parameters: ClassVar[int] = 1
    units: ClassVar[int] = 2

    def signals(self, phi: Array, psi: Array, band: int) -> tuple[Array, Array]:
        times = np.zeros(np.broadcast_shapes(phi.shape, psi.shape))
        return times, np.empty((0, *times.shape))

    def slow_rates(self, drift: Array, amplitudes: Monomials) -> Array:
        theirs = drift[-np.arange(len(drift))][:, :, exchanged(amplitudes)]
        lead = theirs[..., :1] - drift[..., :1]
        return np.concatenate([lead, drift[..., 1:], theirs[..., 1:]], axis=-1)


def exchanged(amplitudes: Monomials) -> Array:
    """The index of each monomial when two oscillators' amplitudes change places."""
    half = amplitudes.variables // 2
    return np.array([amplitudes.index[power[half:] + power[:half]] for power in amplitudes.powers])
