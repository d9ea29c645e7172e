"""Where characteristic roots cross the imaginary axis along a branch.

A count of the unstable roots would miss two that cross in opposite directions within one step, and
one that crosses and returns. So each root near the axis is carried across the step by its velocity,
from both ends, and the step is halved until that shows which roots cross.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import Point, locate
from delaycc.engine.branches.zeros import Zero, Zeros
from delaycc.engine.equilibria.characteristic import Characteristic
from delaycc.engine.equilibria.equations import Equations
from delaycc.engine.equilibria.polishing import Root, converged, steps_to_roots
from delaycc.engine.equilibria.roots import Rightmost, rightmost
from delaycc.errors import ConvergenceError

# So many roots that decay are watched, and two more for each state up to the second number.
_WATCHED, _MOST_WATCHED = 4, 16
# A velocity is a difference over this arclength.
_DIFFERENCE = 1e-6
# A root within this many of its radii from the axis is on it.
_ON_AXIS = 10.0
# A prediction picks a root if the next one is this many times as far from it. The real part is
# monotonic if it misses by less than the second share of its change.
_CLEARLY_NEARER, _MONOTONIC = 3.0, 0.25
# A step is not halved below this arclength, nor more often than this and so often for each root.
_SHORTEST, _MOST_HALVINGS, _FOR_EACH_ROOT = 1e-5, 200, 8
# Where the parameter turns back within this arclength, a real root may touch 0 and not cross.
_TOUCHING = 0.03
# A located root is on the axis to within this share of its change over the step.
_LOCATED = 1e-6
# The corrector is singular at a branch point, which is interpolated from points at these distances.
_BESIDE = np.array([-2.5, -1.5, -0.5, 0.5, 1.5, 2.5])
# Their unit is the first of these. A root may meet another nearby, and is then not smooth, so for a
# root it is a tenth of the step, held between the other two.
_SPACING, _ROOT_SPACINGS = 1e-3, (3e-6, 1e-4)
_MOST_INTERPOLATIONS = 8


@dataclass(frozen=True, eq=False)
class Node:
    """A point with all its `roots`, and the `others` that are not there by structure.

    `velocities` are those of the others along the tangent, and `sides` the signs of their real
    parts, or 0 on the axis.
    """

    point: Point[Zero]
    roots: Rightmost
    others: Rightmost
    values: Array
    velocities: Array
    sides: Array

    @property
    def unstable(self) -> int:
        pairs = zip(self.others.roots, self.sides, strict=True)
        return sum(root.weight for root, side in pairs if side > 0)


class Crossing(NamedTuple):
    """At `coordinates`, the root i · `frequency` crosses, and `change` more roots are unstable."""

    coordinates: Array
    frequency: float
    change: int


class Stretch(NamedTuple):
    """A step between two nodes. It is not `resolved` if its crossings may be incomplete."""

    start: Node
    end: Node
    crossings: list[Crossing]
    resolved: bool


class Crossings:
    """Watches the roots along a branch, apart from those that `structural(coordinates)` lists."""

    def __init__(
        self,
        equations: Equations,
        structural: Callable[[Array], Sequence[complex]],
        tick: Callable[[], object],
    ) -> None:
        self._equations, self._problem = equations, equations.problem
        self._structural, self._tick = structural, tick
        self._halvings = 0

    def along(self, points: Sequence[Point[Zero]]) -> tuple[Node, list[Stretch]]:
        """The node at the first point, and the stretches from there through the others."""
        nodes = [self.node(points[0])]
        stretches = []
        for point in points[1:]:
            nodes.append(self.node(point, nodes[-1]))
            change = abs(nodes[-1].unstable - nodes[-2].unstable)
            self._halvings = _MOST_HALVINGS + _FOR_EACH_ROOT * change
            stretches += self._between(nodes[-2], nodes[-1])
        return nodes[0], stretches

    def node(self, point: Point[Zero], near: Node | None = None) -> Node:
        coordinates = point.solution.values
        known = self._structural(coordinates)
        equation = self._equations.linear(coordinates)
        count = min(_WATCHED + 2 * equation.size, _MOST_WATCHED) + 2 * len(known)
        guesses = None
        if near is not None:
            along = self._problem.gap(near.point, point).along
            values = np.append(near.values + along * near.velocities, known)
            guesses = replace(near.roots, roots=tuple(Root(value, 1, 0.0) for value in values))
        roots = rightmost(equation, count, unstable=True, nearby=guesses, patient=False)
        others = roots.without(known)
        values = np.array([root.value for root in others.roots], dtype=complex)
        radii = np.array([root.radius for root in others.roots])
        # The difference is taken inward, since the model may end at a bound.
        outward = (2 * coordinates[-1] - self._equations.low - self._equations.high) * point.slope
        step = -_DIFFERENCE if outward > 0 else _DIFFERENCE
        moved = coordinates + step * point.solution.tangent * self._problem.units
        with np.errstate(all="ignore"):
            velocities = steps_to_roots(self._equation(moved, values), values) / step
        sides = np.sign(values.real) * (np.abs(values.real) > _ON_AXIS * radii)
        self._tick()
        return Node(point, roots, others, values, np.nan_to_num(velocities), sides)

    def _equation(self, coordinates: Array, roots: Array) -> Characteristic:
        linear = self._equations.linear(coordinates)
        return linear.resolving(float(np.abs(roots).max(initial=0))).loops()

    def _between(self, start: Node, end: Node) -> list[Stretch]:
        length = self._problem.gap(start.point, end.point).along
        turns = start.point.slope * end.point.slope < 0 and length < _TOUCHING
        forward, is_clear = _followed(start, end, length, turns)
        backward, is_clear_back = _followed(end, start, -length, turns)
        pairs = sorted(forward | {(i, j) for j, i in backward})
        changes = [_change(start, end, i, j) for i, j in pairs]
        explained = sum(changes) == end.unstable - start.unstable
        may_halve = length > _SHORTEST and self._halvings > 0
        if (
            is_clear and is_clear_back and explained and len(pairs) == len(forward)
        ) or not may_halve:
            with contextlib.suppress(ConvergenceError):
                found = [self._located(start, end, i, j) for i, j in pairs]
                return [Stretch(start, end, found, explained and self._halvings > 0)]
        # The corrector may fail at the middle, if a branch point is there.
        for share in (0.5, 0.4) if may_halve else ():
            try:
                middle = self.node(self._problem.advance(start.point, share * length), start)
            except ConvergenceError:
                continue
            self._halvings -= 1
            return self._between(start, middle) + self._between(middle, end)
        return [Stretch(start, end, [], start.unstable == end.unstable and not pairs)]

    def _located(self, start: Node, end: Node, i: int, j: int) -> Crossing:
        """The crossing of the root that is number i at the start and number j at the end."""
        problem = self._problem
        length = problem.gap(start.point, end.point).along
        first, last = start.values[i], end.values[j]
        change = _change(start, end, i, j)
        for node, k in ((start, i), (end, j)):
            if node.sides[k] == 0:
                return Crossing(node.point.solution.values, node.values[k].imag, change)
        bows = length * np.array([start.velocities[i], end.velocities[j]]) - (last - first)

        def root_at(point: Point[Zero]) -> complex:
            if point is start.point or point is end.point:
                return complex(first if point is start.point else last)
            u = problem.gap(start.point, point).along / length
            guess = np.array([first + u * (last - first + (1 - u) * (bows @ [1 - u, -u]))])
            root = converged(self._equation(point.solution.values, guess), guess)[0][0]
            if not np.isfinite(root):
                raise ConvergenceError("The root was lost.")
            return complex(root)

        def test(point: Point[Zero]) -> float:
            return root_at(point).real

        if first.imag == 0 or last.imag == 0:
            spacing = float(np.clip(length / 10, *_ROOT_SPACINGS))
            return Crossing(self.interpolated(start.point, end.point, test, spacing), 0.0, change)
        point = zero_of(problem, start.point, end.point, test)
        root = root_at(point)
        if abs(root.real) > _LOCATED * abs((last - first).real):
            raise ConvergenceError("The root does not reach the axis.")
        return Crossing(point.solution.values, abs(root.imag), change)

    def interpolated(
        self,
        start: Point[Zero],
        end: Point[Zero],
        test: Callable[[Point[Zero]], float],
        spacing: float = _SPACING,
    ) -> Array:
        """The coordinates at which a test changes sign, from points that keep clear of there."""
        length = self._problem.gap(start, end).along
        before, after = test(start), test(end)
        centre = length * before / (before - after)
        for _ in range(_MOST_INTERPOLATIONS):
            points = [self._problem.advance(start, centre + spacing * k) for k in _BESIDE]
            rows = [[test(point), *point.solution.values] for point in points]
            polynomials = np.polyfit(_BESIDE, rows, _BESIDE.size - 1)
            slope, value = polynomials[-2:, 0]
            if not slope:
                break
            if abs(value / slope) < np.abs(_BESIDE).min() / 2:
                nearest = min(np.roots(polynomials[:, 0]), key=abs).real
                return np.asarray(np.polyval(polynomials[:, 1:], nearest))
            centre = float(np.clip(centre - spacing * value / slope, 0, length))
        raise ConvergenceError("The test has no zero there.")


def zero_of(
    problem: Zeros, start: Point[Zero], end: Point[Zero], test: Callable[[Point[Zero]], float]
) -> Point[Zero]:
    """Where a smooth test vanishes. A last secant step takes it from `locate` to rounding."""
    point = locate(problem, start, end, test)
    step = -_DIFFERENCE if point is end else _DIFFERENCE
    value = test(point)
    change = test(problem.advance(point, step)) - value
    return problem.advance(point, -step * value / change) if abs(value) < abs(change) else point


def _change(start: Node, end: Node, i: int, j: int) -> int:
    weight = min(start.others.roots[i].weight, end.others.roots[j].weight)
    return weight if end.sides[j] > 0 else -weight


def _followed(
    start: Node, end: Node, length: float, turns: bool
) -> tuple[set[tuple[int, int]], bool]:
    """The numbers at both ends of each root that crosses, and whether every path is clear.

    Where the branch `turns`, the least real root vanishes. On the arm of a pitchfork it only
    touches 0, and halving the step would lead to the singular point.
    """
    crossing = set()
    is_clear = True
    sizes = np.where(start.values.imag == 0, np.abs(start.values), np.inf)
    touching = int(np.argmin(sizes)) if turns and np.isfinite(sizes).any() else None
    predictions = start.values + length * start.velocities
    for i, (value, predicted) in enumerate(zip(start.values, predictions, strict=True)):
        predicted = complex(predicted.real, abs(predicted.imag))
        # The last candidate stands for the roots that are not watched at the end.
        unseen = complex(min(predicted.real, end.others.cutoff), predicted.imag)
        distances = np.abs(np.append(end.values, unseen) - predicted)
        j = int(np.argmin(distances))
        if j == end.values.size:
            is_clear &= value.real < 0 and distances[j] < min(-value.real, -unseen.real)
            continue
        reached = end.values[j]
        is_picked = _CLEARLY_NEARER * distances[j] <= np.partition(distances, 1)[1]
        error = abs((reached - predicted).real) if is_picked else distances[j]
        is_monotonic = is_picked and error <= _MONOTONIC * abs((reached - value).real)
        if (start.sides[i] > 0) != (end.sides[j] > 0):
            crossing.add((i, j))
            is_clear &= is_monotonic and bool(value.imag) == bool(reached.imag)
        elif i != touching and (start.sides[i] or end.sides[j]):
            is_clear &= is_monotonic or error < min(abs(value.real), abs(reached.real))
    return crossing, bool(is_clear)
