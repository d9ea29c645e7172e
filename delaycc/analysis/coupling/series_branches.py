"""The locked states of a pair's averaged equations along the strength."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from delaycc.analysis.coupling.branches import (
    MERGED,
    MERGING,
    SEEDS,
    PairBranch,
    with_mirror_images,
)
from delaycc.analysis.coupling.motifs import OUT_OF_RANGE
from delaycc.analysis.coupling.pair_equations import PairEquations
from delaycc.analysis.coupling.pair_equilibria import SAME_POINT, locked_points
from delaycc.engine.arrays import Array
from delaycc.engine.branches import continuation
from delaycc.engine.branches.continuation import Curve, Point, Steps
from delaycc.engine.branches.stability import BRANCH_POINT, Stability
from delaycc.engine.branches.zeros import Zero, Zeros
from delaycc.errors import ArgumentError, ConvergenceError

_STEPS = Steps(first=0.02, largest=0.05, smallest=1e-6, most=1000)
# A branch that splits off is sought this many radians from the state that sheds it.
_PARTED = 0.05
# A branch ends before the series makes the phases stand still, at this frequency.
_SLOWEST = 0.05


class SeriesTracer:
    """Follows the locked states over a `span` of strengths.

    The unknowns are ψ and the amplitudes that keep their sign over a turn. The others stay at 0.
    """

    def __init__(self, equations: PairEquations, span: tuple[float, float]) -> None:
        if not equations.locks:
            raise ArgumentError(
                f"Up to order {equations.order} the interaction is even, so the averaged pair "
                'keeps any phase difference. Raise strength_order, or use level="dde".'
            )
        self.equations, self.span = equations, span
        self.free = np.flatnonzero(np.append(equations.twists > 0, True))
        units = np.append(equations.units, span[1] - span[0])[self.free]
        periods = np.where(self.free == 0, equations.frame.period, 0.0)
        self.problem = Zeros(self._rates, units, periods, self._stability)
        self.found: list[Curve[Zero]] = []

    def branches(self) -> tuple[PairBranch, ...]:
        """Every branch that is found, each followed by its mirror image if that is another."""
        low, high = self.span
        for share in SEEDS:
            for point in locked_points(self.equations, low + share * (high - low))[0]:
                with contextlib.suppress(ConvergenceError):
                    self._trace(self.problem.start(point[self.free]))
        results = [self._result(curve) for curve in self.found]
        return with_mirror_images(results, "strength", self.span, self.equations.frame.period)

    def _whole(self, values: Array) -> Array:
        point = np.zeros(self.equations.units.size + 1)
        point[self.free] = values
        return point

    def _rates(self, values: Array) -> tuple[Array, Array]:
        rates, jacobian = self.equations.rates(self._whole(values))
        return rates[self.free[:-1]], jacobian[np.ix_(self.free[:-1], self.free)]

    def _stability(self, zero: Zero) -> Stability:
        return Stability.of_multipliers(self.equations.multipliers(self._whole(zero.values)))

    def _sine(self, point: Point[Zero]) -> float:
        return math.sin(point.solution.values[0] / self.equations.units[0])

    def _trace(self, start: Point[Zero]) -> None:
        """Add the branch through a point, unless it is known."""
        equations, side = self.equations, self._sine(start)
        limits: dict[str, Callable[[Point[Zero]], float]] = {
            **continuation.between(*self.span),
            OUT_OF_RANGE: lambda point: equations.margin(self._whole(point.solution.values)),
            continuation.STALLED: lambda point: (
                equations.frequency(self._whole(point.solution.values)) - _SLOWEST
            ),
        }
        if abs(side) > SAME_POINT:
            limits[MERGED] = lambda point: self._sine(point) - MERGING
        if not all(limit(start) >= 0 for limit in limits.values()):
            return
        if any(continuation.passes(self.problem, curve, start) for curve in self.found):
            return
        curve = continuation.trace(self.problem, start, limits, _STEPS)
        self.found.append(curve)
        if MERGED not in limits:
            for point in curve.special(BRANCH_POINT):
                self._switch(point.solution.values)

    def _switch(self, values: Array) -> None:
        """Start on the branch that a symmetric state sheds, on the side with ψ in (0, T/2)."""
        across = np.eye(values.size)[0]
        lead = _PARTED * self.equations.units[0] * math.cos(values[0] / self.equations.units[0])
        with contextlib.suppress(ConvergenceError):
            self._trace(self.problem.start(values + lead * across, across))

    def _result(self, curve: Curve[Zero]) -> PairBranch:
        points = np.array([self._whole(point.solution.values) for point in curve.points])
        half = self.equations.frame.period / 2
        psi = points[:, 0]
        if abs(self._sine(curve.points[0])) <= SAME_POINT:
            psi = np.round(psi / half) % 2 * half
        return PairBranch(
            parameter="strength",
            values=np.clip(points[:, -1], *self.span),
            stable=np.array([point.stability.stable for point in curve.points]),
            kinds=tuple(point.kind for point in curve.points),
            ends=curve.ends,
            phase_difference=psi % (2 * half),
            frequency=np.array([self.equations.frequency(point) for point in points]),
        )
