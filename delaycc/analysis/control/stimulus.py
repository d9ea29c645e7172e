"""A stimulus on states and parameters, as a forcing that starts at t = 0."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from delaycc.analysis.control.extent import Extent, extent_of, without_impulses
from delaycc.analysis.entrainment.admission import require_modulable
from delaycc.analysis.entrainment.modulation import modulation
from delaycc.analysis.entrainment.pulses import impulse_at
from delaycc.engine.integrate.past import TERMS
from delaycc.errors import DelayccError, ModelError, collected_warnings, warn
from delaycc.model.arguments import ForcingLike
from delaycc.model.model import Model, states_of
from delaycc.model.pickling import portable
from delaycc.model.symbols import fresh_name, t
from delaycc.model.tables import Lookup, Table, lookup, sampled
from delaycc.model.trains import Train
from delaycc.model.values import as_expression
from delaycc.stages.conserving import require_conserving
from delaycc.stages.cycle import Cycle, solved_cycle
from delaycc.stages.impulses import line_in_time, sizes_of_impulses

# No run gets as far as this, so a table that reaches it covers every time.
_FOREVER = 1e30
# A stimulus that is moved in time gets this part of its length as a margin for rounding.
_MARGIN = 1e-12
# A run takes at least this many steps through a stimulus, as a forced simulation does.
_LEAST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Stimulus:
    """`forcing` has a term for each state, by name, on a clock that shows 0 at the time `start`.

    It is over when that clock shows `duration`. `targets` are the names that the user gave.
    """

    forcing: dict[str, sp.Expr]
    start: float
    duration: float
    targets: tuple[str, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return portable(Stimulus, self.forcing, self.start, self.duration, self.targets)


def as_stimulus(cycle: Cycle, given: ForcingLike) -> Stimulus:
    """The checked form of what a user gives as a stimulus."""
    model = cycle.system.model
    if not isinstance(given, Mapping) or not given:
        raise ModelError(
            "A stimulus maps a state or a parameter to a function of dc.t that ends, such as "
            f"{{{model.state_names[0]!r}: 0.1*sp.DiracDelta(dc.t)}}; this is {reprlib.repr(given)}."
        )
    written = {key: _expression(key, value) for key, value in given.items()}
    pushes, changes = _canonical(model, written)
    extent = extent_of(cycle, [*pushes, *changes.values()])
    start, duration = extent.start, extent.end
    if start < 0:
        warn(
            f"The stimulus begins before its t = 0, and is applied from t = {start:.4g} on. To "
            "leave out that part, as dc.simulate does, multiply it by Heaviside(t)."
        )
        margin = _MARGIN * (extent.end - start)
        start -= margin
        duration = extent.end - start + margin
        with collected_warnings():
            pushes, changes = _canonical(model, {k: _later(e, start) for k, e in written.items()})
    terms = list(pushes)
    if changes:
        require_modulable(model, solved_cycle(cycle).orbit, changes)
        terms = list(map(sp.Add, terms, _from_parameters(cycle, changes)))
    require_conserving(cycle, terms, "stimulus")
    guarded = (_guarded(term, extent, start, duration) for term in terms)
    targets = tuple(str(getattr(key, "name", key)) for key in given)
    return Stimulus(dict(zip(model.state_names, guarded, strict=True)), start, duration, targets)


def _expression(key: object, value: Any) -> sp.Expr:
    """One entry of a stimulus. Sampled data are 0 before their first time and after their last."""
    if isinstance(value, tuple | list) and len(value) == 2:
        value = sampled(*value)
    expression = as_expression(value, f"The stimulus on {key}")
    padded = {}
    for data in expression.atoms(Lookup):
        table, time = data.args[0].table, data.args[1]
        if table.periodic or time.has(AppliedUndef) or not time.is_polynomial(t):
            continue
        edges = np.concatenate([[-_FOREVER], table.edges, [_FOREVER]])
        pieces = np.pad(table.coefficients, ((1, 1), (0, 0)))
        rough = 0 if table(table.edges[[0, -1]]).any() else min(table.rough, 1)
        padded[data] = lookup(replace(table, edges=edges, coefficients=pieces, rough=rough), time)
    return expression.xreplace(padded)


def _canonical(
    model: Model, written: Mapping[Any, sp.Expr]
) -> tuple[tuple[sp.Expr, ...], dict[sp.Symbol, sp.Expr]]:
    """The canonical push on each state, and the canonical change of some parameters."""
    pushes = {}
    changes: dict[sp.Symbol, sp.Expr] = {}
    # The changes are made canonical as a force on some state that takes one.
    carrier = [name for name in model.state_names if name not in states_of(model).thresholds][-1]
    for key, expression in written.items():
        parameter = _parameter(model, key)
        if parameter is None:
            pushes[key] = expression
        elif parameter in changes:
            raise ModelError(f"The stimulus gives {parameter} twice. Write one expression for it.")
        else:
            changes[parameter] = model.perturbation({carrier: expression})[model.index(carrier)]
    return model.perturbation(pushes), changes


def _parameter(model: Model, key: Any) -> sp.Symbol | None:
    """The parameter that a key names, or None if it names a state."""
    if states_of(model).complex_positions(key):
        return None
    try:
        model.index(key)
    except DelayccError as not_a_state:
        try:
            return model.parameter(key)
        except DelayccError as not_a_parameter:
            raise ModelError(f"In the stimulus: {not_a_state} {not_a_parameter}") from None
    return None


def _later(expression: sp.Expr, start: float) -> sp.Expr:
    """The expression on a clock that shows 0 at the time `start`."""
    reads = expression.atoms(AppliedUndef, sp.Derivative, sp.Integral, sp.Subs)
    return expression.xreplace({t: t + start, **{read: read for read in reads}})


def _from_parameters(cycle: Cycle, changes: Mapping[sp.Symbol, sp.Expr]) -> list[sp.Expr]:
    """What p → p + change adds to each equation. An impulse is the limit of narrow pulses."""
    model = cycle.system.model
    unit = sp.Symbol(fresh_name("strength", model.names))
    smooth = {p: without_impulses(e) for p, e in changes.items() if without_impulses(e) != 0}
    none = [sp.S.Zero] * len(model.states)
    terms = modulation(model, smooth, unit, cycle.period)[0] if smooth else none
    terms = [term.xreplace({unit: sp.S.One}) for term in terms]
    impulses: dict[sp.Expr, dict[sp.Symbol, sp.Expr]] = {}
    for parameter, change in changes.items():
        for delta, size in sizes_of_impulses(change):
            sizes = impulses.setdefault(delta, {})
            sizes[parameter] = sizes.get(parameter, sp.S.Zero) + size
    for delta, sizes in impulses.items():
        time = delta.args[0].args[0] if isinstance(delta.args[0], Train) else delta.args[0]
        rate, _ = line_in_time(time, model.parameters) or (1.0, 0.0)
        jumps = impulse_at(model, 0.0, none, sizes, smooth, unit).jumps
        for i, jump in enumerate(jumps):
            terms[i] += jump.xreplace({unit: sp.Float(1 / abs(rate))}) * abs(rate) * delta
    return terms


def _guarded(term: sp.Expr, extent: Extent, start: float, duration: float) -> sp.Expr:
    """The same term, in a form that no step leaps over and that does not overflow after its end.

    A run ends a step at each time of sampled data. So the ordinary part is multiplied by data that
    are 1 throughout, and that have a time at each landmark.
    """
    ordinary = without_impulses(term)
    if ordinary == 0:
        return term
    marks = np.append(extent.landmarks - start, np.linspace(0, duration, _LEAST_STEPS + 1))
    marks = np.unique(marks[(marks >= 0) & (marks <= duration)])
    apart = np.diff(marks, prepend=0) > _MARGIN * duration
    edges = np.concatenate([[-_FOREVER], marks[apart], [_FOREVER]])
    ordinary *= lookup(Table(edges, np.ones((edges.size - 1, 1)), rough=TERMS), t)
    if np.isfinite(extent.finite_until):
        ordinary = sp.Piecewise((ordinary, t <= extent.finite_until - start), (0, True))
    return sp.Add(ordinary, *(size * delta for delta, size in sizes_of_impulses(term)))
