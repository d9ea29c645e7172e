"""Real amplitude coordinates for a set of Floquet modes.

The solvers work in the coordinates c that follow c' = λc, which are complex for a pair. Users get
real ones: the deviation is R q for a real mode, and Re((R1 + i R2) q) for a pair.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from delaycc.engine.arrays import Array, cached
from delaycc.engine.floquet.modes import Mode


class Coordinates:
    """c = matrix @ R, for modes in which the second of a pair follows the first.

    Unless they are to be `real`, the coordinates are c itself. `diagonal` says that they are.
    """

    def __init__(self, modes: Sequence[Mode], real: bool = True) -> None:
        self.count = len(modes)
        self.rates = np.array([mode.rate for mode in modes])
        self.twists = np.array([mode.twist for mode in modes], dtype=np.int64)
        self.matrix = np.eye(self.count, dtype=self.rates.dtype)
        # Coordinate mirror[k] is the complex conjugate of coordinate k.
        self.mirror = np.arange(self.count)
        for k, mode in enumerate(modes):
            if mode.conjugate:
                self.mirror[k - 1 : k + 1] = k, k - 1
                if real:
                    self.matrix[k - 1 : k + 1, k - 1 : k + 1] = [[0.5, 0.5j], [0.5, -0.5j]]
        self.diagonal = not (real and any(mode.conjugate for mode in modes))

    @cached
    def inverse(self) -> Array:
        return np.linalg.inv(self.matrix)

    @cached
    def rows(self) -> Array:
        """What turns the equations for (φ, c) into those for (φ, R)."""
        rows = np.eye(1 + self.count, dtype=self.matrix.dtype)
        rows[1:, 1:] = self.inverse
        return rows

    @cached
    def linear(self) -> Array:
        """The real matrix Λ of R' = ΛR."""
        result: Array = ((self.inverse * self.rates) @ self.matrix).real
        return result

    def flow(self, time: Array | float) -> Array:
        """exp(Λ · time), with the shape (*time.shape, count, count)."""
        factors = np.exp(np.multiply.outer(time, self.rates))[..., None, :]
        result: Array = ((self.inverse * factors) @ self.matrix).real
        return result

    def advanced(self, amplitudes: Array, time: Array | float) -> Array:
        """exp(Λ · time) R, for R of shape (..., count)."""
        result: Array = (self.flow(time) @ amplitudes[..., None])[..., 0]
        return result
