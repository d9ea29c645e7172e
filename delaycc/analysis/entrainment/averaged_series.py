"""The averaged equations to any order in the strength, and the estimate of their error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.analysis.entrainment.averaged import Averaged
from delaycc.analysis.entrainment.forced import Forced
from delaycc.analysis.entrainment.solutions import SlavedEquilibrium
from delaycc.engine.arrays import Array
from delaycc.engine.averaging.series import DrivenSeries
from delaycc.reduction.result import Reduction

# A series in v has roots far out that the oscillator does not have. Branches are followed up to
# this many times the largest effect that the force has at v = 0.
_REACH = 3.0


@dataclass(frozen=True, eq=False)
class AveragedSeries(Averaged):
    """The force is Σ strength^a v^b g_ab(ψ, R), over the degrees a + b up to `order`.

    `terms` holds the g_ab as (harmonics, monomials of `series.small`, monomials in R, 1 + modes),
    and `force` is g_10. `following` has the first terms that are left out, of the next degree in
    the strength or in R, in the same form.
    """

    series: DrivenSeries
    order: int
    terms: Array
    following: Array

    @classmethod
    def beyond(cls, first: Averaged, series: DrivenSeries, order: int) -> AveragedSeries:
        """The equations `first`, of first order, with a series in place of their force."""
        series = series.truncated(min(order + 1, series.order))
        # The series has a longer period than ψ needs, and the harmonics in between vanish.
        drift = series.drift[:: round(series.span / first.period)]
        drift = drift[: np.flatnonzero(drift.any(axis=(1, 2, 3))).max(initial=0) + 1]
        used, following = series.split(drift, order, first.basis.order)
        fields = first.basis, first.free, first.inertia, used[:, 1], first.period, first.natural
        return cls(*fields, first.weights, series, order, used, following)

    @property
    def locks(self) -> bool:
        return bool(self.terms[1:].any())

    def forcing(self, psi: Array, detuning: Array, strength: float) -> tuple[Array, Array, Array]:
        return self._sum(self.terms, psi, detuning, strength)

    def _sum(
        self, terms: Array, psi: Array, detuning: Array, strength: float
    ) -> tuple[Array, Array, Array]:
        a, b = self.series.small.exponents[: terms.shape[1]].T
        waves = np.exp(psi * self.waves)
        both = (np.stack([waves, waves * self.waves]) @ terms.reshape(len(terms), -1)).real
        values, by_phase = both.reshape(*both.shape[:-1], a.size, terms[0, 0].size)
        factors = strength**a * detuning**b
        by_detuning = strength**a * b * detuning ** np.maximum(b - 1, 0)
        shape = *psi.shape[:-1], *terms.shape[2:]
        parts = factors @ values, factors @ by_phase, by_detuning @ values
        return parts[0].reshape(shape), parts[1].reshape(shape), parts[2].reshape(shape)

    def powers(self) -> list[tuple[int, int, Array]]:
        listed = zip(self.series.small.powers, self.terms.swapaxes(0, 1), strict=False)
        return [(a, b, terms) for (a, b), terms in listed if terms.any()]

    def _at_tip(self, strength: float) -> Array:
        """The size of each harmonic and power of R in the phase's equation, where v = 0."""
        factors = self.series.small.up_to(self.order).at(np.array([strength, 0.0]))
        result: Array = np.abs(np.tensordot(self.terms[..., 0], factors, (1, 0)))
        return result

    def width(self, strength: float) -> float:
        return float(self._at_tip(strength)[:, 0].sum()) * self.natural

    def reach(self, strength: float) -> float:
        sizes = self.weights[:, 0] / self.weights[0, 0]
        return _REACH * float(self._at_tip(strength).sum(axis=0) @ sizes)

    def solution(
        self, reduction: Reduction, forced: Forced, point: Array, ratio: float, strength: float
    ) -> SlavedEquilibrium:
        fields = (
            reduction,
            forced.locking,
            ratio,
            point,
            self.series.truncated(self.order),
            strength,
        )
        return SlavedEquilibrium(*fields, copies=forced.copies, rates=np.empty(0))

    def error(self, points: Array, units: Array, strength: float) -> float:
        """How far the next terms would move some points of a branch, as a part of its width.

        A point (ψ, R, ratio) takes the shortest step that makes up for those terms, and for the
        harmonics that the series leaves out. It is measured in the `units` of ψ and R, and in half
        the points' extent in the ratio. At an edge of the tongue, the step is in the ratio alone.
        """
        detuning = points[:, -1:, None] / self.natural - 1
        values = self.series.amplitudes.at(points[:, 1:-1])[:, None, :]
        following = self._sum(self.following, points[:, :1], detuning, strength)[0]
        small = self.series.small.up_to(self.order)
        sizes = np.abs(
            small.at(np.column_stack([np.full(len(points), strength), detuning.ravel()]))
        )
        unresolved = np.abs(values) @ np.tensordot(sizes, self.series.uncertainty[: len(small)], 1)

        jacobian = self.balance(points, strength)[1] * np.append(units, np.ptp(points[:, -1]) / 2)
        inverse = np.linalg.pinv(jacobian)
        steps = np.abs(inverse @ (values @ following).mT) + np.abs(inverse) @ unresolved.mT
        return float(np.linalg.norm(steps, axis=1).max()) / 2
