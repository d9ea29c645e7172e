"""The one form that every history is brought to."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class History:
    """The states at the times σ <= 0.

    `function` takes an array of shape (m,) to one of shape (m, n). Its value at 0 is the initial
    value, and may differ from its limit from the left. `breaks` are the times at which it is known
    not to be smooth, and it is known back to -`span`. `constant` is its value, if it has only one.
    """

    function: Callable[[Array], Array]
    breaks: Array = field(default_factory=lambda: np.empty(0))
    span: float = math.inf
    constant: Array | None = None

    def __repr__(self) -> str:
        if self.constant is not None:
            return f"<History: constant {np.array2string(self.constant, threshold=6)}>"
        return f"<History: back to {-self.span:g}, with {len(self.breaks)} known breaks>"
