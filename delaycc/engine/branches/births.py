"""Where a vanishing cycle was born: at a Hopf point, or by a doubling of a shorter cycle."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.hopf import Hopf, locate_hopf
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.branches.stability import HOPF, PERIOD_DOUBLING
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.orbits import Orbit
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.cycles import SolvedCycle, first_part, solve_guess
from delaycc.engine.search.guess import Guess
from delaycc.engine.search.shifts import Probe
from delaycc.engine.search.structure import constant
from delaycc.engine.symmetry.aligning import torus_ranges
from delaycc.errors import ConvergenceError

# Beside a Hopf point the whole oscillation is odd. If it is this many times its odd part, what is
# left is a cycle half as long.
_MOSTLY_EVEN = 10
# Half of the last cycle is only a guess for Newton's method, and is fitted this closely.
_HALF_FIT = 1e-6
# A birth that is located further than this from the last cycle, in units, is another point.
_NEAR = 1e-2


@dataclass(frozen=True, eq=False)
class CyclePoint:
    """A point of a branch of cycles, with its nontrivial multipliers.

    `solution` is the cycle, or at a Hopf point the extrema (2, n) of the equilibrium or the steady
    rotation that is left.
    """

    parameter: float
    period: float
    kind: str
    solution: SolvedCycle | Array
    multipliers: Array


def odd_part(profile: Periodic, mesh: Mesh, scale: Array) -> Array:
    """(x(t) − x(t + T/2)) / 2 on a mesh of period 1, as a vector whose length is its size.

    It vanishes where the cycle is born, from an equilibrium or from a cycle half as long.
    """
    change = profile(mesh.nodes * profile.period) - profile((mesh.nodes + 0.5) * profile.period)
    return np.ravel(change / (2 * scale) * np.sqrt(mesh.weights)[:, None])


def odd_amplitude(cycle: OrbitWithTangent, scale: Array) -> float:
    """The root mean square of the cycle's odd part, with states measured in `scale`."""
    return float(np.linalg.norm(odd_part(cycle.orbit.profile, cycle.profile.mesh, scale)))


def keeps_odd_part(cycle: OrbitWithTangent, step: float, scale: Array) -> bool:
    """Whether a step along the tangent leaves at least a quarter of the odd part.

    Past a Hopf point the same cycles come again, half a period later.
    """
    odd = odd_part(cycle.orbit.profile, cycle.profile.mesh, scale)
    slope = odd_part(cycle.profile, cycle.profile.mesh, scale)
    return bool((odd + step * slope) @ odd >= odd @ odd / 4)


def lost_odd_part(before: OrbitWithTangent, after: OrbitWithTangent, scale: Array) -> bool:
    """Whether Newton's method took a step much further than `keeps_odd_part` allows.

    Near a doubling, the shorter cycle is a solution too, if it is run through twice.
    """
    return odd_amplitude(after, scale) < odd_amplitude(before, scale) / 16


def has_birth(orbit: Orbit) -> bool:
    """Whether its branch ends where the odd part vanishes. One turn of an angle has no half."""
    return orbit.free and (orbit.slip is None or Probe.near(orbit).ignores(orbit.slip / 2))


def locate_birth(
    guess_at: Callable[[float], Guess],
    problem: Orbits,
    before: OrbitWithTangent,
    last: OrbitWithTangent,
    tolerance: float,
) -> CyclePoint:
    """The point at which the odd part vanishes, from the last two cycles of a branch.

    Near it the numbers and the mean are linear in the square of the odd amplitude. `guess_at` gives
    the last cycle as the guess for a value of the parameter.
    """
    orbit = last.orbit
    units = problem.family.units
    square_before = odd_amplitude(before, problem.scale) ** 2
    square_last = odd_amplitude(last, problem.scale) ** 2
    share = square_last / (square_before - square_last)
    numbers = orbit.numbers + share * (orbit.numbers - before.orbit.numbers)
    period, value = float(numbers[0]), float(numbers[-1])
    amplitude = (orbit.profile(orbit.profile.mesh.nodes).std(axis=0) / problem.scale).max()
    if orbit.slip is not None or amplitude >= _MOSTLY_EVEN * math.sqrt(square_last):
        half = first_part(orbit.profile, period / 2, problem.scale, _HALF_FIT)
        slip = None if orbit.slip is None else orbit.slip / 2
        solved = solve_guess(replace(guess_at(value), profile=half, winding=slip), tolerance)
        period = 2 * solved.orbit.profile.period
        birth = CyclePoint(value, period, PERIOD_DOUBLING, solved, solved.others**2)
    elif orbit.unit_multipliers > 1:
        # The equilibria are not isolated, so the characteristic equation alone would not say which.
        mean = orbit.profile.mean()
        state = mean + share * (mean - before.orbit.profile.mean())
        rest = replace(orbit, profile=constant(state, period), numbers=numbers)
        birth = CyclePoint(value, period, HOPF, np.array(torus_ranges(rest)), np.empty(0))
    else:
        guess = Hopf(value, period, orbit.profile.mean())
        hopf = locate_hopf(
            lambda at: guess_at(at).field_at(orbit.rates), guess, problem.scale, float(units[-1])
        )
        extrema = np.array([hopf.state, hopf.state])
        birth = CyclePoint(hopf.parameter, hopf.period, HOPF, extrema, np.empty(0))
    ends = [0, -1]
    if (np.abs([birth.period, birth.parameter] - orbit.numbers[ends]) > _NEAR * units[ends]).any():
        raise ConvergenceError("The end is not next to the last cycle.")
    return birth
