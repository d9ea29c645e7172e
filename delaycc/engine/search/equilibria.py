"""Equilibria of a field, with the leading root of their characteristic equation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.conserved.quantities import Quantities
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.newton import Correction, newton
from delaycc.engine.periodic.layout import layout_of
from delaycc.engine.search.characteristic import Linearization
from delaycc.engine.search.scales import TINY

# At a multiple root Newton's method converges only linearly, and needs about this many steps.
_MOST_ITERATIONS = 80
# The matrices here are dense, and take too long beyond this size.
_MOST_STATES = 3000
# A constant state needs only the weight of each kernel, which a few panels integrate.
_PANELS = 8
# Singular values below this share of the largest are rounding, as along a line of equilibria.
_RANK_TOLERANCE = 1e-13
# A step below this share of the state is near rounding, and ends the iteration.
_LAST_STEP = 1e-12
# A state below this share of its scale is within the error of the last step, and is set to zero.
_ZERO_STATE = 1e-11
# The pseudo-inverse also stops at a least residual that is not zero. A true root cancels the terms
# of each equation to the first share, or, if they all vanish, to the second share of its rate.
_RESIDUAL_OF_TERMS = 1e-11
_RESIDUAL_OF_RATE = 1e-14
# Each step along a line of equilibria doubles the digits of the conserved values.
_STEPS_TO_LEVEL = 4


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """`root` is the characteristic root with the largest real part, or NaN if none was found."""

    state: Array
    root: complex

    @property
    def unstable(self) -> bool:
        return self.root.real > 0


def find_equilibrium(
    field: Field,
    start: Array,
    scale: Array,
    conserved: Quantities | None = None,
    symmetries: int = 0,
) -> Equilibrium | None:
    """The equilibrium that Newton's method reaches from `start`, with its leading root.

    It has the values of the `conserved` quantities. The root 0 that each of them gives is left out,
    and so is that of each of some `symmetries`.
    """
    found = solve_equilibrium(field, start, scale)
    if found is not None and conserved is not None:
        found = _on_level(*found, scale, conserved)
    if found is None:
        return None
    state, linearization = found
    zeros = symmetries + (0 if conserved is None else conserved.count)
    return Equilibrium(state, linearization.leading_root(scale, zeros))


def _on_level(
    state: Array, linear: Linearization, scale: Array, conserved: Quantities
) -> tuple[Array, Linearization] | None:
    """Move along the equilibria, as far as they go, to the one with the conserved values."""
    for _ in range(_STEPS_TO_LEVEL):
        rates = linear.row_sums(linear.layout.ratios) + TINY
        along = np.linalg.svd(linear.jacobian() / rates[:, None])[2][-conserved.count :]
        moved = conserved.levelled(state, along * scale)
        found = None if moved is None else solve_equilibrium(linear.grid.field, moved, scale)
        if found is None:
            break
        state, linear = found
    return state, linear


def solve_equilibrium(
    field: Field, start: Array, scale: Array
) -> tuple[Array, Linearization] | None:
    """Solve f(x, x, …) = 0 by damped Newton iteration, and give x and the linearization there.

    `start` and `scale`, in which the states are measured, have the shape (n,).
    """
    if field.size > _MOST_STATES:
        return None
    grid = GridField(field, field.reach() / _PANELS or np.inf)
    layout = layout_of(grid, scale)

    def velocity(state: Array) -> Array:
        return grid.values(np.zeros(1), grid.at_rest(state))[:, 0]

    def correction_at(state: Array) -> Correction[Linearization] | None:
        linear = Linearization.at(grid, layout, state)
        if not (np.isfinite(linear.velocity).all() and np.isfinite(linear.entries).all()):
            return None
        rates = linear.row_sums(layout.ratios) + TINY
        # The pseudo-inverse copes with a line of equilibria, as a conserved quantity gives.
        balanced = linear.jacobian() / rates[:, None]
        inverse = np.linalg.pinv(balanced, _RANK_TOLERANCE) / (rates * scale)

        def remaining(trial: Array) -> float:
            with np.errstate(all="ignore"):
                return float(np.abs(inverse @ velocity(trial)).max())

        step = -inverse @ linear.velocity
        size = np.abs(step).max()
        converged = size <= _LAST_STEP * max(1, np.abs(state / scale).max())
        return Correction(step, size, converged, linear, remaining)

    found = newton(correction_at, np.array(start, dtype=float), scale, _MOST_ITERATIONS)
    if found is None:
        return None
    state, linear = found
    state = np.where(np.abs(state) < _ZERO_STATE * scale, 0.0, state)
    allowed = (
        _RESIDUAL_OF_TERMS * linear.row_sums(state[layout.columns])
        + _RESIDUAL_OF_RATE * (linear.row_sums(layout.ratios) + TINY) * scale
    )
    return (state, linear) if (np.abs(velocity(state)) <= allowed).all() else None
