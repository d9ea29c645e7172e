"""Many oscillators over time: the units of a network, or the samples of a noisy one."""

from __future__ import annotations

from delaycc.analysis.variables import Variables
from delaycc.engine.arrays import Array, cached
from delaycc.reduction.result import Reduction
from delaycc.results import Result
from delaycc.stages.cycle import Cycle
from delaycc.stages.system import System


class OfReduction(Result):
    """A result that is made from a `reduction`, and stands for its earlier stages."""

    reduction: Reduction

    @property
    def cycle(self) -> Cycle:
        """The cycle of the free oscillator."""
        return self.reduction.cycle

    @property
    def system(self) -> System:
        """The compiled model of the free oscillator."""
        return self.reduction.system

    @property
    def period(self) -> float:
        """The period T of the free oscillator."""
        return self.reduction.period


class Paths(Result):
    """`phase[k, i]` is the unwrapped phase of oscillator i at `t[k]`.

    At the level "dde" it is fitted to the states over the period around that time.
    """

    reduction: Reduction
    level: str
    t: Array
    phase: Array
    _rest: Array
    _variables: Variables

    @property
    def amplitude(self) -> Array:
        """The amplitudes of a run at the level "reduced", in the shape of `phase`.

        With several modes, a last axis is the mode.
        """
        return self._variables.amplitude(self._rest)

    @cached
    def states(self) -> Array:
        """The model's states, with the shape (times, oscillators, n)."""
        return self._variables.states(self.phase, self._rest)
