"""The kernel, the nonlinear terms and the linear equations of a model, as the theory writes them.

Nothing is derived here. The coefficients are the nodes that native code evaluates, raised to SymPy.
The engine's own routines place them, and transpose them, on arrays of expressions.
"""

from __future__ import annotations

import operator

import numpy as np
import sympy as sp

from delaycc import limits
from delaycc.codegen.derivation import jumps
from delaycc.codegen.derivation.linear_terms import Coefficient, linear_terms
from delaycc.codegen.derivation.nonlinear_terms import RightHandSeries
from delaycc.codegen.derivation.notation import companions, derivative_at, integral, with_primes
from delaycc.engine.periodic import linear
from delaycc.engine.periodic.layout import Layout
from delaycc.errors import ArgumentError
from delaycc.model.model import Model
from delaycc.model.reads import Rate
from delaycc.model.symbols import fresh_name, t


def kernel(model: Model) -> sp.ImmutableMatrix:
    """The n × n matrix Ω̄(σ), for which the deviation follows q'(t) = ∫ Ω̄(σ) q(t + σ) dσ."""
    sigma = sp.Symbol(fresh_name("sigma", model.names))
    layout, coefficients = linear_terms(model)
    entries: dict[tuple[int, int], list[sp.Expr]] = {}
    for (row, column, order, delay), term in zip(_places(layout), coefficients, strict=True):
        if term.limits:
            profile = term.density.xreplace({delay: -sigma}) * _inside(sigma, *term.limits[1:])
        else:
            profile = (-1) ** order * sp.DiracDelta(sigma + delay, order)
        entries.setdefault((row, column), []).append(term.factor * profile)
    count = len(model.states)
    sums = {place: with_primes(sp.Add(*terms)) for place, terms in entries.items()}
    return sp.ImmutableMatrix(sp.SparseMatrix(count, count, sums))


def _inside(sigma: sp.Symbol, start: sp.Expr, end: sp.Expr) -> sp.Expr:
    """1 where the lag −σ is in a window, and 0 elsewhere. It is −1 if moving ends have crossed."""
    if end is sp.oo:
        return sp.Heaviside(-sigma - start)
    if start.has(t) or end.has(t):
        return sp.Heaviside(sigma + end) - sp.Heaviside(sigma + start)
    return sp.Heaviside(-sigma - start) * sp.Heaviside(sigma + end)


def nonlinear_term(model: Model, order: int) -> sp.ImmutableMatrix:
    """The n × 1 matrix F_nl,ℓ: the coefficient of R^ℓ in the right-hand side at x + R q."""
    if not hasattr(order, "__index__") or order < 2:
        raise ArgumentError(
            f"The order of a nonlinear term is an integer from 2 up, not {order!r}. "
            "For the linear term, use the kernel."
        )
    order = operator.index(order)
    limits.require(order, limits.ORDER, "orders of the series", "Ask for a lower order.")
    series = RightHandSeries(model, order).terms()
    return sp.ImmutableMatrix([with_primes(terms[-1]) for terms in series])


def variational_equations(model: Model) -> list[sp.Eq]:
    """The equations q'(t) = ∫ Ω̄(σ) q(t + σ) dσ of a small deviation, and then its jumps."""
    deviations = companions(model, "q")
    layout, coefficients = linear_terms(model)
    rows: list[list[sp.Expr]] = [[] for _ in deviations]
    for (row, column, order, delay), term in zip(_places(layout), coefficients, strict=True):
        read = term.density * derivative_at(deviations[column], order, t - delay)
        rows[row].append(term.factor * (integral(read, *term.limits) if term.limits else read))
    return _equations(deviations, rows) + jumps.deviation_jumps(model)


def adjoint_equations(model: Model) -> list[sp.Eq]:
    """The equations z'(t) = -∫ z(t + s) Ω̄(-s) ds, with Ω̄ taken at the time t + s, written out.

    A term A q(t − τ) becomes −r' A(r) z(r), where r(t) is the time that reads t. A term
    A q'(t − τ) becomes the rate of change of r' A(r) z(r). Each r that is not t + τ is defined
    after the equations, and the jumps come last.
    """
    adjoints = companions(model, "z")
    spare = sp.Symbol(fresh_name("u", model.names))
    forward, coefficients = linear_terms(model)
    layout, shifts = linear.adjoint_terms(forward, np.full(len(coefficients), sp.S.Zero))
    readers = _readers(model, layout, coefficients)
    rows: list[list[sp.Expr]] = [[] for _ in adjoints]
    for (row, column, order, delay), shift, term in zip(
        _places(layout), shifts, coefficients, strict=True
    ):
        # The factor moves under the integral, so a lag that it uses too needs another name.
        renamed = {term.limits[0]: spare} if term.limits and term.factor.has(term.limits[0]) else {}
        coefficient = term.factor * term.density.xreplace(renamed)
        if delay in readers:
            reader = readers[delay]
            later = Rate(reader) * coefficient.xreplace({t: reader}) * adjoints[column](reader)
        else:
            # The engine runs the adjoint in reversed time, so each sign of time is turned back.
            later = coefficient.xreplace({t: t - shift.xreplace(renamed)})
            later *= adjoints[column](t + delay.xreplace(renamed))
        if term.limits:
            ends = [readers[end] - t if end in readers else end for end in term.limits[1:]]
            later = integral(later, term.limits[0].xreplace(renamed), *ends)
        rows[row].append(sp.Derivative(later, t) if order else -later)
    inverses = [
        sp.Eq(with_primes((t - lag).xreplace({t: reader})), t, evaluate=False)
        for lag, reader in readers.items()
    ]
    return _equations(adjoints, rows) + inverses + jumps.adjoint_jumps(model)


def _readers(
    model: Model, layout: Layout, coefficients: list[Coefficient]
) -> dict[sp.Expr, sp.Expr]:
    """A new function r(t) for each lag τ that varies. It is the inverse of t − τ(t)."""
    ends = [end for term in coefficients for end in term.limits[1:]]
    varying = [lag for lag in dict.fromkeys([*layout.fixed_lags, *ends]) if lag.has(t)]
    taken = set(model.names)
    readers = {}
    for number, lag in enumerate(varying, 1):
        name = fresh_name(f"r_{number}" if len(varying) > 1 else "r", taken)
        taken.add(name)
        readers[lag] = sp.Function(name)(t)
    return readers


def _places(layout: Layout) -> list[tuple[int, int, int, sp.Expr]]:
    """The row, the column, the order of the derivative and the delay of each term."""
    numbers = layout.rows.tolist(), layout.columns.tolist(), layout.orders.tolist()
    return list(zip(*numbers, layout.fixed_lags, strict=True))


def _equations(functions: list[sp.FunctionClass], rows: list[list[sp.Expr]]) -> list[sp.Eq]:
    return [
        sp.Eq(sp.Derivative(function(t), t), with_primes(sp.Add(*terms)), evaluate=False)
        for function, terms in zip(functions, rows, strict=True)
    ]
