"""Curves of Hopf points and of folds of equilibria, as arrays for `continue_bifurcation`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.equilibria.curves import follow_curve, points_at
from delaycc.engine.equilibria.equations import Equations
from delaycc.engine.equilibria.tracks import Track
from delaycc.stages.steady import family_of
from delaycc.stages.system import System

# The first parameter is measured in its value, or in this share of its range if that is more.
_SHARE_OF_RANGE = 0.1
# With no range, a smaller value is taken to be 0 but for rounding, and is measured in 1.
_ZERO = 1e-9


def follow_equilibrium_curve(
    system: System,
    state: Array,
    frequency: float,
    first: str,
    second: str,
    bounds: tuple[float, float],
    tick: Callable[[], object] | None = None,
    first_range: float = 0.0,
) -> Track:
    """The curve through a Hopf point of a system, or through a fold if `frequency` is 0.

    The parameter `second` stays within bounds. `first_range` is the width of the branch in the
    parameter `first` on which the point was found, if that is known.
    """
    values = system.parameters[first], system.parameters[second]
    unit = max(abs(values[0]), _SHARE_OF_RANGE * first_range)
    unit = unit if first_range or unit > _ZERO else 1.0
    equations = Equations(
        family_of(system, state, [first, second]), values, bounds, frequency, unit
    )
    return follow_curve(
        equations, equations.joined(state, frequency, values), tick or (lambda: None)
    )


def equilibrium_curve_at(
    system: System,
    first: str,
    second: str,
    parameters: Array,
    states: Array,
    frequency: Array,
    value: float,
) -> Track:
    """The points of a curve at which `second` has a value, from the arrays of that curve."""
    row = int(np.argmin(np.abs(parameters[:, 1] - value)))
    # The ends of a curve may be singular, and would hide the structure of its other points.
    row = int(np.clip(row, 1, len(states) - 2)) if len(states) > 2 else row
    values = tuple(parameters[row].tolist())
    near = system.with_parameters(dict(zip((first, second), values, strict=True)))
    low, high = parameters[:, 1].min(), parameters[:, 1].max()
    bounds = (float(low), float(high if high > low else low + (abs(low) or 1.0)))
    unit = float(np.median(np.abs(parameters[:, 0])))
    family = family_of(near, states[row], [first, second])
    highest = float(np.nan_to_num(frequency).max())
    equations = Equations(family, values, bounds, highest, unit if unit > _ZERO else 1.0)
    known = [
        equations.joined(state, rate, tuple(pair))
        for state, rate, pair in zip(states, frequency, parameters, strict=True)
    ]
    return points_at(equations, np.array(known), value)
