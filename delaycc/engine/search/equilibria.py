"""Equilibria of a field, with the leading root of their characteristic equation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.conserved.quantities import Quantities
from delaycc.engine.equilibria.linearization import Linearization, grid_at_rest
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.newton import Correction, newton
from delaycc.engine.search.scales import TINY
from delaycc.errors import DelayccError

# At a multiple root Newton's method converges only linearly, and needs about this many steps.
MOST_ITERATIONS = 80
# The matrices here are dense, and take too long beyond this size.
_MOST_STATES = 3000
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
# Conserved values come from a quadrature, and have fewer digits. With them the last step is the
# first of these, and a state whose values miss by more than the second share is on another level.
_LAST_STEP_ON_LEVEL = 1e-10
_OFF_LEVEL = 1e-8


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
        found = solve_equilibrium(field, found[0], scale, conserved) or found
    if found is None:
        return None
    state, linearization = found
    zeros = symmetries + (0 if conserved is None else conserved.count)
    return Equilibrium(state, linearization.leading_root(scale, zeros))


def level_terms(linear: Linearization, conserved: Quantities) -> tuple[Array, Array]:
    """D (n, k) and ∇Q (k, n), with which f + D · excess = 0 is an equilibrium on its level.

    A force changes the quantities Q at the rate z · force, and z · f = 0 at every constant state.
    So that sum vanishes only if both its terms do. The gradient of Q among constant states is
    z Δ'(0). Everything is for the scaled states.
    """
    weights = conserved.gradients_at(linear.state) * linear.layout.scale
    gradients = weights @ linear.at(0.0)[1]
    directions = weights * linear.rates
    sizes = np.linalg.norm(directions, axis=1) * np.linalg.norm(gradients, axis=1) + TINY
    return (directions * linear.rates / sizes[:, None]).T, gradients


def solve_equilibrium(
    field: Field,
    start: Array,
    scale: Array,
    conserved: Quantities | None = None,
    most_iterations: int = MOST_ITERATIONS,
) -> tuple[Array, Linearization] | None:
    """Solve f(x, x, …) = 0 by damped Newton iteration, and give x and the linearization there.

    `start` and `scale`, in which the states are measured, have the shape (n,). The result has the
    values of the `conserved` quantities.
    """
    if field.size > _MOST_STATES:
        return None

    def velocity(grid: GridField, state: Array) -> Array:
        return grid.values(np.zeros(1), grid.at_rest(state))[:, 0]

    def excess(state: Array) -> Array:
        try:
            return np.empty(0) if conserved is None else conserved.excess_at(state)
        except DelayccError:
            assert conserved is not None
            return np.full(conserved.count, np.nan)

    fixed_grid = None if field.varying and field.distributed else grid_at_rest(field, start)

    def linearized(state: Array) -> Linearization:
        return Linearization.on(fixed_grid or grid_at_rest(field, state), state, scale)

    def correction_at(state: Array) -> Correction[None] | None:
        linear = linearized(state)
        if not linear.is_finite:
            return None
        matrix, levels = linear.jacobian(), np.empty((field.size, 0))
        if conserved is not None:
            levels, gradients = level_terms(linear, conserved)
            matrix = matrix + levels @ gradients
        if not np.isfinite(matrix).all():
            return None
        # The pseudo-inverse copes with a line of equilibria, as a symmetry gives.
        inverse = np.linalg.pinv(matrix / linear.rates[:, None], _RANK_TOLERANCE) / linear.rates

        def step_from(trial: Array, slope: Array) -> Array:
            return np.asarray(-inverse @ (slope / scale + levels @ excess(trial)))

        def remaining(trial: Array) -> float:
            return float(np.abs(step_from(trial, velocity(linear.grid, trial))).max())

        step = step_from(state, linear.velocity)
        size = np.abs(step).max()
        last = _LAST_STEP if conserved is None else _LAST_STEP_ON_LEVEL
        converged = size <= last * max(1, np.abs(state / scale).max())
        return Correction(step, size, converged, None, remaining)

    with np.errstate(all="ignore"):
        found = newton(correction_at, np.array(start, dtype=float), scale, most_iterations)
        if found is None:
            return None
        # A state may be truly small, and then its equation shows that it is not zero.
        for state in (np.where(np.abs(found[0]) < _ZERO_STATE * scale, 0.0, found[0]), found[0]):
            linear = linearized(state)
            allowed = _RESIDUAL_OF_TERMS * linear.row_sums(state[linear.layout.columns])
            allowed += _RESIDUAL_OF_RATE * (linear.row_sums(linear.layout.ratios) + TINY) * scale
            if linear.is_finite and (np.abs(linear.velocity) <= allowed).all():
                on_level = conserved is None or conserved.departure(state) < _OFF_LEVEL
                return (state, linear) if on_level else None
    return None
