"""Where the entries of a linear delay equation sit, and how each reads the past."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from delaycc.engine.arrays import Array, cached, sum_into
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.series.monomials import Monomials
from delaycc.errors import ModelError

# The exponential of more than this would overflow in a product.
_LARGEST_EXPONENT = 600.0
# Below this, 1 + x/2 is (exp(x) − 1)/x to round-off.
_SMALL_EXPONENT = 1e-8


def growth(exponent: complex | Array, delays: Array) -> Array:
    """exp(−λτ). It is capped only where a kernel's tail has long since made up for it."""
    power = -exponent * delays
    result: Array = np.exp(power - np.maximum(power.real - _LARGEST_EXPONENT, 0))
    return result


def exposure(rate: complex | Array, delays: Array) -> Array:
    """The integral of exp(rate · s) for s from 0 to each delay."""
    power = np.asarray(rate * delays)
    power = power - np.maximum(power.real - _LARGEST_EXPONENT, 0)
    small = np.abs(power) < _SMALL_EXPONENT
    result: Array = delays * np.where(small, 1 + power / 2, np.expm1(power) / (power + small))
    return result


@dataclass(frozen=True, eq=False)
class Layout:
    """The entries of y' = Σe Ae(t) y^(orders[e])(t − τe(t)), and the unit of each state.

    Entry e adds Ae times state columns[e], or its derivative, to row rows[e]. Where varying[e] is
    −1, τe is fixed_lags[e]. Elsewhere fixed_lags[e] is 0, and τe is the equation's varying lag of
    that number. Left out, all `orders` are 0 and no lag varies.
    """

    rows: Array
    columns: Array
    fixed_lags: Array
    scale: Array
    orders: Array = field(default_factory=lambda: np.empty(0))
    varying: Array = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        for name, default in (("orders", 0), ("varying", -1)):
            if not getattr(self, name).size:
                object.__setattr__(self, name, np.full(self.rows.size, default))

    @cached
    def plain(self) -> Array:
        """Which entries read a state, and not its derivative, at a fixed lag."""
        result: Array = (self.orders == 0) & (self.varying < 0)
        return result

    @cached
    def all_plain(self) -> bool:
        return bool(self.plain.all())

    @property
    def delays(self) -> Array:
        """Each entry's delay, for a routine that takes all entries to be plain."""
        if not self.all_plain:
            kind = "a neutral term" if self.orders.any() else "a delay that varies"
            raise ModelError(
                f"This calculation is not available for a model with {kind}. Simulation, the "
                "cycle, its Floquet modes and its phase response are."
            )
        return self.fixed_lags

    @cached
    def ratios(self) -> Array:
        """What turns each entry into one between states measured in their units."""
        result: Array = self.scale[self.columns] / self.scale[self.rows]
        return result

    def rearranged(self, entries: Array, rows: Array, columns: Array, scale: Array) -> Layout:
        """Some of the entries, each reading the past as before, at new places among new states."""
        lags, orders, varying = self.fixed_lags, self.orders, self.varying
        return Layout(rows, columns, lags[entries], scale, orders[entries], varying[entries])

    def with_lags(self, lags: Array) -> Layout:
        """The layout in which varying lag j is held at lags[j]."""
        held = np.where(self.varying < 0, self.fixed_lags, np.append(lags, 0.0)[self.varying])
        return Layout(self.rows, self.columns, held, self.scale, self.orders)

    def groups(self, entries: Array) -> list[Array]:
        """The entries, in groups that share a lag."""
        keys = np.column_stack([self.varying[entries], self.fixed_lags[entries]])
        distinct, group = np.unique(keys, axis=0, return_inverse=True)
        return [entries[group.ravel() == k] for k in range(len(distinct))]

    def adjoint_forcing(self, products: Periodic, times: Array, rate: complex) -> Array:
        """Σe exp(−rate · τe) products[e](t + τe), each in its column, of shape (times, states).

        This is how terms z · Ae that are known already enter the adjoint equation, if all entries
        are plain. `BilinearForm.adjoint_forcing` takes every kind.
        """
        later = products.read(times, np.arange(self.rows.size), self.delays)
        later = later * growth(rate, self.delays)[:, None]
        return sum_into(self.columns, later, self.scale.size).T

    def transposed(self) -> Layout:
        """Rows and columns exchanged. An adjoint has the inverse unit of its state."""
        return replace(self, rows=self.columns, columns=self.rows, scale=1 / self.scale)


def layout_of(grid: GridField, scale: Array) -> Layout:
    """Where the entries of a field's Jacobian sit, for states with the units `scale`."""
    rows, taps = grid.pattern
    if grid.plain:
        return Layout(rows, grid.states[taps], grid.delays[taps], scale)
    varies = grid.varying[taps]
    varying = np.where(varies, np.searchsorted(_varying_taps(grid), taps), -1)
    lags = np.where(varies, 0.0, grid.delays[taps])
    return Layout(rows, grid.states[taps], lags, scale, grid.orders[taps], varying)


def varying_lags(
    grid: GridField, times: Array, taps: Array, basis: Monomials | None = None
) -> Array:
    """The varying lags of `layout_of(grid, ...)`, in the shape of `taps` with a row for each.

    With a `basis`, the taps and the lags are series.
    """
    if not grid.field.varying:
        return taps[:0].real
    result: Array = grid.lags(times, taps, basis)[_varying_taps(grid)]
    return result


def _varying_taps(grid: GridField) -> Array:
    """The taps that some entry reads and whose lags vary, in rising order."""
    taps = grid.pattern[1]
    return np.unique(taps[grid.varying[taps]])
