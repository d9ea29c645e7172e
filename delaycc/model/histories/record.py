"""The one form that every history is brought to."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Unfinished(NamedTuple):
    """The `events` of a run's model, and those `waiting` at its end, with their times in σ."""

    events: tuple[object, ...]
    waiting: tuple[Any, ...]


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
    states : tuple of str, or None
        The name of the state in each column. A model then takes the columns by name, and with
        None it takes them in its own order.
    time : float or None
        What the clock showed at σ = 0, if the history is cut from a trajectory.
    knots : ndarray
        The rising times of any samples behind it, so that no detail between two is overlooked.
    unfinished : tuple or None
        If it is cut from a trajectory or a cycle with events, what a run needs to carry them on.

    Examples
    --------
    >>> History(lambda sigma: np.cos(sigma)[:, None], span=2)
    <History: back to -2, with 0 known breaks>
    """

    function: Callable[[Array], Array]
    breaks: Array = field(default_factory=lambda: np.empty(0))
    span: float = math.inf
    constant: Array | None = None
    states: tuple[str, ...] | None = None
    time: float | None = None
    knots: Array = field(default_factory=lambda: np.empty(0))
    unfinished: Unfinished | None = None

    def __repr__(self) -> str:
        if self.constant is not None:
            return f"<History: constant {np.array2string(self.constant, threshold=6)}>"
        return f"<History: back to {-self.span:g}, with {len(self.breaks)} known breaks>"
