"""Curves of Hopf points and of folds of equilibria in two parameters, and the points on them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import FOLD, Point
from delaycc.engine.branches.zeros import Zero
from delaycc.engine.equilibria.crossings import Crossings, Stretch, zero_of
from delaycc.engine.equilibria.equations import Equations
from delaycc.engine.equilibria.normal_form import HopfForm, hopf_form
from delaycc.engine.equilibria.roots import rightmost
from delaycc.engine.equilibria.tracks import (
    UNBOUNDED,
    Limit,
    Row,
    Track,
    extended,
    traced,
    track_of,
)
from delaycc.errors import ConvergenceError

GENERALIZED_HOPF = "generalized Hopf"
BOGDANOV_TAKENS = "Bogdanov-Takens"
ZERO_HOPF = "zero-Hopf"
DOUBLE_HOPF = "double Hopf"
CUSP = "cusp"

# The first parameter has no bound once it is this many times its unit.
_LARGEST = 100.0
# A curve of Hopf points ends where its frequency falls to this share of its first value, and of one
# over the memory. The Bogdanov-Takens point is extrapolated from so many points before.
_SLOW, _MULTIPLES = 1e-2, 4
# A coefficient that keeps this share of its size where it changes sign has a pole there.
_VANISHED = 1e-4
# The coefficient of a linear equation, or of any that is degenerate all along, is below this.
_ROUNDING = 1e-12
# A point at which the second parameter turns back is the cusp, if it is within this arclength.
_AT_CUSP = 1e-4
# Along a curve that is this close to level, a given value of the second parameter is a double root.
_LEVEL = 1e-13


def follow_curve(equations: Equations, guess: Array, tick: Callable[[], object]) -> Track:
    """The curve through a Hopf point or a fold, both ways. `guess` has its coordinates."""
    start = _started(equations, guess)
    limits: dict[str, Limit] = {
        UNBOUNDED: lambda p: math.asinh(_LARGEST) - abs(p.solution.values[-2])
    }
    frequency = equations.parts(guess)[1]
    if equations.is_hopf:
        limits[BOGDANOV_TAKENS] = lambda p: _quickness(equations, p, frequency) - _SLOW
    curve = traced(equations, start, limits)
    crossings = Crossings(equations, _structural(equations, start.solution.values), tick)
    first, stretches = crossings.along([point for point in curve.points if not point.kind])
    turns = curve.special(FOLD)
    coefficients = _Coefficients(equations)
    rows = [Row.of(first)]
    for stretch in stretches:
        inner = [
            Row(one.coordinates, _kind(equations, one.frequency), change=one.change)
            for one in stretch.crossings
        ]
        inner += coefficients.zeros(stretch) if equations.is_hopf else _cusps(crossings, stretch)
        start, end = stretch.start.point, stretch.end.point
        if start.slope * end.slope < 0 and turns:
            turn = min(turns, key=lambda one: equations.problem.gap(start, one).distance)
            values = turn.solution.values
            if not any(np.abs(row.coordinates - values).max() < _AT_CUSP for row in inner):
                inner.append(Row(values, stable=Row.of(stretch.start).stable))
        extended(rows, equations, stretch.start, inner, stretch.end)
    rows = [coefficients.filled(row) for row in rows]
    if curve.ends[0] == BOGDANOV_TAKENS:
        rows = _takens(equations, curve.points[0], rows[0]) + rows
    if curve.ends[1] == BOGDANOV_TAKENS:
        rows += _takens(equations, curve.points[-1], rows[-1])
    doubts = [stretch.start for stretch in stretches if not stretch.resolved]
    return track_of(equations, rows, curve.ends, doubts)


def points_at(equations: Equations, known: Array, value: float) -> Track:
    """The points at a value of the second parameter, from the coordinates (m, k) of a curve."""
    level = equations.last_coordinate(value)
    offsets = known[:, -1] - level
    offsets[np.abs(offsets) <= _LEVEL] = 0
    is_closed = len(known) > 1 and np.array_equal(known[0], known[-1])
    found = []
    for k, (first, second) in enumerate(pairwise([*known, known[-1]])):
        if offsets[k] == 0 and not (is_closed and k == len(known) - 1):
            found.append(first)
        elif k + 1 < len(known) and offsets[k] * offsets[k + 1] < 0:
            found.append(_cut(equations, first, second, level))
    coefficients = _Coefficients(equations)
    rows = []
    for coordinates in found:
        known_roots = _structural(equations, coordinates)(coordinates)
        roots = rightmost(
            equations.linear(coordinates), 1 + 2 * len(known_roots), unstable=True, patient=False
        )
        others = roots.without(known_roots)
        row = Row(coordinates, unstable=others.unstable, stable=others.stable)
        rows.append(coefficients.filled(row))
    track = track_of(equations, rows, ("", ""))
    track.parameters[:, -1] = value
    return track


def _cut(equations: Equations, first: Array, second: Array, level: float) -> Array:
    """The point between two rows at which the last coordinate has this level.

    The rows themselves are not solved for again, since the equations are singular at some ends.
    """
    from scipy.optimize import brentq

    problem, place = equations.problem, equations.family.scale.size
    if equations.is_hopf and second[place] == 0:
        first, second = second, first
    chord = (second - first) / problem.units
    normal = chord / np.linalg.norm(chord)
    is_end = equations.is_hopf and first[place] == 0
    toward_end = _toward_takens(equations, second) if is_end else None

    def solved(share: float) -> Array:
        if share in (0, 1):
            return second if share else first
        if toward_end is not None:
            return toward_end(share)
        return problem.start(first + share * (second - first), normal).solution.values

    return solved(brentq(lambda share: solved(share)[-1] - level, 0.0, 1.0, xtol=1e-14))


def _started(equations: Equations, guess: Array) -> Point[Zero]:
    """The point at the guess, heading to larger values of the second parameter."""
    problem = equations.problem
    jacobian = problem.function(guess)[1] * problem.units
    jacobian /= np.abs(jacobian).max(axis=1, keepdims=True) + 1e-300
    point = problem.start(guess, np.linalg.svd(jacobian)[2][-1])
    return point if point.slope >= 0 else problem.reverse(point)


def _structural(equations: Equations, start: Array) -> Callable[[Array], Sequence[complex]]:
    """What gives the roots that are critical along the whole curve through `start`."""
    zeros = [0j] * equations.family.zeros
    is_hopf = equations.parts(start)[1] > 0
    copies = _form(equations, start).copies if is_hopf else 1 + equations.is_hopf

    def structural(coordinates: Array) -> Sequence[complex]:
        return zeros + [1j * equations.parts(coordinates)[1]] * copies

    return structural


def _kind(equations: Equations, frequency: float) -> str:
    """The name of a point at which another root, of this frequency, crosses the axis."""
    if equations.is_hopf:
        return DOUBLE_HOPF if frequency else ZERO_HOPF
    return ZERO_HOPF if frequency else BOGDANOV_TAKENS


def _form(equations: Equations, coordinates: Array) -> HopfForm:
    _, frequency, parameters = equations.parts(coordinates)
    isolation = equations.family.isolation(parameters)
    return hopf_form(equations.linear(coordinates), frequency, isolation)


class _Coefficients:
    """The first Lyapunov coefficients along a curve, each computed once."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._known: dict[bytes, float] = {}

    def at(self, coordinates: Array) -> float:
        key = coordinates.tobytes()
        if key not in self._known:
            self._known[key] = _form(self._equations, coordinates).lyapunov
        return self._known[key]

    def filled(self, row: Row) -> Row:
        frequency = self._equations.parts(row.coordinates)[1]
        if not self._equations.is_hopf:
            return row
        has_pole = row.kind == ZERO_HOPF or frequency == 0
        lyapunov = math.nan if has_pole else self.at(row.coordinates)
        return row._replace(frequency=frequency, lyapunov=lyapunov)

    def zeros(self, stretch: Stretch) -> list[Row]:
        """The generalized Hopf point in a stretch, if the coefficient passes through 0 there.

        It changes its sign at a zero-Hopf point too, through a pole, which is divided out.
        """
        problem = self._equations.problem
        start, end = stretch.start.point, stretch.end.point
        poles = [one.coordinates for one in stretch.crossings if not one.frequency]

        def test(point: Point[Zero]) -> float:
            values = point.solution.values
            distances = [(values - pole) / problem.units @ start.solution.tangent for pole in poles]
            return self.at(values) * math.prod(distances)

        before, after = test(start), test(end)
        size = max(abs(before), abs(after))
        noise = _ROUNDING / np.abs(self._equations.family.scale).max() ** 2
        if not (before * after < 0 or after == 0) or not size > noise:
            return []
        point = zero_of(problem, start, end, test)
        if not abs(test(point)) <= _VANISHED * size:
            return []
        stable = Row.of(stretch.start).stable and not stretch.crossings
        return [Row(point.solution.values, GENERALIZED_HOPF, stable=stable)]


def _cusps(crossings: Crossings, stretch: Stretch) -> list[Row]:
    """The point of a stretch at which both parameters stand still and then turn back."""
    start, end = stretch.start.point, stretch.end.point
    heading = start.solution.tangent[-2:]
    if heading @ end.solution.tangent[-2:] >= 0:
        return []
    return [
        Row(
            crossings.interpolated(start, end, lambda p: float(heading @ p.solution.tangent[-2:])),
            CUSP,
        )
    ]


def _quickness(equations: Equations, point: Point[Zero], first: float) -> float:
    """The frequency in units of its first value, or of one over the memory if that is less."""
    values = point.solution.values
    return equations.parts(values)[1] * max(1 / first, equations.linear(values).memory())


def _takens(equations: Equations, last: Point[Zero], row: Row) -> list[Row]:
    """The row of the end at the frequency 0, unless it cannot be reached."""
    try:
        end = _toward_takens(equations, last.solution.values)(0.0)
    except ConvergenceError:
        return []
    return [Row(end, BOGDANOV_TAKENS, 0.0, unstable=row.unstable)]


def _toward_takens(equations: Equations, last: Array) -> Callable[[float], Array]:
    """The coordinates at each share of the last frequency, by extrapolation.

    The equations are singular at the frequency 0, and everything else is even in it.
    """
    problem, place = equations.problem, equations.family.scale.size
    normal = np.eye(last.size)[place]
    point = problem.start(last, normal)
    points = [point.solution.values]
    for _ in range(_MULTIPLES - 1):
        tangent = point.solution.tangent
        point = problem.advance(point, last[place] / 2 / tangent[place] / problem.units[place])
        points.append(point.solution.values)
    shares = np.sinh([values[place] for values in points]) / math.sinh(last[place])
    polynomials = np.polyfit(shares**2, points, _MULTIPLES - 1)

    def at(share: float) -> Array:
        coordinates: Array = np.polyval(polynomials, share**2)
        coordinates[place] = math.asinh(share * math.sinh(last[place]))
        return coordinates

    return at
