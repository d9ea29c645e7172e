"""The levels of one coupling, and which of them a question goes to."""

from __future__ import annotations

from typing import Any

from delaycc.analysis import strength_order
from delaycc.analysis.coupling.averaged import AveragedLevel
from delaycc.analysis.coupling.branches import PairBranch, PairTracer, Sweep
from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.kinds import full_obstacle, reduced_obstacle, require_couplable
from delaycc.analysis.coupling.level import Level, PairLevel
from delaycc.analysis.coupling.orbit_levels import FullLevel, OrbitLevel, ReducedLevel
from delaycc.analysis.coupling.orbits import refuse_jumps
from delaycc.analysis.coupling.pair_series import PairSeries, SeriesLevel
from delaycc.analysis.coupling.pairs import Candidate, on_the_cycle
from delaycc.analysis.coupling.series_branches import SeriesTracer
from delaycc.analysis.coupling.terms import CouplingLike, Terms
from delaycc.analysis.defaults import Default
from delaycc.analysis.strength_order import StrengthOrder
from delaycc.engine.arrays import Array
from delaycc.errors import ArgumentError, ModelError
from delaycc.model.arguments import ParameterValues
from delaycc.model.pickling import portable
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.arguments import choice
from delaycc.stages.cycle import Cycle

AVERAGED, REDUCED, FULL = "averaged", "reduced", "dde"
DEFAULT_LEVEL = Default(REDUCED)


def require_series(cycle: Cycle, terms: Terms) -> None:
    """Refuse the kinds of cycle and of coupling that have no series in the strength."""
    strength_order.require_series(cycle)
    if terms.field.varying or terms.field.neutral or terms.model.events:
        raise ModelError(
            "strength_order is not supported for coupled units with a delay that varies, a neutral "
            'term or events. Leave it out, and use level="dde" where the coupling is strong.'
        )


class FirstOrderLevel(AveragedLevel, PairLevel):
    """The paper's averaged equations, which keep a pair's units on the free cycle."""

    def candidates(self, strength: float) -> list[Candidate]:
        frame = self.interaction.frame
        return [on_the_cycle(frame, state) for state in self.locked_states(strength)]


class Levels:
    """The equations of coupled units. The averaged ones are a series, if an order is `wanted`."""

    def __init__(
        self,
        reduction: Reduction,
        coupling: CouplingLike,
        parameters: ParameterValues | None,
        wanted: StrengthOrder | None,
    ) -> None:
        self.reduction, self.wanted = reduction, wanted
        self.terms = Terms.of(reduction.system.model, coupling, parameters)
        require_couplable(frame_of(reduction), self.terms)
        if wanted is not None:
            require_series(reduction.cycle, self.terms)
        self.interaction = Interaction(frame_of(reduction), self.terms)
        self.full = FullLevel(self.interaction)
        self._orbits: dict[str, OrbitLevel] = {
            REDUCED: ReducedLevel(self.interaction),
            FULL: self.full,
        }
        self._first_order = FirstOrderLevel(self.interaction)
        # `network_levels` keeps the averaged networks here, by their order.
        self.networks: dict[int, Level] = {}
        self.series = None if wanted is None else PairSeries(self.interaction, wanted)
        self.kinked = self.series is not None and self.series.source.kinked
        if self.kinked and reduction.modes:
            refuse_jumps(self.interaction.frame, self.terms)

    def __reduce__(self) -> tuple[Any, ...]:
        return portable(Levels, self.reduction, *self.terms.arguments(), self.wanted)

    def name(self, level: str) -> str:
        """The level that the argument `level` stands for."""
        if isinstance(level, Default):
            frame = self.interaction.frame
            if self.wanted:
                return AVERAGED
            if str(level) == REDUCED and reduced_obstacle(frame, self.terms):
                return AVERAGED if full_obstacle(frame) else FULL
            return str(level)
        return choice(level, "level", (AVERAGED, *self._orbits))

    def of_pair(self, name: str, strength: float) -> PairLevel:
        """The level for two equal units that each get this strength."""
        if name != AVERAGED:
            return self._orbits[name]
        # At a kink the series stops at H, whose own quadrature is the more accurate.
        if self.series is None or (self.kinked and not self.reduction.modes):
            return self._first_order
        return SeriesLevel(self.series, strength)

    def synchrony_exponents(self, level: PairLevel, strength: float, count: int) -> Array:
        """The exponents of a difference between two units in phase."""
        level.check_strength(strength)
        # With a diffusive coupling, only the difference of the two weights counts.
        if self.terms.diffusive:
            return level.in_phase(0.0).exponents(-2 * strength, count)
        return level.in_phase(strength).exponents(-strength, count)

    def branches(self, name: str, sweep: Sweep) -> tuple[PairBranch, ...]:
        if name != AVERAGED:
            return PairTracer(self._orbits[name].motif, self.interaction, sweep).branches()
        if self.series is None:
            raise ArgumentError(
                'Branches need level="reduced" or "dde", or dc.couple(..., strength_order=...).'
            )
        if sweep.strength is not None:
            raise ArgumentError(
                f"The series in the strength is computed for one value of {sweep.name}, so its "
                'branches run only over "strength". Use level="reduced" or "dde", or couple anew '
                "at each value and ask for locked_states."
            )
        return SeriesTracer(self.series.equations(sweep.strongest), sweep.span).branches()
