"""The Floquet exponents of deviations from an orbit of coupled units."""

from __future__ import annotations

from dataclasses import replace
from operator import itemgetter

import numpy as np

from delaycc.analysis.coupling.kinds import side_by_side
from delaycc.analysis.coupling.orbits import SMALLEST_MULTIPLIER, TOLERANCE, Motif
from delaycc.engine.arrays import Array
from delaycc.engine.floquet.monodromy import multipliers
from delaycc.engine.periodic.linear import LinearDDE
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.periodic.variational import variational_equation
from delaycc.engine.switched.itinerary import NoLinearization
from delaycc.errors import warn

# An exponent with less growth or decay in a period cannot be told from 0.
_RESOLVED_GROWTH = 1e-9
# A multiplier above this may be the trivial one or an unstable one, so it is never left out.
_NEARLY_UNSTABLE = 0.99
# Jumps that are this part of the period apart have an order, and are otherwise as if together.
_ONE_SIDED = 1e-5


def all_decay(exponents: Array, period: float) -> bool:
    return bool((exponents.real * period < -_RESOLVED_GROWTH).all())


def linearized(orbit: Orbit) -> LinearDDE:
    return variational_equation(orbit, max(TOLERANCE, orbit.error))


def pair_linearized(pair: Motif, orbit: Orbit, strength: float) -> LinearDDE:
    """The same, but one-sided if the units jump at one time and the order of their jumps matters.

    Two copies in phase or in antiphase are each other's mirror image, so either side will do.
    The equation is then that of the orbit on which one is held just ahead.
    """
    try:
        return linearized(orbit)
    except NoLinearization:
        if not pair.pairing.symmetric:
            raise
    parts = [
        replace(orbit, profile=orbit.profile.map(itemgetter((..., pair.owners == k))), winding=free)
        for k, free in enumerate(frame.orbit.winding for frame in pair.frames)
    ]
    equation = linearized(pair.pinned(side_by_side(parts, [0.0, _ONE_SIDED]), strength, exact=True))
    warn(
        "Where both units jump at one time, the outcome depends on which is first. The exponents "
        "of such a state are those of deviations that keep one unit ahead."
    )
    return equation


def turn_multipliers(motif: Motif, equation: LinearDDE, count: int, trivial: bool) -> Array:
    """The leading multipliers of one turn, and all that are unstable.

    If `trivial`, the equation has the multiplier 1 of a shift in time, which is left out. So
    is that of each conserved quantity and of each symmetry.
    """
    at_one = int(trivial) + len(motif.generators)
    if motif.conserved is not None:
        at_one += motif.conserved.count * equation.layout.scale.size // motif.scale.size
    wanted = motif.worth_resolving(equation, count + at_one)
    found = multipliers(equation, wanted)
    while at_one and found.values.size > wanted and abs(found.values[wanted]) > _NEARLY_UNSTABLE:
        wanted += 2
        found = multipliers(equation, wanted)
    values = np.array(found.values, dtype=complex)
    # A complex pair is kept whole.
    if values[:wanted].imag.sum() > 0:
        wanted += 1
    values = values[:wanted]
    # Over two turns, the solution tells which square root is the multiplier of one.
    if motif.turns == 2:
        signs = np.resize(motif.signs, equation.layout.scale.size)
        times = found.mesh.edges[0] + np.linspace(0, equation.period / 2, 32)
        for k, solution in enumerate(found.solutions[: values.size] / equation.layout.scale):
            profile = Periodic.from_nodes(found.mesh, solution, values[k])
            root = values[k] ** 0.5
            overlap = np.vdot(root * signs * profile(times), profile(times + equation.period / 2))
            values[k] = root if overlap.real > 0 else -root
    # The multipliers of a neutral equation gather at a circle, which stands for those not listed.
    if found.essential and (values.size < wanted or found.essential >= 1):
        values = np.append(values, found.essential)
    if at_one:
        values = np.delete(values, np.argsort(np.abs(values - 1))[:at_one])
        # At a fold, rounding can make a complex pair of the two multipliers at 1.
        if np.count_nonzero(values.imag) % 2:
            lone = np.argmin(np.abs(values - 1))
            values[lone] = values[lone].real
    result: Array = values[np.abs(values) ** motif.turns > SMALLEST_MULTIPLIER]
    return result


def leading_exponents(motif: Motif, equation: LinearDDE, count: int, trivial: bool) -> Array:
    """Up to `count` exponents by falling real part, with imaginary parts in (−π/T, π/T]."""
    values = turn_multipliers(motif, equation, count, trivial)
    return exponents_of(values, equation.period / motif.turns)[:count]


def exponents_of(values: Array, period: float) -> Array:
    """The exponents of these multipliers, by falling real part."""
    # Adding 0 turns −0 into +0, so that a negative multiplier has the angle π.
    angles = np.arctan2(values.imag + 0.0, values.real)
    exponents = (np.log(np.abs(values)) + 1j * angles) / period
    result: Array = exponents[np.lexsort((-exponents.imag, -exponents.real))]
    return result
