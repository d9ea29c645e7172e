"""The averaged equations to any order in the strength, against the full equation.

The edges of the five tongues and the folds of `cubic` are reference values for the full delay
equation, given to eight digits. The others are solved here at level="dde".
"""

import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import delaycc as dc
from delaycc import t, theta
from delaycc.engine.series.bigraded import bigraded
from delaycc.engine.series.monomials import monomials

x, y, s = sp.Function("x"), sp.Function("y"), sp.Symbol("s")
SINE = sp.sin(theta)
EDGES = {
    "mackey_glass": (0.059, 0.9505891, 1.0485234),
    "hutchinson": (0.035, 0.9576641, 1.0346060),
    "her1": (0.74, 0.9922880, 1.0080018),
    "circadian": (0.0041, 0.9877083, 1.0130502),
    "stuart_landau_feedback": (0.285, 0.9472518, 1.0492846),
}


@pytest.fixture(scope="module")
def phase():
    return dc.reduce("mackey_glass", modes=0)


def edges(entrainment, strength, level="averaged"):
    natural = entrainment.locking[1] / entrainment.locking[0]
    span = 0.85 * natural, 1.15 * natural
    (interval,) = entrainment.branches(strength, span, level, check=False).stable_ratios()
    return np.array(interval)


def stable_state(entrainment, strength, ratio):
    states = entrainment.locked_states(strength, ratio, "averaged", check=False)
    (state,) = [one for one in states if one.stable]
    return state


def simulated_error(entrainment, state, periods=60):
    """How far a state is from the solution that it leads to, as a part of the half range."""
    times = np.linspace(0, state.period, 200)
    force = entrainment.forcing(state.strength, state.ratio)
    run = dc.simulate(entrainment.reduction, periods * state.period + times, state.history(), force)
    return (np.abs(run.x - state(times)) / (np.ptp(run.x, axis=0) / 2)).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", EDGES)
def test_order_six_meets_the_edges_and_the_orbits(name):
    strength, low, high = EDGES[name]
    reduction = dc.reduce(name, modes=0)
    force = {reduction.system.model.state_names[0]: SINE}
    entrainment = dc.entrain(reduction, force, strength_order=6)
    assert edges(entrainment, strength) == pytest.approx([low, high], abs=1e-3 * (high - low))
    state = stable_state(entrainment, strength, 0.3 * low + 0.7 * high)
    assert simulated_error(entrainment, state, periods=200) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_error_falls_as_the_next_power_of_the_strength(phase, order):
    entrainment = dc.entrain(phase, {x: SINE}, strength_order=order)
    errors, estimates = [], []
    for strength in 0.02, 0.01:
        full = edges(entrainment, strength, "dde")
        errors.append(np.abs(edges(entrainment, strength) - full).max())
        estimates.append(entrainment.series_error(strength) * np.ptp(full))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.35)
    assert 0.8 < estimates[1] / errors[1] < 10


def test_the_first_order_is_the_papers(phase):
    plain, series = (dc.entrain(phase, {x: SINE}, strength_order=k) for k in (None, 1))
    assert edges(series, 0.02) == pytest.approx(edges(plain, 0.02), abs=1e-9)


SQUARE = sp.Piecewise((1, sp.Mod(theta, 2 * sp.pi) < sp.pi), (-1, True))
FORCES = {
    "a delayed state": ({x: SINE * x(t - 0.5) ** 2}, (1, 1), 0.05, 4, 2e-4),
    "an exponent": ({"n": SINE}, (1, 1), 0.5, 4, 1e-5),
    "a square wave": ({x: SQUARE}, (1, 1), 0.02, 2, 1e-3),
    "a gate on the state": (
        {x: sp.Piecewise((x(t), SINE > 0.9), (0, True))},
        (1, 1),
        0.05,
        2,
        1e-3,
    ),
    "1:2": ({x: SINE}, (1, 2), 0.1, 4, 1e-4),
    "2:1, with no first order": ({x: SINE}, (2, 1), 0.02, 5, 2e-3),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", FORCES)
def test_any_force_and_any_locking(phase, case):
    waveform, locking, strength, order, allowed = FORCES[case]
    entrainment = dc.entrain(phase, waveform, locking=locking, strength_order=order)
    full = edges(entrainment, strength, "dde")
    assert edges(entrainment, strength) == pytest.approx(full, abs=allowed * np.ptp(full))


def test_a_distributed_delay():
    model = dc.Model({x: x(t) * (1 - sp.Integral(x(t - s), (s, 1.7, 2.7)))}, history=0.5)
    entrainment = dc.entrain(dc.reduce(model, modes=0), {x: SINE}, strength_order=4)
    state = stable_state(entrainment, 0.002, 1.002)
    assert simulated_error(entrainment, state) < 1e-4


def test_the_folds_of_the_cubic_model_with_its_amplitude():
    reduction = dc.reduce("cubic", frame="isostable", order=12)
    branches = dc.entrain(reduction, {x: SINE}, strength_order=3).branches(0.1, (1.04, 1.07))
    full = np.array([1.0517164, 1.0543722])
    assert branches.folds == pytest.approx(full, abs=1e-3 * np.ptp(full))


def test_the_estimate_counts_the_powers_of_the_amplitude_that_are_left_out():
    reduction = dc.reduce("cubic", frame="isostable", order=3)
    entrainment = dc.entrain(reduction, {x: SINE}, strength_order=3)
    full = edges(entrainment, 0.03, "dde")
    error = np.abs(edges(entrainment, 0.03) - full).max() / np.ptp(full)
    assert 1e-3 < error < 3 * entrainment.series_error(0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["negative", "complex"])
def test_amplitudes_of_negative_and_complex_multipliers(kind):
    if kind == "negative":
        model, modes, strength = dc.load_model("mackey_glass"), 1, 0.005
    else:  # The cycle of a Hopf normal form drives a slowly damped resonator, which acts back.
        u, v = sp.symbols("u v", cls=sp.Function)
        square = x(t) ** 2 + y(t) ** 2
        equations = {
            x: 2 * x(t) * (1 - square) - y(t) + 0.05 * u(t - 0.5),
            y: 2 * y(t) * (1 - square) + x(t),
            u: -0.05 * u(t) - 1.1 * v(t) + 0.05 * x(t),
            v: -0.05 * v(t) + 1.1 * u(t),
        }
        model, modes, strength = dc.Model(equations, history=[1, 0, 0, 0]), 2, 0.01
    reduction = dc.reduce(model, modes, frame="isostable", order=2)
    multiplier = reduction.spectrum.multipliers[1]
    assert multiplier.real < 0 if kind == "negative" else multiplier.imag > 0
    entrainment = dc.entrain(reduction, {x: SINE}, strength_order=2)
    full = edges(entrainment, strength, "dde")
    assert edges(entrainment, strength) == pytest.approx(full, abs=2e-4 * np.ptp(full))
    assert simulated_error(entrainment, stable_state(entrainment, strength, full.mean())) < 2e-4


def test_the_export_has_the_locked_states_with_strength_and_ratio_free(phase):
    entrainment = dc.entrain(phase, {x: SINE}, locking=(1, 2), strength_order=4)
    equations = entrainment.equations(tol=1e-10)
    (equation,), (psi,) = equations, equations.variables
    assert equation.rhs.free_symbols == {t, *entrainment.symbols}
    rate = sp.lambdify((psi, *entrainment.symbols), equation.rhs)
    state = stable_state(entrainment, 0.1, 2.01)
    assert rate(state.phase, 0.1, 2.01) == pytest.approx(0, abs=1e-9)
    slope = (rate(state.phase + 1e-5, 0.1, 2.01) - rate(state.phase - 1e-5, 0.1, 2.01)) / 2e-5
    assert slope == pytest.approx(state.exponents[0].real, rel=1e-6)
    assert "G_{0}^{4}" in entrainment.latex()


def test_an_automatic_order_meets_its_tolerance(phase):
    entrainment = dc.entrain(phase, {x: SINE}, strength_order="auto", tol=1e-4)
    full = edges(entrainment, 0.03, "dde")
    assert edges(entrainment, 0.03) == pytest.approx(full, abs=1e-4 * np.ptp(full))
    assert 1e-6 < entrainment.series_error(0.03) <= 1e-4
    notes = [entrainment.equations(strength=value).note for value in (1e-4, 0.03)]
    assert "order 1 " in notes[0] and "order 1 " not in notes[1]


def test_terms_as_large_as_the_tongue_do_not_ask_for_a_higher_order():
    """In the sunflower equation they happen to be smaller at order 6 than at order 5."""
    sides = {x: y(t), y: -0.12 * y(t) - 0.00465 * sp.sin(x(t - 40))}
    reduction = dc.reduce(dc.Model(sides, history={x: 1, y: 0}), modes=0)
    with pytest.warns(dc.DelayccWarning, match="does not converge.*Lower the strength"):
        dc.entrain(reduction, {y: SINE}, strength_order=6).branches(1e-3, (0.6, 1.4), check=False)


def test_a_series_that_does_not_converge_says_so():
    """The slow amplitude of this model cannot be slaved at such a strength."""
    entrainment = dc.entrain(dc.reduce("cubic", modes=0), {x: SINE}, strength_order=4)
    with pytest.warns(dc.DelayccWarning, match="does not converge"):
        entrainment.locked_states(0.1, 1.052, "averaged")


def test_a_series_survives_pickling(phase):
    entrainment = dc.entrain(phase, {x: SINE}, strength_order=3)
    state = stable_state(entrainment, 0.03, 1.01)
    copy = pickle.loads(pickle.dumps(state))
    assert copy.maximum == pytest.approx(state.maximum, rel=1e-14)
    assert copy.entrainment.strength_order == 3


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"strength_order": 0}, dc.ArgumentError, "whole number"),
        ({"strength_order": "high"}, dc.ArgumentError, "auto"),
        ({"strength_order": 21}, dc.LimitError, "orders in the strength"),
        ({"strength_order": 2, "tol": 1e-3}, dc.ArgumentError, "goes with"),
    ],
)
def test_bad_arguments(phase, options, error, words):
    with pytest.raises(error, match=words):
        dc.entrain(phase, {x: SINE}, **options)


def test_refusals_name_the_fix(phase):
    with pytest.raises(dc.ArgumentError, match="modes=0"):
        dc.entrain(dc.reduce("cubic"), {x: SINE}, strength_order=2)
    with pytest.raises(dc.ModelError, match="kink"):
        dc.entrain(phase, {x: SINE * abs(x(t) - 1)}, strength_order=2)
    with pytest.raises(dc.ArgumentError, match="Leave strength_order out"):
        dc.entrain(phase, {x: SINE}, strength_order=2).with_coefficients(g01=1)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    st.integers(1, 2), st.integers(1, 3), st.integers(0, 2), st.integers(0, 3), st.integers(0, 99)
)
def test_products_of_series_are_those_of_polynomials(parameters, order, modes, power, seed):
    basis = bigraded(monomials(parameters, order), monomials(modes, power if modes else 0))
    a, b = np.random.default_rng(seed).normal(size=(2, len(basis)))
    expected = np.zeros(len(basis))
    for i, left in enumerate(basis.exponents):
        for j, right in enumerate(basis.exponents):
            if tuple(left + right) in basis.index:
                expected[basis.index[tuple(left + right)]] += a[i] * b[j]
    assert basis.multiply(a[:, None], b[:, None])[:, 0] == pytest.approx(expected)
