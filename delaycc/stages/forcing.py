"""A forcing taken apart: its ordinary terms, its impulses, and the times of its samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.engine.arrays import Array
from delaycc.errors import ModelError, OutOfRangeError
from delaycc.model.model import Model
from delaycc.model.symbols import t
from delaycc.model.tables import Lookup, sampled
from delaycc.model.values import evaluate


def perturbation(model: Model, forcing: Any) -> tuple[sp.Expr, ...]:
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
    def of(cls, model: Model, forcing: Any, end: float) -> Forcing:
        """The forcing of a simulation that runs from 0 to `end`."""
        terms, n = [], len(model.states)
        impulses: dict[float, Array] = {}
        for i, term in enumerate(perturbation(model, forcing)):
            deltas = term.atoms(sp.DiracDelta)
            for delta in deltas:
                time, size = _impulse(model, term, delta)
                if 0 <= time <= end:
                    impulses.setdefault(time, np.zeros(n))[i] += size
            terms.append(term.xreplace(dict.fromkeys(deltas, sp.S.Zero)))
        stops = [np.empty((0, 2))]
        timed = terms if model.is_autonomous else [*terms, *model.rhs]
        for data in set().union(*(term.atoms(Lookup) for term in timed)):
            table, line = data.args[0].table, _line(model, data.args[1])
            if line is not None and not table.periodic:
                times = np.sort((table.edges - line[1]) / line[0])
                if times[0] > 0 or times[-1] < end * (1 - 1e-14):
                    raise OutOfRangeError(
                        f"The sampled data cover t = {times[0]:g} to {times[-1]:g}, but the "
                        f"simulation runs from 0 to {end:g}. Data are never extrapolated: add "
                        "samples, or simulate a shorter time."
                    )
                stops.append(np.column_stack([times, np.full(times.size, table.rough + 1)]))
        return cls(tuple(terms), dict(sorted(impulses.items())), np.vstack(stops))


def _line(model: Model, argument: sp.Expr) -> tuple[float, float] | None:
    """(a, b) if the argument is a·t + b, with a not 0."""
    slope = argument.diff(t) if argument.is_polynomial(t) else t
    if slope.has(t) or not (rate := evaluate(slope, model.parameters)):
        return None
    return rate, evaluate(argument.subs(t, 0), model.parameters)


def _impulse(model: Model, term: sp.Expr, delta: sp.Expr) -> tuple[float, float]:
    """The time and the size of one DiracDelta in a term."""
    marker = sp.Dummy()
    size, line = term.xreplace({delta: marker}).diff(marker), _line(model, delta.args[0])
    if line is None or any(delta.args[1:]) or size.has(marker, AppliedUndef, sp.DiracDelta):
        raise ModelError(
            f"{delta} in the forcing is not a plain impulse. Write size*DiracDelta(t - time), with "
            "a size and a time that do not depend on the state."
        )
    time = -line[1] / line[0] + 0.0
    return time, evaluate(size.subs(t, time), model.parameters) / abs(line[0])
