"""Delays that vary, neutral terms, windows that move, and thresholds, in canonical form."""

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import Model, ModelError, t, theta
from delaycc.model.reads import Rate, delay_of, is_fixed
from delaycc.printing.printer import latex

x, y, lag = dc.states("x y lag")
a, q, s, tau = sp.symbols("a q s tau")
VALUES = {a: 2, q: 0.5, tau: 1}


def canonical(expr):
    return Model({x: expr}, VALUES).rhs[0]


def on(path, expr):
    """The value at t = 3 of an expression in which x follows `path`."""
    expr = expr.replace(Rate, lambda call: path(s).diff(s).subs(s, call.args[0]))
    return float(expr.replace(sp.Function("x"), path).doit().subs(VALUES).subs(t, 3))


@pytest.mark.parametrize(
    ("time", "delay", "autonomous"),
    [
        (t - 1 - x(t), 1 + x(t), True),
        (t - tau - x(t - tau - x(t)), tau + x(t - tau - x(t)), True),
        (a * (t / a - x(t)), a * x(t), True),
        (t / 2, t / 2, False),
        (t - 2 - sp.sin(t), 2 + sp.sin(t), False),
        (sp.log(x(t)), t - sp.log(x(t)), False),
        (t - x(t / 2), x(t / 2), False),
    ],
)
def test_varying_delays(time, delay, autonomous):
    model = Model({x: x(time)}, VALUES)
    assert delay_of(model.rhs[0]) == delay
    assert not is_fixed(model.rhs[0])
    assert model.is_autonomous == autonomous


@pytest.mark.parametrize(
    "term",
    [
        x(t - tau).diff(t),
        sp.Derivative(x(t - tau), t),
        sp.Subs(x(s).diff(s), s, t - tau),
        sp.sympify("Derivative(x(t - tau), t)"),
        x(sp.Symbol("t", real=True) - tau).diff(sp.Symbol("t", real=True)),
        Rate(x(t - tau)),
    ],
)
def test_ways_to_write_a_neutral_term(term):
    assert canonical(term) == Rate(x(t - tau))


def test_neutral_equations():
    assert canonical(x(t / 2).diff(t)) == Rate(x(t / 2)) / 2
    hale = Model([sp.Eq((x(t) - q * x(t - 1)).diff(t), -x(t))], VALUES)
    assert hale.rhs == (q * Rate(x(t - 1)) - x(t),)
    assert Model(hale.equations, VALUES).rhs == hale.rhs
    second = Model([sp.Eq(x(t).diff(t, 2), q * x(t - 1).diff(t, 2) - x(t - 1).diff(t))], VALUES)
    xdot = second.states[1]
    assert second.rhs == (xdot(t), q * Rate(xdot(t - 1)) - xdot(t - 1))
    # The chain rule brings in x'(t), for which the equation is then solved.
    slope = Rate(x(t - x(t)))
    assert sp.simplify(canonical(x(t - x(t)).diff(t)) - slope / (1 + slope)) == 0


def test_a_rate_prints_with_a_prime():
    assert str(Rate(x(t - 1))) == "x'(t - 1)"
    assert latex(Rate(x(t - 1)) ** 2) == r"{x}'{\left(t - 1\right)}^{2}"
    assert str(Rate(x(t - tau)).diff(tau)) == "-x''(t - tau)"


@pytest.mark.parametrize(
    ("window", "autonomous"),
    [
        (sp.Integral(x(s), (s, 0, t)), False),
        (sp.Integral(x(s), (s, t, t / 2)), False),
        (sp.Integral(x(s) * (t - s), (s, t - x(t), t)), True),
        (sp.Integral(x(t - s) ** 2, (s, x(t), 2 * x(t))), True),
        (sp.Integral(x(s), (s, t - 1 - x(t), t - 1)), True),
        (sp.Integral(s * x(t - s * x(t)), (s, 0, 1)), True),
        (sp.Integral(s**2, (s, 0, x(t))), True),
    ],
)
def test_moving_windows_keep_their_value(window, autonomous):
    def path(time):
        return 1 + time**2 / 10

    model = Model({x: window})
    assert on(path, model.rhs[0]) == pytest.approx(on(path, window), rel=1e-13)
    assert model.is_autonomous == autonomous
    assert Model(model.equations).rhs == model.rhs


def test_a_force_may_move_a_delay():
    model = Model({x: -x(t - tau)}, VALUES)
    moved = x(t - tau - q * sp.sin(theta)) - x(t - tau)
    assert model.perturbation({x: moved}, [theta]) == (moved,)


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ({x: x(t + 1).diff(t)}, "future"),
        ({x: x(t - x(t + 1))}, "future"),
        ({x: x(t - 1).diff(t, 2)}, "advanced type"),
        ({x: x(t - tau + 2 * q).diff(t)}, "delay 0"),
        ({x: sp.Integral(x(t - s).diff(t), (s, 0, 1))}, "by parts"),
        ({x: sp.Integral(x(s).diff(s), (s, t - 1, t))}, "by parts"),
        ({x: sp.Integral(x(t - s - x(t - s)), (s, 0, 1))}, "same lag"),
        ({x: sp.Integral(x(s), (s, t - x(t), t + 1))}, "future"),
        ({x: x(t - x(t).diff(t))}, "linear"),
        ({x: sp.Derivative(sp.floor(x(t - 1)), t)}, "Cannot work out"),
    ],
)
def test_refusals(equations, message):
    with pytest.raises(ModelError, match=message):
        Model(equations, VALUES)


def threshold(history, speed=lambda value: 1 + value**2):
    condition = sp.Eq(sp.Integral(speed(x(s)), (s, t - lag(t), t)), a)
    return Model([sp.Eq(x(t).diff(t), -x(t - lag(t))), condition], VALUES, history)


def test_a_threshold_is_differentiated_and_starts_where_it_holds():
    model = threshold({x: 2})
    assert model.state_names == ("x", "lag")
    assert sp.simplify(model.rhs[1] - 1 + (1 + x(t) ** 2) / (1 + x(t - lag(t)) ** 2)) == 0
    assert float(model.history[1]) == pytest.approx(2 / 5, rel=1e-13)
    assert float(model.with_parameters(a=30).history[1]) == pytest.approx(6, rel=1e-13)
    for history in (2, [2], [2, 7]):
        assert float(threshold(history).history[1]) == pytest.approx(2 / 5, rel=1e-13)


def test_a_threshold_on_a_history_that_varies():
    """The integral of exp(-s) from -lag to 0 is exp(lag) - 1."""
    condition = sp.Eq(sp.Integral(x(t - s), (s, 0, lag(t))), a)
    model = Model({x: -x(t), lag: condition}, VALUES, {x: sp.exp(-t)})
    assert float(model.history[1]) == pytest.approx(np.log(3), rel=1e-12)


def test_threshold_refusals():
    with pytest.raises(ModelError, match="not reached"):
        threshold(0, speed=lambda value: value)
    with pytest.raises(ModelError, match="cannot be forced"):
        threshold(1).perturbation({lag: 1})


def test_a_run_keeps_the_threshold_from_any_history():
    model = Model({x: 1, lag: sp.Eq(sp.Integral(x(s), (s, t - lag(t), t)), a)}, VALUES, 1)
    times = np.linspace(0, 2, 5)
    # With x = 5 + t, the integral is (5 + t) lag - lag**2 / 2.
    exact = 5 + times - np.sqrt((5 + times) ** 2 - 4)
    for history in ({x: 5 + t}, lambda time: 5 + time, ([-1, 0], [4, 5])):
        assert dc.simulate(model, times, history)["lag"] == pytest.approx(exact, rel=1e-8)
    with pytest.raises(ModelError, match="follows from its threshold"):
        dc.simulate(model, times, initial={lag: 1})
