"""The linearization at a constant state, and the roots of its characteristic equation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.floquet.monodromy import multipliers
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.layout import Layout, varying_lags
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.scales import memory
from delaycc.errors import DelayccError

# Parts of a root below these shares of the field's quickest rate are rounding, and count as zero.
# The imaginary part comes from differentiating an eigenfunction, and so has fewer digits.
_ZERO_REAL_PART = 1e-11
_ZERO_IMAGINARY_PART = 1e-7


@dataclass(frozen=True, eq=False)
class Linearization:
    """x' = f + Σe Ae y^(order)(t − τe), where y is the deviation from a constant state.

    `velocity` is f, of shape (n,). Each Ae has one nonzero element, `entries[e]`, and `layout`
    gives its row, column and delay. The characteristic equation is det(λ − jacobian(λ)) = 0.
    """

    grid: GridField
    layout: Layout
    velocity: Array
    entries: Array

    @classmethod
    def at(cls, grid: GridField, layout: Layout, state: Array) -> Linearization:
        """The linearization at a state. Lags that vary are held at their values there."""
        times, taps = np.zeros(1), grid.at_rest(state)
        velocity, entries = grid.derivatives(times, taps)
        if grid.field.varying:
            layout = layout.with_lags(np.maximum(varying_lags(grid, times, taps)[:, 0], 0))
        return cls(grid, layout, velocity[:, 0], entries[:, 0])

    def jacobian(self, exponent: complex = 0.0) -> Array:
        """Σe Ae λ^order exp(−λ τe) at λ = `exponent`, of shape (n, n), for the scaled states."""
        terms = self.entries * self.layout.ratios
        terms = np.where(self.layout.orders, exponent * terms, terms)
        if exponent:
            terms = terms * np.exp(-exponent * self.layout.fixed_lags)
        return self._matrix(terms)

    def row_sums(self, factors: Array) -> Array:
        """Σ |entries[e] · factors[e]| over each equation's terms of order 0, of shape (n,)."""
        return sum_into(self.layout.rows, np.abs(self._rates * factors), self.grid.size)

    @property
    def _rates(self) -> Array:
        """The entries without the neutral ones, which are pure numbers and vanish at rest."""
        return np.where(self.layout.orders, 0.0, self.entries)

    def leading_root(self, scale: Array, zeros: int = 0) -> complex:
        """The root with the largest real part and Im λ ≥ 0, or NaN if none is found.

        Over any span T the leading multiplier is exp(λT), which gives Re λ. Its eigenfunction is
        exp(λt) v, which gives Im λ with no doubt about the branch of the logarithm. So many
        `zeros` are left out: the roots at 0 that conserved quantities and translations give.

        The roots of a neutral equation gather along a vertical line. If none lies clearly to the
        right of it, the result is the point on that line at the height π / τ.
        """
        field, layout = self.grid.field, self.layout
        quickest_rate = float(np.abs(np.linalg.eigvals(self._matrix(np.abs(self._rates)))).max())
        if quickest_rate == 0:
            return 0j
        span = max(memory(field), 1 / quickest_rate)
        if field.varying:
            span = max(float(layout.fixed_lags.max()), 1 / quickest_rate)
        try:
            found = multipliers(self._over(span), 1 + zeros)
        except DelayccError:
            return complex(np.nan)
        kept = np.sort(np.argsort(np.abs(found.values - 1))[zeros if found.essential < 1 else 0 :])
        found = replace(found, values=found.values[kept], solutions=found.solutions[kept])
        if not found.values.size and found.essential:
            longest = layout.fixed_lags[layout.orders > 0].max()
            return complex(np.log(found.essential) / span, np.pi / longest)
        if not found.values.size:
            return complex(np.nan)
        solution = Periodic.from_nodes(found.mesh, found.solutions[0] / scale, found.values[0])
        values = solution(found.mesh.nodes[:-1])
        slopes = solution.derivative()(found.mesh.nodes[:-1])
        growth = np.log(abs(found.values[0])) / span
        frequency = abs((np.vdot(values, slopes) / np.vdot(values, values)).imag)
        return complex(
            0.0 if abs(growth) <= _ZERO_REAL_PART * quickest_rate else growth,
            0.0 if frequency <= _ZERO_IMAGINARY_PART * quickest_rate else frequency,
        )

    def _over(self, span: float) -> LinearDDE:
        """The same equation, taken as one whose coefficients have the period `span`."""
        mesh = Mesh(np.array([0.0, span]))
        constant = Periodic.from_points(mesh, np.tile(self.entries, (mesh.points.size, 1)))
        return LinearDDE(
            self.layout,
            constant,
            np.zeros(self.entries.size),
            self.grid.field.lowest_rate,
            self.grid.widest_panel,
        )

    def _matrix(self, terms: Array) -> Array:
        n = self.grid.size
        return sum_into(self.layout.rows * n + self.layout.columns, terms, n * n).reshape(n, n)
