"""The terms of second order in an averaged network, from the first order of one edge.

An edge a changes its unit's history by y(a), and gives its phase and amplitudes the extra rates
g(a). Let Z be their responses, ⟨Z, y⟩ the bilinear form, and F and G the field and the coupling.
Solvability at second order gives, as means over the phase,

    P(a, b) = Z · (½ F''[y(a), y(b)] + D1G(a) y(b)) − Σv ⟨Z, ∂v y(a)⟩ gv(b),
    Q(a, b) = Z · D2G(a) y(b) − Σv ⟨Z, ∂v y(a)⟩ gv(b).

In P, edge b drives the same unit as a, and in Q it drives the unit that a comes from. In both, v
runs over the phase and the amplitudes of the unit that b drives. Each term is a function of one
angle times a function of the other, so a mean over the phase is a matrix product.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.averaging.edge_deviation import EdgeDeviation, multiplied
from delaycc.engine.averaging.edge_pairing import EdgePairing
from delaycc.engine.averaging.edge_series import EdgeSeries
from delaycc.engine.averaging.network_terms import PhaseTerm, unit_powers
from delaycc.engine.averaging.ripple import Ripple
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.grid import GridField
from delaycc.engine.series.bigraded import bigraded
from delaycc.engine.series.coordinates import Coordinates
from delaycc.engine.series.manifold import SlowManifold
from delaycc.engine.series.monomials import monomials

# Two parts of what a term would be if nothing in it cancelled: the error to aim for, and the size
# of a coefficient that is only the error of the cycle and its modes.
_TOLERANCE = 1e-8
_NOISE = 1e-11
# Each angle has at least this many steps. Their number doubles as needed, but not beyond that.
_FEWEST_ANGLES, _MOST_ANGLES = 16, 256
# The grid in the phase stops doubling once this many products at points, a few seconds, are spent.
_MOST_WORK = 3e8
# The slow flow need only be accurate over the delays that carry all but this share of a kernel.
_KERNEL_TAIL = 1e-8


class SecondOrder(NamedTuple):
    """P, Q and an edge's ripple. `error` is that of P and Q, as a part of what they sum."""

    fork: PhaseTerm
    chain: PhaseTerm
    ripple: Ripple
    error: float


def second_order(
    grid: GridField, kept: Sequence[Mode], slow: SlowManifold, series: EdgeSeries, degree: int
) -> SecondOrder:
    """P and Q up to a total `degree` in the amplitudes.

    `grid` has the field of a `Partner`, and `series` is its first order. With amplitudes, that and
    the manifold need two degrees more than P and Q, since each order differentiates once.
    """
    basis = monomials(3 * slow.modes, degree)
    count = max(_FEWEST_ANGLES, 2 * (5 * len(series.drift) // 4))
    while True:
        motifs = _Motifs(grid, kept, slow, series, degree, count)
        means, error = motifs.converged()
        fork, chain = (PhaseTerm.from_values(basis, series.span, part) for part in means.values)
        relative = np.abs([fork.coefficients, chain.coefficients]) / means.sizes
        tail = float(relative[..., np.abs(fork.harmonics).max(axis=0) >= fork.band - 1].max())
        if not tail > max(_TOLERANCE, error) or 2 * count > _MOST_ANGLES:
            break
        count *= 2
    shared, chained = np.where(relative > _NOISE, [fork.coefficients, chain.coefficients], 0)
    # Only the part of P that is symmetric in the two edges counts in their sum.
    shared = (shared + shared[unit_powers(basis, 3, (0, 2, 1))].mT) / 2
    fork, chain = replace(fork, coefficients=shared), replace(chain, coefficients=chained)
    return SecondOrder(fork, chain, motifs.ripple(means), max(error, tail))


class _Means(NamedTuple):
    """What one grid of equal steps in the phase gives.

    `values` has P and Q in real amplitudes, as (2, monomials, 1 + modes, angles, angles), and
    `sizes` is what they would be if nothing cancelled. `pull` is Z · G at each phase, and `shift`
    the mean of ⟨Z, y⟩, both as `Ripple.of` takes them.
    """

    values: Array
    sizes: Array
    pull: Array
    shift: Array

    @classmethod
    def merged(cls, parts: Sequence[_Means]) -> _Means:
        """The same for all the phases of some grids that interleave, in this order."""
        values, sizes, pulls, shifts = zip(*parts, strict=True)
        pull = np.stack(pulls, axis=3)
        pull = pull.reshape(*pull.shape[:2], -1, pull.shape[-1])
        return cls(np.mean(values, axis=0), np.max(sizes, axis=0), pull, np.mean(shifts, axis=0))


class _Motifs:
    """P and Q at `count` equal steps in each angle."""

    def __init__(
        self,
        grid: GridField,
        kept: Sequence[Mode],
        slow: SlowManifold,
        series: EdgeSeries,
        degree: int,
        count: int,
    ) -> None:
        self._grid, self._count, self._span, self._slow = grid, count, series.span, slow
        reach = grid.field.reach(_KERNEL_TAIL)
        self._edge = EdgeDeviation(kept, slow, series, degree + 1, count, reach)
        self._basis = monomials(2 * slow.modes, degree)
        self._triples = monomials(3 * slow.modes, degree)
        self._to_real = self._triples.substitution(Coordinates(list(kept[1:]) * 3).matrix)
        self._size = slow.manifold.shape[0]
        # A tap reads the unit itself (0), its neighbour (1), or the strength (2).
        self._unit, self._states = np.divmod(grid.states, self._size)

    def converged(self) -> tuple[_Means, float]:
        """The means by the trapezoidal rule, and their error as a part of their sizes.

        The grid in the phase doubles until they have converged.
        """
        work = self._count**2 * self._grid.states.size * self._edge.basis.products[0].size
        means = self._mean(0.0)
        grids = 1
        while True:
            between = _Means.merged([self._mean((k + 0.5) / grids) for k in range(grids)])
            coarse, means = means, _Means.merged([means, between])
            error = float((np.abs(means.values - coarse.values) / means.sizes).max())
            grids *= 2
            if not error > _TOLERANCE or 2 * grids * work > _MOST_WORK:
                return means, error

    def ripple(self, means: _Means) -> Ripple:
        return Ripple.of(self._edge.coordinates, self._basis, self._span, means.pull, means.shift)

    def _mean(self, offset: float) -> _Means:
        """The means over phases at the angles' own steps, moved by a part of a step."""
        edge, grid, terms, count = self._edge, self._grid, len(self._basis), self._count
        steps = np.arange(count)
        phi = (steps + offset) * self._span / count
        reads = phi, self._states, grid.delays
        deviation = edge.earlier(edge.states.read(*reads), edge.tangents.read(*reads), grid.delays)
        deviation = deviation[:terms]
        free, coupled = self._jacobians(phi, deviation)

        rows, taps = grid.pattern
        response = edge.response.read(phi, np.arange(self._size), np.zeros(self._size))[:terms]
        response = np.moveaxis(response, 3, 1)[..., None]
        weights = multiplied(self._basis, response[:, :, rows], coupled[:, None]) / count
        # The field's derivative by the strength is G.
        of_strength = self._unit[taps] == 2
        pull = multiplied(
            self._basis, response[:, :, rows[of_strength]], free[:, None, of_strength]
        )
        pairing = self._pairing(phi, response, free[..., :1])
        drifts = pairing.slopes(2 * np.pi / self._span)

        results = []
        for unit in (0, 1):
            entries = self._unit[taps] == unit
            # The second edge of a chain is read at the neighbour's phase, so we sum over that.
            first = weights[:, :, entries][..., (steps[:, None] - unit * steps) % count, steps]
            first = first.reshape(*first.shape[:2], -1, count)
            second = deviation[:, taps[entries]].reshape(terms, -1, count)
            first = np.concatenate([first, -drifts[unit]], axis=2)
            second = np.concatenate([second, edge.drift[:terms]], axis=1)
            left, right = (np.abs(part).max(axis=-1, keepdims=True) for part in (first, second))
            results.append((self._joined(first, second, unit), self._joined(left, right, unit)))
        values, sizes = (np.array(part) for part in zip(*results, strict=True))
        outputs = self._slow.coordinates.rows
        values = np.einsum("ab,po,maoxy->mbpxy", self._to_real, outputs, values, optimize=True).real
        sizes = np.einsum("ab,po,maoxy->mbpxy", np.abs(self._to_real), np.abs(outputs), sizes)
        return _Means(values, sizes.max(axis=0) + 1e-300, pull.sum(axis=2), pairing.value())

    def _jacobians(self, phi: Array, deviation: Array) -> tuple[Array, Array]:
        """The entries of the free Jacobian, and of ½ F''[y] + G', as (terms, entries, φ, ψ)."""
        grid, terms, count = self._grid, len(self._basis), self._count
        taps = np.zeros((grid.states.size, 2, terms, count, count), deviation.dtype)
        steps = np.arange(count)
        for unit, manifold in enumerate(self._edge.manifolds):
            mine = self._unit == unit
            values = manifold.read(phi, self._states[mine], grid.delays[mine])[:terms, ..., 0]
            taps[mine, 0] = values.swapaxes(0, 1)[..., (steps[:, None] + unit * steps) % count]
        taps[self._unit == 0, 1] = deviation[:, self._unit == 0].swapaxes(0, 1) / 2
        taps[self._unit == 2, 1, 0] = 1
        basis = bigraded(monomials(1, 1), self._basis)
        inputs = taps.reshape(len(taps), 2 * terms, -1)[:, basis.nested]
        entries = grid.series(basis, np.zeros(count**2), inputs, True)[1]
        entries = entries[:, np.argsort(basis.nested)].reshape(-1, *taps.shape[1:])
        free, coupled = np.moveaxis(entries, 0, 2)
        return free, coupled

    def _pairing(self, phi: Array, response: Array, free: Array) -> EdgePairing:
        """The bilinear form at some phases, from Z and the entries of F' there."""
        grid, (rows, taps) = self._grid, self._grid.pattern
        delayed = (self._unit[taps] == 0) & (grid.delays[taps] > 0)
        memory = multiplied(self._basis, response[:, :, rows[delayed]], free[:, None, delayed])
        weights = np.concatenate([response, memory], axis=2)[..., 0]
        states = np.append(np.arange(self._size), self._states[taps[delayed]])
        delays = np.append(np.zeros(self._size), grid.delays[taps[delayed]])
        return EdgePairing(self._edge, self._basis, weights, (phi, states, delays))

    def _joined(self, first: Array, second: Array, unit: int) -> Array:
        """Σx first[:, :, x, ψ1] second[:, x, ψ2], as a series in the amplitudes of three units.

        `first` is a series in those of units 0 and 1, and `second` in those of `unit` and 2.
        """
        basis, modes, angles = self._basis, self._slow.modes, first.shape[-1]
        kind = np.result_type(first, second)
        total = np.zeros((len(self._triples), first.shape[1], angles, angles), kind)
        places = np.eye(3 * modes, dtype=np.int64).reshape(3, modes, 3 * modes)
        of_first = basis.exponents @ np.vstack([places[0], places[1]])
        of_second = basis.exponents @ np.vstack([places[unit], places[2]])
        for k, degree in enumerate(basis.degrees.tolist()):
            kept = len(basis.up_to(basis.order - degree))
            powers = (of_first[k] + of_second[:kept]).tolist()
            targets = [self._triples.index[tuple(power)] for power in powers]
            total[targets] += first[k].mT @ second[:kept, None]
        return total
