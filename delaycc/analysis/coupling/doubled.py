"""The stability of synchrony for units with jumps or a symmetry, from a pair that is in phase.

Two units that each listen to themselves with the strength a, and to the other with b, move in phase
as one that gets a + b. Their difference follows the transverse equation of the weight a − b. So the
pair's multipliers are those of the one unit, and the transverse ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from delaycc.analysis.coupling.kinds import joint_winding
from delaycc.analysis.coupling.orbits import Motif
from delaycc.analysis.coupling.pair_code import SELF_STRENGTH, STRENGTH
from delaycc.analysis.coupling.stability import (
    exponents_of,
    linearized,
    pair_linearized,
    turn_multipliers,
)
from delaycc.analysis.coupling.synchrony import InPhase
from delaycc.codegen.fields import FieldCode
from delaycc.engine.arrays import Array, cached
from delaycc.engine.grid import GridField, with_reach
from delaycc.engine.periodic.orbits import Orbit
from delaycc.errors import ConvergenceError, ModelError

# A multiplier of the pair within this part of one of the single unit is that one.
_SAME_MULTIPLIER = 1e-3


@dataclass(frozen=True, eq=False)
class DoubledInPhase(InPhase):
    """The orbit of a `single` unit that listens to itself, and the `pair` of two such.

    Jumps whose order matters have exponents only `for_pair`, where there is just one order.
    """

    single: Motif
    pair: Motif
    total: float
    for_pair: bool = False

    @cached
    def _orbit(self) -> Orbit:
        if self.total and not self.single.terms.diffusive:
            return self.single.follow([0.0], self.total)
        return self.single.free_orbit()

    @cached
    def _code(self) -> FieldCode:
        return self.pair.code.lowered(SELF_STRENGTH)

    @property
    def period(self) -> float:
        return self._orbit.profile.period

    def exponents(self, weight: complex, count: int, trivial: bool = False) -> Array:
        common = turn_multipliers(self.single, linearized(self._orbit), count, True)
        if trivial:
            return exponents_of(common, self.period)[:count]
        if weight.imag:
            raise ModelError(
                "The synchrony of units with jumps or a symmetry is not supported on a graph with "
                "complex eigenvalues. Simulate the network from nearly equal phases."
            )
        both = self._doubled(weight.real)
        strength = (self.total - weight.real) / 2
        equation = pair_linearized(self.pair, both, strength) if self.for_pair else linearized(both)
        values = turn_multipliers(self.pair, equation, count + common.size, True)
        for value in common:
            distances = np.abs(values - value)
            if distances.min(initial=np.inf) < _SAME_MULTIPLIER * abs(value):
                values = np.delete(values, distances.argmin())
        # Beyond the last common multiplier, the two kinds can no longer be told apart.
        if common.size >= count:
            values = values[: max(1, (np.abs(values) >= np.abs(common).min()).sum())]
        if not values.size:
            raise ConvergenceError(
                "Deviations all but vanish within one period, so synchrony is stable. Weaken the "
                "coupling to see its exponents."
            )
        return exponents_of(values, self.period)[:count]

    def _doubled(self, weight: float) -> Orbit:
        orbit = self._orbit
        numbers = np.concatenate([[self.period], orbit.rates, orbit.rates])
        strengths = {SELF_STRENGTH: (self.total + weight) / 2, STRENGTH: (self.total - weight) / 2}
        field = self._code.bind(self.pair.values(numbers) | strengths)
        profile = orbit.profile.map(lambda series: np.tile(series, 2))
        winding = joint_winding([orbit, orbit])
        return replace(
            orbit,
            grid=GridField(with_reach(field, profile, winding), orbit.grid.spacing),
            profile=profile,
            scale=np.tile(orbit.scale, 2),
            numbers=numbers,
            winding=winding,
            generators=self.pair.generators,
            conserved=self.pair.conserved,
        )
