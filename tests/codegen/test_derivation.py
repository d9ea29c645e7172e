"""The kernel, nonlinear terms and linear equations, against the paper and direct expansion."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy.core.function import AppliedUndef

from delaycc import ArgumentError, LimitError, Model, load_model, t
from delaycc.codegen.derivation.printed import (
    adjoint_equations,
    kernel,
    nonlinear_term,
    variational_equations,
)

x, y, q, z, q_x, q_y, z_x, z_y = sp.symbols("x y q z q_x q_y z_x z_y", cls=sp.Function)
sigma, tau, epsilon, R, s, a = sp.symbols("sigma tau epsilon R s a")
delta = sp.DiracDelta
now, past = x(t), x(t - tau)


def test_cubic_model_as_in_the_paper():
    model = load_model("cubic")
    instant, delayed = epsilon * (1 - 3 * now**2 - past**2), -(1 + 2 * epsilon * now * past)
    assert sp.expand(kernel(model)[0] - instant * delta(sigma) - delayed * delta(sigma + tau)) == 0
    q0, q1 = R * q(t), R * q(t - tau)
    printed = epsilon * q0 * (now**2 - (now + q0) ** 2 + past**2 - (past + q1) ** 2)
    printed -= epsilon * now * (q0**2 + q1**2)
    assert sp.expand(sum(R**k * nonlinear_term(model, k)[0] for k in (2, 3, 4)) - printed) == 0
    (forward,), (backward,) = variational_equations(model), adjoint_equations(model)
    assert (forward.lhs, backward.lhs) == (q(t).diff(t), z(t).diff(t))
    assert sp.expand(forward.rhs - instant * q(t) - delayed * q(t - tau)) == 0
    assert sp.expand(backward.rhs + instant * z(t) + delayed.subs(t, t + tau) * z(t + tau)) == 0


def test_gene_model_as_in_the_paper():
    model = load_model("gene")
    alpha, beta, gamma, C0, R0 = sp.symbols("alpha beta gamma C_0 R_0")
    printed = delta(sigma) * (-beta - gamma * R0 / (R0 + now) ** 2)
    printed += delta(sigma + tau) * -2 * alpha * C0**2 / (C0 + past) ** 3
    assert sp.cancel(kernel(model)[0] - printed) == 0
    for order in (2, 3, 12):  # from the binomial series of both fractions
        exact = alpha * C0**2 * (order + 1) * (-q(t - tau)) ** order / (C0 + past) ** (order + 2)
        exact += gamma * R0 * (-q(t)) ** order / (R0 + now) ** (order + 1)
        assert sp.cancel(nonlinear_term(model, order)[0] - exact) == 0


def test_the_adjoint_is_transposed():
    model = Model({x: a * y(t - tau) ** 2, y: -x(t)}, {a: 1, tau: 1})
    expected = [[0, 2 * a * y(t - tau) * delta(sigma + tau)], [-delta(sigma), 0]]
    assert kernel(model) == sp.Matrix(expected)
    assert [e.rhs for e in adjoint_equations(model)] == [z_y(t), -2 * a * y(t) * z_x(t + tau)]
    assert nonlinear_term(model, 2) == sp.Matrix([a * q_y(t - tau) ** 2, 0])


def test_kinks_and_powers_are_real_and_finite_at_zero():
    model = Model({x: abs(a * sp.log(now)) + sp.Max(past, 0) + x(t - 3) ** a}, {a: 2.5, tau: 1})
    assert variational_equations(model)[0].rhs == (
        a * sp.sign(a * sp.log(now)) * q(t) / now
        + sp.Heaviside(past) * q(t - tau)
        + a * x(t - 3) ** (a - 1) * q(t - 3)
    )
    assert not nonlinear_term(model, 3).has(sp.Derivative, sp.re, sp.im)


def test_the_kernel_of_an_infinite_window():
    model = Model({x: sp.Integral(sp.exp(-s) * x(t - s) ** 2, (s, 1, sp.oo))})
    assert kernel(model)[0] == 2 * sp.exp(sigma) * x(t + sigma) * sp.Heaviside(-sigma - 1)


@pytest.mark.slow
def test_a_nonlinear_window_through_every_formula():
    rhs = now * sp.Integral(s * x(t - s) ** 2 * x(t - 3), (s, 1, 2)) ** 2
    model = Model({x: rhs})

    def along(expr):
        return expr.replace(x, lambda u: 1 + u).replace(q, lambda u: u**2).subs(t, 1).doit()

    series = sp.expand(along(rhs.replace(x, lambda u: 1 + u + R * q(u))))
    assert along(variational_equations(model)[0].rhs) == series.coeff(R, 1)
    for order in (2, 3):
        assert along(nonlinear_term(model, order)[0]) == series.coeff(R, order)
    weighted = sp.expand(along(kernel(model)[0] * q(t + sigma)))
    total = sum(sp.integrate(term, (sigma, -4, 1)) for term in weighted.args)
    assert total == series.coeff(R, 1)


def test_the_adjoint_of_a_window_is_its_transpose_on_periodic_functions():
    model = Model({x: now * sp.Integral(s * x(t - s) * x(t - 3), (s, 1, 2)) ** 2})
    nodes, weights = np.polynomial.legendre.leggauss(12)

    def value(expr, known):
        if isinstance(expr, sp.Integral):
            rule = zip(1.5 + nodes / 2, weights / 2, strict=True)
            return sum(w * value(expr.function, known | {expr.limits[0][0]: u}) for u, w in rule)
        if not expr.args:
            return known[expr] if expr.is_Symbol else float(expr)
        args = [value(arg, known) for arg in expr.args]
        if isinstance(expr, AppliedUndef):
            return 0.3 + np.sin(args[0] + {x: 0, q: 1, z: 2.5}[expr.func])
        if expr.is_Pow:
            return args[0] ** args[1]
        return sum(args) if expr.is_Add else np.prod(np.broadcast_arrays(*args), axis=0)

    grid = {t: np.arange(16) * np.pi / 8}
    forward = value(z(t) * variational_equations(model)[0].rhs, grid).mean()
    backward = value(q(t) * adjoint_equations(model)[0].rhs, grid).mean()
    assert abs(forward) > 0.01
    assert backward == pytest.approx(-forward, rel=1e-12)


LEAVES = st.sampled_from([now, past, y(t), a, sp.S(2)])
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.builds(lambda u, v: u + v, inner, inner),
        st.builds(lambda u, v: u * v, inner, inner),
        st.builds(lambda u, v: (1 + u**2) ** v, inner, LEAVES),
        st.builds(lambda f, u: f(u), st.sampled_from([sp.sin, sp.tanh, sp.atan]), inner),
    ),
    max_leaves=5,
)


@pytest.mark.slow
@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(EXPRESSIONS, st.integers(2, 3))
def test_nonlinear_terms_are_taylor_coefficients(rhs, order):
    point = {now: 0.3, past: 0.7, y(t): -0.4, a: 1.5}
    direction = {q_x(t): 0.9, q_x(t - tau): -0.2, q_y(t): 0.6, a: 0}
    line = {k: point[k] + R * step for k, step in zip(point, direction.values(), strict=True)}
    exact = sp.S(rhs.xreplace(line)).diff(R, order).subs(R, 0) / sp.factorial(order)
    term = nonlinear_term(Model({x: rhs, y: 0}, {a: 1.5, tau: 1}), order)[0]
    assert float(term.xreplace(direction | point)) == pytest.approx(float(exact), abs=1e-11)


def test_our_symbols_never_merge_with_the_users():
    model = Model({q: sigma * q(t - 1) ** 2 + sp.Symbol("z")}, {sigma: 1, "z": 1})
    ours, deviation = sp.Symbol("sigmatilde"), sp.Function("qtilde")
    assert kernel(model)[0] == 2 * sigma * q(t - 1) * delta(ours + 1)
    assert nonlinear_term(model, 2)[0] == sigma * deviation(t - 1) ** 2
    assert adjoint_equations(model)[0].lhs.expr.name == "ztilde"


@pytest.mark.parametrize(
    ("order", "error"), [(1, ArgumentError), (2.5, ArgumentError), (10**6, LimitError)]
)
def test_bad_orders(order, error):
    with pytest.raises(error, match="order"):
        nonlinear_term(Model({x: now**2}), order)
