"""Where to look for the phase of a history: the pairing at all phases, as one matrix product.

In the Floquet frame a history X has the coordinates (φ, R) for which

    ⟨q0*(φ), X − X0(φ)⟩ = 0,    Rj = ⟨qj*(φ), X − X0(φ)⟩.

The pairing is linear in X. With s for the samples of X, its values at the phases φp are

    g[p, j] = Σk tensor[p, j, k] s[k] − offsets[p, j].

Each change of sign of g[:, 0] brackets a root, and g[:, 1:] there is its R.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array, subdivide
from delaycc.engine.floquet.pairing import WEIGHTS, Pairing
from delaycc.engine.series.manifold import SlowManifold
from delaycc.reduction.locate.sampling import Sampling

# The scan only brackets roots, so it need not follow every refinement of the meshes.
_FEWEST_PHASES, _MOST_PHASES = 160, 1200
# A state whose half range is below the first part of its unit is at rest, and would dominate
# every distance. It counts as moving by the second part.
_AT_REST, _NOMINAL_SWING = 1e-3, 1e-2


class Roots(NamedTuple):
    """For each root: its history's index, its (φ, R), and the slope of g in φ.

    `from_cycle` is the history's distance from X0(φ), and `from_manifold` that from X0(φ) + Σj Rj
    qj(φ).
    """

    owners: Array
    points: Array
    slopes: Array
    from_cycle: Array
    from_manifold: Array


class Scan:
    """The pairing of a Floquet frame, at `phases` that cover [0, T] with both ends.

    Where angles wind the manifold does not close, and they cover half a period more on each side.
    `unit` is a large amplitude. Times `metric`, the norm of a history's samples is a part of the
    oscillation's size, which is `swing` for each state.
    """

    def __init__(self, pairing: Pairing, unit: float, jumps: bool = False) -> None:
        frame = pairing.frame
        self.sampling = sampling = Sampling(pairing, jumps)
        self.phases = _scan_phases(pairing)
        self._closed = frame.winding_rates is None
        if not self._closed:
            period = pairing.period
            wider = np.add.outer(period * np.arange(-1, 2), self.phases[:-1]).ravel()
            self.phases = wider[np.abs(wider - period / 2) < period]
        on_past = pairing.on_panels(self.phases, sampling.nodes, sampling.edges)
        phases, nodes, columns, rows = on_past.shape
        on_present = frame.response.terms(self.phases)[:, 0]
        # The tensor has the shape (phases, 1 + modes, samples).
        self._tensor = np.concatenate(
            [on_present, on_past.reshape(phases, nodes * columns, rows).mT], axis=2
        )
        # The plane has that shape too. It holds the samples of X0, and then those of each qj.
        corners = sampling.of_manifold(frame, self.phases[:, None], np.eye(rows)[:, 1:])
        self._plane = np.concatenate([corners[:, :1], corners[:, 1:] - corners[:, :1]], axis=1)
        self._offsets = np.einsum("pik,pk->pi", self._tensor, corners[:, 0])
        self.swing = swing = _half_ranges(pairing, self.phases, unit)
        self.metric = _metric(on_past[..., 0], swing, pairing.layout.scale, sampling)

    def from_cycle(self, samples: Array) -> Array:
        """The distance of each history from the nearest point of the cycle, roughly."""
        return np.asarray(np.sqrt(np.maximum(self.squares_from_cycle(samples).min(axis=1), 0)))

    def squares_from_cycle(self, samples: Array) -> Array:
        """The squared distances from the cycle, with the shape (histories, phases)."""
        origin = self._plane[0, 0]
        histories = (samples - origin) * self.metric
        cycle = (self._plane[:, 0] - origin) * self.metric
        squares = (cycle**2).sum(axis=1) - 2 * histories @ cycle.T
        return np.asarray(squares + (histories**2).sum(axis=1, keepdims=True))

    def from_manifold(
        self, samples: Array, frame: SlowManifold, points: Array, known: Array | None = None
    ) -> Array:
        """The distance of each history from its point (φ, R) on any frame's manifold.

        If each history is `known` only for some length of time, earlier panels are left out.
        """
        misses = samples - self.sampling.of_manifold(frame, points[:, 0], points[:, 1:])
        if known is not None:
            starts = self.sampling.edges[:-1].repeat(WEIGHTS.size * self.sampling.columns.size)
            misses[:, frame.manifold.shape[0] :] *= starts >= -known[:, None]
        return np.asarray(np.linalg.norm(misses * self.metric, axis=1))

    def roots(self, samples: Array) -> Roots:
        """All the roots of the orthogonality condition, roughly."""
        values = np.tensordot(samples, self._tensor, (1, 2)) - self._offsets
        if self._closed:
            values[:, -1, 0] = values[:, 0, 0]
        owners, points, slopes = self._sign_changes(values)
        near, weights = self._stencil(points[:, 0])
        plane = np.einsum("rj,rjik->rik", weights, self._plane[near])
        deviations = samples[owners] - plane[:, 0]
        rests = deviations - np.einsum("rm,rmk->rk", points[:, 1:], plane[:, 1:])
        from_cycle = np.linalg.norm(deviations * self.metric, axis=1)
        from_manifold = np.linalg.norm(rests * self.metric, axis=1)
        return Roots(owners, points, slopes, from_cycle, from_manifold)

    def _sign_changes(self, values: Array) -> tuple[Array, Array, Array]:
        """The first fields of `Roots`, from g of shape (histories, phases, 1 + modes)."""
        # Near a pole of the frame two roots are close together, so look between the phases too.
        pieces = max(1, _MOST_PHASES // self.phases.size)
        fine = subdivide(self.phases, np.full(self.phases.size - 1, pieces))
        near, weights = self._stencil(fine)
        condition = np.einsum("hfj,fj->hf", values[:, near, 0], weights)
        if self._closed:
            condition[:, -1] = condition[:, 0]
        owners, k = np.nonzero((condition[:, :-1] > 0) != (condition[:, 1:] > 0))
        left, right = (
            np.einsum("rj,rji->ri", weights[end], values[owners[:, None], near[end]])
            for end in (k, k + 1)
        )
        slopes = (right - left) / np.diff(fine)[k, None]
        step = -left[:, 0] / slopes[:, 0]
        points = left + step[:, None] * slopes
        points[:, 0] = fine[k] + step
        return owners, points, slopes

    def _stencil(self, phi: Array) -> tuple[Array, Array]:
        """The four phases around each φ, and their weights in cubic interpolation."""
        first = np.clip(np.searchsorted(self.phases, phi) - 2, 0, self.phases.size - 4)
        near = first[:, None] + np.arange(4)
        same = np.eye(4, dtype=bool)
        at = self.phases[near]
        factors = (phi[:, None, None] - at[:, None]) / (at[:, :, None] - at[:, None] + same)
        return near, np.where(same, 1, factors).prod(axis=2)


def _scan_phases(pairing: Pairing) -> Array:
    """Phases from 0 to T, which are closer together where the frame's meshes are."""
    frame, period = pairing.frame, pairing.period
    mesh_edges = [f.function.mesh.edges % period for f in (frame.manifold, frame.response)]
    edges = np.unique(np.concatenate([[0, period], *mesh_edges]))
    pieces = np.maximum(np.ceil(np.diff(edges) * _FEWEST_PHASES / period), 4)
    phases = subdivide(edges, pieces.astype(np.int64))[:-1]
    slots = np.unique(np.floor(phases * _MOST_PHASES / period), return_index=True)[1]
    return np.append(phases[slots], period)


def _half_ranges(pairing: Pairing, phases: Array, unit: float) -> Array:
    """Each state's half range. One that barely moves is measured by how far the modes move it."""
    values, scale = pairing.frame.manifold.terms(phases), pairing.layout.scale
    moved = unit * np.abs(values[:, 1:]).max(axis=(0, 1), initial=0)
    swing = np.maximum(np.ptp(values[:, 0], axis=0) / 2, moved / 3)
    if pairing.frame.winding_rates is not None:
        swing = np.maximum(
            swing, np.abs(pairing.frame.winding_rates) * pairing.period / (2 * np.pi)
        )
    return np.where(swing < _AT_REST * scale, _NOMINAL_SWING * scale, swing)


def _metric(on_past: Array, swing: Array, scale: Array, sampling: Sampling) -> Array:
    """The weight of each sample, from the phase's pairing of shape (phases, nodes, columns).

    Each part of the past counts as much as the equation reads of it, and the present as much as
    the whole past. The impulses of jumps fall between the nodes, so with those all parts count.
    """
    columns = sampling.columns
    weights = np.tile(WEIGHTS, sampling.panels)
    sizes = np.abs(on_past).max(axis=0, initial=0) * scale[columns]
    shares = weights
    if not sampling.jumps:
        shares = np.maximum.accumulate(sizes.sum(axis=1) / weights) * weights
    past = np.sqrt(shares / (shares.sum() + 1e-300))[:, None] / swing[columns]
    return np.concatenate([1 / swing, past.ravel()]) / math.sqrt(swing.size + columns.size)
