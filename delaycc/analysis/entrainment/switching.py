"""The branch of locked states that is born at a period doubling or a branch point of another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from delaycc.analysis.entrainment import caveats
from delaycc.analysis.entrainment.arguments import checked_ratios
from delaycc.analysis.entrainment.branches import LockedBranch, branch_of
from delaycc.analysis.entrainment.levels.averaged import AveragedLevel
from delaycc.analysis.entrainment.levels.level import Level
from delaycc.analysis.entrainment.levels.orbits import OrbitLevel
from delaycc.analysis.entrainment.problem import LockingProblem
from delaycc.analysis.entrainment.solutions import Equilibrium, FullOrbit, ReducedOrbit
from delaycc.analysis.entrainment.states import (
    LockedState,
    Origin,
    locked_state,
    origin_of,
    solution_of,
)
from delaycc.engine.arrays import Array
from delaycc.engine.branches.births import keeps_odd_part, odd_amplitude
from delaycc.engine.branches.continuation import CLOSED, Curve, Gap, Point, between, trace
from delaycc.engine.branches.crossings import CrossingOrbits
from delaycc.engine.branches.kicked import KickedOrbits
from delaycc.engine.branches.orbits import OrbitWithTangent
from delaycc.engine.branches.phased import PhasedOrbits
from delaycc.engine.branches.pieces import with_bifurcations
from delaycc.engine.branches.stability import BRANCH_POINT, PERIOD_DOUBLING
from delaycc.engine.periodic.newton import Newton
from delaycc.engine.periodic.orbits import Plane
from delaycc.engine.periodic.piecewise import Periodic
from delaycc.engine.switched.moving_newton import MovingNewton
from delaycc.engine.threads import one_blas_thread
from delaycc.errors import ArgumentError, ConvergenceError, warn

# The new branch is first solved this far from the old one, in arclength.
_FIRST_STEP = 4e-3


@one_blas_thread()
def born_locked_branch(
    state: LockedState, parameter: object, bounds: Sequence[float]
) -> LockedBranch:
    """`continue_cycle` for a locked state. A doubled state has twice the cycles and the periods."""
    span = checked_ratios(bounds)
    _require_start(state, parameter, span)
    origin = origin_of(state)
    old = origin.problem.level(state.level, state.strength, span)
    if state.kind == PERIOD_DOUBLING:
        origin = Origin(origin.entrainment, _doubled(origin.problem))
    level = origin.problem.new_level(state.level, state.strength, getattr(old, "window", span))
    try:
        starts = _first_points(state, old, level)
    except ConvergenceError:
        raise ConvergenceError(
            f"No branch could be started from this {state.kind}. It may be degenerate, so try "
            "another strength."
        ) from None

    arms: list[Curve[Any]] = []
    for start in starts:
        if not arms or arms[0].ends[1] != CLOSED:
            arms.append(_arm(level, start, span, state.kind))
    for message in caveats.of_continuation(level, arms) + caveats.of_accuracy(level, arms):
        warn(message)
    sides = [[locked_state(origin, level, point) for point in arm.points] for arm in arms]
    if arms[0].ends[1] == CLOSED and state.kind == BRANCH_POINT:
        # The loop has passed the branch point, where it may turn, on the way to its first orbit.
        loop = sides[0][:-2] if sides[0][-2].kind else sides[0][:-1]
        return branch_of([state, *loop, state], (CLOSED, CLOSED))
    if len(arms) == 1:
        return branch_of([state, *sides[0]], (state.kind, arms[0].ends[1]))
    return branch_of([*sides[1][::-1], state, *sides[0]], (arms[1].ends[1], arms[0].ends[1]))


def _require_start(state: LockedState, parameter: object, span: tuple[float, float]) -> None:
    if state.kind not in (PERIOD_DOUBLING, BRANCH_POINT):
        raise ArgumentError(
            "A branch of locked states is born only at a period doubling or a branch point, and "
            f"this is {f'a {state.kind} point' if state.kind else 'a plain state'}. For its own "
            "branch, use entrainment.branches."
        )
    if str(parameter) not in ("ratio", origin_of(state).problem.forced.waveform.ratio.name):
        raise ArgumentError(f'Locked states are followed in "ratio", not in {parameter!r}.')
    if not span[0] < state.ratio < span[1]:
        raise ArgumentError(f"The bounds must lie on both sides of the ratio {state.ratio:.8g}.")


def _doubled(problem: LockingProblem) -> LockingProblem:
    cycles, beats = problem.forced.locking
    waveform = problem.forced.waveform.given
    return LockingProblem(problem.reduction, waveform, (2 * cycles, 2 * beats), {}, None)


def _first_points(state: LockedState, old: Level, level: Level) -> list[Point[Any]]:
    """A point of the new branch on each side that is not a copy of the other, heading outward."""
    solution = solution_of(state)
    if isinstance(level, AveragedLevel):
        assert isinstance(solution, Equilibrium)
        zeros, values = level.problem, np.append(solution.point, state.ratio)
        jacobian = zeros.function(values)[1] * zeros.units
        mode = np.append(np.linalg.svd(jacobian[:, :-1])[2][-1], 0)
        return [zeros.start(values + _FIRST_STEP * v * zeros.units, v) for v in (mode, -mode)]
    if not isinstance(level, OrbitLevel) or isinstance(level.problem, CrossingOrbits):
        raise ArgumentError(
            "Switching branches is not supported for a cycle with jumps. With impulses or steep "
            'layers, it needs level="dde".'
        )
    assert isinstance(solution, FullOrbit | ReducedOrbit) and isinstance(old, OrbitLevel)
    if isinstance(level.problem, PhasedOrbits):
        # The new branch leaves at a constant phase, so the phase cannot measure its length.
        phased = level.problem
        level.problem = KickedOrbits(phased.family, phased.scale, phased.tolerance)
        level.steps = OrbitLevel.steps

    numbers = level.numbers(state.ratio)
    if state.kind == PERIOD_DOUBLING:
        orbit = old.solve(solution, state.ratio).solution.orbit
        if level.beats != 2 * old.beats:
            # With a negative multiplier, the reduced orbit has twice its period already.
            raise ArgumentError('This doubling cannot be followed at its level. Use level="dde".')
        profile, numbers = orbit.profile.doubled(), orbit.numbers
    else:
        profile = solution.path
    profile, mode_profile = _critical_mode(level, profile, numbers)
    points = []
    for side in (1,) if state.kind == PERIOD_DOUBLING else (1, -1):
        series = side * mode_profile.series
        guess = Periodic(profile.mesh, profile.series + _FIRST_STEP * series)
        direction = Periodic(profile.mesh, series), np.zeros_like(numbers)
        points.append(level.problem.start(guess, numbers, direction))
    return points


def _critical_mode(
    level: OrbitLevel, profile: Periodic, numbers: Array
) -> tuple[Periodic, Periodic]:
    """The orbit, and on its mesh the v of unit length with M(0) v = 0, by inverse iteration."""
    family, scale = level.problem.family, level.problem.scale
    plane = Plane(profile.retimed(0.0, 1.0).map(np.zeros_like), np.eye(numbers.size)[-1])
    kind = MovingNewton if family.kicks is not None or family.layers else Newton
    newton = kind(family, profile, numbers, plane)
    (residual, excess), rows, solver = newton.linearize()
    mesh = newton.profile.mesh
    mode = scale * np.random.default_rng(0).standard_normal(residual.shape)
    for _ in range(2):
        mode = solver(mode[None], np.zeros((1, len(rows) + excess.size)))[0][0]
        mode /= np.sqrt(mesh.weights @ ((mode / scale) ** 2).sum(axis=1))
    return newton.profile, Periodic.from_nodes(mesh, mode)


def _arm(level: Level, start: Point[Any], span: tuple[float, float], kind: str) -> Curve[Any]:
    """The branch from its first point outward. A doubled one ends where it halves again."""
    limits: dict[str, Callable[[Point[Any]], float]] = {**level.limits(), **between(*span)}
    problem: Level | _Doubled = level
    if kind == PERIOD_DOUBLING:
        assert isinstance(level, OrbitLevel)
        problem, scale = _Doubled(level), level.problem.scale
        least = odd_amplitude(start.solution, scale) / 2
        limits[PERIOD_DOUBLING] = lambda point: odd_amplitude(point.solution, scale) - least
    curve = trace(problem, start, limits, level.steps, both=False, bifurcations=False)
    return with_bifurcations(level, curve)


@dataclass(frozen=True)
class _Doubled:
    """A level of doubled orbits, whose steps never pass the orbits of half their period."""

    level: OrbitLevel

    def advance(self, point: Point[OrbitWithTangent], step: float) -> Point[OrbitWithTangent]:
        if not keeps_odd_part(point.solution, step, self.level.problem.scale):
            raise ConvergenceError("The step passes the end of the branch.")
        return self.level.advance(point, step)

    def reverse(self, point: Point[OrbitWithTangent]) -> Point[OrbitWithTangent]:
        return self.level.reverse(point)

    def gap(self, start: Point[OrbitWithTangent], end: Point[OrbitWithTangent]) -> Gap:
        return self.level.problem.gap(start, end)
