"""The averaged equations of a driven oscillator to some order, and the states that go with them."""

from __future__ import annotations

import cmath
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.averaging.drives import Drive
from delaycc.engine.averaging.slaving import Resolution, Slaving, Terms, torus_for
from delaycc.engine.averaging.torus import Torus
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.periodic.fourier import harmonics
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.cycles import SolvedCycle
from delaycc.engine.series.manifold import SlowManifold
from delaycc.engine.series.monomials import Monomials, monomials

# A drive whose series has at most this many harmonics in ψ keeps them all, and is then exact.
_FEW_HARMONICS = 24
# No more harmonics than this are ever kept, and no fewer than that for the sake of speed.
MOST_HARMONICS, _FEWEST_HARMONICS = 96, 12
# Fewer harmonics are kept where they would take more than this many products of terms at points.
_MOST_WORK = 1e8
# The error from the harmonics that are left out is judged against a series with this part of them.
_COARSER = 2 / 3
# A rate that is a smaller part than this of what it sums is the error of the cycle and its modes.
_NOISE = 1e-9
# The limit of a slow onset is the mean over a circle of complex rates μ. The highest terms grow at
# this part of the rate at which they would have a pole, and the upper half has at least so many
# points. The error is the one to the power of twice the other, about 1e-7 of those terms.
_ONSET_SHARE, _FEWEST_ONSETS = 0.14, 4


class Bandwidth(NamedTuple):
    """The harmonics in ψ that the drive itself has, and those that its series needs at most.

    Up to `few` are kept even if they are not needed, in case that makes the series exact.
    """

    drive: int
    enough: int
    few: int = _FEW_HARMONICS


@dataclass(frozen=True, eq=False)
class DrivenSeries:
    """φ' = 1 + Γ(ψ, R) and R' = (the free decay) + Λ(ψ, R), with the states x = U(φ, ψ, R).

    `drift[l, s, a]` holds (Γ, Λ) for the harmonic exp(2πilψ / span), the monomial s of `small` and
    the monomial a of `amplitudes`, in the convention of `harmonics`. `uncertainty[s, a]` bounds
    their error from the harmonics in ψ that were left out. `states` has the Legendre coefficients
    of U on `mesh`, of the shape (harmonics, intervals, DEGREE + 1, n, small, amplitudes).
    """

    small: Monomials
    amplitudes: Monomials
    span: float
    drift: Array
    uncertainty: Array
    mesh: Mesh
    states: Array

    @property
    def order(self) -> int:
        return self.small.order

    def truncated(self, order: int) -> DrivenSeries:
        """The same series, up to a lower order in the small parameters."""
        small = self.small.up_to(order)
        kept = slice(len(small))
        return replace(
            self,
            small=small,
            drift=self.drift[:, kept],
            uncertainty=self.uncertainty[kept],
            states=self.states[..., kept, :],
        )

    def split(self, terms: Array, order: int, power: int) -> tuple[Array, Array]:
        """Terms like `drift`: those up to an order and a power of R, and the first beyond them.

        If the series has no higher power, its highest stands in for the next.
        """
        orders, powers = self.small.degrees[:, None], self.amplitudes.degrees
        next_power = min(power + 1, self.amplitudes.order) if self.amplitudes.variables else 1
        following = np.where(orders > order, powers <= power, powers == next_power)
        used = terms[:, : len(self.small.up_to(order)), : len(self.amplitudes.up_to(power))]
        return np.ascontiguousarray(used), terms * (following & (orders <= order + 1))[..., None]

    def profile(self, psi: float, parameters: Array, amplitudes: Array) -> Periodic:
        """The states as a function of φ, at a fixed ψ, small parameters and amplitudes."""
        terms = self.states @ self.amplitudes.at(amplitudes) @ self.small.at(parameters)
        waves = np.exp(2j * np.pi * psi / self.span * np.arange(len(terms)))
        return Periodic(self.mesh, np.ascontiguousarray(np.tensordot(waves, terms, axes=1).real))


def _onsets(slowest: float, drive: Drive, solved: SolvedCycle, order: int) -> list[complex]:
    """Rates μ at which the mean of the real part of the series is its limit for μ → 0.

    The series is analytic in μ, so this is Cauchy's formula. The cycle's own error adds a pole at
    0, of up to the series' order, which the mean removes as well.
    """
    frequency = 2 * np.pi / (drive.turns * solved.orbit.profile.period)
    radius = _ONSET_SHARE * min(slowest, frequency) / order
    count = max(_FEWEST_ONSETS, order // 2 + 1)
    return [radius * cmath.exp(1j * np.pi * (k + 0.5) / count) for k in range(count)]


def driven_series(
    solved: SolvedCycle,
    kept: Sequence[Mode],
    slow: SlowManifold,
    drive: Drive,
    bandwidth: Bandwidth,
    slowest: float | None,
    order: int,
) -> DrivenSeries:
    """The series about a cycle, or about the isostable manifold of the modes that are kept.

    Where a quantity is conserved, `slowest` is the least size of a Floquet exponent that is not 0.
    """
    onsets: list[complex] = [0.0] if slowest is None else _onsets(slowest, drive, solved, order)

    def resolved(band: int) -> Resolution:
        # Where harmonics are cut off, half as many angles again keep products from aliasing.
        exact = band >= order * bandwidth.drive
        return Resolution(band, 2 * band + 2 if exact else 2 * (3 * band // 2 + 1))

    def torus(band: int) -> Torus:
        return torus_for(solved, kept, drive, resolved(band), slow.manifold.function.mesh)

    def terms(band: int) -> Terms:
        grid = torus(band)
        total = Slaving(solved, kept, slow, drive, grid, onsets[0]).run(order)
        for count, onset in enumerate(onsets[1:], 2):
            more = Slaving(solved, kept, slow, drive, grid, onset).run(order)
            total = total._replace(
                states=total.states + (more.states - total.states) / count,
                drift=total.drift + (more.drift - total.drift) / count,
            )
        return total

    def work(band: int) -> int:
        amplitudes = monomials(drive.units * slow.modes, slow.manifold.basis.order)
        products = monomials(drive.parameters, order).products[0].size * amplitudes.products[0].size
        return int(products * resolved(band).angles * torus(band).mesh.nodes.size)

    band = min(order * bandwidth.drive, max(bandwidth.enough, bandwidth.few), MOST_HARMONICS)
    while band > _FEWEST_HARMONICS and work(band) > _MOST_WORK:
        band = max(_FEWEST_HARMONICS, int(0.9 * band))

    found = terms(band)
    drift = harmonics(found.drift)[: band + 1]
    uncertainty = np.zeros(drift.shape[1:])
    if band < order * bandwidth.drive:
        coarse = harmonics(terms(int(_COARSER * band)).drift)[: band + 1]
        change = drift.copy()
        change[: len(coarse)] -= coarse
        uncertainty = np.abs(change).sum(axis=0)
    # A term that vanishes by symmetry is judged by the largest of its degree.
    sizes = np.array(
        [found.sizes[found.small.degrees == d].max(axis=0) for d in found.small.degrees]
    )
    for part in drift.real, drift.imag:
        part[np.abs(part) < _NOISE * sizes] = 0
    states = harmonics(found.states, axis=3)[: band + 1]
    return DrivenSeries(
        found.small, found.amplitudes, drive.span, drift, uncertainty, found.torus.mesh, states
    )
