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

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import Array
from delaycc.engine.averaging.edge_deviation import EdgeDeviation, Profile, multiplied
from delaycc.engine.averaging.network_terms import PhaseTerm, unit_powers
from delaycc.engine.averaging.series import DrivenSeries
from delaycc.engine.floquet.modes import Mode
from delaycc.engine.grid import GridField
from delaycc.engine.periodic.linear import growth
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
# The bilinear form need only be accurate over the delays that carry all but this share of a kernel.
_KERNEL_TAIL = 1e-8


class SecondOrder(NamedTuple):
    """P and Q, and their estimated error as a part of the terms that they sum."""

    fork: PhaseTerm
    chain: PhaseTerm
    error: float


def second_order(
    grid: GridField, kept: Sequence[Mode], slow: SlowManifold, series: DrivenSeries, degree: int
) -> SecondOrder:
    """P and Q up to a total `degree` in the amplitudes.

    `grid` has the field of a `Partner`, and `series` is its first order. With amplitudes, that and
    the manifold need two degrees more than P and Q, since each order differentiates once.
    """
    count = max(_FEWEST_ANGLES, 2 * (5 * len(series.drift) // 4))
    while True:
        values, sizes, error = _Motifs(grid, kept, slow, series, degree, count).converged()
        basis = monomials(3 * slow.modes, degree)
        fork, chain = (PhaseTerm.from_values(basis, series.span, part) for part in values)
        relative = np.abs([fork.coefficients, chain.coefficients]) / sizes
        tail = float(relative[..., np.abs(fork.harmonics).max(axis=0) >= fork.band - 1].max())
        if tail <= max(_TOLERANCE, error) or 2 * count > _MOST_ANGLES:
            break
        count *= 2
    shared, chained = np.where(relative > _NOISE, [fork.coefficients, chain.coefficients], 0)
    # Only the part of P that is symmetric in the two edges counts in their sum.
    shared = (shared + shared[unit_powers(basis, 3, (0, 2, 1))].mT) / 2
    return SecondOrder(
        replace(fork, coefficients=shared), replace(chain, coefficients=chained), max(error, tail)
    )


class _Motifs:
    """P and Q at `count` equal steps in each angle."""

    def __init__(
        self,
        grid: GridField,
        kept: Sequence[Mode],
        slow: SlowManifold,
        series: DrivenSeries,
        degree: int,
        count: int,
    ) -> None:
        self._grid, self._count, self._span, self._slow = grid, count, series.span, slow
        self._edge = EdgeDeviation(kept, slow, series, degree + 1, count)
        self._by_phase = self._edge.states.derivative(), self._edge.tangents.derivative()
        self._basis = monomials(2 * slow.modes, degree)
        self._triples = monomials(3 * slow.modes, degree)
        self._to_real = self._triples.substitution(Coordinates(list(kept[1:]) * 3).matrix)
        self._size = slow.manifold.shape[0]
        # A tap reads the unit itself (0), its neighbour (1), or the strength (2).
        self._unit, self._states = np.divmod(grid.states, self._size)

    def converged(self) -> tuple[Array, Array, float]:
        """P and Q, with the shape (2, monomials, 1 + modes, angles, angles), in real amplitudes.

        Their sizes if nothing cancelled, and their error as a part of those, come with them. The
        mean over the phase is the trapezoidal rule, on a grid that doubles until it has converged.
        """
        work = self._count**2 * self._grid.states.size * self._edge.basis.products[0].size
        values, sizes = self._mean(0.0)
        grids = 1
        while True:
            between = np.zeros_like(values)
            for k in range(grids):
                more, more_sizes = self._mean((k + 0.5) / grids)
                between += more / grids
                sizes = np.maximum(sizes, more_sizes)
            error = float((np.abs(between - values) / sizes).max()) / 2
            values = (values + between) / 2
            grids *= 2
            if not error > _TOLERANCE or 2 * grids * work > _MOST_WORK:
                return values, sizes, error

    def _mean(self, offset: float) -> tuple[Array, Array]:
        """The values and sizes from phases at the angles' own steps, moved by a part of a step."""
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
        delayed = (self._unit[taps] == 0) & (grid.delays[taps] > 0)
        memory = multiplied(self._basis, response[:, :, rows[delayed]], free[:, None, delayed])
        drifts = self._drifts(phi, response[..., 0], memory[..., 0], taps[delayed])

        results = []
        for unit in (0, 1):
            entries = self._unit[taps] == unit
            # The second edge of a chain is read at the neighbour's phase, so we sum over that.
            first = weights[:, :, entries][..., (steps[:, None] - unit * steps) % count, steps]
            first = first.reshape(*first.shape[:2], -1, count)
            second = deviation[:, taps[entries]].reshape(terms, -1, count)
            first = np.concatenate([first, -drifts[unit]], axis=2)
            second = np.concatenate([second, edge.drift[:terms]], axis=1)
            bounds = (np.abs(part).max(axis=-1, keepdims=True) for part in (first, second))
            results.append((self._joined(first, second, unit), self._joined(*bounds, unit)))
        values, sizes = (
            np.moveaxis(np.array(part), (1, 2), (3, 4)) for part in zip(*results, strict=True)
        )
        outputs = self._slow.coordinates.rows
        values = (self._to_real.T @ values @ outputs.T).real
        sizes = (np.abs(self._to_real.T) @ sizes @ np.abs(outputs.T)).max(axis=0, keepdims=True)
        return np.moveaxis(values, (3, 4), (1, 2)), np.moveaxis(sizes, (3, 4), (1, 2)) + 1e-300

    def _jacobians(self, phi: Array, deviation: Array) -> tuple[Array, Array]:
        """The entries of F', and those of ½ F''[y] + G', as (terms, entries, phases, angles)."""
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
        return free[..., :1], coupled

    def _drifts(self, phi: Array, response: Array, memory: Array, taps: Array) -> list[Array]:
        """The mean of ⟨Z, ∂v y⟩ for the v of each unit, as (terms, 1 + modes, v, angles).

        `response` is Z, and `memory` is Z · F' for each of the delayed `taps`. Both have the shape
        (terms, 1 + modes, reads, phases).
        """
        edge, modes = self._edge, self._slow.modes
        weights = np.concatenate([response, memory], axis=2)
        states = np.append(np.arange(self._size), self._states[taps])
        delays = np.append(np.zeros(self._size), self._grid.delays[taps])
        reads = phi, states, delays
        paired = self._paired((edge.states, edge.tangents), weights, reads)
        by_phase = self._paired(self._by_phase, weights, reads)
        harmonics = np.fft.fftfreq(self._count, 1 / self._count)
        by_angle = np.fft.ifft(2j * np.pi / self._span * harmonics * np.fft.fft(paired))
        if not np.iscomplexobj(paired):
            by_angle = by_angle.real

        left, right, target = self._basis.products
        drifts = []
        for unit, by_its_phase in enumerate((by_phase - by_angle, by_angle)):
            slopes = [edge.basis.slope(unit * modes + k) for k in range(modes)]
            parts = [by_its_phase, *(np.tensordot(slope, paired, 1) for slope in slopes)]
            products = np.stack(parts, axis=3)[right, left]
            total = np.zeros((len(self._basis), *products.shape[1:]), products.dtype)
            np.add.at(total, target, products)
            drifts.append(total)
        return drifts

    def _paired(
        self, profiles: tuple[Profile, Profile], weights: Array, reads: tuple[Array, Array, Array]
    ) -> Array:
        """The mean of ⟨Z, y⟩, of the shape (terms of y, terms of Z, 1 + modes, angles).

        It is Z · y(0), and for each delay τ the integral of Z(s) · F'(s) y(s − τ) over 0 < s < τ.
        In the mean over the phase, only the amplitudes and the drift depend on s.
        """
        edge, delays = self._edge, reads[2]
        terms, outputs = weights.shape[:2]
        rows = weights.reshape(terms * outputs, *weights.shape[2:]).swapaxes(0, 1) / self._count
        states, tangents = (rows @ profile.read(*reads) for profile in profiles)
        rates = np.subtract.outer(edge.decay[:terms], edge.rates).ravel()
        exponent = 2 * np.abs(edge.decay).max() * self._grid.field.reach(_KERNEL_TAIL)
        # With the phase alone the integrand is linear in s. Otherwise it has these exponentials.
        nodes, shares = legendre.leggauss(4 + math.ceil(exponent / 2) if exponent else 1)
        lengths = np.where(delays > 0, delays, 1.0)
        total = np.zeros_like(states[:, 0])
        for node, share in zip((nodes + 1) / 2, shares / 2, strict=True):
            factors = growth(-rates, node * delays[:, None]) * share * lengths[:, None]
            history = edge.earlier(states, tangents, (1 - node) * delays)
            total = total + (history * factors[..., None]).sum(axis=1)
        return total.reshape(len(total), terms, outputs, -1)

    def _joined(self, first: Array, second: Array, unit: int) -> Array:
        """Σx first[:, :, x, ψ1] second[:, x, ψ2], as a series in the amplitudes of three units.

        `first` is a series in those of units 0 and 1, and `second` in those of `unit` and 2.
        """
        basis, modes, angles = self._basis, self._slow.modes, first.shape[-1]
        kind = np.result_type(first, second)
        total = np.zeros((len(self._triples), first.shape[1], angles, angles), kind)
        places = np.eye(3 * modes, dtype=np.int64).reshape(3, modes, 3 * modes)
        of_first = basis.exponents @ np.vstack(places[[0, 1]])
        of_second = basis.exponents @ np.vstack(places[[unit, 2]])
        for k, degree in enumerate(basis.degrees.tolist()):
            kept = len(basis.up_to(basis.order - degree))
            powers = (of_first[k] + of_second[:kept]).tolist()
            targets = [self._triples.index[tuple(power)] for power in powers]
            total[targets] += first[k].mT @ second[:kept, None]
        return total
