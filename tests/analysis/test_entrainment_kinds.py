"""Entrainment of each kind of cycle, against simulation and closed forms."""

import warnings
from functools import cache

import numpy as np
import pytest
import sympy as sp

import delaycc as dc
from delaycc import t, theta

x, u, v, E, lag = dc.states("x u v E lag")
tau, level = sp.symbols("tau level")
sine = sp.sin(theta)

PENDULUM = dc.Model({x: v(t), v: 0.4 - 0.2 * v(t) - 0.5 * sp.sin(x(t - 0.3))}, history=[0, 2])
ROTOR = dc.Model({x: 1 + 0.3 * sp.sin(x(t - 1) - x(t))}, history=0)
DELAYED = dc.Model({x: -sp.tanh(2 * x(t - tau))}, {tau: 1}, history=0.3)
NEURON = dc.Model({v: 1.5 - v(t)}, {level: 1}, history=0, events=[dc.Event(v(t) > level, {v: 0})])
GAIN = 1 - u(t) ** 2 - v(t) ** 2
CLOCK = {u: GAIN * u(t) - v(t), v: GAIN * v(t) + u(t)}
WAVE = dc.Model(
    {E: (1 + 0.2 * u(t) - abs(E(t)) ** 2 + 1.7 * sp.I) * E(t) + 0.1 * E(t - 0.5), **CLOCK},
    history={E: 1, u: 1, v: 0},
)
POLAR = dc.Model(
    {x: 1.7 + 0.4 * u(t) ** 2 + 0.2 * sp.sin(x(t - 1) - x(t)), **CLOCK}, history=[0, 1, 0]
)
# The model, the waveform, the locking and the strength.
KINDS = {
    "angle": (PENDULUM, {v: sp.sin(theta - 2 * x(t))}, (1, 2), 0.004),
    "two turns": (PENDULUM, {v: sp.sin(2 * theta)}, (2, 1), 0.04),
    "conserved": ("epidemic", {"s": sine, "i": -sine}, (1, 1), 5e-4),
    "varying": (
        dc.Model({x: -sp.tanh(2 * x(t - 1 - 0.2 * x(t)))}, history=0.3),
        {x: sine},
        (1, 1),
        0.01,
    ),
    "neutral": ("neutral_logistic", {"x": sine}, (1, 1), 0.01),
    "modulated delay": (DELAYED, {tau: sine}, (1, 2), 0.02),
    "relay": (dc.Model({x: -x(t) - sp.sign(x(t - 1))}, history=0.5), {x: sine}, (1, 1), 0.03),
    "reset": (NEURON, {v: sine}, (1, 1), 0.05),
    "polar wave": (POLAR, {v: sine}, (1, 1), 0.02),
    "modulated wave": (WAVE, {v: sine}, (1, 1), 0.02),
}


@cache
def cycle_of(model):
    return dc.limit_cycle(model)


def entrained(model, waveform, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.DelayccWarning)
        return dc.entrain(cycle_of(model), waveform, **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_locked_states_are_those_of_a_simulation(kind):
    model, waveform, locking, strength = KINDS[kind]
    forced = entrained(model, waveform, locking=locking)
    ratio = 1.001 * locking[1] / locking[0]
    states = forced.locked_states(strength, ratio)
    assert states.confirmed and states.level == "averaged"
    assert sorted(state.stable for state in states) == [False, True]

    (rough,) = (state for state in states if state.stable)
    (exact,) = (state for state in forced.locked_states(strength, ratio, "dde") if state.stable)
    assert rough.exponents[0].real == pytest.approx(exact.exponents[0].real, rel=0.15)
    times = (np.arange(6) + 0.37) * exact.period
    forcing = forced.forcing(strength, ratio)
    run = dc.simulate(forced.reduction.system, times, exact.history(), forcing, rtol=1e-10)
    assert run.x == pytest.approx(exact(times), abs=1e-7)


@pytest.mark.slow
def test_tongue_of_an_integrate_and_fire_neuron():
    # It fires once in each period P if 1.5 (1 − exp(−P)) − 1 is within the force's response.
    def margin(ratio):
        period = np.log(3) / ratio
        reach = 0.05 / np.hypot(1, 2 * np.pi / period)
        return abs(1.5 - 1 / (1 - np.exp(-period))) - reach

    (((low, high),),) = entrained(NEURON, {v: sine}).tongue([0.05], (0.9, 1.1), "dde").locked
    assert low < 1 < high
    assert [margin(low), margin(high)] == pytest.approx([0, 0], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["averaged", "reduced", "dde"])
def test_tongue_of_a_rigid_rotation(name):
    forced = entrained(ROTOR, {x: sp.sin(theta - x(t))})
    speed = forced.reduction.cycle.rotation
    edges = speed * np.array(forced.branches(0.01, (0.9, 1.1), name).folds)
    misses = edges - 1 + 0.3 * np.sin(edges)
    assert misses == pytest.approx([-0.01, 0.01], abs=1e-9 if name == "dde" else 2e-5)


def test_complex_state_takes_a_complex_waveform():
    model = dc.Model({E: (1 + 2 * sp.I - abs(E(t)) ** 2) * E(t) + 0.2 * E(t - 1)}, history=1)
    whole = entrained(model, {E: sp.exp(sp.I * theta)})
    parts = entrained(model, {"E_re": sp.cos(theta), "E_im": sine})
    assert dict(whole.coefficients) == pytest.approx(dict(parts.coefficients))
    assert np.hypot(whole.coefficients["g01"], whole.coefficients["g02"]) > 0.1


@pytest.mark.parametrize(
    ("model", "waveform", "options", "message"),
    [
        ("epidemic", {"s": sine}, {}, "conserve"),
        (PENDULUM, {v: x(t) * sine}, {}, "angle that winds"),
        (ROTOR, {x: sine}, {}, "cannot lock"),
        (WAVE, {E: sine}, {}, "breaks the symmetry"),
        (DELAYED, {tau: sine}, {"strength_order": 2}, "modulates a delay"),
        (NEURON, {level: sine}, {}, "part of an event"),
    ],
)
def test_refusals(model, waveform, options, message):
    with pytest.raises(dc.ModelError, match=message):
        entrained(model, waveform, **options)


def test_level_of_a_threshold_is_not_modulated():
    s = sp.Symbol("s")
    distance = sp.Integral(1 + 0.2 * sp.tanh(x(s)), (s, t - lag(t), t))
    equations = {x: -sp.tanh(2.5 * x(t - lag(t))), lag: sp.Eq(distance, level)}
    with pytest.raises(dc.ModelError, match="part of a threshold delay"):
        entrained(dc.Model(equations, {level: 1}, history={x: 0.3}), {level: sine})


def test_an_entrainment_with_a_complex_waveform_is_saved(tmp_path):
    field, angle = dc.states("field"), sp.Symbol("theta")
    model = dc.Model({field: (1 + sp.I - sp.Abs(field(t)) ** 2) * field(t)}, history=0.5)
    entrainment = dc.entrain(dc.reduce(model, modes=0), {field: sp.exp(sp.I * angle)})
    dc.save(entrainment, tmp_path / "injection.dcc")
    # By Adler's equation, it locks where the detuning is below the strength.
    tongue = dc.load(tmp_path / "injection.dcc").tongue([0.01], (0.95, 1.05), check=False)
    assert np.ravel(tongue.locked) == pytest.approx([0.99, 1.01], abs=2e-4)
