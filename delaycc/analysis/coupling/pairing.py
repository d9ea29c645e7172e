"""Two units that act on each other, and what averaging says about them.

Let r be the first unit's period T over the second's. With both phases in the time of the first, the
second unit's lead ψ follows

    ψ' = detuning + K pull(ψ),    detuning = r − 1,    pull(ψ) = r H1(−ψ / r) − H0(ψ),

where H0 and H1 are the interaction functions of what each unit receives.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.terms import Terms
from delaycc.engine.arrays import Array, cached
from delaycc.engine.roots import sign_changes
from delaycc.reduction.frames.frame import Frame

# Roots split off from 0 and T/2, so they are also sought at these parts of T/2 from there.
_NEAR_ENDS = np.geomspace(1e-5, 1e-2, 20)
# These bring any bracket in a period down to rounding.
_HALVINGS = 48
# The pull is sampled this often on each interval of H's mesh, in half a period.
_SAMPLES = 32
# Only a value this many times its error has a sign that can be trusted.
_SURE = 10
# Leads that differ by less than this part of the period differ by the error of a locked state.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Pairing:
    """`links[k]` is what unit k receives. The second unit's clock runs at `speed`.

    The pair is `symmetric` if an exchange of the units leaves it alone. Each of its states then
    has a mirror image, so only those with a lead of up to T/2 are sought.
    """

    links: tuple[Interaction, Interaction]
    symmetric: bool = False
    speed: float = 1.0

    @classmethod
    def of_copies(cls, interaction: Interaction) -> Pairing:
        return cls((interaction, interaction), symmetric=True)

    @property
    def frames(self) -> tuple[Frame, Frame]:
        return self.links[0].frame, self.links[1].frame

    @property
    def period(self) -> float:
        """That of the first unit, in whose time leads and frequencies are measured."""
        return self.links[0].period

    @property
    def ratio(self) -> float:
        return self.period / self.links[1].period

    @property
    def detuning(self) -> float:
        return self.ratio * self.speed - 1

    @property
    def rate(self) -> float:
        """The fastest that a coupling of unit strength moves a phase, in radians per time."""
        return max(link.rate for link in self.links)

    @property
    def delay(self) -> float:
        """How far back the coupling reads."""
        return max(link.delay for link in self.links)

    def detuned(self, detuning: float) -> Pairing:
        """The pair with the second unit's clock set so as to give this detuning."""
        return replace(self, symmetric=False, speed=(1 + detuning) / self.ratio)

    def with_terms(self, change: Callable[[Terms], Terms]) -> Pairing:
        """The pair with the same change in what each unit receives."""
        links = {link: replace(link, terms=change(link.terms)) for link in set(self.links)}
        return replace(self, links=(links[self.links[0]], links[self.links[1]]))

    def pull(self, psi: Array | float) -> Array:
        first, second = self.links
        result: Array = self.ratio * second.function(-psi / self.ratio) - first.function(psi)
        return result[..., 0]

    def pull_slope(self, psi: Array | float) -> Array:
        first, second = self.links
        result: Array = -second.slope(-psi / self.ratio) - first.slope(psi)
        return result[..., 0]

    def frequency(self, strength: Array | float, psi: Array | float) -> Array:
        """The rate of the first unit's phase."""
        result: Array = 1 + strength * self.links[0].function(psi)[..., 0]
        return result

    @cached
    def is_flat(self) -> bool:
        """Whether the pull is the same at every lead, to within its error."""
        pull = self.pull(self._leads)
        return bool(np.ptp(pull) <= 2 * _SURE * max(link.error for link in self.links))

    @cached
    def turning_points(self) -> Array:
        """The leads in [0, T) at which the pull is stationary."""
        if self.is_flat:
            return np.empty(0)
        low, high = sign_changes(lambda at: self.pull_slope(at)[None], self._leads, _HALVINGS)
        return np.sort((low + high) / 2 % self.period)

    def locking_range(self, strength: float) -> tuple[float, float]:
        """The least and the greatest detuning at which the lead comes to rest."""
        detunings = -strength * self.pull(np.append(self.turning_points, 0.0))
        return float(detunings.min()), float(detunings.max())

    def locked_leads(self, strength: float) -> list[float]:
        """The leads at rest, in [0, T), or in [0, T/2] if the pair is symmetric."""
        if self.symmetric:
            half = self.period / 2
            leads = np.linspace(0, half, self._leads.size // 2)[1:-1]
            leads = np.sort(np.concatenate([half * _NEAR_ENDS, leads, half - half * _NEAR_ENDS]))
            leads = leads[np.abs(self.pull(leads)) > _SURE * self.links[0].error]
            return [0.0, *self._roots(strength, leads).tolist(), half]
        turns = self.turning_points
        leads = np.append(turns, turns[:1] + self.period)
        return sorted(around(self._roots(strength, leads), self.period).tolist())

    def _roots(self, strength: float, leads: Array) -> Array:
        def drift(at: Array) -> Array:
            return (self.detuning + strength * self.pull(at))[None]

        low, high = sign_changes(drift, leads, _HALVINGS)
        roots: Array = (low + high) / 2
        return roots

    @cached
    def _leads(self) -> Array:
        """Leads that span a period. They avoid the points of symmetry, where a sign is noise."""
        count = 2 * _SAMPLES * max(link.function.mesh.widths.size for link in self.links)
        return (np.arange(count + 1) + 0.382) * self.period / count


def around(leads: Array | float, period: float) -> Array:
    """Leads in [0, T). One that is just below a multiple of T, by rounding, becomes 0."""
    leads = np.mod(leads, period)
    return np.where(leads > period * (1 - _ROUNDING), 0.0, leads)
