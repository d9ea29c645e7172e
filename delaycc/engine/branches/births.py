"""Where a vanishing cycle was born: at a Hopf point, or by a doubling of a shorter cycle."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.hopf import Hopf, locate_hopf
from delaycc.engine.branches.orbits import Orbits, OrbitWithTangent
from delaycc.engine.branches.stability import HOPF, PERIOD_DOUBLING
from delaycc.engine.field import Field
from delaycc.engine.periodic.mesh import Mesh
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.search.cycles import SolvedCycle, first_part, solve_cycle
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

    `solution` is the cycle, or at a Hopf point the equilibrium's state.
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


def locate_birth(
    field_at: Callable[[float], Field],
    problem: Orbits,
    before: OrbitWithTangent,
    last: OrbitWithTangent,
    tolerance: float,
) -> CyclePoint:
    """The point at which the odd part vanishes, from the last two cycles of a branch.

    Near it the period and the parameter are linear in the square of the odd amplitude.
    """
    orbit = last.orbit
    units = problem.family.units
    square_before = odd_amplitude(before, problem.scale) ** 2
    square_last = odd_amplitude(last, problem.scale) ** 2
    weighted = square_before * orbit.numbers - square_last * before.orbit.numbers
    period, value = map(float, weighted / (square_before - square_last))
    amplitude = (orbit.profile(orbit.profile.mesh.nodes).std(axis=0) / problem.scale).max()
    if amplitude < _MOSTLY_EVEN * math.sqrt(square_last):
        guess = Hopf(value, period, orbit.profile.mean())
        hopf = locate_hopf(field_at, guess, problem.scale, float(units[1]))
        birth = CyclePoint(hopf.parameter, hopf.period, HOPF, hopf.state, np.empty(0))
    else:
        half = first_part(orbit.profile, period / 2, problem.scale, _HALF_FIT)
        solved = solve_cycle(field_at(value), half, tolerance)
        period = 2 * solved.orbit.profile.period
        birth = CyclePoint(value, period, PERIOD_DOUBLING, solved, solved.others**2)
    if (np.abs([birth.period, birth.parameter] - orbit.numbers) > _NEAR * units).any():
        raise ConvergenceError("The end is not next to the last cycle.")
    return birth
