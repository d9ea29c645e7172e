"""The kernel, the nonlinear terms and the linear equations of a model, as the theory writes them.

Nothing is derived here. The coefficients are the nodes that native code evaluates, raised to SymPy.
The engine's own routines place them, and transpose them, on arrays of expressions.

The cycle is written with the model's own states. The deviation from it is q, and the adjoint is
z; with several states they are q_x, z_x and so on. If the model uses one of these names, or
sigma, then ours gets an accent.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass

import numpy as np
import sympy as sp

from delaycc import limits
from delaycc.codegen.fields import FieldCode, lowered
from delaycc.engine.arrays import Array
from delaycc.engine.periodic import linear
from delaycc.engine.reads import chain
from delaycc.engine.reads.fixed import FixedDelays
from delaycc.engine.reads.protocol import Taps
from delaycc.engine.reads.window import WindowTaps
from delaycc.errors import ArgumentError
from delaycc.model.model import Model
from delaycc.model.symbols import fresh_name, t


@dataclass(frozen=True)
class _Coefficient:
    """What multiplies the deviation in one linear term.

    The term is factor q(t − delay). With `limits` (s, a, b) it is factor ∫ density q(t − s) ds
    from a to b, and its delay is the variable s.
    """

    factor: sp.Expr
    density: sp.Expr = sp.S.One
    limits: tuple[sp.Expr, ...] = ()


def kernel(model: Model) -> sp.ImmutableMatrix:
    """The n × n matrix Ω̄(σ), for which the deviation follows q'(t) = ∫ Ω̄(σ) q(t + σ) dσ."""
    sigma = sp.Symbol(fresh_name("sigma", model.names))
    layout, coefficients = _linear_terms(model)
    entries: dict[tuple[int, int], list[sp.Expr]] = {}
    for (row, column, delay), term in zip(_places(layout), coefficients, strict=True):
        if term.limits:
            _, start, end = term.limits
            profile = term.density.xreplace({delay: -sigma}) * sp.Heaviside(-sigma - start)
            if end is not sp.oo:
                profile *= sp.Heaviside(sigma + end)
        else:
            profile = sp.DiracDelta(sigma + delay)
        entries.setdefault((row, column), []).append(term.factor * profile)
    count = len(model.states)
    sums = {place: sp.Add(*terms) for place, terms in entries.items()}
    return sp.ImmutableMatrix(sp.SparseMatrix(count, count, sums))


def nonlinear_term(model: Model, order: int) -> sp.ImmutableMatrix:
    """The n × 1 matrix F_nl,ℓ: the coefficient of R^ℓ in the right-hand side at x + R q."""
    if not hasattr(order, "__index__") or order < 2:
        raise ArgumentError(
            f"The order of a nonlinear term is an integer from 2 up, not {order!r}. "
            "For the linear term, use the kernel."
        )
    order = operator.index(order)
    limits.require(order, limits.ORDER, "orders of the series", "Ask for a lower order.")
    field, deviations = _code(model), _companions(model, "q")
    inputs = [
        [deviations[state](t - lag)] if state >= 0 else []
        for state, lag in zip(field.sources, field.lags, strict=True)
    ]
    for window in field.reads:
        lag = window.limits[0]
        fixed = [inputs[position] for position in window.fixed]
        sliding = [[deviations[state](t - lag)] for state in window.sliding]
        # The first input of an integrand is the lag, which does not deviate.
        (terms,) = window.integrand.printed_series([[], *fixed, *sliding], order)
        inputs[window.place] = [_integral(term, *window.limits) for term in terms]
    return sp.ImmutableMatrix([terms[-1] for terms in field.code.printed_series(inputs, order)])


def variational_equations(model: Model) -> list[sp.Eq]:
    """The equations q'(t) = ∫ Ω̄(σ) q(t + σ) dσ of a small deviation, written out."""
    deviations = _companions(model, "q")
    layout, coefficients = _linear_terms(model)
    rows: list[list[sp.Expr]] = [[] for _ in deviations]
    for (row, column, delay), term in zip(_places(layout), coefficients, strict=True):
        read = term.density * deviations[column](t - delay)
        rows[row].append(term.factor * (_integral(read, *term.limits) if term.limits else read))
    return _equations(deviations, rows)


def adjoint_equations(model: Model) -> list[sp.Eq]:
    """The equations z'(t) = -∫ z(t + s) Ω̄(-s) ds, with Ω̄ taken at the time t + s, written out."""
    adjoints = _companions(model, "z")
    spare = sp.Symbol(fresh_name("u", model.names))
    forward, coefficients = _linear_terms(model)
    layout, shifts = linear.adjoint_terms(forward, np.full(len(coefficients), sp.S.Zero))
    rows: list[list[sp.Expr]] = [[] for _ in adjoints]
    for (row, column, delay), shift, term in zip(
        _places(layout), shifts, coefficients, strict=True
    ):
        # The factor moves under the integral, so a lag that it uses too needs another name.
        renamed = {term.limits[0]: spare} if term.limits and term.factor.has(term.limits[0]) else {}
        coefficient = term.factor * term.density.xreplace(renamed)
        # The engine runs the adjoint in reversed time, so each sign of time is turned back here.
        later = coefficient.xreplace({t: t - shift.xreplace(renamed)})
        later *= adjoints[column](t + delay.xreplace(renamed))
        if term.limits:
            later = _integral(later, term.limits[0].xreplace(renamed), *term.limits[1:])
        rows[row].append(-later)
    return _equations(adjoints, rows)


def _linear_terms(model: Model) -> tuple[linear.Layout, list[_Coefficient]]:
    """The terms of the linearization, as `GridField` assembles them.

    A window has one node here, which is its variable of integration.
    """
    field = _code(model)
    rules: list[Taps] = [FixedDelays(field.sources, np.array(field.lags, dtype=object))]
    inner = [np.empty(0)]
    for window in field.reads:
        _, sources, slopes = window.integrand.printed_jacobian()
        first = sum(rule.states.size for rule in rules)
        nodes = np.array(window.limits[:1], dtype=object)
        rules.append(WindowTaps(window.place, window.fixed, window.sliding, sources, nodes, first))
        densities = [_Coefficient(sp.S.One, slope, window.limits) for slope in slopes]
        # The first row is the place of the integrand's value.
        inner.append(np.array([None, *densities], dtype=object)[:, None])

    def multiply(densities: Array, factor: sp.Expr) -> Array:
        return np.array([_Coefficient(factor, d.density, d.limits) for d in densities], object)

    outputs, sources, slopes = field.code.printed_jacobian()
    steps = chain.chain_rule(rules, outputs, sources)
    rows, taps = chain.linear_pattern(steps)
    entries = chain.linear_entries(rules, steps, multiply, np.array(slopes, object), inner)
    coefficients = []
    for tap, entry in zip(taps, entries, strict=True):
        if not isinstance(entry, _Coefficient):
            entry = _Coefficient(entry)
        elif tap < field.sources.size:
            # A state at a fixed delay comes out from under the integral.
            entry = _Coefficient(entry.factor * _integral(entry.density, *entry.limits))
        coefficients.append(entry)
    states, delays = chain.tap_places(rules)
    return linear.Layout(rows, states[taps], delays[taps], np.ones(len(model.states))), coefficients


def _places(layout: linear.Layout) -> list[tuple[int, int, sp.Expr]]:
    """The row, the column and the delay of each term."""
    return list(zip(layout.rows.tolist(), layout.columns.tolist(), layout.delays, strict=True))


def _integral(body: sp.Expr, variable: sp.Symbol, *window: sp.Expr) -> sp.Expr:
    """An integral over a window. Its numerical factor goes outside, so that like terms collect."""
    factor, rest = body.as_coeff_Mul()
    if factor == 0:
        return sp.S.Zero
    return factor * sp.Integral(rest, (variable, *window))


def _companions(model: Model, letter: str) -> list[sp.FunctionClass]:
    """A new function for each state."""
    taken = set(model.names)
    stem = fresh_name(letter, taken)
    if len(model.states) == 1:
        return [sp.Function(stem)]
    functions = []
    for state in model.state_names:
        name = fresh_name(f"{stem}_{state}", taken)
        taken.add(name)
        functions.append(sp.Function(name))
    return functions


def _equations(functions: list[sp.FunctionClass], rows: list[list[sp.Expr]]) -> list[sp.Eq]:
    return [
        sp.Eq(sp.Derivative(function(t), t), sp.Add(*terms), evaluate=False)
        for function, terms in zip(functions, rows, strict=True)
    ]


def _code(model: Model) -> FieldCode:
    code = lowered(model.states, model.rhs, model.events)
    if code.slope_places.size or any(read.lags is not None for read in code.reads):
        raise ArgumentError("The derivation is not printed for varying delays or neutral terms.")
    return code
