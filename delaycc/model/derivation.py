"""What the theory derives from a model: the kernel, the nonlinear terms, and the linear equations.

The cycle is written with the model's own states. The deviation from it is q, and the adjoint is
z; with several states they are q_x, z_x and so on. If the model uses one of these names, or
sigma, then ours gets an accent.
"""

import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import sympy as sp

from delaycc import limits
from delaycc.errors import ArgumentError
from delaycc.model.calculus import derivative, gradient
from delaycc.model.model import Model
from delaycc.model.reads import delay_of, is_window
from delaycc.model.symbols import fresh_name, t


class _Term(NamedTuple):
    """A term of the linearised equation `row`, in the deviation q of the state `column`.

    It is coefficient q(t - delay), or, with a window (a, b), coefficient ∫ density q(t - s) ds
    from a to b. Then `delay` is the variable s.
    """

    row: int
    column: int
    coefficient: sp.Expr
    delay: sp.Expr
    density: sp.Expr = sp.S.One
    window: tuple[sp.Expr, ...] = ()


def kernel(model: Model) -> sp.ImmutableMatrix:
    """The n × n matrix Ω̄(σ), for which the deviation follows q'(t) = ∫ Ω̄(σ) q(t + σ) dσ."""
    sigma = sp.Symbol(fresh_name("sigma", model.names))
    entries: dict[tuple[int, int], list[sp.Expr]] = {}
    for term in _linear_terms(model):
        if term.window:
            start, end = term.window
            shape = term.density.xreplace({term.delay: -sigma}) * sp.Heaviside(-sigma - start)
            if end is not sp.oo:
                shape *= sp.Heaviside(sigma + end)
        else:
            shape = sp.DiracDelta(sigma + term.delay)
        entries.setdefault((term.row, term.column), []).append(term.coefficient * shape)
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
    deviations = dict(zip(model.states, _companions(model, "q"), strict=True))

    def change(read: sp.Expr) -> sp.Expr:
        if is_window(read):
            return _integral(derivative(read.function, change), *read.limits[0])
        return deviations[read.func](*read.args) if read.func in deviations else sp.S.Zero

    rows = model.rhs
    for power in range(1, order + 1):
        rows = tuple(derivative(row, change) / power for row in rows)
    return sp.ImmutableMatrix(rows)


def variational_equations(model: Model) -> list[sp.Eq]:
    """The equations q'(t) = ∫ Ω̄(σ) q(t + σ) dσ of a small deviation, written out."""
    deviations = _companions(model, "q")
    rows: list[list[sp.Expr]] = [[] for _ in deviations]
    for term in _linear_terms(model):
        read = term.density * deviations[term.column](t - term.delay)
        total = _integral(read, term.delay, *term.window) if term.window else read
        rows[term.row].append(term.coefficient * total)
    return _equations(deviations, rows)


def adjoint_equations(model: Model) -> list[sp.Eq]:
    """The equations z'(t) = -∫ z(t + s) Ω̄(-s) ds, with Ω̄ taken at the time t + s, written out."""
    adjoints = _companions(model, "z")
    spare = sp.Symbol(fresh_name("u", model.names))
    rows: list[list[sp.Expr]] = [[] for _ in adjoints]
    for term in _linear_terms(model):
        lag, density = term.delay, term.density
        if term.window and term.coefficient.has(lag):
            lag, density = spare, density.xreplace({lag: spare})
        later = (term.coefficient * density * adjoints[term.row](t)).xreplace({t: t + lag})
        rows[term.column].append(-(_integral(later, lag, *term.window) if term.window else later))
    return _equations(adjoints, rows)


def _linear_terms(model: Model) -> Iterator[_Term]:
    columns = {state: column for column, state in enumerate(model.states)}
    for row, rhs in enumerate(model.rhs):
        for read, outer in gradient(rhs).items():
            if not is_window(read):
                yield _Term(row, columns[read.func], outer, delay_of(read))
                continue
            lag, *window = read.limits[0]
            for call, inner in gradient(read.function).items():
                column, delay = columns[call.func], delay_of(call)
                if delay == lag:
                    yield _Term(row, column, outer, lag, inner, tuple(window))
                else:
                    yield _Term(row, column, outer * _integral(inner, lag, *window), delay)


def _integral(body: sp.Expr, variable: sp.Symbol, *window: sp.Expr) -> sp.Expr:
    """An integral over a window. Its numerical factor goes outside, so that like terms collect."""
    factor, rest = body.as_coeff_Mul()
    if factor == 0:
        return sp.S.Zero
    return factor * sp.Integral(rest, (variable, *window))


def _companions(model: Model, letter: str) -> list[Any]:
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


def _equations(functions: list[Any], rows: list[list[sp.Expr]]) -> list[sp.Eq]:
    return [
        sp.Eq(sp.Derivative(function(t), t), sp.Add(*terms), evaluate=False)
        for function, terms in zip(functions, rows, strict=True)
    ]
