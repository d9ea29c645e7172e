"""The terms of the linearization as expressions, assembled by the engine's own chain rule."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from delaycc.codegen.derivation.notation import derivative_at, integral
from delaycc.codegen.fields import FieldCode, lowered
from delaycc.codegen.reads import ComputedCode, WindowCode
from delaycc.engine.arrays import Array
from delaycc.engine.periodic.layout import Layout
from delaycc.engine.reads import chain
from delaycc.engine.reads.computed import ComputedTaps
from delaycc.engine.reads.fixed import FixedDelays
from delaycc.engine.reads.moving import MovingTaps
from delaycc.engine.reads.protocol import Taps
from delaycc.engine.reads.slopes import SlopeTaps
from delaycc.engine.reads.window import WindowTaps
from delaycc.model.model import Model
from delaycc.model.symbols import t


@dataclass(frozen=True)
class Coefficient:
    """What multiplies the deviation in one linear term.

    The term is factor q(t − delay), or factor q'(t − delay). With `limits` (s, a, b) it is
    factor ∫ density q(t − s) ds from a to b, and its delay is the variable s.
    """

    factor: sp.Expr
    density: sp.Expr = sp.S.One
    limits: tuple[sp.Expr, ...] = ()


def code_of(model: Model) -> FieldCode:
    """The code that a system of this model runs."""
    return lowered(model.states, model.rhs, model.events)


def linear_terms(model: Model) -> tuple[Layout, list[Coefficient]]:
    """The terms of the linearization, as `GridField` assembles them.

    A window has one node here, which is its variable of integration. Every lag is an expression,
    and stands among the layout's `fixed_lags` even if it varies.
    """
    field = code_of(model)
    lags = np.array(field.lags, dtype=object)
    places = field.slope_places
    rules: list[Taps] = [
        FixedDelays(field.sources, lags),
        SlopeTaps(places, field.slope_states, lags[places], lags.size),
    ]
    inner = [np.empty(0), np.empty(0)]
    for read in field.reads:
        first = sum(rule.states.size for rule in rules)
        if isinstance(read, ComputedCode):
            rule, slopes = _computed(read, model.states[read.state], first)
        else:
            rule, slopes = _window(read, first)
        rules.append(rule)
        inner.append(slopes)

    outputs, sources, outer = field.code.printed_jacobian()
    steps = chain.chain_rule(rules, outputs, sources)
    rows, taps = chain.linear_pattern(steps)
    entries = chain.linear_entries(rules, steps, _multiply, np.array(outer, object), inner)
    states, delays = chain.tap_places(rules)
    orders = np.concatenate([rule.orders for rule in rules])
    coefficients = []
    for delay, entry in zip(delays[taps], entries, strict=True):
        slides = isinstance(entry, Coefficient) and delay == entry.limits[0]
        coefficients.append(entry if slides else Coefficient(_closed(entry)))
    units = np.ones(len(model.states))
    return Layout(rows, states[taps], delays[taps], units, orders[taps]), coefficients


def _computed(read: ComputedCode, state: sp.FunctionClass, first: int) -> tuple[Taps, Array]:
    """The taps of a read at a computed time, and its derivatives by what it depends on."""
    _, sources, slopes = read.lags.code.printed_jacobian()
    lag_inputs = read.lags.arguments[sources]
    taps = ComputedTaps(read.place, read.state, read.order, read.delay, lag_inputs, first)
    rate = derivative_at(state, read.order + 1, t - read.delay)
    return taps, taps.slopes(_multiply, np.array([sp.S.One]), rate, np.array(slopes, object))


def _window(read: WindowCode, first: int) -> tuple[Taps, Array]:
    """The same for a distributed delay."""
    _, sources, slopes = read.integrand.printed_jacobian()
    variable, *ends = read.limits
    inside = WindowTaps(read.place, read.fixed, read.sliding, sources, np.array([variable]), first)
    densities = [Coefficient(sp.S.One, slope, read.limits) for slope in slopes]
    # The first row is the place of the integrand's value.
    weighted = np.array([None, *densities], dtype=object)[:, None]
    if read.lags is None:
        return inside, weighted
    moved, sources, slopes = read.lags.code.printed_jacobian()
    taps = MovingTaps(inside, np.array(ends), moved, read.lags.arguments[sources])
    at_ends = [read.body.subs(variable, end) if k in moved else 0 for k, end in enumerate(ends)]
    return taps, taps.slopes(
        _multiply, weighted, np.array(at_ends, object), np.array(slopes, object)
    )


def _multiply(rows: Array, factor: sp.Expr | Coefficient | Array) -> Array:
    """Each expression or coefficient times a factor, which stays outside its integral."""
    factor = _closed(factor)
    products = [
        replace(row, factor=factor * row.factor) if isinstance(row, Coefficient) else factor * row
        for row in rows
    ]
    return np.array(products, dtype=object)


def _closed(entry: sp.Expr | Coefficient) -> sp.Expr:
    """The coefficient of a read that does not slide, and so comes out from under its integral."""
    if isinstance(entry, Coefficient):
        return entry.factor * integral(entry.density, *entry.limits)
    return entry
