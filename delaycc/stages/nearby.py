"""What a cycle's winding, symmetries and conserved values are at other values of the parameters."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp

from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array, cached
from delaycc.engine.conserved.quantities import Quantities
from delaycc.engine.field import Field
from delaycc.engine.grid import GridField, with_reach
from delaycc.engine.search.guess import Guess
from delaycc.engine.search.run import RTOL
from delaycc.engine.search.shifts import Probe
from delaycc.engine.symmetry.finding import is_equivariant
from delaycc.engine.symmetry.rotation import Rotation
from delaycc.errors import ConvergenceError
from delaycc.model.histories.history import as_history
from delaycc.model.model import Model
from delaycc.stages.cycle import Cycle, orbit_of, stored_orbit
from delaycc.stages.guesses import history_after
from delaycc.stages.runs import stored_history
from delaycc.stages.symmetry import turning_model
from delaycc.stages.system import System, field_of

# A translation is tried by this many units of the states, which is no whole part of any turn.
_TRIAL_SHIFT = np.sqrt(0.5)


class Nearby:
    """A cycle, as seen from systems that differ from its own only in their parameters."""

    def __init__(self, cycle: Cycle) -> None:
        self._system = cycle.system
        self._stored = stored_orbit(cycle)
        self.orbit = orbit_of(cycle)

    @cached
    def turning(self) -> tuple[Model, tuple[sp.Symbol, ...]]:
        """The model in the frame of the orbit, and the parameter for each rate of that frame."""
        return turning_model(self._system.model, self.orbit.generators, self.orbit.rates)

    def guess(self, system: System) -> Guess:
        """The cycle as a guess for a system, with the conserved values that it has there."""
        guess = Guess.of(self.orbit, partial(self._field, system))
        return replace(guess, conserved=self.conserved(system))

    def conserved(self, system: System) -> Quantities | None:
        """The conserved quantities, at the values that `limit_cycle` would hold from this cycle.

        They come from a history, which meets each threshold anew.
        """
        if not isinstance(self.orbit.conserved, Quantities):
            return None
        field, model = field_of(system), system.model
        history = None if self._follows_history else self.orbit.conserved.level.state
        past, state, _ = stored_history(as_history(model, history), field, RTOL)
        return self.orbit.conserved.on(field).at_history(model.state_names, past, state)

    def lost(self, system: System) -> str | None:
        """What the cycle relies on and a system does not have, if there is any such thing."""
        orbit, field = self.orbit, field_of(system)
        if orbit.conserved is not None:
            try:
                orbit.conserved.on(field)
            except ConvergenceError:
                return "conserved quantities"
        if orbit.winding is None and not orbit.generators:
            return None
        grid = GridField(with_reach(field, orbit.profile, orbit.winding), orbit.grid.spacing)
        probe = Probe.near(replace(orbit, grid=grid))
        for one in orbit.generators:
            if one.matrix is None:
                unit = one.offset / np.abs(one.offset / orbit.scale).max()
                kept = probe.ignores(_TRIAL_SHIFT * unit)
            else:
                kept = is_equivariant(GridField(field), Rotation.of(one), orbit.profile)
            if not kept:
                return "symmetry"
        turn = orbit.slip if orbit.free else orbit.winding
        return None if turn is None or probe.ignores(turn) else "turn of its angles"

    @cached
    def _follows_history(self) -> bool:
        """Whether the cycle has the conserved values of its model's history."""
        return history_after(self._system, self._system, self._stored, self.orbit.scale) is None

    def _field(self, system: System, rates: Array) -> Field:
        """The system's field in the frame of the orbit, which is derived only once."""
        model, symbols = self.turning
        if not symbols:
            return field_of(system)
        turns = [one.matrix is not None for one in self.orbit.generators]
        values = dict(zip(symbols, rates[turns].tolist(), strict=True))
        parameters = {**model.parameters, **system.model.parameters, **values}
        return lowered(model.states, model.rhs).bind(parameters)
