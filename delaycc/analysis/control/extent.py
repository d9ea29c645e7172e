"""When a stimulus begins and ends, from its values on the cycle."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.codegen.fields import lowered
from delaycc.engine.arrays import Array
from delaycc.engine.grid import GridField, with_reach
from delaycc.engine.roots import changes
from delaycc.errors import ModelError
from delaycc.model.model import Model
from delaycc.model.sharing import nodes_of
from delaycc.model.symbols import t
from delaycc.model.tables import Lookup
from delaycc.model.trains import Train
from delaycc.stages.cycle import Cycle, solved_cycle
from delaycc.stages.impulses import line_in_time, sizes_of_impulses, split_impulses

# A stimulus has ended once no more than this part of its area is still to come.
_TAIL = 1e-9
# It must do so within this many periods of the last time that its formula names.
_PATIENCE = 1000
# A pulse is taken to begin before t = 0 if more than this part of its area lies there.
_LEAD = 0.01
# The probes come this near each time that the formula names, and go this far, in periods.
_NEAREST, _FARTHEST = 1e-9, 1e6
# There are so many probes on each side of such a time, and so many more spread over all of them.
_NEAR_PROBES, _SPREAD_PROBES = 60, 2**14
# A stimulus that reads the state is sampled at this many phases of the cycle.
_PHASES = 7
# After this many halvings, the bracket about a sudden end is as narrow as rounding allows.
_HALVINGS = 50
# Larger values are cut off here, so that their integral does not overflow.
_HUGE = 1e200


class Extent(NamedTuple):
    """A stimulus acts from `start` <= 0 to `end`, and its formula names the `landmarks`.

    Long after the end its formula may overflow. It is finite up to `finite_until`.
    """

    start: float
    end: float
    landmarks: Array
    finite_until: float


def extent_of(cycle: Cycle, terms: Sequence[sp.Expr]) -> Extent:
    """The extent of some canonical terms. Raises a ModelError if they never end."""
    model, period = cycle.system.model, cycle.period
    smooth, trains, kicks = _parts(model, terms)
    landmarks = np.unique([0.0, *_landmarks(model, terms)])
    sizes = _on_cycle(cycle, [*smooth, *trains])
    times = _probes(landmarks, period)
    rows = sizes(times)
    ahead, behind = times >= 0, times <= 0
    ends, starts = [0.0, *kicks], [0.0, *kicks]
    endless_past = False
    for k, row in enumerate(rows):
        end = _end(times[ahead], row[ahead], lambda at, k=k: sizes(at)[k])  # type: ignore[misc]
        if not end <= landmarks[-1] + _PATIENCE * period:
            raise ModelError(
                "The stimulus does not end, or does not die out within "
                f"{_PATIENCE} periods, so it leaves no lasting shift. Multiply it by "
                "Heaviside(duration - t). For a periodic force, use dc.entrain."
            )
        if k >= len(smooth):
            # A train ends with its last impulse, and has none before its first.
            marks = np.array([min(landmarks[0], 0.0), end])
            fallen = split_impulses(terms, model.parameters, marks)[1].times
            ends.append(fallen.max(initial=0.0))
            starts.append(fallen.min(initial=0.0))
            continue
        ends.append(end)
        lead = _end(-times[behind][::-1], row[behind][::-1], lambda at, k=k: sizes(-at)[k])  # type: ignore[misc]
        if not lead <= _PATIENCE * period - landmarks[0]:
            endless_past = True
        elif _areas(times[behind], row[behind]).sum() > _LEAD * _areas(times, row).sum():
            starts.append(-lead)
    start, end = 0.0 if endless_past else min(starts), max(ends)
    broken = np.flatnonzero(~np.isfinite(rows).all(axis=0) & (times > end))
    finite_until = times[broken[0] - 1] if broken.size else np.inf
    return Extent(float(start), float(end), landmarks, float(finite_until))


def _parts(model: Model, terms: Sequence[sp.Expr]) -> tuple[list[sp.Expr], list[sp.Expr], Array]:
    """The ordinary terms, the sizes of the trains of impulses, and the times of single ones."""
    smooth = [without_impulses(term) for term in terms]
    trains, single = [], []
    for term in terms:
        for delta, size in sizes_of_impulses(term):
            if delta.has(Train):
                trains.append(size)
            elif line := line_in_time(delta.args[0], model.parameters):
                single.append(-line[1] / line[0])
    return [term for term in smooth if term != 0], trains, np.array(single)


def without_impulses(term: sp.Expr) -> sp.Expr:
    return term.xreplace(dict.fromkeys(term.atoms(sp.DiracDelta), sp.S.Zero))


def _landmarks(model: Model, terms: Sequence[sp.Expr]) -> Iterator[float]:
    """The roots of the parts that are linear in t, such as the centre of a pulse or its edge."""
    constants = {t, *model.parameters}
    read_times = {call.args[0] for term in terms for call in term.atoms(AppliedUndef)}
    for node in nodes_of(*terms):
        levels = np.zeros(1)
        if isinstance(node, sp.core.relational.Relational):
            part = node.lhs - node.rhs
        elif isinstance(node, Lookup):
            table = node.args[0].table
            acting = np.flatnonzero(table.coefficients.any(axis=1))
            part, levels = node.args[1], table.edges[[*acting[:1], *acting[-1:] + 1]]
        elif node.is_Add and node not in read_times:
            part = node
        else:
            continue
        if part.has(t) and part.free_symbols <= constants and not part.has(AppliedUndef):
            line = line_in_time(part, model.parameters)
            if line is not None:
                yield from (levels - line[1]) / line[0]


def _probes(landmarks: Array, period: float) -> Array:
    """Rising times that crowd about each landmark, and thin out far from all of them."""
    near = period * np.geomspace(_NEAREST, 1, _NEAR_PROBES)
    far = period * np.geomspace(_NEAREST, _FARTHEST, _SPREAD_PROBES // 4)
    first, last = landmarks[0], landmarks[-1]
    spread = np.linspace(first - period, last + period, _SPREAD_PROBES)
    crowded = (landmarks[:, None] + np.append(near, -near)).ravel()
    return np.unique(np.concatenate([landmarks, crowded, spread, first - far, last + far]))


def _on_cycle(cycle: Cycle, terms: Sequence[sp.Expr]) -> Callable[[Array], Array]:
    """The function from times (m,) to the largest size on the cycle of each term: (terms, m)."""
    if not terms:
        return lambda times: np.empty((0, times.size))
    model, orbit = cycle.system.model, solved_cycle(cycle).orbit
    field = lowered(model.states, tuple(terms)).bind(model.parameters)
    spacing = 2 * float(np.mean(orbit.profile.mesh.widths))
    grid = GridField(with_reach(field, orbit.profile, orbit.winding), spacing)
    count = _PHASES if any(term.has(AppliedUndef) for term in terms) else 1
    taps = grid.taps(orbit.profile, (np.arange(count) + 0.3) * cycle.period / count, orbit.winding)

    def sizes(times: Array) -> Array:
        values = [grid.values(times, taps[:, [k]].repeat(times.size, axis=1)) for k in range(count)]
        return np.asarray(np.abs(values).max(axis=0))

    return sizes


def _areas(times: Array, sizes: Array) -> Array:
    """The integral over each interval. What is not finite counts as nothing."""
    heights = np.where(np.isfinite(sizes), sizes, 0.0).clip(max=_HUGE)
    return np.asarray(np.diff(times) * (heights[1:] + heights[:-1]) / 2)


def _end(times: Array, sizes: Array, size_at: Callable[[Array], Array]) -> float:
    """When a function with these sizes at rising times from 0 has died out, or else infinity."""
    to_come = np.cumsum(_areas(times, sizes)[::-1])[::-1]
    if not to_come[0]:
        return 0.0
    last = np.flatnonzero(to_come > _TAIL * to_come[0])[-1] + 1
    if last == times.size - 1 or not np.isfinite(sizes[last]):
        return np.inf
    if sizes[last] or not sizes[last - 1]:
        return float(times[last])
    _, after = changes(lambda at: size_at(at)[None] != 0, times[last - 1 : last + 1], _HALVINGS)
    return float(after[0])
