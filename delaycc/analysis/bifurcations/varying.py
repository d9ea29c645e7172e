"""A system with some parameters set free, and a cycle as the guess at each of their values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

from delaycc.analysis.bifurcations.equilibrium_branches import checked_bounds
from delaycc.engine.search.guess import Guess
from delaycc.errors import ArgumentError, ConvergenceError, ModelError
from delaycc.model.arguments import ParameterKey
from delaycc.stages.cycle import Cycle
from delaycc.stages.nearby import Nearby
from delaycc.stages.system import System, field_of

# The systems of a whole branch are kept, so that its reductions need not build them again.
_KEPT_SYSTEMS = 4096
# The structure is checked at these shares of the way to each bound. They are not round.
_TRIAL_SHARES = (0.0137, 0.618)
# A located point that misses the bounds by less than this share of their range is on one.
ON_BOUND = 1e-9


class Varying:
    """The parameters `names` have the `values` in `system`, and `system_at(*values)` sets them."""

    def __init__(self, system: System, parameters: Sequence[ParameterKey]) -> None:
        self.system = system
        self.names = [system.model.parameter(key).name for key in parameters]
        self.values = [system.parameters[name] for name in self.names]
        self.system_at = lru_cache(_KEPT_SYSTEMS)(self._new_system)

    def _new_system(self, *values: float) -> System:
        return self.system.with_parameters(dict(zip(self.names, values, strict=True)))

    def guesses(self, cycle: Cycle, bounds: tuple[float, float]) -> Callable[..., Guess]:
        """The cycle as a guess at any values. The last parameter must keep its structure."""
        nearby = Nearby(cycle)
        *others, value = self.values
        for trial in [value + share * (end - value) for end in bounds for share in _TRIAL_SHARES]:
            try:
                lost = nearby.lost(self.system_at(*others, trial))
            except ModelError:
                continue
            if lost:
                raise ModelError(
                    f"The cycle cannot be followed in {self.names[-1]}, which changes the {lost}. "
                    "Use dc.sweep, or dc.limit_cycle at each value."
                )
        return self.guarded(nearby.guess)

    def guarded(self, guess_for: Callable[[System], Guess]) -> Callable[..., Guess]:
        """Guesses by the parameters' values, which fail to converge where there is no model."""

        def guess_at(*values: float) -> Guess:
            try:
                system = self.system_at(*values)
                # A model with no meaning at these values may show it only when it is compiled.
                field_of(system)
                return guess_for(system)
            except ModelError as error:
                raise ConvergenceError(str(error)) from None

        return guess_at


def bounds_about(
    bounds: Sequence[float], name: str, value: float, what: str, slack: float = 0.0
) -> tuple[float, float]:
    """Bounds that hold a value. If they miss it by the share `slack` at most, they are widened."""
    low, high = checked_bounds(bounds)
    room = slack * (high - low)
    if not low - room <= value <= high + room:
        raise ArgumentError(
            f"The {what} has {name} = {value:.10g}, outside the bounds ({low:g}, {high:g}). Widen "
            f"them, or start from a {what} inside them."
        )
    return min(low, value), max(high, value)
