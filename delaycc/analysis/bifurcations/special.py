"""The one kind of special point, which knows the branch on which it lies."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

from delaycc.analysis.bifurcations.branch import Branch
from delaycc.engine.arrays import Array, cached
from delaycc.errors import ArgumentError
from delaycc.stages.cycle import Cycle
from delaycc.stages.steady import hopf_form_at
from delaycc.stages.system import System


class _Fields(NamedTuple):
    kind: str
    value: float
    period: float
    row: int


class _Origin(NamedTuple):
    branch: Branch
    system: System
    parameters: dict[str, float]
    solution: Cycle | Array | None
    lyapunov: float | None
    beside: tuple[Cycle, ...]


class SpecialPoint(_Fields):
    """A bifurcation on a branch of equilibria or of cycles, or on a curve in two parameters.

    It is a named tuple of the first four attributes. The others come from its branch, so a point
    that is made by hand or by `_replace` does not have them.

    Attributes
    ----------
    kind : str
        Such as "fold", "period doubling", "torus", "branch point" or "Hopf".
    value : float
        The branch's parameter there.
    period : float
        The period there. At a Hopf point it is 2π/ω, for the imaginary roots ±iω. At any other
        equilibrium it is NaN.
    row : int
        Its place in the arrays of its branch.
    """

    _origin: _Origin | None = None

    @property
    def branch(self) -> Branch:
        """The branch or the curve on which it lies."""
        return self._known().branch

    @property
    def parameter(self) -> str:
        """The name of the parameter that has the `value`."""
        return self.branch.parameter

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter that varies: one on a branch, and two on a curve."""
        return dict(self._known().parameters)

    @cached
    def system(self) -> System:
        """The system with the parameters of this point."""
        return self._known().system.with_parameters(self.parameters)

    @property
    def cycle(self) -> Cycle | None:
        """The cycle there, or None at an equilibrium."""
        solution = self._known().solution
        return solution if isinstance(solution, Cycle) else None

    @property
    def state(self) -> Array | None:
        """The equilibrium there, of shape (n,), or None if the solution moves."""
        solution = self._known().solution
        return None if isinstance(solution, Cycle) else solution

    @property
    def frequency(self) -> float:
        """The angular frequency, 2π / period."""
        return 2 * math.pi / self.period

    @cached
    def lyapunov(self) -> float:
        """The first Lyapunov coefficient at a Hopf point of an equilibrium, and otherwise NaN."""
        known = self._known().lyapunov
        if known is not None:
            return known
        if self.state is None:
            return math.nan
        return float(hopf_form_at(self.system, self.state, self.frequency).lyapunov)

    @property
    def supercritical(self) -> bool | None:
        """Whether the Lyapunov coefficient is negative, or None if there is none."""
        return None if math.isnan(self.lyapunov) else self.lyapunov < 0

    def _known(self) -> _Origin:
        if self._origin is None:
            raise NoOrigin(
                f"This {self.kind} point does not know its branch. Take it from `branch.special`."
            )
        return self._origin


class NoOrigin(ArgumentError, AttributeError, internal=True):
    """A point that was made by hand has only the attributes of its tuple."""


def special_point(
    branch: Branch,
    row: int,
    system: System,
    solution: Cycle | Array | None,
    period: float,
    lyapunov: float | None = None,
    others: Mapping[str, float] | None = None,
    beside: tuple[Cycle, ...] = (),
) -> SpecialPoint:
    """The point in one row of a branch, whose `system` has any value of the varying parameters.

    `solution` is a cycle or an equilibrium. `lyapunov` is computed when it is needed, if it is not
    given. `others` are the parameters that vary beside the branch's own, and `beside` are
    the cycles in the neighbouring rows.
    """
    value = float(branch.values[row])
    # Tuples that hold NaN are equal only if it is the same object.
    period = math.nan if math.isnan(period) else float(period)
    point = SpecialPoint(branch.kinds[row], value, period, row)
    parameters = {**(others or {}), branch.parameter: value}
    known = None if lyapunov is None else float(lyapunov)
    vars(point)["_origin"] = _Origin(branch, system, parameters, solution, known, beside)
    return point


def cycles_beside(point: SpecialPoint) -> tuple[Cycle, ...]:
    """The cycles next to a point on a branch of cycles. Other points have none."""
    return point._known().beside
