"""The bilinear form between a frame's responses and histories.

At the point (φ, R), let z(s) = exp(−Λs) response(φ + s, exp(Λs) R), and let Ae(s) be entry e of the
Jacobian along the same solution. The pairing with a history y is

    ⟨z, y⟩ = z(0) y(0) + Σe ∫ z(s) Ae(s) y(s − τe) ds     over 0 < s < τe.

In the Floquet frame neither z nor A depends on R, and this is the form of Kotani et al. Lags
that vary are taken along that solution too, and neutral entries add the terms in `bilinear`.
Where a quantity is conserved, the response of a phase has the further term −s · secular(φ + s).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from delaycc import limits
from delaycc.engine.arrays import Array, cached, sum_into
from delaycc.engine.floquet.bilinear import BilinearForm
from delaycc.engine.floquet.gauss import gauss_rules
from delaycc.engine.floquet.history_terms import HistoryTerms, Weights
from delaycc.engine.floquet.on_manifold import (
    jacobian_on_manifold,
    lags_on_manifold,
    largest_lag,
    read_parts,
    with_few_delays,
)
from delaycc.engine.integrate.past import Past, states_at
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.cycles import SolvedCycle
from delaycc.engine.series.expansion import Expansion
from delaycc.engine.series.manifold import SlowManifold
from delaycc.engine.series.monomials import monomials
from delaycc.engine.symmetry.rotation import Rotation

# Each factor is resolved on a panel, so their product needs about as many points as one of them.
NODES, WEIGHTS = legendre.leggauss(10)
TO_SERIES = np.linalg.inv(legendre.legvander(NODES, NODES.size - 1))
# These are the integrals from +1 of each node's Lagrange polynomial.
_INTEGRALS = legendre.legint(TO_SERIES, lbnd=1)
# As a part of an interval, this step balances the truncation and rounding of a central difference.
_DIFFERENCE_STEP = 2e-5
# Off the cycle, an integral may be this many times as long as it is at a typical amplitude.
_LONGER = 2.0
# Larger batches than this are no quicker, and only take more memory.
_NUMBERS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Histories:
    """Stretches of one stored solution. Number p ends at `ends[p]`, in the state `states[p]`.

    They may be seen from a moving frame. For each (rotation, rate) k of the `spins`, history p is
    then turned back by angles[p, k] + rate · σ, and after that shifts[p] is taken from it.
    """

    past: Past
    ends: Array
    states: Array
    shifts: Array | None = None
    angles: Array | None = None
    spins: tuple[tuple[Rotation, float], ...] = ()

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, which: Array | slice) -> Histories:
        return replace(
            self,
            ends=self.ends[which],
            states=self.states[which],
            shifts=None if self.shifts is None else self.shifts[which],
            angles=None if self.angles is None else self.angles[which],
        )

    @property
    def present(self) -> Array:
        """Each history at σ = 0, with the shape (histories, n)."""
        return self._moved(np.arange(len(self)), 0.0, self.states)

    def at(self, owners: Array, sigma: Array) -> Array:
        """History owners[k] at sigma[k] < 0, with the shape (k, n)."""
        times = np.maximum(self.ends[owners] + sigma, self.past.times[0])
        return self._moved(owners, sigma, states_at(self.past, times))

    def _moved(self, owners: Array, sigma: Array | float, values: Array) -> Array:
        if self.angles is not None:
            for angles, (rotation, rate) in zip(self.angles.T, self.spins, strict=True):
                values = rotation.flow(-angles[owners] - rate * sigma, values)
        return values if self.shifts is None else values - self.shifts[owners]

    def batches(self, length: float, panels: float, width: int) -> Iterator[slice]:
        """Slices that bound the memory, for `width` numbers a node and `panels` more panels."""
        times = self.past.times
        pieces = np.searchsorted(times, self.ends) - np.searchsorted(times, self.ends - length)
        cost = (pieces.max(initial=0) + panels + 1) * NODES.size * width
        step = max(1, int(_NUMBERS_AT_ONCE // cost))
        return (slice(start, start + step) for start in range(0, len(self), step))


class Pairing:
    """The pairing in one frame. It reads `reach` into the past, and leaves out longer delays.

    `amplitude` is a typical size of R. `groups` has each delay at its longest, and its entries.
    The first rows of the response are those of phases, and any others those of the amplitudes.
    `secular` has the secular term of each phase, or None where it has none.
    """

    def __init__(
        self,
        solved: SolvedCycle,
        frame: SlowManifold,
        reach: float,
        amplitude: float,
        secular: Sequence[Periodic | None] = (None,),
    ) -> None:
        self._secular = secular
        orbit, equation = with_few_delays(solved, frame)
        self.frame = frame
        self.layout, self.period = equation.layout, equation.period
        self.groups = [
            (length, entries[entries < self.layout.rows.size])
            for length, entries in BilinearForm(equation).integrals(reach)
        ]
        self.reach = self.groups[-1][0] if self.groups else 0.0
        self._lags = None
        if frame.response.basis.order and equation.varying_lags is not None:
            self._lags = lags_on_manifold(orbit, frame, amplitude)
            self.reach = max(self.reach, largest_lag(self._lags, amplitude))
        self._jacobian = (
            jacobian_on_manifold(orbit, self.layout, frame, amplitude)
            if frame.response.basis.order and self.groups
            else Expansion(monomials(frame.modes, 0), equation.coefficients, self.layout.rows.shape)
        )
        span = -self.reach - self.period, self.reach + 2 * self.period
        ahead = [f.function.mesh.repeated(*span) for f in (frame.response, self._jacobian)]
        self._ahead = np.unique(np.concatenate(ahead))
        self._behind = frame.manifold.function.mesh.repeated(*span)
        self._density = (self._ahead.size + self._behind.size) / np.ptp(self._behind)
        self._terms = None
        if not self.layout.all_plain:
            step = _DIFFERENCE_STEP * float(np.median(frame.response.function.mesh.widths))
            off_cycle = None if self._lags is None else self._lag
            rule = self._ahead, NODES.size, step
            self._terms = HistoryTerms(equation.lags, self.kernel, off_cycle, *rule)

    def advanced(self, amplitudes: Array, time: Array) -> Array:
        """exp(Λ time[k]) amplitudes[k, ...], where the last axis is the mode."""
        coordinates = self.frame.coordinates
        factors = np.exp(time.reshape(-1, *[1] * (amplitudes.ndim - 1)) * coordinates.rates)
        if not np.iscomplexobj(coordinates.matrix):
            return np.asarray(amplitudes * factors)
        return np.asarray(
            ((amplitudes @ coordinates.matrix.T * factors) @ coordinates.inverse.T).real
        )

    def kernel(self, entries: Array, phi: Array, amplitudes: Array, s: Array) -> Array:
        """z(s) Ae(s) for some entries, with the shape (points, entries, 1 + m)."""
        response = self.frame.response
        rows, n = response.shape
        later = self.advanced(amplitudes, s) if response.basis.order else amplitudes
        parts = (self.layout.rows[entries, None] + n * np.arange(rows)).ravel()
        z = read_parts(response, parts, phi + s, later).reshape(s.size, entries.size, rows)
        phases = len(self._secular)
        if rows > phases:
            z[..., phases:] = self.advanced(z[..., phases:], -s)
        for row, term in enumerate(self._secular):
            if term is not None:
                z[..., row] -= s[:, None] * term(phi + s)[:, self.layout.rows[entries]]
        result: Array = z * read_parts(self._jacobian, entries, phi + s, later)[..., None]
        return result

    def _lag(self, entries: Array, phi: Array, amplitudes: Array, s: Array) -> Array:
        """The varying lags τe(s) of some entries, with the shape (points, entries)."""
        assert self._lags is not None
        return read_parts(
            self._lags, self.layout.varying[entries], phi + s, self.advanced(amplitudes, s)
        )

    @cached
    def delayed_states(self) -> Array:
        """The states whose past the equation reads."""
        layout = self.layout
        return np.unique(layout.columns[(layout.fixed_lags > 0) | (layout.varying >= 0)])

    def on_panels(self, phases: Array, nodes: Array, edges: Array) -> Array:
        """The integrals as weights on a history's values at the Gauss nodes of equal panels.

        The shape is (phases, nodes, delayed states, 1 + m). The response must not depend on R.
        """
        columns = self.delayed_states
        rows = self.frame.response.shape[0]
        shape = phases.size, nodes.size, columns.size, rows
        limits.require(
            math.prod(shape), limits.MATRIX_ENTRIES, "matrix entries", "Reduce a smaller model."
        )
        tensor = np.zeros(shape)
        half = self.reach / max(edges.size - 1, 1) / 2
        for delay, entries in self.groups:
            places = np.searchsorted(columns, self.layout.columns[entries])
            if self._terms is not None and not self.layout.plain[entries].all():
                kinks = edges, np.zeros(phases.size)
                terms = self._terms(entries, delay, phases, np.empty((phases.size, 0)), kinks)
                on_nodes = _on_nodes(terms, phases.size, edges)
                for k, column in enumerate(places):
                    tensor[:, :, column] += on_nodes[:, :, k]
                continue
            # A delay may end inside a panel. The kernel goes on smoothly there, to s < 0.
            ends = np.clip((-delay - edges[:-1]) / half - 1, -1, 1)
            weights = -half * (legendre.legval(ends, _INTEGRALS) * (ends < 1)).T.ravel()
            used = np.flatnonzero(weights)
            phi, s = np.broadcast_arrays(phases[:, None], nodes[used] + delay)
            kernel = self.kernel(entries, phi.ravel(), np.empty(0), s.ravel())
            kernel = kernel.reshape(*phi.shape, -1, rows) * weights[used, None, None]
            for k, column in enumerate(places):
                tensor[:, used, column] += kernel[:, :, k]
        return tensor

    def __call__(self, histories: Histories, phi: Array, amplitudes: Array) -> Array:
        """⟨z, history − manifold⟩ at one point (φ, R) for each history, of shape (points, 1 + m).

        The phases lie between −T and 2T.
        """
        frame = self.frame
        now = histories.present - frame.state(phi, amplitudes)
        result: Array = np.einsum("pin,pn->pi", frame.response(phi, amplitudes), now)
        for delay, entries in self.groups:
            columns = self.layout.columns[entries]
            width = len(frame.manifold.basis) * entries.size * result.shape[1] + now.shape[1]
            for part in histories.batches(delay, self._density * delay, width):
                batch = histories[part]
                owners, sigma, values = self._weights(
                    entries, delay, batch, phi[part], amplitudes[part]
                )
                at, sizes = phi[part][owners], amplitudes[part][owners]
                deviation = batch.at(owners, sigma)[:, columns] - read_parts(
                    frame.manifold, columns, at + sigma, self.advanced(sizes, sigma)
                )
                if frame.winding_rates is not None:
                    deviation -= np.outer(at + sigma, frame.winding_rates[columns])
                terms = np.einsum("pei,pe->pi", values, deviation)
                for row, term in zip(result[part].T, terms.T, strict=True):
                    row += np.bincount(owners, term, len(batch))
        return result

    def _weights(
        self, entries: Array, delay: float, histories: Histories, phi: Array, amplitudes: Array
    ) -> Weights:
        """The terms of one group for some histories."""
        kinks = (self._behind, phi), (histories.past.times, histories.ends)
        if self._terms is not None and not self.layout.plain[entries].all():
            if self._lags is not None and self.layout.varying[entries[0]] >= 0:
                delay = _LONGER * self.reach
            return self._terms(entries, delay, phi, amplitudes, *kinks)
        behind = [(edges, origins - delay) for edges, origins in kinks]
        owners, s, weights = gauss_rules(NODES.size, delay, (self._ahead, phi), *behind)
        kernel = self.kernel(entries, phi[owners], amplitudes[owners], s)
        return Weights(owners, s - delay, kernel * weights[:, None, None])


def _on_nodes(terms: Weights, count: int, edges: Array) -> Array:
    """The terms of `count` histories, moved to the Gauss nodes of the panels between `edges`.

    The shape is (histories, nodes, entries, responses).
    """
    panels = edges.size - 1
    panel = np.searchsorted(edges[1:-1], terms.sigma)
    x = 2 * (terms.sigma - edges[panel]) / np.diff(edges)[panel] - 1
    lagrange = legendre.legvander(x, NODES.size - 1) @ TO_SERIES
    parts = lagrange[:, :, None, None] * terms.values[:, None]
    total = sum_into(terms.owners * panels + panel, parts, count * panels)
    return total.reshape(count, panels * NODES.size, *parts.shape[2:])
