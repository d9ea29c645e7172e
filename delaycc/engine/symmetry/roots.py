"""The spectrum of a rigid rotation, from the roots of a characteristic equation.

In the frame that turns with the wave, the variational equation has constant coefficients, and its
solutions are exp(λt) v. These λ do not depend on the period, so they are accurate even where the
multipliers exp(λT) underflow or crowd at 1. They also have their true imaginary parts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from delaycc.engine.arrays import Array
from delaycc.engine.equilibria.characteristic import Characteristic
from delaycc.engine.floquet.modes import plain
from delaycc.engine.periodic.layout import Layout

# The wave has an error, so roots are one repeated root if they differ by less than the first share
# of their size, or by the second share of the equation's rate.
_REPEATED = 1e-7
_ZERO = 1e-11
# Copies of a root that its vectors part by this many times that distance form a Jordan block.
_JORDAN = 1e3


@dataclass(frozen=True, eq=False)
class Root:
    """A root λ with Im λ ≥ 0, and k vectors on each side: Δ v = 0, w Δ = 0 and wi Δ' vj = δij.

    `right` and `left` have the shape (k, n). Those of a `defective` root have no meaning.
    """

    value: complex
    right: Array
    left: Array
    defective: bool


def with_vectors(equation: Characteristic, values: Array, count: int) -> list[Root]:
    """Enough of some roots, which come by falling real part, to make `count` with conjugates."""
    equation = equation.balanced()
    found = []
    while values.size and count > 0:
        apart = _REPEATED * abs(values[0]) + _ZERO * equation.rate
        same = np.abs(values - values[0]) <= 2 * apart
        value = complex(values[same].mean())
        value = value.real if abs(value.imag) <= apart else value
        if value.imag >= 0:
            copies = int(same.sum())
            found.append(_root(equation, plain(value), copies, apart))
            count -= copies * (2 if value.imag else 1)
        values = values[~same]
    return found


def _root(equation: Characteristic, value: complex, copies: int, apart: float) -> Root:
    scale = equation.layout.scale
    if copies <= scale.size:
        matrix, slope = equation.at(value)
        left, right = equation.null_vectors(value, copies)
        pairing = left @ slope @ right.T
        parts = np.abs(linalg.eigvals(left @ matrix @ right.T, pairing))
        if parts.max() <= _JORDAN * apart:
            return Root(value, right * scale, np.linalg.solve(pairing, left) / scale, False)
    unknown = np.zeros((copies, scale.size))
    return Root(value, unknown, unknown, defective=True)


def in_turning_frame(
    equation: Characteristic, matrix: Array, rate: float, back: Array
) -> Characteristic:
    """The equation of y, if this one holds at t = 0 for exp(rate · t · G) y, with G = `matrix`.

    `back`, of shape (entries, n), has the row of exp(−rate · τe · G) that each entry reads.
    """
    layout = equation.layout
    factors = equation.entries[:, None] * back
    # The derivative of exp(rate · t · G) y has a term in y as well.
    carried = rate * (layout.orders[:, None] * factors) @ matrix
    entry, column = np.nonzero(factors)
    slope_entry, slope_column = np.nonzero(carried)
    frame_row, frame_column = np.nonzero(matrix)
    both = np.concatenate([entry, slope_entry])
    turning = Layout(
        np.concatenate([layout.rows[both], frame_row]),
        np.concatenate([column, slope_column, frame_column]),
        np.concatenate([layout.fixed_lags[both], np.zeros(frame_row.size)]),
        layout.scale,
        np.pad(layout.orders[entry], (0, slope_entry.size + frame_row.size)),
    )
    entries = [factors[entry, column], carried[slope_entry, slope_column]]
    entries.append(-rate * matrix[frame_row, frame_column])
    return replace(equation, layout=turning, entries=np.concatenate(entries))
