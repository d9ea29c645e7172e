"""Curves of folds, period doublings and torus points of cycles, for `continue_bifurcation`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from delaycc.analysis.bifurcations.varying import Varying
from delaycc.engine.branches.continuation import STALLED, Curve, Point
from delaycc.engine.branches.critical import CriticalOrbit, CriticalOrbits
from delaycc.engine.branches.critical_curves import critical_at, follow_critical
from delaycc.engine.branches.cycles import parameter_unit, state_sizes
from delaycc.engine.branches.families import along_parameters
from delaycc.engine.branches.orbits import Orbits
from delaycc.engine.equilibria.tracks import MEANINGLESS
from delaycc.engine.search.cycles import MARGIN, SolvedCycle
from delaycc.errors import ConvergenceError, ModelError, collected_warnings
from delaycc.stages.cycle import Cycle, finished, orbit_of

# The first parameter is measured in its value, or in this share of its range if that is more.
_SHARE_OF_RANGE = 0.3
# A curve that stalls is tried this far ahead, in arclength, to see whether the model ends there.
_AHEAD = 1e-3


class CycleCurve:
    """The curve of one `kind` through a critical cycle, in the parameters (free, bounded).

    `free_range` is the width of the range over which the free one is known to matter.
    """

    def __init__(
        self,
        kind: str,
        cycle: Cycle,
        names: tuple[str, str],
        bounds: tuple[float, float],
        free_range: float,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        if orbit_of(cycle).itinerary is not None:
            raise ModelError(
                f"A {kind} of a cycle with jumps cannot be followed in two parameters. Use "
                f"dc.continue_cycle at several values of {names[1]}."
            )
        self._varying, self._bounds, self._tol = Varying(cycle.system, names), bounds, cycle.tol
        free, bounded = values = self._varying.values
        self._guess_at = self._varying.guesses(cycle, bounds)
        guess = self._guess_at(*values)
        free_unit = max(abs(free), _SHARE_OF_RANGE * free_range) or 1.0
        units = np.maximum(guess.family().units, np.abs(guess.numbers))
        units = np.append(units, [free_unit, parameter_unit(bounded, bounds[1] - bounds[0])])
        family = along_parameters(self._guess_at, values, units)
        space = Orbits(family, state_sizes(guess.profile, guess.floor), cycle.tol * MARGIN)
        self._problem = CriticalOrbits(space, kind, tick)
        self._start = self._problem.start(guess.profile, np.append(guess.numbers, values))

    def follow(self, free_bounds: tuple[float, float] | None) -> Curve[CriticalOrbit]:
        curve = follow_critical(self._problem, self._start, *self._bounds, free_bounds)
        first = self._reason(curve.ends[0], self._problem.reverse(curve.points[0]))
        return replace(curve, ends=(first, self._reason(curve.ends[1], curve.points[-1])))

    def free_value_at(self, value: float) -> float:
        """The free parameter where the bounded one first has this value."""
        return float(critical_at(self._problem, self._start, value).solution.orbit.numbers[-2])

    def cycle_at(self, point: Point[CriticalOrbit]) -> Cycle:
        orbit = point.solution.orbit
        system = self._varying.system_at(float(orbit.numbers[-2]), point.parameter)
        solved = SolvedCycle.of(replace(orbit, numbers=orbit.numbers[:-2]), self._tol)
        # The curve warns once of its least accurate cycle.
        with collected_warnings():
            return finished(system, solved, self._tol)

    def _reason(self, end: str, last: Point[CriticalOrbit]) -> str:
        """Why the curve ends, with a stall at the edge of the model told from any other."""
        if end == STALLED:
            ahead = last.solution.orbit.numbers + _AHEAD * last.solution.numbers
            try:
                self._guess_at(*ahead[-2:].tolist())
            except ConvergenceError:
                return MEANINGLESS
        return end
