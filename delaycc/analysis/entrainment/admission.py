"""The forces under which a cycle of each kind has no locked states, or none that can be found."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import sympy as sp

from delaycc.engine.grid import GridField
from delaycc.engine.periodic.orbits import Orbit
from delaycc.errors import ModelError
from delaycc.model.events import expressions_of
from delaycc.model.model import Model, states_of
from delaycc.model.reads import is_window
from delaycc.model.sharing import nodes_of
from delaycc.reduction.frames.frame import Frame
from delaycc.stages.symmetry import keeps_symmetry

# The functions that jump as their argument passes some value.
_STEPS = sp.sign | sp.Heaviside | sp.floor | sp.ceiling | sp.Mod | sp.core.relational.Relational
_INSTEAD = "Modulate another parameter, or force a state."


def require_supported(frame: Frame) -> None:
    """Refuse the reductions whose averaged equations, or whose forced orbits, are not built."""
    if frame.angles is not None and frame.has_nonlinear_term:
        raise ModelError(
            "Entrainment of a modulated wave is not supported in the Floquet frame, where the "
            "angle acts back on the phase. Pass the model itself, or reduce it with "
            'frame="isostable" or modes=0.'
        )


def require_modulable(model: Model, cycle: Orbit, parameters: Collection[sp.Symbol]) -> None:
    """Refuse a parameter whose modulation is not a smooth term that is added to the equations."""
    nodes = list(nodes_of(*model.rhs))
    places = {
        "a threshold delay": list(states_of(model).thresholds.values()),
        "a kernel without an end": [n for n in nodes if is_window(n) and n.limits[0].has(sp.oo)],
        "an event": [part for event in model.events for part in expressions_of(event)],
    }
    if cycle.itinerary is not None:
        places["a switch, on a cycle with jumps"] = [n for n in nodes if isinstance(n, _STEPS)]
    for place, expressions in places.items():
        inside = set(nodes_of(*expressions))
        for parameter in parameters:
            if parameter in inside:
                raise ModelError(
                    f"{parameter} is part of {place}, and modulating it there is not supported. "
                    f"{_INSTEAD}"
                )


def require_kickable(cycle: Orbit, sizes: GridField) -> None:
    """Refuse an impulse whose effect on the phase jumps as a function of that phase."""
    function = sizes.field.function
    if cycle.itinerary is not None:
        raise ModelError(
            "Impulses are not supported on a cycle with jumps. Its phase response jumps too, and "
            "states lock onto that jump, where they have no linearization. Use a short pulse, or "
            "dc.simulate with dc.impulses."
        )
    if (
        function.switches
        and function.jumps().any()
        and function.switch_function().pattern()[0].size
    ):
        raise ModelError(
            "The size of an impulse jumps as a function of the state, so locked states have no "
            "linearization. Replace that jump with a steep sigmoid, such as tanh."
        )


def require_symmetry(model: Model, cycle: Orbit, parts: Sequence[Sequence[sp.Expr]]) -> None:
    """A modulated wave needs a force that keeps its symmetry, and a rigid rotation one that not.

    Each of the force's `parts` has a term for each state.
    """
    kept = [
        all(keeps_symmetry(model, terms, generator, cycle) for terms in parts if set(terms) != {0})
        for generator in cycle.generators
    ]
    if cycle.free and not all(kept):
        raise ModelError(
            "This force breaks the symmetry of a modulated wave, as injected light does. The wave "
            "has two phases, and locking both is not supported. Use a force that turns with the "
            "wave, such as a modulated pump, or dc.simulate."
        )
    if cycle.free:
        return
    if len(kept) > 1 or cycle.generators[0].matrix is not None:
        raise ModelError(
            "Entrainment is not supported for a rigid rotation with several angles, or with one "
            "that both winds and turns other states. Write it in Cartesian or in polar form alone."
        )
    if kept[0]:
        raise ModelError(
            "This cycle is a rigid rotation, and the force acts in the same way at every angle, so "
            "it cannot lock the phase. Use a force that depends on the angle, such as "
            "sin(theta - angle)."
        )
