"""Complex states, definitions and parameters become pairs of real ones."""

import pickle

import numpy as np
import pytest
import sympy as sp
from sympy import I

import delaycc as dc
from delaycc import DelayccWarning, Model, ModelError, t

E, F, n, y = dc.states("E F n y")
E_re, E_im = dc.states("E_re E_im")
alpha, eta, phi, tau, kappa, s = sp.symbols("alpha eta phi tau kappa s")
VALUES = {alpha: 4, eta: 0.005, phi: -0.5, tau: 100}
LASER = {
    E: (1 + I * alpha) * n(t) * E(t) + eta * sp.exp(I * phi) * E(t - tau),
    n: 0.1 - n(t) - (2 * n(t) + 1) * sp.Abs(E(t)) ** 2,
}


def same(first, second):
    return all(sp.expand(a - b) == 0 for a, b in zip(first, second, strict=True))


def test_the_laser_is_its_cartesian_form():
    model = Model(LASER, VALUES, {E: 0.3 + 0.1j, n: 0})
    a, b, past_a, past_b = E_re(t), E_im(t), E_re(t - tau), E_im(t - tau)
    expected = [
        n(t) * (a - alpha * b) + eta * (sp.cos(phi) * past_a - sp.sin(phi) * past_b),
        n(t) * (alpha * a + b) + eta * (sp.sin(phi) * past_a + sp.cos(phi) * past_b),
        0.1 - n(t) - (2 * n(t) + 1) * (a**2 + b**2),
    ]
    assert model.state_names == ("E_re", "E_im", "n")
    assert model.complex_parts == {"E": ("E_re", "E_im")}
    assert same(model.rhs, expected)
    assert not any(power.exp == sp.S.Half for power in model.rhs[2].atoms(sp.Pow))
    assert model.history == (0.3, 0.1, 0)
    assert model.index(sp.im(E(t))) == 1
    assert pickle.loads(pickle.dumps(model)).complex_parts == model.complex_parts


@pytest.mark.parametrize(
    "function",
    [
        *(sp.exp, sp.log, sp.sin, sp.cos, sp.tan, sp.sinh, sp.cosh, sp.tanh, sp.sqrt),
        *(sp.re, sp.im, sp.conjugate, sp.Abs, sp.arg, sp.sign),
        lambda z: z**5 / (1 + z) ** 2,
        lambda z: z**2.0 * sp.conjugate(z),
        lambda z: z ** (1 + I),
        lambda z: 2**z + (-2) ** z,
        lambda z: sp.Piecewise((z, sp.re(z) > 0), (I * z, True)),
        lambda z: sp.Max(z * sp.conjugate(z), 0.1),
    ],
)
def test_functions_agree_with_complex_arithmetic(function):
    model = Model({E: I * E(t) + function(E(t - 1))})
    point = {E_re(t): 0, E_im(t): 0, E_re(t - 1): -0.7, E_im(t - 1): 0.4}
    real, imaginary = (float(side.subs(point)) for side in model.rhs)
    assert real + 1j * imaginary == pytest.approx(complex(function(-0.7 + 0.4 * I)), rel=1e-13)


def test_only_the_states_that_must_be_are_complex():
    beat = sp.exp(I * phi) * E(t) * sp.conjugate(F(t))
    equations = {n: I * (beat - sp.conjugate(beat)), y: F(t), F: E(t - 1), E: I * E(t)}
    assert set(Model(equations, {phi: 1}).complex_parts) == {"E", "F", "y"}


@pytest.mark.parametrize(
    "history",
    [
        {E: 1j, n: 1},
        [sp.exp(I * t), 1],
        {"E": lambda time: np.exp(1j * time), n: 1},
        lambda time: [np.exp(1j * time), 1],
        ([-2, -1, 0], [[1j, 1], [1j, 1], [1, 1]]),
        {E: ([-2, -1, 0], [1j, 1j, 1]), n: 1},
    ],
)
def test_a_history_makes_a_state_complex(history):
    model = Model({E: -E(t - 1), n: -n(t)}, history=history)
    assert model.state_names == ("E_re", "E_im", "n")


def test_a_rotating_solution():
    """exp(i w t) solves E' = i w exp(i w) E(t - 1)."""
    model = Model(
        {E: kappa * E(t - 1)}, {kappa: I * eta * sp.exp(I * eta), eta: 2}, sp.exp(I * eta * t)
    )
    times = np.linspace(0, 3, 7)
    for rate, variant in ((2, model), (1, model.with_parameters(eta=1))):
        run = dc.simulate(variant, times)
        assert run["E_re"] + 1j * run["E_im"] == pytest.approx(np.exp(1j * rate * times), abs=1e-7)


def test_complex_parameters():
    model = Model({E: kappa * eta * E(t)}, {kappa: 3 + 4j, eta: sp.Abs(kappa)})
    assert model.parameters["eta"] == 5
    changed = model.with_parameters(kappa=2j).parameters
    assert (changed["kappa_re"], changed["kappa_im"], changed["eta"]) == (0, 2, 2)
    assert model.with_parameters(kappa=7).parameters["kappa_im"] == 0
    with pytest.raises(ModelError, match="eta is real"):
        model.with_parameters(eta=1j)
    with pytest.raises(ModelError, match="kappa_re"):
        model.parameter("kappa")


def test_implicit_higher_order_neutral_and_distributed():
    z = sp.Function("E")
    implicit = Model([sp.Eq(I * z(t).diff(t), z(t - 1).diff(t) + sp.Integral(z(s), (s, t - 1, t)))])
    real, imaginary = Model(
        {f: f(t - 1).diff(t) + sp.Integral(f(s), (s, t - 1, t)) for f in (E_re, E_im)}
    ).rhs
    assert same(implicit.rhs, [imaginary, -real])
    second = Model([sp.Eq(z(t).diff(t, 2), I * z(t))], history=sp.exp(2 * I * t))
    assert second.state_names == ("E_re", "Edot_re", "E_im", "Edot_im")
    assert [entry.subs(t, 0) for entry in second.history] == [1, 0, 0, 2]
    assert second.perturbation({z(t).diff(t): 1 + 2 * I}) == (0, 1, 0, 2)


def test_forcings_definitions_and_events_split():
    model = Model(
        LASER,
        VALUES,
        definitions={"power": E(t) * sp.conjugate(E(t)), y: I * E(t - 1)},
        events=[dc.Event(sp.Abs(E(t)) > 1, {E: y(t)})],
    )
    assert dict(model.quantities) == {
        "power": E_re(t) ** 2 + E_im(t) ** 2,
        "y_re": -E_im(t - 1),
        "y_im": E_re(t - 1),
    }
    assert model.events[0].assignments == {E_re: -E_im(t - 1), E_im: E_re(t - 1)}
    forcing = {E: eta * sp.exp(I * t) + y(t - 1)}
    expected = (eta * sp.cos(t) - E_im(t - 2), eta * sp.sin(t) + E_re(t - 2), 0)
    assert model.perturbation(forcing) == expected


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Model({n: I - n(t)}, {"I": 0.5}), r"nothing uses the parameter I.*Symbol\('I'\)"),
        (lambda: Model({n: I - n(t)}, {I: 0.5}), r"Symbol\('I'\)"),
        (lambda: Model({E: I * sp.floor(E(t))}), "needs real arguments"),
        (lambda: Model({E: I * E(t - E(t))}), "real one is needed"),
        (lambda: Model({"z": I * sp.Function("z", real=True)(t)}), "declared real"),
        (lambda: Model({E: I * sp.Symbol("E") + I * E(t)}), r"Write E\(t\)"),
        (lambda: Model(LASER, VALUES).index("E"), "E_re.*E_im"),
        (lambda: Model(LASER, VALUES).perturbation({n: I}), "forcing on n, where a real"),
        (lambda: Model(LASER, VALUES).perturbation({E: 1, "E_im": 1}), "twice"),
        (lambda: Model(LASER, VALUES, history=1j), "history of n, where a real"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ModelError, match=message):
        attempt()


def test_a_lone_imaginary_unit_draws_a_warning():
    with pytest.warns(DelayccWarning, match="parameter named I"):
        Model({n: I - n(t) ** 3})


@pytest.mark.parametrize(
    "history",
    [
        1 + 2j,
        {E: 1 + 2j},
        [1, 2],
        lambda time: 1 + 2j,
        {E: lambda time: 1 + 2j},
        ([-1, 0], [1 + 2j, 1 + 2j]),
    ],
)
def test_a_run_takes_a_complex_history_and_forcing(history):
    model = Model({E: I * E(t - 1)})
    assert dc.simulate(model, [0, 1], history)["E"][-1] == pytest.approx(-1 + 3j)
    run = dc.simulate(model, [0, 1], history, forcing={E: 2 * I * t}, initial={E: 5j})
    assert run["E"][-1] == pytest.approx(-2 + 7j)
