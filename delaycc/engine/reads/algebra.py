"""The arithmetic in which reads are evaluated on a grid: plain numbers, or power series."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.function import Function
from delaycc.engine.series.monomials import Monomials


@dataclass(frozen=True)
class Algebra:
    """Series in `basis`, or numbers if it is None. `derivatives` asks for Jacobians too.

    Arrays have the shape (rows, terms, points), with one term unless they are series.
    """

    basis: Monomials | None = None
    derivatives: bool = False

    def evaluate(self, function: Function, times: Array, inputs: Array) -> Array:
        """The outputs, and then the Jacobian if it is asked for. Switches may follow if not."""
        if self.basis is not None:
            return function.series(self.basis, times, inputs, self.derivatives)
        method = function.derivatives if self.derivatives else function.values
        return method(times, inputs[:, 0])[:, None]

    def multiply(self, rows: Array, factor: Array) -> Array:
        """The product of each row with a factor of shape (terms, points)."""
        if self.basis is None:
            return np.asarray(rows * factor)
        return self.basis.multiply(rows.swapaxes(0, 1), factor[:, None]).swapaxes(0, 1)
