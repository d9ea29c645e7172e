"""Models as people type them, and their canonical form."""

import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from delaycc import DelayccWarning, Model, ModelError, t, theta
from delaycc.model.reads import delay_of
from delaycc.model.symbols import fresh_name
from delaycc.model.values import evaluate

x, y = sp.symbols("x y", cls=sp.Function)
a, b, s, tau = sp.symbols("a b s tau")
VALUES = {a: 2, b: 0.5, tau: 1}
dx, dy = x(t).diff(t), y(t).diff(t)


def canonical(expr):
    return Model({x: expr}, VALUES).rhs[0]


@pytest.mark.parametrize(
    "equations",
    [
        {y: x(t - tau), x: -a * y(t)},
        {"y": x(t - tau), x(t): -a * y(t)},
        {dy: x(t - tau), dx: -a * y(t)},
        [sp.Eq(dy, x(t - tau)), sp.Eq(dx, -a * y(t))],
        (sp.Eq(x(t - tau), dy), dx + a * y(t)),
        [sp.Eq(2 * dy, 2 * x(t - tau)), sp.Eq(dx / a, -y(t))],
        sp.Eq(sp.Matrix([dy, dx]), sp.Matrix([x(t - tau), -a * y(t)])),
        [sp.Eq(dy + dx, x(t - tau) - a * y(t)), sp.Eq(dx, -a * y(t))],
    ],
)
def test_ways_to_write_one_system(equations):
    model = Model(equations, VALUES)
    assert dict(zip(model.states, model.rhs, strict=True)) == {y: x(t - tau), x: -a * y(t)}
    assert model.states == (y, x)
    assert model.equations == [sp.Eq(dy, x(t - tau)), sp.Eq(dx, -a * y(t))]


def test_mass_matrix_with_a_vanishing_pivot():
    model = Model([sp.Eq(a * dx + dy, y(t)), sp.Eq(dx + dy, x(t - 1))], {a: 0})
    rates = {f: rhs.subs(a, 0) for f, rhs in zip(model.states, model.rhs, strict=True)}
    assert rates == {x: x(t - 1) - y(t), y: y(t)}


def test_assumptions_do_not_split_time_states_or_parameters():
    time, gain = sp.Symbol("t", real=True), sp.Symbol("a", positive=True)
    real_x = sp.Function("x", real=True)
    model = Model([sp.Eq(x(time).diff(time), gain * real_x(time - 1) + a * x(t - 1))], {"a": 2})
    assert model.rhs == (2 * model.parameter("a") * x(t - 1),)
    assert model.parameters[a] == model.parameters[gain] == model.parameters["a"] == 2
    assert model.is_autonomous
    with pytest.raises(ModelError, match="declared positive"):
        model.with_parameters(a=-1)


def test_the_symbol_in_the_equations_is_kept():
    delay = sp.Symbol("tau", positive=True)
    rhs = -x(t - delay)
    model = Model({x: rhs}, {"tau": 1})
    assert model.rhs[0] is rhs
    assert list(model.with_parameters(tau=0).parameters.items()) == [(delay, 0)]


def test_higher_derivatives_become_states():
    delayed_speed = x(t - tau).diff(t)
    model = Model([sp.Eq(a * x(t).diff(t, 2) + dx, -delayed_speed), sp.Eq(dy, dx)], VALUES)
    v = model.states[1]
    assert model.state_names == ("x", "xdot", "y")
    assert model.rhs == (v(t), (-v(t) - v(t - tau)) / a, v(t))
    assert model.index(dx) == 1
    assert model.perturbation({dx: 1}) == (0, 1, 0)
    assert model.perturbation({x: 1, "xdot": 0}) == (1, 0, 0)
    with pytest.warns(DelayccWarning, match="For a force, put it on 'xdot'"):
        assert model.perturbation({x: 1}) == (1, 0, 0)


def test_added_states_avoid_the_users_names():
    model = Model({x(t).diff(t, 3): -x(t), "xdot": 1})
    assert len(set(model.state_names)) == 4
    assert model.rhs == (model.states[1](t), model.states[2](t), -x(t), 1)


@pytest.mark.parametrize(
    ("time", "delay"),
    [(t, 0), (t - a - b, a + b), (t - 2 * tau, 2 * tau), (t + b - a, a - b), (1.0 * t - 1, 1),
     (tau * (t / tau - 1), tau), (t - sp.pi / 2, sp.pi / 2), (t - a * (b + 1), a * (b + 1))],
)  # fmt: skip
def test_delays(time, delay):
    call = canonical(x(time))
    assert delay_of(call) == delay
    assert call == x(t - delay)


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        (sp.Integral(x(t + s), (s, -tau, 0)), sp.Integral(x(t - s), (s, 0, tau))),
        (sp.Integral(x(s), (s, t - tau, t)), sp.Integral(x(t - s), (s, 0, tau))),
        (sp.Integral(x(t), (t, t - tau, t)), sp.Integral(x(t - s), (s, 0, tau))),
        (sp.Integral(x(t - s), (s, tau, 0)), -sp.Integral(x(t - s), (s, 0, tau))),
        (sp.Integral(x(t - a), (a, 0, a)), sp.Integral(x(t - s), (s, 0, a))),
        (sp.Integral(x(t - tau * s), (s, 0, 1)), sp.Integral(x(t - s), (s, 0, tau)) / tau),
        (sp.Integral(s * x(t - tau - s), (s, 0, b)),
         sp.Integral((s - tau) * x(t - s), (s, tau, tau + b))),
        (sp.Integral(sp.exp(a * (s - t)) * x(s), (s, -sp.oo, t)),
         sp.Integral(sp.exp(-a * s) * x(t - s), (s, 0, sp.oo))),
        (sp.Integral(sp.exp(a * s) * sp.exp(-a * t) * x(s), (s, -sp.oo, t)),
         sp.Integral(sp.exp(-a * s) * x(t - s), (s, 0, sp.oo))),
        (sp.Integral(s * x(t - 1), (s, -1, 2)), sp.Integral((s - 1) * x(t - 1), (s, 0, 3))),
        (sp.Integral(sp.exp(s), (s, -sp.oo, a)), sp.Integral(sp.exp(s), (s, -sp.oo, a))),
        (sp.Sum(s * x(t - s * tau), (s, 1, 2)), x(t - tau) + 2 * x(t - 2 * tau)),
    ],
    ids=str,
)  # fmt: skip
def test_windows_and_sums(typed, expected):
    model = Model({x: typed}, VALUES)
    assert model.rhs == (expected,)
    assert model.is_autonomous


@pytest.mark.slow
@settings(derandomize=True, max_examples=15, deadline=None, database=None)
@given(st.sampled_from([-2, -1, -0.5, 1, 3]), *[st.integers(0, 3)] * 2, st.integers(-2, 2))
def test_a_change_of_variable_keeps_the_integral(slope, first, last, shift):
    ends = [-(lag + shift) / sp.S(slope) for lag in (first, last)]
    typed = sp.Integral((s + 3) * x(t + slope * s + shift) ** 2 * x(t - 1), (s, *ends))
    values = [
        float(expr.replace(x, lambda time: time**2 + time).subs(t, 0.3).doit())
        for expr in (typed, canonical(typed))
    ]
    assert values[1] == pytest.approx(values[0], rel=1e-11, abs=1e-11)


def test_a_normalising_constant_may_stand_under_a_window():
    norm = sp.Integral(sp.exp(-(s**2)), (s, 0, tau))
    window = canonical(sp.Integral(x(t - s) / norm, (s, 0, tau)))
    assert float(window.subs(tau, 1).replace(x, lambda _: 1).doit()) == pytest.approx(1.3390033)


def test_derived_parameters_follow_until_they_are_set():
    model = Model({x: -a * x(t - tau)}, {tau: 2 * a, a: sp.sqrt(b), b: Fraction(9, 4)})
    assert dict(model.parameters) == {tau: 3, a: 1.5, b: 2.25}
    assert model.definitions["tau"] == 2 * a
    changed = model.with_parameters(b=np.float32(4))
    assert changed.rhs is model.rhs
    assert (changed.parameters["tau"], model.parameters["tau"]) == (4, 3)
    assert changed.with_parameters({a: 5}).with_parameters(b=1).parameters[tau] == 10
    assert changed.with_parameters(tau=b + 1).with_parameters(b=9).parameters[tau] == 10
    with pytest.raises(TypeError):
        model.parameters[a] = 1


@pytest.mark.parametrize(
    "value", [np.int8(2), np.float32(2), np.array(2.0), Fraction(2), Decimal(2), sp.sqrt(4)]
)
def test_kinds_of_number(value):
    model = Model({x: value}, {a: value})
    assert type(model.parameters[a]) is float
    assert model.parameters[a] == float(model.rhs[0]) == 2


def test_awkward_names():
    names = ["lambda", "I", "E", "S", "N", "gamma", "τ", "theta", "ϕ", "a&b"]
    model = Model({x: sum(map(sp.Symbol, names)) * x(t)}, dict.fromkeys(names, 1))
    assert model.names == {*names, "x", "t"}
    assert model.with_parameters(ϕ=3).parameters["ϕ"] == 3


def test_matrices_of_parameters():
    weights, delays = sp.IndexedBase("W"), sp.MatrixSymbol("D", 1, 2)
    rhs = sp.Sum(weights[s] * x(t - delays[0, s]), (s, 0, 1))
    model = Model({x: rhs}, {weights: [3, 4], delays: np.array([[1.0, 2.0]])})
    model = model.with_parameters({weights[1]: 5})
    assert model.rhs[0].subs(dict(model.parameters)) == 3.0 * x(t - 1.0) + 5.0 * x(t - 2.0)


def test_forcing():
    model = Model({x: y(t), y: -x(t - tau)}, VALUES)
    impulse = a * sp.DiracDelta(t - 2)
    assert model.perturbation(None) == (0, 0)
    assert model.perturbation({"y": impulse + x(1.0 * t - b)}) == (0, impulse + x(t - b))
    assert model.perturbation({x(t): sp.sin(theta)}, [theta]) == (sp.sin(theta), 0)
    assert not Model({x: sp.sin(t)}).is_autonomous
    phase = Model({"theta": 1})
    assert phase.perturbation({"theta": theta}, [theta]) == (theta,)


def test_pickle_keeps_everything():
    real = sp.Function("u", real=True)
    model = Model({real: -a * real(t - tau)}, {a: 2 * tau, tau: 1}, sp.cos(t), name="n")
    copy = pickle.loads(pickle.dumps(model))
    for field in ("states", "rhs", "parameters", "definitions", "history", "name", "names"):
        assert getattr(copy, field) == getattr(model, field)
    assert copy.with_parameters(tau=3).parameters[a] == 6


def test_a_large_model_has_a_short_display():
    states = sp.symbols("x:60", cls=sp.Function)
    model = Model({state: -state(t - 1) for state in states}, {f"p{k}": k for k in range(60)})
    assert len(repr(model)) < 160
    assert "40 more equations" in model._repr_latex_()


@pytest.mark.slow
@pytest.mark.parametrize(
    "expr",
    [a / 3 + sp.pi * b**a, sp.gamma(a + b), sp.Max(a, b), sp.Piecewise((a, b > 1), (b, True)),
     sp.exp(400 * a) / (1 + sp.exp(400 * a)), a**2000 / (1 + a**2000),
     sp.Integral(sp.exp(-a * s) * s**b, (s, 0, sp.oo)), sp.Integral(abs(s - b), (s, 0, a))],
    ids=str,
)  # fmt: skip
def test_evaluate(expr):
    exact = expr.subs({a: 2, b: sp.S.Half}).doit()
    assert evaluate(expr, {a: 2.0, b: 0.5}) == pytest.approx(float(exact.evalf(30)), rel=1e-15)


@pytest.mark.parametrize("expr", [1 / (a - 2), sp.sqrt(-a), sp.log(a - 2), a**5000, sp.nan, b])
def test_evaluate_refuses(expr):
    with pytest.raises(ModelError):
        evaluate(expr, {a: 2.0})


def test_fresh_names():
    assert fresh_name("R", ["r"]) == "R"
    assert fresh_name("phi", ["φ"]) == fresh_name("phi", [r"\phi"]) == "phitilde"
    assert fresh_name("R_1", ["R1", r"\tilde{R}_1"]) == "Rhat_1"
    assert fresh_name("q_a&b", []) == "q_a_b"
    assert fresh_name("lambda", []) == "lambdatilde"
