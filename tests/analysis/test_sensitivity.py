"""dT/dp against differences of solved periods, closed forms and scaling laws."""

import math
import pickle

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import delaycc as dc
from delaycc import Model, t

x = sp.Function("x")
r, tau, k, d, w, s, n, c = sp.symbols("r tau k d w s n c")
logistic = r * x(t) * (1 - x(t - tau))


def by_differences(cycle, name, step=None):
    """A difference of fourth order that looks only ahead, so that the value may be 0."""
    value = cycle.system.parameters[name]
    step = step or 5e-4 * abs(value) or 5e-4
    periods = [
        dc.limit_cycle(cycle.system.with_parameters({name: value + j * step}), cycle, 1e-12).period
        for j in range(5)
    ]
    return sum(a * b for a, b in zip((-25, 48, -36, 16, -3), periods, strict=True)) / (12 * step)


def crowded_by(past, **values):
    return Model({x: r * x(t) * (1 - past)}, values, history=0.5)


MODELS = {
    "gene": "gene",
    "two delays": "her1",
    "exponent": "mackey_glass",
    "window": "cubic_window",
    "zero gain": Model({x: logistic + k * x(t - d)}, {r: 1.8, tau: 1, k: 0, d: 0.4}, 0.5),
    "zero delay": Model(
        {x: logistic + k * (x(t - d) - x(t))}, {r: 1.8, tau: 1, k: 0.1, d: 0}, 0.5
    ),
    "empty window": Model(
        {x: logistic - sp.Integral(x(t - s), (s, 0, w)) / 5}, {r: 1.8, tau: 1, w: 0}, 0.5
    ),
    "gamma kernel": crowded_by(
        sp.Integral(k**n * s ** (n - 1) * sp.exp(-k * s) / sp.gamma(n) * x(t - s), (s, 0, 2)),
        r=2.6, k=4, n=4,
    ),
    "kernel with a jump": crowded_by(
        sp.Integral(sp.Heaviside(s - d) * x(t - s), (s, 0, tau)) / (tau - d), r=1.9, d=0.7, tau=1.3
    ),
    "kink": Model({x: logistic - k * sp.Max(x(t) - c, 0)}, {r: 1.8, tau: 1, k: 0.1, c: 1.2}, 0.5),
    "derived": Model({x: logistic}, {k: 1.8, d: 1.1, tau: d**2, r: k / sp.sqrt(tau)}, 0.5),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_differences_of_periods(name):
    cycle = dc.limit_cycle(MODELS[name])
    model, found = cycle.system.model, dc.period_sensitivity(cycle)
    assert list(found) == [p for p in model.parameters if p not in model.definitions]
    for symbol, value in found.items():
        assert value == pytest.approx(by_differences(cycle, symbol), rel=1e-6, abs=2e-8), symbol


def test_the_cubic_cycle_keeps_its_period_whatever_epsilon():
    assert dc.period_sensitivity("cubic")["epsilon"] == pytest.approx(0, abs=1e-9)


@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.integers(-12, 9), st.integers(-12, 12))
def test_units_do_not_matter(time_digits, state_digits):
    def found(time, state):
        values = {r: 1.8 / time, tau: time, c: state, k: 0, d: 0, w: 0}
        rhs = r * x(t) * (1 - x(t - tau) / c) * sp.exp(w * x(t - d)) + k
        return dc.period_sensitivity(Model({x: rhs}, values, state / 2))

    time, state = 10.0**time_digits, 10.0**state_digits
    plain, scaled = found(1, 1), found(time, state)
    units = {r: 1 / time, tau: time, c: state, k: state / time, d: time, w: 1 / state}
    for symbol, unit in units.items():
        assert scaled[symbol] * unit / time == pytest.approx(plain[symbol], rel=1e-7, abs=1e-8)


def test_rates_and_delays_obey_the_scaling_of_time():
    cycle = dc.limit_cycle("her1")
    found, values = dc.period_sensitivity(cycle), cycle.system.parameters
    powers = {"a": -1, "b": -1, "c": -1, "k": -1, "Tp": 1, "Tm": 1}
    total = sum(power * values[name] * found[name] for name, power in powers.items())
    assert total == pytest.approx(cycle.period, rel=1e-9)


def test_a_tiny_value_is_as_good_as_zero():
    model = Model({x: r * x(t) * (1 + k - x(t - tau))}, {r: 1.8, tau: 1, k: 0}, 0.5)
    tiny = dc.period_sensitivity(model.with_parameters(k=1e-20))
    assert tiny[k] == pytest.approx(1.8 * tiny[r], rel=1e-8)


def test_a_parameter_with_no_derivative_is_nan_with_a_warning():
    model = Model({x: logistic + sp.sqrt(k) * x(t)}, {r: 1.8, tau: 1, k: 0, c: 3}, 0.5)
    with pytest.warns(dc.DelayccWarning, match="sensitivity to k is NaN"):
        found = dc.period_sensitivity(model)
    assert math.isnan(found["k"])
    assert found["c"] == 0
    assert pickle.loads(pickle.dumps(found))["r"] == dc.period_sensitivity("hutchinson")["r"]
