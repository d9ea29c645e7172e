"""The one form that every history is brought to."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class History:
    """The states at the times σ <= 0, from which a simulation starts.

    Results make these, as `cycle.history(phi)` does. Any `history` argument accepts one.

    Attributes
    ----------
    function : callable
        Takes times of shape (m,) to states of shape (m, n). Its value at 0 is the initial value,
        and may differ from its limit from the left.
    breaks : ndarray
        The times at which it is known not to be smooth. By default there are none.
    span : float
        The history is known back to σ = -span. By default it has no end.
    constant : ndarray of shape (n,), or None
        Its value, if that is the same at every time.

    Examples
    --------
    >>> History(lambda sigma: np.cos(sigma)[:, None], span=2)
    <History: back to -2, with 0 known breaks>
    """

    function: Callable[[Array], Array]
    breaks: Array = field(default_factory=lambda: np.empty(0))
    span: float = math.inf
    constant: Array | None = None

    def __repr__(self) -> str:
        if self.constant is not None:
            return f"<History: constant {np.array2string(self.constant, threshold=6)}>"
        return f"<History: back to {-self.span:g}, with {len(self.breaks)} known breaks>"
