"""Polynomials in the amplitudes whose coefficients are periodic functions of the phase."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.periodic.piecewise import Periodic, stack
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.monomials import Monomials, monomials


@dataclass(frozen=True, eq=False)
class Expansion:
    """f(φ, R) = Σα R^α fα(φ), real, with values of some `shape`.

    The components of `function` run over the monomials first, and then over that shape. Its period
    is T, or 2T where a negative multiplier makes a term change sign after one turn.
    """

    basis: Monomials
    function: Periodic
    shape: tuple[int, ...]

    @classmethod
    def of(
        cls, coordinates: Coordinates, order: int, terms: Sequence[Periodic], rows: bool = False
    ) -> Expansion:
        """From a vector function for each monomial in c; with `rows`, for each equation too."""
        shape = (1 + coordinates.count, terms[0].size) if rows else (terms[0].size,)
        return cls.shaped(coordinates, order, terms, shape, rows)

    @classmethod
    def shaped(
        cls,
        coordinates: Coordinates,
        order: int,
        terms: Sequence[Periodic],
        shape: tuple[int, ...],
        rows: bool = False,
    ) -> Expansion:
        """From functions whose components run over the monomials in c, and then over a shape.

        With `rows`, the first axis of that shape is the equation, for φ and then for each c.
        """
        basis = monomials(coordinates.count, order)
        whole = stack(terms)
        series = whole.series.reshape(*whole.series.shape[:2], len(basis), *shape)
        series = in_real_coordinates(coordinates, basis, series, 2, 3 if rows else None)
        return cls(basis, Periodic(whole.mesh, series.reshape(whole.series.shape)), shape)

    def terms(self, phi: Array | float) -> Array:
        """fα(φ), with the shape (*phi.shape, monomials, *shape)."""
        return self.function(phi).reshape(*np.shape(phi), len(self.basis), *self.shape)

    def __call__(self, phi: Array | float, amplitudes: Array) -> Array:
        """For φ of shape (...) and R of shape (..., modes), which broadcast."""
        terms = self.function(phi).reshape(*np.shape(phi), len(self.basis), -1)
        values: Array = (self.basis.at(amplitudes)[..., None, :] @ terms)[..., 0, :]
        return values.reshape((*values.shape[:-1], *self.shape))

    def _series(self) -> Array:
        return self.function.series.reshape(*self.function.series.shape[:2], -1, *self.shape)

    def _with(self, basis: Monomials, series: Array) -> Expansion:
        flat = np.ascontiguousarray(series).reshape(*series.shape[:2], -1)
        return Expansion(basis, Periodic(self.function.mesh, flat), series.shape[3:])

    def __getitem__(self, index: int | tuple[int, ...]) -> Expansion:
        indices = index if isinstance(index, tuple) else (index,)
        series = self._series()
        for k in indices:
            series = series[:, :, :, k]
        return self._with(self.basis, series)

    def degrees(self, low: int, high: int) -> Expansion:
        """The terms of degree `low` to `high`."""
        basis = self.basis.up_to(min(high, self.basis.order))
        series = self._series()[:, :, : len(basis)].copy()
        series[:, :, basis.degrees < low] = 0
        return self._with(basis, series)

    def by_phase(self) -> Expansion:
        """∂f/∂φ."""
        return Expansion(self.basis, self.function.derivative(), self.shape)

    def by_amplitude(self, k: int) -> Expansion:
        """∂f/∂Rk."""
        series = self._series()
        result = np.zeros_like(series)
        for i, power in enumerate(self.basis.powers):
            if power[k]:
                lower = self.basis.lowered(power, k)
                result[:, :, lower] = power[k] * series[:, :, i]
        return self._with(self.basis, result)

    def mean(self) -> Array:
        """The mean of each fα over the phase, with the shape (monomials, *shape)."""
        return self.function.mean().reshape(len(self.basis), *self.shape)


def in_real_coordinates(
    coordinates: Coordinates, basis: Monomials, values: Array, terms: int, rows: int | None
) -> Array:
    """Coefficients of c^α along axis `terms` as those of R^α; equations along `rows` likewise."""
    if np.iscomplexobj(coordinates.matrix):
        for axis, matrix in (
            (terms, basis.substitution(coordinates.matrix)),
            (rows, coordinates.rows.T),
        ):
            if axis is not None:
                values = np.moveaxis(np.tensordot(values, matrix, (axis, 0)), -1, axis)
    return np.ascontiguousarray(values.real)
