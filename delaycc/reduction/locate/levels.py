"""Whether a history gives the conserved quantities the values that they have on the cycle."""

from __future__ import annotations

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.conserved.quantities import Quantities
from delaycc.engine.integrate.past import Past
from delaycc.errors import ModelError
from delaycc.stages.cycle import Cycle, solved_cycle


def level_departure(cycle: Cycle, past: Past, state: Array) -> float:
    """The largest difference of a conserved quantity from the cycle's, relative to its size.

    The history ends in the `state` at the time 0. The result is 0 if nothing is conserved.
    """
    orbit = solved_cycle(cycle).orbit
    held = orbit.conserved
    if not isinstance(held, Quantities):
        return 0.0
    if not held.has_memory:
        return held.departure(state)
    if any(one.matrix is not None for one in orbit.generators):
        raise ModelError(
            "Locating a history is not supported for a modulated wave that conserves a quantity "
            "with an integral over the past."
        )
    excess = held.simulated_excess(cycle.system.model.state_names, past, state)
    sizes = np.abs(held.gradients_at(held.level.state)) @ held.level.region.sizes
    return float((np.abs(excess) / sizes).max())


def other_level(departure: float) -> str:
    """What it means to be so far from the cycle's values, after the name of a history."""
    return (
        f"gives a conserved quantity another value than the cycle does, by {departure:.1g} of its "
        "size. It therefore tends to another cycle, and never falls into step with this one. Use "
        "dc.limit_cycle(model, history) to find that cycle."
    )
