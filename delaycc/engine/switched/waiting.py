"""The delayed events that have been triggered at a phase of a cycle, and are not yet due."""

from __future__ import annotations

import math

import numpy as np

from delaycc.engine.integrate.watch.firing import Waiting
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.switched.itinerary import SwitchedField

# An event takes its values this part of the period before it is triggered, ahead of any reset.
_JUST_BEFORE = 1e-11


def waiting_on(orbit: Orbit, phase: float) -> tuple[Waiting, ...]:
    """The events that wait at a phase, in the order of their triggers, with times from there."""
    itinerary, events = orbit.itinerary, orbit.grid.field.events
    if itinerary is None or events is None:
        return ()
    period = orbit.profile.period
    outputs = SwitchedField(orbit.grid).events
    found = []
    for jump in itinerary.jumps:
        for event in jump.events:
            wait = float(itinerary.waits[event])
            first = jump.time + period * (math.floor((phase - jump.time) / period) + 1)
            for due in np.arange(first, phase + wait, period).tolist():
                before = np.array([due - wait - _JUST_BEFORE * period])
                values = outputs.values(before, orbit.taps(before))[events.values, 0]
                assigned = values[events.owners == event]
                found.append(Waiting(event, due - wait - phase, due - phase, assigned))
    return tuple(sorted(found, key=lambda one: one.triggered))
