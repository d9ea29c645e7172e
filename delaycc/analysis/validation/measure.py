"""The distance between the states of a reduction and those of the full equation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.reduction.locate.jumps import jump_times
from delaycc.reduction.locate.turns import Turns
from delaycc.reduction.worth import LEAST_SWING
from delaycc.stages.cycle import Cycle, solved_cycle
from delaycc.stages.simulation import Trajectory, dense_output


@dataclass(frozen=True, eq=False)
class StateMeasure:
    """Errors in parts of each state's half range. An angle is taken in radians, modulo its turn."""

    cycle: Cycle
    turns: Turns

    @classmethod
    def of(cls, cycle: Cycle) -> StateMeasure:
        return cls(cycle, Turns.of(solved_cycle(cycle).orbit))

    def half_ranges(self, truth: Trajectory | None = None) -> Array:
        """Each state's half range on the cycle, unless an input moves it far more than that."""
        orbit = solved_cycle(self.cycle).orbit
        swing = self.cycle.maximum - self.cycle.minimum
        if truth is not None:
            swing = np.maximum(swing, np.ptp(truth.x, axis=0) / 3)
        sizes = np.maximum(swing / 2, LEAST_SWING * orbit.scale)
        if orbit.winding is None:
            return np.asarray(sizes)
        # The range of a state that winds grows with the run, and would hide any error.
        wobble = np.ptp(orbit.profile(orbit.profile.mesh.nodes), axis=0) / 2
        radians = np.where(self.turns.each > 0, 0, wobble).clip(self.turns.units)
        return np.where(orbit.winding != 0, radians, sizes)

    def __call__(
        self, states: Array, truth: Trajectory, sizes: Array, at: Array | None = None
    ) -> Array:
        """The error of the worst state for `states` (times, n) `at` some times, or the truth's.

        Where events make the solution jump, the error is the distance from its graph: a state that
        jumps a little early is off by that time, in radians of the phase, and not by the jump.
        """
        dense = dense_output(truth)
        errors = self._apart(states, truth.x if at is None else dense(at), sizes)
        if not self.cycle.system.model.events:
            return errors
        at = truth.t if at is None else at
        times, before, after = jump_times(dense.past, dense.last, sizes)
        if not times.size:
            return errors
        later = np.searchsorted(times, at)
        for k in np.clip([later - 1, later], 0, times.size - 1):
            lag = np.abs(times[k] - at) * 2 * np.pi / self.cycle.period
            for side in (before, after):
                errors = np.minimum(errors, np.maximum(lag, self._apart(states, side[k], sizes)))
        return errors

    def _apart(self, first: Array, second: Array, sizes: Array) -> Array:
        differences = first - second
        return np.asarray((np.abs(differences - self.turns.nearest(differences)) / sizes).max(-1))
