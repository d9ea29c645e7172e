"""A history as a vector of samples: its present state, and then its delayed states at nodes.

The past enters as its projection on polynomials, on fixed panels. The sample at the node σi, which
has the Gauss weight wi and the Lagrange polynomial ℓi on its panel, is

    s[i] = ∫ ℓi(σ) X(σ) dσ / wi.

That keeps the history's integrals against smooth functions, so its kinks and jumps do no harm.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import legendre

from delaycc.engine.arrays import Array
from delaycc.engine.floquet.gauss import gauss_rules
from delaycc.engine.floquet.pairing import NODES, TO_SERIES, WEIGHTS, Histories, Pairing
from delaycc.engine.series.manifold import SlowManifold

# Samples serve only to bracket roots and to measure distances, so they need not be fine.
_MOST_PANELS = 48


class Sampling:
    """The `edges` and `nodes` of equal panels over the past. `columns` are the delayed states.

    On a cycle that `jumps`, polynomials do not follow the manifold, and a history is read at the
    nodes as the manifold is.
    """

    def __init__(self, pairing: Pairing, jumps: bool = False) -> None:
        self.jumps = jumps
        frame, reach = pairing.frame, pairing.reach
        meshes = [f.function.mesh for f in (frame.manifold, frame.response)]
        spacing = min(float(np.quantile(mesh.widths, 0.25)) for mesh in meshes) / 2
        self.panels = min(math.ceil(reach / spacing), _MOST_PANELS)
        self._reach = reach
        self._half_width = reach / max(self.panels, 1) / 2
        self.edges = np.linspace(-reach, 0, self.panels + 1)
        self.nodes = (self.edges[:-1, None] + self._half_width * (NODES + 1)).ravel()
        self.columns = pairing.delayed_states

    def of_manifold(self, frame: SlowManifold, phi: Array, amplitudes: Array) -> Array:
        """The samples (..., samples) of a frame's manifold, at φ (...) and R (..., m)."""
        now = frame.state(phi, amplitudes)
        if not self.panels:
            return now
        past = frame.state(phi[..., None], amplitudes[..., None, :], self.nodes)
        return np.concatenate([now, past[..., self.columns].reshape(*now.shape[:-1], -1)], axis=-1)

    def of_histories(self, histories: Histories) -> Array:
        """The samples of histories, with the shape (histories, samples)."""
        past = np.zeros((len(histories), self.nodes.size * self.columns.size))
        if self.jumps:
            owners = np.arange(len(histories)).repeat(self.nodes.size)
            values = histories.at(owners, np.tile(self.nodes, len(histories)))
            past = values[:, self.columns].reshape(past.shape)
        elif self.panels:
            width = NODES.size * histories.states.shape[1]
            for part in histories.batches(self._reach, self.panels, width):
                past[part] = self._projected(histories[part]).reshape(past[part].shape)
        return np.hstack([histories.present, past])

    def _projected(self, histories: Histories) -> Array:
        """The samples of the past, with the shape (histories × panels, nodes, columns)."""
        reach, half = self._reach, self._half_width
        owners, s, weights = gauss_rules(
            NODES.size,
            reach,
            (self.edges, np.full(len(histories), -reach)),
            (histories.past.times, histories.ends - reach),
        )
        panel = np.minimum(s // (2 * half), self.panels - 1).astype(np.int64)
        lagrange = legendre.legvander(s / half - 2 * panel - 1, NODES.size - 1)
        lagrange = lagrange @ (TO_SERIES / (half * WEIGHTS)) * weights[:, None]
        terms = lagrange[:, :, None] * histories.at(owners, s - reach)[:, None, self.columns]
        slots = np.arange(len(histories) * self.panels)
        return np.add.reduceat(terms, np.searchsorted(owners * self.panels + panel, slots))
