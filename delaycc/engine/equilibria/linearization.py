"""The linearization of a field at a constant state."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.equilibria.characteristic import Characteristic
from delaycc.engine.equilibria.roots import rightmost, uncounted
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.layout import Layout
from delaycc.engine.reads.moving import MovingWindow
from delaycc.engine.search.scales import uneven_push
from delaycc.errors import DelayccError

# A constant state needs only the weight of each kernel, which a few panels integrate.
_PANELS = 8
# Counting the roots takes hundreds of dense factorizations, too long for a diagnosis beyond this.
_MOST_COUNTED = 60
# This share of the states' units is a little way off.
_NEARBY = 0.05
_NOW = np.zeros(1)


def grid_at_rest(field: Field, state: Array, spacing: float = math.inf) -> GridField:
    """The field with panels no wider than `spacing`, and with its windows as long as at a state."""
    if any(isinstance(read, MovingWindow) for read in field.reads):
        blind = GridField(field.with_longest(0.0))
        longest = blind.lag_bounds(_NOW, blind.at_rest(state))[1][:, 0]
        field = field.with_longest(np.where(np.isfinite(longest), np.maximum(longest, 0), 0))
    if not field.distributed:
        return GridField(field)
    return GridField(field, min(spacing, field.reach() / _PANELS or math.inf))


@dataclass(frozen=True, eq=False, kw_only=True)
class Linearization(Characteristic):
    """x' = f + Σe Ae y^(order e)(t − τe), where y is the deviation from the constant `state`.

    `velocity` is f, of shape (n,). A lag that varies is held at its value there, which is exact at
    an equilibrium. `shortest_lag` is negative if the field would read the future.
    """

    grid: GridField
    state: Array
    velocity: Array
    shortest_lag: float

    @classmethod
    def of(
        cls, field: Field, state: Array, scale: Array, spacing: float = math.inf
    ) -> Linearization:
        """The linearization at a state, for states in the units `scale`."""
        return cls.on(grid_at_rest(field, state, spacing), state, scale)

    @classmethod
    def on(cls, grid: GridField, state: Array, scale: Array) -> Linearization:
        """The same, on a grid from `grid_at_rest` for this state or one close to it."""
        field, taps = grid.field, grid.at_rest(state)
        velocity, entries = grid.derivatives(_NOW, taps)
        rows, read = grid.pattern
        lags = grid.lags(_NOW, taps)[:, 0] if field.varying else grid.delays
        return cls(
            Layout(rows, grid.states[read], np.maximum(lags[read], 0), scale, grid.orders[read]),
            entries[:, 0],
            field.lowest_rate,
            grid.widest_panel,
            partial(cls.of, field, state, scale) if field.distributed else None,
            grid=grid,
            state=state,
            velocity=velocity[:, 0],
            shortest_lag=float(lags[grid.varying].min(initial=math.inf)),
        )

    @property
    def is_finite(self) -> bool:
        parts = self.velocity, self.entries, self.layout.fixed_lags
        return all(np.isfinite(part).all() for part in parts)

    def row_sums(self, factors: Array) -> Array:
        """Σ |entries[e] · factors[e]| over each equation's terms of order 0, of shape (n,).

        The neutral entries are pure numbers, and their terms vanish at rest.
        """
        sizes = np.where(self.layout.orders, 0.0, np.abs(self.entries * factors))
        return np.bincount(self.layout.rows, sizes, self.size)

    @cached
    def rates(self) -> Array:
        """The rate of each equation, for the scaled states. One with no terms gets the largest."""
        rates = self.row_sums(self.layout.ratios)
        return np.where(rates > 0, rates, rates.max() or 1.0)

    @cached
    def rates_nearby(self) -> Array:
        """The `rates`, or those a little way off if larger. At a fold an equation's may vanish."""
        scale = self.layout.scale
        beside = Linearization.on(
            self.grid, self.state + _NEARBY * scale * uneven_push(self.size), scale
        )
        return np.fmax(self.rates, beside.rates) if beside.is_finite else self.rates

    def leading_root(self, scale: Array, zeros: int = 0) -> complex:
        """The root with the largest real part and Im λ ≥ 0, or NaN if none is found.

        So many `zeros` are left out: the roots at 0 that conserved quantities and translations
        give. If a neutral equation has no root clearly to the right of its chain, the result is the
        point of that line at the height π / τ. The states are measured in `scale`.
        """
        equation = Linearization.on(self.grid, self.state, scale)
        try:
            if self.size > _MOST_COUNTED:
                found = uncounted(equation, 1 + zeros)
            else:
                found = rightmost(equation, 1 + zeros, patient=False)
        except DelayccError:
            return complex(np.nan)
        others = found.without([0j] * zeros).roots
        if others:
            return others[0].value
        if found.chain > -math.inf:
            return complex(found.chain, math.pi / self.lags[self.neutral].max())
        return complex(np.nan)
