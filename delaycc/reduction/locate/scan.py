"""Where to look for the phase of a history: the pairing at all phases, as one matrix product.

A history enters as its projection on polynomials, on fixed panels. That keeps its integrals
against smooth functions, so its kinks and jumps do no harm.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import Array, subdivide
from delaycc.engine.floquet.bilinear import gauss_rules
from delaycc.engine.floquet.pairing import NODES, TO_SERIES, WEIGHTS, Histories, Pairing
from delaycc.engine.series.manifold import SlowManifold

# The scan only brackets roots, so it need not follow every refinement of the meshes.
_MOST_PANELS = 48
_FEWEST_PHASES, _MOST_PHASES = 160, 1200


class Roots(NamedTuple):
    """For each root: its history, its (φ, R), the pairing's slope in φ, and two distances."""

    owners: Array
    points: Array
    slopes: Array
    from_cycle: Array
    from_manifold: Array


class Scan:
    """The pairing of a Floquet frame, at `phases` that cover [0, T] with both ends.

    A history's samples are a vector: its present state, and then its delayed states at the nodes.
    Times `metric`, their norm is a part of the oscillation's size. `unit` is a large amplitude.
    """

    def __init__(self, pairing: Pairing, unit: float) -> None:
        self._pairing, frame, layout = pairing, pairing.frame, pairing.layout
        period, reach, (rows, n) = pairing.period, pairing.reach, frame.response.shape
        meshes = [f.function.mesh for f in (frame.manifold, frame.response)]
        edges = np.unique(np.concatenate([[0, period], *(m.edges % period for m in meshes)]))
        pieces = np.maximum(np.ceil(np.diff(edges) * _FEWEST_PHASES / period), 4)
        phases = subdivide(edges, pieces.astype(np.int64))[:-1]
        slots = np.unique(np.floor(phases * _MOST_PHASES / period), return_index=True)[1]
        self.phases = np.append(phases[slots], period)
        spacing = min(float(np.quantile(mesh.widths, 0.25)) for mesh in meshes) / 2
        panels = min(math.ceil(reach / spacing), _MOST_PANELS)
        self._edges = np.linspace(-reach, 0, panels + 1)
        self._half = half = reach / max(panels, 1) / 2
        self._nodes = (self._edges[:-1, None] + half * (NODES + 1)).ravel()
        self._columns = pairing.delayed_states
        tensor = pairing.on_panels(self.phases, self._nodes, self._edges)
        shape = tensor.shape
        self._tensor = np.concatenate(
            [
                frame.response.terms(self.phases)[:, 0],
                tensor.reshape(shape[0], shape[1] * shape[2], rows).mT,
            ],
            axis=2,
        )
        corners = self.on(frame, self.phases[:, None], np.eye(rows)[:, 1:])
        self._plane = np.concatenate([corners[:, :1], corners[:, 1:] - corners[:, :1]], axis=1)
        self._offsets = np.einsum("pik,pk->pi", self._tensor, corners[:, 0])
        # Each part of the past counts as much as the equation reads of it, and the present as
        # much as the whole past.
        sizes = np.abs(tensor[..., 0]).max(axis=0, initial=0) * layout.scale[self._columns]
        shares = np.maximum.accumulate(sizes.sum(axis=1) / np.tile(WEIGHTS, panels))
        shares = shares * np.tile(WEIGHTS, panels)
        # A state that barely moves on the cycle is measured by how far the modes move it.
        values = frame.manifold.terms(self.phases)
        moved = unit * np.abs(values[:, 1:]).max(axis=(0, 1), initial=0)
        swing = np.maximum(np.ptp(values[:, 0], axis=0) / 2, moved / 3)
        swing = np.maximum(swing, 1e-2 * layout.scale * (swing < 1e-3 * layout.scale))
        past = np.sqrt(shares / (shares.sum() + 1e-300))[:, None] / swing[self._columns]
        self.metric = np.concatenate([1 / swing, past.ravel()]) / math.sqrt(n + self._columns.size)

    def on(self, frame: SlowManifold, phi: Array, amplitudes: Array) -> Array:
        """The samples (..., samples) of a frame's manifold, at φ (...) and R (..., m)."""
        now = frame.manifold(phi, amplitudes)
        if not self._nodes.size:
            return now
        past = frame.state(phi[..., None], amplitudes[..., None, :], self._nodes)
        return np.concatenate([now, past[..., self._columns].reshape(*now.shape[:-1], -1)], axis=-1)

    def samples(self, histories: Histories) -> Array:
        """The samples of histories, with the shape (histories, samples)."""
        reach, panels = self._pairing.reach, self._edges.size - 1
        past = np.zeros((len(histories), panels, NODES.size, self._columns.size))
        width = NODES.size * histories.states.shape[1]
        for part in histories.batches(reach, panels, width) if panels else ():
            own = histories[part]
            owners, s, weights = gauss_rules(
                NODES.size,
                reach,
                (self._edges, np.full(len(own), -reach)),
                (own.past.times, own.ends - reach),
            )
            panel = np.minimum(s // (2 * self._half), panels - 1).astype(np.int64)
            lagrange = legendre.legvander(s / self._half - 2 * panel - 1, NODES.size - 1)
            lagrange = lagrange @ (TO_SERIES / (self._half * WEIGHTS)) * weights[:, None]
            terms = lagrange[:, :, None] * own.at(owners, s - reach)[:, None, self._columns]
            starts = np.searchsorted(owners * panels + panel, np.arange(len(own) * panels))
            past[part] = np.add.reduceat(terms, starts).reshape(past[part].shape)
        return np.hstack([histories.states, past.reshape(len(histories), past[0].size)])

    def from_cycle(self, samples: Array) -> Array:
        """The distance of each history from the nearest point of the cycle, roughly."""
        own, cycle = (
            (part - self._plane[0, 0]) * self.metric for part in (samples, self._plane[:, 0])
        )
        squares = ((cycle**2).sum(axis=1) - 2 * own @ cycle.T).min(axis=1) + (own**2).sum(axis=1)
        return np.asarray(np.sqrt(np.maximum(squares, 0)))

    def roots(self, samples: Array) -> Roots:
        """All the roots of the orthogonality condition, roughly."""
        values = np.tensordot(samples, self._tensor, (1, 2)) - self._offsets
        values[:, -1, 0] = values[:, 0, 0]
        # Near a pole of the frame two roots are close together, so look between the phases too.
        pieces = max(1, _MOST_PHASES // self.phases.size)
        fine = subdivide(self.phases, np.full(self.phases.size - 1, pieces))
        near, weights = self._stencil(fine)
        condition = np.einsum("hfj,fj->hf", values[:, near, 0], weights)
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
        near, weights = self._stencil(points[:, 0])
        plane = np.einsum("rj,rjik->rik", weights, self._plane[near])
        deviations = samples[owners] - plane[:, 0]
        rests = deviations - np.einsum("rm,rmk->rk", points[:, 1:], plane[:, 1:])
        distances = (np.linalg.norm(part * self.metric, axis=1) for part in (deviations, rests))
        return Roots(owners, points, slopes, *distances)

    def _stencil(self, phi: Array) -> tuple[Array, Array]:
        """The four phases around each φ, and their weights in cubic interpolation."""
        first = np.clip(np.searchsorted(self.phases, phi) - 2, 0, self.phases.size - 4)
        near, own = first[:, None] + np.arange(4), np.eye(4, dtype=bool)
        at = self.phases[near]
        factors = (phi[:, None, None] - at[:, None]) / (at[:, :, None] - at[:, None] + own)
        return near, np.where(own, 1, factors).prod(axis=2)
