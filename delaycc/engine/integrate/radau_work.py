"""What the implicit method keeps from one step to the next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.field import Field
from delaycc.engine.integrate.jacobian_plan import Jacobian, plan_jacobian
from delaycc.engine.integrate.radau_tableau import MODES
from delaycc.engine.integrate.sparse_lu import Factors, operations

# Apart from the field and the linear systems, an iteration takes this much work for each state.
_STATE_WORK = 40

NOTES = np.dtype(
    [
        # The step for which the matrices are factorized, or 0 if they must be made anew.
        ("factored_step", np.float64),
        # The fastest rate of the field, as of those matrices.
        ("fastest_rate", np.float64),
        # The work that the explicit method would have needed for the implicit steps so far.
        ("explicit_work", np.float64),
        # A pulse in a force is looked for at times that are this far apart.
        ("pulse_width", np.float64),
        # The work of a factorization, of a solution, and of the last evaluation of the field.
        ("solving_work", np.int64),
        ("factoring_work", np.int64),
        ("field_work", np.int64),
    ]
)


class RadauWork(NamedTuple):
    """The arrays of an implicit step, beside those that it shares with an explicit one."""

    jacobian: Jacobian
    factors: Factors
    # The right-hand sides of the linear systems, and then their solutions, as (n, MODES).
    sides: Array
    # For each state, the error that rounding causes, and the last correction or estimate of the
    # error in units of its tolerance.
    rounding: Array
    errors: Array
    # The piece of the past that each input read at two times, with the shape (2, inputs).
    marks: Array
    # This holds one NOTES record.
    notes: Array


def radau_work(field: Field) -> RadauWork:
    """The arrays for one solution of a field. This derives and compiles its Jacobian."""
    jacobian, factors = plan_jacobian(field)
    notes = np.zeros(1, dtype=NOTES)
    notes["factoring_work"] = operations(factors) + len(jacobian.terms) + 2 * len(factors.entries)
    notes["solving_work"] = len(factors.entries) + _STATE_WORK * field.size
    marks = np.zeros((2, jacobian.inputs.size), dtype=np.int64)
    sides = np.zeros((field.size, MODES), dtype=complex)
    return RadauWork(
        jacobian, factors, sides, np.zeros(field.size), np.zeros(field.size), marks, notes
    )
