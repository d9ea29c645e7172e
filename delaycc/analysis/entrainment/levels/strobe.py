"""The reduced equations, integrated over whole periods of the force and through its impulses."""

from __future__ import annotations

import numpy as np

from delaycc.analysis.entrainment.forced import Forced
from delaycc.analysis.entrainment.levels.transients import advance, force_stops
from delaycc.engine.arrays import Array, cached
from delaycc.engine.integrate.history import constant_past
from delaycc.engine.integrate.integrator import Integrator
from delaycc.engine.integrate.past import states_at
from delaycc.engine.periodic.breaks import edges_at
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic, adapt
from delaycc.engine.switched.kicks import Kicks
from delaycc.errors import ConvergenceError
from delaycc.reduction.equations.trajectory import KickFlow

# Runs have this tolerance, in the units of φ and R, and a path is fitted to the second.
RTOL, _FITTED = 1e-12, 1e-8
# A run that takes more steps than this in one cycle has met a pole, or has run away.
_MOST_STEPS = 20_000
# With at least this many steps in a cycle, none can leap over a whole feature of the responses.
_STEPS_PER_TURN = 8


class Strobe:
    """Runs from points (φ, R, ratio) just before t = 0. `units` are those of φ and R."""

    def __init__(self, forced: Forced, strength: float, units: Array) -> None:
        self._forced, self._strength, self._units = forced, strength, units
        self._frame = forced.reduced_frame

    def map(self, starts: Array, beats: int) -> Array:
        """(φ, R) after so many periods of the force, for each row. It is NaN if a run fails."""
        try:
            return np.array([self._run(start, beats).state.copy() for start in starts])
        except ConvergenceError:
            self.__dict__.pop("_flow", None)
            return np.full((len(starts), self._units.size), np.nan)

    def path(self, start: Array) -> Periodic:
        """(ψ, R) over the period of a locked state. It jumps at each impulse."""
        forced, (cycles, beats) = self._forced, self._forced.locking
        period, past = forced.period(start[-1]), self._run(start, beats).past
        ramp = cycles * self._frame.period / period * np.eye(self._units.size)[0]

        def attempt(mesh: Mesh) -> tuple[Periodic, Array]:
            values = states_at(past, mesh.nodes) - np.outer(mesh.nodes, ramp)
            fitted = Periodic.from_nodes_alone(mesh, values)
            return fitted, (fitted.tails()[0] / self._units).max(axis=1)

        angles = np.concatenate([[0], forced.impulse_angles, forced.waveform.breaks])
        mesh = Mesh(period * edges_at(forced.fractions(angles, beats)))
        return adapt(mesh.no_wider(period / (2 * cycles)), attempt, _FITTED)[0]

    def _run(self, start: Array, beats: int) -> Integrator:
        forced, frame = self._forced, self._frame
        point, ratio = start[:-1].copy(), float(start[-1])
        if not (np.isfinite(start).all() and ratio > 0):
            raise ConvergenceError("Newton's method left the positive ratios.")
        values, period = forced.values(self._strength, ratio), frame.period / ratio
        kicks = None
        if forced.waveform.impulses:
            fractions = forced.fractions(forced.impulse_angles, 1)
            kicks = Kicks(
                fractions, forced.reduced_jump_code.bind(values), fractions.size, np.empty(0)
            )
        integrator = Integrator(
            forced.reduced_code.bind(values),
            frame.variables,
            constant_past(point, 1.0),
            point,
            rtol=RTOL,
            atol=RTOL * self._units,
            observed=None if kicks is None else kicks.field,
            max_step=min(period, frame.period) / _STEPS_PER_TURN,
            stops=force_stops(forced, period, beats * period)
            if forced.waveform.breaks.size
            else None,
        )
        most = _MOST_STEPS * max(forced.locking)
        move = np.add if kicks is None else self._flow
        if not advance(integrator, beats * period, most, kicks, period, move):
            raise ConvergenceError("The reduced equations run away.")
        return integrator

    @cached
    def _flow(self) -> KickFlow:
        frame, kicked = self._frame, np.array(self._forced.waveform.forced)
        return KickFlow(frame, "nonlinear", frame.variables, kicked, RTOL, RTOL * self._units)
