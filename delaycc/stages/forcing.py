"""A forcing taken apart: its ordinary terms, its impulses, and the times of its samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from sympy.core.function import AppliedUndef

from delaycc.engine.arrays import Array
from delaycc.errors import OutOfRangeError
from delaycc.model.arguments import ForcingLike
from delaycc.model.events import expressions_of
from delaycc.model.model import Model, states_of
from delaycc.model.sharing import nodes_of
from delaycc.model.symbols import t
from delaycc.model.tables import Lookup, sampled
from delaycc.model.written import split
from delaycc.stages.impulses import Impulses, line_in_time, split_impulses

# Sampled data may end this share of the run too early, since their times are rounded.
_END_ROUNDING = 1e-14


def perturbation(model: Model, forcing: ForcingLike | None) -> tuple[sp.Expr, ...]:
    """One canonical expression for each state. A pair (times, values) stands for sampled data."""
    if isinstance(forcing, Mapping):
        forcing = {
            state: sampled(*term) if isinstance(term, tuple | list) and len(term) == 2 else term
            for state, term in split(states_of(model), forcing).items()
        }
    return model.perturbation(forcing)


@dataclass(frozen=True, eq=False)
class Forcing:
    """`terms` has the ordinary term of each state, and `stops` has rows (time, level)."""

    terms: tuple[sp.Expr, ...]
    impulses: Impulses
    stops: Array

    @classmethod
    def of(
        cls, model: Model, forcing: ForcingLike | None, times: ArrayLike, start: float = 0.0
    ) -> Forcing:
        """The forcing of a simulation that runs from `start`, with output at the rising `times`."""
        marks = np.append(start, times)
        terms, impulses = split_impulses(perturbation(model, forcing), model.parameters, marks)
        timed: list[sp.Basic] = list(terms)
        if not model.is_autonomous:
            timed += [*model.rhs, *(part for one in model.events for part in expressions_of(one))]
        return cls(terms, impulses, _sample_stops(model, timed, start, marks[-1]))

    @property
    def reads_clock(self) -> bool:
        """Whether it depends on t other than through the states, so that the start matters."""
        return self.impulses.written or any(map(_has_explicit_time, self.terms))


def _has_explicit_time(expr: sp.Basic) -> bool:
    if isinstance(expr, AppliedUndef):
        return _has_explicit_time(expr.args[0] - t)
    return bool(expr == t) or any(map(_has_explicit_time, expr.args))


def _sample_stops(model: Model, terms: Sequence[sp.Basic], start: float, end: float) -> Array:
    """Rows (time, level) for the sampled data in the terms, which must cover the whole run."""
    stops = [np.empty((0, 2))]
    for data in (node for node in nodes_of(*terms) if isinstance(node, Lookup)):
        table = data.args[0].table
        line = line_in_time(data.args[1], model.parameters)
        if line is None or table.periodic:
            continue
        rate, offset = line
        times = np.sort((table.edges - offset) / rate)
        slack = _END_ROUNDING * max(abs(start), abs(end))
        if times[0] > start or times[-1] < end - slack:
            raise OutOfRangeError(
                f"The sampled data cover t = {times[0]:g} to {times[-1]:g}, but the "
                f"simulation runs from {start:g} to {end:g}. Data are never extrapolated: "
                "add samples, or simulate a shorter time."
            )
        stops.append(np.column_stack([times, np.full(times.size, table.rough + 1)]))
    return np.vstack(stops)
