"""What a branch of equilibria and a curve of their bifurcations share: limits, rows and ends."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from delaycc.engine.arrays import Array
from delaycc.engine.branches.continuation import (
    SAME_POINT,
    STALLED,
    Curve,
    Point,
    Steps,
    between,
    trace,
)
from delaycc.engine.branches.zeros import Zero, wrapped
from delaycc.engine.equilibria.characteristic import Characteristic
from delaycc.engine.equilibria.counting import Counter
from delaycc.engine.equilibria.crossings import Node
from delaycc.engine.equilibria.equations import Equations
from delaycc.errors import ConvergenceError

# These say why a branch ends, besides the reasons of the continuation routine.
UNBOUNDED = "unbounded"
RIPPLES = "neutral ripples"
NEGATIVE_DELAY = "negative delay"
DRIFT = "drift"
MEANINGLESS = "edge of the model"
Limit = Callable[[Point[Zero]], float]

_RUNAWAY = "unbounded state"
STEPS = Steps(first=0.04, largest=0.1)
# A state has no bound once it is this many times its unit.
_LARGEST_STATE = 1e8
# A branch ends where a neutral term damps rapid ripples by only this share in each of its delays.
_LEAST_DAMPING = 2e-3
# Two special points this close, in arclength, are one.
_SAME = 1e-7
# A special point is located to about this, so a smaller coordinate of one is 0.
_ZERO = 1e-11


@dataclass(frozen=True, eq=False)
class Track:
    """Points in order, with a row in each array. The last parameter is monotonic between rows.

    `parameters` has the shape (m, 1) or (m, 2), and `states` (m, n). `frequency` and `lyapunov` are
    NaN except at Hopf points. `unstable` counts the roots that grow, and `stable` says that all
    decay which are not critical along the whole curve. `doubts` are values of the last parameter
    near which the roots could not be followed.
    """

    parameters: Array
    states: Array
    frequency: Array
    lyapunov: Array
    unstable: Array
    stable: Array
    kinds: tuple[str, ...]
    ends: tuple[str, str]
    doubts: tuple[float, ...] = ()


class Row(NamedTuple):
    """A point of a track. `change` is in the number of unstable roots, where some cross."""

    coordinates: Array
    kind: str = ""
    frequency: float = math.nan
    lyapunov: float = math.nan
    change: int = 0
    unstable: int = 0
    stable: bool = False

    @classmethod
    def of(cls, node: Node) -> Row:
        stable = node.others.stable and bool(node.sides.all())
        return cls(node.point.solution.values, unstable=node.unstable, stable=stable)


def damping(equation: Characteristic) -> float:
    """A limit that turns negative where the chain of a neutral equation comes near the axis."""
    if not equation.neutral.any():
        return 1.0
    lag = float(equation.lags[equation.neutral].max())
    chain = Counter(equation.loops()).chain
    return 1.0 if chain == -math.inf else 1 - math.exp(chain * lag) - _LEAST_DAMPING


def traced(
    equations: Equations,
    start: Point[Zero],
    more: dict[str, Limit],
    both: bool = True,
    steps: Steps = STEPS,
) -> Curve[Zero]:
    """The branch through a point, within the bounds and as far as the model has a meaning."""
    family = equations.family
    field, n = family.start.grid.field, family.scale.size
    limits: dict[str, Limit] = {**between(equations.low, equations.high), **more}
    largest = math.asinh(_LARGEST_STATE)
    limits[_RUNAWAY] = lambda p: largest - np.abs(p.solution.values[:n] * (family.turns == 0)).max()
    if field.neutral:
        limits[RIPPLES] = lambda p: damping(equations.linear(p.solution.values))
    if field.varying:
        # A lag that is 0 all along, as where a window ends now, is no limit.
        slack = _SAME**2 / family.start.rate
        limits[NEGATIVE_DELAY] = lambda p: equations.linear(p.solution.values).shortest_lag + slack
    if family.zeros:
        limits[DRIFT] = lambda p: equations.drift(p.solution.values)
    curve = trace(equations.problem, start, limits, steps, both=both, bifurcations=False)
    first, before = _end(equations, curve.points[0], curve.ends[0], -1)
    last, after = _end(equations, curve.points[-1], curve.ends[1], 1)
    points = (first, *curve.points[1:-1], last) if len(curve.points) > 1 else (first,)
    return Curve(points, (before, after))


def _end(
    equations: Equations, point: Point[Zero], reason: str, sign: int
) -> tuple[Point[Zero], str]:
    """An end, moved onto its bound if it has reached one, and the reason for it."""
    problem, zero = equations.problem, point.solution
    if reason in ("low", "high") and not point.kind:
        bound = equations.low if reason == "low" else equations.high
        with contextlib.suppress(ConvergenceError):
            exact = problem.start(np.append(zero.values[:-1], bound))
            if problem.gap(point, exact).distance < SAME_POINT:
                point = exact if point.slope > 0 else problem.reverse(exact)
    beyond = zero.values + sign * SAME_POINT * zero.tangent * problem.units
    if reason == STALLED and equations.refuses(beyond):
        return point, MEANINGLESS
    return point, UNBOUNDED if reason == _RUNAWAY else reason


def extended(
    rows: list[Row], equations: Equations, start: Node, inner: list[Row], end: Node
) -> None:
    """Add the rows of one stretch: those inside it, in order, and that of its end.

    Rows that coincide become one, except for Hopf points of different frequencies.
    """
    problem, origin = equations.problem, start.point.solution

    def offset(row: Row) -> Array:
        return wrapped(row.coordinates - origin.values, problem.periods) / problem.units

    unstable = start.unstable
    ordered = []
    for row in sorted(inner, key=lambda row: float(offset(row) @ origin.tangent)):
        ordered.append(row._replace(unstable=max(unstable + min(row.change, 0), 0)))
        unstable += row.change
    for row in (*ordered, Row.of(end)):
        last = rows[-1]
        is_same = np.abs(offset(row) - offset(last)).max() < _SAME
        both_special = last.kind and row.kind
        if not is_same or (both_special and (row.frequency > 0 or last.frequency > 0)):
            rows.append(row)
        elif row.kind:
            rows[-1] = row


def track_of(
    equations: Equations, rows: Sequence[Row], ends: tuple[str, str], doubts: Sequence[Node] = ()
) -> Track:
    parts = []
    for row in rows:
        is_zero = np.abs(row.coordinates) < (_ZERO if row.kind else 0)
        parts.append(equations.parts(np.where(is_zero, 0.0, row.coordinates)))
    return Track(
        parameters=np.reshape([part[2] for part in parts], (len(rows), 1 + equations.is_curve)),
        states=np.reshape([part[0] for part in parts], (len(rows), equations.family.scale.size)),
        frequency=np.array([row.frequency for row in rows]),
        lyapunov=np.array([row.lyapunov for row in rows]),
        unstable=np.array([row.unstable for row in rows], dtype=np.int64),
        stable=np.array([row.stable for row in rows], dtype=bool),
        kinds=tuple(row.kind for row in rows),
        ends=ends,
        doubts=tuple(equations.parts(node.point.solution.values)[2][-1] for node in doubts),
    )
