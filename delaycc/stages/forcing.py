"""A forcing taken apart: its ordinary terms, its impulses, and the times of its samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.engine.arrays import Array
from delaycc.errors import ModelError, OutOfRangeError
from delaycc.model.arguments import ForcingLike
from delaycc.model.model import Model
from delaycc.model.symbols import t
from delaycc.model.tables import Lookup, sampled
from delaycc.model.values import evaluate

# Sampled data may end this share of the run too early, since their times are rounded.
_END_ROUNDING = 1e-14


def perturbation(model: Model, forcing: ForcingLike | None) -> tuple[sp.Expr, ...]:
    """One canonical expression for each state. A pair (times, values) stands for sampled data."""
    if isinstance(forcing, Mapping):
        forcing = {
            state: sampled(*term) if isinstance(term, tuple | list) and len(term) == 2 else term
            for state, term in forcing.items()
        }
    return model.perturbation(forcing)


@dataclass(frozen=True, eq=False)
class Forcing:
    """`impulses` maps a time to the jump of the state, and `stops` has rows (time, level)."""

    terms: tuple[sp.Expr, ...]
    impulses: dict[float, Array]
    stops: Array

    @classmethod
    def of(cls, model: Model, forcing: ForcingLike | None, end: float) -> Forcing:
        """The forcing of a simulation that runs from 0 to `end`."""
        terms = []
        impulses: dict[float, Array] = {}
        for i, term in enumerate(perturbation(model, forcing)):
            deltas = term.atoms(sp.DiracDelta)
            for delta in deltas:
                time, size = _impulse(model, term, delta)
                if 0 <= time <= end:
                    impulses.setdefault(time, np.zeros(len(model.states)))[i] += size
            terms.append(term.xreplace(dict.fromkeys(deltas, sp.S.Zero)))
        timed = terms if model.is_autonomous else [*terms, *model.rhs]
        return cls(tuple(terms), dict(sorted(impulses.items())), _sample_stops(model, timed, end))


def _sample_stops(model: Model, terms: list[sp.Expr], end: float) -> Array:
    """Rows (time, level) for the sampled data in the terms, which must cover the whole run."""
    stops = [np.empty((0, 2))]
    for data in set().union(*(term.atoms(Lookup) for term in terms)):
        table = data.args[0].table
        line = _line(model, data.args[1])
        if line is None or table.periodic:
            continue
        rate, offset = line
        times = np.sort((table.edges - offset) / rate)
        if times[0] > 0 or times[-1] < end * (1 - _END_ROUNDING):
            raise OutOfRangeError(
                f"The sampled data cover t = {times[0]:g} to {times[-1]:g}, but the "
                f"simulation runs from 0 to {end:g}. Data are never extrapolated: add "
                "samples, or simulate a shorter time."
            )
        stops.append(np.column_stack([times, np.full(times.size, table.rough + 1)]))
    return np.vstack(stops)


def _line(model: Model, argument: sp.Expr) -> tuple[float, float] | None:
    """(a, b) if the argument is a·t + b, with a not 0."""
    if not argument.is_polynomial(t):
        return None
    slope = argument.diff(t)
    if slope.has(t):
        return None
    rate = evaluate(slope, model.parameters)
    if rate == 0:
        return None
    return rate, evaluate(argument.subs(t, 0), model.parameters)


def _impulse(model: Model, term: sp.Expr, delta: sp.Expr) -> tuple[float, float]:
    """The time and the size of one DiracDelta in a term."""
    marker = sp.Dummy()
    size = term.xreplace({delta: marker}).diff(marker)
    line = _line(model, delta.args[0])
    if line is None or any(delta.args[1:]) or size.has(marker, AppliedUndef, sp.DiracDelta):
        raise ModelError(
            f"{delta} in the forcing is not a plain impulse. Write size*DiracDelta(t - time), with "
            "a size and a time that do not depend on the state."
        )
    rate, offset = line
    # Adding zero turns −0.0 into 0.0.
    time = -offset / rate + 0.0
    return time, evaluate(size.subs(t, time), model.parameters) / abs(rate)
