"""The levels of one coupling, and which of them a question goes to."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from delaycc.analysis import strength_order
from delaycc.analysis.coupling.averaged import AveragedLevel, check_averaging
from delaycc.analysis.coupling.averaged_branches import averaged_branches
from delaycc.analysis.coupling.branches import DETUNING, PairBranch, PairTracer, Sweep
from delaycc.analysis.coupling.doubled import DoubledInPhase
from delaycc.analysis.coupling.interaction import Interaction
from delaycc.analysis.coupling.kinds import full_obstacle, reduced_obstacle, require_couplable
from delaycc.analysis.coupling.level import Level, PairLevel
from delaycc.analysis.coupling.locking_range import traced_range
from delaycc.analysis.coupling.orbit_levels import FullLevel, OrbitLevel, ReducedLevel
from delaycc.analysis.coupling.orbits import jumps_on_cycle, refuse_jumps
from delaycc.analysis.coupling.pair_series import PairSeries, SeriesLevel
from delaycc.analysis.coupling.pairing import Pairing
from delaycc.analysis.coupling.pairs import Candidate, averaged_candidates
from delaycc.analysis.coupling.series_branches import SeriesTracer
from delaycc.analysis.coupling.terms import CouplingLike, Terms
from delaycc.analysis.defaults import Default
from delaycc.analysis.strength_order import StrengthOrder
from delaycc.engine.arrays import Array, cached
from delaycc.errors import ArgumentError, ModelError, warn
from delaycc.model.arguments import ParameterValues
from delaycc.model.pickling import portable
from delaycc.reduction.result import Reduction, frame_of
from delaycc.stages.arguments import choice
from delaycc.stages.cycle import Cycle

AVERAGED, REDUCED, FULL = "averaged", "reduced", "dde"
DEFAULT_LEVEL = Default(REDUCED)
# At this relative difference in frequency, what averaging leaves out is a tenth of what it keeps.
_SLIGHT_DETUNING = 0.1


def require_series(cycle: Cycle, terms: Terms) -> None:
    """Refuse the kinds of cycle and of coupling that have no series in the strength."""
    strength_order.require_series(cycle)
    if terms.field.varying or terms.field.neutral or terms.model.events:
        raise ModelError(
            "strength_order is not supported for coupled units with a delay that varies, a neutral "
            'term or events. Leave it out, and use level="dde" where the coupling is strong.'
        )


class FirstOrderLevel(AveragedLevel, PairLevel):
    """The paper's averaged equations, which keep a pair's units on their free cycles."""

    def __init__(self, pairing: Pairing) -> None:
        super().__init__(pairing.links[0])
        self.pairing = pairing

    def check_strength(self, strength: float) -> None:
        for link in dict.fromkeys(self.pairing.links):
            if link.rate:
                check_averaging(link, strength)
        if abs(self.pairing.detuning) > _SLIGHT_DETUNING:
            warn(
                f"The units' frequencies differ by {abs(self.pairing.detuning):.0%}, and the "
                'averaged equations hold only for a small difference. Compare with level="dde".'
            )

    def candidates(self, strength: float) -> list[Candidate]:
        return averaged_candidates(self.pairing, strength)


class PairLevels:
    """The equations of two units, which need not be copies of one another."""

    wanted: StrengthOrder | None = None

    def __init__(self, pairing: Pairing) -> None:
        for link in dict.fromkeys(pairing.links):
            require_couplable(link.frame, link.sender, link.terms)
        self.pairing = pairing
        self.full = FullLevel(pairing)
        self._orbits: dict[str, OrbitLevel] = {REDUCED: ReducedLevel(pairing), FULL: self.full}
        self._first_order = FirstOrderLevel(pairing)

    @cached
    def full_obstacle(self) -> str:
        """Why the full pair's orbits cannot be solved for, as a clause. It is empty if they can."""
        for link in dict.fromkeys(self.pairing.links):
            if obstacle := full_obstacle(link.frame):
                return obstacle
            if jumps_on_cycle(link.frame, link.terms, link.neighbour):
                return (
                    "the coupling jumps on the cycle, so that a locked state has no linearization"
                )
        return ""

    def name(self, level: str) -> str:
        """The level that the argument `level` stands for."""
        if not isinstance(level, Default):
            return choice(level, "level", (AVERAGED, *self._orbits))
        if self.wanted:
            return AVERAGED
        links = self.pairing.links
        if str(level) == REDUCED and not any(reduced_obstacle(k.frame, k.terms) for k in links):
            return REDUCED
        return AVERAGED if str(level) == AVERAGED or self.full_obstacle else FULL

    def of_pair(self, name: str, strength: float) -> PairLevel:
        """The level for two units that each get this strength."""
        return self._first_order if name == AVERAGED else self._orbits[name]

    def synchrony_exponents(self, level: PairLevel, strength: float, count: int) -> Array:
        """The exponents of a difference between two copies in phase."""
        level.check_strength(strength)
        # With a diffusive coupling, only the difference of the two weights counts.
        diffusive = self.pairing.links[0].terms.diffusive
        state = level.in_phase(0.0 if diffusive else strength)
        if isinstance(state, DoubledInPhase):
            state = replace(state, for_pair=True)
        return state.exponents(-2 * strength if diffusive else -strength, count)

    def branches(self, name: str, sweep: Sweep) -> tuple[PairBranch, ...]:
        if name != AVERAGED:
            return PairTracer(self._orbits[name].motif, self.pairing, sweep).branches()
        return averaged_branches(self.pairing, sweep)

    def locking_range(self, name: str, strength: float) -> tuple[float, float]:
        if name != AVERAGED:
            return traced_range(self._orbits[name].motif, self.pairing, strength)
        FirstOrderLevel(self.pairing).check_strength(strength)
        return self.pairing.locking_range(strength)


class Levels(PairLevels):
    """The equations of coupled copies. The averaged ones are a series, if an order is `wanted`."""

    def __init__(
        self,
        reduction: Reduction,
        coupling: CouplingLike,
        parameters: ParameterValues | None,
        wanted: StrengthOrder | None,
    ) -> None:
        self.reduction, self.wanted = reduction, wanted
        self.terms = Terms.of(reduction.system.model, coupling, parameters)
        self.interaction = Interaction(frame_of(reduction), self.terms)
        super().__init__(Pairing.of_copies(self.interaction))
        if wanted is not None:
            require_series(reduction.cycle, self.terms)
        # `network_levels` keeps the averaged networks here, by their order.
        self.networks: dict[int, Level] = {}
        self.series = None if wanted is None else PairSeries(self.interaction, wanted)
        self.kinked = self.series is not None and self.series.source.kinked
        if self.kinked and reduction.modes:
            refuse_jumps(self.interaction.frame, self.terms)

    def __reduce__(self) -> tuple[Any, ...]:
        return portable(Levels, self.reduction, *self.terms.arguments(), self.wanted)

    def of_pair(self, name: str, strength: float) -> PairLevel:
        """The level for two equal units that each get this strength."""
        if name != AVERAGED:
            return self._orbits[name]
        # At a kink the series stops at H, whose own quadrature is the more accurate.
        if self.series is None or (self.kinked and not self.reduction.modes):
            return self._first_order
        return SeriesLevel(self.series, strength)

    def locking_range(self, name: str, strength: float) -> tuple[float, float]:
        if name == AVERAGED and self.wanted:
            raise ArgumentError(
                "The series in the strength is that of equal units, so it has no locking range. "
                'Use level="dde", or couple without a strength_order.'
            )
        return super().locking_range(name, strength)

    def branches(self, name: str, sweep: Sweep) -> tuple[PairBranch, ...]:
        if name != AVERAGED or (sweep.name == DETUNING and self.series is None):
            return super().branches(name, sweep)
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
