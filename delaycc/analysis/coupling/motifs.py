"""How the orbits of the reduced equations, and of the delay equation, are guessed and measured."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp

from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.kinds import (
    ConservedByEach,
    View,
    full_obstacle,
    joint_generators,
    joint_winding,
    reduced_obstacle,
    side_by_side,
    with_winding,
)
from delaycc.analysis.coupling.orbits import SMALLEST_MULTIPLIER, Motif
from delaycc.analysis.coupling.pair_code import PairCode
from delaycc.analysis.coupling.pairing import Pairing
from delaycc.analysis.coupling.units import Unit, full_unit, reduced_unit
from delaycc.analysis.variables import ModelStates, PhasesAndAmplitudes
from delaycc.engine.arrays import Array, cached
from delaycc.engine.floquet.monodromy import multipliers
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic, approximate
from delaycc.engine.search.cycles import LEADING
from delaycc.errors import ModelError
from delaycc.model.model import Model
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.symmetry import turning_model

# Why a branch of orbits ends.
OUT_OF_RANGE = "the limit of the reduced equations' amplitudes"
DEATH = "amplitude death"
# A branch ends in amplitude death at this part of the free swing. One step changes it by less.
_DEAD_SWING = 0.12
# A mode with a larger multiplier outlasts a period.
_SLOW_MULTIPLIER = 1e-2
# The profile of free units only serves as a guess, so it may be less accurate than an orbit.
_FREE_TOLERANCE = 1e-8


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

    def __init__(self, pairing: Pairing, count: int) -> None:
        super().__init__(pairing, count)
        self._is_phase = np.diff(self.owners, prepend=-1) > 0
        self.signs[~self._is_phase] = np.concatenate([f.coordinates.twists for f in self.frames])
        self.turns = 1 if self.signs.min() > 0 else 2
        self._periods = np.array([frame.period for frame in self.frames])
        self.winding = self._is_phase * self.turns * self._periods[self.owners]

    def uncoupled(self, phases: Sequence[float]) -> Periodic:
        mesh = Mesh(np.linspace(0, self.turns * self.frame.period, 1 + self.turns * 4))
        values = self._is_phase * (self._periods / self.frame.period * phases)[self.owners]
        return Periodic.from_points(mesh, np.tile(values, (mesh.points.size, 1)))

    def is_one_to_one(self, profile: Periodic) -> bool:
        return True

    def free_orbit(self) -> Orbit:
        profile = self.uncoupled([0.0])
        return replace(self.frame.orbit, profile=profile, scale=self.scale, winding=self.winding)

    def lead(self, profile: Periodic) -> float:
        first, second = profile.mean()[self._is_phase]
        return float(second * self.pairing.ratio - first)

    def model_states(self, profile: Periodic, shares: Array) -> Array:
        values = profile(shares * profile.period / self.turns)
        columns = []
        for k, frame in enumerate(self.frames):
            unit = values[:, self.owners == k]
            columns.append(frame.state(unit[:, 0] + shares * frame.period, unit[:, 1:]))
        return np.hstack(columns)

    def margin(self, orbit: Orbit) -> float:
        values = orbit.profile(orbit.profile.mesh.nodes)
        margins = []
        for k, frame in enumerate(self.frames):
            if frame.modes:
                sizes = frame.signed_size(values[:, self.owners == k][:, 1:])
                low, high = frame.smooth_range
                margins += [sizes.min() - low, high - sizes.max()]
        return float(min(margins, default=1.0))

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
    """The delay equations. Those of a modulated wave are in the frame that turns with it."""

    variables_of = ModelStates

    @staticmethod
    def require_supported(interaction: Interaction) -> None:
        if obstacle := full_obstacle(interaction.frame):
            raise ModelError(
                f'Locked states at level="dde" are not supported here, because {obstacle}. Use '
                'level="averaged", or simulate network.model.'
            )

    def __init__(self, pairing: Pairing, count: int) -> None:
        super().__init__(pairing, count)
        self._free = tuple(frame.orbit for frame in self.frames)
        self.views = [View(orbit) for orbit in self._free]
        self.winding = joint_winding(self._free, drift=False)
        self.generators = joint_generators(self._free)
        self.rates = np.concatenate([orbit.rates for orbit in self._free])
        if any(orbit.conserved is not None for orbit in self._free):
            self.conserved = ConservedByEach(self._free)

    @staticmethod
    def unit_of(frame: Frame) -> Unit:
        return full_unit(frame.model)

    @cached
    def _turning(self) -> list[tuple[Model, tuple[sp.Symbol, ...]]]:
        """Each unit's model in the frame of its orbit, and the symbols of that frame's rates."""
        models = {
            frame: turning_model(frame.model, frame.orbit.generators, frame.orbit.rates)
            for frame in dict.fromkeys(self.frames)
        }
        return [models[frame] for frame in self.frames]

    @cached
    def code(self) -> PairCode:
        units = [full_unit(model) for model, _ in self._turning]
        rates = [symbol for _, symbols in self._turning for symbol in symbols]
        return PairCode(units, [link.terms for link in self.pairing.links[: self.count]], rates)

    def values(self, numbers: Array) -> dict[sp.Symbol, float]:
        symbols = [self.code.symbols[k][s] for k, unit in enumerate(self._turning) for s in unit[1]]
        rates = [numbers[j] for j, g in enumerate(self.generators, 1) if g.matrix is not None]
        return super().values(numbers) | dict(zip(symbols, map(float, rates), strict=True))

    def uncoupled(self, phases: Sequence[float]) -> Periodic:
        profile = side_by_side(self._free, [phase / self.frame.period for phase in phases])
        if self.has_jumps:
            return profile
        mesh = self.frame.orbit.profile.mesh
        return approximate(profile, mesh, _FREE_TOLERANCE, lambda fit: fit.errors(self.scale))[0]

    def free_orbit(self) -> Orbit:
        return self.frame.orbit

    def _units(self, states: Callable[[Array], Array]) -> Iterator[tuple[View, Array]]:
        """Each unit's view, and its samples of the states at parts of a period."""
        for k, view in enumerate(self.views):
            yield view, states(view.shares)[:, self.owners == k]

    def is_one_to_one(self, profile: Periodic) -> bool:
        units = self._units(partial(self.model_states, profile))
        return self.pairing.symmetric or all(view.turns_once(values) for view, values in units)

    def lead(self, profile: Periodic) -> float:
        return self.lead_of(partial(self.model_states, profile))

    def lead_of(self, states: Callable[[Array], Array]) -> float:
        """The lead, from both units' states at parts of their common period."""
        first, second = (view.share(values) for view, values in self._units(states))
        return (second - first) * self.frame.period

    def guess(self, states: Callable[[Array], Array], period: float, mesh: Mesh) -> Periodic:
        """A guess from both units' states at parts of a period, on a mesh of period 1.

        Samples show neither the jumps nor the turning frame, so there they give only the lead.
        """
        if self.has_jumps or self.generators:
            return self.uncoupled([0.0, self.lead_of(states)]).retimed(0.0, period)
        values = states(mesh.nodes)
        if self.winding is not None:
            values = values - np.outer(mesh.nodes, self.winding)
        return Periodic.from_nodes(Mesh(mesh.edges * period), values)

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
