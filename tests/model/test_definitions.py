"""Named quantities and events."""

import itertools
import pickle

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import DelayccWarning, Event, LimitError, Model, ModelError, t
from delaycc.analysis.coupling.terms import Terms
from delaycc.model.reads import Rate
from delaycc.model.sharing import nodes_of

x, y, z = dc.states("x y z")
a, s, tau = sp.symbols("a s tau")
VALUES = {a: 2, tau: 1}


@pytest.mark.parametrize("key", [y, y(t), sp.Function("y"), sp.Symbol("y"), "y"])
def test_keys_and_uses(key):
    rhs = y(t) + y(t - tau) * sp.Symbol("y") + x(t - y(t))
    model = Model({x: rhs}, VALUES, definitions={key: x(t) ** 2})
    assert model.rhs == (x(t) ** 2 + x(t - tau) ** 2 * x(t) ** 2 + x(t - x(t) ** 2),)
    assert dict(model.quantities) == {"y": x(t) ** 2}
    assert not model.definitions and "y" in model.names


def test_a_chain_in_any_order_with_time_in_it():
    formulas = {z: y(t - 1) * t, y: x(t - tau) + sp.sin(t)}
    model = Model({x: z(t - a)}, VALUES, definitions=formulas)
    assert model.rhs == ((t - a) * (x(t - a - tau - 1) + sp.sin(t - a - 1)),)
    assert list(model.quantities) == ["z", "y"]
    assert not model.is_autonomous
    assert Model({x: -x(t)}, VALUES, definitions=formulas).is_autonomous
    with pytest.raises(ModelError, match="future"):
        model.with_parameters(a=-5)


def test_under_and_over_integrals():
    formulas = {y: s * x(t - 1) ** 2, z: sp.Integral(x(s), (s, t - 1, t))}
    u = sp.Symbol("u")
    model = Model({x: sp.Integral(y(t - s), (s, 0, 1)) + z(t - 2)}, {s: 3}, definitions=formulas)
    direct = sp.Integral(s * x(t - u) ** 2, (u, 1, 2)) + sp.Integral(x(t - u), (u, 2, 3))
    assert model.rhs[0].as_dummy() == direct.as_dummy()


def test_derivatives_follow_the_chain_rule():
    formulas = {y: sp.Abs(x(t)) * t, z: sp.Integral(sp.exp(-s) * x(t - s), (s, 0, sp.oo))}
    (rhs,) = Model({x: y(t - 1).diff(t)}, definitions=formulas).rhs
    past = x(t - 1)
    assert sp.expand(rhs - sp.Abs(past) - (t - 1) * sp.sign(past) * Rate(past)) == 0
    (rhs,) = Model({x: z(t).diff(t)}, definitions=formulas).rhs
    assert rhs == x(t) + sp.Integral(-sp.exp(-s) * x(t - s), (s, 0, sp.oo))
    speed = Model({x: -a * x(t)}, VALUES, definitions={y: x(t).diff(t)})
    assert speed.quantities["y"] == -a * x(t)


def test_in_forcings_couplings_and_histories():
    model = Model({x: -x(t)}, VALUES, sp.Symbol("z"), definitions={y: x(t - x(t)), z: a * t})
    assert model.history == (a * t,)
    assert model.perturbation({x: y(t - 1)}) == (x(t - 1 - x(t - 1)),)
    neighbour = dc.other(x)
    terms = Terms.of(model, {x: dc.other(y)(t) - y(t)}, None)
    assert terms.expressions == (neighbour(t - neighbour(t)) - x(t - x(t)),)


def logistic_chain(length):
    """y_k = 2.5 y_(k-1) (1 - y_(k-1)), which doubles in length with each k and tends to 0.6."""
    names = [sp.Function(f"y{k}") for k in range(length + 1)]
    formulas = {names[0]: x(t)}
    for before, name in itertools.pairwise(names):
        formulas[name] = 5 * before(t) * (1 - before(t)) / 2
    return Model({x: names[-1](t - 1) - x(t)}, history=0.3, definitions=formulas)


def test_a_long_chain_stays_small(tmp_path):
    model = logistic_chain(45)
    assert len(nodes_of(model.rhs[0])) < 500
    assert "too long to show" in model._repr_latex_()
    dc.save(model, tmp_path / "chain.dcc")
    loaded = dc.load(tmp_path / "chain.dcc")
    # A failed assertion would print its operands, which are far too long.
    are_equal = loaded.rhs == model.rhs == pickle.loads(pickle.dumps(model)).rhs
    differs = logistic_chain(44).rhs != model.rhs
    assert are_equal and differs
    run = dc.simulate(loaded, [0, 1])
    assert run["x"][-1] == pytest.approx(0.6 - 0.3 * np.exp(-1), rel=1e-8)


def test_a_chain_that_is_too_deep():
    formulas = {f"y{k}": sp.sin(sp.Symbol(f"y{k + 1}")) for k in range(300)}
    with pytest.raises(LimitError, match="with those that it uses"):
        Model({x: 1}, definitions={**formulas, "y300": x(t)})


def test_only_a_definition_that_is_used_must_be_finite():
    formulas = {y: sp.oo, z: sp.Piecewise((1, x(t) < y(t)), (0, True))}
    assert Model({x: z(t)}, definitions=formulas).quantities["y"] == sp.oo
    with pytest.raises(ModelError, match="not finite, oo, in the equation for x"):
        Model({x: y(t)}, definitions=formulas)


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ({y: z(t), z: y(t - 1)}, "circle: (y -> z -> y|z -> y -> z)"),
        ({y: sp.Symbol("y") + 1}, "circle: y -> y"),
        ({y: 1, "y": 2}, "two definitions"),
        ({x: 1}, "both a definition and a state"),
        ({a: 1}, "both a definition and a parameter"),
        ({t: 1}, "both a definition and time"),
        ({y(t - 1): 1}, "cannot be defined"),
        ({y: "x(t)"}, "string"),
        ({y: z(t)}, "z.t. in the definition of y is not a state"),
        ({y: x(t + 1)}, "future"),
        ([sp.Eq(y(t), 1)], "Give a mapping"),
    ],
)
def test_bad_definitions(formulas, message):
    with pytest.raises(ModelError, match=message):
        Model({x: -x(t)}, VALUES, definitions=formulas)


def test_events_are_canonical():
    condition = (y(t - tau) > 1) & ~(x(t).diff(t) > a)
    event = Event(condition, {"x": y(t)}, delay=tau, priority=a, persistent=False)
    model = Model({x: -x(t)}, VALUES, definitions={y: 2 * x(t)}, events=[event])
    expected = Event(
        (2 * x(t - tau) > 1) & (-x(t) <= a), {x: 2 * x(t)}, delay=tau, priority=a, persistent=False
    )
    assert model.events == (expected,) == pickle.loads(pickle.dumps(model)).events
    assert hash(model.events[0]) == hash(expected)
    assert model.is_autonomous
    assert not Model({x: 1}, events=[Event(t > 1, {x: 0})]).is_autonomous
    assert repr(model) == "<Model: states x; a=2, tau=1; definitions y; 1 event>"
    assert r"y{\left(t\right)} &= 2 x" in model._repr_latex_()
    assert r"\leftarrow 2 x{\left(t\right)},\; \text{after } \tau" in model._repr_latex_()
    with pytest.raises(TypeError):
        model.events[0].assignments[x] = 0


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (lambda: [Event(x(t) == 1, {x: 0})], "turned into False"),
        (lambda: [Event(x(t) - 1, {x: 0})], "neither true nor false"),
        (lambda: [Event("x(t) > 1", {x: 0})], "neither true nor false"),
        (lambda: [Event(x(t) > 1, [0])], "Give a mapping"),
        (lambda: [Event(x(t) > 1, {x: None})], "one number"),
        (lambda: [Event(x(t) > 1, {a: 0})], r"parameter a.*write a\(t\)"),
        (lambda: [Event(x(t) > 1, {y: 0})], "is a definition"),
        (lambda: [Event(x(t) > 1, {z: 0})], "no state z"),
        (lambda: [Event(x(t) > 1, {x: 0, "x": 1})], "twice"),
        (lambda: [Event(x(t + 1) > 1, {x: 0})], "condition of event 1 looks into the future"),
        (lambda: [Event(x(t) > 1, {x: 0}, delay=-a)], "before its trigger"),
        (lambda: [Event(x(t) > 1, {x: 0}, persistent="no")], "True or False"),
        (lambda: [(x(t) > 1, {x: 0})], "not an event"),
    ],
)
def test_bad_events(events, message):
    with pytest.raises(ModelError, match=message):
        Model({x: 1}, VALUES, definitions={y: x(t)}, events=events())


def test_an_equality_on_a_flowing_state_draws_a_warning():
    with pytest.warns(DelayccWarning, match="only for an instant"):
        Model({x: 1}, events=[Event(sp.Eq(x(t), 1), {x: 0})])


@pytest.mark.parametrize(
    ("in_sympy", "in_numpy"),
    [
        (
            lambda p, q: sp.Piecewise((p - 1, p > q), (p + q, True)),
            lambda p, q: p - 1 if p > q else p + q,
        ),
        (
            lambda p, q: sp.Max(p, q + 0.2) - sp.Abs(p - q),
            lambda p, q: max(p, q + 0.2) - abs(p - q),
        ),
        (lambda p, q: sp.sin(p) + sp.exp(-q), lambda p, q: np.sin(p) + np.exp(-q)),
    ],
)
def test_chains_that_sympy_would_try_to_simplify(in_sympy, in_numpy):
    formulas = {"y0": x(t - 1), "y1": 2 * x(t - 1)}
    values = [0.37, 0.74]
    for k in range(2, 31):
        formulas[f"y{k}"] = in_sympy(sp.Symbol(f"y{k - 1}"), sp.Symbol(f"y{k - 2}"))
        values.append(in_numpy(values[-1], values[-2]))
    run = dc.simulate(Model({x: sp.Symbol("y30")}, history=0.37, definitions=formulas), [0, 0.5])
    assert run["x"][-1] == pytest.approx(0.37 + values[-1] / 2, rel=1e-10)


def test_steps_in_parameters_are_taken_on_doubles():
    step = sp.Piecewise((2, sp.Eq(10 * a, 1) & (a < sp.oo)), (3, True))
    values = Model({x: 1}, {a: 0.1, tau: sp.floor(1 / a), s: step}).parameters
    assert (values["tau"], values["s"]) == (10, 2)
