"""The jumps of a deviation and of an adjoint at an event, as expressions.

An event sets x = h where g crosses 0. A deviation q moves that moment by δt = −δg / g', where δ is
the change with q, and the prime the rate of change along the cycle. So just after it,

    q = δh + (h' − x') δt.

If a state that jumps is read at the delay τ, then x' jumps a time τ later, and q by −δt times as
much. The adjoint jumps by the transposed map, so that its pairing with q stays the same.
"""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from delaycc.codegen.derivation.linear_terms import code_of
from delaycc.codegen.derivation.notation import companions, derivative_at, with_primes
from delaycc.codegen.derivation.symbolic import derivative
from delaycc.errors import ModelError
from delaycc.model.events import Event
from delaycc.model.model import Model
from delaycc.model.reads import Rate, delay_of, reads_of
from delaycc.model.symbols import fresh_name, t


@dataclass(frozen=True)
class _Jump:
    """One event, between the times `before` and `after`.

    `values` has h for each state, and `timing` the derivative of the event's time by each read.
    `drifts[τ][i]` is the jump of qi a time τ after the event, for each unit of δt.
    """

    before: sp.Symbol
    after: sp.Symbol
    values: list[sp.Expr]
    timing: dict[sp.Expr, sp.Expr]
    drifts: dict[sp.Expr, dict[int, sp.Expr]]

    def at(self, expr: sp.Expr) -> sp.Expr:
        """An expression in t, taken just before the event."""
        return with_primes(expr.xreplace({t: self.before}))


def deviation_jumps(model: Model) -> list[sp.Eq]:
    """q just after each event, and just after each of its returns through a delay."""
    deviations = companions(model, "q")
    of_state = dict(zip(model.states, deviations, strict=True))

    def change(read: sp.Expr) -> sp.Expr:
        return of_state[read.func](*read.args)

    equations = []
    for jump in _jumps(model):
        later = sp.Add(*(slope * change(read) for read, slope in jump.timing.items()))
        for delay, drifts in jump.drifts.items():
            for i, drift in drifts.items():
                kept = (
                    derivative(jump.values[i], change) if delay == 0 else deviations[i](t + delay)
                )
                side = deviations[i](jump.after + delay)
                equations.append(sp.Eq(side, jump.at(kept + drift * later), evaluate=False))
    return equations


def adjoint_jumps(model: Model) -> list[sp.Eq]:
    """z just before each event, and just before each earlier time that the event reads."""
    adjoints = companions(model, "z")
    of_state = dict(zip(model.states, adjoints, strict=True))
    equations = []
    for jump in _jumps(model):
        by_time = sp.Add(
            *(
                adjoints[i](jump.after + delay) * drift
                for delay, drifts in jump.drifts.items()
                for i, drift in drifts.items()
            )
        )
        present = [state(t) for state in model.states]
        for read in dict.fromkeys([*present, *reads_of(sp.Tuple(*jump.values)), *jump.timing]):
            adjoint, delay = of_state[read.func], delay_of(read)
            terms = [
                z(jump.after) * _partial(value, read)
                for z, value in zip(adjoints, jump.values, strict=True)
                if value.has(read)
            ]
            terms.append(by_time * jump.timing.get(read, 0))
            if delay != 0:
                terms.append(adjoint(jump.after - delay))
            side = adjoint(jump.before - delay)
            equations.append(sp.Eq(side, jump.at(sp.Add(*terms)), evaluate=False))
    return equations


def _jumps(model: Model) -> list[_Jump]:
    if not model.events:
        return []
    code = code_of(model)
    if code.reads or code.slope_places.size:
        raise ModelError(
            "The jump conditions at events are printed only for states at fixed delays. Through an "
            "integral, a varying delay or a delayed derivative, each jump comes back in terms that "
            "are not derived. system.kernel has the linearization between the jumps."
        )
    several = len(model.events) > 1
    return [
        _jump(model, event, f"t_{number}" if several else "t")
        for number, event in enumerate(model.events, 1)
    ]


def _jump(model: Model, event: Event, stem: str) -> _Jump:
    if not sp.S(event.delay).is_zero:
        raise ModelError(
            f"The jump conditions of {event} are not printed, since it is executed later than it "
            "is triggered. Write the delay into its condition, as in v(t - d) > 1."
        )
    before, after = (
        sp.Symbol(fresh_name(f"{stem}_{side}", model.names)) for side in ("before", "after")
    )
    values = [sp.S(event.assignments.get(state, state(t))) for state in model.states]

    def slope(i: int, time: sp.Expr) -> sp.Expr:
        return derivative_at(model.states[i], 1, time)

    drifts = {sp.S.Zero: {i: _rate(value) - slope(i, after) for i, value in enumerate(values)}}
    for i, rhs in enumerate(model.rhs):
        for read in reads_of(rhs):
            delay = delay_of(read)
            if delay != 0 and read.func in event.assignments:
                drifts.setdefault(delay, {})[i] = slope(i, t + delay) - slope(i, after + delay)

    relations = sorted(event.condition.atoms(sp.Rel), key=sp.default_sort_key)
    gaps = [relation.lhs - relation.rhs for relation in relations]
    timing = {}
    for read in reads_of(sp.Tuple(*gaps)):
        slopes = [-_partial(gap, read) / _rate(gap) if gap.has(read) else sp.S.Zero for gap in gaps]
        # Of several inequalities, the one that is met exactly is the one that sets the moment.
        cases = [(slope, sp.Eq(gap, 0)) for slope, gap in zip(slopes[:-1], gaps, strict=False)]
        timing[read] = sp.Piecewise(*cases, (slopes[-1], True))
    return _Jump(before, after, values, timing, drifts)


def _partial(expr: sp.Expr, read: sp.Expr) -> sp.Expr:
    return derivative(expr, lambda other: sp.S.One if other == read else sp.S.Zero)


def _rate(expr: sp.Expr) -> sp.Expr:
    """The rate of change along a solution: through the states that it reads, and through t."""
    held = {read: sp.Dummy(real=True) for read in reads_of(expr)}
    explicit = expr.xreplace(held).diff(t).xreplace({dummy: read for read, dummy in held.items()})
    return derivative(expr, Rate) + explicit
