"""The spectrum of a rigid rotation, from the roots of a characteristic equation.

In the frame that turns with the wave, the variational equation has constant coefficients. Its
solutions are exp(λt) v with Δ(λ) v = 0, where

    Δ(λ) = λ − Σe Ae λ^(order e) exp(−λ τe).

These λ do not depend on the period, so they are accurate even where the multipliers exp(λT)
underflow or crowd at 1. They also have their true imaginary parts.
"""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from delaycc.engine.arrays import Array, cached, sum_into
from delaycc.engine.floquet.modes import plain
from delaycc.engine.floquet.monodromy import multipliers
from delaycc.engine.periodic.layout import Layout, growth
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic

# Estimates of roots are one repeated root if they differ by less than the first share of their
# size, or by the second share of one over the memory.
_REPEATED = 1e-7
_ZERO = 1e-11
# From the monodromy's estimate, this many steps of Newton's method reach round-off.
_NEWTON_STEPS = 3
# An estimate that moves by more than this, over the memory, was rounding noise.
_CONFIRMED = 1e-2
# Copies of a root that the last step parts by this many times the first bound form a Jordan block.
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


@dataclass(frozen=True, eq=False)
class Characteristic:
    """y' = Σe entries[e] y^(order e)(t − τe), with the places and fixed lags of `layout`.

    `lowest_rate` and `spacing` are those of a `LinearDDE`. `memory` is the longest lag that counts.
    """

    layout: Layout
    entries: Array
    memory: float
    lowest_rate: float
    spacing: float

    @cached
    def step(self) -> float:
        """The time of the quickest change, or infinity if nothing changes."""
        rates = np.where(self.layout.orders, 0.0, np.abs(self.entries * self.layout.ratios))
        quickest = float(np.abs(np.linalg.eigvals(self._matrix(rates))).max())
        return 1 / quickest if quickest else math.inf

    @property
    def span(self) -> float:
        """The memory, or the `step` if that is longer."""
        return max(self.memory, self.step) if self.step < math.inf else self.memory or 1.0

    @cached
    def over_span(self) -> LinearDDE:
        """The same equation, taken as one whose coefficients have the period `span`."""
        mesh = Mesh(np.array([0.0, self.span]))
        constant = Periodic.from_points(mesh, np.tile(self.entries, (mesh.points.size, 1)))
        shifts = np.zeros(self.entries.size)
        return LinearDDE(self.layout, constant, shifts, self.lowest_rate, self.spacing)

    def balanced(self) -> Characteristic:
        """The same equation in units that suit it. A state at rest gets none from the wave."""
        sizes = self._matrix(np.abs(self.entries * self.layout.ratios))
        np.fill_diagonal(sizes, 0)
        _, (factors, _) = linalg.matrix_balance(sizes, permute=False, separate=True)
        return replace(self, layout=replace(self.layout, scale=self.layout.scale * factors))

    def roots(self, count: int) -> list[Root]:
        """Enough of the rightmost roots to make `count` with their conjugates, if there are."""
        estimates = self._estimates(count)
        found = []
        while estimates.size:
            same = np.abs(estimates - estimates[0]) <= self._apart(estimates[0])
            estimate = complex(estimates[same].mean())
            if abs(estimate.imag) <= self._apart(estimate):
                estimate = estimate.real
            if estimate.imag >= 0:
                root = self._polished(estimate, int(same.sum()))
                if root is None:
                    break
                found.append(root)
            estimates = estimates[~same]
        return sorted(found, key=lambda root: -root.value.real)

    def at(self, root: complex) -> tuple[Array, Array]:
        """Δ(λ) and Δ'(λ), for the states in their units."""
        layout = self.layout
        terms = self.entries * layout.ratios * growth(root, layout.fixed_lags)
        values = np.where(layout.orders, root * terms, terms)
        slopes = np.where(layout.orders, terms, 0.0) - layout.fixed_lags * values
        identity = np.eye(layout.scale.size)
        return root * identity - self._matrix(values), identity - self._matrix(slopes)

    def _matrix(self, terms: Array) -> Array:
        n = self.layout.scale.size
        return sum_into(self.layout.rows * n + self.layout.columns, terms, n * n).reshape(n, n)

    def _apart(self, root: complex) -> float:
        return _REPEATED * abs(root) + _ZERO / self.span

    def _estimates(self, count: int) -> Array:
        """Roots by falling real part. Over any span, a root has the multiplier exp(λ · span)."""
        if not self.layout.fixed_lags.any():
            values = np.linalg.eigvals(-self.at(0.0)[0])
            return values[np.argsort(-values.real, kind="stable")]
        found = multipliers(self.over_span, count)
        estimates = []
        for value, solution in zip(found.values[: found.sure], found.solutions, strict=False):
            # The eigenfunction's own frequency picks the branch of the logarithm.
            function = Periodic.from_nodes(found.mesh, solution / self.layout.scale, value)
            times = found.mesh.nodes[:-1]
            values = function(times)
            turning = (np.vdot(values, function.derivative()(times)) / np.vdot(values, values)).imag
            turns = round((turning * self.span - cmath.phase(value)) / (2 * math.pi))
            estimates.append((cmath.log(value) + 2j * math.pi * turns) / self.span)
        return np.array(estimates)

    def _polished(self, estimate: complex, copies: int) -> Root | None:
        """Newton's method on Δ(λ), within its weakest singular vectors."""
        scale = self.layout.scale
        kept = min(copies, scale.size)
        root = plain(estimate)
        for _ in range(_NEWTON_STEPS):
            matrix, slope = self.at(root)
            rows = 1 / (np.abs(matrix).sum(axis=1) + np.abs(slope).sum(axis=1) / self.span)
            before, _, after = np.linalg.svd(matrix * rows[:, None])
            left, right = before[:, -kept:].conj().T * rows, after[-kept:].conj().T
            steps = linalg.eigvals(-left @ matrix @ right, left @ slope @ right)
            defective = kept < copies or not np.ptp(np.abs(steps)) <= _JORDAN * self._apart(root)
            if defective:
                unknown = np.zeros((copies, scale.size))
                return Root(root, unknown, unknown, defective=True)
            step = complex(steps.mean())
            root += step if isinstance(root, complex) else step.real
            if not abs(root - estimate) * self.span < _CONFIRMED:
                return None
        left = np.linalg.solve(left @ slope @ right, left)
        return Root(root, right.T * scale, left / scale, defective=False)

    def in_turning_frame(self, matrix: Array, rate: float, back: Array) -> Characteristic:
        """The equation of y, if this one holds at t = 0 for exp(rate · t · G) y, with G = `matrix`.

        `back`, of shape (entries, n), has the row of exp(−rate · τe · G) that each entry reads.
        """
        layout = self.layout
        factors = self.entries[:, None] * back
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
        return replace(self, layout=turning, entries=np.concatenate(entries))
