"""The series in the strength for each kind of cycle, judged by the order of its error."""

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t

x, angle = sp.Function("x"), sp.Function("theta")
sine = sp.sin(dc.theta)
contact = dc.other("i")(t - 1) - sp.Function("i")(t)


def departure(entrainment, strength):
    """How far the full equation moves from a locked state of the series within a period."""
    ratio = 1 + strength / 10
    state = entrainment.locked_states(strength, ratio, check=False)[0]
    times = np.linspace(0, state.period, 9)
    forcing = entrainment.forcing(strength, ratio)
    model = entrainment.reduction.system
    run = dc.simulate(model, times, history=state.history(), forcing=forcing, rtol=1e-11)
    return np.abs(run.x - state(times)).max()


def test_validation_of_an_angle():
    validation = dc.validate(
        dc.reduce("pll", 0), {"theta": 0.01 * sp.sin(1.51 * t)}, strength_orders=[3]
    )
    assert validation.levels[-1].state.max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "waveform", "modes", "strength"),
    [
        ("pll", {"theta": sine}, 0, 0.03),
        ("epidemic", {"s": sine, "i": -sine}, 0, 5e-4),
        ("mackey_glass_varying", {"x": sine}, 0, 0.01),
        (dc.Model({x: -1.8 * sp.tanh(x(t - 1 - 0.1 * x(t)))}, history=0.3), {"x": sine}, 1, 0.002),
        ("neutral_logistic", {"x": sine}, 1, 0.004),
    ],
)
def test_order_of_a_locked_orbit(model, waveform, modes, strength):
    entrainment = dc.entrain(dc.reduce(model, modes, "isostable", 3), waveform, strength_order=2)
    errors = [departure(entrainment, e) for e in (strength, strength / 2)]
    assert np.log2(errors[0] / errors[1]) > 2.7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "terms", "strength"),
    [
        ("pll", {"theta": sp.sin(dc.other("theta")(t - 0.3) - angle(t))}, 0.004),
        ("mackey_glass_varying", {"x": dc.other("x")(t) - x(t)}, 0.04),
        ("neutral_logistic", {"x": dc.other("x")(t) - x(t)}, 0.0005),
        ("epidemic", {"s": -contact, "i": contact}, 0.002),
    ],
)
@pytest.mark.filterwarnings("ignore:At the strength")
def test_order_of_the_exponent_of_a_pair(model, terms, strength):
    coupling = dc.couple(dc.reduce(model, 0), terms, strength_order=2)
    errors = [
        coupling.synchrony_exponents(k, check=False)[0]
        - coupling.synchrony_exponents(k, level="dde", check=False)[0]
        for k in (strength, strength / 2)
    ]
    assert np.log2(abs(errors[0] / errors[1])) == pytest.approx(3, abs=0.2)
    with pytest.raises(dc.ModelError, match="not for a network"):
        coupling.network(1 - np.eye(3), strength).simulate([0, 1], 0)
