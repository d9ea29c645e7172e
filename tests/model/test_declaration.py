"""States from `dc.states` refuse to be bare, and keys that could mean two things draw a warning."""

import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad

import delaycc as dc
from delaycc import Model, t

x, y, z = dc.states("x y z")
a = sp.Symbol("a")
PLAIN = sp.Function("x")
SLIPS = {
    "exp": lambda: sp.exp(x),
    "Heaviside": lambda: sp.Heaviside(x),
    "sign": lambda: sp.sign(x),
    "Max": lambda: sp.Max(x, 0),
    "power": lambda: x**2,
    "product": lambda: 2 * x,
    "product with a symbol": lambda: a * x,
    "sum": lambda: x + 1,
    "method": lambda: x.diff(t),
    "diff": lambda: sp.diff(x, t),
    "comparison": lambda: x > 1,
    "Piecewise": lambda: sp.Piecewise((x, t > 0), (0, True)),
    "Matrix": lambda: sp.Matrix([x, y(t)]),
    "Integral": lambda: sp.Integral(x, (a, 0, 1)),
    "substitution": lambda: sp.exp(a).subs(a, x),
    "delay": lambda: y(t - x),
}


@pytest.mark.parametrize("name", SLIPS)
def test_a_bare_state_is_refused(name):
    # SymPy's cache must not answer for the state with what it holds for the equal function.
    sp.exp(PLAIN)
    with pytest.raises(dc.ModelError, match=r"Write x\(t\), not x"):
        SLIPS[name]()


def test_a_state_is_the_function_of_its_name():
    assert x == PLAIN and x in {PLAIN} and x != y
    e = sp.exp(x(t - 1))
    assert e == sp.exp(PLAIN(t - 1))
    assert e.subs(x, y) == e.replace(x, y) == sp.exp(y(t - 1))
    assert e.has(x) and not e.has(y) and e.atoms(x) == {x(t - 1)}
    assert sp.latex(x) == sp.latex(PLAIN)
    assert sp.lambdify([x, t], e)(np.sin, 1.0) == 1
    assert dc.other(x)(t) == dc.other(PLAIN)(t)
    with pytest.raises(dc.ModelError):
        sp.exp(pickle.loads(pickle.dumps(x)))


def test_a_model_of_states_is_saved_and_pickled(tmp_path):
    model = Model({x: -PLAIN(t - 1)}, history={x: 1})
    dc.save(model, tmp_path / "model.dcc")
    for copy in dc.load(tmp_path / "model.dcc"), pickle.loads(pickle.dumps(model)):
        assert dc.simulate(copy, [2])[x] == pytest.approx([-0.5])


def test_names_are_read_as_sympy_reads_them():
    assert dc.states("x") == x
    assert dc.states("x,") == (x,)
    assert dc.states(["x", "y z"]) == (x, y, z)
    assert [str(state) for state in dc.states("u0:2")] == ["u0", "u1"]
    for names in "", 3, [], [a]:
        with pytest.raises(dc.ModelError, match="names no states"):
            dc.states(names)


@pytest.mark.parametrize("history", [{x: 0.3}, {x: 0.3, y: np.tanh(0.6), z: 0.6}])
def test_a_helper_beside_a_derivative_is_written_in(history):
    equations = {x(t).diff(t): -y(t - 1), y(t): sp.tanh(z(t)), z(t): a * x(t)}
    with pytest.warns(dc.DelayccWarning, match="read as the quantity itself"):
        model = Model(equations, {a: 2}, history)
    slope = np.tanh(0.6)
    exact = 0.3 - slope - quad(lambda s: np.tanh(2 * (0.3 - slope * s)), 0, 1)[0]
    assert dc.simulate(model, [2])[x] == pytest.approx([exact], abs=1e-8)


@pytest.mark.parametrize(
    ("side", "history"),
    [
        (x(t) - y(t), {x: 2, y: 1}),
        (-x(t - 1), {x: 1, y: 0}),
        (-x(t - 1), {x: 0, y: 0}),
        (-x(t - 1), 1),
        (-x(t - 1), None),
    ],
)
def test_otherwise_the_key_still_means_a_derivative(side, history):
    with pytest.warns(dc.DelayccWarning, match=r"write the key as y\(t\)\.diff\(t\)"):
        model = Model({x(t).diff(t): y(t), y(t): side}, history=history)
    assert model.rhs == (y(t), side)


@pytest.mark.parametrize("make", [dc.states, dc.other])
def test_a_pickled_state_is_the_same_and_still_needs_its_time(make):
    state = pickle.loads(pickle.dumps(make("x")))
    assert state(dc.t) == make("x")(dc.t)
    with pytest.raises(dc.ModelError, match="without its time"):
        sp.exp(state)
