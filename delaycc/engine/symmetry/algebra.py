"""The affine generators x ↦ G x + g of a field's symmetries, as a null space.

A field F is equivariant if, along any function x(t) at all,

    G F = Σe Ae(t) (G x + g)^(order e)(t − τe),

where the Ae are the entries of its Jacobian. This is linear in the matrix [G | g], and is sampled
along a random function. Each equation holds only a few of the unknowns, and mostly shows on its
own that they are zero, so an ordinary model never comes to a large matrix.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array, sum_into
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.mesh import DEGREE, Mesh
from delaycc.engine.periodic.piecewise import Periodic

# With up to this many states, any two may turn into each other.
FEW_STATES = 10
# In a larger model a state's partner stands next to it, or the two read each other at once. The
# second is tried only for a state that has at most this many such partners.
_MOST_PARTNERS = 12
# The equations are sampled at this many times, besides one for each of a few states.
_SAMPLES = 20
# The samples spread by the first of these shares of each scale that keeps the field finite.
_SPREADS = (0.5, 0.05, 0.002)
# The random function's period is this many memories, so that no two reads meet by chance.
_PERIOD = 2.718
# A singular value below this share of the terms is rounding.
_NULL = 1e-10
# An unknown with a smaller part in every null vector of an equation is zero.
_NO_PART = 1e-9
# A sample of more terms, or a null space in more unknowns, would take many seconds.
_MOST_TERMS = 500_000
_MOST_UNKNOWNS = 2500


@dataclass(frozen=True, eq=False)
class Algebra:
    """Generators whose [G | g] has `basis[a, u]` at (`rows[u]`, `columns[u]`), and zeros elsewhere.

    The entries are those for states in units of their scales, and the basis is orthonormal.
    """

    rows: Array
    columns: Array
    basis: Array


def random_function(field: Field, state: Array, spread: Array) -> Periodic:
    """A function with a random line on each interval, within about `spread` of the `state`."""
    count = _SAMPLES + min(field.size, FEW_STATES)
    series = np.zeros((count, DEGREE + 1, field.size))
    series[:, :2] = np.random.default_rng(0).uniform(-1, 1, (count, 2, field.size)) * spread
    series[:, 1] /= 2
    series[:, 0] += state
    return Periodic(Mesh(np.linspace(0, _PERIOD * field.reach() or 1.0, count + 1)), series)


def sample_times(function: Periodic) -> Array:
    """One time inside each interval."""
    return function.mesh.points[:, DEGREE // 3]


def finite_sample(grid: GridField, state: Array, scale: Array) -> Periodic | None:
    """A random function near a state, along which the field and its Jacobian are finite."""
    for spread in _SPREADS:
        function = random_function(grid.field, state, spread * scale)
        times = sample_times(function)
        if np.isfinite(np.vstack(grid.derivatives(times, grid.taps(function, times)))).all():
            return function
    return None


def symmetry_algebra(grid: GridField, function: Periodic, scale: Array) -> Algebra | None:
    """The generators that hold along a function, or None if none of them mixes two states."""
    n = grid.size
    rows, columns = _unknowns(grid)
    mixing = (rows != columns) & (columns < n)
    blocks = _equations(grid, function, scale, rows, columns)
    if blocks is None:
        return None
    possible = np.ones(rows.size, dtype=bool)
    for unknowns, values, _ in blocks:
        kept = possible[unknowns]
        possible[unknowns[kept]] = np.linalg.norm(null_space(values[:, kept]), axis=0) > _NO_PART
        if not (possible & mixing).any():
            return None
    count = int(possible.sum())
    if count > _MOST_UNKNOWNS:
        return None
    place = np.cumsum(possible) - 1
    parts = []
    terms = np.zeros(count)
    for unknowns, values, sizes in blocks:
        kept = possible[unknowns]
        triangle = np.linalg.qr(values[:, kept], mode="r")
        part = np.zeros((len(triangle), count))
        part[:, place[unknowns[kept]]] = triangle
        parts.append(part)
        terms[place[unknowns[kept]]] += sizes[kept]
    terms[terms == 0] = 1.0
    basis = null_space(np.asarray(np.linalg.qr(np.vstack(parts) / terms, mode="r"))) / terms
    if not basis.size:
        return None
    return Algebra(rows[possible], columns[possible], np.linalg.qr(basis.T)[0].T)


def null_space(matrix: Array) -> Array:
    """Orthonormal rows that span the null space of a matrix whose terms are of order 1."""
    _, values, vectors = np.linalg.svd(matrix)
    result: Array = vectors[int((values > _NULL).sum()) :]
    return result


def _unknowns(grid: GridField) -> tuple[Array, Array]:
    """The rows and columns of the entries of [G | g] that may be nonzero, in rising order."""
    n = grid.size
    if n <= FEW_STATES:
        return np.divmod(np.arange(n * (n + 1)), n + 1)
    readers, taps = grid.pattern
    at_once = (grid.delays[taps] == 0) & (readers != grid.states[taps])
    readers, sources = readers[at_once], grid.states[taps[at_once]]
    mutual = np.intersect1d(readers * (n + 1) + sources, sources * (n + 1) + readers)
    rows = mutual // (n + 1)
    mutual = mutual[np.bincount(rows, minlength=n)[rows] <= _MOST_PARTNERS]
    diagonal = np.arange(n) * (n + 2)
    offsets = np.arange(n) * (n + 1) + n
    places = np.concatenate([mutual, diagonal[1:] - 1, diagonal[:-1] + 1, offsets])
    return np.divmod(np.unique(places), n + 1)


def _equations(
    grid: GridField, function: Periodic, scale: Array, rows: Array, columns: Array
) -> list[tuple[Array, Array, Array]] | None:
    """For each state's equation: its unknowns, their factors (samples, unknowns), and their sizes.

    A factor is a sum of terms, and its size is that of the terms before they cancel. Each sample is
    divided by its largest size.
    """
    n = grid.size
    times = sample_times(function)
    taps = grid.taps(function, times)
    slopes, entries = grid.derivatives(times, taps)
    readers, tap = grid.pattern
    # Each entry meets every unknown in the row of the state that it reads.
    starts = np.searchsorted(rows, np.arange(n + 1))
    counts = np.diff(starts)[grid.states[tap]]
    if counts.sum() > _MOST_TERMS:
        return None
    entry = np.arange(tap.size).repeat(counts)
    unknown = np.arange(entry.size) + (starts[grid.states[tap]] - np.cumsum(counts) + counts)[entry]
    earlier = times - grid.lags(times, taps)[tap[entry]]
    read = _read(function, columns[unknown], grid.orders[tap[entry]], earlier)
    in_matrix = np.flatnonzero(columns < n)
    terms = np.vstack([slopes[columns[in_matrix]], -entries[entry] * read])
    unknown = np.concatenate([in_matrix, unknown])
    equation = np.concatenate([rows[in_matrix], readers[entry]])
    terms *= (scale[rows] / np.append(scale, 1.0)[columns])[unknown, None]

    places, place = np.unique(equation * rows.size + unknown, return_inverse=True)
    factors = sum_into(place, terms, places.size)
    sizes = sum_into(place, np.abs(terms), places.size)
    ends = np.searchsorted(places, np.arange(1, n) * rows.size)
    blocks = []
    for unknowns, factor, size in zip(
        *(np.split(array, ends) for array in (places % rows.size, factors, sizes)), strict=True
    ):
        largest = size.max(axis=0) + 1e-300
        blocks.append((unknowns, (factor / largest).T, (size / largest).max(axis=1)))
    return blocks


def _read(function: Periodic, components: Array, orders: Array, times: Array) -> Array:
    """Components of (x, 1), or their derivatives, each at its own row of times."""
    one = np.zeros_like(function.series[:, :, :1])
    one[:, 0] = 1.0
    extended = Periodic(function.mesh, np.concatenate([function.series, one], axis=2))
    values = np.empty(times.shape)
    for order in range(orders.max(initial=0) + 1):
        if order:
            extended = extended.derivative()
        chosen = orders == order
        values[chosen] = extended.each(components[chosen, None], times[chosen])
    return values
