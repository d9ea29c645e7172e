"""How the orbits of the reduced equations, and of the delay equation, are guessed and measured."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.kinds import (
    ConservedByEach,
    full_obstacle,
    reduced_obstacle,
    with_winding,
    wrapped,
    wrapped_profile,
    wrapped_scale,
)
from delaycc.analysis.coupling.orbits import SMALLEST_MULTIPLIER, Motif, free_units
from delaycc.analysis.coupling.units import Unit, full_unit, reduced_unit
from delaycc.analysis.variables import ModelStates, PhasesAndAmplitudes
from delaycc.engine.arrays import Array
from delaycc.engine.floquet.monodromy import multipliers
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.matching import Matcher
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.cycles import LEADING
from delaycc.errors import ModelError
from delaycc.reduction.frames.frame import Frame

# Why a branch of orbits ends.
OUT_OF_RANGE = "the limit of the reduced equations' amplitudes"
DEATH = "amplitude death"
# A branch ends in amplitude death at this part of the free swing. One step changes it by less.
_DEAD_SWING = 0.12
# A mode with a larger multiplier outlasts a period.
_SLOW_MULTIPLIER = 1e-2


class ReducedMotif(Motif):
    """A reduced unit's phase winds.

    With a negative multiplier its amplitude changes sign at each turn, so an orbit of the reduced
    equations then has two `turns`.
    """

    variables_of = PhasesAndAmplitudes
    unit_of = staticmethod(reduced_unit)

    @staticmethod
    def require_supported(interaction: Interaction) -> None:
        if obstacle := reduced_obstacle(interaction.frame, interaction.terms):
            raise ModelError(
                f'level="reduced" is not supported for these coupled units, because {obstacle}. '
                "Leave the level out."
            )

    def __init__(self, interaction: Interaction, count: int) -> None:
        super().__init__(interaction, count)
        self.signs[1:] = self.frame.coordinates.twists
        self.turns = 1 if self.signs.min() > 0 else 2
        self._is_phase = np.arange(self.signs.size) == 0
        self.winding = np.tile(self._is_phase * self.turns * self.frame.period, count)

    def uncoupled(self, phases: Sequence[float]) -> Periodic:
        mesh = Mesh(np.linspace(0, self.turns * self.frame.period, 1 + self.turns * 4))
        values = np.outer(phases, self._is_phase).ravel()
        return Periodic.from_points(mesh, np.tile(values, (mesh.points.size, 1)))

    def free_orbit(self) -> Orbit:
        profile = self.uncoupled([0.0])
        return replace(self.frame.orbit, profile=profile, scale=self.scale, winding=self.winding)

    def lead(self, profile: Periodic) -> float:
        first, second = profile.mean()[:: self.signs.size]
        return float(second - first)

    def model_states(self, profile: Periodic, shares: Array) -> Array:
        values = profile(shares * profile.period / self.turns).reshape(shares.size, self.count, -1)
        phases = values[..., 0] + shares[:, None] * self.frame.period
        return self.frame.state(phases, values[..., 1:]).reshape(shares.size, -1)

    def margin(self, orbit: Orbit) -> float:
        if not self.frame.modes:
            return 1.0
        values = orbit.profile(orbit.profile.mesh.nodes).reshape(-1, self.signs.size)
        sizes = self.frame.signed_size(values[:, 1:])
        low, high = self.frame.smooth_range
        return float(min(sizes.min() - low, high - sizes.max()))

    def branch_limit(self) -> tuple[str, Callable[[Orbit], float]]:
        return OUT_OF_RANGE, self.margin

    def worth_resolving(self, equation: LinearDDE, count: int) -> int:
        """Delays give the reduced equations endless further modes, beyond one for each variable.

        Unless they are slow they say nothing of the full equation, and need a very fine mesh.
        """
        sizes = np.abs(multipliers(equation, count, np.inf).values[:count])
        further = np.arange(sizes.size) >= equation.layout.scale.size
        floors = np.where(further, _SLOW_MULTIPLIER**self.turns, SMALLEST_MULTIPLIER)
        return max(1, int((sizes > floors).sum()))


class FullMotif(Motif):
    """Copies of the delay equation."""

    variables_of = ModelStates

    @staticmethod
    def require_supported(interaction: Interaction) -> None:
        if obstacle := full_obstacle(interaction.frame):
            raise ModelError(
                f'Locked states at level="dde" are not supported here, because {obstacle}. Use '
                'level="averaged", or simulate network.model.'
            )

    def __init__(self, interaction: Interaction, count: int) -> None:
        super().__init__(interaction, count)
        free = self.frame.orbit
        if free.winding is not None:
            self.winding = np.tile(free.winding, count)
        if free.conserved is not None:
            self.conserved = ConservedByEach(free, free.conserved, count)

    @staticmethod
    def unit_of(frame: Frame) -> Unit:
        return full_unit(frame.model)

    def uncoupled(self, phases: Sequence[float]) -> Periodic:
        return free_units(self.frame, phases)

    def free_orbit(self) -> Orbit:
        return self.frame.orbit

    def lead(self, profile: Periodic) -> float:
        free = self.frame.orbit
        matcher = Matcher(wrapped_profile(free), wrapped_scale(free.scale, free.winding))
        values = self.model_states(profile, np.arange(matcher.samples) / matcher.samples)
        first, second = matcher.shifts(wrapped(np.array(np.split(values, 2, axis=1)), free.winding))
        return float(second - first)

    def model_states(self, profile: Periodic, shares: Array) -> Array:
        return with_winding(profile, self.winding, shares)

    def margin(self, orbit: Orbit) -> float:
        return 1.0

    def branch_limit(self) -> tuple[str, Callable[[Orbit], float]]:
        def spare_swing(orbit: Orbit) -> float:
            # An angle that winds cannot come to rest along a branch.
            if self.winding is not None:
                return 1.0
            swings = np.ptp(orbit.profile(orbit.profile.mesh.nodes), axis=0) / self.scale
            return float(swings.max()) - _DEAD_SWING

        return DEATH, spare_swing

    def worth_resolving(self, equation: LinearDDE, count: int) -> int:
        # So many are resolved for every cycle.
        if count <= LEADING:
            return count
        sizes = np.abs(multipliers(equation, count, np.inf).values[:count])
        return max(1, int((sizes > SMALLEST_MULTIPLIER).sum()))
