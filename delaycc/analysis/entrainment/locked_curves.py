"""A bifurcation of locked states, followed in the ratio and the strength."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from delaycc.analysis.bifurcations.branch import Branch
from delaycc.analysis.bifurcations.special import SpecialPoint, special_point
from delaycc.analysis.bifurcations.varying import bounds_about
from delaycc.analysis.entrainment import export
from delaycc.analysis.entrainment.levels.orbits import OrbitLevel
from delaycc.analysis.entrainment.solutions import Equilibrium, FullOrbit, ReducedOrbit
from delaycc.analysis.entrainment.states import LockedState, origin_of, solution_of
from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import CLOSED, FOLD
from delaycc.engine.branches.critical import CriticalOrbits
from delaycc.engine.branches.critical_curves import (
    ONE_TO_ONE,
    ONE_TO_TWO,
    critical_at,
    follow_critical,
)
from delaycc.engine.branches.orbits import Orbits
from delaycc.engine.branches.stability import HOPF, PERIOD_DOUBLING, TORUS
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, ConvergenceError, ModelError, warn
from delaycc.model.model import Model
from delaycc.model.symbols import t
from delaycc.reduction.equations.fourier_series import FULL_ACCURACY
from delaycc.stages.arguments import real
from delaycc.stages.system import as_system

# With no force every phase is locked, so a curve stops at this part of its first strength.
_WEAKEST = 1e-2
# A curve that ends for any other reason gets a warning.
_PROPER_ENDS = ("low", "high", CLOSED, ONE_TO_ONE, ONE_TO_TWO)


class LockedCurve(Branch):
    """A bifurcation of locked orbits in the ratio and the strength, from `continue_bifurcation`.

    It has the attributes of a `Branch` too, whose `parameter` is the strength. `curve["ratio"]` and
    `curve["strength"]` give the values of each.

    Attributes
    ----------
    start : LockedState
        The state from which it was followed.
    kind : str
        "fold", "period doubling" or "torus".
    free_parameter : str
        "ratio".
    free_values : ndarray
        The ratio at each point.
    angle : ndarray
        The argument of the critical multiplier, from 0 to π.
    """

    start: LockedState
    kind: str
    free_parameter: str
    free_values: Array
    angle: Array
    _orbits: tuple[tuple[Periodic, Array], ...]

    @one_blas_thread()
    def at(self, strength: float) -> list[float]:
        """The ratios at which the curve has some strength.

        Parameters
        ----------
        strength : float
            The strength of the force.

        Returns
        -------
        list of float
            The ratios in rising order, each solved anew. It is empty if the curve is never there.
        """
        value = real(strength, "strength")
        sides = np.sign(self.values - value)
        found = self.free_values[sides == 0].tolist()
        rises = np.diff(self.values, prepend=np.nan, append=np.nan)
        problem, _ = _critical_problem(self.start, float(np.ptp(self.values)))
        for row in np.flatnonzero(sides[:-1] * sides[1:] < 0):
            # From a turning point or a special one, the way to the value is not clear.
            nearer = row if rises[row] * rises[row + 1] > 0 and not self.kinds[row] else row + 1
            point = critical_at(problem, problem.start(*self._orbits[nearer]), value)
            found.append(float(point.solution.orbit.numbers[-2]))
        return sorted(set(found))

    def __getitem__(self, parameter: str) -> Array:
        if parameter not in ("strength", "ratio"):
            raise ArgumentError(f'The curve varies "ratio" and "strength", not {parameter!r}.')
        return self.values if parameter == "strength" else self.free_values


def strength_bounds(
    state: LockedState, parameter: object, bounds: Sequence[float]
) -> tuple[float, float]:
    """The checked bounds of a curve through a state. They stop short of the strength 0."""
    if state.kind not in (FOLD, HOPF, PERIOD_DOUBLING, TORUS):
        raise ArgumentError(
            "Only a fold, a Hopf or torus point, or a period doubling can be followed in two "
            "parameters. Take one from the `special` of entrainment.branches."
        )
    if str(parameter) not in ("strength", state.entrainment.symbols[0].name):
        raise ArgumentError(f'The second parameter must be "strength", not {parameter!r}.')
    low, high = bounds_about(bounds, "strength", state.strength, "state")
    if low <= 0 <= high:
        weakest = _WEAKEST * state.strength
        return (weakest, high) if weakest > 0 else (low, weakest)
    return low, high


def as_equilibrium(state: LockedState) -> tuple[SpecialPoint, sp.Symbol]:
    """A state of the averaged equations as a point of that model, and the strength's symbol."""
    problem, solution = origin_of(state).problem, solution_of(state)
    assert isinstance(solution, Equilibrium)
    forced, (strength, ratio) = problem.forced, state.entrainment.symbols
    unknowns = [sp.Function(name) for name in forced.variables]
    sides, _ = export.right_hand_sides(
        problem.equations(state.strength),
        [unknown(t) for unknown in unknowns],
        strength,
        sp.Rational(*forced.locking) * ratio,
        FULL_ACCURACY,
    )
    model = Model(
        dict(zip(unknowns, sides, strict=True)),
        parameters={strength: state.strength, ratio: state.ratio},
        history=solution.point.tolist(),
    )
    branch = Branch(ratio.name, np.array([state.ratio]), np.array([False]), (state.kind,), ("", ""))
    period = math.nan
    if state.kind == HOPF:
        pairs = state.exponents[state.exponents.imag > 0]
        period = 2 * np.pi / pairs[np.argmin(np.abs(pairs.real))].imag
    return special_point(branch, 0, as_system(model), solution.point, period), strength


def locked_curve(
    state: LockedState, bounds: tuple[float, float], tick: Callable[[], object]
) -> LockedCurve:
    """The curve through a critical orbit of the full or the reduced equations."""
    problem, (profile, numbers) = _critical_problem(state, bounds[1] - bounds[0])
    problem = replace(problem, tick=tick)
    try:
        curve = follow_critical(problem, problem.start(profile, numbers), *bounds)
    except ConvergenceError as error:
        raise ConvergenceError(
            f"The {state.kind} at the ratio {state.ratio:g} cannot be followed. {error}"
        ) from None
    orbits = [point.solution.orbit for point in curve.points]
    for end, orbit in zip(curve.ends, (orbits[0], orbits[-1]), strict=True):
        if end not in _PROPER_ENDS:
            ratio, strength = orbit.numbers[-2:]
            warn(
                f"The curve stops early ({end}) at the ratio {ratio:.8g} and the strength "
                f"{strength:.8g}. It may go on: try the branches at a strength near there."
            )
    cosines = [point.solution.condition.cosine for point in curve.points]
    return LockedCurve(
        parameter="strength",
        values=np.array([point.parameter for point in curve.points]),
        stable=np.array([point.stability.stable and not point.kind for point in curve.points]),
        kinds=tuple(point.kind for point in curve.points),
        ends=curve.ends,
        start=state,
        kind=state.kind,
        free_parameter="ratio",
        free_values=np.array([orbit.numbers[-2] for orbit in orbits]),
        angle=np.arccos(np.clip(cosines, -1, 1)),
        _orbits=tuple((orbit.profile, orbit.numbers) for orbit in orbits),
    )


def _critical_problem(
    state: LockedState, extent: float
) -> tuple[CriticalOrbits, tuple[Periodic, Array]]:
    """The state's level with the strength as one more number, and the state's place in it."""
    problem, solution = origin_of(state).problem, solution_of(state)
    level = problem.level(state.level, state.strength, (state.ratio, state.ratio))
    forced = problem.forced
    if forced.waveform.impulses or forced.frame.orbit.itinerary is not None or forced.deep.any():
        raise ModelError(
            "With impulses, jumps or deep troughs, a bifurcation of locked states cannot be "
            "followed in two parameters. Use entrainment.tongue, or branches at several strengths."
        )
    if not isinstance(level, OrbitLevel) or level.beats != forced.locking[1]:
        raise ModelError(
            'These reduced orbits cannot be followed in two parameters. Use level="dde".'
        )
    assert isinstance(solution, FullOrbit | ReducedOrbit)
    plain = level.problem

    def level_at(numbers: Array) -> OrbitLevel:
        other = copy.copy(level)
        other.strength = float(numbers[-1])
        return other

    family = replace(
        plain.family,
        problem=lambda numbers: level_at(numbers).field_at(numbers[:-1]),
        units=np.append(plain.family.units, min(extent, abs(state.strength))),
    )
    if family.breaks is not None:
        breaks = family.breaks
        family = replace(family, breaks=lambda numbers: breaks(numbers[:-1]))
    numbers = level.numbers(state.ratio)
    numbers[:-1] = solution.rates[: numbers.size - 1]
    space = Orbits(family, plain.scale, plain.tolerance, plain.periods)
    return CriticalOrbits(space, state.kind), (solution.path, np.append(numbers, state.strength))
