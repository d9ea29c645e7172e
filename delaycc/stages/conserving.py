"""The check that a force keeps a cycle's conserved quantities.

A force f changes a quantity at the rate z · f, where z is its gradient. That must vanish at every
phase and every time. A short pulse could fall between any times that we tried, so each part of the
force that is not arithmetic in the present states is given random values instead.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from delaycc.engine.arrays import Array
from delaycc.errors import ModelError
from delaycc.model.symbols import t
from delaycc.stages.cycle import Cycle, orbit_of, stored_orbit

# The parts of z · f cancel to this share of their size, which allows for the cycle's error.
_CANCELLED = 1e-7
# Each phase gets this many draws, so that a branch behind several conditions is met too.
_DRAWS = 16


def require_conserving(cycle: Cycle, terms: Sequence[sp.Expr], what: str = "forcing") -> None:
    """Raise a ModelError if a force changes a conserved quantity of the cycle.

    `terms` has a canonical expression for each state. It may hold impulses, sampled data, and
    symbols and functions that are not the model's. `what` names it in the message.
    """
    if stored_orbit(cycle).level is None or all(term == 0 for term in terms):
        return
    orbit, model = orbit_of(cycle), cycle.system.model
    if orbit.conserved is None:
        return
    phases = np.tile(orbit.profile.mesh.nodes, _DRAWS)
    known: dict[sp.Basic, Array | float] = dict(model.parameters.items())
    known |= zip((state(t) for state in model.states), orbit.unwound(phases).T, strict=True)
    draws = _Draws(known, phases.size)
    with np.errstate(all="ignore"):
        force = np.column_stack([draws.of(sp.S(term)) for term in terms])
        parts = np.nan_to_num(orbit.conserved.gradients(orbit, phases) * force)
    changed = np.abs(parts.sum(axis=2)) > _CANCELLED * np.abs(parts).sum(axis=2)
    if changed.any():
        names = [model.state_names[i] for i in np.flatnonzero(parts[changed].any(axis=0))]
        raise ModelError(
            f"The {what} on {', '.join(names)} changes a conserved quantity of the model. It then "
            "carries the oscillator from one cycle to another, and no reduction about one cycle "
            f"holds. Balance the {what}, so that what it adds to one state it takes from another "
            "(dc.phase_response(cycle).conserved gives the gradients), or use dc.simulate."
        )


class _Draws:
    """Values of expressions at `count` points. Equal parts that are not known get equal values."""

    def __init__(self, known: dict[sp.Basic, Array | float], count: int) -> None:
        self._known, self._count = known, count
        self._random = np.random.default_rng(0)

    def of(self, expression: sp.Basic) -> Array:
        if expression not in self._known:
            self._known[expression] = self._drawn(expression)
        # Complex numbers let a negative base have any power.
        return np.broadcast_to(self._known[expression], self._count).astype(complex)

    def _drawn(self, expression: sp.Basic) -> Array:
        if expression.is_number:
            return np.asarray(complex(expression))
        if expression.is_Add:
            return np.asarray(sum(map(self.of, expression.args)))
        if expression.is_Mul:
            return np.asarray(math.prod(map(self.of, expression.args)))
        if expression.is_Pow:
            return np.asarray(self.of(expression.base) ** self.of(expression.exp))
        if isinstance(expression, sp.Piecewise):
            holds = [self.of(piece.cond).real > 1 for piece in expression.args]
            return np.select(holds, [self.of(piece.expr) for piece in expression.args])
        if expression is sp.true:
            return np.asarray(math.inf)
        # As a condition, a draw holds when it is above 1.
        return self._random.uniform(0.5, 1.5, self._count)
