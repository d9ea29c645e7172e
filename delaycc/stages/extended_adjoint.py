"""`floquet(method="adjoint")`: the modes of the extended adjoint method, in our conventions.

It shares the cycle and its variational equation with the default method, and none of its results.
"""

from __future__ import annotations

from delaycc.engine.floquet.extended_adjoint import scaled_modes, settled_multipliers
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, warn
from delaycc.printing.tables import number
from delaycc.stages.cycle import (
    SHORTFALL,
    Cycle,
    linear_tolerance,
    profile_of,
    solved_cycle,
    trivial_mode,
)

# The mesh is refined no further than this, since relaxation stops a few digits above round-off.
_TOLERANCE = 1e-9
# A mode with a smaller estimated error gets no warning, however tight the tolerance.
_HARMLESS = 1e-6


@one_blas_thread()
def extended_adjoint_modes(cycle: Cycle, count: int) -> tuple[list[Mode], str | None]:
    """At least `count` modes with no pair cut, or else fewer and the reason why."""
    solved = solved_cycle(cycle)
    equation, field = solved.equation, solved.orbit.grid.field
    if equation.local is not None:
        raise ArgumentError(
            "The extended adjoint method cannot follow a state that falls by many decades, as one "
            'does on this cycle. Use method="monodromy".'
        )
    if not field.reach():
        count = min(count, field.size)
    tolerance = max(_TOLERANCE, linear_tolerance(cycle))
    found, reason = settled_multipliers(equation, count, tolerance, field.supports)
    for relaxed in found:
        if relaxed.error > max(_HARMLESS, SHORTFALL * tolerance):
            warn(
                f"The extended adjoint method gives the mode with the multiplier "
                f"{number(relaxed.multiplier, 5)} only to about {relaxed.error:.1g}. Compare it "
                'with method="monodromy".'
            )
    tangent = trivial_mode(cycle).profile
    return scaled_modes(equation, found, profile_of(cycle), tangent, tolerance), reason
