"""An averaged network's terms as small real matrices, with those of three phases at low rank."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.averaging.network_terms import NetworkTerms, PhaseTerm, unit_powers
from delaycc.engine.series.monomials import Monomials, monomials


class Table(NamedTuple):
    """The map from values to Σk R^α values[f] rows[k], where (α, f) = indices[k]."""

    indices: Array
    rows: Array

    @classmethod
    def of(cls, dense: Array) -> Table:
        """From an array (monomials, values, width), without its rows of zeros."""
        used = dense.any(axis=2)
        return cls(np.argwhere(used).astype(np.int64), dense[used])

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])


class Tables(NamedTuple):
    """Maps from a unit's sums over its neighbours, which have `waves` entries for each monomial.

    `pair` gives H. `fork` gives factors (rank, 1 + modes) and (rank,), whose product is P. The
    second of `chain` gives (rank,), which the first turns into the coefficients (1 + modes,
    monomials, waves) of Q in the amplitudes of a listener and the angle to it.
    """

    basis: Monomials
    waves: int
    pair: Table
    fork: tuple[Table, Table]
    chain: tuple[Table, Table]


def network_tables(terms: NetworkTerms, total: float, scale: Array, tol: float) -> Tables:
    """Tables for units whose weights add up to at most `total`, to a relative error near `tol`."""
    size = max(term.size(scale) * total ** (term.angles - 1) for term in terms.present)
    # These are the smallest coefficients that count, in terms of one angle and of two.
    least = {1: tol * size, 2: tol * size / total if total else math.inf}
    band = max(term.band_above(scale, least[term.angles]) for term in terms.present)
    basis = monomials(terms.pair.modes, max(term.basis.order for term in terms.present))
    pair = _dense(terms.pair.with_band(band), scale, least[1])
    pair = np.moveaxis(pair * _units(terms.pair, scale), 0, -1)
    nothing = Table.of(np.zeros((0, 0, 0)))
    fork = chain = nothing, nothing
    if terms.fork is not None and terms.chain is not None:
        fork = _fork(terms.fork.with_band(band), scale, least[2])
        chain = _chain(terms.chain.with_band(band), scale, least[2])
    return Tables(
        basis, 2 * band + 1, Table.of(pair.reshape(len(pair), -1, scale.size)), fork, chain
    )


def _dense(term: PhaseTerm, scale: Array, least: float) -> Array:
    """The scaled coefficients of 1, cos ωψ, sin ωψ and so on, without the smallest.

    The shape is (1 + modes, monomials of each unit..., waves of each angle...).
    """
    harmonics = np.arange(1, term.band + 1)
    to_real = np.zeros((2 * term.band + 1,) * 2, complex)
    to_real[term.band, 0] = 1
    for sign in (1, -1):
        to_real[term.band + sign * harmonics, 2 * harmonics - 1] = 1
        to_real[term.band + sign * harmonics, 2 * harmonics] = sign * 1j
    values = term.scaled(scale)
    for _ in range(term.angles):
        values = np.tensordot(values, to_real, (2, 0))
    units = term.angles + 1
    count = len(monomials(term.modes, term.basis.order))
    dense = np.zeros((*(count,) * units, *values.shape[1:]))
    places = tuple(unit_powers(term.basis, units, [unit]) for unit in range(units))
    dense[places] = np.where(np.abs(values) > least, values.real, 0)
    return np.moveaxis(dense, units, 0)


def _per_power(term: PhaseTerm, scale: Array) -> Array:
    """What turns a coefficient of each scaled monomial of a unit into that of the plain one."""
    return 1 / monomials(term.modes, term.basis.order).at(scale[1:])


def _units(term: PhaseTerm, scale: Array) -> Array:
    """The units of an array (1 + modes, monomials, monomials, waves)."""
    powers = _per_power(term, scale)
    units: Array = np.multiply.outer(scale, np.outer(powers, powers))
    return units[..., None]


def _factored(array: Array, axes: int, least: float) -> tuple[Array, Array]:
    """Factors (first `axes` axes..., rank) and (other axes..., rank) whose product is the array."""
    matrix = array.reshape(math.prod(array.shape[:axes]), -1)
    rows, columns = matrix.any(axis=1), matrix.any(axis=0)
    u, singular, v = np.linalg.svd(matrix[rows][:, columns], full_matrices=False)
    rank = np.count_nonzero(singular > least)
    left, right = np.zeros((rows.size, rank)), np.zeros((columns.size, rank))
    left[rows] = u[:, :rank] * singular[:rank]
    right[columns] = v[:rank].T
    return left.reshape(*array.shape[:axes], rank), right.reshape(*array.shape[axes:], rank)


def _table(factor: Array, *, value_axes: int = 2) -> Table:
    """The table of a factor (monomials, axes of the values..., axes of the result...)."""
    values, result = factor.shape[1 : 1 + value_axes], factor.shape[1 + value_axes :]
    return Table.of(factor.reshape(len(factor), math.prod(values), math.prod(result)))


def _fork(term: PhaseTerm, scale: Array, least: float) -> tuple[Table, Table]:
    # The axes are the output, Ri, Rj and ψij, and then Rk and ψik.
    left, right = _factored(_dense(term, scale, least).transpose(0, 1, 2, 4, 3, 5), 4, least)
    left = np.moveaxis(left * _units(term, scale)[..., None], 0, -1)
    return _table(left), _table((right * _per_power(term, scale)[:, None, None])[None])


def _chain(term: PhaseTerm, scale: Array, least: float) -> tuple[Table, Table]:
    # The axes are the output, Ri and ψij, and then Rj, Rk and ψjk.
    left, right = _factored(_dense(term, scale, least).transpose(0, 1, 4, 2, 3, 5), 3, least)
    powers = _per_power(term, scale)
    left = np.moveaxis(left * np.outer(scale, powers)[..., None, None], -1, 0)
    right = right * np.outer(powers, powers)[..., None, None]
    return _table(left[None], value_axes=1), _table(right)
