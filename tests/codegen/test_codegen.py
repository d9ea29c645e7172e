"""Native code, its derivatives and its power series, against SymPy's own evaluation."""

import ctypes
import math

import mpmath
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from oscillators import chain, x

import delaycc as dc
from delaycc import Model, t
from delaycc.codegen import emit, jit
from delaycc.codegen.program import Code, Program
from delaycc.engine.series.monomials import monomials

u, v, p = sp.symbols("u v p", real=True)
VALUES = {p: 1.3}
# Each function is wrapped so that it is real and smooth for every real argument.
UNARY = [
    sp.sin, sp.cos, sp.tanh, sp.atan, sp.asinh, sp.erf, sp.erfc,
    lambda a: sp.exp(sp.sin(a)), lambda a: sp.log(1 + a**2), lambda a: sp.sqrt(1 + a**2),
    lambda a: sp.sinh(sp.cos(a)), lambda a: sp.cosh(sp.cos(a)), lambda a: sp.tan(sp.sin(a)),
    lambda a: sp.asin(sp.sin(a) / 2), lambda a: sp.acos(sp.sin(a) / 2),
    lambda a: sp.atanh(sp.sin(a) / 2), lambda a: sp.acosh(2 + a**2), lambda a: sp.sech(sp.sin(a)),
    lambda a: (2 + sp.sin(a)) ** p, lambda a: (1 + a**2) ** -1.5, lambda a: a**3, lambda a: -a,
]  # fmt: skip
BINARY = [
    sp.Add, sp.Mul, lambda a, b: a / (2 + sp.cos(b)), lambda a, b: (2 + sp.sin(a)) ** sp.cos(b),
    lambda a, b: sp.atan2(a, 2 + sp.cos(b)),
]  # fmt: skip
expressions = st.recursive(
    st.sampled_from([u, v, u + v, p * u, v + t, sp.gamma(p) * v, u / 3 + 0.25]),
    lambda inner: (
        st.builds(lambda f, a: f(a), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, a, b: f(a, b), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=4,
)
points = st.tuples(*[st.floats(-1.5, 1.5)] * 3)


def program(*outputs, values=VALUES):
    return Program(Code(outputs, {u: 0, v: 1}.get), values)


def gradient(compiled, point):
    rows = compiled.derivatives(np.array(point[2:]), np.array(point[:2])[:, None])[:, 0]
    return rows[0], np.bincount(compiled.pattern()[1], rows[1:], 2)


def exact(expression, point):
    return float(expression.evalf(30, subs=VALUES | dict(zip((u, v, t), point, strict=True))))


@pytest.mark.slow
@settings(derandomize=True, max_examples=60, deadline=None)
@given(expressions, points)
def test_values_and_derivatives_match_sympy(expression, point):
    compiled = program(expression)
    value, slopes = gradient(compiled, point)
    assert value == pytest.approx(exact(expression, point), rel=1e-11, abs=1e-12)
    expected = [exact(expression.diff(variable), point) for variable in (u, v)]
    assert slopes == pytest.approx(expected, rel=1e-10, abs=1e-11)
    address, data = compiled.pointwise()
    inputs, out = np.array(point[:2]), np.zeros(1 + compiled.switches)
    function = ctypes.CFUNCTYPE(None, ctypes.c_double, *[ctypes.c_void_p] * 3)(address)
    function(point[2], inputs.ctypes.data, data.ctypes.data, out.ctypes.data)
    assert out[0] == pytest.approx(value, rel=1e-14)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(expressions, points)
def test_power_series_match_high_precision_taylor_coefficients(expression, point):
    inputs = np.zeros((2, 6, 1))
    inputs[:, 0, 0], inputs[:, 1, 0], inputs[0, 2] = point[:2], (0.5, -0.3), 0.2
    series = program(expression).series(monomials(1, 5), np.array(point[2:]), inputs, False)
    function = sp.lambdify((u, v, t), expression.subs(VALUES), "mpmath")
    with mpmath.workdps(40):
        expected = mpmath.taylor(
            lambda r: function(point[0] + 0.5 * r + 0.2 * r**2, point[1] - 0.3 * r, point[2]), 0, 5
        )
    assert series[0, :, 0] == pytest.approx([float(c) for c in expected], rel=1e-8, abs=1e-10)


def test_series_in_two_variables():
    basis, inputs = monomials(2, 6), np.zeros((2, 28, 1))
    inputs[0, 1] = inputs[1, 2] = 1
    series = program(sp.exp(u + 2 * v)).series(basis, np.zeros(1), inputs, False)[0, :, 0]
    expected = [2**j / math.factorial(i) / math.factorial(j) for i, j in basis.powers]
    assert series == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("start", [0.0, 1e-9, -0.5])
def test_series_of_a_whole_power_given_at_run_time_holds_through_zero(start):
    inputs = np.zeros((2, 7, 1))
    inputs[0, :2, 0] = start, 1
    series = program(u**p, values={p: 4.0}).series(monomials(1, 6), np.zeros(1), inputs, False)
    expected = [math.comb(4, k) * start ** max(4 - k, 0) for k in range(7)]
    assert series[0, :, 0] == pytest.approx(expected, rel=1e-13, abs=0)


@pytest.mark.parametrize(
    "expression",
    [
        sp.Abs(u - v), sp.Max(u, v, 0.2), sp.Min(u**2, v), sp.sign(u) * v, sp.Heaviside(u) * v,
        sp.Piecewise((u, (u > 0) & (v <= 0.5)), (v**2, (u < -1) | (v > 1)), (u * v, True)),
        sp.Mod(u, 0.4) * v, sp.floor(3 * u) * v, sp.ceiling(u) * v, sp.sinc(u),
    ],
)  # fmt: skip
def test_switches_match_sympy_away_from_their_edges(expression):
    for point in np.random.default_rng(1).uniform(-1.5, 1.5, (12, 3)):
        value, slopes = gradient(program(expression), point)
        assert value == pytest.approx(exact(expression.subs({u: point[0], v: point[1]}), point))
        for k in range(2):
            ahead, behind = (point + sign * 1e-6 * np.eye(3)[k] for sign in (1, -1))
            ends = [float(expression.subs({u: at[0], v: at[1]})) for at in (ahead, behind)]
            assert slopes[k] == pytest.approx((ends[0] - ends[1]) / 2e-6, abs=1e-8)


@pytest.mark.parametrize(
    ("expression", "at"),
    [
        (u**2.5, 0), (u**p, 0), (sp.Abs(u) ** 1.5, 0), (u * sp.sqrt(sp.Abs(u)), 0),
        (sp.Max(u, 0) ** 0.5, -1), (sp.Piecewise((sp.log(u), u > 0), (0, True)), -1),
        (1 / (1 + sp.exp(-1000 * u)), -1), (u * sp.sqrt(u**2 + v**2), 0),
    ],
)  # fmt: skip
def test_a_derivative_whose_limit_is_zero_is_not_nan(expression, at):
    assert list(gradient(program(expression), (at, 0.0, 0.0))[1]) == [0, 0]


def test_a_comparison_does_not_hide_nan():
    assert np.isnan(gradient(program(sp.Max(sp.log(u), 0)), (-1.0, 0.0, 0.0))[0])


def test_common_subexpressions_are_computed_once():
    shared = sp.exp(u * v)
    code = Code([shared + u, shared * v], {u: 0, v: 1}.get)
    outputs = code.outputs + code.entries[:, 2].tolist()
    assert emit.module(code.tape, outputs, 0, grid=True).count("call double @exp") == 1


def test_the_jacobian_is_sparse():
    assert len(dc.compile(chain(50))._field.function.pattern()[0]) == 2 * 51


def test_the_grid_loop_is_vectorized():
    code = Code([u / (1 + v**2), u * v], {u: 0, v: 1}.get)
    module, _ = jit.prepare(emit.module(code.tape, code.outputs, 0, grid=True), vectorize=True)
    assert " x double>" in str(module)


def test_code_that_is_split_among_functions_gives_the_same_values():
    outputs = [sp.sin(k * u + v) * sp.exp(u * v) for k in range(1, 400)]
    inputs = np.random.default_rng(0).normal(size=(2, 9))
    expected = np.sin(np.arange(1, 400)[:, None] * inputs[0] + inputs[1]) * np.exp(inputs.prod(0))
    assert program(*outputs).values(np.zeros(9), inputs) == pytest.approx(expected, abs=1e-11)


def test_new_values_compile_nothing_even_for_a_delay():
    system = dc.compile("gene")
    dc.reduce(system)
    before = jit.load.cache_info().misses
    assert dc.reduce(system.with_parameters(tau=1.1, alpha=110)).period > 2.5
    assert jit.load.cache_info().misses == before


def test_an_unknown_function_is_named():
    with pytest.raises(dc.ModelError, match="cannot compile besselj"):
        dc.compile(Model({x: sp.besselj(0, x(t - 1))}))


def test_a_steep_sigmoid_that_sympy_splits_into_tiny_and_huge_factors():
    sigmoid = program(1 / (1 + sp.exp(2000.0 * (u - 0.7))))
    value, slopes = gradient(sigmoid, (0.7, 0.0, 0.0))
    assert (value, slopes[0]) == pytest.approx((0.5, -500), rel=1e-10)
