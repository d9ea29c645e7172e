"""Every kind of history gives the same function."""

import math
import pickle
import threading

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from delaycc import Model, ModelError, OutOfRangeError, t
from delaycc.model.histories.history import as_history
from delaycc.model.histories.record import History

x, y = sp.symbols("x y", cls=sp.Function)
a = sp.Symbol("a")
EQUATIONS = {x: y(t), y: -x(t - 1)}
PAIR = Model(EQUATIONS, {a: 2})
SCALAR = Model({x: -x(t - 1)}, {a: 2})
SIGMA = np.array([-1.0, -0.3, 0.0])
GRID = np.linspace(-2, 0, 7)


class Result:
    def __history__(self):
        return History(lambda sigma: np.column_stack([sigma**3, 2 + 0 * sigma]))


@pytest.mark.parametrize(
    "history",
    [2, np.float32(2), a, [2, a], np.full(2, 2), sp.Matrix([2, 2]), {"y": 2, x(t): a}],
    ids=str,
)
def test_constants(history):
    result = as_history(PAIR, history)
    assert result.constant.tolist() == [2, 2]
    assert result.function(SIGMA).tolist() == [[2, 2]] * 3
    assert (result.span, len(result.breaks)) == (math.inf, 0)


@pytest.mark.parametrize(
    "history",
    [
        [t**3, a],
        {y: 2, x: sp.Symbol("t", real=True) ** 3},
        lambda sigma: [math.pow(sigma, 3), 2],
        lambda sigma: np.array([sigma**3, 2]),
        (GRID + 5, np.column_stack([GRID**3, np.full(7, 2)])),
        Result(),
    ],
)
def test_functions_given_directly_or_through_a_pickled_model(history):
    model = pickle.loads(pickle.dumps(Model(EQUATIONS, {a: 2}, history)))
    for result in (as_history(PAIR, history), as_history(model, None)):
        assert result.constant is None
        np.testing.assert_allclose(result.function(SIGMA), [[s**3, 2] for s in SIGMA], atol=1e-14)


@pytest.mark.parametrize("history", [math.sin, np.sin, sp.sin, sp.sin(t), sp.Lambda(a, sp.sin(a))])
def test_scalar_functions_survive_a_pickle(history):
    result = pickle.loads(pickle.dumps(as_history(SCALAR, history)))
    np.testing.assert_allclose(result.function(SIGMA), np.sin(SIGMA)[:, None], rtol=1e-15)


@pytest.mark.parametrize("default", [[5, 7], [t, 7], lambda sigma: [sigma, 7]])
def test_a_missing_state_takes_the_models_history(default):
    result = as_history(Model(EQUATIONS, history=default), {x: 1})
    assert result.function(SIGMA).tolist() == [[1, 7]] * 3


def test_the_models_history_follows_its_parameters():
    model = Model(EQUATIONS, {a: 2}, [a, a * t]).with_parameters(a=3)
    assert as_history(model, None).function(SIGMA[:1]).tolist() == [[3, -3]]


def test_jumps_and_kinks():
    step = as_history(SCALAR, sp.Heaviside(t))
    assert step.function(np.array([-1e-300, 0])).tolist() == [[0], [1]]
    pieces = sp.Piecewise((sp.sqrt(-t - 1), t < -1), (0, True))
    rough = as_history(SCALAR, pieces + abs(a * t + 1) + sp.Max(t, -3) + sp.Heaviside(t - 1))
    assert rough.breaks.tolist() == [-3, -1, -0.5]
    assert rough.function(np.array([-5.0, 0])).tolist() == [[8], [1]]


def test_added_states_take_the_derivative():
    model = Model({x(t).diff(t, 2): -x(t - 1)})
    assert as_history(model, 3).constant.tolist() == [3, 0]
    assert as_history(model, {x: 3, x(t).diff(t): 1}).constant.tolist() == [3, 1]
    assert as_history(model, t**2 + abs(t)).function(SIGMA[:1]).tolist() == [[2, -3]]
    with pytest.raises(ModelError, match="2 states"):
        as_history(model, math.sin)


def test_samples_are_copied_and_never_extrapolated():
    values = GRID.copy()
    result = as_history(SCALAR, (GRID, values))
    values[:] = 0
    assert result.span == 2
    assert result.function(np.array([-2.0]))[0, 0] == pytest.approx(-2)
    with pytest.raises(OutOfRangeError, match="go back to -2"):
        result.function(np.array([-2.001]))


@settings(derandomize=True, max_examples=20, deadline=None, database=None)
@given(st.floats(0.01, 1e6))
def test_expressions_lose_no_digits(value):
    for expr in (value * t, a * t):
        history = as_history(SCALAR.with_parameters(a=value), expr)
        assert history.function(SIGMA[:1])[0, 0] == -value


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ([1, 2, 3], "3 values, but the model has 2 states"),
        ([1], "1 values"),
        ({x: 1}, "no value for y"),
        ({"z": 1}, "no state z"),
        ([1, np.nan], "not finite"),
        (1j, "complex"),
        ("1", "string"),
        (x(t), "holds a state"),
        (x, "bare function"),
        (sp.Symbol("b"), "no value"),
        (sp.sqrt(-a), "not a finite real"),
        (1 / t, "not a finite real number at t = 0"),
        (lambda sigma: [1, 2, 3], "returns 3 values"),
        (lambda sigma: [1, np.inf], "finite"),
        (lambda sigma: None, "real numbers"),
        (lambda sigma: 1 / sigma, "ZeroDivisionError"),
        (([0, 0], [[1, 1], [1, 1]]), "rise strictly"),
        ((GRID, np.ones((2, 7))), "a row for each time"),
        ((GRID, np.full((7, 2), np.nan)), "finite"),
        (History(lambda sigma: np.ones((len(sigma), 3))), "has 3 states"),
    ],
)
def test_bad_histories_are_refused_with_the_model(history, message):
    with pytest.raises(ModelError, match=message):
        Model(EQUATIONS, {a: 2}, history)


def test_faults_further_back_are_refused_when_read():
    for history in (sp.sqrt(t + 0.5), lambda sigma: np.sqrt(sigma + 0.5)):
        with pytest.raises(ModelError, match="-1"):
            as_history(SCALAR, history).function(SIGMA)
    with pytest.raises(ModelError, match="no history"):
        as_history(SCALAR, None)


def test_a_function_that_cannot_be_pickled_says_so():
    lock = threading.Lock()
    with pytest.raises(ModelError, match="cannot be pickled"):
        pickle.dumps(Model({x: 1}, history=lambda sigma: float(lock.locked())))
