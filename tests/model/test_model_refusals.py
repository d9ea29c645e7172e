"""Each malformed model gets a message that names the cause."""

import numpy as np
import pytest
import sympy as sp

from delaycc import LimitError, Model, ModelError, t, theta

x, y = sp.symbols("x y", cls=sp.Function)
a, s, u, tau = sp.symbols("a s u tau")
dx, dy = x(t).diff(t), y(t).diff(t)


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ({x: sp.Symbol("tau_") * x(t)}, "tau_ in the equation for x has no value.*mean tau"),
        ({x: y(t)}, "no equation for y"),
        ({x: sp.Symbol("x")}, r"Write x\(t\)"),
        ({x: x}, r"Write x\(t\)"),
        ({u: -u}, "is a Symbol"),
        ({x: "__import__('os')"}, "string"),
        ({x: [1, 2]}, "one number"),
        ({x: 1, "x": 2}, "two equations for x"),
        ({"a": 1}, "both a state and a parameter"),
        ({"t": 1}, "both a state and time"),
        ({}, "no equations"),
        (None, "not an equation"),
        ({sp.Eq(dx, 1)}, "set"),
        ([dx == 1], "in place of"),
        ([sp.Eq(dx, 1), sp.Eq(dx, 2)], "one equation for each state"),
        ([sp.Eq(dx, y(t)), sp.Eq(y(t), x(t))], "no derivative"),
        ([sp.Eq(dx**2, x(t))], "linear"),
        ([sp.Eq(dx + dy, 1), sp.Eq(2 * dx + 2 * dy, x(t))], "determine each"),
        ({x: x(t + 1)}, r"x\(t \+ 1\) in the equation for x looks into the future.*x\(t - 1\)\?"),
        ({x: x(t - tau + a)}, "cannot be negative"),
        ({x: x(0)}, "fixed time"),
        ({x: x(t, 1)}, "one argument"),
        ({x: np.nan * x(t)}, "not finite"),
        ({x: x(t) / 0}, "not finite"),
        ({x: sp.Integral(x(t - s), s)}, "no limits"),
        ({x: sp.Integral(x(t - s), (s, -1, 1))}, "future"),
        ({x: sp.Integral(x(t + s), (s, 0, sp.oo))}, "future"),
        ({x: sp.Integral(x(t - s**2), (s, 0, 1))}, "not linear"),
        ({x: sp.Integral(x(t - s) * x(t - s - 1), (s, 0, 1))}, "same lag"),
        ({x: sp.Integral(x(t - s - u), (s, 0, 1), (u, 0, 1))}, "multiple integral"),
        ({x: sp.Integral(x(t - s) * sp.Integral(x(t - u), (u, 0, 1)), (s, 0, 1))}, "multiple"),
        ({x: sp.Sum(x(t - s), (s, 1, a))}, "two integers"),
    ],
)
def test_bad_equations(equations, message):
    with pytest.raises(ModelError, match=message):
        Model(equations, {a: 2, tau: 1})


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({a: np.nan}, "finite real"),
        ({a: sp.oo}, "finite real"),
        ({a: 10**400}, "finite real"),
        ({a: sp.I * sp.oo}, "finite real"),
        ({a: "1"}, "string"),
        ({a: None}, "one number"),
        ({a: np.ones(2)}, "one number"),
        ({a: tau, tau: 2 * a}, "circle"),
        ({a: tau}, "defined by tau, which has no value"),
        ({a: sp.log(tau), tau: -1}, "not a finite real number at tau = -1"),
        ({a: sp.sin(t)}, "depends on time"),
        ({a: x(t)}, "not constant"),
        ({a: 1, "a": 2}, "given twice"),
        ({a: 1, t: 0}, "t is time"),
        ({a: 1, sp.E: 2}, "cannot be a parameter"),
        ({sp.Symbol("a", integer=True): 0.5}, "declared integer"),
        ([1], "mapping"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(ModelError, match=message):
        Model({x: a * x(t)}, parameters)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"tua": 1}, "no parameter tua. Did you mean tau"),
        ({"tau": -1}, "future"),
        ({"a": 0.5}, "starts before it ends"),
        ({"a": np.inf}, "finite real"),
    ],
)
def test_bad_changes(values, message):
    model = Model({x: sp.Integral(x(t - s), (s, tau, a))}, {a: 2, tau: 1})
    with pytest.raises(ModelError, match=message):
        model.with_parameters(**values)
    assert dict(model.parameters) == {a: 2, tau: 1}


@pytest.mark.parametrize(
    ("forcing", "message"),
    [
        (sp.sin(t), "mapping"),
        ({"X": 1}, "no state X. Did you mean x"),
        ({x: 1, "x": 2}, "twice"),
        ({x: "sin(t)"}, "string"),
        ({x: u}, "u in the forcing on x has no value"),
        ({x: x(t + 1)}, "future"),
        ({x: dx}, "not a state"),
        ({x: sp.Symbol("a", negative=True)}, "declared negative"),
    ],
)
def test_bad_forcing(forcing, message):
    with pytest.raises(ModelError, match=message):
        Model({x: a * x(t)}, {a: 2}).perturbation(forcing, [theta])


@pytest.mark.parametrize(
    "equations", [{x: sp.Sum(x(t - s), (s, 1, 10**9))}, {sp.Derivative(x(t), (t, 10**9)): 1}]
)
def test_limits(equations):
    with pytest.raises(LimitError):
        Model(equations)
