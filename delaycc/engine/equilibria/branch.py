"""A branch of equilibria in one parameter, with its folds, branch points and Hopf points."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import CLOSED, FOLD, Curve, Point, Steps
from delaycc.engine.branches.stability import BRANCH_POINT, HOPF
from delaycc.engine.branches.zeros import Zero
from delaycc.engine.equilibria.crossings import Crossing, Crossings, Node, Stretch, zero_of
from delaycc.engine.equilibria.equations import Equations
from delaycc.engine.equilibria.normal_form import hopf_form
from delaycc.engine.equilibria.tracks import STEPS, Row, Track, extended, traced, track_of
from delaycc.errors import ConvergenceError

# A start that is itself a fold or a branch point moves along its branch by this arclength.
_ASIDE = 1e-3
# The other branch through a branch point is sought at these distances from it. Where the root is
# repeated, only terms of high order part the branches, and the second ones are used.
_SWITCHES = (2e-3, 2e-4, 2e-2), (0.2, 0.05, 0.01)
# A state whose shadow on the null space is shorter than this gives no direction.
_FAINT = 1e-3
# With each equation in units of its rate, a smaller singular value vanishes at a branch point.
_SINGULAR = 1e-6


def follow_branch(
    equations: Equations, start: Point[Zero], tick: Callable[[], object], steps: Steps = STEPS
) -> Track:
    """The branch through a point, both ways."""
    curve = traced(equations, start, {}, steps=steps)
    rows, doubts = _rows(equations, curve, tick)
    return track_of(equations, rows, curve.ends, doubts)


def follow_other_branch(
    equations: Equations, state: Array, value: float, chord: Array, tick: Callable[[], object]
) -> Track:
    """Another branch through a branch point than the one that runs along `chord`.

    Its two halves are followed outward, since the equations are singular between them.
    """
    coordinates = equations.joined(state, 0.0, (value,))
    null = _null_space(equations, coordinates, least=2)
    known = (null @ (chord / equations.problem.units)) @ null
    known /= np.linalg.norm(known)
    # Where a symmetry repeats the root, the new branches lie along the shadows of single states.
    shadows = null.T @ null - np.outer(known, known)
    sizes = np.linalg.norm(shadows, axis=1)
    directions = [
        shadows[k] for k in np.argsort(-sizes.round(6), kind="stable") if sizes[k] > _FAINT
    ]
    starts = _beside(equations, coordinates, directions, _SWITCHES[len(null) > 2])
    halves, ends, doubts = [], [], []
    for start in starts:
        curve = traced(equations, start, {}, both=False)
        rows, more = _rows(equations, curve, tick)
        if curve.ends[1] == CLOSED:
            return track_of(equations, rows, curve.ends, more)
        halves.append(rows)
        ends.append(curve.ends[1])
        doubts += more
    middle = Row(coordinates, BRANCH_POINT, unstable=min(rows[0].unstable for rows in halves))
    if len(halves) == 1:
        return track_of(equations, [middle, *halves[0]], (BRANCH_POINT, ends[0]), doubts)
    rows = [*halves[0][::-1], middle, *halves[1]]
    return track_of(equations, rows, (ends[0], ends[1]), doubts)


def _rows(
    equations: Equations, curve: Curve[Zero], tick: Callable[[], object]
) -> tuple[list[Row], list[Node]]:
    """The rows of a curve with its bifurcations, and the nodes after which one may be missing."""
    zeros = [0j] * equations.family.zeros
    crossings = Crossings(equations, lambda _: zeros, tick)
    first, stretches = crossings.along([point for point in curve.points if not point.kind])
    folds = curve.special(FOLD)
    rows = [Row.of(first)]
    for stretch in stretches:
        start_point, end_point = stretch.start.point, stretch.end.point
        inner = [_row(equations, crossing) for crossing in stretch.crossings]
        if start_point.slope * end_point.slope < 0 and folds:
            fold = min(folds, key=lambda one: equations.problem.gap(start_point, one).distance)
            inner = _with_turn(equations, crossings, stretch, fold, inner)
        extended(rows, equations, stretch.start, inner, stretch.end)
    return rows, [stretch.start for stretch in stretches if not stretch.resolved]


def _row(equations: Equations, crossing: Crossing) -> Row:
    if not crossing.frequency:
        return Row(crossing.coordinates, BRANCH_POINT, change=crossing.change)
    isolation = equations.family.isolation(equations.parts(crossing.coordinates)[2])
    form = hopf_form(equations.linear(crossing.coordinates), crossing.frequency, isolation)
    return Row(crossing.coordinates, HOPF, crossing.frequency, form.lyapunov, crossing.change)


def _with_turn(
    equations: Equations, crossings: Crossings, stretch: Stretch, fold: Point[Zero], rows: list[Row]
) -> list[Row]:
    """The rows of a stretch in which the parameter turns back.

    At a fold a real root crosses. If none does, the branch meets another, as at a pitchfork.
    """
    coordinates = fold.solution.values
    real = [k for k, row in enumerate(rows) if row.kind == BRANCH_POINT and abs(row.change) == 1]
    ends = stretch.start.point, stretch.end.point
    if real:
        with contextlib.suppress(ConvergenceError):
            coordinates = zero_of(equations.problem, *ends, lambda p: p.slope).solution.values
        k = min(real, key=lambda k: np.abs(rows[k].coordinates - coordinates).max())
        return [*rows[:k], Row(coordinates, FOLD, change=rows[k].change), *rows[k + 1 :]]
    with contextlib.suppress(ConvergenceError):
        coordinates = crossings.interpolated(*ends, lambda point: point.slope)
    return [*rows, Row(coordinates, BRANCH_POINT)]


def starting_point(equations: Equations, state: Array, value: float) -> Point[Zero]:
    """The point of an equilibrium, or one beside it if it is a fold or a branch point."""
    problem = equations.problem
    coordinates = equations.joined(state, 0.0, (value,))
    null = _null_space(equations, coordinates)
    along_parameter = null[:, -1] @ null
    if len(null) == 1 and abs(null[0, -1]) > _SINGULAR:
        return problem.start(coordinates)
    direction = along_parameter if len(null) > 1 and along_parameter.any() else null[0]
    point = _beside(equations, coordinates, [direction], (_ASIDE,))[-1]
    return point if point.slope > 0 else problem.reverse(point)


def _null_space(equations: Equations, coordinates: Array, least: int = 1) -> Array:
    """The rows that span the null space of the Jacobian, in units. There are at `least` so many."""
    problem = equations.problem
    jacobian = problem.function(coordinates)[1] * problem.units
    rates = np.maximum(equations.linear(coordinates).rates_nearby, np.abs(jacobian).max(axis=1))
    _, values, vectors = np.linalg.svd(jacobian / rates[:, None])
    return np.asarray(vectors[min(int((values > _SINGULAR).sum()), len(vectors) - least) :])


def _beside(
    equations: Equations, coordinates: Array, directions: list[Array], distances: Sequence[float]
) -> list[Point[Zero]]:
    """Solutions within the bounds on either side of a point, heading away from it.

    They lie on planes normal to the first of the directions that has any.
    """
    problem = equations.problem
    for direction in directions:
        normal = direction / np.linalg.norm(direction)
        normal *= np.sign(normal[np.argmax(np.abs(normal))])
        found = []
        for outward in (-normal, normal):
            for distance in distances:
                with contextlib.suppress(ConvergenceError):
                    point = problem.start(coordinates + distance * outward * problem.units, outward)
                    if equations.low <= point.parameter <= equations.high:
                        found.append(point)
                        break
        if found:
            return found
    raise ConvergenceError("No branch leaves that point within the bounds.")
