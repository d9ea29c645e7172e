"""The generators of continuous symmetries."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from delaycc.engine.arrays import Array


@dataclass(frozen=True, eq=False)
class Generator:
    """The motion x' = G x + g, which carries solutions into solutions.

    `offset` is g, of shape (n,). `matrix` is G, of shape (n, n), or None for a translation.
    """

    offset: Array
    matrix: Array | None = None

    def __call__(self, states: Array) -> Array:
        """G x + g, for states of shape (..., n)."""
        if self.matrix is None:
            return np.broadcast_to(self.offset, states.shape)
        result: Array = states @ self.matrix.T + self.offset
        return result

    def flow(self, angles: Array, states: Array) -> Array:
        """The states (..., n) after the motion has run for `angles`, of shape (...)."""
        if self.matrix is None:
            moved: Array = states + angles[..., None] * self.offset
            return moved
        n = self.offset.size
        affine = np.zeros((n + 1, n + 1))
        affine[:n, :n] = self.matrix
        affine[:n, n] = self.offset
        maps = linalg.expm(angles[..., None, None] * affine)[..., :n, :]
        turned: Array = np.einsum("...ij,...j->...i", maps[..., :n], states) + maps[..., n]
        return turned
