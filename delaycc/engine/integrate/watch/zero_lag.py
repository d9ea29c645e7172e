"""A neutral lag that is zero where the slope jumps, as that of x'(t/2) is at the start.

The equation then reads the very slope that it gives, and an error in it fades only slowly. So
x' = f(x') is solved for a first, tiny step. The steps after it are graded, so that they need not
read themselves.
"""

from __future__ import annotations

import math

import numpy as np

from delaycc.engine.arrays import EPSILON, Array
from delaycc.engine.integrate.failures import Breakdown
from delaycc.engine.integrate.past import TERMS
from delaycc.engine.integrate.watch.probe import Probe
from delaycc.engine.reads.computed import ComputedDelay

# The first step takes this share of the run, or so many biases. Each later one may be as long as
# the lag, or the last share of the time since.
_FIRST_LINE = 1e-12
_LINE_BIASES = 100
_GRADING = 0.05


class ZeroLag:
    """The steps away from such a lag, for the solution that a `probe` reads.

    Each method takes the present `outputs` of the probe, which end in the lags of its heads.
    """

    def __init__(self, probe: Probe, rtol: float) -> None:
        self._probe = probe
        self._rtol = rtol
        self._since: float | None = None
        self._columns = [
            head - len(probe.head_reads)
            for head, read in enumerate(probe.head_reads)
            if isinstance(read, ComputedDelay) and read.order
        ]

    def next_time(self, outputs: Array) -> float:
        """The latest end of the next step."""
        if self._since is None:
            return math.inf
        time = self._probe.store.time
        return time + max(_GRADING * (time - self._since), float(outputs[self._columns].min()))

    def leave(self, outputs: Array, bias: float, end: float) -> bool:
        """Take the first step towards `end`, if it is due now. Returns whether it was."""
        probe, store = self._probe, self._probe.store
        if not self._columns or store.clock["level"] > 1 or outputs[self._columns].min() > bias:
            return False
        # SciPy's optimizers are slow to import, and few runs need them.
        from scipy.optimize import root

        def misfit(slopes: Array) -> Array:
            store.open(slopes)
            result: Array = probe.at(np.array([store.time]), bias)[0, : slopes.size] - slopes
            return result

        _, rates, pieces = store.past
        before = pieces[-1] @ np.arange(TERMS) * rates[-1]
        slopes = root(misfit, before, method="lm", tol=EPSILON).x
        if not np.abs(misfit(slopes)).max() <= self._rtol * np.abs([slopes, misfit(before)]).max():
            raise Breakdown(
                f"At t = {store.time:.6g} the delay of a derivative is zero, and no slope solves "
                "the equation there. Give a history whose last slope is near a solution."
            )
        self._since = store.time
        width = max(_FIRST_LINE * (probe.horizon or 1.0), _LINE_BIASES * bias)
        store.add_line(slopes, min(store.time + width, end))
        return True
